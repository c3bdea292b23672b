import gzip

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from misspec import InputError
from misspec.tables import limits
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
    "old mac": TEXT.replace("\n", "\r").encode(),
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
    "decomposed": TEXT.replace("ö", "o\u0308").encode(),
    "units": TEXT.replace("town\n", "town\n(m),per 1000,\n"),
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
    return read_table(path, ReadOptions(**options), "größe ~ .")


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


@pytest.mark.parametrize(("name", "encoding"), [("доход", "cp1251"), ("größe", "mac_roman")])
def test_another_code_page_is_asked_for(name, encoding, tmp_path):
    (path := tmp_path / "a.csv").write_bytes(f"{name},y\n1,2\n3,4\n".encode(encoding))
    with pytest.raises(InputError, match="--encoding"):
        read_table(path, hint=f"y ~ {name}")
    assert list(read_table(path, ReadOptions(encoding=encoding), f"y ~ {name}").frame) == [
        name,
        "y",
    ]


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
        ("a,b\n15/03/55,1\n16/04/88,2\n", "year of two digits"),
        ("a,b\n28-Nov-21,1\n28-Nov-21,2\n", "year of two digits"),
        ("a,b\n2008-09,1\n2009-10,2\n", "month or a season"),
        ("a,b\n12%,1\n0,2\n15,3\n", "'15' in row 4 has none"),
        (TEXT.encode().replace("Köln".encode(), "Köln".encode("cp1252"), 1), "mixes UTF-8"),
        (b"PK\x03\x04 cut short", "damaged"),
        (bytes(range(256)) * 4, "binary"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(content, message, tmp_path):
    with pytest.raises(InputError, match=message):
        read(tmp_path, content).require(["a"])


@pytest.mark.parametrize("written", ["-999", "-999.0", "-999,00", "−999", "-9.99E+02"])
def test_a_missing_code_in_any_spelling(written, tmp_path):
    frame = read(tmp_path, f"a;b\n1;x\n{written};{written}\n3;y\n", missing=["-999"]).frame
    assert frame.isna().sum().tolist() == [1, 1]


@pytest.mark.parametrize(
    "written",
    [
        *("28 Nov 2021", "28-Nov-2021", "28nov2021", "November 28th, 2021", "Sun, 28 Nov 2021"),
        *("28. November 2021", "28 de noviembre de 2021", "11/28/2021", "2021-11-28T01:00+01:00"),
    ],
)
def test_dates(written, tmp_path):
    frame = read(tmp_path, f"a;b\n{written};1\n{written};2\n").frame
    assert frame.a[0] == pd.Timestamp("2021-11-28")


@pytest.mark.parametrize("written", ["Oct 2021", "2021-10", "2021m10", "2021Q4"])
def test_months_and_quarters(written, tmp_path):
    assert read(tmp_path, f"a;b\n{written};1\n{written};2\n").frame.a[0] == pd.Timestamp("2021-10")


@pytest.mark.parametrize(
    ("limit", "message"), [("MAX_FILE_BYTES", "file size"), ("MAX_UNPACKED_BYTES", "decompressed")]
)
def test_a_file_over_a_limit_is_refused_by_name(limit, message, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, limit, 100)
    with pytest.raises(InputError, match=message):
        read(tmp_path, gzip.compress(TEXT.encode() * 9))


CELLS = [
    "",
    "1",
    "2.5",
    "1,5",
    "NA",
    "a",
    "count",
    '"',
    '"x,y"',
    "2021-13-01",
    "3 Nov 21",
    "$",
    "(1)",
]
CELLS += ["1e999", "%", "yes", "no", "Total", "\0", "é", " ", "-", "12:30", "２"]
GRIDS = st.builds(
    lambda rows, mark: "\n".join(mark.join(row) for row in rows).encode(),
    st.lists(st.lists(st.sampled_from(CELLS), min_size=1, max_size=3), max_size=7),
    st.sampled_from(",;\t "),
)
STARTS = st.sampled_from(
    [b"", b"\x1f\x8b", b"PAR1", b"PK\x03\x04", b"$FL2", b"<stata_dta>", b"\xff\xfe"]
)


@settings(max_examples=200)
@given(GRIDS | st.builds(bytes.__add__, STARTS, st.binary(max_size=40)))
def test_any_file_gives_a_table_or_an_input_error(tmp_path_factory, content):
    try:
        table = read(tmp_path_factory.getbasetemp(), content)
    except InputError as error:
        assert "data.csv" in str(error)
    else:
        assert len(table.frame) > 0
