"""An outcome's law, given the index. Each log density is concave in that index."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from scipy import stats
from scipy.special import betaln, expit, gammaln, log_expit, log_ndtr, ndtr

from misspec.numerics.arrays import Floats

# Central differences of the score take this step in the index.
STEP = 1e-3
LARGEST_INDEX = 200.0


@dataclass(frozen=True)
class Law:
    """Rows run along an index's last axis. `weights` are trials, or precisions."""

    outcome: Floats
    weights: Floats
    # It is the parameter that `dispersion_name` names, if there is one.
    dispersion: float = 1.0

    dispersion_name: ClassVar[str] = ""

    def log_density(self, index: Floats) -> Floats:
        raise NotImplementedError

    def score(self, index: Floats) -> Floats:
        raise NotImplementedError

    def mean(self, index: Floats) -> Floats:
        return np.exp(index.clip(max=LARGEST_INDEX))

    def distribution(self, index: Floats) -> Any:
        """SciPy's, of the outcome times its `unit`."""
        raise NotImplementedError

    @property
    def unit(self) -> Floats | float:
        return 1.0

    def first_index(self) -> Floats:
        return np.log(self.outcome + 0.3 * self.outcome.mean())

    def derivatives(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        """The score, the observed information, and that information's slope."""
        below, score, above = self.score(index + np.array([[-STEP], [0], [STEP]]))
        information = ((below - above) / (2 * STEP)).clip(min=1e-12)
        return score, information, (2 * score - below - above) / STEP**2


class Normal(Law):
    dispersion_name = "sd(residual)"

    def log_density(self, index: Floats) -> Floats:
        precision = self.weights / self.dispersion**2
        return (np.log(precision / (2 * np.pi)) - precision * (self.outcome - index) ** 2) / 2

    def score(self, index: Floats) -> Floats:
        return (self.outcome - index) * self.weights / self.dispersion**2

    def derivatives(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        return self.score(index), self.weights / self.dispersion**2, np.zeros(len(index))

    def mean(self, index: Floats) -> Floats:
        return index

    def distribution(self, index: Floats) -> Any:
        return stats.norm(index, self.dispersion / np.sqrt(self.weights))

    def first_index(self) -> Floats:
        return self.outcome


class Logit(Law):
    def logs(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        """Of a success's chance, of a failure's, and of the chance's slope."""
        success = log_expit(index)
        return success, success - index, 2 * success - index

    def log_density(self, index: Floats) -> Floats:
        """It lacks the binomial coefficient."""
        success, failure, _ = self.logs(index)
        return self.weights * (self.outcome * success + (1 - self.outcome) * failure)

    def score(self, index: Floats) -> Floats:
        success, failure, slope = self.logs(index)
        up, down = np.exp(slope - success), np.exp(slope - failure)
        return self.weights * (self.outcome * up - (1 - self.outcome) * down)

    def mean(self, index: Floats) -> Floats:
        return expit(index)

    def distribution(self, index: Floats) -> Any:
        return stats.binom(self.weights.round(), self.mean(index))

    @property
    def unit(self) -> Floats:
        return self.weights

    def first_index(self) -> Floats:
        return 2 * self.outcome - 1


class Probit(Logit):
    def logs(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        return log_ndtr(index), log_ndtr(-index), -(index**2 + np.log(2 * np.pi)) / 2

    def mean(self, index: Floats) -> Floats:
        return ndtr(index)


class Cloglog(Logit):
    def logs(self, index: Floats) -> tuple[Floats, Floats, Floats]:
        hazard = np.exp(index := index.clip(-LARGEST_INDEX, 25))
        return np.log(-np.expm1(-hazard)), -hazard, index - hazard

    def mean(self, index: Floats) -> Floats:
        return -np.expm1(self.logs(index)[1])


class Poisson(Law):
    def log_density(self, index: Floats) -> Floats:
        return self.outcome * index - self.mean(index) - gammaln(self.outcome + 1)

    def score(self, index: Floats) -> Floats:
        return self.outcome - self.mean(index)

    def distribution(self, index: Floats) -> Any:
        return stats.poisson(self.mean(index))


class NegativeBinomial(Law):
    """The variance is μ + αμ²."""

    dispersion_name = "alpha"

    @property
    def size(self) -> float:
        """Beyond this bound it is the Poisson law, but for rounding."""
        return 1 / (self.dispersion + 1e-7)

    def log_density(self, index: Floats) -> Floats:
        y, odds = self.outcome, index - np.log(self.size)
        ways = -betaln(self.size, y + 1) - np.log(self.size + y)
        return ways + y * odds - (y + self.size) * np.logaddexp(0, odds)

    def score(self, index: Floats) -> Floats:
        return self.outcome - (self.outcome + self.size) * expit(index - np.log(self.size))

    def distribution(self, index: Floats) -> Any:
        return stats.nbinom(self.size, expit(np.log(self.size) - index))


class Gamma(Law):
    """The variance is the dispersion times μ²."""

    dispersion_name = "dispersion"

    def log_density(self, index: Floats) -> Floats:
        shape, ratio = 1 / self.dispersion, self.outcome * self.mean(-index)
        return (
            shape * (np.log(shape * self.outcome) - index - ratio)
            - np.log(self.outcome)
            - gammaln(shape)
        )

    def score(self, index: Floats) -> Floats:
        return (self.outcome * self.mean(-index) - 1) / self.dispersion

    def distribution(self, index: Floats) -> Any:
        return stats.gamma(1 / self.dispersion, scale=self.mean(index) * self.dispersion)


LAWS: dict[str, type[Law]] = {
    **{"gaussian": Normal, "logit": Logit, "binomial": Logit, "probit": Probit},
    **{"cloglog": Cloglog, "poisson": Poisson, "negbin": NegativeBinomial, "gamma": Gamma},
}
