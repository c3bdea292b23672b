"""A search for right models that the adaptive test, or a check, gets wrong.

    python benchmarks/edge_search.py SEED [--combinations 2] [--only REGEX]

Every family meets every kind of dependence, under random combinations of strain. Each is screened
cheaply, and each suspect is then run on fresh data sets. The exit status is 1 if one is confirmed.
"""

import argparse
import re
import sys
import warnings
from concurrent.futures import Executor, ProcessPoolExecutor
from functools import partial
from itertools import product

import pandas as pd
from designs.combinations import DEPENDENCE, GROUPED, Combination
from scipy.stats import binom
from threadpoolctl import threadpool_limits

from misspec import InputError, spec_test
from misspec.dependence.table import SCHEMES
from misspec.models.table import FAMILIES
from misspec.numerics.randomness import stream

SCREENING, CONFIRMING = 20, 150
LEVEL, LARGEST_SIZE = 0.05, 0.07
# A wrong size shows sooner in the share of p-values under 0.2. A withheld one counts as under
# it where too few are sought, and as over it where too many are.
WIDE = ["wide", "given_wide"]
WIDE_LEVEL, FEWEST_WIDE = 0.2, 0.08
SUSPECT_PVALUE, CONFIRMED_PVALUE = 0.02, 0.01


def outcome(case: Combination, seed: int, rep: int) -> dict[str, float]:
    """It is empty if the data set is refused. Only checks that should be quiet are counted."""
    warnings.simplefilter("ignore")
    try:
        given = case(stream(seed, case.family, case.dependence, str(case), rep))
        result = spec_test(**given, n_boot=99, rng=rep)
    except InputError:
        return {}
    is_wide = result.pvalue is not None and result.pvalue <= WIDE_LEVEL
    alarms = {n: c.pvalue <= LEVEL for n, c in result.checks.items() if n in case.quiet_checks}
    found = {"withheld": result.pvalue is None, "wide": is_wide or result.pvalue is None}
    return {"test": result.is_rejected, **found, "given_wide": is_wide, **alarms}


def run(pool: Executor, case: Combination, seed: int, reps: range) -> pd.DataFrame:
    outcomes = pool.map(partial(outcome, case, seed), reps, chunksize=5)
    return pd.DataFrame(filter(None, outcomes), dtype=float)


def faults(runs: pd.DataFrame, size: float, wide: float, pvalue: float) -> list[str]:
    """What is clearly beyond these rates. `test` counts every rejection."""
    found = [
        f"{name} {values.mean():.3f}"
        for name, values in runs.drop(columns=["withheld", *WIDE], errors="ignore").items()
        if binom.sf(values.sum() - 1, values.count(), size) < pvalue
    ]
    if (
        len(runs)
        and binom.sf(runs.given_wide.sum() - 1, len(runs), size / LEVEL * WIDE_LEVEL) < pvalue
    ):
        found.append(
            f"test {runs.test.mean():.3f}, and {runs.given_wide.mean():.3f} at {WIDE_LEVEL}"
        )
    if len(runs) and binom.cdf(runs.wide.sum(), len(runs), wide) < pvalue:
        found.append(f"almost never rejects: {runs.wide.mean():.3f} at {WIDE_LEVEL}")
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seed", type=int)
    parser.add_argument("--combinations", type=int, default=2)
    parser.add_argument("--only", default="")
    given = parser.parse_args()
    kinds = [DEPENDENCE[labels] for labels in (*SCHEMES, None)]
    pairs = [*product(FAMILIES, kinds), *((f, kind) for kind in GROUPED for f in GROUPED[kind])]
    cells = ((*pair, j) for pair in pairs for j in range(given.combinations))
    cases = [Combination.draw(f, kind, stream(given.seed, f, kind, j)) for f, kind, j in cells]
    cases = [case for case in cases if re.search(given.only, f"{case.family} {case.dependence}")]
    screened, suspects, confirmed = [], 0, 0
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for case in cases:
            runs = run(pool, case, given.seed, range(SCREENING))
            screened.append(runs.assign(family=case.family, kind=case.dependence))
            if not faults(runs, LEVEL, WIDE_LEVEL, SUSPECT_PVALUE):
                continue
            runs = run(pool, case, given.seed, range(SCREENING, SCREENING + CONFIRMING))
            found = faults(runs, LARGEST_SIZE, FEWEST_WIDE, CONFIRMED_PVALUE)
            suspects, confirmed = suspects + 1, confirmed + bool(found)
            verdict = "; ".join(found) or f"not confirmed, test {runs.test.mean():.3f}"
            print(f"{case.family}, {case.dependence} ({case}): {verdict}", flush=True)
    whole = pd.concat(screened).drop(columns=WIDE)
    print(f"\n{len(cases)} cases, {len(whole)} results, {suspects} suspects, {confirmed} confirmed")
    whole["test"] = whole.test.mask(whole.withheld == 1)
    for key in ("kind", "family"):
        print(
            "",
            whole.groupby(key, sort=False).mean(numeric_only=True).round(3).to_string(),
            sep="\n",
        )
    print("", whole.mean(numeric_only=True).round(3).to_string(), sep="\n")
    sys.exit(confirmed > 0)


if __name__ == "__main__":
    main()
