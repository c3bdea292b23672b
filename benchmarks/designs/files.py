"""Long tables, for `--files`. Each null design strains what sums over files could get wrong."""

from collections.abc import Iterator
from contextlib import contextmanager
from tempfile import TemporaryDirectory
from unittest.mock import patch

import numpy as np
from scipy.special import expit

from designs import predictions
from designs.parts import Arguments, Draw, Rng, formula, table
from misspec.numerics.arrays import blocks
from misspec.partitioned import survey

ROWS, COLUMNS = 30_000, 3


@contextmanager
def in_files(given: Arguments, count: int, sampled: float = 0.2) -> Iterator[Arguments]:
    """With no files, the arguments as they are. Otherwise the sample is a share of the rows, so
    that most can be outside it, as in a table of real size."""
    if not count:
        yield given
        return
    data = given["data"]
    if isinstance(given.get("predictions"), np.ndarray):
        data, given = data.assign(p=given["predictions"]), given | {"predictions": "p"}
    with (
        TemporaryDirectory() as folder,
        patch.object(survey, "SAMPLE_ROWS", int(sampled * len(data))),
    ):
        for rows in blocks(len(data), -(-len(data) // count)):
            data[rows].to_parquet(f"{folder}/{rows.start}.parquet")
        yield given | {"data": folder, "partitioned": True}


def uneven_and_sorted(rng: Rng) -> Arguments:
    x, w = rng.normal(size=(ROWS, COLUMNS)), rng.lognormal(0, 0.5, ROWS)
    y = x[:, 0] + np.exp(x[:, 1] / 2) * (rng.exponential(size=ROWS) - 1)
    return {"model": formula(COLUMNS), "data": table(x, y, w=w).sort_values("y"), "weights": "w"}


def rare_events(rng: Rng) -> Arguments:
    x = rng.normal(size=(ROWS, COLUMNS))
    level = rng.choice(list("abcd"), ROWS, p=[0.6, 0.3, 0.09, 0.01])
    data = table(x, rng.random(ROWS) < expit(x[:, 0] - 4.5 + (level == "d")), level=level)
    return {
        "model": formula(COLUMNS, " + level"),
        "data": data.sort_values("level"),
        "family": "logit",
    }


def claims(rng: Rng) -> Arguments:
    x, years = rng.normal(size=(ROWS, COLUMNS)), rng.uniform(0.1, 1, ROWS)
    x[:, 2] = np.exp(x[:, 2])
    y = rng.poisson(years * np.exp(x[:, 0] / 2 - 2) * rng.gamma(1, 1, ROWS))
    return {
        "model": formula(COLUMNS),
        "data": table(x, y, years=years),
        "family": "poisson",
        "exposure": "years",
    }


def clustered(rng: Rng, count: int) -> Arguments:
    """The clusters are uneven, span the files, and have a covariate of their own."""
    sizes = rng.lognormal(0, 0.5, count)
    cluster, shared = rng.choice(count, ROWS, p=sizes / sizes.sum()), rng.normal(size=(count, 3))
    x = rng.normal(size=(ROWS, COLUMNS))
    x[:, 0], x[:, 1] = shared[cluster, 0], x[:, 1] + shared[cluster, 1]
    y = x[:, 0] + x[:, 2] + shared[cluster, 2] / 2 + rng.normal(size=ROWS)
    return {"model": formula(COLUMNS), "data": table(x, y, g=cluster), "cluster": "g"}


def risks(rng: Rng) -> Arguments:
    return predictions.design("logit", ROWS, -3)(rng) | {"model": "y ~ age + income + region"}


def faint_product(rng: Rng) -> Arguments:
    x = rng.normal(size=(ROWS, COLUMNS))
    y = x[:, 0] + 0.028 * x[:, 1] * x[:, 2] + rng.normal(size=ROWS)
    return {"model": formula(COLUMNS), "data": table(x, y)}


DESIGNS: dict[str, Draw] = {
    "null_uneven_and_sorted": uneven_and_sorted,
    "null_rare_events": rare_events,
    "null_claims": claims,
    "null_40_clusters": lambda rng: clustered(rng, 40),
    "null_6000_clusters": lambda rng: clustered(rng, 6000),
    "null_risks": risks,
    "faint_product": faint_product,
}
CULPRITS = {"faint_product": ("x2", "x3")}
