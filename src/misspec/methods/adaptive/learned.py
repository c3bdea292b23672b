"""Step 3. Directions learned from the outcome. Each is zero on the rows that taught it."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from threadpoolctl import ThreadpoolController

from misspec.errors import InputError
from misspec.methods.adaptive.catalogue import Family
from misspec.methods.adaptive.shapes import Shapes
from misspec.methods.adaptive.working import Working
from misspec.methods.svm.direction import learn_svm_direction
from misspec.numerics.arrays import Floats, Ints, blocks, take
from misspec.numerics.projection import Projection, scale_rows
from misspec.numerics.randomness import child_seed
from misspec.settings import Settings

# The SVM's direction is close to a radial bump, which more rows would not sharpen.
SVM_ROWS = 200
ROW_BLOCK = 16_384
# With fewer, a tree cannot make two leaves of its least size and still have a choice.
MIN_LEARNING_ROWS = 20
# Below this, a third of the rows teaches too little to be worth a fit. Only a learner that the
# user chose runs there, once, on two thirds.
ROWS_TO_LEARN = 900
# Rows × columns, which keeps the learner to a fraction of a second.
MAX_LEARNER_CELLS = 1_000_000
# A family of products is scored on all rows up to this many directions × rows, else screened.
FULL_CELLS = {"products": 400_000_000}
DEFAULT_FULL_CELLS = 60_000_000
# Screening so few directions would save no time, and would cost a third of the rows.
ALWAYS_IN_FULL = 250
# Survivors are held in memory: as many as fit in this many cells, from 8 to 256.
SURVIVOR_CELLS = 8_000_000


@dataclass(frozen=True)
class Learned:
    """Values are directions × shuffled rows. `picked` locates a screened family's survivors."""

    values: dict[str, Floats]
    picked: dict[str, Ints]


def learn_directions(
    working: Working, shapes: Shapes, families: list[Family], settings: Settings, learner: Any
) -> Learned:
    learning = _Learning(working, settings, learner)
    values, picked = {}, {}
    if len(working.parts) > 1 and not working.fit.equation.assumption:
        has_rows = len(working.fit.sample) >= ROWS_TO_LEARN
        if has_rows or learner is not None:
            values["learner"] = learning.regressor()
        if has_rows:
            values["svm"] = learning.svm()
        for family in families:
            if _needs_screening(family, len(working.fit.sample)):
                picked[family.name] = _screen(family, shapes, learning)
                evaluate = shapes.evaluator(family.factors[picked[family.name]])
                values[family.name] = learning.on_parts(1, evaluate, count=len(picked[family.name]))
    return Learned(values, picked)


def check_learner(learner: Any) -> None:
    from sklearn.base import is_regressor

    is_estimator = hasattr(learner, "__sklearn_tags__") and not isinstance(learner, type)
    if not (is_estimator and is_regressor(learner)):
        raise InputError(f"`learner` must be a scikit-learn regressor, not {learner!r}.")


class _Learning:
    def __init__(self, working: Working, settings: Settings, learner: Any) -> None:
        self.working, self.settings, self.learner = working, settings, learner

    @cached_property
    def projections(self) -> list[Projection]:
        working = self.working
        return [working.fit.moments.projection(working.factor, part) for part in working.parts]

    def residual(self, parts: int) -> Floats:
        """On the first parts, projected there: θ came from all rows, later ones too."""
        residual = self.working.scaled_residual
        return np.concatenate(
            [self.projections[k].of_residual(residual[self.working.parts[k]]) for k in range(parts)]
        )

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
            values = result[:, part]
            pieces = list(blocks(values.shape[1], ROW_BLOCK))
            factor = 1.0 * working.fit.sample.dependence.apart_from(part.start)[part]
            factor = scale_rows(factor, take(working.scale, part)).astype(np.float32)
            for piece in pieces:
                rows = slice(part.start + piece.start, part.start + piece.stop)
                values[:, piece] = evaluate(rows) * factor[piece]
            before = np.einsum("ij,ij->i", values, values)
            for direction in values if projection.effects else ():
                direction[:] = projection.without_effects(direction)
            inside = sum(values[:, piece] @ projection.dual[piece] for piece in pieces)
            for piece in pieces:
                values[:, piece] -= inside @ projection.basis[piece].T
            # What is left of a direction inside the model is rounding error.
            values[np.einsum("ij,ij->i", values, values) <= 1e-9 * before] = 0
        return result

    def svm(self) -> Floats:
        fit, train = self.working.fit, np.arange(min(self.working.parts[0].stop, SVM_ROWS))
        settings = self.settings.changed(standardize=True)
        direction = learn_svm_direction(fit, train, False, settings)
        values = direction.values(fit.sample.covariates.standardized)
        values /= np.abs(values).max()
        return self.on_parts(1, lambda part: values[part])

    def regressor(self) -> Floats:
        """Fit to the first part and score the second; fit to both and score the third."""
        working = self.working
        total = np.zeros((1, len(working.fit.sample)), dtype=np.float32)
        first = 1 if len(working.fit.sample) >= ROWS_TO_LEARN else len(working.parts) - 1
        for stage in range(first, len(working.parts)):
            if working.parts[stage].start >= MIN_LEARNING_ROWS:
                total += self.on_parts(stage, self._trained(stage), stage + 1)
        return total

    def _trained(self, parts: int) -> Callable[[slice], Floats]:
        from sklearn.base import clone

        sources = self.working.sources
        used = [source.row for source in (*sources.plain, sources.index) if source]
        target = self.residual(parts)[: max(MAX_LEARNER_CELLS // len(used), 2000)]
        # Regressing the scaled score on x finds the misfit's sign and place, for any learner.
        target = scale_rows(target, take(self.working.scale, slice(len(target))))
        target = target / (target.std() or 1.0)
        model = _boosted_trees(len(target)) if self.learner is None else clone(self.learner)
        seed = child_seed(self.settings.seed, "learner") % 2**32
        unseeded = [
            k for k, v in model.get_params().items() if k.endswith("random_state") and v is None
        ]
        model.set_params(**dict.fromkeys(unseeded, seed))
        with _threads_for(len(target)):
            model.fit(sources.values[used, : len(target)].T.astype(float), target)

        def predict(part: slice) -> Floats:
            features = sources.values[used, part].T.astype(float, order="C")
            with _threads_for(len(features)):
                values = np.ravel(model.predict(features))
            if not np.isfinite(values).all():
                raise InputError("The learner predicted values that are not finite.")
            return values

        return predict


def _boosted_trees(rows: int) -> Any:
    from sklearn.ensemble import HistGradientBoostingRegressor

    is_small = rows < 1000
    return HistGradientBoostingRegressor(
        max_iter=15 if is_small else 40,
        learning_rate=0.15,
        max_leaf_nodes=6 if is_small else 16,
        min_samples_leaf=int(np.clip(rows // 25, 5, 40)),
        max_bins=32 if is_small else 128,
        early_stopping=False,
    )


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def _threads_for(rows: int) -> AbstractContextManager[Any]:
    """On little data, threads cost more than they save."""
    return _openmp().limit(limits=1) if rows < 10_000 else nullcontext()


def _needs_screening(family: Family, rows: int) -> bool:
    budget = FULL_CELLS.get(family.name, DEFAULT_FULL_CELLS)
    is_product = family.factors.shape[1] > 1 and family.name not in ("slopes", "blurred_link")
    return is_product and len(family) > ALWAYS_IN_FULL and len(family) * rows > budget


def _screen(family: Family, shapes: Shapes, learning: _Learning) -> Ints:
    """The hypotheses that look best on the first part, by matrix products over all of them."""
    working = learning.working
    residual = learning.residual(1)
    scale = np.ones(len(residual)) if working.scale is None else working.scale[: len(residual)]
    signal = (residual * scale / (residual.std() or 1.0)).astype(np.float32)
    mass = (scale**2).astype(np.float32)
    heads, head_of = np.unique(family.factors[:, :-1], axis=0, return_inverse=True)
    tails, tail_of = np.unique(family.factors[:, -1:], axis=0, return_inverse=True)
    head_values, tail_values = shapes.evaluator(heads), shapes.evaluator(tails)
    scores, norms, totals = np.zeros((3, len(heads), len(tails)))
    for block in blocks(len(residual), 2048):
        head, tail = head_values(block), tail_values(block)
        scores += head @ (tail * signal[block]).T
        totals += head @ (tail * mass[block]).T
        norms += head**2 @ (tail**2 * mass[block]).T
    # Centring stands in for the projection; it only affects which hypotheses go on.
    norms -= 0.999 * totals**2 / mass.sum()
    strength = (scores**2 / (norms + 1e-12))[head_of.ravel(), tail_of.ravel()]
    count = np.clip(SURVIVOR_CELLS // len(working.fit.sample), 8, 256) // family.width
    best = np.argsort(-strength.reshape(-1, family.width).sum(axis=1), kind="stable")[:count]
    return (np.sort(best)[:, None] * family.width + np.arange(family.width)).ravel()
