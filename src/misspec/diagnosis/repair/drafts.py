"""A formula under repair: the user's, on some scale, with some changes."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import numpy as np

from misspec.diagnosis.pieces import Piece, Pieces
from misspec.diagnosis.repair.problem import Problem, Subject, summand_of
from misspec.intake.formula.outline import split

MOST_CHANGES = 6
BINARY_FAMILIES = ("logit", "binomial", "probit", "cloglog")
# In columns, roughly: a knot or a cut was searched for, and a reader must take it on trust.
COMPLEXITY = {
    "log": 0.25,
    "line": 0.8,
    "square": 1.0,
    "added log": 1.8,
    "product": 1.2,
    "hinge": 2.0,
    "cubic": 2.2,
    "step": 3.0,
}
LOG_COMPLEXITY, LINK_COMPLEXITY = 1.0, 2.0
# The kinds that take the place of a variable's own term.
SWAPS = ("log", "spline", "factor")
CURVES = ("square", "added log", "cubic", "hinge", "spline", "factor")
SPLINE_DEGREES, KNOT_PLACES, CUT_PLACES = (3, 4, 5, 7), 9, 19
MOST_LEVELS, FEWEST_PER_LEVEL, MOST_PRODUCT_COLUMNS = 20, 5, 8
# Each side of a knot or a cut needs this many rows.
FEWEST_BEYOND = 12


@dataclass(frozen=True)
class Scale:
    family: str
    is_logged: bool = False


@dataclass(frozen=True)
class Change:
    kind: str
    names: tuple[str, ...]
    # A knot's or a cut's place among the variable's values; or else the columns that it adds.
    detail: int = 0

    @property
    def slot(self) -> tuple[str, ...]:
        """A formula has one change in each."""
        return "curve" if self.kind in CURVES else self.kind, *self.names

    @property
    def complexity(self) -> float:
        if self.kind in ("spline", "factor"):
            return self.detail + 0.8
        return COMPLEXITY[self.kind] + (self.detail - 1) * (self.kind == "product")


@dataclass(frozen=True)
class Draft:
    scale: Scale
    changes: tuple[Change, ...] = ()

    def plus(self, change: Change) -> Self:
        changes = {c.slot: c for c in (*self.changes, change)}
        return replace(self, changes=tuple(changes.values()))

    def less(self, change: Change) -> Self:
        return replace(self, changes=tuple(c for c in self.changes if c != change))

    def has(self, kind: str, name: str) -> bool:
        return (kind, name) in self._kinds

    @cached_property
    def _kinds(self) -> set[tuple[str, str]]:
        return {(change.kind, name) for change in self.changes for name in change.names}

    @property
    def complexity(self) -> float:
        return sum(change.complexity for change in self.changes)


class Drafting:
    """What drafts mean for one problem: their pieces, their text, and their possible changes."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.subjects = problem, problem.subjects
        self.start = Draft(Scale(problem.family))
        self._pieces: dict[tuple[Change, tuple[bool, ...]], list[Piece]] = {}

    def scales(self) -> Iterator[Scale]:
        """The other scales and links on which the outcome can be modelled."""
        problem, outcome = self.problem, self.problem.sample.outcome
        is_absorbed = problem.sample.effects is not None
        if problem.family in BINARY_FAMILIES:
            same = {"binomial": "logit"}.get(problem.family, problem.family)
            yield from (Scale(link) for link in ("logit", "probit", "cloglog") if link != same)
        elif problem.family == "gaussian" and not problem.has_offset:
            if problem.has_loggable_outcome:
                yield Scale("gaussian", is_logged=True)
            if outcome.min() >= 0 and outcome.max() <= 1:
                yield from [Scale("logit")] * (not is_absorbed)
            elif outcome.min() == 0 and not is_absorbed:
                yield Scale("poisson")

    def count(self, draft: Draft) -> int:
        return len(draft.changes) + (draft.scale != self.start.scale)

    def complexity(self, draft: Draft) -> float:
        is_new_link = draft.scale.family != self.start.scale.family
        return (
            draft.complexity
            + LOG_COMPLEXITY * draft.scale.is_logged
            + LINK_COMPLEXITY * is_new_link
        )

    def form(self, draft: Draft, name: str) -> Pieces:
        subject = self.subjects[name]
        return subject.logged if subject.logged and draft.has("log", name) else subject.form

    def line(self, draft: Draft, name: str) -> Piece:
        is_logged = draft.has("log", name)
        return self.form(draft, name).line() if is_logged else self.subjects[name].line

    def pieces(self, draft: Draft, change: Change) -> list[Piece]:
        """With the main effects beneath it, which the formula may have already."""
        logged = tuple(change.kind == "log" or draft.has("log", name) for name in change.names)
        if (change, logged) not in self._pieces:
            self._pieces[change, logged] = self._pieces_of(draft.plus(change), change)
        return self._pieces[change, logged]

    def _pieces_of(self, draft: Draft, change: Change) -> list[Piece]:
        lines, form = [self.line(draft, n) for n in change.names], self.form(draft, change.names[0])
        match change.kind:
            case "product":
                return [*lines, lines[0] * lines[1]]
            case "square" | "cubic":
                return [*lines, *map(form.power, (2,) if change.kind == "square" else (2, 3))]
            case "added log":
                return [logged.line()] if (logged := form.logged()) else []
            case "hinge":
                return [*lines, form.hinge(form.levels[change.detail])]
            case "step":
                plain = self.subjects[change.names[0]].form
                return [plain.step(plain.between[change.detail])]
            case "spline":
                return [form.spline(change.detail + 1)]
            case "factor":
                return [form.factor()]
        return lines

    def swapped(self, draft: Draft) -> list[str]:
        return list(dict.fromkeys(c.names[0] for c in draft.changes if c.kind in SWAPS))

    def all_pieces(self, draft: Draft) -> list[Piece]:
        """A spline or a factor holds its variable's line."""
        whole = [c.names[0] for c in draft.changes if c.kind in ("spline", "factor")]
        held = {self.line(draft, name).text for name in whole}
        pieces = {p.text: p for change in draft.changes for p in self.pieces(draft, change)}
        return [piece for text, piece in pieces.items() if text not in held]

    def formula(self, draft: Draft, texts: list[str]) -> str:
        """`texts` are those of the draft's pieces that add something."""
        problem, texts = self.problem, list(texts)
        summands = [text.strip() for text in split(problem.right, "+")]
        for name in self.swapped(draft):
            own = [c for c in draft.changes if c.kind in SWAPS and c.names == (name,)]
            new = [t for c in own for piece in self.pieces(draft, c) if (t := piece.text) in texts]
            summands[summand_of(problem.right, name) or 0] = "".join(new[:1])
            texts = [text for text in texts if text not in new[:1]]
        left = f"np.log({problem.left})" if draft.scale.is_logged else problem.left
        return f"{left} ~ {' + '.join(filter(None, [*summands, *texts]))}"

    def changes(self, draft: Draft, names: list[str]) -> Iterator[Change]:
        """In these variables."""
        for name in names:
            yield from self._alone(draft, self.subjects[name])
        for pair in combinations(names, 2):
            forms = [self.subjects[name].form for name in pair]
            width = int(np.prod([len(f.levels) - 1 if f.is_factor else 1 for f in forms]))
            if width <= MOST_PRODUCT_COLUMNS:
                yield Change("product", pair, width)

    def is_sound(self, draft: Draft) -> bool:
        """Beside a factor's product, a variable must keep a line, or the engines add one."""
        lineless = {c.names[0] for c in draft.changes if c.kind in ("spline", "factor")}
        for change in draft.changes:
            has_factor = any(self.subjects[name].form.is_factor for name in change.names)
            if change.kind == "product" and has_factor and lineless & set(change.names):
                return False
            if change.kind in ("factor", "added log") and draft.has("log", change.names[0]):
                return False
        return self.count(draft) <= MOST_CHANGES

    def _alone(self, draft: Draft, subject: Subject) -> Iterator[Change]:
        names, form = (subject.name,), subject.form
        yield Change("line", names)
        if not form.is_measured:
            return
        if subject.logged:
            yield from [Change("log", names)] * bool(subject.own)
            yield Change("added log", names)
        yield Change("square", names)
        if (distinct := len(form.levels)) < 4:
            return
        # Once the logarithm is undone, a cubic predicts wildly past the data. A spline does not.
        yield from [Change("cubic", names)] * (not draft.scale.is_logged)
        rows, counts = len(form.x), form.counts
        below = counts.cumsum()
        for kind, count in (("hinge", KNOT_PLACES), ("step", CUT_PLACES)):
            places = np.searchsorted(below, rows * np.arange(1, count + 1) / (count + 1))
            for place in np.unique(places).tolist():
                has_rows = FEWEST_BEYOND <= below[place] <= rows - FEWEST_BEYOND
                yield from [Change(kind, names, place)] * bool(
                    has_rows and (place or kind == "step")
                )
        if subject.own:
            # formulaic cannot take a name with a quotation mark into a spline.
            degrees = () if set(subject.name) & set("'\"\\") else SPLINE_DEGREES
            yield from (Change("spline", names, df - 1) for df in degrees if 4 * df <= distinct)
            is_whole = not (form.levels % 1).any()
            if is_whole and distinct <= MOST_LEVELS and counts.min() >= FEWEST_PER_LEVEL:
                yield Change("factor", names, distinct - 2)
