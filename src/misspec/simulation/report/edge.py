"""The edge study's tables: sizes and withheld verdicts by family and strain."""

from typing import Any

import pandas as pd
from scipy.special import bdtrc

from misspec.methods.table import METHODS
from misspec.simulation.stresses import EDGE_DESIGNS, RANDOM, STRESSES

# A size up to this many times the level counts as held.
ALLOWED_RATIO = 1.4
FLAG_PVALUE = 0.01


def edge_key() -> dict[str, str]:
    return {name: str(stress) for name, stress in STRESSES.items()} | {
        RANDOM: "a new combination, and number of rows, in each replication"
    }


def edge_tables(rates: pd.DataFrame, level: float) -> list[dict[str, Any]]:
    """One for each test. A rate counts every p-value that is given, and is marked if it is
    clearly too high."""
    rates = rates[rates["design"].isin(EDGE_DESIGNS) & (rates["level"] == level)]
    tables = []
    for method, rows in rates.groupby("method", sort=False):
        rows = rows[rows["inference"] == METHODS[str(method)].inferences[0]]
        cells: dict[str, dict[str, Any]] = {}
        for row in rows[rows["replications"] > 0].to_dict("records"):
            _, family, strain = row["design"].split("_")
            given, rejected = row["replications"] - row["withheld"], row["rejected_if_given"]
            share = row["withheld"] / row["replications"]
            cells.setdefault(strain, {})[family] = {
                "rate": f"{rejected / given:.3f}" if given else "–",
                "withheld": f"{max(share, 0.01):.0%}" if share else "",
                "is_marked": rejected
                and bdtrc(rejected - 1, given, ALLOWED_RATIO * level) < FLAG_PVALUE,
            }
        given = int((rows["replications"] - rows["withheld"]).sum())
        tables.append(
            {
                "label": METHODS[str(method)].label,
                "families": list(dict.fromkeys(family for row in cells.values() for family in row)),
                "cells": {name: cells[name] for name in (*STRESSES, RANDOM) if name in cells},
                "given": given,
                "withheld": rows["withheld"].sum() / max(rows["replications"].sum(), 1),
                "size": rows["rejected_if_given"].sum() / max(given, 1),
            }
        )
    return tables
