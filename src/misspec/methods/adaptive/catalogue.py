"""Step 2. The structured directions, by kind of departure, with their prior weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, combinations, product

import numpy as np

from misspec.methods.adaptive.shapes import Kind, Shapes
from misspec.methods.adaptive.sources import KNOT_ROWS, LOG_MARGIN, Source, Sources
from misspec.models.fit import Equation
from misspec.numerics.arrays import Floats, Ints, evenly_spaced

# Each family's share of the test's attention. Simple, common mistakes get the most.
WEIGHTS = {
    "omitted": 0.14,
    "link": 0.13,
    "blurred_link": 0.3,  # Only where the index is noisy.
    "link_local": 0.03,
    "link_waves": 0.04,
    "curvature": 0.16,
    "outer_squares": 0.12,  # Only in wide data.
    "local": 0.08,
    "waves": 0.04,
    "jumps": 0.25,  # Only with instruments.
    "radius": 0.04,
    "products": 0.15,
    "slopes": 0.02,
    "surfaces": 0.06,
    "pair_waves": 0.02,
    "triples": 0.04,
    "corners": 0.06,
    "quadruples": 0.01,
    "learner": 0.03,
}
# With one covariate there is no link or interaction apart from its own shape, and a smooth bend
# is by far the likeliest departure.
ONE_COVARIATE_WEIGHTS = {"curvature": 0.9, "local": 0.09, "waves": 0.07}
# How a source's smooth shapes share its weight: the square, cubes, a soft step, logs, hinges and
# ramps. With one covariate the threshold is low, and the square finds most of what the others do.
SMOOTH_SHARES = (0.4, 0.1, 0.1, 0.1, 0.2, 0.1)
ONE_COVARIATE_SMOOTH_SHARES = (0.4, 0.015, 0.05, 0.12, 0.03, 0.02)
# Time was named to order the rows, not as a cause, so directions in it count for less.
TIME_SHARE = 0.4
# With instruments, the doubt is mostly about the excluded ones: they get this share of the weight
# of the shapes in one variable.
EXCLUDED_SHARE = 0.8
# This family is learned whole, and so is no product of shapes.
LEARNER_FAMILY = "learner"
# The families with many shapes of each source, which long data sum by its bins.
ONE_SOURCE = ("curvature", "local", "waves", "jumps", "link", "link_local", "link_waves")
# The weight of "all of this family's directions, a little each".
DIFFUSE_WEIGHTS = {"curvature": 0.02, "products": 0.03}
# The families with a hypothesis that sums many of their directions.
POOLED = ("omitted", "blurred_link", *DIFFUSE_WEIGHTS)
# Beyond these counts, only the columns that weigh most in the fitted index take part.
# They keep each family to some thousands of directions, and the products to 50,000.
MOST_COLUMNS = {"products": 320, "surfaces": 30, "triples": 20, "quadruples": 12}
# Few rows cannot find a rich shape among many columns, so there these counts shrink too.
INFORMATION_PER_COLUMN, FEWEST_COLUMNS = 10, 8
# By family, the positions in `Sources.plain` of the columns that take part.
Leading = dict[str, list[int]]

# Where steps are tried. A step loses little power within 4% of the rows of its true place.
STEP_SHARES = [0.02, 0.05, *np.linspace(0.1, 0.9, 11), 0.95, 0.98]
# High powers rest on a few extreme rows, which a robust score discounts. So in products of
# higher order, lines and squares level off at about 1 / SOFTNESS standard deviations.
SOFTNESS = 0.5
# In radians per standard deviation. Slower waves are the cubics; the spacing keeps any frequency
# in range correlated at 0.9 with a listed one.
FREQUENCIES = np.arange(1.5, 12, 0.75)
PAIR_FREQUENCIES = np.array([1.25, 2.25, 3.25])


@dataclass(frozen=True)
class Family:
    """`factors` is directions × shapes. Each run of `width` directions is one hypothesis."""

    name: str
    factors: Ints
    prior: Floats
    weight: float = 0.0
    width: int = 1
    # Directions learned from the outcome come ready, scaled and projected: directions × rows.
    values: Floats | None = field(default=None, repr=False)

    def __len__(self) -> int:
        return len(self.factors)


def list_directions(
    sources: Sources, information: float, equation: Equation
) -> tuple[Shapes, list[Family]]:
    shapes = Shapes(sources)
    if equation.assumption:
        lines = _family("omitted", [(shapes.add(Kind.LINEAR, s), 1.0) for s in sources.plain])
        return shapes, [replace(lines, weight=equation.weight)]
    leading = _leading(sources, information)
    families = [
        *_one_variable(shapes),
        *_two_variables(shapes, leading),
        *_more_variables(shapes, leading),
    ]
    weights = WEIGHTS | (ONE_COVARIATE_WEIGHTS if len(sources.plain) == 1 else {})
    share = np.where(np.array(shapes.subject) == sources.time, TIME_SHARE, 1.0)
    return shapes, [
        replace(
            f,
            weight=equation.weight * weights[f.name],
            prior=f.prior * share[f.factors].min(axis=1),
        )
        for f in families
        if len(f)
    ]


Weighted = list[tuple[list[int], float]]


def _family(name: str, entries: Weighted, width: int = 1) -> Family:
    """Each entry is some shapes, and the weight that they share."""
    entries = [entry for entry in entries if entry[0]]
    factors = np.array([shape for ids, _ in entries for shape in ids], dtype=int)
    prior = np.array([weight / len(ids) for ids, weight in entries for _ in ids])
    return Family(name, factors[:, None], prior, width=width)


def _one_variable(shapes: Shapes) -> Iterator[Family]:
    sources = shapes.sources
    # Without an intercept, a centred covariate projects to the constant too, and must not lead.
    omitted = [(shapes.add(Kind.ONE, sources.plain[0]), 2.0)]
    omitted += [(shapes.add(Kind.LINEAR, source), 1.0) for source in sources.plain]
    yield _family("omitted", omitted)
    yield _family("outer_squares", [(shapes.add(Kind.LINEAR, s), 1.0) for s in sources.outer])

    scales = [
        pair for pair in zip(sources.plain, sources.tamed, strict=True) if not pair[0].is_binary
    ]
    doubted = sum(plain.subject in sources.excluded for plain, _ in scales)

    def each(shapes_of: Callable[[Source, Source], Weighted]) -> Weighted:
        entries = []
        for plain, tamed in scales:
            is_doubted = plain.subject in sources.excluded
            share = (
                EXCLUDED_SHARE / doubted
                if is_doubted
                else (1 - EXCLUDED_SHARE) / (len(scales) - doubted)
            )
            entries += [(ids, weight * share) for ids, weight in shapes_of(plain, tamed)]
        return entries

    yield _family("curvature", each(lambda plain, tamed: _smooth(shapes, plain, tamed)))
    yield _family("local", each(lambda plain, tamed: _local(shapes, tamed)))
    yield _family("waves", each(lambda plain, tamed: _waves(shapes, tamed)), width=2)

    yield _family(
        "jumps",
        [
            e
            for _, tamed in scales
            if tamed.subject in sources.excluded
            for e in _jumps(shapes, tamed)
        ],
    )

    if sources.index and sources.tamed_index and len(sources.plain) > 1:
        yield _family("link", _smooth(shapes, sources.index, sources.tamed_index))
        yield _family("link_local", _local(shapes, sources.tamed_index))
        yield _family("link_waves", _waves(shapes, sources.tamed_index), width=2)
    if sources.radius:
        linear = shapes.add(Kind.LINEAR, sources.radius)
        steps = shapes.add(Kind.STEP, sources.radius, sources.radius.cuts([0.1, 0.3, 0.6, 0.9]))
        yield _family("radius", [(linear, 0.7), (steps, 0.3)])


def _smooth(shapes: Shapes, plain: Source, tamed: Source) -> Weighted:
    edges = np.array([plain.low, plain.high])
    origins = edges - LOG_MARGIN * (plain.quantiles([0.5]) - edges)
    kinds = [
        shapes.add(Kind.SQUARE, plain),
        shapes.add(Kind.CUBE, plain, [-0.7, 0, 0.7]),
        shapes.add(Kind.SOFT, tamed, 0, SOFTNESS),
        shapes.add(Kind.LOG, plain, origins, [1, -1]),
        shapes.add(Kind.HINGE, plain, np.unique(plain.quantiles([0.1, 0.3, 0.5, 0.7, 0.9]))),
        shapes.add(Kind.RAMP, tamed, [-1.5, -0.75, 0], 1 / 1.5),
    ]
    shares = ONE_COVARIATE_SMOOTH_SHARES if len(shapes.sources.plain) == 1 else SMOOTH_SHARES
    entries = list(zip(kinds, shares, strict=True))
    if tamed is not plain:
        entries.append((shapes.add(Kind.LINEAR, tamed) + shapes.add(Kind.SQUARE, tamed), 0.3))
    return entries


def _local(shapes: Shapes, source: Source) -> Weighted:
    if source.is_binary:
        return []
    steps = shapes.add(Kind.STEP, source, source.cuts(STEP_SHARES))
    if not source.is_continuous:
        levels = np.unique(source.ordered)
        return [
            (steps, 0.6),
            (shapes.add(Kind.BUMP, source, levels, 3 / np.diff(levels).min()), 0.4),
        ]
    wide = shapes.add(
        Kind.BUMP, source, np.unique(source.quantiles(np.linspace(0.08, 0.92, 7))), 1.5
    )
    thin = shapes.add(
        Kind.BUMP, source, np.unique(source.quantiles(np.linspace(0.04, 0.96, 13))), 4
    )
    return [(steps, 0.65), (wide, 0.2), (thin, 0.15)]


def _jumps(shapes: Shapes, source: Source) -> Weighted:
    """A step in an instrument, less the smooth rise that the endogenous regressor can absorb."""
    shares = np.linspace(0.1, 0.9, 33)
    jumps = shapes.add(Kind.JUMP, source, source.cuts(shares))
    # A split that leaves few rows on one side is rarer, and shows less.
    weights = np.sin(np.linspace(0, np.pi, len(jumps) + 2)[1:-1]) ** 2
    return [([jump], w) for jump, w in zip(jumps, weights / weights.sum(), strict=True)]


def _sine_and_cosine(shapes: Shapes, source: Source, frequencies: Floats) -> Ints:
    centres = np.column_stack([0 * frequencies, -np.pi / 2 / frequencies]).ravel()
    return np.reshape(shapes.add(Kind.WAVE, source, centres, frequencies.repeat(2)), (-1, 2))


def _waves(shapes: Shapes, source: Source) -> Weighted:
    if not source.is_continuous:
        return []
    pairs = _sine_and_cosine(shapes, source, FREQUENCIES).tolist()
    return list(zip(pairs, 1 / FREQUENCIES, strict=True))


def _ramps(shapes: Shapes, source: Source, start: float, stop: float) -> list[int]:
    """Soft indicators of the high values and of the low ones; they stand for a range of cuts."""
    sides = []
    for shares, edge in (([start, stop], source.high), ([1 - start, 1 - stop], source.low)):
        begin, end = source.quantiles(shares).astype(float)
        if source.is_binary or begin == edge:
            begin, end = source.low + source.high - edge, edge
        sides.append((begin, 1 / ((end if end != begin else edge) - begin)))
    return shapes.add(Kind.RAMP, source, *zip(*sides, strict=True))


def _leading(sources: Sources, information: float) -> Leading:
    count = len(sources.plain)
    affordable = max(round(information / INFORMATION_PER_COLUMN), FEWEST_COLUMNS)
    most = {n: m if n == "products" else min(m, affordable) for n, m in MOST_COLUMNS.items()}
    order = np.arange(count)
    if count > min(most.values()) and sources.index is not None:
        some = sources.values[:, evenly_spaced(sources.values.shape[1], KNOT_ROWS)].astype(float)
        slopes = np.linalg.lstsq(some[:count].T, some[sources.index.row], rcond=1e-4)[0]
        order = np.argsort(-np.abs(slopes), kind="stable")
    return {name: sorted(order[:size].tolist()) for name, size in most.items()}


def _tuples(chosen: list[Source], size: int) -> Ints:
    """Positions of `size` columns that belong to different variables."""
    flat = chain.from_iterable(combinations(range(len(chosen)), size))
    tuples = np.fromiter(flat, dtype=int).reshape(-1, size)
    subjects = np.sort(np.array([source.subject for source in chosen], dtype=int)[tuples], axis=1)
    return tuples[(np.diff(subjects, axis=1) > 0).all(axis=1)]


def _crossed(
    name: str,
    chosen: list[Source],
    shapes_of: Callable[[Source], list[int]],
    patterns: dict[tuple[int, ...], float],
    width: int = 1,
) -> Family:
    """Every pattern of shapes on every tuple of columns. A shape of -1 does not exist."""
    pattern = np.array(list(patterns))
    size = pattern.shape[1]
    if len(chosen) < size:
        return Family(name, np.empty((0, size), dtype=int), np.empty(0))
    table, tuples = np.array([shapes_of(source) for source in chosen]), _tuples(chosen, size)
    factors = table[tuples[:, None, :], pattern[None]].reshape(-1, size)
    prior = np.tile(list(patterns.values()), len(tuples))
    exists = (factors >= 0).all(axis=1)
    return Family(name, factors[exists], prior[exists], width=width)


def _two_variables(shapes: Shapes, columns: Leading) -> Iterator[Family]:
    sources = shapes.sources
    leading = columns["products"]
    tamed_of = {sources.plain[j].row: sources.tamed[j] for j in leading}

    def linear(source: Source) -> list[int]:
        tamed = tamed_of[source.row]
        logged = [-1] if tamed is source else shapes.add(Kind.LINEAR, tamed)
        return shapes.add(Kind.LINEAR, source) + logged

    scales: dict[tuple[int, ...], float] = {(0, 0): 1.0, (0, 1): 0.5, (1, 0): 0.5, (1, 1): 0.5}
    if len(leading) > 100:
        scales = {(0, 0): 1.0}
    yield _crossed("products", [sources.plain[j] for j in leading], linear, scales)

    if sources.index and len(sources.plain) > 2:
        index = shapes.add(Kind.LINEAR, sources.index)
        factors = np.array([shapes.add(Kind.LINEAR, source) + index for source in sources.tamed])
        yield Family("slopes", factors, np.ones(len(factors)))

    if sources.index and sources.axes:
        # The true index is the fitted one plus an error, so its square has their product in it.
        index = shapes.add(Kind.LINEAR, sources.index)
        errors = [shapes.add(Kind.LINEAR, axis) + index for axis in sources.axes]
        yield Family("blurred_link", np.array([index + index, *errors]), np.ones(1 + len(errors)))

    chosen = [sources.tamed[j] for j in columns["surfaces"]]

    def surface(source: Source) -> list[int]:
        sides = shapes.add(Kind.SOFT, source, 0, SOFTNESS) + _ramps(shapes, source, 0.55, 0.85)
        if source.is_binary:
            return [*sides, -1, -1, -1, -1]
        even = shapes.add(Kind.SQUARE, source) + shapes.add(Kind.BUMP, source, 0, [SOFTNESS, 1.2])
        return sides + even + shapes.add(Kind.SOFT, source, 0, 3)

    line, high, low, square, dome, bump, sign = range(7)
    patterns: dict[tuple[int, ...], float] = {(sign, sign): 2, (bump, bump): 2, (square, square): 1}
    for one, other in product((high, low), (high, low, line, bump)):
        patterns[one, other] = patterns[other, one] = 1
    for other in (square, dome):
        patterns[line, other] = patterns[other, line] = 3
    yield _crossed("surfaces", chosen, surface, patterns)

    # Four products of a sine and a cosine span the waves along either diagonal, at any phase.
    quartets: dict[tuple[int, ...], float] = {
        (2 * k + a, 2 * k + b): 1 / frequency
        for k, frequency in enumerate(PAIR_FREQUENCIES)
        for a, b in product((0, 1), repeat=2)
    }
    yield _crossed(
        "pair_waves",
        [source for source in chosen if source.is_continuous],
        lambda source: _sine_and_cosine(shapes, source, PAIR_FREQUENCIES).ravel().tolist(),
        quartets,
        width=4,
    )


def _more_variables(shapes: Shapes, columns: Leading) -> Iterator[Family]:
    def chosen(name: str) -> list[Source]:
        return [shapes.sources.tamed[j] for j in columns[name]]

    def line(source: Source) -> list[int]:
        return shapes.add(Kind.SOFT, source, 0, SOFTNESS)

    three = chosen("triples")
    yield _crossed("triples", three, line, {(0, 0, 0): 1})
    octants = dict.fromkeys(product((0, 1), repeat=3), 1.0)
    yield _crossed("corners", three, lambda source: _ramps(shapes, source, 0.42, 0.72), octants)
    yield _crossed("quadruples", chosen("quadruples"), line, {(0, 0, 0, 0): 1})
