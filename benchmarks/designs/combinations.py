"""Right models of every family, with every kind of dependence, under random combinations of strain.

A pilot outcome carries the strain. The family's own model is fitted to it, and then draws the
outcome that is tested, for which it is right.
"""

from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit, ndtr
from statsmodels import datasets

from designs.parts import Arguments, Array, Rng, chained, formula, table
from misspec.intake.request import Request
from misspec.intake.table import build_model
from misspec.models.mixed.laws import LAWS
from misspec.structure.stage import settled_fit

REAL = ("randhie", "fair", "anes96", "star98")
PILOTS = {
    **dict.fromkeys(("gaussian", "quantile"), "number"),
    **dict.fromkeys(("logit", "probit", "cloglog", "binomial"), "event"),
    **dict.fromkeys(("poisson", "negbin", "tweedie"), "count"),
    **dict.fromkeys(("zip", "zinb", "hurdle"), "zeros"),
    **dict.fromkeys(("ordered_logit", "ordered_probit", "multinomial"), "category"),
    **{"gamma": "amount", "beta": "share", "cox": "time"},
}
# Each scheme's labels in `dependence/table.py` are given this name. The last declares nothing.
DEPENDENCE: dict[tuple[str, ...] | None, str] = {
    (): "independent",
    ("cluster",): "clusters",
    ("cluster", "second_cluster"): "two_way",
    ("cluster", "stratum", "stratum_units"): "survey",
    ("patch",): "spatial",
    ("block", "series", "time"): "serial",
    None: "undeclared",
}
# In these the groups are part of the model, which only some families allow.
GROUPED = {"mixed": tuple(LAWS), "crossed": tuple(LAWS), "matched": ("logit", "cox")}


@dataclass(frozen=True)
class Combination:
    family: str
    dependence: str
    rows: int
    columns: int
    real: str
    # This share of each variable's variance is common to related rows.
    shared: float
    # The index has this standard deviation.
    signal: float
    # Lognormals with these σ skew the noise, the covariates and the weights.
    skew: float
    leverage: float
    weights: float
    # The noise's log spread has this slope in the index.
    fanning: float
    # Covariates and survival times are rounded to about so many values, unless it is 0.
    rounding: int
    is_absorbed: bool

    @classmethod
    def draw(cls, family: str, dependence: str, rng: Rng) -> Self:
        def sometimes(largest: float) -> float:
            return round(rng.uniform(0.3, 1) * largest * (rng.random() < 0.4), 2)

        rows, can_absorb = round(2 ** rng.uniform(7.3, 10.3)), family in ("gaussian", "poisson")
        return cls(
            family,
            dependence,
            rows,
            min(3 + round(sometimes(0.06) * rows), 20),
            str(rng.choice(REAL)) if rng.random() < 0.4 else "",
            round(rng.uniform(0.15, 0.6), 2),
            round(0.6 + sometimes(1.0), 2),
            sometimes(1.1),
            sometimes(1.1),
            sometimes(1.0) * (dependence not in GROUPED),
            sometimes(0.5),
            round(sometimes(12)),
            can_absorb and dependence in ("clusters", "two_way") and rng.random() < 0.5,
        )

    def __str__(self) -> str:
        parts = (name if v is True else f"{name} {v}" for name, v in vars(self).items() if v)
        return ", ".join(list(parts)[2:])

    @property
    def has_plain_noise(self) -> bool:
        return not (self.skew or self.fanning)

    @property
    def quiet_checks(self) -> set[str]:
        """These checks' own hypotheses hold."""
        quiet = {"proportional"} | ({"dependence"} if self.dependence != "undeclared" else set())
        if self.dependence in GROUPED:
            return quiet | {"slope", "dispersion", "zeros"}
        if self.family in ("zip", "hurdle"):
            quiet.add("dispersion")
        if not self.fanning:
            quiet.add("spread")
        # Given its cluster's absorbed effect, a count does vary less than its law says.
        if self.has_plain_noise and self.family in ("poisson", "negbin") and not self.is_absorbed:
            quiet |= {"dispersion", "zeros"}
        return quiet

    def __call__(self, rng: Rng) -> Arguments:
        scores, columns, roles = _related(self, rng, self.columns + 1)
        x, ranks = self._covariates(scores[:, 1:], rng), ndtr(scores[:, 0].clip(-7, 7))
        index = stats.zscore(x) @ np.resize([1, -0.7], x.shape[1])
        index = self.signal * index / max(index.std(), np.abs(index).max() / 3.5)
        is_exact = self.family in ("poisson", "negbin", "gamma", "gaussian")
        if self.dependence in GROUPED:
            # What related rows share is in the index, and the model draws the rest.
            index, ranks, is_exact = index + scores[:, 0], rng.random(self.rows), False
        pilot = self._pilot(index, ranks if is_exact else rng.random(self.rows), rng)
        data = table(x, **pilot, **columns, w=rng.lognormal(0, self.weights, self.rows))
        model = formula(x.shape[1]).replace("y ~", "Surv(y, died) ~" if "died" in pilot else "y ~")
        model += "".join(f" + (1 | {name})" for name in roles.pop("random", ()))
        given = {"model": model, "data": data, "family": self.family, **roles}
        given |= {"weights": "w"} if self.weights else {}
        if not is_exact:
            # These pilots need not follow their family, so its fit draws the outcome.
            fitted = build_model(Request.of(model, data, **given)).with_dispersion(slice(None))
            theta = np.array([*settled_fit(fitted).theta.values()])
            rows = fitted.sample.row
            drawn = fitted.draw_outcome(theta, ranks[rows]).reshape(len(rows), -1)
            data.loc[rows, list(pilot)] = drawn[:, -len(pilot) :]
        return given

    def _covariates(self, scores: Array, rng: Rng) -> Array:
        if self.real:
            x = _real(self.real)[:, : self.columns]
            x = x[rng.integers(len(x), size=self.rows)]
            # Rows that are alike go to places that are related.
            order = np.argsort(stats.zscore(x).sum(axis=1), kind="stable")
            return x[order[np.argsort(np.argsort(scores[:, 0]))]]
        x = np.round(scores * self.rounding / 5) * 5 / self.rounding if self.rounding else scores
        return np.exp(self.leverage * x) if self.leverage else x

    def _pilot(self, index: Array, ranks: Array, rng: Rng) -> dict[str, Array]:
        kind, normal = PILOTS[self.family], stats.norm.ppf(ranks)
        if kind == "number":
            noise = np.exp(self.skew * normal - self.skew**2 / 2) - 1 if self.skew else normal
            return {"y": index + np.exp(self.fanning * index) * noise}
        if kind == "amount":
            sigma = (0.4 + self.skew) * np.exp(self.fanning * np.tanh(index))
            return {"y": np.exp(index + sigma * normal - sigma**2 / 2)}
        if kind in ("count", "zeros"):
            alpha = self.skew**2 + self.fanning + 0.4 * (self.family in ("negbin", "zinb"))
            mean = np.exp(1 + index)
            law = stats.nbinom(1 / alpha, 1 / (1 + alpha * mean)) if alpha else stats.poisson(mean)
            return {"y": law.ppf(ranks) * (rng.random(self.rows) > 0.3 * (kind == "zeros"))}
        if kind == "time":
            life, end = -np.log(ranks) * np.exp(-index), rng.uniform(0.2, 3, self.rows)
            if self.rounding:
                life, end = (np.ceil(time * self.rounding / 3) for time in (life, end))
            return {"y": np.minimum(life, end), "died": 1.0 * (life <= end)}
        if kind == "share":
            return {
                "y": stats.beta.ppf(ranks, 6 * expit(index), 6 * expit(-index)).clip(1e-6, 0.9999)
            }
        latent = index + stats.logistic.ppf(ranks) - 2 * self.skew
        return {"y": np.digitize(latent, [0] if kind == "event" else [-2, -0.5, 1])}


@cache
def _real(name: str) -> Array:
    return getattr(datasets, name).load_pandas().exog.to_numpy(dtype=float)


def _related(case: Combination, rng: Rng, count: int) -> tuple[Array, Arguments, Arguments]:
    """Normal scores, rows × count; the columns that say how rows are related; and their roles."""
    rows, share, kind = case.rows, case.shared, case.dependence
    own = rng.normal(size=(rows, count))
    roles: Arguments
    if kind == "independent":
        return own, {}, {}
    if kind in ("serial", "undeclared"):
        roles = {"time": "t"} if kind == "serial" else {}
        return chained(rng, (count, rows), share + 0.15).T, {"t": np.arange(rows)}, roles
    if kind == "spatial":
        # Waves of random direction and phase add up to a smooth field.
        places, waves = rng.random((rows, 2)), rng.normal(0, 20, (2, 150))
        phases = np.cos(places @ waves + rng.uniform(0, 2 * np.pi, 150))
        common = phases @ rng.normal(size=(150, count)) / np.linalg.norm(phases, axis=1)[:, None]
        columns, roles = dict(zip("uv", places.T, strict=True)), {"coordinates": ["u", "v"]}
    else:
        names, levels = (
            ["a", "b"][: 1 + (kind in ("two_way", "crossed"))],
            rows // 4 if kind == "matched" else 36,
        )
        columns = {name: pd.factorize(rng.integers(levels, size=rows))[0] for name in names}
        common = (
            sum(rng.normal(size=(levels, count))[c] for c in columns.values()) / len(names) ** 0.5
        )
        roles = {"cluster": names} | ({"absorb": names} if case.is_absorbed else {})
        if kind == "survey":
            columns["h"], columns["a"] = np.divmod(columns["a"], 2)
            roles |= {"strata": "h"}
        elif kind in GROUPED:
            roles = {"absorb" if kind == "matched" else "random": names}
    return np.sqrt(share) * common + np.sqrt(1 - share) * own, columns, roles
