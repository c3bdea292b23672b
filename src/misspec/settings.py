"""The settings of a test: one definition for `spec_test`, the shell and the workflow."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from misspec.errors import InputError, suggestion

Inference = Literal["analytic", "bootstrap"]
Variance = Literal["projected", "paper"]
Multiplier = Literal["rademacher", "mammen", "normal"]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Ridge = Annotated[float, Field(ge=0, allow_inf_nan=False)]
Draws = Annotated[int, Field(ge=19, le=100_000)]
Share = Annotated[float, Field(gt=0, lt=1)]


class Strict(BaseModel):
    """A group of settings in which an unknown key is an error."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        for key in given if isinstance(given, dict) else ():
            if key not in cls.model_fields:
                raise ValueError(f"unknown key {key!r}. {suggestion(key, cls.model_fields)}")
        return given


class Tuning(Strict):
    """The choices inside the paper's tests. `spec_test` documents each field."""

    kernel: Literal["gaussian", "laplacian"] = "gaussian"
    bandwidth: Positive | None = None
    nu: Share = 0.5
    ridge: Ridge = 0.1
    train_share: Share | None = None
    standardize: bool = True
    theta_from: Literal["all", "train"] = "all"
    multiplier: Multiplier | None = None


class Settings(Tuning):
    """How one test runs."""

    variance: Variance = "projected"
    n_boot: Draws = 999
    seed: Annotated[int, Field(ge=0)] = 0

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


Schema = TypeVar("Schema", bound=BaseModel)


def validated(schema: type[Schema], given: Any, subject: str = "setting") -> Schema:
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        problems = "\n".join(_describe(problem) for problem in error.errors())
        raise InputError(f"Invalid {subject}: {problems}") from None


def _describe(problem: Any) -> str:
    place = ".".join(str(part) for part in problem["loc"])
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] not in ("value_error", "missing"):
        message += f", not {problem['input']!r}"
    return f"{place}: {message}" if place else message


def one_of(table: Iterable[str]) -> Any:
    """A validator for a name that must be in one of the tables of implementations."""

    def check(name: str) -> str:
        if name not in table:
            raise ValueError(f"unknown name {name!r}. {suggestion(name, table)}")
        return name

    return AfterValidator(check)
