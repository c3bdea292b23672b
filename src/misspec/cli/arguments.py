"""The arguments that `misspec test` and `misspec repair` share."""

from pathlib import Path
from typing import Annotated, Any

import typer

from misspec.models.table import FAMILIES


def option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


File = Annotated[Path, typer.Argument(help="CSV, Excel, Parquet, Stata, SPSS or SAS.")]
Formula = Annotated[str, typer.Argument(help="Such as 'y ~ x1 + C(g)'. A formula is code.")]
Family = Annotated[str, option(f"One of: {', '.join(FAMILIES)}.", "NAME")]
Json = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
Report = Annotated[Path | None, option("Also write a report.", "OUT.html")]
Weights = Annotated[str | None, option("Sampling or precision weights.", "COLUMN")]
Cluster = Annotated[list[str] | None, option("Groups of dependent rows; once or twice.", "COLUMN")]
Absorb = Annotated[list[str] | None, option("Fixed effects; repeatable.", "COLUMN")]
Time = Annotated[str | None, option("Orders dependent rows.", "COLUMN")]
Extra = Annotated[list[str] | None, option("Also condition on this; repeatable.", "COLUMN")]
Offset = Annotated[str | None, option("Added to the linear index.", "COLUMN")]
Exposure = Annotated[str | None, option("Its log is added to the index.", "COLUMN")]
Quantile = Annotated[float | None, option("For family quantile; default 0.5.")]
Estimator = Annotated[str, option("ols, lasso, ridge or elasticnet.", "NAME")]
Penalty = Annotated[float | None, option("The estimator's penalty.")]
Seed = Annotated[int, option("Seed of the split and the bootstrap.")]
NBoot = Annotated[int, option("Bootstrap draws.")]
Encoding = Annotated[str | None, option("File: such as cp1251.", "NAME")]
Delimiter = Annotated[str | None, option("File: one character, or tab.", "CHAR")]
Decimal = Annotated[str | None, option("File: the decimal mark, . or ,", "CHAR")]
HeaderRow = Annotated[int | None, option("File: the header's row, from 1.")]
Sheet = Annotated[str | None, option("File: the Excel sheet.", "NAME")]
Missing = Annotated[list[str] | None, option("File: marks a missing value; repeatable.", "WORD")]
Text = Annotated[list[str] | None, option("File: read as a factor; repeatable.", "COLUMN")]
Numeric = Annotated[
    list[str] | None, option("File: read without value labels; repeatable.", "COLUMN")
]
