"""Power against non-proportional hazards and odds, beside the tests that look for nothing else.

    python benchmarks/proportional.py [REPLICATIONS]

The peers test each variable; their smallest p-value is multiplied by the number of variables.
`told` is the peer's test of the culprit alone. Brant's global test is given too.
"""

import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
import pandas as pd
import statsmodels.api as sm
from designs.parts import Array, Rng, formula, table
from lifelines import CoxPHFitter
from lifelines.statistics import proportional_hazard_test
from scipy import stats
from scipy.special import expit
from threadpoolctl import threadpool_limits

from misspec import spec_test


def hazards(rng: Rng, size: float, is_gradual: bool) -> dict[str, float]:
    """The effect of x1 changes with the logarithm of time, or at once."""
    x, clock = rng.normal(size=(400, 3)), rng.exponential(size=400)
    rate = np.exp(x @ [0.5, -0.4, 0.3])
    if is_gradual:
        event = (clock / rate) ** np.exp(-size * x[:, 0] / 2)
    else:
        later = np.exp(size * x[:, 0])
        event = np.where(clock / rate < 0.5, clock / rate, 0.5 + (clock / rate - 0.5) * later)
    lost = rng.exponential(3, 400)
    data = table(x, np.minimum(event, lost), event=1 * (event < lost))
    fit = CoxPHFitter().fit(data, "y", "event")
    peer = np.asarray(proportional_hazard_test(fit, data).p_value)
    ours = spec_test(fit, data, n_boot=199).pvalue
    return {"misspec": ours, "peer": 3 * peer.min(), "told": peer[0]}


def brant(x: Array, y: Array) -> tuple[float, Array]:
    """Wald tests that the binary logits at each threshold share their slopes: all, and each."""
    design, cuts, q = sm.add_constant(x), y.max(), x.shape[1]
    fits = [sm.Logit(1.0 * (y > cut), design).fit(disp=0) for cut in range(cuts)]
    chances = [fit.predict() for fit in fits]

    def block(j: int, k: int) -> Array:
        shared = chances[max(j, k)] - chances[j] * chances[k]
        return (fits[j].cov_params() @ (design.T * shared) @ design @ fits[k].cov_params())[1:, 1:]

    covariance = np.block([[block(j, k) for k in range(cuts)] for j in range(cuts)])
    slopes = np.concatenate([fit.params[1:] for fit in fits])

    def pvalue(chosen: Array) -> float:
        contrast = np.kron(np.diff(np.eye(cuts), axis=0), chosen)
        gap = contrast @ slopes
        return stats.chi2.sf(
            gap @ np.linalg.solve(contrast @ covariance @ contrast.T, gap), len(gap)
        )

    return pvalue(np.eye(q)), np.array([pvalue(row[None]) for row in np.eye(q)])


def odds(rng: Rng, size: float, shape: list[int]) -> dict[str, float]:
    x = rng.normal(size=(600, 3))
    above = (x @ [0.6, -0.4, 0.3])[:, None] + size * np.outer(x[:, 0], shape) - [-1.2, 0.1, 1.4]
    y = (rng.random((600, 1)) < expit(above)).sum(axis=1)
    whole, each = brant(x, y)
    ours = spec_test(formula(3), table(x, y), family="ordered_logit", n_boot=199).pvalue
    return {"misspec": ours, "peer": 3 * each.min(), "told": each[0], "global": whole}


DESIGNS = {
    "hazards, gradual": partial(hazards, size=0.3, is_gradual=True),
    "hazards, abrupt": partial(hazards, size=0.55, is_gradual=False),
    "odds, a trend": partial(odds, size=0.22, shape=[-1, 0, 1]),
    "odds, one threshold": partial(odds, size=0.35, shape=[0, 0, 1]),
}


def replicate(name: str, rep: int) -> dict[str, float]:
    warnings.simplefilter("ignore")
    return DESIGNS[name](np.random.default_rng(rep))


if __name__ == "__main__":
    reps = range(int(sys.argv[1]) if sys.argv[1:] else 200)
    with ProcessPoolExecutor(initializer=threadpool_limits, initargs=(1,)) as pool:
        for name in DESIGNS:
            rates = (
                pd.DataFrame(pool.map(partial(replicate, name), reps, chunksize=5)) <= 0.05
            ).mean()
            print(
                f"{name:22}", *(f"{test} {rate:.3f}  " for test, rate in rates.items()), flush=True
            )
