"""Checking stored results: every checksum, then every statistic and p-value from its inputs.

An audit reads numbers only. It evaluates no formula and runs no user's file.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misspec.errors import InputError
from misspec.inference.multipliers import bootstrap_pvalue
from misspec.settings import SVM_METHODS, Settings
from misspec.simulation.rates import TEST, is_swept, rejection_rates
from misspec.study.provenance import MANIFEST, digest_of
from misspec.study.stored_test import StoredTest
from misspec.tables.store import Record, checksum, read_json, read_parquet

# Draws and the adaptive test use single precision, whose rounding differs between processors.
TOLERANCE, DRAW_TOLERANCE, ADAPTIVE_TOLERANCE = 1e-7, 1e-4, 2e-3
Progress = Callable[[str], object]


@dataclass
class Audit:
    files: int = 0
    recomputed: int = 0
    problems: list[str] = field(default_factory=list)


def audit(root: Path, progress: Progress = lambda step: None) -> Audit:
    manifests = sorted([*root.glob(MANIFEST), *root.glob(f"*/{MANIFEST}")])
    if not manifests:
        raise InputError(f"{root} holds no finished study: there is no {MANIFEST} in it.")
    report = Audit()
    for config in root.glob("*/config.json"):
        if not config.with_name(MANIFEST).exists():
            report.problems.append(f"{config.with_name(MANIFEST)}: missing; did the run finish?")
    for path in manifests:
        try:
            _audit_study(path, report, progress)
        except (OSError, ValueError, KeyError, TypeError, IndexError) as error:
            report.problems.append(f"{path}: cannot be audited: {error!r}")
    return report


def _audit_study(path: Path, report: Audit, progress: Progress) -> None:
    folder, manifest = path.parent, read_json(path)
    changed = [] if digest_of(manifest) == manifest["digest"] else [f"{path}: changed"]
    for name, recorded in manifest["files"].items():
        if not (folder / name).is_file():
            changed.append(f"{folder / name}: missing")
        elif checksum(folder / name) != recorded:
            changed.append(f"{folder / name}: changed since it was written")
    # Results travel without their sources, so only a source that is there can be wrong.
    for name, recorded in manifest["sources"].items():
        source = folder.resolve().parents[1] / name
        if source.is_file() and checksum(source) != recorded:
            changed.append(f"{name}: this input changed after the run")
    report.files += len(manifest["files"])
    report.problems += changed
    if changed:
        return
    names = list(manifest["files"])
    for name in names:
        if name.endswith("/bootstrap.json"):
            progress(f"Recomputing {(folder / name).parent}")
            report.problems += _recompute_test((folder / name).parent)
            report.recomputed += 1
    if "summary.csv" in names:
        report.problems += _check_summary(folder)
    if "rates.csv" in names:
        progress(f"Recomputing {folder / 'rates.csv'}")
        report.problems += _check_rates(folder, names, manifest["config"])
        report.recomputed += 1


def _recompute_test(folder: Path) -> Iterator[str]:
    method, data = folder.name, folder.parent
    statistic, bootstrap = (read_json(folder / f"{n}.json") for n in ("statistic", "bootstrap"))
    settings = Settings(**bootstrap["settings"]["test"])
    rows = settings.theta_from if method in SVM_METHODS else "all"
    inputs = {
        "theta": data / f"theta-{rows}.json",
        "moments": data / f"moments-{rows}.parquet",
        "split": data / "split.parquet",
        "direction": folder / "direction.parquet",
    }
    test = StoredTest(method, inputs, settings)
    fresh, terms = test.statistic()
    _, draws = test.bootstrap(fresh["statistic"])
    stored_draws = read_parquet(folder / "draws.parquet")[0]["statistic"].to_numpy()
    stored_terms = read_parquet(folder / "contributions.parquet")[0]
    comparisons = [
        ("statistic.json", statistic["statistic"], fresh["statistic"]),
        ("contributions.parquet", stored_terms.iloc[:, -1], terms.iloc[:, -1]),
        ("draws.parquet", stored_draws, draws),
        ("bootstrap.json", bootstrap["statistic"], fresh["statistic"]),
        (
            "bootstrap.json",
            bootstrap["pvalue"],
            bootstrap_pvalue(bootstrap["statistic"], stored_draws),
        ),
    ]
    for variance, numbers in fresh.get("analytic", {}).items():
        comparisons += [
            ("statistic.json", statistic["analytic"][variance][k], numbers[k]) for k in numbers
        ]
    tolerance = ADAPTIVE_TOLERANCE if method == "adaptive" else TOLERANCE
    looser = {"draws.parquet": max(tolerance, DRAW_TOLERANCE)}
    wrong = [n for n, old, new in comparisons if _differ(old, new, looser.get(n, tolerance))]
    for name in dict.fromkeys(wrong):
        yield f"{folder / name}: does not follow from the stored inputs"


def _differ(stored: Any, fresh: Any, tolerance: float) -> bool:
    if np.shape(stored) != np.shape(fresh):
        return True
    margin = tolerance * np.nan_to_num(np.abs(fresh)).max(initial=0)
    return not np.allclose(stored, fresh, rtol=0, atol=margin, equal_nan=True)


def _check_summary(folder: Path) -> Iterator[str]:
    for row in pd.read_csv(folder / "summary.csv").to_dict("records"):
        stored = read_json(folder / row["file"])
        numbers = stored["analytic"][row["variance"]] if row["inference"] == "analytic" else stored
        if any(_differ(row[key], numbers[key], TOLERANCE) for key in ("statistic", "pvalue")):
            yield f"{folder / 'summary.csv'}: disagrees with {row['file']}"


def _check_rates(folder: Path, names: list[str], config: Record) -> Iterator[str]:
    study = next(value for value in config.values() if isinstance(value, dict))
    chunks = [read_parquet(folder / name)[0] for name in names if name.startswith("pvalues/")]
    fresh = rejection_rates(pd.concat(chunks), study["levels"])
    swept = is_swept(fresh)
    for name, expected in (("rates.csv", fresh[~swept]), ("sensitivity.csv", fresh[swept])):
        stored = pd.read_csv(
            folder / name, dtype={"grid": str, "design": str}, float_precision="round_trip"
        )
        keys = [key for key in (*TEST, "level") if key in stored]
        old, new = (
            t.sort_values(keys)["rejection_rate"].to_numpy(float) for t in (stored, expected)
        )
        if _differ(old, new, TOLERANCE):
            yield f"{folder / name}: does not follow from the stored p-values"
