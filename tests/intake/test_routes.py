"""The conformance suite's relation for tables: over every column type and format, a frame, its
file, its folder, its batches and a study's stored copy give the same rows, θ and verdict."""

import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import rdata
from helpers import write_files

from misspec import spec_test
from misspec.study.config import Dataset
from misspec.study.sources import entry_of, load_table
from misspec.study.stored_table import load_frame, save_table
from misspec.tables import quick

pytestmark = pytest.mark.filterwarnings("ignore")
ROWS = 1200
RNG = np.random.default_rng(0)
K, FIRM, X, NOISE = (
    RNG.integers(4, size=ROWS),
    RNG.integers(60, size=ROWS),
    *RNG.normal(size=(2, ROWS)),
)
GAPS = pd.Series(np.arange(ROWS) % 19 == 3)
DAYS = pd.Series(pd.Timestamp("2024-01-01") + pd.to_timedelta(FIRM, "D"))
HOURS = DAYS + pd.to_timedelta(6 * K, "h")
LONG = pd.Series(15 * 10**17 + FIRM, dtype="Int64")


def labels(*levels):
    return pd.Series(np.array(levels, dtype=object)[K % len(levels)]).infer_objects()


def factor(*levels, ordered=False):
    return pd.Series(pd.Categorical.from_codes(K % len(levels), levels, ordered))


TERM, CLUSTER = {"model": "y ~ x + v"}, {"model": "y ~ x", "cluster": "v"}
EVENT = {"model": "v ~ x", "family": "logit"}
# Each has its values, its model, and the formats beyond Arrow's that can hold it.
EVERY, WORDS = "csv long_csv xlsx json rds dta sav keys", "json rds dta sav"
COLUMNS = {
    "floats": (pd.Series(K / 2).mask(GAPS), TERM, EVERY),
    "integers": (pd.Series(K, dtype="Int8").mask(GAPS), TERM, "csv long_csv xlsx json rds keys"),
    "unsigned": (pd.Series(K, dtype="uint64"), TERM, "csv json keys"),
    "decimals": (labels(*map(Decimal, ["0.10", "0.25", "1.50"])), TERM, "csv"),
    "booleans": (pd.Series(K > 1, dtype="boolean").mask(GAPS), TERM, "csv xlsx json rds keys"),
    "words": (labels("a b", "é", "c/d").mask(GAPS), TERM, EVERY),
    "letters": (labels("Y", "N", "F"), TERM, EVERY),
    "answers": (labels("Yes", "No", "None"), TERM, EVERY),
    "padded_codes": (labels("01", "02", "11", "40"), TERM, EVERY),
    "mixed_codes": (labels("01", "02", "11", "2A"), TERM, EVERY),
    "numerals": (labels("1", "2", "11"), TERM, f"{WORDS} keys"),
    "country_codes": (labels("NA", "US", "de ", "de"), TERM, "json rds keys"),
    "numbers_as_text": (labels("0.5", "1.25", "3.0").mask(GAPS), TERM, EVERY),
    "dates_as_text": (DAYS.dt.strftime("%Y-%m-%d"), TERM, EVERY),
    "seasons": (labels("2008-09", "2009-10", "2010-11"), TERM, f"{WORDS} keys"),
    "factor": (factor("mid", "low", "high").mask(GAPS), TERM, "rds"),
    "numbered_factor": (factor(1, 5, 7).mask(GAPS), TERM, "keys"),
    "ordered_event": (factor("low", "high", ordered=True), EVENT, "rds dta"),
    "worded_event": (labels("no", "yes"), EVENT, EVERY),
    "dates": (DAYS.dt.date, TERM, "csv xlsx json keys"),
    "times": (HOURS.mask(GAPS), TERM, "csv long_csv xlsx json dta sav"),
    "local_times": (
        HOURS.dt.tz_localize("America/Los_Angeles"),
        {"model": "y ~ x + I(v.dt.hour >= 12)"},
        "",
    ),
    "far_dates": (DAYS.astype("M8[us]").mask(K > 2, np.datetime64("9999-12-31")), TERM, "csv"),
    "months": (DAYS.dt.to_period("M"), TERM, "csv"),
    "durations": (HOURS - HOURS.min(), TERM, ""),
    "clock_times": (HOURS.dt.time, TERM, "csv"),
    "long_ids": (LONG.mask(GAPS), CLUSTER, "csv long_csv json keys"),
    "decimal_ids": (LONG.astype(object).map(lambda v: Decimal(v * 1000 + 1)), CLUSTER, "csv"),
    "binary_ids": (pd.Series([uuid.UUID(int=2**127 + int(v)).bytes for v in FIRM]), CLUSTER, ""),
}


def sav(data, path):
    pyreadstat.write_sav(data, str(path))


def r_file(data, path):
    text = {
        n: data[n].astype(object).where(data[n].notna(), None)
        for n in data
        if data[n].dtype == "str"
    }
    rdata.write_rds(path, data.assign(**text))


WRITERS = {
    "parquet": lambda data, path: data.to_parquet(path),
    "feather": lambda data, path: data.to_feather(path),
    "folder": lambda data, path: write_files(path, data.assign(unused=[[1]] * ROWS)),
    "keys": lambda data, path: data.to_parquet(path, partition_cols=["v"], index=False),
    "csv": lambda data, path: data.to_csv(path, index=False),
    "long_csv": lambda data, path: data.to_csv(path, index=False),
    "xlsx": lambda data, path: data.to_excel(path, index=False, engine="openpyxl"),
    "json": lambda data, path: data.to_json(path, orient="records", date_format="iso"),
    "rds": r_file,
    "dta": lambda data, path: data.to_stata(path, write_index=False, version=118),
    "sav": sav,
}


@pytest.mark.parametrize("column", COLUMNS)
def test_every_route_gives_the_frames_result(column, tmp_path, monkeypatch):
    values, model, formats = COLUMNS[column]
    if column == "far_dates" and pd.__version__.startswith("2."):
        # pandas 2 reads no date after 2262 from text, so such a CSV is refused.
        formats = ""
    x = X + 1.5 * (K % 2) * (model is EVENT)
    data = pd.DataFrame({"y": x + x**2 + NOISE + (K == 1), "x": x, "v": values})

    def found(table, **options):
        result = spec_test(data=table, **model, n_boot=39, **options)
        return result.nobs, result.n_clusters, result.pvalue <= 0.05, sorted(result.theta.values())

    *facts, theta = found(data)
    for kind in ("parquet", "feather", "folder", *formats.split()):
        WRITERS[kind](data, path := tmp_path / f"{kind}.{kind.removeprefix('long_')}")
        monkeypatch.setattr(quick, "SMALLEST_BYTES", 0 if kind == "long_csv" else 2**60)
        routes = {"loaded": found(path)}
        if kind in ("folder", "keys"):
            routes["batches"] = found(path, partitioned=True)
        if kind == "folder":
            options = {key: model[key] for key in model.keys() - {"model"}}
            entry = entry_of(Dataset(name="d", file=str(path), formula=model["model"], **options))
            save_table(tmp_path / "stored", load_table(entry, None, {}, [entry]), [entry], {})
            routes["stored"] = found(load_frame(tmp_path / "stored"))
        for route, (*own, estimates) in routes.items():
            assert own == facts, (kind, route)
            assert estimates == pytest.approx(theta, rel=5e-3, abs=1e-9), (kind, route)
