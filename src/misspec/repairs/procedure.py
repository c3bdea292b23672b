"""A repair's steps in order. The tests before and after it are the caller's."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np
import pandas as pd

from misspec.diagnosis.findings import Check, Effect, Finding
from misspec.diagnosis.ranking import SIGNIFICANT
from misspec.diagnosis.verdict import Conclusion
from misspec.errors import InputError, suggestion
from misspec.formula_code import Code, joined
from misspec.intake.formula.new_rows import Designer
from misspec.intake.formula.source import FormulaSpecification
from misspec.intake.request import Request
from misspec.models.table import FAMILIES
from misspec.numerics.arrays import Floats, Ints
from misspec.numerics.memory import REPAIR_WEIGHT, check_memory
from misspec.repairs.assumptions import relaxing_steps
from misspec.repairs.candidates import MOST_CHANGES, CandidateSpace
from misspec.repairs.confirmation import confirmed, divided
from misspec.repairs.contrasts import Contrast
from misspec.repairs.correction import CorrectionProblem, CorrectionSpace
from misspec.repairs.effects import EffectFinder, Estimate
from misspec.repairs.fits import CandidateFit, Fitter
from misspec.repairs.focus import moving_steps
from misspec.repairs.headroom import learner_gain
from misspec.repairs.problem import Problem
from misspec.repairs.random_effects import widening_steps
from misspec.repairs.record import STRATA, Account, Confirmation, Step
from misspec.repairs.search import StepwiseSearch
from misspec.repairs.starting import starting_point
from misspec.settings import Settings
from misspec.structure.stage import settled_fit

# The search sees as many variables as leave this many cells of products.
SEARCH_CELLS, MOST_VARIABLES = 15_000_000, 40
OFFERED = ("dispersion", "zeros", "slope")
SEARCHED = (
    "These rows chose the formula, and this p-value does not allow for that. It is too kind to "
    "the model: only fresh rows can confirm it."
)


class Repair:
    def __init__(
        self, request: Request, settings: Settings, focus: list[str] | None = None
    ) -> None:
        self.settings, self.focus = settings, focus or []
        self._set_up(starting_point(request))
        self.formula = self.specification.request.model
        for name in (name for name in self.focus if name not in self.problem.reported):
            advice = suggestion(name, self.problem.reported) if self.problem.reported else ""
            raise InputError(f"The model has no effect of {name!r}. {advice}")

    def _set_up(self, specification: FormulaSpecification) -> None:
        self.specification, model = specification, specification.model
        regression, family = specification.regression, FAMILIES[specification.options.family]
        weight = family.memory_weight(len(regression.categories)) + REPAIR_WEIGHT
        rows, columns = regression.design.matrix.shape
        check_memory(rows, columns, weight, "Repair it on a `subset` of the rows.")
        # It raises what is wrong with the model.
        self.fit = settled_fit(model)
        self.space: CandidateSpace
        if model.traits.is_fixed:
            self.space = CorrectionSpace(CorrectionProblem(Designer(specification), model))
        else:
            self.space = CandidateSpace(Problem(Designer(specification), model))
        self.problem = self.space.problem
        self.fitter = self._fitter_on(None)

    def _with_lags(self, findings: list[Finding]) -> tuple[Code, ...]:
        """A lag costs rows, so those that the test misses join the problem before the search."""
        sought: dict[str | None, Code]
        sought = {c.term: c.term for c in self.fit.sample.implied if isinstance(c.term, Code)}
        terms = (sought.get(f.term) for f in findings if f.pvalue <= SIGNIFICANT)
        lags, start = tuple(t for t in terms if t and t.startswith("lag(")), self.specification
        if not lags or start.roles.time is None or self.problem.regression.instruments:
            return ()
        self._set_up(start.changed(joined(" + ", [Code.read(start.request.model), *lags])))
        errors = (
            self.fitter.fit(replace(self.space.start, lacking=own)).error for own in ((), lags)
        )
        if next(errors) < next(errors):
            return lags
        self._set_up(start)
        return ()

    def _fitter_on(self, positions: Ints | None) -> Fitter:
        rows = None if positions is None else self.fitter.rows[positions]
        return Fitter(self.space, rows)

    def run(self, before: Conclusion, progress: Callable[[str], object]) -> FormulaSpecification:
        """Gives the repaired model. A mean that the test does not reject is left as it is."""
        self.mend_index(before, progress)
        self.meanings = dict(relaxing_steps(self.stages[-1])) if before.is_rejected else {}
        self.meanings |= dict.fromkeys(widening_steps(self.stages[-1]), "")
        self.stages += self.meanings
        self.final = self._on_all_rows(self.stages[-1]) if self.meanings else self.mended
        if self.final.candidate == self.space.start:
            return self.specification
        formula = self.space.formula_of(self.stages[-1].candidate, self.stages[-1].codes)
        return self.space.specified(formula, self.final.candidate.scale)

    def mend_index(self, before: Conclusion, progress: Callable[[str], object]) -> None:
        """The steps that leave each effect its meaning."""
        findings = before.findings
        self.start_pvalue, lags = before.pvalue, self._with_lags(findings)
        some, self.unseen = divided(self.fitter.sample.dependence, self.settings.seed)
        fitter = self.fitter if some is None else self._fitter_on(some)
        if isinstance(self.space, CorrectionSpace):
            self.space.find_rules(self.fit if some is None else self.fit.take(some), findings)
        self.names = self._variables(fitter, findings)
        search = StepwiseSearch(fitter, self.names)
        self.stages = search.stages(
            search.best(progress) if before.is_rejected else search.start.candidate
        )
        if lags:
            self.stages.insert(0, fitter.fit(replace(self.space.start, lacking=lags)))
        self.moved: dict[CandidateFit, str] = {}
        if self.focus:
            self.moved = dict(moving_steps(EffectFinder(self.stages[-1]), self.names, self.focus))
            self.stages += self.moved
        self.first, self.mended = map(self._on_all_rows, (self.stages[0], self.stages[-1]))

    def _on_all_rows(self, stage: CandidateFit) -> CandidateFit:
        return stage if stage.fitter is self.fitter else self.fitter.fit(stage.candidate)

    def account(self, test: Conclusion, checks: Mapping[str, Check]) -> Account:
        """The repair's record, given the test of the repaired model."""
        finder, before, after = self._estimates
        _, *ends = finder.interval(after, self.names)
        effects = _effects(finder, before.average, after.average, *ends)
        start, last, seed = self.stages[0], self.stages[-1], self.settings.seed
        is_left = last.working is not None and test.is_rejected
        is_confirmable = self.unseen is not None and last is not start
        # A group's mean is no term of a formula, so only the user can add it.
        offers = [
            f.advice for f in test.findings if f.kind == "group_mean" and f.pvalue <= SIGNIFICANT
        ]
        offers += [
            f"{c.summary} {c.advice}" for n, c in checks.items() if c.advice and n in OFFERED
        ]
        return Account(
            Step("", str(self.formula), self.problem.family, start.error, 0.0),
            self.start_pvalue,
            [self._step(*pair) for pair in pairwise(self.stages)],
            test.pvalue,
            [effect for effect in effects if not effect.is_on_treated],
            learner_gain(last, self.names, seed) if is_left else None,
            self.space.count(last.candidate) >= MOST_CHANGES,
            getattr(last.fitter.distribution, "alpha", 0.0),
            [*filter(None, [test.withheld]), *test.warnings],
            [effect for effect in effects if effect.is_on_treated],
            finder.withheld,
            self.fitter.loss,
            last.model.effects_on if self.fitter.loss else "",
            self._confirmation() if is_confirmable else None,
            test.gap,
            self.named_effects() if self.focus and self.start_pvalue is not None else [],
            offers,
        )

    def named_effects(self) -> list[Effect]:
        """In the user's model, and under a flexible mean: the mended one, made wider still."""
        finder = EffectFinder(self.mended)
        for name in (name for name in self.focus if name in finder.withheld):
            raise InputError(f"{name!r} has no effect to report: {finder.withheld[name]}.")
        flexible = finder.interval(finder.estimate(self.mended), self.names)
        effects = _effects(finder, finder.estimate(self.first).average, *flexible)
        # A factor's levels and a model's outputs follow the variable's name.
        starts = tuple(name + mark for name in self.focus for mark in ("[", ": "))
        own = (e for e in effects if e.variable in self.focus or e.variable.startswith(starts))
        return [effect for effect in own if not effect.is_on_treated]

    def _confirmation(self) -> Confirmation | None:
        try:
            fitter = self._fitter_on(self.unseen)
        except InputError:
            return None
        return confirmed(fitter, self.first.candidate, self.final.candidate, self.settings)

    def tables(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        """Each row's held-out prediction or loss at each stage, and its effects."""
        finder, before, after = self._estimates
        whole, searched = (
            pd.DataFrame({"row": f.sample.row, "weight": f.weights})
            for f in (self.fitter, self.stages[0].fitter)
        )
        held_out = {} if self.fitter.loss else {"outcome": self.stages[0].fitter.outcome}
        held_out |= {f"step:{number}": stage.held_out for number, stage in enumerate(self.stages)}
        by_row = {
            f"{when}:{contrast.key}": np.where(contrast.rows, values, np.nan)
            for when, estimate in (("before", before), ("after", after))
            for contrast, values in zip(_contrasts(finder), estimate.by_row, strict=True)
        }
        averaged = whole.iloc[finder.some].reset_index(drop=True)
        return searched.assign(**held_out), averaged.join(pd.DataFrame(by_row))

    @cached_property
    def _estimates(self) -> tuple[EffectFinder, Estimate, Estimate]:
        finder = EffectFinder(self.final)
        return finder, finder.estimate(self.first), finder.estimate(self.final)

    def _variables(self, fitter: Fitter, findings: list[Finding]) -> list[str]:
        """Among too many variables, those that the test named come first, then the largest."""
        names, values = list(self.problem.subjects), fitter.values
        most = min(int(np.sqrt(2 * SEARCH_CELLS / len(fitter.rows))), MOST_VARIABLES)
        if len(names) <= most:
            return names
        named = {name for finding in findings for name in finding.variables}
        z = np.array([values[name] for name in names], dtype=float).T
        z = (z - z.mean(axis=0)) / (z.std(axis=0) + 1e-300)
        slopes = np.abs(
            np.linalg.lstsq(
                z,
                self.fit.moments.outcome[np.isin(self.fit.sample.row, fitter.sample.row)],
                rcond=1e-6,
            )[0]
        )
        order = np.lexsort((-slopes, [name not in named for name in names]))
        return [names[j] for j in np.sort(order[:most])]

    def _formula(self, fitted: CandidateFit) -> str:
        if fitted.candidate == self.space.start:
            return self.specification.request.model
        return self.space.formula_of(fitted.candidate, fitted.codes)

    def _step(self, before: CandidateFit, after: CandidateFit) -> Step:
        (old, had), (new, has) = (self.space.written(f.candidate, f.codes) for f in (before, after))
        gone, added = [t for t in had if t not in has], [t for t in has if t not in had]
        if "0" in gone:
            noun = "an intercept" if self.space.lacks_intercept else "a constant"
            gone, added = gone[1:], [Code(noun), *added[1:]]
        family, parts = after.candidate.scale.family, [] if new == old else [f"model {new}"]
        if family != before.candidate.scale.family:
            parts.append(f"use family {family!r}")
        if added:
            verb = f"replace {' + '.join(gone)} by" if gone else "add"
            parts.append(f"{verb} {' + '.join(added)}")
        change = ", and ".join(parts)
        gain = 1 - after.error / before.error if np.isfinite(before.error) else 1.0
        change, moves = change[:1].upper() + change[1:], self.moved.get(after, "")
        change += f", for the effect of {moves}" if moves else ""
        if after.candidate.strata != before.candidate.strata:
            change, moves = f"{change}, as its hazards are not proportional", STRATA
        return Step(
            change,
            str(self._formula(after)),
            family,
            after.error,
            gain,
            moves,
            self.meanings.get(after, ""),
        )


def _contrasts(finder: EffectFinder) -> list[Contrast]:
    """There is one for each estimate."""
    endings = [f": {output}" for output in finder.outputs] or [""]
    return [replace(c, label=c.label + end) for c in finder.contrasts for end in endings]


def _effects(finder: EffectFinder, *numbers: Floats) -> list[Effect]:
    """From the estimates before and after, and the interval's ends."""
    scale = finder.final.model.effects_on if finder.final.fitter.loss else ""
    pairs = zip(_contrasts(finder), np.column_stack(numbers).tolist(), strict=True)
    return [
        Effect(c.label, old, new, low, high, c.spread, c.overlap, c.is_on_treated, c.base, scale)
        for c, (old, new, low, high) in pairs
    ]
