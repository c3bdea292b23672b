"""The intermediate files of a test. `results/README.md` describes their columns."""

from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misspec.dependence.neighbours import Neighbours
from misspec.dependence.split import Split
from misspec.dependence.table import LABELS, dependence_of
from misspec.diagnosis.checks.table import run_checks
from misspec.diagnosis.concluding import fit_record
from misspec.formula_code import Code
from misspec.models.covariates import Covariates
from misspec.models.fit import About, Equation, Fit, Moments, Sample, Traits
from misspec.models.implied import Implied
from misspec.structure.stage import with_neighbours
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
    fit, checked = run_checks(fit)
    fit = replace(refit or fit, about=fit.about)
    save_fit(theta_path, moments_path, fit, fit_record(fit, checked), record)
    return fit


def save_fit(
    theta_path: Path, moments_path: Path, fit: Fit, summary: Record, record: Record
) -> None:
    sample = fit.sample
    columns = {"row": sample.row, "weight": sample.weights, **sample.dependence.labels}
    if (found := fit.neighbours) and found.blocks:
        columns |= {f"found:{name}": codes for name, codes in found.blocks.labels.items()}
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
    table = pd.DataFrame({name: values for name, values in columns.items() if values is not None})
    write_parquet(moments_path, table, record)
    facts = {
        "codes": {
            v.name: v.code
            for v in (*sample.covariates.variables, *sample.outer)
            if v.code is not None
        },
        "time": sample.time,
        "implied": [
            {name: value for name, value in vars(c).items() if not isinstance(value, np.ndarray)}
            for c in sample.implied
        ],
        "equations": [asdict(part.equation) for part in fit.by_equation],
        "neighbours": found and {name: v for name, v in vars(found).items() if name != "blocks"},
    }
    write_json(theta_path, {**summary, **facts, **record})


def load_fit(theta_path: Path, moments_path: Path) -> Fit:
    table = dict(read_parquet(moments_path)[0])
    stored = current_fit_record(read_json(theta_path), table)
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
        moments = Moments(**{**arrays, "is_partial": traits.has_several_residuals})
        equations.append((Equation(**equation), moments))
    (equation, moments), *further = equations
    parts = stored["theta"], About(**stored["about"]), traits, equation, tuple(further)
    fit = Fit(sample, moments, *parts)
    if "neighbours" not in stored:
        # Formats 1 to 3 left them to be found again.
        return with_neighbours(fit)
    labels = {name: codes.to_numpy() for name, codes in _group(table, "found").items()}
    blocks = dependence_of(len(rows), labels) if labels else None
    found = stored["neighbours"]
    return replace(fit, neighbours=found and Neighbours(**found, blocks=blocks))


def _group(table: Record, prefix: str) -> Record:
    return {
        n.partition(":")[2]: values for n, values in table.items() if n.startswith(f"{prefix}:")
    }


def _array(table: Record, name: str) -> Any:
    if columns := _group(table, name):
        return np.array(list(columns.values())).T
    return table[name].to_numpy() if name in table else None
