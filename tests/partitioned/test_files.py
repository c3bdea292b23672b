"""Awkward files give the clean table's result, or an error that names the file."""

import numpy as np
import pandas as pd
import pytest
from helpers import survey, write_files

from misspec import InputError, spec_test
from misspec.partitioned import route
from misspec.tables import partitions

FORMULA = "y ~ age + school + region"
either_way = pytest.mark.parametrize("partitioned", [True, None])


def run(path, formula=FORMULA, **options):
    return spec_test(formula, path, n_boot=19, **({"partitioned": True} | options))


def assert_same_fit(result, data, formula=FORMULA, **options):
    expected = spec_test(formula, data, n_boot=19, method="ocsvm", **options)
    assert (result.nobs, result.n_clusters) == (expected.nobs, expected.n_clusters)
    assert result.theta == pytest.approx(expected.theta, rel=1e-3, abs=1e-3)


@pytest.fixture
def data():
    return survey(6000)


@either_way
def test_types_that_differ_harmlessly_and_files_with_nothing(partitioned, data, tmp_path):
    folder = write_files(tmp_path / "t", data)
    path = folder / "part-1.parquet"
    middle = pd.read_parquet(path).astype({"school": "float32", "region": "category"})
    middle.iloc[:, ::-1].assign(unused=[[1]] * len(middle)).to_parquet(path)
    data[:0][["y"]].to_parquet(folder / "part-0a.parquet")
    data[:9].assign(age=None).to_parquet(folder / "part-0b.parquet")
    for name in ("_SUCCESS", ".part-0.parquet.crc", "notes.txt"):
        (folder / name).touch()
    result = run(folder, partitioned=partitioned, cluster="school")
    assert_same_fit(result, data, cluster="school")
    assert result.n_dropped == 9
    assert (
        "Only Parquet files that are not hidden were read, and so not 'notes.txt'." in result.notes
    )


@either_way
def test_hive_keys_and_a_level_in_one_late_row(partitioned, data, tmp_path):
    data = data.assign(year=2020 + data.school % 3)
    data.loc[len(data) - 3 :, ["region", "year"]] = "west / far", 2022
    data.to_parquet(tmp_path / "t", partition_cols=["year", "region"], index=False)
    formula = "y ~ age + year + region"
    assert_same_fit(run(tmp_path / "t" / "year=*", formula, partitioned=partitioned), data, formula)


@pytest.mark.parametrize("spellings", [(0, 1), ("no", "yes")])
def test_files_sorted_by_the_outcome_raise_no_alarm(spellings, data, tmp_path):
    data["voted"] = np.array(spellings)[data.voted]
    folder = write_files(tmp_path, data.sort_values("voted"), 5)
    result = run(folder, "voted ~ age + income + region", family="logit")
    assert_same_fit(result, data, "voted ~ age + income + region", family="logit")
    assert (result.warnings, result.pvalue > 0.05) == ([], True)


def test_one_file_in_pieces_gives_what_it_gives_whole(data, tmp_path, monkeypatch):
    data.to_parquet(path := tmp_path / "one.parquet", row_group_size=1000)
    whole = run(path)
    monkeypatch.setattr(partitions, "PIECE_BYTES", path.stat().st_size // 3)
    assert len(partitions.find_partitions(path).pieces) == 4
    assert run(path).statistic == pytest.approx(whole.statistic, abs=1e-3)


def rewritten(change):
    return lambda path: change(pd.read_parquet(path)).to_parquet(path)


def scrambled(path):
    content = bytearray(path.read_bytes())
    content[4:3000] = bytes(2996)
    path.write_bytes(content)


@either_way
@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda path: path.write_bytes(b""), "empty, damaged"),
        (lambda path: path.write_bytes(path.read_bytes()[:-50]), "empty, damaged"),
        (scrambled, "empty, damaged"),
        (rewritten(lambda d: d.drop(columns="age")), "no column 'age'"),
        (rewritten(lambda d: d.astype({"age": str})), "'age' holds"),
        (rewritten(lambda d: d.assign(age=[[1]] * len(d))), "not single values"),
    ],
)
def test_a_bad_file_is_named(partitioned, spoil, words, data, tmp_path):
    spoil(write_files(tmp_path / "t", data) / "part-2.parquet")
    with pytest.raises(InputError, match=words) as caught:
        run(tmp_path / "t", partitioned=partitioned)
    assert "t/part-2.parquet" in str(caught.value)


@pytest.mark.parametrize(
    ("column", "value", "options"),
    [
        ("age", np.inf, {}),
        ("w", -1, {"weights": "w"}),
        ("visits", -1, {"formula": "visits ~ age", "family": "poisson"}),
        ("age", 45, {"formula": "y ~ I(1 / (age - 45))"}),
    ],
)
def test_a_bad_row_is_named(column, value, options, data, tmp_path):
    data["age"] += 0.01
    data.loc[4006, column] = value
    with pytest.raises(InputError, match=r"row 7 of t/part-2\.parquet"):
        run(write_files(tmp_path / "t", data), **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"family": "quantile"}, "family 'quantile'"),
        ({"method": "gp"}, "method 'gp'"),
        ({"absorb": "school"}, "`absorb`"),
        ({"time": "age"}, "`time`"),
        ({"estimator": "lasso"}, "estimator 'lasso'"),
        ({"cluster": ["school", "region"]}, "two-way"),
        ({"weights": np.ones(6000)}, "`weights` as values"),
        ({"method": "ocsvm", "variance": "paper"}, "variance 'paper'"),
        ({"formula": "y ~ age | w"}, "instruments"),
        ({"formula": "y ~ age.cumsum()"}, "reads other rows"),
        ({"formula": "y ~ age.rank()"}, "whole column"),
        ({"formula": "I(y - y.mean()) ~ age"}, "whole column"),
    ],
)
def test_what_is_not_covered_is_refused_by_name(options, words, data, tmp_path):
    with pytest.raises(InputError, match=words):
        run(write_files(tmp_path, data), **options)


def test_transforms_keep_the_samples_state(data, tmp_path):
    data["day"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(len(data)) // 20, "D")
    formula = "y ~ poly(age, 2) + scale(income) + I(w - w.mean()) + day + C(day.dt.quarter)"
    result = run(write_files(tmp_path, data), formula)
    expected = spec_test(formula, data, n_boot=19)
    assert result.theta["day"] == pytest.approx(expected.theta["day"], rel=1e-6)


def test_size_decides_and_a_model_that_is_not_covered_is_loaded(data, tmp_path, monkeypatch):
    def is_in_batches(path, **options):
        return any("in batches" in note for note in run(path, partitioned=None, **options).notes)

    folder = write_files(tmp_path, data)
    assert run(folder, partitioned=None).pvalue == spec_test(FORMULA, data, n_boot=19).pvalue
    monkeypatch.setattr(route, "BATCHED_CELLS", 1000)
    assert is_in_batches(folder)
    assert not is_in_batches(folder, absorb="school", formula="y ~ age")
    assert is_in_batches(folder / "part-0.parquet")
    monkeypatch.setattr(route, "LOADED_CELLS", 1000)
    with pytest.raises(InputError, match="`absorb`"):
        is_in_batches(folder, absorb="school")


def test_runs_of_related_rows_share_their_sign(data, tmp_path):
    shocks = np.random.default_rng(0).normal(size=len(data) // 20).repeat(20)
    result = run(write_files(tmp_path, data.assign(y=data.y + shocks), 4))
    assert any("runs of" in note for note in result.notes) and result.pvalue > 0.01


def test_shocks_as_long_as_a_file_give_no_rejection(data, tmp_path):
    shocks = np.random.default_rng(0).normal(size=(2, len(data) // 1500)).repeat(1500, axis=1)
    data = data.assign(y=data.y + shocks[0], w=data.w + shocks[1])
    result = spec_test("y ~ age + income + w", write_files(tmp_path, data, 4), partitioned=True)
    assert "serially dependent" in result.withheld


@either_way
def test_a_misspelt_column_gets_a_suggestion(partitioned, data, tmp_path):
    with pytest.raises(InputError, match="Did you mean 'age'"):
        run(write_files(tmp_path, data), "y ~ agee", partitioned=partitioned)
