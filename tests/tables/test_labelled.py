from pathlib import Path

import pandas as pd
import pyreadstat
import pytest

from misspec.tables.options import ReadOptions
from misspec.tables.reader import read_table

CODES = pd.DataFrame({"grade": [1.0, 2, 3, 9, 2], "age": [30.0, 41, -9, 52, 63]})
LABELS = {"grade": {1: "low", 2: "other", 3: "other", 9: "Refused"}, "age": {-9: "Refused"}}


@pytest.fixture(params=["dta", "sav"])
def path(request, tmp_path):
    path = tmp_path / f"a.{request.param}"
    getattr(pyreadstat, f"write_{request.param}")(CODES, str(path), variable_value_labels=LABELS)
    return path


def test_labels_make_a_factor_only_where_every_value_has_one(path):
    table = read_table(path)
    assert (table.frame.grade.nunique(), table.frame.grade[0]) == (4, "low")
    assert table.frame.age.tolist() == CODES.age.tolist()
    assert "factor with 4 levels" in table.remarks["grade"]
    assert "Refused" in table.remarks["age"]
    assert read_table(path, ReadOptions(numeric=["grade"])).frame.grade.sum() == 17


@pytest.mark.parametrize("marks", [["refused"], ["9", "-9.0"]])
def test_a_missing_value_by_its_label_or_its_code(marks, path):
    frame = read_table(path, ReadOptions(missing=marks)).frame
    assert frame.isna().to_numpy().nonzero()[0].tolist() == [2, 3]


def test_a_sas_transport_file(tmp_path):
    pyreadstat.write_xport(CODES, str(tmp_path / "a.xpt"))
    assert read_table(tmp_path / "a.xpt").frame.to_numpy().tolist() == CODES.to_numpy().tolist()


def test_a_sas_data_set():
    # Made-up rows, written with ReadStat's C library: pyreadstat cannot write this format.
    frame = read_table(Path(__file__).with_name("doses.sas7bdat.gz")).frame
    assert frame["y"].tolist() == [row / 4 for row in range(6)]
    # The second gap is SAS's special missing value .A.
    assert frame["dose"].isna().tolist() == [False, False, True, True, False, False]
    assert frame["site"].tolist() == ["south", "north"] * 3
    assert frame["day"].tolist() == list(pd.date_range("2020-01-01", periods=6))
