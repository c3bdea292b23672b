"""A measured gap as plain arrays, and its recomputation from them and the stored fit."""

import numpy as np

from misspec.diagnosis.findings import Gap
from misspec.diagnosis.gap.bounds import Bounds, Probes
from misspec.diagnosis.gap.measure import Measured, gap_of
from misspec.diagnosis.gap.scale import OutcomeScale
from misspec.models.fit import Fit
from misspec.tables.store import Arrays, equation_prefix, of_equation, under

# Every change that moves a bound raises the first. What was stored from the second on replays here.
GAP_REVISION, OLDEST_REPLAYED = 2, 1
PREFIX = "gap_"


def record_gap(measured: dict[int, Measured]) -> Arrays:
    return {
        equation_prefix(number) + PREFIX + name: np.asarray(values)
        for number, part in measured.items()
        for name, values in {"positions": part.positions, **vars(part.probes)}.items()
        if values is not None
    }


@np.errstate(invalid="ignore")
def replay_gap(fit: Fit, replay: Arrays, is_rejected: bool) -> Gap:
    parts = []
    for number, equation in enumerate(fit.related.by_equation):
        if stored := under(PREFIX, of_equation(replay, number)):
            positions, counts = stored.pop("positions"), ("learned", "paired")
            probes = Probes(**stored | {name: int(stored[name]) for name in counts})  # type: ignore[arg-type]
            scale = OutcomeScale(equation.reordered(positions))
            bounds = Bounds.of(scale, probes, scale.departures(probes.candidates.copy()))
            parts.append(Measured(positions, probes, bounds, scale.noise))
    return gap_of(fit, parts, is_rejected)[0]
