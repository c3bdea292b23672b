"""Step 3. Directions learned from the outcome. Each is zero on the rows that taught it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from importlib import import_module
from typing import Any

import numpy as np

from misspec.errors import InputError
from misspec.methods.adaptive.catalogue import LEARNER_FAMILY, DirectionFamily
from misspec.methods.adaptive.shapes import Shapes, distinct_rows
from misspec.methods.adaptive.sums import BLOCK_CELLS
from misspec.methods.adaptive.working import Working
from misspec.numerics.arrays import Floats, Ints, blocks, take
from misspec.numerics.projection import Projection, scale_rows
from misspec.numerics.randomness import child_seed
from misspec.numerics.threads import one_openmp_thread, thread_map
from misspec.settings import Settings

# These rows are enough for the norms that screening ranks by.
NORM_ROWS = 5000
# With fewer, a tree cannot make two leaves of its least size and still have a choice.
MIN_LEARNING_ROWS = 20
# Below this, a third of the rows teaches too little to be worth a fit. Only a learner that the
# user chose runs there, once, on two thirds.
ROWS_TO_LEARN = 900
# So many rows × columns keep the learner to a fraction of a second.
MAX_LEARNER_CELLS = 1_000_000
# A family of products is scored on all rows up to this many directions × rows, else screened.
FULL_CELLS = {"products": 400_000_000}
DEFAULT_FULL_CELLS = 60_000_000
# Screening so few directions would save no time, and would cost a third of the rows.
ALWAYS_IN_FULL = 250
# A family has as many survivors as fit in this many cells, from 8 to 256. A model's
# equations share the cells.
SURVIVOR_CELLS = 8_000_000


@dataclass(frozen=True)
class Learned:
    """Values are directions × shuffled rows. `picked` locates a screened family's survivors."""

    # Survivors are evaluated on each call, so that only those being summed take memory. The learner
    # is fitted on its first, which keeps one thread busy while the others score the catalogue.
    values: dict[str, Callable[[], Floats]]
    picked: dict[str, Ints]


def learn_directions(
    working: Working,
    shapes: Shapes,
    families: list[DirectionFamily],
    settings: Settings,
    learner: Any,
) -> Learned:
    rows = len(working.fit.sample)
    if len(working.parts) < 2 or working.fit.equation.assumption:
        return Learned({}, {})
    learning = _Learning(working, settings, learner)
    has_learner = rows >= ROWS_TO_LEARN or learner is not None
    picked = {}

    def survivors(family: DirectionFamily) -> tuple[str, Callable[[], Floats]]:
        count = int(np.clip(SURVIVOR_CELLS * working.fit.equation.weight // rows, 8, 256))
        picked[family.name] = chosen = _screen(family, shapes, learning, count)
        evaluate = shapes.evaluator(family.factors[chosen])
        values = partial(learning.on_parts, 1, evaluate, count=len(chosen))
        # Fixed effects are slow to remove, and have the directions summed a few at a time.
        return family.name, cache(values) if working.projection.effects else values

    screened = [family for family in families if _needs_screening(family, rows)]
    if has_learner or screened:
        # Two threads cannot import it at once.
        import_module("misspec.methods.adaptive.trees")
        learning.projections = [working.projection_on(part) for part in working.parts]
    values = {LEARNER_FAMILY: cache(learning.regressor)} if has_learner else {}
    return Learned({**values, **dict(thread_map(survivors, screened))}, picked)


def learn_on_first_part(
    working: Working,
    shapes: Shapes,
    screened: list[DirectionFamily],
    survivors: int,
    settings: Settings,
    learner: Any,
) -> tuple[dict[str, Ints], Callable[[slice], Floats]]:
    """Each family's survivors, and the learner as a function. Both must be scored on other rows."""
    learning = _Learning(working, settings, learner)
    learning.projections = [working.projection_on(working.parts[0])]
    picked = {family.name: _screen(family, shapes, learning, survivors) for family in screened}
    return picked, learning.trained(1)


def check_learner(learner: Any) -> None:
    from sklearn.base import is_regressor

    is_estimator = hasattr(learner, "__sklearn_tags__") and not isinstance(learner, type)
    if not (is_estimator and is_regressor(learner)):
        raise InputError(f"`learner` must be a scikit-learn regressor, not {learner!r}.")


class _Learning:
    def __init__(self, working: Working, settings: Settings, learner: Any) -> None:
        self.working, self.settings, self.learner = working, settings, learner
        self.projections: list[Projection] = []

    def residual(self, parts: int) -> Floats:
        """The residuals of the first parts, projected there, since θ saw the later rows too."""
        residual = self.working.scaled_residual
        return np.concatenate(
            [self.projections[k].of_residual(residual[self.working.parts[k]]) for k in range(parts)]
        )

    @np.errstate(invalid="ignore")
    def on_parts(
        self,
        first: int,
        evaluate: Callable[[slice], Floats],
        last: int | None = None,
        count: int = 1,
    ) -> Floats:
        """`count` directions on these parts, projected within each, and zero elsewhere."""
        working = self.working
        result = np.zeros((count, len(working.fit.sample)), dtype=np.float32)
        for part, projection in list(zip(working.parts, self.projections, strict=True))[first:last]:
            factor = 1.0 * working.fit.sample.dependence.apart_from(part.start)[part]
            factor = scale_rows(factor, take(working.scale, part)).astype(np.float32)
            _fill(result[:, part], evaluate, part.start, factor, projection)
        return result

    def regressor(self) -> Floats:
        """Fit to the first part and score the second; fit to both and score the third."""
        working = self.working
        first = 1 if len(working.fit.sample) >= ROWS_TO_LEARN else len(working.parts) - 1
        if working.parts[0].stop >= self._most_rows / 2:
            # A second fit could take few more rows.
            return self.on_parts(1, self.trained(1))
        total = np.zeros((1, len(working.fit.sample)), dtype=np.float32)
        for stage in range(first, len(working.parts)):
            if working.parts[stage].start >= MIN_LEARNING_ROWS:
                total += self.on_parts(stage, self.trained(stage), stage + 1)
        return total

    @property
    def _most_rows(self) -> int:
        return max(MAX_LEARNER_CELLS // (len(self.working.features.plain) + 1), 2000)

    def trained(self, parts: int) -> Callable[[slice], Floats]:
        from sklearn.base import clone

        from misspec.methods.adaptive.trees import boosted_trees

        features = self.working.features
        used = [feature.row for feature in (*features.plain, features.index) if feature]
        target = self.residual(parts)[: self._most_rows]
        # Regressing the scaled score on x finds the misfit's sign and place, for any learner.
        target = scale_rows(target, take(self.working.scale, slice(len(target))))
        target = target / (target.std() or 1.0)
        model = boosted_trees(len(target)) if self.learner is None else clone(self.learner)
        seed = child_seed(self.settings.seed, "learner") % 2**32
        unseeded = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
        with one_openmp_thread():
            model.fit(features.values[used, : len(target)].T.astype(float), target)

        def predict(part: slice) -> Floats:
            inputs = features.values[used, part].T
            # The default trees were fitted to doubles too, and compare in double precision.
            inputs = inputs if self.learner is None else inputs.astype(float, order="C")
            with one_openmp_thread():
                values = np.ravel(model.predict(inputs))
            if not np.isfinite(values).all():
                raise InputError("The learner predicted values that are not finite.")
            return values

        return predict


def _fill(
    values: Floats,
    evaluate: Callable[[slice], Floats],
    start: int,
    factor: Floats,
    projection: Projection,
) -> None:
    """Fill `values` with the scaled and projected directions of the rows from `start` on."""
    pieces = list(blocks(values.shape[1], int(np.clip(BLOCK_CELLS // len(values), 2048, 16_384))))

    def evaluated(piece: slice) -> tuple[Floats, Floats]:
        rows, part = slice(start + piece.start, start + piece.stop), values[:, piece]
        np.multiply(evaluate(rows), factor[piece], out=part, casting="unsafe")
        dual = projection.dual[piece].astype(np.float32, copy=False)
        return np.vecdot(part, part), part @ dual

    before, inside = (np.sum(x, axis=0) for x in zip(*thread_map(evaluated, pieces), strict=True))
    if projection.effects:
        # The dual is orthogonal to the effects, so `inside` stays as it is.
        thread_map(lambda row: np.copyto(row, projection.without_effects(row), "unsafe"), values)

    def projected(piece: slice) -> Floats:
        part = values[:, piece]
        part -= inside @ projection.basis[piece].astype(np.float32, copy=False).T
        return np.vecdot(part, part)

    # What is left of a direction inside the model is rounding error.
    values[np.sum(thread_map(projected, pieces), axis=0) <= 1e-8 * before] = 0


def _needs_screening(family: DirectionFamily, rows: int) -> bool:
    budget = FULL_CELLS.get(family.name, DEFAULT_FULL_CELLS)
    is_product = family.factors.shape[1] > 1 and family.name not in ("slopes", "noisy_link")
    return is_product and len(family) > ALWAYS_IN_FULL and len(family) * rows > budget


def _screen(family: DirectionFamily, shapes: Shapes, learning: _Learning, survivors: int) -> Ints:
    """The hypotheses that look best on the first part, by matrix products over all of them."""
    working = learning.working
    residual = learning.residual(1)
    scale = np.ones(len(residual)) if working.scale is None else working.scale[: len(residual)]
    signal = (residual * scale / (residual.std() or 1.0)).astype(np.float32)
    mass = (scale**2).astype(np.float32)
    (heads, head_of), (tails, tail_of) = map(distinct_rows, np.split(family.factors, [-1], axis=1))
    both = shapes.evaluators(heads, tails)

    size, some = max(2 * BLOCK_CELLS // len(heads), 256), min(len(residual), NORM_ROWS)

    def with_norms(block: slice) -> Floats:
        head, tail = both(block)
        linear = head @ np.vstack([tail * signal[block], tail * mass[block]]).T
        return np.hstack([linear, np.square(head, out=head) @ (tail**2 * mass[block]).T])

    def scores_of(block: slice) -> Floats:
        head, tail = both(later := slice(some + block.start, some + block.stop))
        return head @ (tail * signal[later]).T

    first = np.sum(thread_map(with_norms, blocks(some, size)), axis=0, dtype=float)
    scores, totals, norms = np.hsplit(first, 3)
    scores = sum(thread_map(scores_of, blocks(len(residual) - some, size)), scores)
    # Centring stands in for the projection; it only affects which hypotheses go on. One more row
    # keeps a direction that these rows missed from looking infinitely strong.
    norms += (some < len(residual)) - 0.999 * totals**2 / mass[:some].sum()
    strength = scores[head_of, tail_of] ** 2 / (norms[head_of, tail_of] + 1e-12)
    count = survivors // family.width
    best = np.argsort(-strength.reshape(-1, family.width).sum(axis=1), kind="stable")[:count]
    return (np.sort(best)[:, None] * family.width + np.arange(family.width)).ravel()
