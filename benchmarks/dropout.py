"""What would make the one-class SVM reject the dropout model, as it does in the paper?

    python benchmarks/dropout.py UCI_MIRROR

Each variant runs the literal transcription on the same 10 splits, with the projected variance.
"""

import sys
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import literal
import numpy as np
import statsmodels.api as sm
from scipy import stats
from sklearn.linear_model import LogisticRegression

from misspec.tables.uci import DATASETS, fetch_uci

Array = Any
# From the covariates, the outcome and the training rows to every row's fitted mean and gradient.
Variant = Callable[[Array, Array, Array], tuple[Array, Array]]


def probit(x: Array, y: Array, train: Array) -> tuple[Array, Array]:
    design = sm.add_constant(x)
    index = design @ sm.Probit(y[train], design[train]).fit(disp=0).params
    return stats.norm.cdf(index), design * stats.norm.pdf(index)[:, None]


def probit_on_covariates(x: Array, y: Array, train: Array) -> tuple[Array, Array]:
    return probit(x, y, train)[0], sm.add_constant(x)


def default_logistic(x: Array, y: Array, train: Array) -> tuple[Array, Array]:
    """Penalised, and stopped after 100 steps, far from convergence on these raw covariates."""
    mean = LogisticRegression().fit(x[train], y[train]).predict_proba(x)[:, 1]
    return mean, sm.add_constant(x) * (mean * (1 - mean))[:, None]


def default_logistic_on_covariates(x: Array, y: Array, train: Array) -> tuple[Array, Array]:
    return default_logistic(x, y, train)[0], sm.add_constant(x)


def pvalue(variant: Variant, x: Array, y: Array, seed: int) -> float:
    train, test = np.split(np.random.default_rng(seed).permutation(len(y)), [int(0.6 * len(y))])
    mean, g = variant(x, y, train)
    support, eta, sigma = literal.learn("ocsvm", x[train], g[train], y[train], mean[train])
    k = literal.kernel(x[test], support, sigma)
    numbers = literal.svm_test(k, eta, g[test], (y - mean)[test], [])
    return float(stats.chi2.sf(numbers.projected_chi_square, 1))


def main(mirror: Path) -> None:
    warnings.simplefilter("ignore")
    data = fetch_uci(DATASETS["students"], mirror, mirror)
    y, x = data.pop("dropout").to_numpy(), data.to_numpy()
    for variant in (probit, probit_on_covariates, default_logistic, default_logistic_on_covariates):
        found = np.array([pvalue(variant, x, y, seed) for seed in range(10)])
        print(
            f"{variant.__name__:32}{found.min():.3f} to {found.max():.3f}, "
            f"{sum(found < 0.05)} under 0.05",
            flush=True,
        )


if __name__ == "__main__":
    main(Path(sys.argv[1]))
