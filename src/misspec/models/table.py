"""Every family that a formula can name. This file stays cheap to import, for the Snakefile."""

from typing import Annotated, Literal, Self

from pydantic import model_validator

from misspec.settings import Positive, Share, Strict, one_of

# Each builds a model from a `Regression` and the options.
FAMILIES = {
    "gaussian": "misspec.models.linear:build",
    "logit": "misspec.models.glm:build",
    "probit": "misspec.models.glm:build",
    "cloglog": "misspec.models.glm:build",
    "binomial": "misspec.models.glm:build",
    "poisson": "misspec.models.glm:build",
    "negbin": "misspec.models.glm:build",
    "gamma": "misspec.models.glm:build",
    "quantile": "misspec.models.quantile:build",
}
Estimator = Literal["ols", "lasso"]


class ModelOptions(Strict):
    """What to fit to a formula."""

    family: Annotated[str, one_of(FAMILIES)] = "gaussian"
    estimator: Estimator = "ols"
    penalty: Positive | None = None
    quantile: Share | None = None

    @model_validator(mode="after")
    def _options_fit_the_family(self) -> Self:
        if self.estimator == "lasso" and self.family != "gaussian":
            raise ValueError("estimator 'lasso' needs family 'gaussian'")
        if self.penalty is not None and self.estimator != "lasso":
            raise ValueError("penalty needs estimator 'lasso'")
        if self.quantile is not None and self.family != "quantile":
            raise ValueError("quantile needs family 'quantile'")
        return self
