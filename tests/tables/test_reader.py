import gzip

import numpy as np
import pandas as pd
import pytest

from misspec import InputError
from misspec.tables.options import ReadOptions
from misspec.tables.reader import read_table

CLEAN = pd.DataFrame(
    {
        "größe": [1234.5, -0.25, np.nan, 1234567.125, 7.0, 8.5, 9.0],
        "count": [1200.0, 5, 31000, 4, 2, 1, 0],
        "town": ["Köln", "Ulm, Donau", "Köln", None, "Bonn", "Bonn", "Ulm, Donau"],
    }
)
TEXT = CLEAN.to_csv(index=False)
GERMAN = (
    "größe;count;town\n1.234,5;1.200;Köln\n-0,25;5;Ulm, Donau\n;31.000;Köln\n1.234.567,125;4;\n"
    "7;2;Bonn\n8,5;1;Bonn\n9;0;Ulm, Donau\n"
)
SAVED = {
    "plain": TEXT.encode(),
    "bom": TEXT.encode("utf-8-sig"),
    "utf16": CLEAN.to_csv(index=False, sep="\t").encode("utf-16"),
    "utf16 unmarked": TEXT.encode("utf-16-be"),
    "windows": TEXT.replace("\n", "\r\n").encode("cp1252"),
    "old mac": TEXT.replace("\n", "\r").encode("mac_roman"),
    "gzip": gzip.compress(TEXT.encode()),
    "decimal commas": GERMAN.encode(),
    "declared": f"sep=;\n{GERMAN}".encode(),
    "spaced thousands": GERMAN.replace(".", "\u00a0").encode(),
    "thousands": TEXT.replace("1234567.125", '"1,234,567.125"')
    .replace("1200.0", '"1,200"')
    .encode(),
    "title": f"Survey, 2024\nSource: us,,\n\n{TEXT}".encode(),
    "empty rows": TEXT.replace("\n", "\n,,\n\n").encode(),
    "footer": f"{TEXT}Total,32212,\n\nSource: us\n".encode(),
    "padded": TEXT.replace("count", " count\u00a0").replace(",Bonn", ", Bonn ").encode(),
    "mistyped": TEXT.replace("Bonn\n9", "BONN.\n9")
    .replace("7.0,2.0,Bonn", "７.0,2.0,Bonn")
    .encode(),
    "mixed encodings": TEXT.encode().replace("Köln".encode(), "Köln".encode("cp1252"), 1),
    "decomposed": TEXT.replace("ö", "o\u0308").encode(),
    "row numbers": CLEAN.to_csv().encode(),
    "r row names": CLEAN.to_csv(index_label=False).encode(),
    **{
        f"missing {w}": CLEAN.to_csv(index=False, na_rep=w).encode()
        for w in ("NA", "n/a", ".", "#N/A", "NULL")
    },
}


def assert_clean(table):
    assert not table.problems
    pd.testing.assert_frame_equal(
        table.frame.astype({"town": object}).fillna({"town": "?"}),
        CLEAN.astype({"town": object}).fillna({"town": "?"}),
        check_column_type=False,
    )


def read(tmp_path, content, **options):
    path = tmp_path / "data.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, ReadOptions(**options), "größe ~ count + town")


@pytest.mark.parametrize("how", SAVED)
def test_text_as_people_save_it(how, tmp_path):
    assert_clean(read(tmp_path, SAVED[how]))


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("a.xlsx", lambda path: CLEAN.to_excel(path, index=False, startrow=2, startcol=1)),
        ("a.parquet", CLEAN.to_parquet),
        ("a.dta", lambda path: CLEAN.to_stata(path, write_index=False, version=118)),
    ],
)
def test_other_formats(name, save, tmp_path):
    save(tmp_path / name)
    assert_clean(read_table(tmp_path / name))


def test_the_formula_settles_the_code_page(tmp_path):
    (tmp_path / "a.csv").write_bytes("доход,y\n1,2\n3,4\n".encode("cp1251"))
    assert list(read_table(tmp_path / "a.csv", hint="y ~ доход").frame) == ["доход", "y"]


def test_two_likely_sheets_need_a_choice(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN.assign(count=1).to_excel(book, sheet_name="old", index=False)
        CLEAN.to_excel(book, sheet_name="new", index=False)
    with pytest.raises(InputError, match="--sheet"):
        read_table(tmp_path / "a.xlsx")
    assert_clean(read_table(tmp_path / "a.xlsx", ReadOptions(sheet="new")))


@pytest.mark.parametrize(
    ("text", "point", "comma"),
    [('a,b\n"1,234",1\n"2,500",2\n', 1234, 1.234), ("a;b\n1.234;1\n2.500;2\n", 1.234, 1234)],
)
def test_an_ambiguous_number_names_the_option_that_settles_it(text, point, comma, tmp_path):
    with pytest.raises(InputError, match=r"row 2.*--decimal"):
        read(tmp_path, text).require(["a"])
    assert read(tmp_path, text, decimal=".").frame.a[0] == point
    assert read(tmp_path, text, decimal=",").frame.a[0] == comma


def test_a_stray_word_is_reported_with_its_row_and_only_if_used(tmp_path):
    text = "Title\n\n" + TEXT.replace("8.5", "refused")
    table = read(tmp_path, text)
    table.require(["count", "town"])
    with pytest.raises(InputError, match=r"'größe'.*'refused' in row 9"):
        table.require(["größe"])
    assert read(tmp_path, text, missing=["refused"]).frame["größe"].isna().sum() == 2
    assert read(tmp_path, text, text=["größe"]).frame["größe"].nunique() == 6


def test_yes_and_no_get_one_spelling_each(tmp_path):
    frame = read(tmp_path, "a,b\nyes,1\nYES,2\nyes,2\nno,3\nNo ,4\nno,1\n?,5\n").frame
    assert frame.a.value_counts().to_dict() == {"yes": 3, "no": 3}


def test_none_is_a_level_among_words_and_missing_among_numbers(tmp_path):
    frame = read(tmp_path, "drug,dose\nNone,None\naspirin,5\nplacebo,2\n").frame
    assert frame.isna().sum().tolist() == [0, 1]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "not column names"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Row 3 has more cells"),
        ('a,b\n1,2\n"3,4\n5,6\n', "never closed"),
        ("a,a\n1,2\n3,4\n", "Several columns"),
        ("a;b\n1,5;1\n2.5;2\n", "mixes decimal marks"),
        ("a,b\n01/02/2024,1\n03/04/2024,2\n", "year-month-day"),
        (b"PK\x03\x04 cut short", "damaged"),
        (bytes(range(256)) * 4, "binary"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content).require(["a"])
