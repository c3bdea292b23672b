"""A power analysis from its stored runs. The workflow's step and the audit share this."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from misspec.diagnosis.power import Power, excess_of, power_fields
from misspec.methods.base import pvalue_of
from misspec.tables.store import read_json, read_parquet


def gather_power(test: Path, chunks: list[Path]) -> Power:
    """`test` is the folder of the test on the data."""
    tables, records = zip(*map(read_parquet, chunks), strict=True)
    runs = pd.concat(tables, ignore_index=True)
    facts = records[0]["facts"] | {"replications": runs["replication"].nunique()}
    if facts["inference"] == "analytic":
        numbers, draws = read_json(test / "statistic.json")["analytic"]["projected"], None
    else:
        numbers = read_json(test / "bootstrap.json")
        draws = read_parquet(test / "draws.parquet")[0]["statistic"].to_numpy()
        # The runs recalibrate the test's own p-value, also where that was withheld.
        is_impossible = read_json(test.parent / "theta-all.json")["about"].get("impossible")
        numbers["pvalue"] = pvalue_of(numbers["statistic"], draws, bool(is_impossible))
    excess = excess_of(numbers["statistic"], draws)
    return Power(**power_fields(facts, runs, numbers["pvalue"], excess))


def check_power(test: Path) -> Iterator[str]:
    stored = read_json(test / "power.json")
    fresh = gather_power(test, [test / "power" / name for name in stored["chunks"]]).to_dict()
    if any(stored.get(name) != value for name, value in fresh.items() if name != "warnings"):
        yield f"{test / 'power.json'}: does not follow from the stored runs"
