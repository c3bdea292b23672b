import pytest
from helpers import model_and_fit

from misspec.dependence.split import split_rows
from misspec.intake.rows import Roles


def test_a_split_keeps_clusters_whole(data):
    model, _ = model_and_fit("y ~ age", data, Roles(cluster="school"))
    split = split_rows(model.sample.dependence, 0.4, seed=3)
    assert sorted([*split.train, *split.test]) == list(range(len(data)))
    assert not set(data.school[split.train]) & set(data.school[split.test])
    assert len(split.train) == pytest.approx(0.4 * len(data), abs=15)
