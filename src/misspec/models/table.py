"""Every family that a formula can name. This file stays cheap to import, for the Snakefile."""

from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import model_validator

from misspec.settings import Positive, Share, Strict, one_of, option


@dataclass(frozen=True)
class Family:
    # This names a function from a `Regression` and the options to a model.
    place: str
    # This kind of outcome stands left of the ~.
    outcome: Literal["number", "category", "rank"] = "number"
    # It deals with absorbed factors by itself.
    stratifies: bool = False
    has_several_residuals: bool = False
    # Fixed predictions are tested as those of this family, if they can be.
    predicted: str = ""
    # This word of a formula marks terms that stay out of the index.
    mark: str = ""
    # Its test takes so many times a linear model's memory; with categories, for each but the first.
    memory: float = 1.0

    def memory_weight(self, classes: int) -> float:
        return self.memory * (classes - 1 if self.outcome == "category" else 1)


_ORDERED = Family(
    "misspec.models.ordered:build",
    "rank",
    has_several_residuals=True,
    predicted="multinomial",
    mark="nominal",
    memory=7,
)
_ZEROS = Family(
    "misspec.models.zeros:build", has_several_residuals=True, predicted="negbin", memory=6
)
FAMILIES = {
    "gaussian": Family("misspec.models.linear:build", predicted="gaussian"),
    **{
        name: Family("misspec.models.glm:build", predicted=name, memory=1.3)
        for name in (
            "logit",
            "probit",
            "cloglog",
            "binomial",
            "poisson",
            "negbin",
            "gamma",
            "tweedie",
        )
    },
    "quantile": Family("misspec.models.quantile:build", predicted="quantile", memory=2),
    **dict.fromkeys(("ordered_logit", "ordered_probit"), _ORDERED),
    "multinomial": Family(
        "misspec.models.multinomial:build",
        "category",
        has_several_residuals=True,
        predicted="multinomial",
        memory=4.2,
    ),
    **dict.fromkeys(("zip", "zinb", "hurdle"), _ZEROS),
    "beta": Family(
        "misspec.models.beta:build",
        has_several_residuals=True,
        predicted="binomial",
        mark="precision",
        memory=4,
    ),
    "cox": Family(
        "misspec.models.survival:build",
        stratifies=True,
        has_several_residuals=True,
        mark="after",
        memory=4.5,
    ),
}
Estimator = Literal["ols", "lasso", "ridge", "elasticnet"]


class ModelOptions(Strict):
    """What to fit to a formula."""

    family: Annotated[str, one_of(FAMILIES)] = option(
        "gaussian", f"For a formula, one of: {', '.join(FAMILIES)}.", "NAME"
    )
    estimator: Estimator = option("ols", "ols, lasso, ridge or elasticnet.", "NAME")
    penalty: Positive | None = option(None, "The estimator's penalty, on standardised columns.")
    quantile: Share | None = option(None, "For family quantile; 0.5 by default.")

    @model_validator(mode="after")
    def _options_fit_the_family(self) -> Self:
        if self.estimator != "ols" and self.family not in ("gaussian", "logit"):
            raise ValueError(f"estimator {self.estimator!r} needs family 'gaussian' or 'logit'")
        if self.penalty is not None and self.estimator == "ols":
            raise ValueError("penalty needs estimator 'lasso', 'ridge' or 'elasticnet'")
        if self.quantile is not None and self.family != "quantile":
            raise ValueError("quantile needs family 'quantile'")
        return self
