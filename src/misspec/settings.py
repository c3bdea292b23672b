"""The settings of a test. Each is declared once, for Python, the shell and the configuration."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, ValidationError, model_validator

from misspec.errors import InputError, suggestion

Inference = Literal["analytic", "bootstrap"]
Variance = Literal["projected", "paper"]
Multiplier = Literal["rademacher", "mammen", "normal"]
Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]
Ridge = Annotated[float, Field(ge=0, allow_inf_nan=False)]
DrawCount = Annotated[int, Field(ge=19, le=100_000)]
Share = Annotated[float, Field(gt=0, lt=1)]
# A verdict rejects the model at this p-value or below.
LEVEL = 0.05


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


def option(default: Any, description: str, metavar: str | None = None) -> Any:
    """The description goes into the docstrings and `--help`, where `metavar` names the value."""
    return Field(default, description=description, title=metavar)


class Tuning(Strict):
    """The choices inside the paper's tests."""

    kernel: Literal["gaussian", "laplacian"] = option("gaussian", "gaussian or laplacian.", "NAME")
    bandwidth: Positive | None = option(None, "The kernel's sigma; by default the median distance.")
    nu: Share = option(0.5, "The SVMs' nu.")
    ridge: Ridge = option(
        0.1, "Makes the nu-SVM's optimum unique. With 0, the paper's form, it follows rounding."
    )
    train_share: Share | None = option(
        None, "The SVM tests' share of training rows; by default a tenth, and 8 to 1,000 rows."
    )
    standardize: bool = option(True, "Standardise covariates and residuals for the paper's tests.")
    theta_from: Literal["all", "train"] = option(
        "all", "The rows on which the SVM tests estimate: all or, like the paper, train.", "ROWS"
    )
    multiplier: Multiplier | None = option(
        None, "For the paper's tests: rademacher, mammen or normal.", "NAME"
    )


class Relevance(Strict):
    tolerance: Positive | None = option(
        None, "The largest gap that does not matter, in the outcome's units; 0.02 for two points."
    )


class Focus(Strict):
    effects: list[str] | None = option(
        None,
        "Variables whose effects matter most. The result says whether they survive a flexible "
        "mean, and a repair also adds what moves them.",
        "COLUMN",
    )


class PowerStudy(Strict):
    departure: str | None = option(
        None, "Added to the index, such as '0.2 * age * dose'. A departure is code.", "CODE"
    )
    replications: Annotated[int, Field(ge=19, le=100_000)] = option(
        200, "The number of simulated outcomes."
    )


class PowerRun(PowerStudy):
    cores: Annotated[int, Field(ge=1)] | None = option(
        None, "The number of processes; by default all cores, unless the work is slight."
    )


class Settings(Tuning):
    """How one test runs."""

    variance: Variance = option(
        "projected", "For an analytic p-value: projected, or paper, which is too large.", "NAME"
    )
    n_boot: DrawCount = option(999, "The number of bootstrap draws.")
    seed: Annotated[int, Field(ge=0)] = option(0, "The seed of the split and the bootstrap.")

    def changed(self, **changes: Any) -> Self:
        return self.model_copy(update=changes)


Schema = TypeVar("Schema", bound=BaseModel)


def validated(schema: type[Schema], given: Any, subject: str = "setting") -> Schema:
    try:
        return schema.model_validate(given)
    except ValidationError as error:
        problems = "\n".join(_describe(problem) for problem in error.errors())
        raise InputError(f"Invalid {subject}: {problems}") from None


def picked(schema: type[Schema], given: Mapping[str, Any], subject: str = "setting") -> Schema:
    """The schema's own options, from among others."""
    return validated(schema, {k: given[k] for k in schema.model_fields if k in given}, subject)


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
