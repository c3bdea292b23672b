"""The edge study's tables: sizes and warnings by family and strain."""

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
    """One for each test. A cell is marked if it clearly rejects too often without a warning."""
    rates = rates[rates["design"].isin(EDGE_DESIGNS) & (rates["level"] == level)]
    tables = []
    for method, rows in rates.groupby("method", sort=False):
        rows = rows[rows["inference"] == METHODS[str(method)].inferences[0]]
        cells: dict[str, dict[str, Any]] = {}
        for row in rows[rows["replications"] > 0].to_dict("records"):
            _, family, strain = row["design"].split("_")
            count, silent = row["replications"], row["silently_rejected"]
            cells.setdefault(strain, {})[family] = {
                "rate": f"{row['rejection_rate']:.3f}",
                "warned": f"{max(row['warned'] / count, 0.01):.0%}" if row["warned"] else "",
                "is_marked": silent
                and bdtrc(silent - 1, count, ALLOWED_RATIO * level) < FLAG_PVALUE,
            }
        unwarned = int((rows["replications"] - rows["warned"]).sum())
        tables.append(
            {
                "label": METHODS[str(method)].label,
                "families": list(dict.fromkeys(family for row in cells.values() for family in row)),
                "cells": {name: cells[name] for name in (*STRESSES, RANDOM) if name in cells},
                "unwarned": unwarned,
                "size": rows["silently_rejected"].sum() / max(unwarned, 1),
            }
        )
    return tables
