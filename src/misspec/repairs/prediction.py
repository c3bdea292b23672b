"""A repaired model's mean outcome on new rows."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.linalg import lsqr

from misspec.errors import InputError
from misspec.intake.formula.expressions import evaluate_code, tree_of
from misspec.intake.preparing import columns_read, with_derived
from misspec.intake.rows import as_frame, column_of
from misspec.numerics.arrays import Floats
from misspec.numerics.effects import dummies
from misspec.repairs.correction import CorrectionProblem
from misspec.repairs.fits import CandidateFit


class Predictor:
    def __init__(self, fitted: CandidateFit) -> None:
        self.fitted, self.problem = fitted, fitted.fitter.problem
        self.specification = self.problem.designer.specification

    def __call__(self, rows: Any) -> Floats | pd.DataFrame:
        rows, fitted = self._with_derived(as_frame(rows)), self.fitted
        table = self.problem.read(rows)
        complete = table.notna().all(axis=1).to_numpy()
        matrix = np.full((len(table), fitted.matrix.shape[1]), np.nan)
        with np.errstate(all="ignore"):
            if complete.any():
                values = self.problem.values_on(table[complete].reset_index(drop=True))
                matrix[complete] = fitted.layout.on(values)
            matrix, offset = np.where(np.isfinite(matrix), matrix, np.nan), self._offset(rows)
            if isinstance(self.problem, CorrectionProblem):
                offset = offset + self.problem.link_of(rows)
            means = fitted.predict(matrix, offset + self._effects(rows))
        classes = list(self.problem.regression.categories)
        return pd.DataFrame(means, rows.index, classes) if means.ndim == 2 else means

    def _with_derived(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Those that these rows have the columns for. New rows may lack the outcome's."""
        request = self.specification.request
        for name, code in request.roles.derived_codes().items():
            roles = replace(request.roles, derive={name: code}, subset=None)
            read = {own for own, _ in columns_read(roles) if own in request.data}
            if read <= {*rows} and (name in read or name not in rows):
                rows = with_derived(rows, roles, request.context)
        return rows

    def _offset(self, rows: pd.DataFrame) -> Floats | float:
        if self.specification.chosen.offset is None:
            return 0.0
        if not (code := self.specification.chosen.offset_code):
            raise InputError("To predict, give the offset or exposure by its column's name.")
        try:
            values = evaluate_code(tree_of(code), rows, self.specification.helpers)
            if isinstance(values, tuple):
                return np.column_stack([np.broadcast_to(one, len(rows)) for one in values])
            return np.asarray(values, float)
        except (NameError, KeyError) as error:
            raise InputError(f"The offset {code} needs a column that these rows lack.") from error

    def _effects(self, rows: pd.DataFrame) -> Floats | float:
        """A level that the fit never saw gets the average effect."""
        if self.fitted.fitter.effects is None:
            return 0.0
        mean, by_factor = self._by_level
        own = (
            column_of(rows, name).astype(object).map(levels) for name, levels in by_factor.items()
        )
        total = mean + sum(values.astype(float).fillna(0).to_numpy() for values in own)
        is_missing = np.any([column_of(rows, name).isna() for name in by_factor], axis=0)
        return np.where(is_missing, np.nan, total)

    @cached_property
    def _by_level(self) -> tuple[float, dict[str, dict[Any, float]]]:
        fitted, data = self.fitted, self.specification.data
        names = self.specification.roles.named_effects()
        if len(names) < len(self.problem.regression.absorbed):
            raise InputError("To predict, give the absorbed factors by their columns' names.")
        total, offset = fitted.index - fitted.matrix @ fitted.theta, fitted.model.offset
        total, used = total if offset is None else total - offset, fitted.fitter.sample.row
        codes, labels = zip(
            *(pd.factorize(column_of(data, n).iloc[used]) for n in names), strict=True
        )
        matrix = sparse.hstack([dummies(c, np.ones(len(used))) for c in codes])
        values = lsqr(matrix, total - total.mean(), atol=1e-12, btol=1e-12)[0]
        parts = np.split(values, np.cumsum([len(levels) for levels in labels]))
        return float(total.mean()), {
            name: dict(zip(levels, part - part[own].mean(), strict=True))
            for name, levels, part, own in zip(names, labels, parts, codes, strict=False)
        }
