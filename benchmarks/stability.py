"""The adaptive test's verdict on the UCI data, over 20 seeds and 20 shuffles of the rows.

python benchmarks/stability.py UCI_MIRROR
"""

import sys
from collections import Counter
from pathlib import Path

from misspec import spec_test
from misspec.study.config import PAPER_DATASETS
from misspec.tables.uci import DATASETS, fetch_uci


def main(mirror: Path) -> None:
    for entry in PAPER_DATASETS:
        data = fetch_uci(DATASETS[entry.name], mirror, mirror)
        runs = {
            "seeds": [(data, seed) for seed in range(20)],
            "shuffles": [(data.sample(frac=1, random_state=seed), 0) for seed in range(20)],
        }
        for how, cases in runs.items():
            results = [spec_test(entry.formula, d, family=entry.family, rng=s) for d, s in cases]
            firsts = Counter(result.findings[0].label for result in results).most_common()
            print(
                entry.name,
                how,
                "largest p:",
                max(r.pvalue or 1 for r in results),
                firsts,
                flush=True,
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
