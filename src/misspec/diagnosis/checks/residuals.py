"""What the checks of a model's distribution share."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import stdtr

from misspec.models.fit import Fit
from misspec.numerics.arrays import Floats, is_nested
from misspec.numerics.projection import MAX_LEVERAGE, Projection, leverage_in, scale_rows

# The checks see this share of the rows, within these bounds. That finds a tenth more spread, or a
# few percent more variance, and keeps them to a small part of the time.
ROW_SHARE, ROWS = 0.05, (5000, 100_000)
FEWEST_UNITS = 100
# A check gives advice from this p-value down, and names a variable from this one.
ADVISED_PVALUE, NAMED_PVALUE = 0.05, 0.01
MOST_COLUMNS = 60


@dataclass(frozen=True)
class Counts:
    """Their variance is mean × (1 + alpha × mean): alpha is -1 / trials for a binomial."""

    seen: Floats
    mean: Floats
    alpha: Floats
    weights: Floats

    @property
    def variance(self) -> Floats:
        return self.mean * (1 + self.alpha * self.mean)

    def excess(self, leverage: Floats) -> Floats:
        """Each squared residual less what it should be, given the residual itself."""
        residual = self.seen - self.mean
        expected = self.variance * (1 - leverage) + (1 + 2 * self.alpha * self.mean) * residual
        return residual**2 - expected


def simes(pvalues: Floats) -> float:
    """One p-value for the hypothesis that all of these nulls hold."""
    return float(
        np.min(np.sort(pvalues) * len(pvalues) / np.arange(1, len(pvalues) + 1), initial=1)
    )


class Residuals:
    def __init__(self, fit: Fit, is_whole: bool = False) -> None:
        rows, dependence, effects = len(fit.sample), fit.sample.dependence, fit.moments.effects
        every = int(min(rows / np.clip(ROW_SHARE * rows, *ROWS), dependence.n_units / FEWEST_UNITS))
        if every > 1 and not is_whole:
            # Whole levels of the largest effect stay together, as whole units do.
            unit = dependence.unit
            largest = None if effects is None else effects[:, effects.max(axis=0).argmax()]
            keys = unit if largest is None or is_nested(largest, unit) else largest
            fit = fit.take(np.flatnonzero(keys % every == 0))
        self.fit, moments, self.law = fit, fit.moments, fit.traits.law
        self.mean = moments.outcome - moments.residual
        self.factor = moments.pearson_factor(fit.sample.root_weights)

    @cached_property
    def projection(self) -> Projection:
        return self.fit.moments.projection(self.factor)

    @cached_property
    def leverage(self) -> Floats:
        """The share of each row's variance that fitting takes."""
        basis = self.projection.basis
        more = self.design_effect(basis, scale_rows(self.fit.moments.residual, self.factor)) - 1
        leverage = self.projection.leverage
        return (leverage + more * leverage_in(basis) if more else leverage).clip(max=MAX_LEVERAGE)

    def design_effect(self, basis: Floats, pearson: Floats) -> float:
        """The fit takes so many times as much from these residuals as if they were independent."""
        if self.fit.sample.dependence.is_rowwise or not basis.size:
            return 1.0
        terms = basis.T * pearson
        return max(float(self.variance(terms).sum() / (np.sum(terms**2) + 1e-300)), 1.0)

    @cached_property
    def counts(self) -> Counts | None:
        """None unless the law is one of counts, and the outcome whole numbers, or their rates."""
        outcome, weights = self.fit.moments.outcome, self.fit.sample.weights
        if self.law not in ("poisson", "negbin", "binomial"):
            return None
        size = ones = np.ones(len(outcome))
        if (outcome % 1).any():
            if weights is None or not np.allclose(outcome * weights, (outcome * weights).round()):
                return None
            size, weights = weights, None
        if self.law == "binomial" and (size % 1).any():
            return None
        weights = ones if weights is None else weights / weights.mean()
        alpha = -1 / size if self.law == "binomial" else 0 * ones
        counts = Counts((outcome * size).round(), self.mean * size, alpha, weights)
        for _ in range(4 if self.law == "negbin" else 0):
            mass = weights / (1 + counts.alpha * counts.mean) ** 2
            step = mass @ counts.excess(self.leverage) / (mass @ counts.mean**2)
            counts = Counts(counts.seen, counts.mean, (counts.alpha + step).clip(min=1e-6), weights)
        return counts

    def variance(self, terms: Floats) -> Floats:
        """The sandwich variance of each sum along the last axis, under the declared dependence."""
        dependence, centred = self.fit.sample.dependence, terms - terms.mean(axis=-1, keepdims=True)
        return dependence.variance_of_sums(centred) * dependence.centring_factor

    def two_sided(self, z: Floats) -> Floats:
        spare = max(len(self.mean) - len(self.fit.theta), 1)
        return 2 * stdtr(min(self.fit.sample.dependence.degrees, spare), -np.abs(z))

    @cached_property
    def directions(self) -> tuple[list[str | None], Floats]:
        """Bounded and centred linear and quadratic terms in each variable, and in the fitted
        index, which has no name."""
        columns, index = self.fit.sample.covariates.columns[:MOST_COLUMNS], self.fit.moments.index
        names: list[str | None] = [column.variable.name for column in columns]
        lines = [column.standardized(slice(None)) for column in columns]
        if index is not None and len(lines) > 1 and index.std():
            names, lines = [*names, None], [*lines, (index - index.mean()) / index.std()]
        linear = np.tanh(np.array(lines).reshape(len(lines), len(self.mean)))
        quadratic = linear**2
        linear, quadratic = (v - v.mean(axis=1, keepdims=True) for v in (linear, quadratic))
        quadratic -= linear * (np.vecdot(linear, quadratic) / np.vecdot(linear, linear))[:, None]
        has_square = np.vecdot(quadratic, quadratic) > 1e-3 * len(self.mean)
        return [*names, *(n for n, has in zip(names, has_square, strict=True) if has)], np.vstack(
            [linear, quadratic[has_square]]
        )

    def strongest(self, z: Floats) -> tuple[float, int]:
        """Simes's p-value for the directions' scores, and the one to name."""
        pvalue = simes(self.two_sided(z))
        # A variable that does nearly as well as the index says more.
        merit = np.abs(z) * [0.9 if name is None else 1 for name in self.directions[0]]
        return pvalue, int(merit.argmax())

    def at_fault(self, terms: Floats) -> str | None:
        """The variable along which these terms clearly vary, if any."""
        names, directions = self.directions
        terms = directions * (terms - terms.mean())
        pvalue, place = self.strongest(terms.sum(axis=1) / np.sqrt(self.variance(terms) + 1e-300))
        return names[place] if pvalue <= NAMED_PVALUE else None
