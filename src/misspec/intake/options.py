"""The options that describe a model. This file stays cheap to import, for the Snakefile.

`spec_test`, `repair`, both commands, the configuration and the simulations take their options from
`MODEL_OPTIONS`. So a new one is one field of `ColumnRoles` or of `ModelOptions`.
"""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Annotated, Any

from pydantic import Field, create_model

from misspec.formula_code import Code
from misspec.models.table import ModelOptions
from misspec.settings import Strict, option


def _role(names: Any, description: str) -> Any:
    """`names` is the type that the role has in a configuration."""
    declared = names | None, option(None, description, "COLUMN")
    return field(default=None, metadata={"option": declared})


_INDEPENDENT = (
    bool | None,
    option(None, "The rows are independent observations, beyond any dependence that is declared."),
)
_DERIVE = (
    dict[str, str] | None,
    option(
        None, "New columns by name, as code: '1e4 * fatal / pop'. They see all rows.", "NAME=CODE"
    ),
)
_SUBSET = str | None, option(None, "The rows to use, as code: 'year >= 1984 and age < 65'.", "CODE")


@dataclass(frozen=True)
class ColumnRoles:
    """Columns with a job outside the model's terms. Each is a name or, in Python, its values."""

    weights: Any = _role(str, "Sampling or precision weights.")
    counts: Any = _role(str, "Frequency weights: each row stands for so many independent ones.")
    cluster: Any = _role(
        str | Annotated[list[str], Field(min_length=1, max_length=2)],
        "Groups of dependent rows: one column or two.",
    )
    strata: Any = _role(str, "A survey's strata. `cluster` may be numbered afresh in each.")
    offset: Any = _role(str, "Added to the linear index.")
    exposure: Any = _role(str, "Its logarithm is added to the linear index.")
    extra: Any = _role(list[str], "Further variables, which may be missing from the model.")
    absorb: Any = _role(
        str | list[str], "Fixed effects of a linear or Poisson formula; or a logit's matched sets."
    )
    coordinates: Any = _role(
        Annotated[list[str], Field(min_length=2, max_length=2)],
        "Two columns for spatial dependence: east and north, or longitude and latitude.",
    )
    time: Any = _role(str, "Orders dependent rows. A formula may then use lag(y) or lag(y, 2).")
    predictions: Any = _role(
        str | Annotated[list[str], Field(min_length=1)],
        "Any model's predictions on new rows: one column, or one for each class. The formula then "
        "only names the outcome and the covariates.",
    )
    independent: Any = field(default=None, metadata={"option": _INDEPENDENT})
    derive: Any = field(default=None, metadata={"option": _DERIVE})
    subset: Any = field(default=None, metadata={"option": _SUBSET})


_ROLES = {role.name: role.metadata["option"] for role in fields(ColumnRoles)}
ROLE_KEYS = tuple(role for role in _ROLES if role not in ("independent", "derive", "subset"))
NamedColumns: Any = create_model("NamedColumns", __base__=Strict, **_ROLES)
MODEL_OPTIONS = ModelOptions.model_fields | NamedColumns.model_fields


def hint_of(formula: str | None, named: Iterable[str]) -> str:
    """Text that names every column that a model may read."""
    values = [found.value for found in Code.read(formula or "").values]
    return " ".join([formula or ".", *(f"`{name}`" for name in (*named, *values))])


def row_codes(derive: Any, subset: Any) -> list[Code]:
    given = [*(derive.values() if isinstance(derive, Mapping) else ()), subset]
    return [Code.read(code) for code in given if isinstance(code, str)]


def words_in(codes: Iterable[Code]) -> list[str]:
    """All that could name a column."""
    parts = (part for code in codes for part in code.parts)
    return [w for p in parts for w in (re.findall(r"\w+", p) if isinstance(p, str) else [p.value])]
