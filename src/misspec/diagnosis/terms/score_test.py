"""The score test of adding terms to a fit, which needs no new fit."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from misspec.dependence.base import Dependence
from misspec.dependence.pieces import Pieces
from misspec.diagnosis.terms.regressors import Columns, Term
from misspec.numerics.arrays import Floats, blocks
from misspec.numerics.projection import (
    Projection,
    independent_columns,
    inverse_cholesky,
    scale_rows,
)

# A column with less of its squared norm outside the model is not new to it.
NEW_SHARE = 1e-9
BLOCK_CELLS = 2**17
# So many terms × rows are kept once they are projected. Any others are projected on each use.
KEPT_CELLS = 10_000_000
# This share of a score's variance is from its own terms, so that one wild row makes no case.
OWN_VARIANCE_SHARE, OWN_VARIANCE_SHARE_IF_DEPENDENT = 0.5, 0.8


@dataclass(frozen=True)
class ScoreTest:
    # Only the terms that add something are listed.
    terms: list[Term]
    # These are their weighted columns × rows. Projected and transformed, they give `basis`.
    columns: Floats
    transform: Floats
    basis: Floats
    scores: Floats

    @property
    def gain(self) -> float:
        """The chi-square statistic under even noise."""
        return float(self.scores @ self.scores)

    @property
    def leverage(self) -> float:
        """The largest share of the addition that one row holds."""
        return float(np.einsum("ij,ij->j", self.basis, self.basis).max())


class TermScorer:
    _pieces: Pieces | None = None

    def __init__(
        self, values: Columns, scale: Floats | None, projection: Projection, residual: Floats
    ) -> None:
        """`scale` weights a term's rows as the gradient's are, and `residual` is projected."""
        self.values, self.projection = values, projection
        self.scale = np.ones(len(residual)) if scale is None else scale
        self.residual = residual / np.sqrt(np.mean(residual**2))
        left = projection.of_direction(self.scale)
        self.has_constant = left @ left < NEW_SHARE * (self.scale @ self.scale)
        self._columns: dict[str, tuple[Floats, Floats]] = {}

    def prepare(self, terms: Iterable[Term]) -> None:
        """Projects many at a time, which is far quicker than one by one."""
        new = [*{term.code: term for term in terms if term.code not in self._columns}.values()]
        new = new[: max(KEPT_CELLS // len(self.scale) - len(self._columns), 0)]
        for some in blocks(len(new), BLOCK_CELLS // len(self.scale)):
            codes = (term.code for term in new[some])
            self._columns.update(zip(codes, self._projected(new[some]), strict=True))

    def _columns_of(self, terms: list[Term]) -> list[tuple[Floats, Floats]]:
        """Each term's new columns, before and after the projection."""
        self.prepare(terms)
        return [self._columns.get(term.code) or next(self._projected([term])) for term in terms]

    def _projected(self, terms: list[Term]) -> Iterator[tuple[Floats, Floats]]:
        parts = [term.on(self.values).T for term in terms]
        before = np.vstack(parts)
        if self.has_constant:
            # Centring keeps the precision of a variable far from zero.
            before -= before.mean(axis=1, keepdims=True)
        before *= self.scale
        before = scale_rows(before, 1 / (np.sqrt(np.vecdot(before, before)) + 1e-300))
        after = np.ascontiguousarray(self.projection.of_direction(before.T).T)
        is_new, start = np.vecdot(after, after) > NEW_SHARE, 0
        for part in parts:
            own, start = slice(start, start + len(part)), start + len(part)
            kept = slice(None) if is_new[own].all() else is_new[own]
            yield before[own][kept], after[own][kept]

    def test(self, terms: list[Term]) -> ScoreTest:
        parts = self._columns_of(terms) or [(self.scale[None][:0],) * 2]
        before, after = map(np.concatenate, zip(*parts, strict=True))
        is_new = independent_columns(gram := after @ after.T, NEW_SHARE)
        owner = np.repeat(np.arange(len(parts)), [len(part[0]) for part in parts])[is_new]
        transform = inverse_cholesky(gram[is_new][:, is_new]) if len(owner) else np.eye(0)
        assert transform is not None
        basis = transform.T @ after[is_new]
        kept = [terms[j] for j in dict.fromkeys(owner.tolist())]
        return ScoreTest(kept, before[is_new], transform, basis, basis @ self.residual)

    def best(self, terms: list[Term]) -> int:
        """Which would gain most, if each of its columns were added alone."""
        after = [own for _, own in self._columns_of(terms)]
        owner, joined = np.repeat(np.arange(len(terms)), list(map(len, after))), np.vstack(after)
        gains = (joined @ self.residual) ** 2 / np.vecdot(joined, joined)
        return int(np.bincount(owner, gains, len(terms)).argmax())

    def robust_pvalue(self, test: ScoreTest, dependence: Dependence) -> float:
        return float(chdtrc(len(test.scores), self.robust_gain(test, dependence)))

    def robust_gain(self, test: ScoreTest, dependence: Dependence) -> float:
        """The chi-square statistic with a sandwich variance."""
        self._pieces = pieces = self._pieces or dependence.pieces(self.residual)
        terms = pieces.of(test.basis.T)[: pieces.drawn].T
        share = OWN_VARIANCE_SHARE if dependence.is_rowwise else OWN_VARIANCE_SHARE_IF_DEPENDENT
        variance = share * terms @ terms.T + (1 - share) * np.eye(len(terms))
        return float(test.scores @ np.linalg.solve(variance, test.scores))
