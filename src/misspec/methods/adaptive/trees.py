"""The default learner. Importing it loads scikit-learn's ensembles, which small data never need."""

from typing import Any

import numpy as np
from sklearn.ensemble import HistGradientBoostingRegressor

from misspec.numerics.arrays import Floats, places

# One row in this many places the bins, so a value common enough for a leaf is among them.
BINNING_STEP, FEWEST_BINNING_ROWS = 8, 1000


class _QuickTrees(HistGradientBoostingRegressor):
    """scikit-learn's trees, binned and evaluated a column at a time. Should its private names go,
    they are only slower."""

    def predict(self, features: Any) -> Floats:
        if not (trees := getattr(self, "_predictors", None)):
            return super().predict(features)
        columns = np.ascontiguousarray(np.transpose(features))
        total = np.full(columns.shape[1], self._baseline_prediction.item())
        for (tree,) in trees:
            total += tree.nodes["value"].take(_leaves(tree.nodes, columns), mode="clip")
        return total

    def _bin_data(self, features: Any, *arguments: Any, **keywords: Any) -> Any:
        """scikit-learn sorts every row to place the bins, and searches for each value's bin, which
        takes longer than these few trees."""
        if mapper := getattr(self, "_bin_mapper", None):
            mapper.subsample = max(len(features) // BINNING_STEP, FEWEST_BINNING_ROWS)
            if edges := getattr(mapper.fit(features), "bin_thresholds_", None):
                pairs = zip(features.T, edges, strict=True)
                return np.array([places(column, cuts) for column, cuts in pairs]).T
        return super()._bin_data(features, *arguments, **keywords)


def _leaves(nodes: Any, columns: Floats, place: int = 0) -> Any:
    """Each row's leaf under this node. With so few nodes, asking every question of every row is
    faster than a walk that branches."""
    node = nodes[place]
    if node["is_leaf"]:
        return np.uint8(place)
    left, right = (_leaves(nodes, columns, node[side]) for side in ("left", "right"))
    goes_right = columns[node["feature_idx"]] > node["num_threshold"]
    # Nodes are numbered depth first, so those on the right have the higher numbers.
    return np.maximum(left, goes_right.view(np.uint8) * right)


def boosted_trees(rows: int) -> HistGradientBoostingRegressor:
    """Few and small: a departure that more trees would find is plain without them."""
    return _QuickTrees(
        max_iter=10,
        learning_rate=0.25,
        max_leaf_nodes=6 if rows < 1000 else 8,
        min_samples_leaf=int(np.clip(rows // 25, 5, 40)),
        max_bins=32,
        early_stopping=False,
    )
