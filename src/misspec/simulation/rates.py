"""Rejection rates from stored p-values, and their comparison with the paper's."""

from typing import Any

import numpy as np
import pandas as pd

from misspec.simulation.grids import PROTOCOL, Grid

CELL = ["estimator", "design", "q", "n", "method", "inference"]
TEST = ["grid", *CELL, "variance", "bandwidth", "nu"]
PUBLISHED_REPLICATIONS = 1000
FLAG_AT = 3


def is_swept(table: pd.DataFrame) -> pd.Series:
    """Which rows belong to a sensitivity study."""
    return table["bandwidth"].notna() | table["nu"].notna()


def rejection_rates(pvalues: pd.DataFrame, levels: list[float]) -> pd.DataFrame:
    """A rate is over the replications that gave a p-value; `failed` counts the others."""
    tables = []
    # Formats 1 to 3 withheld nothing.
    withheld = pvalues.get("is_withheld", False)
    for level in levels:
        outcomes = pvalues.assign(
            rejected=pvalues["pvalue"] <= level,
            failed=pvalues["pvalue"].isna(),
            withheld=withheld,
        ).eval("rejected_if_given = rejected & ~withheld")
        grouped = outcomes.groupby(TEST, dropna=False, sort=False)
        counts = grouped.agg(
            rejected=("rejected", "sum"),
            replications=("pvalue", "count"),
            failed=("failed", "sum"),
            withheld=("withheld", "sum"),
            rejected_if_given=("rejected_if_given", "sum"),
        )
        tables.append(counts.reset_index().assign(level=level))
    table = pd.concat(tables, ignore_index=True)
    rate = table.pop("rejected") / table["replications"]
    table["rejection_rate"] = rate
    table["standard_error"] = np.sqrt(rate * (1 - rate) / table["replications"])
    return table


def tabulate(
    pvalues: pd.DataFrame, study: dict[str, Any], published: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The main rates, beside the paper's where it has them; and the sensitivity rates."""
    table = rejection_rates(pvalues, study["levels"])
    rates = table[~is_swept(table)].drop(columns=["bandwidth", "nu"])
    rates = rates.merge(
        published.rename(columns={"rejection_rate": "published"}), on=[*CELL, "level"], how="left"
    )
    like_paper = [
        grid["name"]
        for grid in study["grids"]
        if all(grid[key] == Grid.model_fields[key].default for key in PROTOCOL)
    ]
    rates["table"] = rates["table"].where(rates["grid"].isin(like_paper)).fillna(rates["grid"])
    rates["published"] = rates["published"].where(
        rates["grid"].isin(like_paper) & (rates["variance"] == "paper")
    )
    rates["z"] = standardized_difference(rates)
    first = ["table", *CELL, "level", "rejection_rate", "variance"]
    return rates[[*first, *(c for c in rates if c not in first)]], table[is_swept(table)]


def standardized_difference(rates: pd.DataFrame) -> pd.Series:
    """Ours minus the paper's, in standard errors of the difference, from the pooled rate."""
    ours, theirs, count = rates["rejection_rate"], rates["published"], rates["replications"]
    pooled = (ours * count + theirs * PUBLISHED_REPLICATIONS) / (count + PUBLISHED_REPLICATIONS)
    error = np.sqrt(pooled * (1 - pooled) * (1 / count + 1 / PUBLISHED_REPLICATIONS))
    return ((ours - theirs) / error).where(ours != theirs, 0.0)
