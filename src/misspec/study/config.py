"""The workflow's configuration. Defaults live here, and `config.yaml` shows them."""

from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from misspec.intake.formula.outline import has_random_effects
from misspec.intake.options import NamedColumns
from misspec.methods.table import DEFAULT_METHOD, METHODS, MethodName, choose_inference
from misspec.models.table import FAMILIES, ModelOptions
from misspec.partitioned.route import partitions_to_sum
from misspec.settings import (
    DrawCount,
    Focus,
    Inference,
    Positive,
    PowerStudy,
    Relevance,
    Ridge,
    Settings,
    Share,
    Strict,
    Tuning,
    validated,
)
from misspec.simulation.grids import EdgeStudy, FamilyStudy, Name, PaperStudy, Preview, Reference
from misspec.study.paths import DATA_STUDIES, SEPARATOR, table_of
from misspec.tables.options import ReadOptions
from misspec.tables.partitions import Partitions


class PowerStep(PowerStudy):
    """A power analysis of these tests. Each job runs a chunk of the replications."""

    methods: Annotated[list[MethodName], Field(min_length=1)] = [DEFAULT_METHOD]  # noqa: RUF012
    inference: Inference | None = None
    chunk_size: Annotated[int, Field(ge=1)] = 25

    @model_validator(mode="after")
    def _methods_take_the_inference(self) -> Self:
        for method in self.methods:
            choose_inference(method, self.inference)
        return self


class Analysis(ModelOptions, NamedColumns, Relevance, Focus):
    """A model, and what to do with it."""

    name: Name
    formula: str | None = None
    model: Reference | None = None
    methods: Annotated[list[MethodName], Field(min_length=1)] | None = None
    repair: bool = False
    power: PowerStep | None = None
    # For a table that is read in batches, each job takes so many files, or pieces of a large one.
    files_per_job: Annotated[int, Field(ge=1)] | None = None

    @field_validator("power", mode="before")
    @classmethod
    def _as_switch(cls, given: Any) -> Any:
        return {} if given is True else None if given is False else given

    @model_validator(mode="before")
    @classmethod
    def _repair_for_effects(cls, given: Any) -> Any:
        """The repair's job estimates them."""
        return (
            given | {"repair": True} if isinstance(given, dict) and given.get("effects") else given
        )

    def _check_one_model(self) -> None:
        if (self.formula is None) == (self.model is None):
            raise ValueError("give exactly one of formula and model")


class Specification(Analysis):
    """One column of a data set's table. It inherits every key that it does not give."""

    label: str | None = None

    @model_validator(mode="after")
    def _one_model(self) -> Self:
        self._check_one_model()
        return self


class Dataset(Analysis):
    """A table, and the model or the specifications to test on it."""

    file: str | None = None
    statsmodels: Literal["engel", "anes96", "randhie", "sunspots", "grunfeld"] | None = None
    uci: Literal["wine", "students"] | None = None
    read: ReadOptions = ReadOptions()
    specifications: Annotated[list[Specification], Field(min_length=1)] | None = None

    @model_validator(mode="before")
    @classmethod
    def _hand_down(cls, given: Any) -> Any:
        listed = given.get("specifications") if isinstance(given, dict) else None
        if not isinstance(listed, list):
            return given
        return given | {"specifications": [_inheriting(own, given) for own in listed]}

    @model_validator(mode="after")
    def _one_source_and_one_model(self) -> Self:
        if sum(source is not None for source in (self.file, self.statsmodels, self.uci)) != 1:
            raise ValueError("give exactly one of file, statsmodels and uci")
        if self.specifications is None:
            self._check_one_model()
        _refuse_repeated(self.specifications or (), "specifications")
        return self

    @property
    def tested(self) -> list["Dataset"]:
        """Itself; or each specification as a data set of its own, named DATASET.SPECIFICATION."""
        updates = (
            {key: getattr(own, key) for key in Analysis.model_fields}
            | {"name": f"{self.name}{SEPARATOR}{own.name}", "specifications": None}
            for own in self.specifications or ()
        )
        return [self.model_copy(update=update) for update in updates] or [self]


def _inheriting(own: Any, parent: dict[str, Any]) -> Any:
    """A formula takes the place of an inherited model, and derived columns add to the parent's."""
    if not isinstance(own, dict):
        return own
    replaced = {"name", *(("formula", "model") if own.keys() & {"formula", "model"} else ())}
    whole = {k: v for k, v in parent.items() if k in Analysis.model_fields.keys() - replaced} | own
    if isinstance(parent.get("derive"), dict) and isinstance(own.get("derive"), dict):
        whole["derive"] = parent["derive"] | own["derive"]
    return whole


def _refuse_repeated(named: Iterable[Analysis], nouns: str) -> None:
    # Two names that differ only by case are one folder on macOS and Windows.
    names = [one.name.casefold() for one in named]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise ValueError(f"two {nouns} are named {repeated.pop()!r}")


class Tests(Tuning):
    """How the tests run on real data."""

    # By default every test that covers the model runs, and gives a p-value only within its range.
    methods: Annotated[list[MethodName], Field(min_length=1)] | None = None
    repeated_splits: Annotated[int, Field(ge=1)] = 20
    learner: Reference | None = None


class PaperTests(Tests):
    methods: Annotated[list[MethodName], Field(min_length=1)] = [*METHODS]  # noqa: RUF012
    train_share: Share | None = 0.6
    standardize: bool = False
    ridge: Ridge = 0
    theta_from: Literal["all", "train"] = "train"


class Download(Strict):
    timeout: Positive = 30
    retries: Annotated[int, Field(ge=0, le=20)] = 3
    cache: str = ".cache/misspec"


DEFAULT_DATASETS = [
    Dataset(
        name="anes96",
        statsmodels="anes96",
        formula="vote ~ PID + selfLR + ClinLR + DoleLR + age + educ + income",
        family="logit",
        repair=True,
    ),
    Dataset(name="engel", statsmodels="engel", formula="foodexp ~ income", repair=True),
    Dataset(name="engel_log", statsmodels="engel", formula="np.log(foodexp) ~ np.log(income)"),
    Dataset(
        name="sunspots",
        statsmodels="sunspots",
        formula="SUNACTIVITY ~ lag(SUNACTIVITY) + lag(SUNACTIVITY, 2)",
        time="YEAR",
    ),
]
PAPER_DATASETS = [
    Dataset(name="wine", uci="wine", formula="quality ~ ."),
    Dataset(name="students", uci="students", formula="dropout ~ .", family="probit"),
]


class Config(Strict):
    seed: Annotated[int, Field(ge=0)] = 0
    n_boot: DrawCount = 999
    datasets: Annotated[list[Dataset], Field(min_length=1)] = DEFAULT_DATASETS
    tests: Tests = Tests()
    preview: Preview = Preview()
    empirical: PaperTests = PaperTests()
    uci_mirror: str | None = None
    download: Download = Download()
    simulation: PaperStudy = PaperStudy()
    families: FamilyStudy = FamilyStudy()
    edge: EdgeStudy = EdgeStudy()

    @field_validator("datasets")
    @classmethod
    def _distinct_names(cls, datasets: list[Dataset]) -> list[Dataset]:
        _refuse_repeated(datasets, "data sets")
        return datasets

    def datasets_of(self, study: str) -> dict[str, Dataset]:
        """Each has one model."""
        return self._tested[study]

    @cached_property
    def _tested(self) -> dict[str, dict[str, Dataset]]:
        return {
            study: {
                one.name: one for table in self.tables_of(study).values() for one in table.tested
            }
            for study in DATA_STUDIES
        }

    def tables_of(self, study: str) -> dict[str, Dataset]:
        """The data sets as they were configured."""
        chosen = self.datasets
        if study == "empirical":
            # The paper's study is repaired where it runs the test that a repair starts from.
            repair = {"repair": DEFAULT_METHOD in self.empirical.methods}
            chosen = [dataset.model_copy(update=repair) for dataset in PAPER_DATASETS]
        return {dataset.name: dataset for dataset in chosen}

    def tests_of(self, study: str) -> Tests:
        return self.empirical if study == "empirical" else self.tests

    def methods_of(self, study: str, name: str, in_batches: bool = False) -> list[str]:
        dataset = self.datasets_of(study)[name]
        usual = [DEFAULT_METHOD] if table_of(name) != name else METHODS
        methods = dict.fromkeys(dataset.methods or self.tests_of(study).methods or usual)
        # A repair starts from this test's verdict, and its search gives a table its gap.
        is_needed = dataset.repair or dataset.tolerance or table_of(name) != name
        methods |= {DEFAULT_METHOD: None} if is_needed else {}
        powered = dataset.power.methods if dataset.power else []
        methods |= dict.fromkeys(powered)
        # Only a data set's own list asks for the error of a test that refuses its model.
        if dataset.methods is not None:
            return list(methods)
        has_own_theta = dataset.estimator != "ols" or dataset.model
        is_entangled = dataset.time or (
            isinstance(dataset.cluster, list) and len(dataset.cluster) > 1
        )
        family = FAMILIES[dataset.family]
        is_system = FAMILIES[
            family.predicted if dataset.predictions and family.predicted else dataset.family
        ].has_several_residuals
        is_system |= has_random_effects(dataset.formula or "")
        is_system |= dataset.family == "logit" and bool(dataset.absorb)
        covering = [
            name
            for name in methods
            if (METHODS[name].projects or not has_own_theta)
            and (METHODS[name].takes_several_residuals or not is_system)
            and (METHODS[name].takes_any_dependence or not is_entangled)
            and (METHODS[name].in_batches or not in_batches)
        ]
        return list(dict.fromkeys(covering + powered)) or list(methods)

    def is_named(self, study: str, name: str, method: str) -> bool:
        """Whether the user asked for this test, which then keeps its published form."""
        dataset = self.datasets_of(study)[name]
        named = dataset.methods or self.tests_of(study).methods or []
        return method in (*named, *(dataset.power.methods if dataset.power else ()))

    def partitions_of(self, study: str, name: str) -> Partitions | None:
        """The data set's files, if it is read in batches."""
        dataset, methods = self.datasets_of(study)[name], self.methods_of(study, name, True)
        options = {**dict(self.tests_of(study)), **dict(dataset)}
        path = Path(dataset.file or "").expanduser()
        return (
            partitions_to_sum(path, dataset.formula, methods, options, dataset.read)
            if dataset.file
            else None
        )

    def settings_of(self, study: str) -> Settings:
        tuning = self.tests_of(study).model_dump(include=set(Tuning.model_fields))
        return Settings(**tuning, seed=self.seed, n_boot=self.n_boot)

    def resolved(self, study: str) -> dict[str, Any]:
        """The part that governs one study, with every default filled in."""
        return self.model_dump(mode="json", include=set(keys_of(study)))


def keys_of(study: str) -> list[str]:
    keys = {
        "datasets": ["n_boot", "datasets", "tests"],
        "empirical": ["n_boot", "empirical", "uci_mirror", "download"],
    }
    return ["seed", *keys.get(study, [study])]


def load_config(given: dict[str, Any]) -> Config:
    return validated(Config, given, "configuration")
