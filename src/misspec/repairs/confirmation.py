"""Confirming a repair on rows that its search never saw."""

from typing import Any

import numpy as np

from misspec.dependence.base import Dependence
from misspec.diagnosis.concluding import given_pvalue, policy_of
from misspec.errors import InputError
from misspec.methods.procedure import run_test
from misspec.methods.table import DEFAULT_METHOD
from misspec.numerics.arrays import Ints
from misspec.numerics.randomness import stream
from misspec.repairs.candidates import Candidate
from misspec.repairs.record import Confirmation
from misspec.settings import Settings
from misspec.structure.stage import settled_fit

# The search sees at most this many rows.
SEARCH_ROWS = 20_000
# From so many rows and units on, at least this share of the rows is kept from it.
PLENTIFUL_ROWS, PLENTIFUL_UNITS, KEPT_SHARE = 10_000, 100, 1 / 3


def divided(dependence: Dependence, seed: int) -> tuple[Ints | None, Ints | None]:
    """The search's rows, and those that are independent of them. None stands for all, and none."""
    rows = dependence.rows
    is_plentiful = rows >= PLENTIFUL_ROWS and dependence.n_units >= PLENTIFUL_UNITS
    if rows <= SEARCH_ROWS and not is_plentiful:
        return None, None
    order = dependence.order(stream(seed, "repair"))
    if not is_plentiful:
        return np.sort(order[:SEARCH_ROWS]), None
    ordered = dependence.take(order)
    cut = ordered.cut_near(min(SEARCH_ROWS, round((1 - KEPT_SHARE) * rows)))
    kept = order[ordered.apart_from(cut)]
    is_enough = len(kept) >= KEPT_SHARE * PLENTIFUL_ROWS / 2
    return np.sort(order[:cut]), np.sort(kept) if is_enough else None


def confirmed(
    fitter: Any, first: Candidate, final: Candidate, settings: Settings
) -> Confirmation | None:
    """Both models are fitted again on the `fitter`'s rows. None if those cannot bear that."""
    before, after = fitter.fit(first), fitter.fit(final)
    if not (before.converged and after.converged):
        return None
    try:
        test = run_test(DEFAULT_METHOD, after.model, settled_fit(after.model), settings)
        pvalue = given_pvalue(test, "bootstrap", policy_of(DEFAULT_METHOD))
        return Confirmation(len(fitter.rows), pvalue, 1 - after.error / before.error)
    except InputError:
        return None
