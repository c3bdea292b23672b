"""One test, computed from its stored inputs. The workflow's steps and the audit share this."""

from collections.abc import Mapping
from dataclasses import asdict
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from misspec.arrays import Floats
from misspec.directions.split import Split
from misspec.inference.adaptive.explain import explained_verdict
from misspec.inference.adaptive.listing import list_directions
from misspec.inference.adaptive.search import Outcome, Search
from misspec.inference.cautions import cautions_for
from misspec.inference.quadratic import QuadraticTest
from misspec.inference.score import Score, score_direction
from misspec.inference.verdict import bootstrap_verdict
from misspec.settings import SVM_METHODS, Settings
from misspec.study.files import load_fit, load_learned, load_split, load_svm_direction
from misspec.tables.store import Record


class StoredTest:
    """`inputs` has theta and moments, and for the tests that need them, split and direction."""

    def __init__(self, method: str, inputs: Mapping[str, Path], settings: Settings) -> None:
        self.method, self.inputs, self.settings = method, inputs, settings
        self.fit = load_fit(inputs["theta"], inputs["moments"])

    def statistic(self) -> tuple[Record, pd.DataFrame]:
        """The statistic, and its terms: by row, or for the adaptive test by direction."""
        rows = self.fit.sample.row
        if self.method == "adaptive":
            outcome = self._adaptive(draws=0)
            return {"statistic": outcome.statistic}, list_directions(outcome)
        if self.method not in SVM_METHODS:
            test = QuadraticTest(self.fit, self.method, self.settings)
            terms = {"row": rows, "residual": test.residual, "contribution": test.contributions()}
            return {"statistic": test.statistic, "kernel": asdict(test.kernel)}, pd.DataFrame(terms)
        score = self._score
        analytic = {
            variance: {
                "statistic": score.chi_square(variance),
                "pvalue": score.analytic_pvalue(variance),
            }
            for variance in ("projected", "paper")
        }
        columns = {
            "row": rows[self._split.test],
            **asdict(score),
            "contribution": score.contribution,
        }
        table = pd.DataFrame(
            {name: values for name, values in columns.items() if values is not None}
        )
        return {"statistic": score.root_n_mean, "analytic": analytic}, table

    def bootstrap(self, statistic: float) -> tuple[Record, Floats]:
        if self.method == "adaptive":
            verdict = explained_verdict(self._adaptive(self.settings.n_boot))
        elif self.method in SVM_METHODS:
            verdict = bootstrap_verdict(statistic, self._score.draws(self.method, self.settings))
        else:
            draws = QuadraticTest(self.fit, self.method, self.settings).draws()
            verdict = bootstrap_verdict(statistic, draws)
        record = asdict(verdict)
        record["warnings"] = cautions_for(self.fit, self.method, "bootstrap", self.settings)
        return record, np.asarray(record.pop("draws"))

    @cached_property
    def _split(self) -> Split:
        return load_split(self.inputs["split"], self.fit.sample)

    @cached_property
    def _score(self) -> Score:
        sample = self.fit.sample
        direction = load_svm_direction(self.inputs["direction"], sample)
        values = direction.values(sample.covariates.matrix(self.settings.standardize))
        return score_direction(self.fit, self._split.test, values)

    def _adaptive(self, draws: int) -> Outcome:
        return Search(self.fit, self.settings).run(load_learned(self.inputs["direction"]), draws)
