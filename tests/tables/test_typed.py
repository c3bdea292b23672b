"""Every format that says what type its values have gives the table that was saved."""

import gzip
import zipfile

import openpyxl
import pandas as pd
import pyreadstat
import pytest
import rdata
from helpers import survey

from misspec import InputError
from misspec.tables import limits
from misspec.tables.options import ReadOptions
from misspec.tables.reader import read_table

TABLE = survey(60)[["age", "region", "y"]].astype({"region": object})


def zipped(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name.replace("_", "."), content)


def packed(write, name):
    def write_packed(path):
        write(inner := path.with_name(name.replace("_", ".")))
        zipped(path, **{name: inner.read_bytes()})

    return write_packed


WRITERS = {
    "a.feather": TABLE.to_feather,
    "a.rds": lambda path: rdata.write_rds(path, TABLE),
    "a.RData": lambda path: rdata.write_rda(path, {"people": TABLE, "count": 3}),
    "xz.rds": lambda path: rdata.write_rds(path, TABLE, compression="xz"),
    "plain.rds": lambda path: rdata.write_rds(path, TABLE, compression=None),
    **{
        f"{orient}.json": lambda path, orient=orient: TABLE.to_json(path, orient=orient)
        for orient in ("records", "columns", "split", "table")
    },
    "a.jsonl": lambda path: TABLE.to_json(path, orient="records", lines=True),
    "a.json.gz": lambda path: TABLE.to_json(path, orient="records"),
    "csv.zip": lambda path: zipped(path, a_csv=TABLE.to_csv(index=False)),
    "parquet.zip": packed(TABLE.to_parquet, "a_parquet"),
    "stata.zip": packed(lambda path: TABLE.to_stata(path, write_index=False), "a_dta"),
    "excel.zip": packed(lambda path: TABLE.to_excel(path, index=False), "a_xlsx"),
    "r.zip": packed(lambda path: rdata.write_rds(path, TABLE), "a_rds"),
    "survey.dta.csv": lambda path: TABLE.to_csv(path, index=False),
}


def assert_is_the_table(frame):
    pd.testing.assert_frame_equal(
        frame[list(TABLE)].astype({"region": object, "age": float, "y": float}), TABLE
    )


@pytest.mark.parametrize("name", WRITERS)
def test_a_saved_table_comes_back(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert_is_the_table(read_table(tmp_path / name).frame)


@pytest.mark.parametrize("name", [name for name in WRITERS if not name.endswith(("csv", "jsonl"))])
def test_a_file_that_was_cut_short_is_refused(tmp_path, name):
    WRITERS[name](path := tmp_path / name)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match=name):
        read_table(path)


@pytest.mark.parametrize("name", [n for n in WRITERS if "csv" not in n and "excel" not in n])
def test_the_limit_on_cells_holds_in_every_typed_format(tmp_path, monkeypatch, name):
    WRITERS[name](tmp_path / name)
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    with pytest.raises(InputError, match="limit"):
        read_table(tmp_path / name)


def test_one_of_several_r_tables_must_be_chosen(tmp_path):
    rdata.write_rda(path := tmp_path / "a.rda", {"people": TABLE, "few": TABLE.head(3)})
    with pytest.raises(InputError, match=r"'people'.*sheet"):
        read_table(path)
    assert_is_the_table(read_table(path, ReadOptions(sheet="people")).frame)


def test_a_zip_of_several_tables_names_them(tmp_path):
    zipped(path := tmp_path / "a.zip", a_csv="x\n1\n", b_csv="x\n2\n")
    with pytest.raises(InputError, match=r"a\.csv"):
        read_table(path)


def test_a_file_may_not_unpack_beyond_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    text = "x,y\n" + "1,2\n" * 10_000
    zipped(tmp_path / "a.zip", a_csv=text)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(text.encode()))
    for path in tmp_path.iterdir():
        with pytest.raises(InputError, match="limit"):
            read_table(path)


def test_a_merged_label_holds_for_all_its_rows(tmp_path):
    ordered = TABLE.sort_values("region", ignore_index=True)
    ordered.set_index(["region", "age"]).to_excel(path := tmp_path / "a.xlsx")
    assert openpyxl.load_workbook(path).active.merged_cells.ranges
    assert read_table(path).frame.region.tolist() == ordered.region.tolist()


@pytest.mark.parametrize("display", ["%td", "%tdDD/NN/CCYY", "%d"])
def test_a_stata_date_is_one_in_any_display(tmp_path, display):
    days = pd.DataFrame({"day": [21915.0, 21916, 99999999]})
    pyreadstat.write_dta(days, str(path := tmp_path / "a.dta"), variable_format={"day": display})
    read = read_table(path).frame.day
    assert read[:2].tolist() == list(pd.date_range("2020-01-01", periods=2)) and pd.isna(read[2])


def test_an_spss_duration_is_its_seconds(tmp_path):
    stays = pd.DataFrame({"stay": [3600.0, 108000]})
    pyreadstat.write_sav(stays, str(path := tmp_path / "a.sav"), variable_format={"stay": "TIME8"})
    assert read_table(path).frame.stay.tolist() == [3600, 108000]
