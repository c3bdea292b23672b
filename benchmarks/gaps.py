"""How often the gap's bounds cover the truth, and how wide they are.

python benchmarks/gaps.py [--reps 20] [--only REGEX] [--beyond] [--seed 0] [--rows N]
"""

import argparse
import re
import warnings
import zlib
from itertools import product

import numpy as np
import pandas as pd
from designs.files import in_files
from designs.gaps import BEYOND, SETTINGS, SHAPES, Design
from joblib import Parallel, delayed

from misspec import spec_test

# These are rows, and the departure's size in the index: too small to find, and then plain.
SIZES = [(400, 0.2), (4000, 0.25)]


def run(
    setting: str, shape: str, rows: int, size: float, reps: int, seed: int, files: int
) -> pd.DataFrame:
    size *= 1 if SETTINGS[setting].family == "gaussian" else 2
    design, found = Design(SETTINGS[setting], (SHAPES | BEYOND)[shape], size), []
    for rep in range(reps):
        rng = np.random.default_rng([zlib.crc32(f"{setting} {shape}".encode()), rows, rep, seed])
        with (
            warnings.catch_warnings(action="ignore"),
            in_files(design.draw(rng, rows), files) as given,
        ):
            gap = spec_test(**given, n_boot=99).gap
        # A withheld verdict has no gap.
        found += [np.array([gap.low, gap.estimate, gap.high]) / design.gap] if gap else []
    ratios = pd.DataFrame(found, columns=["low", "estimate", "high"])
    return ratios.assign(setting=setting, shape=shape, rows=rows)


def summarize(ratios: pd.DataFrame, by: str) -> pd.DataFrame:
    """The medians are multiples of the true gap."""
    covers = ratios.assign(low_covers=ratios["low"] <= 1, high_covers=ratios["high"] >= 1)
    groups = covers.groupby([by, "rows"], sort=False)
    rates = groups[["low_covers", "high_covers"]].mean()
    return rates.join(groups[["low", "estimate", "high"]].median())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reps", type=int, default=20, help="for each setting, shape and size")
    parser.add_argument("--only", default="", help="matches 'SETTING SHAPE'")
    parser.add_argument("--beyond", action="store_true", help="the shapes that are not covered")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--rows", type=int, help="in place of the usual two sizes")
    parser.add_argument("--files", type=int, default=0, help="read in batches from so many")
    given = parser.parse_args()
    sizes = [(given.rows, 0.25)] if given.rows else SIZES
    cells = product(SETTINGS, BEYOND if given.beyond else SHAPES, sizes)
    ratios = pd.concat(
        Parallel(-1)(
            delayed(run)(setting, shape, *size, given.reps, given.seed, given.files)
            for setting, shape, size in cells
            if re.search(given.only, f"{setting} {shape}")
        )
    )
    for by in ("setting", "shape"):
        print(summarize(ratios, by).round(2).to_string())


if __name__ == "__main__":
    main()
