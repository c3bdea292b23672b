"""A direction in the user's own words, with a term to try."""

from functools import cached_property

import numpy as np

from misspec.diagnosis.findings import Finding, Subgroup
from misspec.diagnosis.subgroups import SubgroupFinder
from misspec.diagnosis.terms.regressors import Regressor, Term
from misspec.diagnosis.terms.suggestion import TermFinder
from misspec.methods.adaptive.catalogue import DirectionFamily
from misspec.methods.adaptive.features import DIFFUSE, FIRST_VARIABLE, INDEX, RADIUS, Feature
from misspec.methods.adaptive.search import Search
from misspec.methods.adaptive.shapes import Kind
from misspec.numerics.arrays import Floats
from misspec.tables.partitions import is_named

# A subgroup's rule is chosen on so many rows.
RULE_ROWS = 100_000
JUMP = ("threshold", "a jump in `{}`")
CURVATURE = ("curvature", "curvature in `{}`")
KIND_AND_LABEL = {
    Kind.STEP: JUMP,
    Kind.JUMP: JUMP,
    Kind.WAVE: ("curvature", "waves in `{}`"),
    Kind.BUMP: ("curvature", "a local bump in `{}`"),
}
# The finding lacks its numbers. The terms are those that it suggests.
Described = tuple[Finding, list[Term]]


class Wording:
    """The fields of a finding that are words."""

    def __init__(self, search: Search) -> None:
        self.search, self.finder = search, TermFinder(search.working)

    @cached_property
    def subgroups(self) -> SubgroupFinder:
        return SubgroupFinder(self.search.fit, np.sort(self.search.working.order[-RULE_ROWS:]))

    def subgroup_of(self, finding: Finding) -> Subgroup | None:
        """A fitted model's finding has one if its term is one: steps and levels alone."""
        fit, variables = self.search.fit, self.search.fit.sample.covariates.variables
        factors = sum(v.levels is not None for v in variables if v.name in finding.variables)
        steps = (finding.term or "").rpartition(" + ")[2].count("I(1 * (")
        is_plain = fit.moments.is_plain and not fit.traits.has_own_theta
        if not (is_plain and steps and steps + factors == len(finding.variables)):
            return None
        found = self.subgroups.on(finding.variables)
        return found.subgroup if found else None

    def describe(self, subjects: list[int], family: DirectionFamily, position: int) -> Described:
        search, shapes = self.search, family.factors[position].tolist()
        if not subjects:
            return self._words("a missing intercept", "intercept", [], "1")
        if implied := search.working.implied.get(subjects[0]):
            words = implied.label, implied.kind, implied.variables
            return Finding(*words, np.nan, implied.term, implied.advice), []
        if subjects == [INDEX]:
            return self._along_index()
        if subjects == [RADIUS]:
            label = "misfit that grows away from the data's centre"
            advice, term = "Let several covariates bend", self.finder.plain_terms([])
            return self._words(label, "radius", [], term, advice, ", starting with")
        if subjects == [DIFFUSE]:
            own = [search.shapes.subject[shape] for shape in shapes]
            term = self.describe(own, family, position)[1]
            label = (
                f"slight {'curvature in' if len(own) == 1 else 'interactions of'} many variables"
            )
            return self._words(
                label, "diffuse", [], term, "Add several such terms", ", starting with"
            )
        if subjects[0] < FIRST_VARIABLE and len(subjects) == 1:
            values = search.values(family, np.array([position]), slice(None))[0]
            names = _most_involved(search, values)
            label = (
                f"a pattern that the learner found, mostly in {', '.join(f'`{n}`' for n in names)}"
            )
            advice, term = "Try a flexible model in these variables", self.finder.plain_terms(names)
            return self._words(label, family.name, names, term, advice, ", or add")

        features = [search.working.features.all[search.shapes.feature[shape]] for shape in shapes]
        if family.name == "outer_squares":
            assert features[0].column is not None
            name, code = _name(features[0]), Regressor.of(features[0].column.variable).code
            return self._words(
                f"curvature in `{name}`", "curvature", [name], code and f"I({code}**2)"
            )
        involved = {_name(feature) for feature in features if feature.column}
        names = [name for name in self.finder.variables if name in involved]
        if INDEX in subjects:
            label, term = f"`{names[0]}` × the fitted index", self.finder.plain_terms([], names[0])
            advice = f"Let the other slopes vary with `{names[0]}`"
            return self._words(label, "interaction", names, term, advice, ", as in")
        term = self.finder.term(names)
        time = search.working.fit.sample.time
        if time in names and len(names) <= 2:
            pairs = zip(shapes, features, strict=True)
            kinds = {Kind(search.shapes.kind[s]) for s, feature in pairs if _name(feature) == time}
            is_break = kinds & {Kind.STEP, Kind.RAMP} or any("1 * (" in p.code.sealed for p in term)
            how = "a break in time" if is_break else "a drift in time"
            others = "".join(f", in the effect of `{name}`" for name in names if name != time)
            return self._words(f"{how} (`{time}`){others}", "time", names, term)
        if len(names) > 1:
            return self._words(
                " × ".join(f"`{name}`" for name in names), "interaction", names, term
            )
        if names[0] in search.fit.about.smooths:
            advice = f"Give the smooth in `{names[0]}` more basis functions"
            return self._words(
                f"a smooth in `{names[0]}` that is too stiff", "smooth", names, [], advice
            )
        shape = Kind(search.shapes.kind[shapes[0]])
        kind, label = KIND_AND_LABEL.get(shape, CURVATURE)
        # A variable that the model has as its logarithm, say, is not omitted.
        is_inside = any(is_named(names[0], n) and not {*":["} & {*n} for n in search.fit.theta)
        if family.name == "omitted" and (search.fit.equation.mark or not is_inside):
            kind, label = "omitted", "an omitted effect of `{}`"
        elif shape in (Kind.WAVE, Kind.BUMP) and not _is_visible(term):
            kind, label = CURVATURE
        if term and term[0].code.startswith("C(") and " - " in term[0].code.sealed:
            advice = f"Make `{names[0]}` a factor"
            return self._words(label.format(names[0]), kind, names, term, advice, ": add")
        return self._words(label.format(names[0]), kind, names, term)

    def _along_index(self) -> Described:
        """Only a GLM's user has a link to change."""
        fit, term = self.search.fit, self.finder.plain_terms([])
        if fit.moments.slope is not None and not fit.moments.is_partial:
            return self._words(
                "the link function", "link", [], term, "Try another link", ", or add"
            )
        along = "index" if fit.moments.is_partial else "values"
        label = f"curvature along the fitted {along}"
        if fit.traits.is_linear and fit.moments.is_binary:
            return self._words(label, "link", [], term, "Try a logit", ", or add")
        return self._words(label, "link", [], term, "" if term else "Let the main covariates bend")

    @property
    def _where(self) -> str:
        """An exogenous term is its own instrument."""
        fit = self.search.working.fit
        if fit.about.term_place:
            return f" {fit.about.term_place}"
        return " to both the regressors and the instruments" if fit.traits.is_instrumented else ""

    def _words(
        self,
        label: str,
        kind: str,
        variables: list[str],
        terms: list[Term] | str,
        advice: str = "",
        joint: str = "",
    ) -> Described:
        """`joint` leads from the advice to the term."""
        term = terms if isinstance(terms, str) else " + ".join(one.code for one in terms)
        if mark := self.search.fit.equation.mark:
            own = terms if len(variables) == 1 and not isinstance(terms, str) else []
            term = " + ".join(f"{mark}({one.code})" for one in own)
        if advice:
            advice += f"{joint} {term}{self._where}." if term else "."
        else:
            added = term or f"a flexible term in {', '.join(f'`{name}`' for name in variables)}"
            advice = f"Add {added}{self._where or ' to the formula'}."
        features = self.search.working.features
        excluded = {_name(plain) for plain in features.plain if plain.subject in features.excluded}
        if doubted := [name for name in variables if name in excluded]:
            advice += (
                f" But `{doubted[0]}` is an excluded instrument: it may act on the outcome "
                "directly, or an endogenous regressor's effect may not be linear."
            )
        finding = Finding(label, kind, variables, np.nan, str(term) or None, advice)
        return finding, [] if isinstance(terms, str) else terms


def _is_visible(terms: list[Term]) -> bool:
    """A wave or a bump that a logarithm or a low power mends is plain curvature to a reader."""
    return not terms or any(f in t.code.sealed for f in ("np.sin", "np.maximum") for t in terms)


def _name(feature: Feature) -> str:
    assert feature.column is not None
    return feature.column.variable.name


def _most_involved(search: Search, values: Floats) -> list[str]:
    """The variables along which the direction's level or size varies most."""
    rows = np.flatnonzero(values)[-20_000:]
    targets = [values[rows], np.abs(values[rows] - values[rows].mean())]
    features = search.working.features
    involvement: dict[str, float] = {}
    for feature in features.plain:
        bins = np.searchsorted(
            feature.cuts([0.2, 0.4, 0.6, 0.8]), features.values[feature.row, rows]
        )
        counts = np.bincount(bins).clip(min=1)
        between = sum(np.sum(np.bincount(bins, t - t.mean()) ** 2 / counts) for t in targets)
        involvement[_name(feature)] = involvement.get(_name(feature), 0) + float(between)
    ranked = sorted(involvement, key=lambda name: -involvement[name])
    return [name for name in ranked[:4] if involvement[name] >= 0.25 * involvement[ranked[0]]]
