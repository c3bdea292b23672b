"""What each of many additions to a fit would gain, from its scores alone."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from misspec.diagnosis.pieces import Piece
from misspec.diagnosis.repair.fits import Fitted
from misspec.numerics.arrays import Floats
from misspec.numerics.projection import scale_rows

NEW_SHARE = 1e-9
# The share of a score's variance from its own terms. They keep one wild row from making a case.
OWN_VARIANCE_SHARE, OWN_VARIANCE_SHARE_IF_DEPENDENT = 0.5, 0.8


@dataclass(frozen=True)
class Promise:
    # In chi-square.
    gain: float
    # It allows for uneven noise and clusters.
    pvalue: float
    # The largest share of the addition that one row holds.
    leverage: float
    # Its centred and weighted columns, times `transform`, are orthonormal once projected.
    columns: Floats
    transform: Floats


class Screen:
    def __init__(self, fitted: Fitted) -> None:
        self.fitted, dependence = fitted, fitted.sample.dependence
        self.residual = fitted.residual / np.sqrt(np.mean(fitted.residual**2))
        pieces = None if dependence.is_rowwise else dependence.pieces(self.residual)
        self.pieces = pieces and pieces.matrix[: pieces.drawn]
        self.own_share = (
            OWN_VARIANCE_SHARE if dependence.is_rowwise else OWN_VARIANCE_SHARE_IF_DEPENDENT
        )
        self._lines: dict[str, tuple[Floats, Floats]] = {}

    def _projected(self, piece: Piece) -> tuple[Floats, Floats]:
        """The columns that are new to the fit, as columns × rows: before and after."""
        if piece.text not in self._lines:
            before = scale_rows(self.fitted.fitter.centred(piece), self.fitted.root)
            before = before / (np.sqrt(np.einsum("ij,ij->j", before, before)) + 1e-300)
            after = self.fitted.projection.of_direction(before)
            is_new = np.einsum("ij,ij->j", after, after) > NEW_SHARE
            self._lines[piece.text] = before.T[is_new], after.T[is_new]
        return self._lines[piece.text]

    def promise(self, pieces: list[Piece]) -> Promise | None:
        """None if the fit holds them already."""
        parts = [part for part in map(self._projected, pieces) if len(part[1])]
        if not parts:
            return None
        before, after = (
            parts[0] if len(parts) == 1 else map(np.concatenate, zip(*parts, strict=True))
        )
        transform = _inverse_root(after @ after.T)
        basis = transform.T @ after
        scores, terms = basis @ self.residual, basis * self.residual
        if self.pieces is not None:
            terms = (self.pieces @ basis.T).T
        variance = self.own_share * terms @ terms.T + (1 - self.own_share) * np.eye(len(basis))
        pvalue = chdtrc(len(basis), np.sum((scores @ _inverse_root(variance)) ** 2))
        leverage = (basis * basis).sum(axis=0).max()
        return Promise(float(scores @ scores), float(pvalue), float(leverage), before, transform)


def _inverse_root(gram: Floats) -> Floats:
    if len(gram) == 1:
        return gram**-0.5
    sizes, vectors = np.linalg.eigh(gram)
    return vectors[:, sizes > NEW_SHARE] / np.sqrt(sizes[sizes > NEW_SHARE])
