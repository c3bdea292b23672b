"""Whether a study's stored numbers follow from the files before them."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from misspec.diagnosis.concluding import retests_of
from misspec.diagnosis.findings import Gap, relevance_of
from misspec.diagnosis.gap.replay import GAP_REVISION, OLDEST_REPLAYED, replay_gap
from misspec.diagnosis.ranking import SIGNIFICANT
from misspec.diagnosis.verdict import Conclusion
from misspec.diagnosis.withholding import decide, widened
from misspec.methods.base import Method, pvalue_of
from misspec.methods.table import entry_of
from misspec.partitioned.method import summed_test
from misspec.settings import Settings
from misspec.simulation.rates import TEST, is_swept, rejection_rates
from misspec.study.paths import files_before_learning
from misspec.study.stored_sums import added
from misspec.study.stored_test import load_test
from misspec.study.summary import GAP_KEYS
from misspec.tables.store import Arrays, Record, read_arrays, read_json, read_parquet

# Draws and gaps use single precision, whose rounding differs between processors.
TOLERANCE, DRAW_TOLERANCE, GAP_TOLERANCE = 1e-7, 1e-4, 5e-3
# That rounding can move so many of a second reading's draws past its statistic.
RETEST_MARGIN = 3.5


def recompute_test(folder: Path, sums: list[Path]) -> tuple[list[str], str]:
    """The problems, and what could not be recomputed. A table in batches has its jobs' `sums`."""
    method, learns = folder.name, entry_of(folder.name).learns
    statistic, bootstrap = (read_json(folder / f"{n}.json") for n in ("statistic", "bootstrap"))
    settings = Settings(**bootstrap["settings"]["test"])
    replay = read_arrays(folder / "replay.parquet") if bootstrap["format_version"] > 1 else None
    if sums:
        test, fresh = None, summed_test(method).recompute(added(sums), replay or {})
        is_impossible = bool(read_arrays(folder.parent / "fit.parquet")["sums.impossible"])
    else:
        inputs = files_before_learning(method, settings.theta_from)
        test = load_test(method, {k: folder.parent / name for k, name in inputs.items()}, settings)
        fresh = test.recompute(
            read_parquet(folder / "direction.parquet") if learns else None, replay
        )
        is_impossible = bool(test.fit.about.impossible)
    draws = read_parquet(folder / "draws.parquet")[0]["statistic"].to_numpy()
    terms = read_parquet(folder / "contributions.parquet")[0].iloc[:, -1]
    close, first = fresh.tolerance, slice(None if fresh.draws is None else len(fresh.draws))
    stored = Conclusion.from_record(bootstrap)
    own = pvalue_of(bootstrap["statistic"], draws, is_impossible)
    comparisons = [
        ("statistic.json", statistic["statistic"], fresh.statistic, close),
        ("contributions.parquet", terms, fresh.terms, close),
        ("draws.parquet", draws[first], fresh.draws, max(close, DRAW_TOLERANCE)),
        ("draws.parquet", len(draws), settings.n_boot, 0),
        ("bootstrap.json", bootstrap["statistic"], statistic["statistic"], DRAW_TOLERANCE),
        ("bootstrap.json", float(_is_decided_rightly(stored, own, test)), 1.0, 0),
    ]
    for variance, numbers in fresh.analytic.items():
        given = statistic["analytic"][variance]
        keys = ["statistic"] if given.get("withheld") and given["pvalue"] is None else numbers
        comparisons += [("statistic.json", given[key], numbers[key], close) for key in keys]
    left_out = fresh.gap
    if stored.retests and test:
        if bootstrap["revision"] != test.revision or bootstrap["settings"].get("learner"):
            left_out = "the second readings, which need the revision and the learner that ran"
        else:
            again = [retest.pvalue for retest in retests_of(test, measures_gap=False)]
            pvalues = [retest.pvalue for retest in stored.retests]
            is_near = len(again) == len(pvalues) and np.allclose(
                again, pvalues, 0, RETEST_MARGIN / len(draws)
            )
            comparisons.append(("bootstrap.json", float(is_near), 1.0, 0))
    if bootstrap.get("gap") and test is None:
        left_out = "the gap of a table in batches, which needs the formula"
    elif bootstrap.get("gap") and replay and test:
        # Before format 4, blocks that the test had found were not stored.
        has_blocks = any("blocks of neighbouring rows" in note for note in stored.notes)
        is_current = OLDEST_REPLAYED <= bootstrap["gap_revision"] <= GAP_REVISION
        is_current &= bootstrap["format_version"] > 3 or not has_blocks
        comparisons += _gap_comparisons(bootstrap, own, test, replay) if is_current else []
        left_out = left_out if is_current else "the gap: an earlier revision measured it"
    wrong = [
        f"{folder / name}: does not follow from the stored inputs"
        for name, value, expected, tolerance in comparisons
        if expected is not None and _differ(value, expected, tolerance)
    ]
    return list(dict.fromkeys(wrong)), left_out


def check_pvalue(folder: Path) -> list[str]:
    """Without the rows, only whether the verdict follows from the statistic and its draws."""
    statistic, bootstrap = (read_json(folder / f"{n}.json") for n in ("statistic", "bootstrap"))
    draws = read_parquet(folder / "draws.parquet")[0]["statistic"].to_numpy()
    is_impossible = read_json(folder.parent / "theta-all.json")["about"].get("impossible")
    own = pvalue_of(bootstrap["statistic"], draws, bool(is_impossible))
    is_right = _is_decided_rightly(Conclusion.from_record(bootstrap), own, None)
    is_right &= not _differ(bootstrap["statistic"], statistic["statistic"], DRAW_TOLERANCE)
    return [] if is_right else [f"{folder / 'bootstrap.json'}: does not follow from its draws"]


def _is_decided_rightly(stored: Conclusion, own: float, test: Method | None) -> bool:
    """Whether the p-value, or its absence, follows from the draws, the doubts and the readings."""
    decision = decide(own, stored.doubts, stored.retests, stored.policy)
    is_complete = (
        test is None
        or bool(test.fit.about.impossible)
        or {*test.fit.about.doubts} <= {*stored.doubts}
    )
    is_complete &= test is None or len(test.readings) == len(stored.retests)
    is_adjusted = all(finding.pvalue >= (stored.pvalue or 2) for finding in stored.findings)
    is_same = (decision.pvalue, bool(decision.withheld)) == (stored.pvalue, bool(stored.withheld))
    return is_complete and is_adjusted and is_same


def _gap_comparisons(bootstrap: Record, own: float, test: Method, replay: Arrays) -> list[Any]:
    stored, tolerance = Gap(**bootstrap["gap"]), bootstrap["tolerance"]
    retests = Conclusion.from_record(bootstrap).retests
    fresh = widened(replay_gap(test.fit, replay, own <= SIGNIFICANT), retests)
    sizes = (np.array([gap.low, gap.estimate, gap.high]) / fresh.high for gap in (stored, fresh))
    is_judged = bootstrap["relevance"] == (tolerance and relevance_of(stored, tolerance))
    return [("bootstrap.json", *sizes, GAP_TOLERANCE), ("bootstrap.json", float(is_judged), 1.0, 0)]


def _differ(stored: Any, fresh: Any, tolerance: float) -> bool:
    if np.shape(stored) != np.shape(fresh):
        return True
    # A statistic on a log scale can be near zero by chance, so the margin has a floor there.
    size = np.nan_to_num(np.abs(fresh)).max(initial=float(tolerance > DRAW_TOLERANCE))
    return not np.allclose(stored, fresh, rtol=0, atol=tolerance * size, equal_nan=True)


def check_tables(folder: Path) -> Iterator[str]:
    """`summary.csv` and `findings.csv` against the files that they were gathered from."""
    found = {}
    for row in _read_csv(folder / "summary.csv").to_dict("records"):
        stored = read_json(folder / row["file"])
        numbers = stored["analytic"][row["variance"]] if row["inference"] == "analytic" else stored
        pairs = (
            (row[key], np.nan if numbers[key] is None else numbers[key])
            for key in ("statistic", "pvalue")
        )
        if any(_differ(*pair, TOLERANCE) for pair in pairs):
            yield f"{folder / 'summary.csv'}: disagrees with {row['file']}"
        gap = stored.get("gap") or {}
        if any(_differ(row[f"gap_{key}"], gap[key], TOLERANCE) for key in GAP_KEYS if gap):
            yield f"{folder / 'summary.csv'}: disagrees with the gap in {row['file']}"
        for rank, finding in enumerate(stored.get("findings", ()), 1):
            found[row["dataset"], rank] = finding["kind"], finding["pvalue"]
    for row in _read_csv(folder / "findings.csv").to_dict("records"):
        kind, pvalue = found.get((row["dataset"], row["rank"]), (None, np.nan))
        if row["kind"] != kind or _differ(row["pvalue"], pvalue, TOLERANCE):
            yield f"{folder / 'findings.csv'}: disagrees with the findings of {row['dataset']}"


def check_rates(folder: Path, names: list[str], config: Record) -> Iterator[str]:
    study = next(value for value in config.values() if isinstance(value, dict))
    chunks = [read_parquet(folder / name)[0] for name in names if name.startswith("pvalues/")]
    fresh = rejection_rates(pd.concat(chunks), study["levels"])
    swept = is_swept(fresh)
    for name, expected in (("rates.csv", fresh[~swept]), ("sensitivity.csv", fresh[swept])):
        stored = _read_csv(folder / name)
        keys = [key for key in (*TEST, "level") if key in stored]
        old, new = (
            t.sort_values(keys)["rejection_rate"].to_numpy(float) for t in (stored, expected)
        )
        if _differ(old, new, TOLERANCE):
            yield f"{folder / name}: does not follow from the stored p-values"


def _read_csv(path: Path) -> pd.DataFrame:
    names = dict.fromkeys(("dataset", "grid", "design"), str)
    return pd.read_csv(path, dtype=names, keep_default_na=False, na_values=[""])
