"""A repair's steps in order. The tests before and after it are the caller's."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from misspec.diagnosis.findings import Finding
from misspec.diagnosis.ranking import SIGNIFICANT
from misspec.diagnosis.repair.drafts import MOST_CHANGES, Drafting
from misspec.diagnosis.repair.effects import EffectFinder, Estimate
from misspec.diagnosis.repair.fits import Fitted, Fitter
from misspec.diagnosis.repair.headroom import learner_gain
from misspec.diagnosis.repair.problem import Problem
from misspec.diagnosis.repair.record import Account, Effect, Step
from misspec.diagnosis.repair.search import Search
from misspec.intake.formula.new_rows import Designer
from misspec.intake.formula.outline import split
from misspec.intake.formula.source import model_from, prepare
from misspec.intake.reformulated import refuse_uncovered
from misspec.intake.request import Request
from misspec.models.fitting import fit_model
from misspec.models.regression import IndexModel
from misspec.numerics.randomness import stream

# The search sees at most this many rows, and as many variables as leave this many cells of
# products. The repaired model is then fitted to all rows.
SEARCH_ROWS, SEARCH_CELLS, MOST_VARIABLES = 20_000, 15_000_000, 40
SEARCHED = (
    "These rows chose the formula, and this p-value does not allow for that. It is too kind to "
    "the model: only fresh rows can confirm it."
)


class Repair:
    def __init__(self, request: Request, seed: int) -> None:
        refuse_uncovered(request)
        prepared = prepare(request)
        model = model_from(prepared).with_dispersion(slice(None))
        assert isinstance(model, IndexModel)
        # It raises what is wrong with the model, and sets a negative binomial's dispersion.
        fit_model(model)
        self.request, self.seed = request, seed
        self.problem = Problem(Designer(prepared), model)
        self.drafting = Drafting(self.problem)
        self.fitter = Fitter(self.drafting, self.problem.sample)

    def run(
        self, pvalue: float, findings: list[Finding], progress: Callable[[str], object]
    ) -> Request:
        """Gives the repaired model. One that the test does not reject is left as it is."""
        sample, fitter = self.problem.sample, self.fitter
        self.start_pvalue, self.rows = pvalue, np.arange(len(sample))
        if len(sample) > SEARCH_ROWS:
            self.rows = np.sort(sample.dependence.order(stream(self.seed, "repair"))[:SEARCH_ROWS])
            fitter = Fitter(self.drafting, sample.take(self.rows))
        self.names = self._variables(findings)
        search = Search(fitter, self.names)
        self.stages = search.stages(
            search.best(progress) if pvalue <= SIGNIFICANT else search.start.draft
        )
        ends = self.stages[0], self.stages[-1]
        self.first, self.final = (
            ends if fitter is self.fitter else (self.fitter.fit(e.draft) for e in ends)
        )
        options = self.request.options.model_copy(update={"family": self.final.draft.scale.family})
        return replace(self.request, model=self._formula(self.stages[-1]), options=options)

    def account(self, pvalue: float, warnings: list[str]) -> Account:
        """With the test of the repaired model."""
        finder, before, after = self._estimates
        low, high = finder.interval(after, self.names)
        numbers = np.column_stack([before.average, after.average, low, high]).tolist()
        effects = [
            Effect(c.label, old, new, least, most, c.spread)
            for c, (old, new, least, most) in zip(finder.contrasts, numbers, strict=True)
        ]
        start, last = self.stages[0], self.stages[-1]
        return Account(
            Step("", self.request.model, self.problem.family, start.error, 0.0),
            self.start_pvalue,
            [self._step(*pair) for pair in pairwise(self.stages)],
            pvalue,
            effects,
            learner_gain(last, self.names, self.seed) if pvalue <= SIGNIFICANT else None,
            self.drafting.count(last.draft) >= MOST_CHANGES,
            self.problem.alpha,
            warnings,
        )

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """By row: each stage's held-out prediction, and each effect before and after."""
        sample, (finder, before, after) = self.problem.sample, self._estimates
        row = self.problem.designer.prepared.chosen.row[self.problem.rows]
        common = pd.DataFrame({"row": row, "weight": sample.weights, "outcome": sample.outcome})
        held_out = {f"step:{number}": stage.held_out for number, stage in enumerate(self.stages)}
        by_row = {
            f"{when}:{contrast.label}": values
            for when, estimate in (("before", before), ("after", after))
            for contrast, values in zip(finder.contrasts, estimate.by_row, strict=True)
        }
        averaged = common.iloc[finder.some, :2].reset_index(drop=True)
        return common.iloc[self.rows].assign(**held_out), averaged.join(pd.DataFrame(by_row))

    @cached_property
    def _estimates(self) -> tuple[EffectFinder, Estimate, Estimate]:
        finder = EffectFinder(self.problem, self.final)
        return finder, finder.estimate(self.first), finder.estimate(self.final)

    def _variables(self, findings: list[Finding]) -> list[str]:
        """If there are too many: those that the test named, then those that weigh most."""
        names, values = list(self.problem.subjects), self.problem.sample.values
        most = min(int(np.sqrt(2 * SEARCH_CELLS / len(self.rows))), MOST_VARIABLES)
        if len(names) <= most:
            return names
        named = {name for finding in findings for name in finding.variables}
        z = np.array([values[name][self.rows] for name in names], dtype=float).T
        z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
        slopes = np.abs(np.linalg.lstsq(z, self.problem.sample.outcome[self.rows], rcond=1e-6)[0])
        order = np.lexsort((-slopes, [name not in named for name in names]))
        return [names[j] for j in np.sort(order[:most])]

    def _formula(self, fitted: Fitted) -> str:
        if fitted.draft == self.drafting.start:
            return self.request.model
        return self.drafting.formula(fitted.draft, fitted.texts)

    def _step(self, before: Fitted, after: Fitted) -> Step:
        old, new = (
            self.drafting.formula(f.draft, f.texts).partition(" ~ ") for f in (before, after)
        )
        had, has = ([text.strip() for text in split(sides[2], "+")] for sides in (old, new))
        gone, added = [t for t in had if t not in has], [t for t in has if t not in had]
        family = after.draft.scale.family
        parts = [f"model {new[0]}"] * (new[0] != old[0])
        parts += [f"use family {family!r}"] * (family != before.draft.scale.family)
        if added:
            verb = f"replace {' + '.join(gone)} by" if gone else "add"
            parts.append(f"{verb} {' + '.join(added)}")
        change = ", and ".join(parts)
        gain = 1 - after.error / before.error if np.isfinite(before.error) else 1.0
        return Step(
            change[:1].upper() + change[1:], self._formula(after), family, after.error, gain
        )
