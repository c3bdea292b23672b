"""After the bar we expect instruments, and fixest's users write fixed effects there."""

import numpy as np
import pandas as pd

from misspec.errors import Ambiguous
from misspec.formula_code import quoted
from misspec.intake.columns import is_numeric
from misspec.intake.formula.terms import ParsedFormula, code_of_term, names_in
from misspec.models.design import Design

# A column of whole numbers with at least this many rows for each value looks like a group's label.
ROWS_PER_LABEL, FEWEST_LABELS = 2, 5
# A quantity's commonest value is so many times as common as its rarest, and its line is so many
# standard errors from zero in some regressor.
PEAKED, RELEVANT = 5, 4


def refuse_fixest_bar(parsed: ParsedFormula, frame: pd.DataFrame, design: Design) -> None:
    """A formula that repeats a regressor after the bar, or wraps the name, is clear."""
    terms = parsed.instruments or ()
    names = [name for name in names_in(terms) if name in frame]
    if not names or set(names) & set(names_in(parsed.regressors)):
        return
    written = {code_of_term(term) for term in terms}
    for name in (name for name in names if quoted(name) in written):
        if _is_label(frame[name], design):
            wrapped = f"{'I' if is_numeric(frame[name]) else 'C'}({quoted(name)})"
            raise Ambiguous(
                f"After the |, {name!r} would be an instrument, and not a fixed effect. For fixed "
                f"effects, pass absorb={name!r}, or add C({quoted(name)}) to the regressors. For "
                f"an instrument, write {wrapped} after the |."
            )


def _is_label(values: pd.Series, design: Design) -> bool:
    sizes = values.value_counts()
    if not FEWEST_LABELS <= len(sizes) <= len(values) / ROWS_PER_LABEL:
        return False
    if not is_numeric(values):
        return True
    if (values % 1).any():
        return False
    columns = design.without_constant()[0].T
    strength = max((abs(np.corrcoef(values, column)[0, 1]) for column in columns), default=0.0)
    return not (sizes.max() > PEAKED * sizes.min() and strength * len(values) ** 0.5 > RELEVANT)
