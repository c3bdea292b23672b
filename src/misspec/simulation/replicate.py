"""Replications. Each one's seed depends only on the study's seed, its design and its number."""

import time
from collections.abc import Callable, Iterator
from functools import cache
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from misspec.diagnosis.concluding import policy_of, retests_of
from misspec.diagnosis.withholding import decide
from misspec.errors import InputError, suggestion
from misspec.intake.options import MODEL_OPTIONS
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.methods.procedure import run_test
from misspec.methods.table import METHODS
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.numerics.randomness import child_seed, stream
from misspec.settings import Settings
from misspec.simulation.edge_designs import draw_edge_design
from misspec.simulation.family_designs import draw_family_design
from misspec.simulation.grids import FAMILY_DESIGNS
from misspec.simulation.paper_designs import draw_paper_design, paper_model
from misspec.simulation.stresses import EDGE_DESIGNS
from misspec.structure.stage import settled_fit
from misspec.user_code import load_reference

VARIANT_COLUMNS = ["grid", "estimator", "method", "bandwidth", "nu"]
PROGRESS_SECONDS = 5
Cell = dict[str, Any]


def run_chunk(
    cell: Cell,
    replications: range,
    seed: int,
    n_boot: int,
    progress: Callable[[str], object] = print,
) -> pd.DataFrame:
    """One row for each replication, test, inference and variance. A failure keeps its row."""
    if cell["reference"]:
        # A design that cannot be loaded is a mistake in the set-up, not a failed replication.
        load_reference(cell["reference"])
    settings = [_settings(variant, n_boot) for variant in cell["variants"]]
    rows: list[tuple[Any, ...]] = []
    reported = time.monotonic()
    for done, replication in enumerate(replications, 1):
        rows += _replicate(cell, replication, seed, settings)
        if time.monotonic() - reported > PROGRESS_SECONDS or done == len(replications):
            progress(f"{done} of {len(replications)} replications")
            reported = time.monotonic()
    outcomes = ["inference", "variance", "pvalue", "is_withheld", "error"]
    columns = ["replication", *VARIANT_COLUMNS, *outcomes]
    table = pd.DataFrame(rows, columns=columns).astype({"bandwidth": float, "nu": float})
    return table.assign(design=cell["design"], q=cell["q"], n=cell["n"])


def _settings(variant: dict[str, Any], n_boot: int) -> Settings:
    swept = {key: variant[key] for key in ("bandwidth", "nu") if variant[key] is not None}
    return Settings(**variant["settings"], **swept, n_boot=n_boot)


def _replicate(
    cell: Cell, replication: int, seed: int, settings: list[Settings]
) -> Iterator[tuple[Any, ...]]:
    identity = (cell["design"], cell["q"], cell["n"], replication)
    test_seed = child_seed(seed, "test", *identity)

    @cache
    def fitted(estimator: str) -> tuple[Model, Fit]:
        model = draw_model(cell, stream(seed, "data", *identity), estimator)
        return model, settled_fit(model)

    for variant, chosen in zip(cell["variants"], settings, strict=True):
        method, variances = variant["method"], variant["variances"]
        pvalues, error = {}, ""
        try:
            model, fit = fitted(variant["estimator"])
            pvalues = _pvalues(model, fit, method, variances, chosen.changed(seed=test_seed))
        except Exception as failure:  # Counted and shown, whatever it was.
            error = f"{type(failure).__name__}: {failure}"
        labels = [variant[column] for column in VARIANT_COLUMNS]
        for inference in METHODS[method].inferences:
            for variance in variances:
                pvalue, is_withheld = pvalues.get((inference, variance), (np.nan, False))
                yield replication, *labels, inference, variance, pvalue, is_withheld, error


def _pvalues(
    model: Model, fit: Fit, method: str, variances: list[str], settings: Settings
) -> dict[tuple[str, str], tuple[float, bool]]:
    """Each p-value, and whether a default study would withhold it.
    A bootstrap's stands under every variance."""
    test = run_test(method, model, fit, settings)
    found: dict[tuple[str, str], tuple[float, bool]] = {}
    for inference, variance in product(METHODS[method].inferences, variances):
        test.settings = settings.changed(variance=variance)
        pvalue = test.analytic(variance)[1] if inference == "analytic" else test.pvalue
        retests = retests_of(test, measures_gap=False)
        decision = decide(pvalue, test.doubts(inference), retests, policy_of(method, False))
        found[inference, variance] = decision.pvalue or pvalue, decision.pvalue is None
    return found


def draw_model(cell: Cell, rng: np.random.Generator, estimator: str) -> Model:
    design, n, q = cell["design"], cell["n"], cell["q"]
    if cell["reference"]:
        arguments = load_reference(cell["reference"])(rng, n, q)
    elif design in FAMILY_DESIGNS:
        arguments = draw_family_design(design, rng, n, q)
    elif design in EDGE_DESIGNS:
        arguments = draw_edge_design(design, rng, n, q)
    else:
        return paper_model(design, *draw_paper_design(design, rng, n, q), estimator)
    if not isinstance(arguments, dict) or "model" not in arguments:
        raise InputError('A design must return a dict such as {"model": "y ~ x", "data": frame}.')
    known = ["model", "data", "y", *MODEL_OPTIONS]
    for key in arguments.keys() - known:
        raise InputError(f"A design cannot return {key!r}. {suggestion(key, known)}")
    given = (arguments.get(name) for name in known[:3])
    return build_model(Request.of(*given, **{"estimator": estimator, **arguments}))
