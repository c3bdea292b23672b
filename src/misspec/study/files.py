"""The intermediate files of a test. `results/README.md` describes their columns."""

from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pandas as pd

from misspec.dependence.split import Split
from misspec.dependence.table import LABELS, dependence_of
from misspec.models.base import About, Fit, Moments, Sample, Traits
from misspec.models.covariates import Covariates
from misspec.study.migration import current_fit_record
from misspec.tables.store import Record, read_json, read_parquet, write_json, write_parquet

MATRICES = ("gradient", "instruments", "effects")


def save_split(path: Path, split: Split, sample: Sample, record: Record) -> None:
    rows = sample.row[np.concatenate([split.train, split.test])]
    part = np.repeat(["train", "test"], [len(split.train), len(split.test)])
    write_parquet(path, pd.DataFrame({"row": rows, "part": part}), record)


def load_split(path: Path, sample: Sample) -> Split:
    table = read_parquet(path)[0]
    positions = np.searchsorted(sample.row, table["row"].to_numpy())
    return Split(positions[table["part"] == "train"], positions[table["part"] == "test"])


def save_fit(theta_path: Path, moments_path: Path, fit: Fit, record: Record) -> None:
    sample = fit.sample
    columns = {"row": sample.row, "weight": sample.weights, **sample.dependence.labels}
    for name, values in vars(fit.moments).items():
        if name in MATRICES and values is not None:
            columns |= {f"{name}:{j}": column for j, column in enumerate(values.T)}
        else:
            columns[name] = values
    columns |= {f"covariate:{name}": v for name, v in sample.covariates.to_columns().items()}
    table = pd.DataFrame({name: values for name, values in columns.items() if values is not None})
    write_parquet(moments_path, table, record)
    facts = {
        "theta": fit.theta,
        "about": asdict(fit.about),
        "traits": asdict(fit.traits),
        "codes": {v.name: v.code for v in sample.covariates.variables if v.code is not None},
        "time": sample.time,
        "nobs": len(sample),
        "n_dropped": sample.n_dropped,
        "n_clusters": sample.dependence.n_clusters,
    }
    write_json(theta_path, {**facts, **record})


def load_fit(theta_path: Path, moments_path: Path) -> Fit:
    stored, table = current_fit_record(read_json(theta_path)), read_parquet(moments_path)[0]

    def group(prefix: str) -> dict[str, pd.Series]:
        return {n.partition(":")[2]: table[n] for n in table.columns if n.startswith(f"{prefix}:")}

    def array(name: str) -> np.ndarray | None:
        if columns := group(name):
            return np.array(list(columns.values())).T
        return table[name].to_numpy() if name in table else None

    covariates = Covariates.from_columns(group("covariate"), stored.get("codes"))
    rows = table["row"].to_numpy()
    dependence = dependence_of(len(rows), {n: table[n].to_numpy() for n in LABELS if n in table})
    sample = Sample(
        rows, covariates, dependence, array("weight"), stored["n_dropped"], stored.get("time")
    )
    moments = Moments(**{field.name: array(field.name) for field in fields(Moments)})  # type: ignore[arg-type]
    return Fit(
        sample, moments, stored["theta"], About(**stored["about"]), Traits(**stored["traits"])
    )
