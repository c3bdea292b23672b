"""Size, power and the naming of culprits, on a set of designs.

    python benchmarks/power.py SET [--reps 200] [--only REGEX] [--draws 999] [--method adaptive]

SET is a module in designs/. `named` is the share of rejections whose first finding gives exactly
the culprit's variables, `among` the share in which it has them all, and `withheld` the share
of results with no verdict. The arena's rates stand beside its peers'.
"""

import argparse
import re
import warnings
import zlib
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import pandas as pd
from designs.files import in_files
from threadpoolctl import threadpool_limits

from misspec import spec_test

PEERS = pd.read_csv(Path(__file__).parent / "designs" / "peers.csv", index_col="design")


def replicate(rep: int, name: str, given: argparse.Namespace) -> tuple[float, ...]:
    warnings.simplefilter("ignore")
    chosen = import_module(f"designs.{given.set}")
    arguments = chosen.DESIGNS[name](np.random.default_rng([zlib.crc32(name.encode()), rep]))
    with in_files(arguments, given.files) as arguments:
        result = spec_test(**arguments, method=given.method, n_boot=given.draws, rng=rep)
    rejected, named, among = result.is_rejected, np.nan, np.nan
    if rejected and result.findings and (culprit := chosen.CULPRITS.get(name)) is not None:
        first = result.findings[0]
        named = tuple(first.variables) == culprit if culprit else first.kind == "link"
        among = set(culprit) <= set(first.variables) if culprit else named
    alarms = (
        result.checks[n].pvalue <= 0.05 if n in result.checks else np.nan for n in given.checks
    )
    return rejected, named, among, bool(result.withheld), *alarms


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("set")
    parser.add_argument("--reps", type=int, default=200)
    parser.add_argument("--only", default="")
    parser.add_argument("--draws", type=int, default=999)
    parser.add_argument("--method", default="adaptive")
    parser.add_argument("--files", type=int, default=0, help="read in batches from so many")
    parser.add_argument("--checks", nargs="*", default=[], help="these checks' rates too")
    given = parser.parse_args()
    names = [n for n in import_module(f"designs.{given.set}").DESIGNS if re.search(given.only, n)]
    peers = PEERS if given.set == "arena" else PEERS.iloc[:, :0]
    rates = peers.reindex(names)
    print(
        f"{'design':28}",
        *(f"{c:>12}" for c in ("rejected", "named", "among", "withheld", *given.checks, *peers)),
    )
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for name in names:
            run = partial(replicate, name=name, given=given)
            outcomes = pd.DataFrame(pool.map(run, range(given.reps), chunksize=5), dtype=float)
            cells = [*outcomes.mean(), *rates.loc[name, list(peers)]]
            rates.loc[name, "misspec"] = cells[0]
            print(f"{name:28}", *(f"{c:12.3f}".replace("nan", "   ") for c in cells), flush=True)
    is_null = rates.index.str.startswith("null")
    summary = {"largest size": rates[is_null].max(), "mean power": rates[~is_null].mean()}
    print("", pd.DataFrame(summary).round(3), sep="\n")


if __name__ == "__main__":
    main()
