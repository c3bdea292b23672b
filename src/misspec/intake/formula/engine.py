"""The one call of formulaic on data. It evaluates text, so it sees names and levels sealed."""

import warnings
from collections import UserString
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import FactorValues, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.materializers import PandasMaterializer
from formulaic.parser.types import Factor, Term

from misspec.errors import InputError
from misspec.formula_code import SEALED, Code, Value
from misspec.intake.formula.expressions import scope_of, sealed_source, tree_of
from misspec.numerics.arrays import Floats


class _Materializer(PandasMaterializer):
    """formulaic's own drops the column of a level that starts with two underscores."""

    REGISTER_NAME, REGISTER_INPUTS = "misspec", ()

    @PandasMaterializer.override
    def _flatten_encoded_evaled_factor(self, name: str, values: Any) -> dict[str, Any]:
        metadata = getattr(values, "__formulaic_metadata__", None)
        if metadata and isinstance(values, dict):
            columns = {UserString(k) if isinstance(k, str) else k: v for k, v in values.items()}
            values = FactorValues(columns, metadata=metadata)
        return super()._flatten_encoded_evaled_factor(name, values)


@dataclass(frozen=True)
class Built:
    matrix: Floats
    names: list[str]
    # It holds the fitted transforms, and stands in for the side on other rows.
    spec: ModelSpec

    @property
    def levels(self) -> list[str]:
        """Each column's level, where the side is one factor."""
        (factor,) = self.spec.factors
        start = len(factor.expr) + 1
        return [name[start:-1] for name in self.spec.column_names]


def build_matrix(
    side: Any, frame: pd.DataFrame, helpers: Mapping[str, Any], where: str = ""
) -> Built:
    """`side` is a side of a formula, or an earlier `spec`."""
    if not isinstance(side, ModelSpec):
        terms = [Term([_sealed(factor) for factor in term.factors]) for term in side]
        side = ModelSpec(
            SimpleFormula(terms, _ordering="none"), materializer=_Materializer.REGISTER_NAME
        )
    source = " ".join(factor.expr for term in side.formula for factor in term.factors)
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # The caller reports a transform's invalid values, with their row.
            warnings.simplefilter("ignore", RuntimeWarning)
            # A value outside the levels given to C() would pass for the baseline.
            warnings.simplefilter("error", DataMismatchWarning)
            built = side.get_model_matrix(
                pd.DataFrame(index=frame.index),
                context=scope_of(source, frame, helpers),
                na_action="ignore",
                output="numpy",
            )
            matrix = np.asarray(built, dtype=float)
    except MemoryError:
        raise
    except Exception as error:  # A formula is the user's code, and can raise anything.
        advice = " For a power, write **." if "^" in source else ""
        cause = Code.unsealed(str(error))
        raise InputError(f"Cannot evaluate the formula{where}: {cause}{advice}") from error
    shown = {value.sealed: str(value) for value in Code.unsealed(source).values}
    names = [SEALED.sub(lambda m: shown.get(m[0], m[0]), n) for n in built.model_spec.column_names]
    return Built(matrix, names, built.model_spec)


def _sealed(factor: Any) -> Factor:
    method, source = factor.eval_method.value, factor.expr
    if method == "lookup":
        source = Value("name", source).sealed
    elif method == "python":
        source = sealed_source(tree_of(source))
    return Factor(str(source), eval_method=method)
