"""Step 2. The structured directions, by kind of departure, with their prior weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain, combinations, product

import numpy as np

from misspec.methods.adaptive.features import KNOT_ROWS, LOG_MARGIN, Feature, Features
from misspec.methods.adaptive.shapes import Kind, Shapes
from misspec.models.fit import Equation
from misspec.numerics.arrays import Floats, Ints, evenly_spaced

# These are the families' prior weights. Simple, common mistakes get the most.
WEIGHTS = {
    "omitted": 0.14,
    "link": 0.13,
    "noisy_link": 0.3,  # Only where the index is noisy.
    "link_local": 0.03,
    "link_waves": 0.04,
    "curvature": 0.16,
    "outer_squares": 0.12,  # Only in wide data.
    "implied": 0.7,  # Only with a lagged outcome, a treatment that switches on, or groups.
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
# The square, cubes, a soft step, logs, hinges and ramps share a feature's weight so. With one
# covariate the threshold is low, and the square finds most of what the others do.
SMOOTH_SHARES = (0.4, 0.1, 0.1, 0.1, 0.2, 0.1)
ONE_COVARIATE_SMOOTH_SHARES = (0.4, 0.015, 0.05, 0.12, 0.03, 0.02)
# Time was named to order the rows, not as a cause, so directions in it count for less.
TIME_SHARE = 0.4
# With instruments, the doubt is mostly about the excluded ones: they get this share of the weight
# of the shapes in one variable.
EXCLUDED_SHARE = 0.8
# This family is learned whole, and so is no product of shapes.
LEARNER_FAMILY = "learner"
# These families have many shapes of each feature, which long data sum by its bins.
ONE_FEATURE = ("curvature", "local", "waves", "jumps", "link", "link_local", "link_waves", "tails")
# This weight goes to the hypothesis that all of a family's directions matter a little.
DIFFUSE_WEIGHTS = {"curvature": 0.02, "products": 0.03}
# These families have a hypothesis that sums many of their directions.
POOLED = ("omitted", "noisy_link", *DIFFUSE_WEIGHTS)
# Beyond these counts, only the columns that weigh most in the fitted index take part.
# They keep each family to some thousands of directions, and the products to 50,000.
MOST_COLUMNS = {"products": 320, "surfaces": 30, "triples": 20, "quadruples": 12}
# With more columns, products leave out the logarithms.
PLAIN_PRODUCTS = 100
# Few rows cannot find a rich shape among many columns, so there these counts shrink too.
INFORMATION_PER_COLUMN, FEWEST_COLUMNS = 10, 8
# This gives, by family, the positions in `Features.plain` of the columns that take part.
Leading = dict[str, list[int]]

# Steps are tried at these quantiles. One loses little power within 4% of its true place.
STEP_SHARES = [0.02, 0.05, *np.linspace(0.1, 0.9, 11), 0.95, 0.98]
# High powers rest on a few extreme rows, which a robust score discounts. So in products of
# higher order, lines and squares level off at about 1 / SOFTNESS standard deviations.
SOFTNESS = 0.5
# These are in radians per standard deviation. Slower waves are the cubics, and the spacing keeps
# any frequency in range correlated at 0.9 with a listed one.
FREQUENCIES = np.arange(1.5, 12, 0.75)
PAIR_FREQUENCIES = np.array([1.25, 2.25, 3.25])


@dataclass(frozen=True)
class DirectionFamily:
    """`factors` is directions × shapes. Each run of `width` directions is one hypothesis."""

    name: str
    factors: Ints
    prior: Floats
    weight: float = 0.0
    width: int = 1
    # This gives directions learned from the outcome, scaled and projected, as directions × rows.
    values: Callable[[], Floats] | None = field(default=None, repr=False)
    # They are zero before this row.
    first_row: int = 0

    def __len__(self) -> int:
        return len(self.factors)


def list_directions(
    features: Features, information: float, equation: Equation, time_share: float | None = None
) -> tuple[Shapes, list[DirectionFamily]]:
    shapes = Shapes(features)
    if equation.assumption:
        lines = _family("omitted", [(shapes.add(Kind.LINEAR, s), 1.0) for s in features.plain])
        return shapes, [replace(lines, weight=equation.weight)]
    leading = _leading(features, information)
    families = [*_one_variable(shapes), *_two_variables(shapes, leading)]
    families += _more_variables(shapes, leading)
    weights = WEIGHTS | (ONE_COVARIATE_WEIGHTS if _has_one_covariate(features) else {})
    # Conditions whose own weights are slight take only so much of their family's.
    weights["implied"] *= min(sum(features.implied_weights), 1)
    share = np.where(np.array(shapes.subject) == features.time, time_share or TIME_SHARE, 1.0)
    discounted = [replace(f, prior=f.prior * share[f.factors].min(axis=1)) for f in families if f]
    return shapes, [replace(f, weight=equation.weight * weights[f.name]) for f in discounted]


def _has_one_covariate(features: Features) -> bool:
    """Time only orders the rows."""
    return len(features.plain) == 1 or sum(f.subject != features.time for f in features.plain) == 1


Weighted = list[tuple[list[int], float]]


def _family(name: str, entries: Weighted, width: int = 1) -> DirectionFamily:
    """Each entry is some shapes, and the weight that they share."""
    entries = [entry for entry in entries if entry[0]]
    factors = np.array([shape for ids, _ in entries for shape in ids], dtype=int)
    prior = np.array([weight / len(ids) for ids, weight in entries for _ in ids])
    return DirectionFamily(name, factors[:, None], prior, width=width)


def _one_variable(shapes: Shapes) -> Iterator[DirectionFamily]:
    features = shapes.features
    # Without an intercept, a centred covariate projects to the constant too, and must not lead.
    omitted = [(shapes.add(Kind.ONE, features.plain[0]), 2.0)]
    omitted += [(shapes.add(Kind.LINEAR, feature), 1.0) for feature in features.plain]
    yield _family("omitted", omitted)
    yield _family("outer_squares", [(shapes.add(Kind.LINEAR, s), 1.0) for s in features.outer])
    lines = ([shapes.add(Kind.LINEAR, one)[0] for one in own] for own in features.implied)
    yield _family("implied", list(zip(lines, features.implied_weights, strict=True)))

    pairs = zip(features.plain, features.transformed, strict=True)
    scales = [(plain, transformed) for plain, transformed in pairs if not plain.is_binary]
    doubted = sum(plain.subject in features.excluded for plain, _ in scales)

    def each(shapes_of: Callable[[Feature, Feature], Weighted]) -> Weighted:
        entries = []
        for plain, transformed in scales:
            is_doubted = plain.subject in features.excluded
            share = EXCLUDED_SHARE if is_doubted else 1 - EXCLUDED_SHARE
            share /= doubted if is_doubted else len(scales) - doubted
            entries += [(ids, weight * share) for ids, weight in shapes_of(plain, transformed)]
        return entries

    yield _family("curvature", each(lambda plain, transformed: _smooth(shapes, plain, transformed)))
    yield _family("local", each(lambda plain, transformed: _local(shapes, transformed)))
    yield _family("waves", each(lambda plain, transformed: _waves(shapes, transformed)), width=2)

    excluded = [feature for _, feature in scales if feature.subject in features.excluded]
    yield _family("jumps", [entry for feature in excluded for entry in _jumps(shapes, feature)])

    if features.index and features.transformed_index and len(features.plain) > 1:
        yield _family("link", _smooth(shapes, features.index, features.transformed_index))
        yield _family("link_local", _local(shapes, features.transformed_index))
        yield _family("link_waves", _waves(shapes, features.transformed_index), width=2)
    if features.radius:
        linear = shapes.add(Kind.LINEAR, features.radius)
        steps = shapes.add(Kind.STEP, features.radius, features.radius.cuts([0.1, 0.3, 0.6, 0.9]))
        yield _family("radius", [(linear, 0.7), (steps, 0.3)])


def _smooth(shapes: Shapes, plain: Feature, transformed: Feature) -> Weighted:
    edges = np.array([plain.low, plain.high])
    origins = edges - LOG_MARGIN * (plain.quantiles([0.5]) - edges)
    kinds = [
        shapes.add(Kind.SQUARE, plain),
        shapes.add(Kind.CUBE, plain, [-0.7, 0, 0.7]),
        shapes.add(Kind.SOFT, transformed, 0, SOFTNESS),
        shapes.add(Kind.LOG, plain, origins, [1, -1]),
        shapes.add(Kind.HINGE, plain, np.unique(plain.quantiles([0.1, 0.3, 0.5, 0.7, 0.9]))),
        shapes.add(Kind.RAMP, transformed, [-1.5, -0.75, 0], 1 / 1.5),
    ]
    shares = ONE_COVARIATE_SMOOTH_SHARES if _has_one_covariate(shapes.features) else SMOOTH_SHARES
    entries = list(zip(kinds, shares, strict=True))
    if transformed is not plain:
        entries.append(
            (shapes.add(Kind.LINEAR, transformed) + shapes.add(Kind.SQUARE, transformed), 0.3)
        )
    return entries


def _local(shapes: Shapes, feature: Feature) -> Weighted:
    if feature.is_binary:
        return []
    steps = shapes.add(Kind.STEP, feature, feature.cuts(STEP_SHARES))
    if not feature.is_continuous:
        levels = np.unique(feature.ordered)
        return [
            (steps, 0.6),
            (shapes.add(Kind.BUMP, feature, levels, 3 / np.diff(levels).min()), 0.4),
        ]
    wide = shapes.add(
        Kind.BUMP, feature, np.unique(feature.quantiles(np.linspace(0.08, 0.92, 7))), 1.5
    )
    thin = shapes.add(
        Kind.BUMP, feature, np.unique(feature.quantiles(np.linspace(0.04, 0.96, 13))), 4
    )
    return [(steps, 0.65), (wide, 0.2), (thin, 0.15)]


def _jumps(shapes: Shapes, feature: Feature) -> Weighted:
    """A step in an instrument, less the smooth rise that the endogenous regressor can absorb."""
    shares = np.linspace(0.1, 0.9, 33)
    jumps = shapes.add(Kind.JUMP, feature, feature.cuts(shares))
    # A split that leaves few rows on one side is rarer, and shows less.
    weights = np.sin(np.linspace(0, np.pi, len(jumps) + 2)[1:-1]) ** 2
    return [([jump], w) for jump, w in zip(jumps, weights / weights.sum(), strict=True)]


def _sine_and_cosine(shapes: Shapes, feature: Feature, frequencies: Floats) -> Ints:
    centres = np.column_stack([0 * frequencies, -np.pi / 2 / frequencies]).ravel()
    return np.reshape(shapes.add(Kind.WAVE, feature, centres, frequencies.repeat(2)), (-1, 2))


def _waves(shapes: Shapes, feature: Feature) -> Weighted:
    if not feature.is_continuous:
        return []
    pairs = _sine_and_cosine(shapes, feature, FREQUENCIES).tolist()
    return list(zip(pairs, 1 / FREQUENCIES, strict=True))


def _ramps(shapes: Shapes, feature: Feature, start: float, stop: float) -> list[int]:
    """Soft indicators of the high values and of the low ones; they stand for a range of cuts."""
    sides = []
    for shares, edge in (([start, stop], feature.high), ([1 - start, 1 - stop], feature.low)):
        begin, end = feature.quantiles(shares).astype(float)
        if feature.is_binary or begin == edge:
            begin, end = feature.low + feature.high - edge, edge
        sides.append((begin, 1 / ((end if end != begin else edge) - begin)))
    return shapes.add(Kind.RAMP, feature, *zip(*sides, strict=True))


def by_weight_in_index(features: Features) -> Ints:
    """Positions in `Features.plain`, the heaviest first."""
    count = len(features.plain)
    if features.index is None:
        return np.arange(count)
    some = features.values[:, evenly_spaced(features.values.shape[1], KNOT_ROWS)].astype(float)
    slopes = np.linalg.lstsq(some[:count].T, some[features.index.row], rcond=1e-4)[0]
    return np.argsort(-np.abs(slopes), kind="stable")


def _leading(features: Features, information: float) -> Leading:
    count = len(features.plain)
    affordable = max(round(information / INFORMATION_PER_COLUMN), FEWEST_COLUMNS)
    most = {n: m if n == "products" else min(m, affordable) for n, m in MOST_COLUMNS.items()}
    order = by_weight_in_index(features) if count > min(most.values()) else np.arange(count)
    return {name: sorted(order[:size].tolist()) for name, size in most.items()}


def _tuples(chosen: list[Feature], size: int) -> Ints:
    """Positions of `size` columns that belong to different variables."""
    flat = chain.from_iterable(combinations(range(len(chosen)), size))
    tuples = np.fromiter(flat, dtype=int).reshape(-1, size)
    subjects = np.sort(np.array([feature.subject for feature in chosen], dtype=int)[tuples], axis=1)
    return tuples[(np.diff(subjects, axis=1) > 0).all(axis=1)]


def _crossed(
    name: str,
    chosen: list[Feature],
    shapes_of: Callable[[Feature], list[int]],
    patterns: dict[tuple[int, ...], float],
    width: int = 1,
) -> DirectionFamily:
    """Every pattern of shapes on every tuple of columns. A shape of -1 does not exist."""
    pattern = np.array(list(patterns))
    size = pattern.shape[1]
    if len(chosen) < size:
        return DirectionFamily(name, np.empty((0, size), dtype=int), np.empty(0))
    table, tuples = np.array([shapes_of(feature) for feature in chosen]), _tuples(chosen, size)
    factors = table[tuples[:, None, :], pattern[None]].reshape(-1, size)
    prior = np.tile(list(patterns.values()), len(tuples))
    exists = (factors >= 0).all(axis=1)
    return DirectionFamily(name, factors[exists], prior[exists], width=width)


def _two_variables(shapes: Shapes, columns: Leading) -> Iterator[DirectionFamily]:
    features = shapes.features
    leading = columns["products"]
    transformed_of = {features.plain[j].row: features.transformed[j] for j in leading}

    def linear(feature: Feature) -> list[int]:
        transformed = transformed_of[feature.row]
        logged = [-1] if transformed is feature else shapes.add(Kind.LINEAR, transformed)
        return shapes.add(Kind.LINEAR, feature) + logged

    scales: dict[tuple[int, ...], float] = {(0, 0): 1.0, (0, 1): 0.5, (1, 0): 0.5, (1, 1): 0.5}
    if len(leading) > PLAIN_PRODUCTS:
        scales = {(0, 0): 1.0}
    yield _crossed("products", [features.plain[j] for j in leading], linear, scales)

    if features.index and len(features.plain) > 2:
        index = shapes.add(Kind.LINEAR, features.index)
        factors = np.array(
            [shapes.add(Kind.LINEAR, feature) + index for feature in features.transformed]
        )
        yield DirectionFamily("slopes", factors, np.ones(len(factors)))

    if features.index and features.axes:
        # The true index is the fitted one plus an error, so its square has their product in it.
        index = shapes.add(Kind.LINEAR, features.index)
        errors = [shapes.add(Kind.LINEAR, axis) + index for axis in features.axes]
        yield DirectionFamily(
            "noisy_link", np.array([index + index, *errors]), np.ones(1 + len(errors))
        )

    chosen = [features.transformed[j] for j in columns["surfaces"]]

    def surface(feature: Feature) -> list[int]:
        sides = shapes.add(Kind.SOFT, feature, 0, SOFTNESS) + _ramps(shapes, feature, 0.55, 0.85)
        if feature.is_binary:
            return [*sides, -1, -1, -1, -1]
        even = shapes.add(Kind.SQUARE, feature) + shapes.add(Kind.BUMP, feature, 0, [SOFTNESS, 1.2])
        return sides + even + shapes.add(Kind.SOFT, feature, 0, 3)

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

    def waves(feature: Feature) -> list[int]:
        return _sine_and_cosine(shapes, feature, PAIR_FREQUENCIES).ravel().tolist()

    yield _crossed("pair_waves", [f for f in chosen if f.is_continuous], waves, quartets, width=4)


def _more_variables(shapes: Shapes, columns: Leading) -> Iterator[DirectionFamily]:
    def chosen(name: str) -> list[Feature]:
        return [shapes.features.transformed[j] for j in columns[name]]

    def line(feature: Feature) -> list[int]:
        return shapes.add(Kind.SOFT, feature, 0, SOFTNESS)

    three = chosen("triples")
    yield _crossed("triples", three, line, {(0, 0, 0): 1})
    octants = dict.fromkeys(product((0, 1), repeat=3), 1.0)
    yield _crossed("corners", three, lambda feature: _ramps(shapes, feature, 0.42, 0.72), octants)
    yield _crossed("quadruples", chosen("quadruples"), line, {(0, 0, 0, 0): 1})
