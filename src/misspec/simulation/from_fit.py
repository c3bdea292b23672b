"""Running the whole test on outcomes that are simulated from the user's own fit."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from misspec.diagnosis.gap.scale import OutcomeScale
from misspec.diagnosis.power import DEPARTED, RIGHT, excess_of
from misspec.doubts import RECALIBRATE
from misspec.errors import InputError
from misspec.intake.departure import departure_values
from misspec.intake.readings import fit_with_readings
from misspec.intake.request import Request
from misspec.intake.table import specify
from misspec.methods.effective_sample import weights_follow_outcome
from misspec.methods.procedure import method_of, run_test
from misspec.models.base import Model
from misspec.models.fit import Fit
from misspec.numerics.arrays import ALL_ROWS, Floats
from misspec.numerics.randomness import child_seed, stream
from misspec.settings import Settings
from misspec.structure.stage import settled_fit

# A departure with less of its square outside the model is one of the model's own terms.
ABSORBED_SHARE = 1e-6
# With fewer, resampled residuals may not lower a p-value.
ROWS_PER_PARAMETER = 10


@dataclass(frozen=True)
class Trial:
    """A fitted model and its test. Each replication has its own seed, so any core may run it."""

    model: Model
    fit: Fit
    method: str
    inference: str
    settings: Settings
    learner: Any
    # This is added to the index.
    departure: Floats | None

    @classmethod
    def of(
        cls,
        request: Request,
        method: str,
        inference: str,
        settings: Settings,
        learner: Any,
        departure: str | None,
    ) -> Self:
        model = (specification := specify(request)).model
        method_of(method).refuse(model, settings)
        fit, model = fit_with_readings(specification), model.with_dispersion(ALL_ROWS)
        values = None if departure is None else departure_values(departure, request, model.sample)
        trial = cls(model, fit, method, inference, settings, learner, values)
        # A model that cannot simulate says so here.
        trial._simulated(0, 0.0)
        return trial

    def observed(self) -> tuple[float, float]:
        return self._tested(self.model, self.fit, self.settings)

    def run(self, replications: Iterable[int]) -> pd.DataFrame:
        shifts: dict[str, Any] = {RIGHT: 0.0, DEPARTED: self.departure}
        rows = [
            (number, outcome, *self._replicate(number, shift))
            for number in replications
            for outcome, shift in shifts.items()
            if shift is not None
        ]
        return pd.DataFrame(rows, columns=["replication", "outcome", "pvalue", "excess", "error"])

    def _simulated(self, number: int, shift: Floats | float) -> Model:
        rng = stream(self.settings.seed, "power", number)
        return self.model.simulate(np.array([*self.fit.theta.values()]), rng, shift)

    def _replicate(self, number: int, shift: Floats | float) -> tuple[float, float, str]:
        settings = self.settings.changed(seed=child_seed(self.settings.seed, "power test", number))
        try:
            with warnings.catch_warnings(action="ignore"):
                model = self._simulated(number, shift)
                return *self._tested(model, settled_fit(model), settings), ""
        except ValueError as error:
            # A large departure can overflow, which NumPy and SciPy report in their own ways.
            cause = str(error) if isinstance(error, InputError) else f"The fit failed: {error}"
            return np.nan, np.nan, cause

    def _tested(self, model: Model, fit: Fit, settings: Settings) -> tuple[float, float]:
        test = run_test(self.method, model, fit, settings, self.learner)
        if self.inference == "analytic":
            statistic, pvalue = test.analytic(settings.variance)
            return pvalue, excess_of(statistic, None)
        return test.pvalue, excess_of(test.statistic, test.draws)

    def facts(self, departure: str | None, replications: int) -> dict[str, Any]:
        """The fields of `Power` that need no run."""
        return {
            "method": self.method,
            "inference": self.inference,
            "model": self.fit.about.description,
            "nobs": len(self.fit.sample),
            "replications": replications,
            "departure": departure,
            "is_floored": self._is_noise_unclear,
            "seed": self.settings.seed,
            "withheld": " ".join(self._unlike_the_data()) or None,
            "warnings": list(self._limits()),
        }

    @property
    def _is_noise_unclear(self) -> bool:
        """Few residuals show the noise as more even than it is, and the test as more cautious."""
        is_drawn = self.fit.moments.is_partial or self.fit.moments.is_binary
        is_drawn = is_drawn and self.fit.moments.density is None
        return not is_drawn and len(self.fit.sample) < ROWS_PER_PARAMETER * len(self.fit.theta)

    def _unlike_the_data(self) -> Iterator[str]:
        """What the simulated outcomes lack, so that they cannot speak for the data."""
        fit, structure = self.fit, self.fit.structure
        doubts = [structure.doubt, *(reading.doubt for reading in structure.readings)]
        doubts += [doubt for doubt in fit.about.doubts if doubt.remedy != RECALIBRATE]
        yield from map(str, filter(None, doubts))
        if weights_follow_outcome(fit):
            yield (
                "The weights depend on the outcome, and those of the simulated outcomes do not. "
                "A logit with an intercept can do without them."
            )

    def _limits(self) -> Iterator[str]:
        if self.departure is not None and self._is_absorbed():
            yield "The departure is one of the model's own terms, so its power is only the size."

    def _is_absorbed(self) -> bool:
        assert self.departure is not None
        if self.fit.traits.is_instrumented or self.fit.moments.density is not None:
            matrix = self.model.design.matrix  # type: ignore[attr-defined]
            left = self.departure - matrix @ np.linalg.lstsq(matrix, self.departure)[0]
            return bool(left @ left <= ABSORBED_SHARE * (self.departure @ self.departure))
        scale, values = OutcomeScale(self.fit), self.departure[None].astype(np.float32)
        whole = np.sum((values if scale.scale is None else values * scale.scale) ** 2)
        return bool(np.sum(scale.departures(values) ** 2) <= ABSORBED_SHARE * whole)
