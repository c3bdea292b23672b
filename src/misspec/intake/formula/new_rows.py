"""A formula's design on rows that it was not fitted to."""

import ast
import copy
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import make_interp_spline

from misspec.errors import InputError, listing
from misspec.formula_code import Code, Value, filled
from misspec.intake.columns import is_numeric, match_case, retyped, with_columns
from misspec.intake.formula.derived import reads_other_rows
from misspec.intake.formula.engine import build_matrix
from misspec.intake.formula.expressions import code_of, evaluate_code, tree_of, usage_in
from misspec.intake.formula.outline import outline, random_inside, split_code
from misspec.intake.formula.source import FormulaSpecification
from misspec.intake.formula.terms import code_of_term, factors_in, names_in
from misspec.intake.rows import as_frame, column_of, level_label
from misspec.numerics.arrays import Floats

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class DesignTerm:
    code: Code
    variables: list[str]
    columns: list[int]
    # It is one factor, and no product.
    is_single: bool


class Designer:
    """`table` holds the user's columns on the complete rows, and `matrix` their design."""

    def __init__(self, specification: FormulaSpecification) -> None:
        self.specification, derived, chosen = (
            specification,
            specification.derived,
            specification.chosen,
        )
        side = specification.parsed.regressors
        used = [name for name in names_in(side) if name in chosen.frame]
        extra = {name: values.array for name, values in chosen.extra.items()}
        self.table = with_columns(chosen.frame[derived.underlying(used)], extra)
        self._computed = [code for code in used if code not in self.table]
        built = build_matrix(
            _frozen(side, specification), specification.frame, specification.helpers
        )
        self.matrix, self.spec = built.matrix, built.spec
        places = self.spec.term_indices.values()
        self.terms = [
            DesignTerm(
                code_of_term(written),
                [name for name in derived.underlying(names_in([term])) if name in self.table],
                list(columns),
                len(term.factors) == 1,
            )
            for written, term, columns in zip(
                specification.written.regressors, side, places, strict=True
            )
        ]

    @cached_property
    def written(self) -> tuple[Code, list[Code]]:
        """The formula's outcome, and its summands as the user wrote them. A `.` is written out."""
        left, right = split_code(Code.read(self.specification.request.model), "~")
        right = split_code(right, "|")[0]
        if "." not in re.findall(r"[\w.]+", outline(right.sealed)):
            # However the intercept was removed, it is one summand, 0.
            parts = (_without_removal(code.sealed) for code in split_code(right, "+"))
            return left, [
                *[Code("0")] * (self.terms[0].code != "1"),
                *map(Code.unsealed, filter(None, parts)),
            ]
        codes = [term.code for term in self.terms]
        return left, [
            *(codes[1:] if codes[0] == "1" else [Code("0"), *codes]),
            *(filled("offset({})", code) for code in self.specification.parsed.offsets),
            *(filled("strata({})", code) for code in self.specification.parsed.strata),
            *(code for code in split_code(right, "+") if random_inside(code.sealed)),
        ]

    def summand_of(self, name: str) -> Code | None:
        """The one that is this column and nothing else."""
        spellings = [Code(Value(kind, name)) for kind in ("name", "ticked")]
        known = {code.sealed for code in (*spellings, filled("Q({})", name))}
        known |= {name} if re.fullmatch(r"[^\W\d][\w.]*", name) else set()
        found = [summand for summand in self.written[1] if summand.sealed in known]
        return found[0] if len(found) == 1 else None

    def _evaluated(self, name: str, table: pd.DataFrame) -> Any:
        """A derived column on these rows."""
        specification = self.specification
        return evaluate_code(
            tree_of(specification.derived.codes[name]), table, specification.helpers
        )

    def read(self, rows: Any) -> pd.DataFrame:
        """The user's new rows, as a table like `table`."""
        rows, derived = as_frame(rows), self.specification.derived
        rows = rows.rename(columns=match_case(rows, self.table.columns))
        for code in (code for code in self._summaries if len(derived.stands_for[code]) > 1):
            raise InputError(f"{code} reads other rows. To predict, fit it as a column of its own.")
        columns = {}
        for name, known in self.table.items():
            if (
                "lag" in self.specification.helpers
                and derived.codes.get(str(name), "")[:4] == "lag("
            ):
                if name not in rows:
                    raise InputError(f"To predict, give each row's lag in a column named {name!r}.")
                values = column_of(rows, str(name))
            elif name in derived.columns:
                values = pd.Series(self._evaluated(str(name), rows))
            else:
                values = column_of(rows, str(name))
            if known.dtype.kind in "fiubmM":
                values = retyped(str(name), values, any_kind=True)[0]
                if values.notna().any() and is_numeric(values) != is_numeric(known):
                    raise InputError(
                        f"{name!r} holds {listing(values.unique(), 3)}, unlike before."
                    )
            columns[name] = values.array
        return pd.DataFrame(columns)

    def numbers(self, table: pd.DataFrame, name: str) -> Floats:
        """A column as a formula computes with it: dates are days from the first fitted one."""
        values = table[name]
        if values.dtype.kind in "mM":
            values = (values - self.table[name].min()) / DAY
        return values.to_numpy(dtype=float, na_value=np.nan)

    def design(self, table: pd.DataFrame) -> Floats:
        """The design matrix of complete rows."""
        specification = self.specification
        table = with_columns(
            table, {code: self._computed_on(table, code) for code in self._computed}
        )
        frame = {
            name: self._like_fitted(table, name) for name in table if name in specification.frame
        }
        rows = pd.DataFrame(frame, index=table.index)
        return build_matrix(self.spec, rows, specification.helpers, " on these rows").matrix

    def _computed_on(self, table: pd.DataFrame, code: str) -> Any:
        """Code such as zscore(x) or pd.qcut(x, 4) reads the whole column, so new rows take their
        values from the fitted rows on either side."""
        name, *others = self.specification.derived.stands_for[code]
        if code not in self._summaries or others or not is_numeric(self.table[name]):
            return self._evaluated(code, table)
        known, first = np.unique(self.numbers(self.table, name), return_index=True)
        values, x = self.specification.chosen.frame[code].iloc[first], self.numbers(table, name)
        if is_numeric(values) and values.is_unique:
            return make_interp_spline(known, values, k=1)(x)
        return values.array.take(np.searchsorted(known, x).clip(max=len(known) - 1))

    @cached_property
    def _summaries(self) -> list[str]:
        """The codes that give a row another value when it stands among fewer rows."""
        some, found = self.table.iloc[: len(self.table) // 2], []
        for code in self._computed:
            values = pd.Series(self._evaluated(code, some))
            fitted = self.specification.chosen.frame[code].iloc[: len(some)]
            found += [code] if reads_other_rows(fitted, values[::-1]) else []
        return found

    def is_summarized(self, name: str) -> bool:
        """Whether some term of the variable reads its whole column, as a rank does."""
        return any(name in self.specification.derived.stands_for[code] for code in self._summaries)

    def _like_fitted(self, table: pd.DataFrame, name: Any) -> Any:
        fitted, values = self.specification.frame[name], table[name]
        if not isinstance(fitted.dtype, pd.CategoricalDtype):
            return self.numbers(table, name) if fitted.dtype == np.float64 else values
        return pd.Categorical.from_codes(
            codes_in(fitted.cat.categories, values), dtype=fitted.dtype
        )


def _without_removal(summand: str) -> str:
    found = re.search(r"^0$|-\s*1(?![\w.])", outline(summand))
    return (
        (summand[: found.start()] + summand[found.end() :]).strip()
        if found and not random_inside(summand)
        else summand
    )


def codes_in(levels: Any, values: pd.Series) -> Floats:
    """Each value's place among the fitted levels."""
    codes, distinct = pd.factorize(values)
    names = [level_label(level) for level in levels]
    places = {name: place for place, name in enumerate(names)}
    if unseen := [value for value in distinct if level_label(value) not in places]:
        raise InputError(f"{values.name!r} holds {listing(unseen, 3)}, which the fit never saw.")
    return np.array([places[level_label(value)] for value in distinct], dtype=int)[codes]


def _frozen(side: Any, specification: FormulaSpecification) -> Any:
    """The side with each summary of a column, such as x.mean(), replaced by its fitted value."""

    class Freezer(ast.NodeTransformer):
        def visit_Call(self, node: ast.Call) -> ast.AST:
            is_method = isinstance(node.func, ast.Attribute)
            if is_method and any(name in specification.frame for name in usage_in(node).names):
                value = evaluate_code(node, specification.frame, specification.helpers)
                if isinstance(value, float | np.number):
                    return ast.parse(repr(float(value)), mode="eval").body
            return self.generic_visit(node)

    side = copy.deepcopy(side)
    for factor in factors_in(side):
        if factor.eval_method.value == "python":
            before = code_of(tree := tree_of(factor.expr))
            if (after := code_of(Freezer().visit(tree))) != before:
                factor.expr = after
    return side
