"""What a source reads from one package's fit. `assembly.py` does the rest for them all."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from misspec.doubts import Caution
from misspec.formula_code import Code
from misspec.intake.fitted_rows import FittedRows
from misspec.intake.rows import Roles
from misspec.models.base import Model
from misspec.models.regression import Regression
from misspec.models.table import ModelOptions
from misspec.models.whitened import Precision
from misspec.numerics.arrays import Floats


@dataclass(frozen=True)
class Estimate:
    """What the package found. Whatever is given is confirmed."""

    theta: Floats | None = None
    # This is each row's fitted mean.
    fitted: Floats | None = None
    log_likelihood: float | None = None
    is_penalised: bool = False
    # The solver leaves no error but rounding.
    is_exact: bool = False
    # A mixed model, a GEE or GLS has a working covariance.
    precision: Precision | None = None
    # A GAM has a smooth in these variables.
    smooths: tuple[str, ...] = ()
    # A package that keeps no data may still have counted its rows.
    rows: int | None = None


@dataclass(frozen=True)
class Record:
    """Each table but `table`, and each array, has one row for each fitted row."""

    description: str
    rows: FittedRows
    outcomes: pd.DataFrame
    design: pd.DataFrame
    estimate: Estimate
    # It is the table that the package kept, or else the one that the source read the fit on.
    table: Any = None
    keeps_data: bool = True
    # The formula is in our own spelling, without fixed effects or instruments.
    formula: str = ""
    # With instruments, this is the whole model in our spelling, for a repair.
    whole_formula: str = ""
    # A model that has no formula may still be one on this table, whose rows are in time's order.
    restated: Callable[[], tuple[str, pd.DataFrame]] | None = None
    # The covariates came from these terms: patsy's or formulaic's record of them, or their text.
    terms: Any = None
    context: Mapping[str, Any] = field(default_factory=dict)
    # By default the test conditions on the instruments, or else on the design.
    covariates: pd.DataFrame | None = None
    instruments: pd.DataFrame | None = None
    # This is the design of a zero or precision equation.
    second: pd.DataFrame | None = None
    categories: tuple[str, ...] = ()
    # The model is that of the options, unless they cannot say it.
    options: ModelOptions = field(default_factory=ModelOptions)
    build: Callable[[Regression], Model] | None = None
    roles: Roles = field(default_factory=Roles)
    # The user may give these roles in place of the fit's.
    replaceable: tuple[str, ...] = ()
    # Frequency weights say how many independent rows each row stands for.
    counts: Floats | None = None
    term_place: str = ""
    notes: tuple[str, ...] = ()
    cautions: tuple[Caution, ...] = ()

    @property
    def exogenous(self) -> pd.DataFrame:
        return next(c for c in (self.covariates, self.instruments, self.design) if c is not None)

    def labelled(self, column: str) -> str:
        """A package names a column by its term's code, or by the table's own name. Only what the
        formula has as a call is code."""
        code = Code.read(column)
        call, written = (c.sealed.replace(" ", "") for c in (code, Code.read(self.formula)))
        return code if "(" in call and call in written else column
