"""The default learner. Importing it loads scikit-learn's ensembles, which small data never need."""

from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from misspec.numerics.arrays import places

# One row in this many places the bins, so a value common enough for a leaf is among them.
BINNING_STEP, FEWEST_BINNING_ROWS = 8, 1000


class _QuicklyBinned(HistGradientBoostingRegressor):
    """scikit-learn sorts every row to place the bins, and searches for each value's bin, which
    takes longer than these few trees. Should its private hook go, the trees are only slower."""

    def _bin_data(self, features: Any, *arguments: Any, **keywords: Any) -> Any:
        if mapper := getattr(self, "_bin_mapper", None):
            mapper.subsample = max(len(features) // BINNING_STEP, FEWEST_BINNING_ROWS)
            if edges := getattr(mapper.fit(features), "bin_thresholds_", None):
                pairs = zip(features.T, edges, strict=True)
                return np.array([places(column, cuts) for column, cuts in pairs]).T
        return super()._bin_data(features, *arguments, **keywords)


def boosted_trees(rows: int) -> HistGradientBoostingRegressor:
    """Few and small: a departure that more trees would find is plain without them."""
    return _QuicklyBinned(
        max_iter=10,
        learning_rate=0.25,
        max_leaf_nodes=6 if rows < 1000 else 8,
        min_samples_leaf=int(np.clip(rows // 25, 5, 40)),
        max_bins=32,
        early_stopping=False,
    )
