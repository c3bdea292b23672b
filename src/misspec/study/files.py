"""The intermediate files of a test. `results/README.md` describes their columns."""

from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pandas as pd

from misspec.arrays import Floats, Ints
from misspec.directions.catalogue import SHAPELESS
from misspec.directions.kernels import Kernel
from misspec.directions.learned import Learned
from misspec.directions.split import Split
from misspec.directions.svm import SvmDirection
from misspec.models.base import About, Fit, Moments, Sample
from misspec.models.covariates import Covariates
from misspec.tables.store import Record, read_json, read_parquet, write_json, write_parquet

MATRICES = ("gradient", "instruments")


def save_split(path: Path, split: Split, sample: Sample, record: Record) -> None:
    rows = sample.row[np.concatenate([split.train, split.test])]
    part = np.repeat(["train", "test"], [len(split.train), len(split.test)])
    write_parquet(path, pd.DataFrame({"row": rows, "part": part}), record)


def load_split(path: Path, sample: Sample) -> Split:
    table = read_parquet(path)[0]
    positions = _positions(table["row"], sample)
    return Split(positions[table["part"] == "train"], positions[table["part"] == "test"])


def save_fit(theta_path: Path, moments_path: Path, fit: Fit, record: Record) -> None:
    sample = fit.sample
    columns = {"row": sample.row, "weight": sample.weights, "cluster": sample.cluster}
    for name, values in vars(fit.moments).items():
        if name in MATRICES and values is not None:
            columns |= {f"{name}:{j}": column for j, column in enumerate(values.T)}
        else:
            columns[name] = values
    columns |= {f"covariate:{name}": v for name, v in sample.covariates.to_columns().items()}
    table = pd.DataFrame({name: values for name, values in columns.items() if values is not None})
    write_parquet(moments_path, table, record)
    counts = {"nobs": len(sample), "n_dropped": sample.n_dropped, "n_clusters": sample.n_clusters}
    write_json(theta_path, {"theta": fit.theta, "about": asdict(fit.about), **counts, **record})


def load_fit(theta_path: Path, moments_path: Path) -> Fit:
    stored, table = read_json(theta_path), read_parquet(moments_path)[0]

    def group(prefix: str) -> dict[str, pd.Series]:
        return {n.partition(":")[2]: table[n] for n in table.columns if n.startswith(f"{prefix}:")}

    def array(name: str) -> np.ndarray | None:
        if columns := group(name):
            return np.array(list(columns.values())).T
        return table[name].to_numpy() if name in table else None

    covariates = Covariates.from_columns(group("covariate"))
    rows = table["row"].to_numpy()
    sample = Sample(rows, covariates, array("weight"), array("cluster"), stored["n_dropped"])
    moments = Moments(**{field.name: array(field.name) for field in fields(Moments)})  # type: ignore[arg-type]
    return Fit(sample, moments, stored["theta"], About(**stored["about"]))


def save_svm_direction(path: Path, direction: SvmDirection, sample: Sample, record: Record) -> None:
    columns = {name: getattr(direction, name) for name in ("alpha", "label", "shifted", "eta")}
    table = pd.DataFrame({"row": sample.row[direction.support], **columns})
    write_parquet(path, table, {"kernel": asdict(direction.kernel), **record})


def load_svm_direction(path: Path, sample: Sample) -> SvmDirection:
    table, record = read_parquet(path)
    parts = (table[name].to_numpy() for name in ("alpha", "label", "shifted"))
    return SvmDirection(Kernel(**record["kernel"]), _positions(table["row"], sample), *parts)


def save_learned(path: Path, learned: Learned, rows: Ints, record: Record) -> None:
    """`rows` are the data's rows in the adaptive test's shuffled order."""
    columns: dict[str, Floats | Ints] = {"row": rows}
    for family, values in learned.values.items():
        for position, direction in zip(learned.picked.get(family, [0]), values, strict=True):
            columns[f"{family}:{position}"] = direction
    write_parquet(path, pd.DataFrame(columns), record)


def load_learned(path: Path) -> Learned:
    table = read_parquet(path)[0].drop(columns="row")
    by_family: dict[str, list[int]] = {}
    for name in table.columns:
        family, _, position = name.partition(":")
        by_family.setdefault(family, []).append(int(position))
    values = {
        f: np.array([table[f"{f}:{p}"] for p in positions]) for f, positions in by_family.items()
    }
    picked = {f: np.array(p) for f, p in by_family.items() if f not in SHAPELESS}
    return Learned(values, picked)


def _positions(rows: pd.Series, sample: Sample) -> Ints:
    return np.searchsorted(sample.row, rows.to_numpy())
