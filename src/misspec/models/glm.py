"""Generalised linear models, with statsmodels' families and links."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from statsmodels.genmod import families

from misspec.doubts import Caution
from misspec.errors import InputError, Refusal, listing
from misspec.models.base import Model, Restated
from misspec.models.fit import Moments, Traits
from misspec.models.irls import Solution, on_columns, solve
from misspec.models.linear import LinearModel
from misspec.models.noise import drawn_shares, scaled_outcome
from misspec.models.regression import IndexModel, Regression
from misspec.models.table import ModelOptions
from misspec.numerics.arrays import Floats, Rows, evenly_spaced, take
from misspec.numerics.projection import orthonormalize

# A fitted mean this close to a boundary outcome counts as a perfect prediction.
BOUNDARY = 1e-5
# This boundary serves a fit that stalled on its way there.
WIDE_BOUNDARY = 0.05
MAX_SEPARATED_SHARE = 0.25
MIN_EVENTS = 5
DISTRIBUTIONS = {
    "gaussian": families.Gaussian(),
    "logit": families.Binomial(),
    "binomial": families.Binomial(),
    "probit": families.Binomial(families.links.Probit()),
    "cloglog": families.Binomial(families.links.CLogLog()),
    "poisson": families.Poisson(),
    "negbin": families.NegativeBinomial(alpha=1.0),
    "gamma": families.Gamma(families.links.Log()),
    # The power only weights the rows, so one value serves.
    "tweedie": families.Tweedie(var_power=1.5),
}
LAWS = {
    families.Gaussian: "normal",
    families.Gamma: "gamma",
    families.Poisson: "poisson",
    families.NegativeBinomial: "negbin",
    families.Binomial: "binomial",
}
# A long fit starts from that of this many rows, unless an index is then this large.
PILOT_ROWS, LARGEST_START = 20_000, 12
# Through a nonlinear link, shrinkage bends the mean and would itself look like misfit.
UNPENALISED = "θ was estimated again, without the penalty."


def build(regression: Regression, options: ModelOptions) -> Model:
    name, family = options.family, named_family(options.family)
    if regression.outcomes.shape[1] == 2 and isinstance(family, families.Binomial):
        regression = as_proportions(regression)
    check_outcome(name, regression)
    model = GeneralizedLinearModel(*regression.parts(name), family, name == "negbin")
    if options.estimator == "ols":
        return model
    return replace(model, about=replace(model.about, notes=(UNPENALISED,)))


def with_distribution(distribution: Any, regression: Regression) -> Model:
    """The model of a package's own variance and link."""
    if name_of(distribution) == "gaussian":
        return LinearModel(*regression.parts("gaussian"))
    return GeneralizedLinearModel(*regression.parts("GLM"), distribution)


def as_proportions(regression: Regression) -> Regression:
    """Turn successes and failures into shares, weighted by their trials."""
    counts, sample = regression.outcomes, regression.sample
    trials = counts.sum(axis=1)
    if (counts < 0).any() or (trials == 0).any():
        raise InputError("Binomial counts cannot be negative, and each row needs a trial.")
    sample = replace(sample, weights=trials if sample.weights is None else trials * sample.weights)
    return replace(regression, outcomes=counts[:, :1] / trials[:, None], sample=sample)


def named_family(name: str, alpha: float = 1.0) -> Any:
    return families.NegativeBinomial(alpha=alpha) if name == "negbin" else DISTRIBUTIONS[name]


def link_like(link: object) -> Any:
    """statsmodels' class for one of pyGAM's or glum's links, or None."""
    name = type(link).__name__.removesuffix("Link")
    twins = {"Inverse": "InversePower", "InvSquared": "InverseSquared", "Cloglog": "CLogLog"}
    return getattr(families.links, twins.get(name, name), None)


def name_of(distribution: Any) -> str | None:
    """The first `family` with this variance and link."""
    kinds = {
        (type(known), type(known.link)): name for name, known in reversed(DISTRIBUTIONS.items())
    }
    return kinds.get((type(distribution), type(distribution.link)))


def check_outcome(name: str, regression: Regression) -> None:
    outcome, label = regression.outcome, regression.label
    if name in ("poisson", "negbin", "tweedie"):
        bad, need = outcome < 0, "a non-negative outcome"
    elif name == "gamma":
        bad, need = outcome <= 0, "a positive outcome"
    else:
        bad, need = (outcome < 0) | (outcome > 1), "an outcome between 0 and 1, or yes/no"
    if bad.any():
        found = f"{outcome[bad][0]:g} in data row {regression.sample.row[bad][0] + 1}"
        raise InputError(f"Family {name!r} needs {need}, but {label!r} holds {found}.")
    if np.ptp(outcome) == 0:
        raise InputError(f"The outcome {label!r} is constant, so there is nothing to test.")


@dataclass(frozen=True)
class GeneralizedLinearModel(IndexModel):
    family: Any
    # A negative binomial's variance has a parameter, unless the user has fixed it.
    has_free_dispersion: bool = False

    @property
    def distribution(self) -> Any:
        return self.family

    @property
    def choices(self) -> dict[str, Any]:
        return {"family": self.family}

    def as_formula(self) -> Restated:
        if (family := name_of(self.family)) is None:
            kind, link = type(self.family).__name__, type(self.family.link).__name__
            raise Refusal(f"`repair` does not cover the {kind} family with the {link} link.")
        return Restated(self, ModelOptions(family=family))

    @property
    def traits(self) -> Traits:
        return Traits(
            is_unbounded=not isinstance(self.family, families.Binomial),
            has_known_law=self._is_binary,
            has_own_theta=bool(self.about.smooths),
            law=LAWS.get(type(self.family), ""),
        )

    @property
    def measure(self) -> tuple[str, bool]:
        if not isinstance(self.family, families.Binomial):
            return super().measure
        return "the predicted " + ("probability" if self._is_binary else "share"), True

    def with_dispersion(self, rows: Rows) -> Self:
        if not self.has_free_dispersion:
            return self
        mean = np.exp(self._solve(self.design.basis(rows)[0], rows, families.Poisson()).index)
        excess = np.sum((self.outcome[rows] - mean) ** 2 - mean) / np.sum(mean**2)
        return replace(self, family=families.NegativeBinomial(alpha=max(excess, 1e-8)))

    def estimate(self, rows: Rows) -> Floats:
        # An orthonormal design makes convergence independent of units and collinearity.
        basis, transform = self.design.basis(rows)
        solution = self._solve(basis, rows, self.family)
        self._separation(solution.index, rows, BOUNDARY if solution.converged else WIDE_BOUNDARY)
        if not solution.converged:
            if self._is_binary and _is_separable(basis, self.outcome[rows]):
                raise InputError(
                    "Separation: the covariates predict the outcome perfectly in every row, so the "
                    "coefficients have no finite estimate. Remove or merge the terms that do so."
                )
            raise InputError("The fit did not converge. Simplify the model.")
        return self.design.theta(transform @ (basis.T @ (solution.index - self._offset(rows))))

    def moments(self, theta: Floats) -> Moments:
        index = self.linear_predictor(theta)
        mean = self.family.link.inverse(index)
        slope = self.family.link.inverse_deriv(index)
        # Weights may depend on the outcome, and then its law in the sample is not the model's.
        bernoulli = self._is_binary and self.sample.weights is None
        return Moments(
            self.outcome,
            self.outcome - mean,
            self.design.matrix * slope[:, None],
            index=index,
            slope=slope,
            variance=np.maximum(self.family.variance(mean), np.finfo(float).tiny),
            probability=mean if bernoulli else None,
        )

    def draw_outcome(self, theta: Floats, ranks: Floats, shift: Floats | float = 0.0) -> Floats:
        if isinstance(self.family, families.Gaussian):
            return super().draw_outcome(theta, ranks, shift)
        fitted, mean = (self.family.fitted(self.linear_predictor(theta) + s) for s in (0, shift))
        if not isinstance(self.family, families.Binomial):
            return scaled_outcome(self.outcome, fitted, mean, ranks)
        if self._is_binary:
            return 1.0 * (ranks > 1 - mean)
        return drawn_shares(self.outcome, fitted, mean, ranks, self.sample.weights)

    def check(self, moments: Moments) -> Sequence[Caution]:
        assert moments.index is not None
        cautions = self._separation(moments.index, slice(None))
        events = int(min(self.outcome.sum(), (1 - self.outcome).sum()))
        if self._is_binary and events < MIN_EVENTS:
            raise InputError(f"Too few events: the rarer outcome occurs in only {events} rows.")
        return cautions

    @cached_property
    def _is_binary(self) -> bool:
        is_binomial = isinstance(self.family, families.Binomial)
        return is_binomial and bool(np.isin(self.outcome, (0, 1)).all())

    def _offset(self, rows: Rows) -> Floats | float:
        return 0.0 if self.offset is None else self.offset[rows]

    def _solve(self, basis: Floats, rows: Rows, family: Any) -> Solution:
        weights = take(self.sample.weights, rows)
        relative = 1.0 if weights is None else weights / weights.mean()
        parts: list[Any] = [self.outcome[rows], relative, self._offset(rows)]
        start = None
        if len(basis) >= 5 * PILOT_ROWS:
            some = evenly_spaced(len(basis), PILOT_ROWS)
            outcome, mass, offset = (part[some] if np.ndim(part) else part for part in parts)
            columns = np.ascontiguousarray(basis[some])
            pilot = solve(family, outcome, on_columns(columns), mass, offset)
            theta = np.linalg.lstsq(columns.T @ columns, (pilot.index - offset) @ columns)[0]
            start = basis @ theta + parts[2]
            # Rows that the pilot missed, or separated, are no place to start from.
            start = start if np.abs(start).max() < LARGEST_START else None
        return solve(family, parts[0], on_columns(basis), parts[1], parts[2], start)

    def _separation(self, index: Floats, rows: Rows, boundary: float = BOUNDARY) -> list[str]:
        """Separation leaves some coefficient to be set by perfectly predicted rows alone."""
        outcome, matrix = self.outcome[rows], self.design.matrix[rows]
        with np.errstate(all="ignore"):
            gap = np.abs(outcome - self.family.link.inverse(index))
        if isinstance(self.family, families.Binomial):
            perfect = np.isin(outcome, (0, 1)) & (gap < boundary)
        elif isinstance(self.family, families.Poisson | families.NegativeBinomial):
            perfect = (outcome == 0) & (gap < boundary * outcome.mean())
        else:
            return []
        if not perfect.any():
            return []
        rest = matrix[~perfect]
        if len(rest) and orthonormalize(rest)[0].shape[1] == orthonormalize(matrix)[0].shape[1]:
            return []
        stuck = (np.ptp(rest, axis=0) == 0) & (np.ptp(matrix, axis=0) > 0) if len(rest) else []
        culprits = listing(np.array(self.names)[np.flatnonzero(stuck)]) or "the covariates"
        message = (
            f"Separation: {culprits} predict the outcome perfectly in {perfect.sum()} of "
            f"{len(outcome)} rows, so some coefficients have no finite estimate."
        )
        if perfect.mean() > MAX_SEPARATED_SHARE:
            raise InputError(f"{message} Remove or merge the terms that do so.")
        return [f"{message} Those rows carry no evidence."]


def _is_separable(basis: Floats, outcome: Floats) -> bool:
    """Complete separation, as a linear programme: whether some index has each outcome's sign."""
    from scipy.optimize import linprog

    signed = basis * (1 - 2 * outcome)[:, None] * np.sqrt(len(basis))
    return bool(linprog(0 * basis[0], signed, -np.ones(len(basis)), bounds=(None, None)).success)
