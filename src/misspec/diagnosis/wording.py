"""A direction in the user's own words, with a term to try."""

import keyword
from typing import Any

import numpy as np

from misspec.methods.adaptive.catalogue import Family
from misspec.methods.adaptive.search import Search
from misspec.methods.adaptive.shapes import Kind
from misspec.methods.adaptive.sources import DIFFUSE, FIRST_VARIABLE, INDEX, RADIUS, Source
from misspec.numerics.arrays import Floats, evenly_spaced

MAX_INDEX_TERMS = 5
# An irregular variable with so few values may well hold category codes.
MAX_SUGGESTED_LEVELS = 40


def describe(search: Search, subjects: list[int], family: Family, position: int) -> dict[str, Any]:
    """The fields of a finding that are words."""
    shapes = family.factors[position].tolist()
    if not subjects:
        return _words("a missing intercept", "intercept", [], "1")
    if subjects == [INDEX]:
        advice = "Try another link or family, or transform the outcome"
        term = _squared_index(search)
        advice += f"; or add {term}." if term else "."
        return _words("the link function", "link", [], term, advice)
    if subjects == [RADIUS]:
        label = "misfit that grows away from the data's centre"
        return _words(label, "radius", [], None, "Add the squares of the covariates.")
    if subjects == [DIFFUSE]:
        own = [search.shapes.subject[shape] for shape in shapes]
        term = describe(search, own, family, position)["term"]
        what = "curvature in many variables" if len(own) == 1 else "interactions of many variables"
        advice = f"Add several such terms, starting with {term}."
        return _words(f"slight {what}", "diffuse", [], term, advice)
    if subjects[0] < FIRST_VARIABLE and len(subjects) == 1:
        names = _most_involved(search, search.values(family, np.array([position]), slice(None))[0])
        finder = "the learner" if family.name == "learner" else "the SVM"
        label = f"a pattern that {finder} found, mostly in {', '.join(f'`{n}`' for n in names)}"
        return _words(label, family.name, names, None, "Try a flexible model in these variables.")

    sources = search.working.sources.all
    pairs = [(sources[search.shapes.source[shape]], shape) for shape in shapes]
    order = [variable.name for variable in search.working.fit.sample.covariates.variables]
    pairs = sorted((p for p in pairs if p[0].column), key=lambda p: order.index(_name(p[0])))
    names = [_name(source) for source, _ in pairs]
    if INDEX in subjects:
        advice = f"Let the other slopes vary with `{names[0]}`."
        index = _index_text(search)
        term = f"{_plain(pairs[0][0])}:I({index})" if index else None
        return _words(f"`{names[0]}` × the fitted index", "interaction", names, term, advice)
    if len(names) > 1:
        # The search centres its variables, so their product needs the lower-order terms too.
        joint = " * " if family.name in ("triples", "quadruples") else ":"
        term = joint.join(_piece(search, source, shape, alone=False) for source, shape in pairs)
        if family.name == "pair_waves":
            term = " * ".join(f"bs({_quoted(name)}, df=5)" for name in names)
        return _words(" × ".join(f"`{name}`" for name in names), "interaction", names, term)
    source, shape = pairs[0]
    kind, label = {
        Kind.STEP: ("threshold", "a jump in `{}`"),
        Kind.WAVE: ("curvature", "waves in `{}`" if search.shapes.rate[shape] > 2.5 else ""),
        Kind.BUMP: ("curvature", "a local bump in `{}`"),
    }.get(Kind(search.shapes.kind[shape]), ("curvature", ""))
    if family.name == "omitted":
        kind, label = "omitted", "an omitted effect of `{}`"
    label = (label or "curvature in `{}`").format(names[0])
    return _words(label, kind, names, _piece(search, source, shape, alone=True))


def _words(
    label: str, kind: str, variables: list[str], term: str | None, advice: str = ""
) -> dict[str, Any]:
    advice = advice or f"Add {term} to the formula."
    return {"label": label, "kind": kind, "variables": variables, "term": term, "advice": advice}


def _name(source: Source) -> str:
    assert source.column is not None
    return source.column.variable.name


def _quoted(name: str) -> str:
    """`Q()` is understood by patsy and by formulaic."""
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"Q({name!r})"


def _is_factor(source: Source) -> bool:
    return source.column is not None and source.column.variable.levels is not None


def _plain(source: Source) -> str:
    return f"C({_quoted(_name(source))})" if _is_factor(source) else _quoted(_name(source))


def _number(value: float, source: Source) -> str:
    """Enough digits to place a cut within a hundredth of the variable's spread."""
    assert source.column is not None
    digits = 2 - int(np.floor(np.log10(source.column.spread)))
    return f"{round(value, digits):.15g}"


def _piece(search: Search, source: Source, shape: int, alone: bool) -> str:
    """A formula's way to say one shape, or something that spans it."""
    assert source.column is not None
    if source.is_binary or _is_factor(source):
        return _plain(source)
    name, shapes = _quoted(_name(source)), search.shapes
    kind, centre, rate = Kind(shapes.kind[shape]), shapes.centre[shape], shapes.rate[shape]
    is_logged = source.row >= len(search.working.sources.plain)
    rising = source.ordered_raw[-1] > source.ordered_raw[0]
    can_log = source.column.variable.values.min() > 0
    if kind == Kind.LINEAR or (kind == Kind.SOFT and rate < 1 and not alone):
        return f"np.log({name})" if is_logged and can_log else name
    if kind == Kind.STEP or (kind in (Kind.RAMP, Kind.SOFT) and not alone):
        cut = _number(source.in_user_units(centre + (kind == Kind.RAMP) * 0.5 / rate), source)
        if alone:
            return f"I({name} > {cut})"
        return f"I(1 * ({name} {'>' if (rate > 0) == rising else '<'} {cut}))"
    if not alone:
        middle = _number(float(source.column.centre), source)
        return f"I(({name} - {middle})**2)".replace("- -", "+ ")
    if kind == Kind.SQUARE and not is_logged:
        return f"I({name}**2)"
    if not source.is_continuous:
        return f"C({name})"
    if kind == Kind.LOG and can_log and (rate > 0) == rising:
        return f"np.log({name})"
    if kind == Kind.HINGE:
        knot = _number(source.in_user_units(centre), source)
        return f"np.maximum({name} - {knot}, 0)".replace("- -", "+ ")
    if source.distinct <= min(MAX_SUGGESTED_LEVELS, len(source.ordered) / 50):
        return f"C({name})"
    detail = {Kind.WAVE: 3 + 2 * rate, Kind.BUMP: 4 + 3 * rate}.get(kind, 5)
    return f"bs({name}, df={round(min(detail, source.distinct - 1))})"


def _index_text(search: Search) -> str | None:
    """The fitted index's main numeric terms, if they carry most of it."""
    fit = search.working.fit
    columns, index = fit.sample.covariates.columns, fit.moments.index
    assert index is not None
    rows = evenly_spaced(len(index), 2000)
    z, index = fit.sample.covariates.standardized[rows], index[rows] - index[rows].mean()
    slopes = np.linalg.lstsq(z, index, rcond=1e-8)[0]
    main = [
        j
        for j in np.argsort(-np.abs(slopes))[:MAX_INDEX_TERMS]
        if columns[j].level is None and abs(slopes[j]) > 0.15 * np.abs(slopes).max()
    ]
    if not main or np.var(index - z[:, main] @ slopes[main]) > 0.25 * index.var():
        return None
    terms = (f"{slopes[j] / columns[j].spread:.3g}*{_quoted(columns[j].label)}" for j in main)
    return " + ".join(terms).replace("+ -", "- ")


def _squared_index(search: Search) -> str | None:
    index = _index_text(search)
    return index and f"I(({index})**2)"


def _most_involved(search: Search, values: Floats) -> list[str]:
    """The variables along which the direction's level or size varies most."""
    rows = np.flatnonzero(values)[-20_000:]
    targets = [values[rows], np.abs(values[rows] - values[rows].mean())]
    sources = search.working.sources
    involvement: dict[str, float] = {}
    for source in sources.plain:
        bins = np.searchsorted(source.cuts([0.2, 0.4, 0.6, 0.8]), sources.values[source.row, rows])
        counts = np.bincount(bins).clip(min=1)
        between = sum(np.sum(np.bincount(bins, t - t.mean()) ** 2 / counts) for t in targets)
        involvement[_name(source)] = involvement.get(_name(source), 0) + float(between)
    ranked = sorted(involvement, key=lambda name: -involvement[name])
    return [name for name in ranked[:4] if involvement[name] >= 0.25 * involvement[ranked[0]]]
