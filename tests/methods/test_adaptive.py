import numpy as np
import pytest
import statsmodels.api as sm
from helpers import bent, model_and_fit
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import LogisticRegression
from sklearn.neighbors import KNeighborsRegressor

from misspec import InputError, spec_test
from misspec.intake.rows import Roles
from misspec.methods.adaptive import learned, scoring
from misspec.methods.adaptive.search import Search
from misspec.methods.adaptive.trees import boosted_trees
from misspec.numerics import projection
from misspec.settings import Settings


def test_a_logit_score_is_statsmodels_score_test(data, monkeypatch):
    monkeypatch.setattr(scoring, "OWN_VARIANCE_SHARE", 0)
    monkeypatch.setattr(projection, "MAX_LEVERAGE", 0)
    _, fit = model_and_fit("voted ~ age", data, Roles(extra=["w"]), family="logit")
    search = Search(fit, Settings())
    scored = search.run(search.learn(), 0).scored[0].scores
    reference = sm.GLM(data.voted, sm.add_constant(data.age), sm.families.Binomial()).fit()
    expected = reference.score_test(exog_extra=data[["w"]].to_numpy())[0]
    assert scored.z[scored.live] ** 2 == pytest.approx(expected, rel=1e-3)


def test_the_learner_finds_what_no_listed_direction_spans():
    def parity(d):
        return 2 * np.sign(d.x1 * d.x2 * d.x3 * d.x4 * d.x5)

    result = spec_test(
        "y ~ x1 + x2 + x3 + x4 + x5", bent(parity, 2500, q=5), learner=KNeighborsRegressor(10)
    )
    assert (result.pvalue, result.findings[0].kind) == (0.001, "learner")


class Memoriser(RegressorMixin, BaseEstimator):
    def fit(self, x, y):
        self.known_ = {row.tobytes(): value for row, value in zip(x, y, strict=True)}
        return self

    def predict(self, x):
        return np.array([self.known_.get(row.tobytes(), 0.0) for row in x])


def test_a_learner_never_scores_a_row_that_it_saw():
    _, fit = model_and_fit("y ~ .", bent(lambda d: 0, 1200))
    assert not Search(fit, Settings()).learn(Memoriser()).values["learner"]().any()


def test_a_random_learner_is_seeded_and_left_unfitted(data):
    forest = RandomForestRegressor(5)
    first, second = (spec_test("y ~ age + income", data, learner=forest) for _ in range(2))
    assert first.statistic == second.statistic
    assert not hasattr(forest, "estimators_")
    with pytest.raises(InputError, match="regressor"):
        spec_test("y ~ age", data, learner=LogisticRegression())


def test_screened_pairs_are_scored_only_on_other_rows(monkeypatch):
    monkeypatch.setitem(learned.FULL_CELLS, "products", 0)
    data = bent(lambda d: 0.5 * d.x7 * d.x21, 1200, q=30)
    search = Search(model_and_fit("y ~ .", data)[1], Settings())
    survivors = search.learn().values["products"]()
    assert not survivors[:, search.working.parts[0]].any()
    assert spec_test("y ~ .", data, n_boot=99).findings[0].variables == ["x7", "x21"]


def test_a_plain_square_is_found_among_many_covariates():
    result = spec_test("y ~ .", bent(lambda d: 0.5 * d.x9**2, 600, q=80), n_boot=99)
    assert (result.pvalue, result.findings[0].variables) == (0.01, ["x9"])


def test_the_statistic_does_not_depend_on_the_number_of_draws(data):
    few, many = (spec_test("y ~ age + income + region", data, n_boot=b) for b in (19, 499))
    assert few.statistic == pytest.approx(many.statistic, abs=1e-4)


def test_the_trees_are_scikit_learns_own():
    data = bent(lambda d: d.x1 * d.x2, 900)
    x = np.c_[data[["x1", "x2"]], data.x3.round(), data.x4 > 1, np.ones(len(data))]
    trees = boosted_trees(len(x))
    plain = HistGradientBoostingRegressor(**trees.get_params()).fit(x, data.y)
    np.testing.assert_array_equal(trees.fit(x, data.y).predict(x), plain.predict(x))


def test_the_trees_predict_alike_in_single_precision_beside_each_threshold():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(5000, 3)).astype(np.float32)
    trees = boosted_trees(len(x)).fit(x.astype(float), np.sin(3 * x[:, 0]) + x[:, 1] * x[:, 2])
    cuts = np.float32([cut for (tree,) in trees._predictors for cut in tree.nodes["num_threshold"]])
    beside = np.r_[cuts, np.nextafter(cuts, 9), np.nextafter(cuts, -9)]
    rows = rng.choice(beside, (20_000, 3))
    plain = HistGradientBoostingRegressor.predict(trees, rows.astype(float))
    np.testing.assert_array_equal(trees.predict(rows), plain)


def test_trees_binned_on_some_rows_still_find_a_rare_dummy():
    rng = np.random.default_rng(0)
    x = np.column_stack([rng.normal(size=20_000), rng.random(20_000) < 0.005])
    trees = boosted_trees(len(x)).fit(x, 3 * x[:, 1] + rng.normal(size=len(x)))
    assert np.diff(trees.predict([[0, 0], [0, 1]])) == pytest.approx(3, abs=0.5)
