"""Whether a table is loaded, or read in batches. This file stays cheap to import."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from misspec.errors import Refusal
from misspec.intake.formula.outline import has_random_effects, split, unquoted
from misspec.intake.options import ROLE_KEYS, hint_of, row_codes, words_in
from misspec.methods.table import entry_of
from misspec.models.table import FAMILIES
from misspec.tables.options import ReadOptions
from misspec.tables.partitions import Partitions, find_partitions

# A test in memory takes about 35 bytes for each cell. The first number is all that we load
# unasked. From the second on, a table is read in batches wherever the model allows it.
LOADED_CELLS, BATCHED_CELLS = 250_000_000, 40_000_000
FITTED_IN_BATCHES = ("misspec.models.linear:build", "misspec.models.glm:build")
# These calls and words are known to read no other row.
ROW_BY_ROW = {
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "abs", "sign", "floor", "ceil"),
    *("sin", "cos", "tanh", "arcsinh", "round", "clip", "minimum", "maximum", "pmin", "pmax"),
    *("where", "ifelse", "isin", "between", "isna", "notna", "isnan", "isfinite", "fillna"),
    *("startswith", "endswith", "contains", "lower", "upper", "strip", "len", "Timestamp"),
    *("I", "Q", "and", "or", "not", "in"),
}
# Batches take these options only as they are by default.
FIXED = {
    "estimator": "ols",
    "variance": "projected",
    "theta_from": "all",
    **dict.fromkeys(
        ("absorb", "strata", "counts", "time", "coordinates", "train_share", "model", "effects")
    ),
    **dict.fromkeys(("repair", "power"), False),
}


def partitions_to_sum(
    path: Path, formula: Any, methods: list[str], options: Mapping[str, Any], reading: ReadOptions
) -> Partitions | None:
    """None if the table is to be loaded. `options` are those of the model and of the test."""
    if reading.partitioned is False:
        return None
    if (partitions := find_partitions(path)) is None:
        if reading.partitioned:
            raise Refusal(f"Only Parquet is read in batches, and {str(path)!r} is no such file.")
        return None
    causes = ", ".join(_not_covered(formula, methods, options, reading))
    hint = hint_of(formula if isinstance(formula, str) else None, _named(options))
    limit = LOADED_CELLS if causes else BATCHED_CELLS
    if not (reading.partitioned or partitions.has_more_cells_than(limit, hint)):
        return None
    if causes:
        raise Refusal(
            f"A table that is read in batches cannot be tested with {causes}. Test a sample of "
            "its rows; or, if it fits in memory, set `partitioned` to false (--no-partitioned)."
        )
    return partitions


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def _named(options: Mapping[str, Any]) -> list[str]:
    named = [one for key in ROLE_KEYS for one in _listed(options.get(key)) if isinstance(one, str)]
    return named + words_in(row_codes(options.get("derive"), options.get("subset")))


def _not_covered(
    formula: Any, methods: list[str], options: Mapping[str, Any], reading: ReadOptions
) -> Iterator[str]:
    if not isinstance(formula, str):
        yield "a model that is no formula"
    elif len(split(formula, "|")) > 1:
        yield "instruments"
    elif has_random_effects(formula):
        yield "random effects"
    elif re.search(r"\blag\(", unquoted(formula)):
        yield "lags"
    name = options.get("family") or "gaussian"
    is_fixed, family = options.get("predictions") is not None, FAMILIES[name]
    if not (family.predicted if is_fixed else family.place in FITTED_IN_BATCHES):
        yield f"family {name!r}"
    yield from (f"method {method!r}" for method in methods if not entry_of(method).in_batches)
    for key, usual in FIXED.items():
        if (given := options.get(key)) is not None and not (given is usual or str(given) == usual):
            yield f"{key} {given!r}" if usual else f"`{key}`"
    if len(_listed(options.get("cluster"))) > 1:
        yield "two-way clusters"
    for code in row_codes(options.get("derive"), options.get("subset")):
        called = re.findall(r"(\w+)\s*\(", code.sealed)
        yield from (f"{n}() in `derive` or `subset`" for n in called if n not in ROW_BY_ROW)
    for key in (*ROLE_KEYS, "subset"):
        if not all(isinstance(one, str) for one in _listed(options.get(key))):
            yield f"`{key}` as values in place of a column's name"
    changed = reading.model_dump(exclude={"partitioned", "missing", "text"}, exclude_defaults=True)
    yield from (f"the reading option `{key}`" for key in changed)
