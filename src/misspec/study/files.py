"""The intermediate files of a test. `results/README.md` describes their columns."""

from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misspec.dependence.correlation import Correlation
from misspec.dependence.split import Split
from misspec.dependence.table import LABELS, dependence_of
from misspec.diagnosis.checks.table import run_checks
from misspec.diagnosis.fit_record import fit_record
from misspec.doubts import Doubt
from misspec.formula_code import Code
from misspec.models.covariates import Covariates
from misspec.models.fit import About, Equation, Fit, Moments, Reading, Sample, Structure, Traits
from misspec.models.implied import Implied
from misspec.study.migration import current_fit_record
from misspec.tables.store import (
    Record,
    equation_prefix,
    of_equation,
    read_json,
    read_parquet,
    write_json,
    write_parquet,
)


def save_split(path: Path, split: Split, sample: Sample, record: Record) -> None:
    rows = sample.row[np.concatenate([split.train, split.test])]
    part = np.repeat(["train", "test"], [len(split.train), len(split.test)])
    write_parquet(path, pd.DataFrame({"row": rows, "part": part}), record)


def load_split(path: Path, sample: Sample) -> Split:
    table = read_parquet(path)[0]
    positions = np.searchsorted(sample.row, table["row"].to_numpy())
    return Split(positions[table["part"] == "train"], positions[table["part"] == "test"])


def save_checked_fit(
    theta_path: Path, moments_path: Path, fit: Fit, record: Record, refit: Fit | None = None
) -> Fit:
    """The further checks are those of `fit`, also where a `refit` is stored in its place."""
    checked, fit = run_checks(fit), refit or fit
    columns, facts = _columns(fit), fit_record(fit, checked) | _facts(fit)
    facts["readings"], own = [], dict(columns)
    for number, reading in enumerate(fit.structure.readings, 1):
        others, prefix = _columns(reading.fit), f"reading{number}."
        columns |= {prefix + name: values for name, values in _on_rows_of(own, others).items()}
        words = {"doubt": asdict(reading.doubt), "first": reading.first, "second": reading.second}
        facts["readings"].append({**words, "columns": list(others), **_facts(reading.fit)})
    write_parquet(moments_path, pd.DataFrame(columns), record)
    write_json(theta_path, {**facts, **record})
    return fit


def _on_rows_of(own: Record, others: Record) -> Record:
    """Another reading's columns, where they differ. Each row stands in it so many `times`."""
    if np.array_equal(own["row"], others["row"]):
        is_same = {
            n: n in own and pd.Series(v).equals(pd.Series(own[n])) for n, v in others.items()
        }
        return {name: values for name, values in others.items() if not is_same[name]}
    rows = pd.Index(own["row"])
    places = (
        rows.get_indexer(others["row"])
        if rows.is_unique
        else np.flatnonzero(rows.isin(others["row"]))
    )
    source = np.zeros(len(rows), dtype=int)
    source[places] = np.arange(len(places))
    moved = {name: values[source] for name, values in others.items()}
    return moved | {"times": np.bincount(places, minlength=len(rows))}


def _columns(fit: Fit) -> Record:
    sample = fit.sample
    columns = {"row": sample.row, "weight": sample.weights, **sample.dependence.labels}
    if units := fit.structure.units:
        columns |= {f"found:{name}": codes for name, codes in units.labels.items()}
    for number, part in enumerate(fit.by_equation):
        prefix = equation_prefix(number)
        for name, values in part.moments.arrays.items():
            if values.ndim == 2:
                columns |= {f"{prefix}{name}:{j}": column for j, column in enumerate(values.T)}
            else:
                columns[prefix + name] = values
    columns |= {f"covariate:{name}": v for name, v in sample.covariates.to_columns().items()}
    columns |= {f"outer:{variable.name}": variable.values for variable in sample.outer}
    for number, condition in enumerate(sample.implied):
        columns[f"implied_{number}"] = condition.along
        columns |= {
            f"implied_{number}_direction:{j}": v for j, v in enumerate(condition.directions.T)
        }
    return {name: values for name, values in columns.items() if values is not None}


def _facts(fit: Fit) -> Record:
    sample, found = fit.sample, asdict(replace(fit.structure, units=None, readings=()))
    variables = *sample.covariates.variables, *sample.outer
    return {
        **{"theta": fit.theta, "about": asdict(fit.about), "traits": asdict(fit.traits)},
        "n_dropped": sample.n_dropped,
        "codes": {v.name: v.code for v in variables if v.code is not None},
        "time": sample.time,
        "implied": [
            {name: value for name, value in vars(c).items() if not isinstance(value, np.ndarray)}
            for c in sample.implied
        ],
        "equations": [asdict(part.equation) for part in fit.by_equation],
        "is_partial": fit.moments.is_partial,
        "structure": {name: v for name, v in found.items() if name not in ("units", "readings")},
    }


def load_fit(theta_path: Path, moments_path: Path) -> Fit:
    table = read_parquet(moments_path)[0]
    stored = current_fit_record(read_json(theta_path), dict(table))
    fit = _fit_from(stored, dict(table))
    for number, facts in enumerate(stored.get("readings", ()), 1):
        prefix = f"reading{number}."
        own = table.loc[table.index.repeat(table.get(f"{prefix}times", 1))]
        columns = {name: own.get(prefix + name, own.get(name)) for name in facts["columns"]}
        words = Doubt(**facts["doubt"]), facts["first"], facts["second"]
        fit = fit.with_reading(Reading(*words, _fit_from(facts, columns)))
    return fit


def _fit_from(stored: Record, table: Record) -> Fit:
    traits, rows = Traits(**stored["traits"]), table["row"].to_numpy()
    codes = {name: Code.read(code) for name, code in stored["codes"].items()}
    covariates, outer = (
        Covariates.from_columns(_group(table, prefix), codes) for prefix in ("covariate", "outer")
    )
    dependence = dependence_of(len(rows), {n: table[n].to_numpy() for n in LABELS if n in table})
    weights, n_dropped, time = _array(table, "weight"), stored["n_dropped"], stored["time"]
    implied = tuple(
        Implied(_array(table, f"implied_{j}_direction"), _array(table, f"implied_{j}"), **words)
        for j, words in enumerate(stored.get("implied", ()))
    )
    sample = Sample(
        rows, covariates, dependence, weights, n_dropped, time, outer.variables, implied
    )
    equations = []
    for number, equation in enumerate(stored["equations"]):
        own = of_equation(table, number)
        arrays = {field.name: _array(own, field.name) for field in fields(Moments)}
        if arrays["gradient"] is None:
            arrays["gradient"] = np.empty((len(rows), 0))
        moments = Moments(**{**arrays, "is_partial": stored["is_partial"]})
        equations.append((Equation(**equation), moments))
    (equation, moments), *further = equations
    doubts = tuple(Doubt(**doubt) for doubt in stored["about"].get("doubts", ()))
    about = About(**stored["about"] | {"doubts": doubts})
    parts = stored["theta"], about, traits, equation, tuple(further)
    return Fit(sample, moments, *parts, structure=_structure(stored, table))


def _structure(stored: Record, table: Record) -> Structure:
    """Formats 1 to 3 have none, and their audit needs none."""
    if not (found := stored.get("structure")):
        return Structure()
    labels = {name: codes.to_numpy() for name, codes in _group(table, "found").items()}
    return Structure(
        in_order=found["in_order"] and Correlation(**found["in_order"]),
        on_map=found["on_map"] and Correlation(**found["on_map"]),
        units=dependence_of(len(table["row"]), labels) if labels else None,
        note=found["note"],
        doubt=found["doubt"] and Doubt(**found["doubt"]),
        ids=tuple(found["ids"]),
    )


def _group(table: Record, prefix: str) -> Record:
    return {
        n.partition(":")[2]: values for n, values in table.items() if n.startswith(f"{prefix}:")
    }


def _array(table: Record, name: str) -> Any:
    if columns := _group(table, name):
        return np.array(list(columns.values())).T
    return table[name].to_numpy() if name in table else None
