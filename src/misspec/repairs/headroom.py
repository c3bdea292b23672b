"""How much a flexible learner would still gain."""

import numpy as np

from misspec.numerics.threads import one_openmp_thread
from misspec.repairs.fits import CandidateFit

FOLDS, ROUNDS = 3, 40


def learner_gain(fitted: CandidateFit, names: list[str], seed: int) -> float:
    """The share of the out-of-sample error that boosted trees remove, when added to the fit."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    sample, working = fitted.fitter.sample, fitted.working
    mass = working.root**2
    index = fitted.held_out_index
    features = np.column_stack([*(fitted.fitter.values[name] for name in names), index])
    left = working.residual / working.root + fitted.index - index
    corrections = np.zeros((ROUNDS, len(sample)))
    for fold in range(FOLDS):
        held = sample.dependence.unit % FOLDS == fold
        trees = HistGradientBoostingRegressor(
            max_iter=ROUNDS,
            learning_rate=0.15,
            max_leaf_nodes=int(np.clip(len(sample) ** 0.33, 4, 24)),
            min_samples_leaf=int(np.clip(len(sample) // 40, 4, 30)),
            max_bins=64,
            early_stopping=False,
            random_state=seed % 2**32,
        )
        with one_openmp_thread():
            trees.fit(features[~held], left[~held], None if np.ptp(mass) == 0 else mass[~held])
            corrections[:, held] = list(trees.staged_predict(features[held]))
    means = (fitted.mean_at(index + c, is_held_out=True) for c in corrections[4::5])
    return max(1 - min(map(fitted.fitter.error_of, means)) / fitted.error, 0.0)
