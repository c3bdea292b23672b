"""Each data set's part of a study's report, from its stored files."""

from pathlib import Path

import pandas as pd

from misspec.diagnosis.power import Power
from misspec.methods.table import METHODS
from misspec.repairs.record import Account
from misspec.reports.data_report import SPLIT_COLUMNS, Section, labelled
from misspec.study.paths import table_of
from misspec.study.stored_verdicts import leading_method, load_verdict
from misspec.tables.store import read_json, read_parquet, read_parquet_record


def load_section(
    data: Path, table: pd.DataFrame, is_repaired: bool, powered: list[str], is_in_batches: bool
) -> Section:
    """`data` is its folder, and `table` its rows of the summary."""
    methods = list(table["method"].unique())
    draws = {
        m: read_parquet(data / m / "draws.parquet")[0]["statistic"].to_numpy() for m in methods
    }
    splits = [
        read_parquet(data / method / "splits.parquet")[0].assign(dataset=data.name, method=method)
        for method in methods
        if METHODS[method].learns and not is_in_batches and table_of(data.name) == data.name
    ]
    verdicts = {method: load_verdict(data, method, draws[method]) for method in methods}
    owner = data if is_in_batches else data.with_name(table_of(data.name))
    stored = read_parquet_record(owner / "data.parquet")
    return Section(
        data.name,
        verdicts[leading_method(methods)],
        verdicts,
        is_in_batches,
        stored.get("parts", {}).get(data.name, stored)["notes"],
        labelled(table),
        labelled(
            pd.concat(splits).dropna(subset="pvalue")
            if splits
            else pd.DataFrame(columns=SPLIT_COLUMNS)
        ),
        Account.from_dict(read_json(data / "repair" / "repair.json")) if is_repaired else None,
        {method: Power.from_dict(read_json(data / method / "power.json")) for method in powered},
        owner.name,
    )
