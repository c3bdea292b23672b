"""For an estimator that cannot be read, the call that tests its predictions."""

import json
from typing import Any

import numpy as np

from misspec.formula_code import is_plain, quoted

MOST_NAMES = 6

STATUS_CODES = (
    "The status{} is coded 1 and 2, which in R means censored and dead, but {}. Code the events "
    "as 1 and the rest as 0, and fit again."
)


def predictions_advice(model: Any, data: Any, y: Any) -> str:
    columns = getattr(model, "feature_names_in_", getattr(data, "columns", None))
    names = [] if columns is None else [name for name in map(quoted, columns) if name]
    outcome = getattr(y, "name", None)
    outcome = outcome if isinstance(outcome, str) and is_plain(outcome) else "y"
    terms = " + ".join(names) if 0 < len(names) <= MOST_NAMES else "."
    table = "X" if hasattr(data, "assign") or data is None else "pd.DataFrame(X).add_prefix('x')"
    values, family = "model.predict(X)", ""
    if hasattr(model, "predict_proba"):
        is_binary = np.size(getattr(model, "classes_", (0, 1))) == 2
        values = "model.predict_proba(X)" + "[:, 1]" * is_binary
        family = f', family="{"logit" if is_binary else "multinomial"}"'
    elif "poisson" in str([getattr(model, name, "") for name in ("loss", "objective")]):
        family = ', family="poisson"'
    return (
        "Test its predictions instead, on rows X and y that are new to it: "
        f"spec_test({json.dumps(f'{outcome} ~ {terms}', ensure_ascii=False)}, "
        f"{table}.assign({outcome}=y), "
        f"predictions={values}{family})"
    )
