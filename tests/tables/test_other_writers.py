"""Tables as Spark, DuckDB, Dask, table formats and scripts leave them."""

import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from helpers import survey, write_files

from misspec import InputError, spec_test
from misspec.api import check_files
from misspec.intake.request import Request
from misspec.settings import Settings
from misspec.tables.options import ReadOptions
from misspec.tables.reader import read_table

TABLE = survey(300)[["y", "age", "region", "school"]]


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/a", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
@pytest.mark.parametrize(
    "part", ["..", ".", "data", "data/k=1", "data/k=1/part-0.parquet", "*/*/*"]
)
def test_any_part_of_a_table_with_a_log_is_refused(log, name, part, tmp_path):
    write_files(tmp_path / "t/data/k=1", TABLE, 1)
    (path := tmp_path / "t" / log).parent.mkdir()
    path.touch()
    with pytest.raises(InputError, match=name):
        read_table(tmp_path if part == ".." else tmp_path / "t" / part)


def test_no_file_is_skipped_silently(tmp_path):
    folder = write_files(tmp_path / "t", TABLE[:200], 2)
    (folder / "part-1.parquet").rename(folder / "part-1.snappy")
    (folder / "linked").symlink_to(write_files(tmp_path / "far", TABLE[200:], 1))
    write_files(folder / "_temporary", TABLE, 1)
    (folder / "._k=a").write_bytes(b"\0\5")
    table = read_table(folder)
    assert sorted(table.frame.y) == sorted(TABLE.y)
    assert table.notes[0].endswith("and so not '_temporary/part-0.parquet'.")


@pytest.mark.parametrize("null", ["NULL", "__HIVE_DEFAULT_PARTITION__"])
@pytest.mark.parametrize("partitioned", [False, True])
def test_a_key_is_a_number_beside_its_missing_value(null, partitioned, tmp_path):
    for key, rows in TABLE.groupby(TABLE.school % 4):
        write_files(tmp_path / f"k={key or null}", rows, 1)
    result = spec_test("y ~ k + age", tmp_path, partitioned=partitioned, n_boot=19)
    assert (result.nobs, len(result.theta)) == ((TABLE.school % 4 > 0).sum(), 3)


def test_an_index_is_a_column_only_by_name(tmp_path):
    TABLE.set_index("school").to_parquet(path := tmp_path / "a.parquet")
    assert list(read_table(path).frame) == ["y", "age", "region"]
    assert spec_test("y ~ .", path, cluster="school", n_boot=19).n_clusters == 40


def test_sparks_times_and_uuids(tmp_path):
    ends = np.array(["2024-01-01", "9999-12-31"], "M8[us]")
    ids = pa.array([bytes(16), bytes(15) + b"1"], pa.binary(16))
    options = {"use_deprecated_int96_timestamps": True, "store_schema": False}
    pq.write_table(pa.table({"end": ends, "id": ids}), path := tmp_path / "a.parquet", **options)
    frame = read_table(path).frame
    assert frame.end.dt.year.tolist() == [2024, 9999] and frame.id.is_unique


def test_files_that_list_some_of_the_levels_give_them_in_order(tmp_path):
    for number, levels in enumerate((["mid", "high"], ["low", "mid"])):
        frame = pd.DataFrame({"g": pd.Categorical(levels, levels, ordered=True)})
        frame.to_parquet(tmp_path / f"{number}.parquet")
    assert list(read_table(tmp_path).frame.g.cat.categories) == ["low", "mid", "high"]


@pytest.mark.parametrize("partitioned", [False, True])
def test_the_options_settle_what_a_file_declares(partitioned, tmp_path):
    folder = write_files(tmp_path, TABLE.assign(school=TABLE.school % 3, unused=[[1]] * 300))
    reading = ReadOptions(missing=["NORTH"], text=["school"], partitioned=partitioned)
    given = Request("y ~ age + region + school"), "adaptive", None, Settings(n_boot=19)
    result = check_files(folder, reading, *given, None, str, None)
    assert (result.nobs, len(result.theta)) == ((TABLE.region != "north").sum(), 5)


def test_a_zips_member_may_stand_under_a_dot(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        archive.writestr("./a.csv", TABLE.to_csv(index=False))
    assert len(read_table(path).frame) == 300


def test_formulas_that_were_never_computed_are_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["y", "half"], *([k, f"=A{k + 2}/2"] for k in range(9))):
        book.active.append(row)
    book.save(path := tmp_path / "a.xlsx")
    table = read_table(path)
    table.require(["y"])
    with pytest.raises(InputError, match="'half' holds formulas"):
        table.require(["half"])
