"""Choosing the rows once, so that outcome, covariates, weights and clusters stay together."""

from collections.abc import Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from misspec.dependence.base import Dependence
from misspec.dependence.hints import Hints
from misspec.dependence.places import Places
from misspec.errors import InputError, listing, unknown_column
from misspec.formula_code import NO_CODE, Code, filled, joined, quoted
from misspec.intake.columns import as_time
from misspec.intake.formula.outline import split_code
from misspec.intake.options import (
    ROLE_KEYS,
    ColumnRoles,
    NamedColumns,
    hint_of,
    row_codes,
    words_in,
)
from misspec.models.covariates import Covariates
from misspec.models.fit import Sample
from misspec.numerics.arrays import Flags, Floats, Ints
from misspec.structure.coordinates import declared_places, obvious_places
from misspec.structure.declared import Serially, choose_dependence, on_the_map, survey_design

MOST_CAUSES = 8
MAX_REPEATED_ROWS = 5_000_000
UNNAMED_TIME = "(time)"
UNSTRATIFIED = "With no `cluster`, the strata are not used, which errs on the safe side."


@dataclass(frozen=True)
class Roles(ColumnRoles):
    """The roles that a user gives, and what only a fitted model can add."""

    # A formula would spell an offset that is given by its values, or the classes' offsets, so.
    offset_code: Code = NO_CODE
    # A multinomial model has an offset for each category, and these are by their code.
    class_offsets: dict[str, Any] | None = None
    serially: Serially | None = None
    # These rows of the data, counted from 0, take no part.
    left_out: Ints | None = None
    # A stored table has these in place of its unused columns.
    hints: Hints | None = None
    # Once the table has its derived columns, these of its rows are in the subset.
    is_prepared: bool = False
    kept: Flags | None = None

    @classmethod
    def among(cls, options: Mapping[str, Any]) -> "Roles":
        if not isinstance(options.get("independent"), bool | np.bool_ | None):
            raise InputError(f"`independent` is True or False, not {options['independent']!r}.")
        return cls(**{key: options[key] for key in NamedColumns.model_fields if key in options})

    def named_columns(self) -> list[str]:
        given = (self.weights, self.counts, self.offset, self.exposure, self.time)
        given += (*_several(self.coordinates).values(), *self.named_predictions())
        return [*(value for value in given if isinstance(value, str)), *self.named_labels()]

    def derived_codes(self) -> dict[str, str]:
        given = {} if self.derive is None else self.derive
        if not (
            isinstance(given, Mapping) and all(isinstance(t, str) for p in given.items() for t in p)
        ):
            raise InputError("`derive` maps names to code, as in {'rate': 'deaths / people'}.")
        return dict(given)

    def hint(self, formula: str | None) -> str:
        coded = words_in(row_codes(self.derive, self.subset))
        return hint_of(formula, [*self.named_columns(), *self.named_extras(), *coded])

    def named_predictions(self) -> list[str]:
        return [value for value in _predicted(self.predictions).values() if isinstance(value, str)]

    def named_labels(self) -> list[str]:
        """The columns in which any label will do."""
        given = (*_several(self.cluster).values(), *_several(self.absorb).values(), self.strata)
        return [value for value in given if isinstance(value, str)]

    def named_effects(self) -> list[str]:
        return [value for value in _several(self.absorb).values() if isinstance(value, str)]

    def named_extras(self) -> list[str]:
        names = [self.extra] if isinstance(self.extra, str) else self.extra
        return [n for n in names if isinstance(n, str)] if isinstance(names, list | tuple) else []

    def for_data(self, data: Any) -> "Roles":
        """A Series goes by label only where the data have labels too."""
        if has_labels(data):
            return self

        def plain(value: Any) -> Any:
            if isinstance(value, Mapping):
                return {name: plain(column) for name, column in value.items()}
            is_labelled = isinstance(value, pd.Series | pd.DataFrame)
            return value.reset_index(drop=True) if is_labelled else value

        return replace(self, **{name: plain(value) for name, value in vars(self).items()})


# A longer list is one column's values.
MOST_NAMES = 9
MOST_CLASSES = 30


def _several(given: Any) -> dict[str, Any]:
    """One column or several: by name, as a table, or as a list of either."""
    if given is None:
        return {}
    if isinstance(given, pd.DataFrame | Mapping):
        return {str(name): values for name, values in given.items()}
    if isinstance(given, np.ndarray) and given.ndim == 2:
        given = list(given.T)
    if not isinstance(given, list | tuple) or len(given) > MOST_NAMES:
        given = [given]
    names = (one if isinstance(one, str) else getattr(one, "name", None) for one in given)
    return {
        f"({j + 1})" if name is None else str(name): one
        for j, (name, one) in enumerate(zip(names, given, strict=True))
    }


def _predicted(given: Any) -> dict[str, Any]:
    """As `_several`, but there may be many classes, and a list of lists is one of rows."""
    if isinstance(given, list | tuple) and given and all(isinstance(one, str) for one in given):
        return {name: name for name in given} if len(given) <= MOST_CLASSES else {"(1)": given}
    if hasattr(given, "to_pandas") and hasattr(given, "columns"):
        given = given.to_pandas().reset_index(drop=True)
    is_plain = not isinstance(given, str | pd.Series | pd.DataFrame | Mapping | None)
    if is_plain and np.ndim(given) == 2 and len(given) > MOST_NAMES:
        given = {f"({j + 1})": column for j, column in enumerate(np.asarray(given).T)}
    return _several(given)


@dataclass(frozen=True)
class Selection:
    """The complete rows of the user's data, with what the roles say of them."""

    frame: pd.DataFrame
    row: Ints
    n_dropped: int
    weights: Floats | None
    dependence: Dependence
    offset: Floats | None
    extra: dict[str, Any]
    offset_code: Code = NO_CODE
    notes: list[str] = field(default_factory=list)
    # These hold the absorbed factors' codes, and the time, by name.
    effects: dict[str, Ints] = field(default_factory=dict)
    time: dict[str, Floats] = field(default_factory=dict)
    # Each absorbed factor's codes stand for these levels.
    levels: dict[str, Any] = field(default_factory=dict)
    places: Places | None = None
    predictions: dict[str, Floats] = field(default_factory=dict)
    # With these, `offset` is rows × categories.
    class_offsets: tuple[str, ...] = ()
    hints: Hints = field(default_factory=Hints)
    is_independent: bool = False

    @property
    def effect_codes(self) -> Ints | None:
        return np.array(list(self.effects.values())).T if self.effects else None

    def sample(
        self, covariates: Mapping[str, Any], codes: Mapping[str, Code] | None = None
    ) -> Sample:
        columns = {**self.extra, **covariates}
        columns = {name: columns[name] for name in (*covariates, *self.extra)}
        codes = dict(codes or {})
        offsets = () if self.offset is None else np.atleast_2d(self.offset.T)
        names = self.class_offsets or [str(self.offset_code) or "(offset)"]
        spelled = split_code(self.offset_code, ",") if self.class_offsets else [self.offset_code]
        for name, code, values in zip(names, spelled, offsets, strict=False):
            if name not in columns:
                columns[name], codes[name] = values, code
        for name, values in self.time.items():
            columns.setdefault(name, values)
            codes |= {name: NO_CODE} if name == UNNAMED_TIME else {}
        measured = Covariates.from_columns(columns, codes)
        time = next(iter(self.time), None)
        parts = self.row, measured, self.dependence, self.weights, self.n_dropped, time
        spare = {name: v for name, v in self.hints.columns.items() if name not in columns}
        hints = replace(self.hints, columns=spare)
        return Sample(*parts, places=self.places, hints=hints, is_independent=self.is_independent)


def has_labels(data: Any) -> bool:
    columns = data.values() if isinstance(data, Mapping) else [data]
    return any(isinstance(column, pd.DataFrame | pd.Series) for column in columns)


def as_frame(data: Any) -> pd.DataFrame:
    if data is None:
        raise InputError("This model needs `data`: a DataFrame with its variables.")
    if not isinstance(data, pd.DataFrame):
        data = (
            data.collect() if hasattr(data, "collect_schema") and hasattr(data, "collect") else data
        )
        if hasattr(data, "to_pandas"):
            data = data.to_pandas()
        elif isinstance(data, Mapping):
            try:
                data = pd.DataFrame(data)
            except ValueError as error:
                raise InputError(f"`data` is not a table: {error}.") from None
        elif getattr(getattr(data, "dtype", None), "names", None):
            data = pd.DataFrame(data)
        else:
            raise InputError(f"`data` must be a DataFrame, not {type(data).__name__}.")
    return data if all(isinstance(name, str) for name in data) else data.rename(columns=str)


def select_rows(data: pd.DataFrame, used: Iterable[str], roles: Roles) -> Selection:
    """Drop each row that lacks a value in a used column or a role, or has zero weight."""
    frame = pd.DataFrame(
        {name: checked_column(data, name, name) for name in used},
        index=range(len(data)),
        copy=False,
    )
    clusters, effects = _labels(data, roles, "cluster"), _labels(data, roles, "absorb")
    if len(clusters) > 2:
        raise InputError(f"`cluster` takes one column or two, not {len(clusters)}.")
    strata = _labels(data, roles, "strata")
    others = {r: getattr(roles, r) for r in ("weights", "counts", "offset", "exposure", "time")}
    given = {role: checked_column(data, v, role) for role, v in others.items() if v is not None}
    extra, axes = extra_columns(data, roles.extra), _labels(data, roles, "coordinates")
    predicted = predicted_columns(data, roles.predictions)
    by_class = _labels(data, roles, "class_offsets")
    kept = np.ones(len(data), dtype=bool) if roles.kept is None else roles.kept
    complete, costs = kept.copy(), {}
    quantities = [*frame.items(), *given.items(), *extra.items(), *axes.items()]
    quantities += [(n if n[:1] != "(" else "predictions", v) for n, v in predicted.items()]
    quantities += by_class.items()
    for name, values in (*quantities, *(clusters | effects | strata).items()):
        missing = values.isna().to_numpy() & kept
        if len(missing) and np.array_equal(missing, kept):
            raise InputError(f"Every value of {name!r} is missing.")
        complete &= ~missing
        if missing.any():
            role = getattr(roles, name) if name in given and values is given[name] else name
            costs[f"{role if isinstance(role, str) else name!r} is missing"] = int(missing.sum())
    numbers = {role: _numbers(given[role], role) for role in given if role != "time"}
    if "weights" in numbers:
        _refuse(complete & (numbers["weights"] < 0), "Weights cannot be negative")
        complete &= numbers["weights"] != 0
        costs["the weight is zero"] = int(np.sum(kept & (numbers["weights"] == 0)))
    if "counts" in numbers:
        complete &= _checked_counts(numbers["counts"], complete, roles) > 0
    if roles.left_out is not None:
        complete[roles.left_out] = False
    if "exposure" in numbers:
        _refuse(complete & (numbers["exposure"] <= 0), "The exposure must be positive")
    for name, values in quantities:
        if values.dtype.kind == "f":
            infinite = np.isinf(values.to_numpy(dtype=float, na_value=np.nan))
            _refuse(complete & infinite, f"{name!r} has an infinite value")
    row = np.flatnonzero(complete)
    row = row.repeat(numbers["counts"][row].astype(int)) if "counts" in numbers else row
    offsets = [numbers["offset"][row]] if "offset" in numbers else []
    if "exposure" in numbers:
        offsets.append(np.log(numbers["exposure"][row]))
    if by_class:
        offsets = [np.column_stack([_numbers(v, "offset")[row] for v in by_class.values()])]
    groups = [pd.factorize(values.iloc[row])[0] for values in clusters.values()]
    factors = {name: pd.factorize(values.iloc[row]) for name, values in effects.items()}
    codes = {name: factor[0] for name, factor in factors.items()}
    time = as_time("time", given["time"].iloc[row]) if "time" in given else None
    if strata and clusters:
        if len(strata) + len(clusters) > 2 or roles.coordinates is not None:
            raise InputError("A survey has one `strata` column, one `cluster`, and no coordinates.")
        places, served = None, None
        dependence = survey_design(next(iter(strata.values())), next(iter(clusters.values())), row)
    elif roles.coordinates is None:
        places = None if roles.hints and roles.hints.sites else obvious_places(data, row)
        dependence, served = choose_dependence(
            len(row), groups, [*codes.values()], time, roles.serially
        )
    else:
        places = declared_places({n: _numbers(v, "coordinates")[row] for n, v in axes.items()})
        (dependence, places), served = on_the_map(places, groups, roles.serially), None
    serving = [name for name in codes if codes[name] is served]
    notes = [f"Rows that share a level of {name!r} are treated as a cluster." for name in serving]
    notes += [UNSTRATIFIED] * bool(strata and not clusters)
    hints = roles.hints or Hints(columns=_spare_columns(data, {*frame, *roles.named_columns()}))
    time_name = roles.time if isinstance(roles.time, str) else getattr(roles.time, "name", None)
    return Selection(
        frame=frame
        if complete.all() and len(row) == len(data)
        else frame.iloc[row].reset_index(drop=True),
        row=row,
        n_dropped=int(np.sum(kept & ~complete)),
        weights=numbers["weights"][row] if "weights" in numbers else None,
        dependence=dependence,
        offset=np.sum(offsets, axis=0) if offsets else None,
        extra={name: values.iloc[row] for name, values in extra.items()},
        offset_code=_offset_code(roles),
        notes=[
            *preparation_notes(roles),
            *dropped_notes(costs),
            *_reordering_notes(data, roles),
            *notes,
        ],
        effects=codes,
        levels={name: factor[1] for name, factor in factors.items()},
        places=places,
        predictions={name: _numbers(v, "predictions")[row] for name, v in predicted.items()},
        class_offsets=tuple(by_class),
        hints=replace(hints, position=row),
        is_independent=bool(roles.independent),
        time={} if time is None else {str(time_name or UNNAMED_TIME): time},
    )


def _checked_counts(counts: Floats, complete: Flags, roles: Roles) -> Floats:
    if roles.time is not None:
        raise InputError("`counts` stand for independent rows, so they cannot go with `time`.")
    _refuse(complete & ((counts < 0) | (counts % 1 != 0)), "Counts must be whole, and not negative")
    if (total := counts[complete].sum()) > MAX_REPEATED_ROWS:
        raise InputError(f"The counts total {total:,.0f}; the limit is {MAX_REPEATED_ROWS:,}.")
    return counts


def _spare_columns(data: pd.DataFrame, used: Container[str]) -> dict[str, Any]:
    """Any of them, or of the index's levels, may turn out to be an id."""
    index = data.index
    levels = range(
        0
        if isinstance(index, pd.RangeIndex) or (index.name is None and index.nlevels == 1)
        else index.nlevels
    )
    spare = {str(index.names[k] or f"(index {k + 1})"): index.get_level_values(k) for k in levels}
    spare |= {n: data.iloc[:, j] for j, n in enumerate(data.columns) if n not in used}
    return {name: values.array for name, values in spare.items() if name not in used}


def _labels(data: pd.DataFrame, roles: Roles, role: str) -> dict[str, pd.Series]:
    return {
        n: checked_column(data, values, role)
        for n, values in _several(getattr(roles, role)).items()
    }


def dropped_notes(costs: Mapping[str, int]) -> list[str]:
    """`costs` counts the rows that each cause applies to."""
    causes = sorted((item for item in costs.items() if item[1]), key=lambda item: -item[1])
    listed = "; ".join(f"{cause} in {count:,}" for cause, count in causes[:MOST_CAUSES])
    more = f"; and {len(causes) - MOST_CAUSES} more columns" if len(causes) > MOST_CAUSES else ""
    return [f"Rows were dropped: {listed}{more}."] if causes else []


def preparation_notes(roles: Roles) -> Iterator[str]:
    if derived := roles.derived_codes():
        yield f"Derived columns: {'; '.join(f'{name} = {code}' for name, code in derived.items())}."
    if roles.subset is not None:
        rule = f" {roles.subset}" if isinstance(roles.subset, str) else ""
        kept = roles.kept
        count = "" if kept is None else f", which keeps {kept.sum():,} of {len(kept):,} rows"
        yield f"The rows are the subset{rule}{count}."


def _reordering_notes(data: pd.DataFrame, roles: Roles) -> Iterator[str]:
    for role in ROLE_KEYS:
        values = getattr(roles, role)
        is_labelled = isinstance(values, pd.Series | pd.DataFrame) and len(values) == len(data)
        is_other = is_labelled and not values.index.equals(data.index)
        if is_other and has_labels_of(values, data.index):
            yield (
                f"`{role}` is in another order than the data, and was matched to them by its "
                "index. To match by position, pass an array."
            )


def _offset_code(roles: Roles) -> Code:
    if roles.class_offsets:
        return roles.offset_code
    parts = [roles.offset_code or quoted(roles.offset)] if roles.offset is not None else []
    if roles.exposure is not None:
        parts.append(quoted(roles.exposure) and filled("np.log({})", quoted(roles.exposure)))
    total = joined(" + ", parts)
    return NO_CODE if not all(parts) else filled("I({})", total) if len(parts) > 1 else total


def has_column(data: pd.DataFrame, name: str) -> bool:
    """As in fixest, `a^b` is the factor of two columns' combinations."""
    return name in data.columns or set(name.split("^")) <= {*data.columns, *data.index.names}


def level_label(level: object) -> str:
    """A missing value turns a column of whole numbers into floats."""
    return str(level).removesuffix(".0")


def column_of(data: pd.DataFrame, name: str) -> pd.Series:
    return checked_column(data, name, name)


def checked_column(data: pd.DataFrame, given: Any, role: str) -> pd.Series:
    """The values in the data's row order, under a plain index."""
    if isinstance(given, str):
        if given not in data.columns and given in data.index.names:
            return pd.Series(data.index.get_level_values(given))
        if given not in data.columns and "^" in given and has_column(data, given):
            first, *others = (
                checked_column(data, name, role).astype(object).map(level_label, "ignore")
                for name in given.split("^")
            )
            return first.astype("string").str.cat([o.astype("string") for o in others], sep="^")
        if given not in data.columns:
            raise unknown_column(given, data.columns)
        values = data[given]
        if isinstance(values, pd.DataFrame):
            raise InputError(f"The data have {values.shape[1]} columns named {given!r}.")
    elif isinstance(given, pd.Series):
        values = _aligned(given, data, role)
    elif np.ndim(given) == 1:
        values = pd.Series(given.to_numpy() if hasattr(given, "to_pandas") else given)
    else:
        raise InputError(f"`{role}` must be one column: a name, or one value per row.")
    if len(values) != len(data):
        raise InputError(f"`{role}` has {len(values)} values, but the data have {len(data)} rows.")
    values = values.reset_index(drop=True)
    if values.dtype == object:
        values = values.infer_objects()
        is_number = pd.api.types.infer_dtype(values) in (
            "decimal",
            "floating",
            "mixed-integer-float",
        )
        # An id never passes through a float.
        if is_number and role not in ("cluster", "absorb", "strata"):
            values = pd.to_numeric(values)
    return values


def has_labels_of(values: Any, index: pd.Index) -> bool:
    are_keys = values.index.is_unique and index.is_unique and values.index.nlevels == index.nlevels
    return bool(are_keys and index.isin(values.index).all())


def refuse_longer(values: Any, data: pd.DataFrame, role: str) -> None:
    """Rows that are numbered from 0 may be any rows of a longer table. They are its first only if
    the data hold the same values under the same name."""
    given = pd.DataFrame(values).reindex(data.index)
    if not all(name in data and data[name].equals(column) for name, column in given.items()):
        raise InputError(
            f"`{role}` has {len(values)} values, but the data have {len(data)} rows, and no labels "
            "that say which they are. Pass the values of those rows alone, or a column's name."
        )


def _aligned(values: pd.Series, data: pd.DataFrame, role: str) -> pd.Series:
    if values.index.equals(index := data.index):
        return values
    if len(values) > len(index) and index.equals(pd.RangeIndex(len(index))):
        refuse_longer(values, data, role)
    if has_labels_of(values, index):
        return values.reindex(index)
    if any(labels.equals(pd.RangeIndex(len(labels))) for labels in (values.index, index)):
        return values
    raise InputError(f"The index of `{role}` does not match the data's. Pass a name or an array.")


def predicted_columns(data: pd.DataFrame, given: Any) -> dict[str, pd.Series]:
    return {
        name: checked_column(data, one, "predictions") for name, one in _predicted(given).items()
    }


def extra_columns(data: pd.DataFrame, extra: Any) -> dict[str, pd.Series]:
    if extra is None:
        return {}
    if isinstance(extra, pd.Series):
        extra = {extra.name or "extra": extra}
    if isinstance(extra, pd.DataFrame | Mapping):
        return {
            str(name): checked_column(data, values, str(name)) for name, values in extra.items()
        }
    names = [extra] if isinstance(extra, str) else list(extra)
    if not all(isinstance(name, str) for name in names):
        raise InputError("`extra` must be column names, or a DataFrame of further variables.")
    return {name: checked_column(data, name, name) for name in names}


def _numbers(values: pd.Series, role: str) -> Floats:
    if values.dtype.kind not in "fiub":
        labels = " Pass probabilities, not hard labels." * (role == "predictions")
        raise InputError(
            f"`{role}` must be numeric, but holds {listing(values.unique(), 3)}.{labels}"
        )
    return values.to_numpy(dtype=float, na_value=np.nan)


def _refuse(bad: Any, problem: str) -> None:
    if bad.any():
        raise InputError(f"{problem}: see data row {np.argmax(bad) + 1} ({bad.sum()} in all).")
