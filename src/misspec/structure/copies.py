"""Whether rows repeat more often than chance allows, as after a join."""

import numpy as np

from misspec.dependence.table import dependence_of
from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, Ints, combinations_of
from misspec.structure.relation import Relation

# Fewer copies than this share of the rows do not move the size.
NEGLIGIBLE = 0.02
# Ties must go this share of the way from chance to certainty, and by so many standard errors.
EXCESS, CLEAR = 0.3, 3.0


def examine_copies(fit: Fit) -> Relation | None:
    """Its clusters are the sets of identical rows."""
    sample, moments = fit.sample, fit.moments
    if sample.has_counts or _repeats(moments.residual) < NEGLIGIBLE * len(sample):
        return None
    pattern = combinations_of([variable.values for variable in sample.covariates.variables])
    values = [v for v in (moments.measured, moments.outcome) if v is not None]
    outcome = combinations_of(values)
    same = combinations_of([pattern, outcome])
    # Copies within one unit do no harm.
    copies = combinations_of([same, sample.dependence.unit]).max() - same.max()
    mean = moments.outcome - moments.residual if moments.index is None else moments.index
    is_clear = _are_tied(pattern, outcome, mean) or _are_tied(outcome, pattern, values[0])
    if copies < NEGLIGIBLE * len(sample) or not is_clear:
        return None
    return Relation(
        f"{len(sample) - same.max() - 1:,} rows repeat another one in every variable of the model, "
        "more than chance allows.",
        "If they are copies, drop them, or declare a `cluster`.",
        dependence_of(len(sample), {"cluster": same}),
        "one cluster for each set of identical rows",
        is_open=True,
    )


def _repeats(residual: Floats) -> int:
    """An upper bound that takes one sort. Equal rows' residuals may differ by rounding."""
    ordered = np.sort(residual)
    return int(np.count_nonzero(np.diff(ordered) <= 1e-11 * np.abs(ordered[1:])))


def _are_tied(key: Ints, other: Ints, along: Floats) -> bool:
    """Whether rows that tie on the key tie on the other too. Chance is how often that happens
    between a key and the next one `along` a scale."""
    first = np.unique(key, return_index=True)[1]
    last = len(key) - 1 - np.unique(key[::-1], return_index=True)[1]
    order = np.argsort(along[first], kind="stable")
    first, last = first[order], last[order]
    if not (count := np.count_nonzero(repeats := first != last)):
        return False
    tied = np.mean(other[first] == other[last], where=repeats)
    chance = (np.sum(other[first] == np.roll(other[first], 1), where=repeats) + 1) / (count + 2)
    excess = tied - chance
    return bool(
        excess > max(EXCESS * (1 - chance), CLEAR * np.sqrt(2 * chance * (1 - chance) / count))
    )
