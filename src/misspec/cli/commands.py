"""The `misspec` command."""

import json
import sys
import unicodedata
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer
from rich.console import Console
from rich.text import Text

from misspec.errors import InputError
from misspec.models.table import FAMILIES, ModelOptions
from misspec.reports.text import printable
from misspec.version import __version__

PACKAGE = Path(__file__).resolve().parents[1]
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _option(help: str, metavar: str | None = None) -> Any:
    return typer.Option(help=help, metavar=metavar)


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"misspec {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    """Is my regression model misspecified, and where?

    \b
    Examples:
      misspec test wages.csv "wage ~ age + C(region)"
      misspec init && misspec run
      misspec audit results/
    """


@contextmanager
def _progress() -> Iterator[Callable[[str], object]]:
    """A spinner with the current step, on a terminal only."""
    with Console(stderr=True).status("Starting") as status:
        yield lambda step: status.update(Text(printable(step)))


@app.command()
def test(
    file: Annotated[Path, typer.Argument(help="CSV, Excel, Parquet, Stata, SPSS or SAS.")],
    formula: Annotated[str, typer.Argument(help="Such as 'y ~ x1 + C(g)'. A formula is code.")],
    family: Annotated[
        str,
        _option(
            f"One of: {', '.join(FAMILIES)}.",
            "NAME",
        ),
    ] = "gaussian",
    method: Annotated[str, _option("adaptive, nusvm, ocsvm, gp, kcm or icm.", "NAME")] = "adaptive",
    as_json: Annotated[bool, typer.Option("--json", help="Print the result as JSON.")] = False,
    report: Annotated[Path | None, _option("Also write a report.", "OUT.html")] = None,
    weights: Annotated[str | None, _option("Sampling or precision weights.", "COLUMN")] = None,
    cluster: Annotated[
        list[str] | None, _option("Groups of dependent rows; once or twice.", "COLUMN")
    ] = None,
    absorb: Annotated[list[str] | None, _option("Fixed effects; repeatable.", "COLUMN")] = None,
    time: Annotated[str | None, _option("Orders dependent rows.", "COLUMN")] = None,
    extra: Annotated[
        list[str] | None, _option("Also condition on this; repeatable.", "COLUMN")
    ] = None,
    offset: Annotated[str | None, _option("Added to the linear index.", "COLUMN")] = None,
    exposure: Annotated[str | None, _option("Its log is added to the index.", "COLUMN")] = None,
    quantile: Annotated[float | None, _option("For family quantile; default 0.5.")] = None,
    estimator: Annotated[str, _option("ols, lasso, ridge or elasticnet.", "NAME")] = "ols",
    penalty: Annotated[float | None, _option("The estimator's penalty.")] = None,
    seed: Annotated[int, _option("Seed of the split and the bootstrap.")] = 0,
    n_boot: Annotated[int, _option("Bootstrap draws.")] = 999,
    inference: Annotated[str | None, _option("SVM tests: analytic or bootstrap.", "NAME")] = None,
    variance: Annotated[str, _option("SVM tests: projected or paper.", "NAME")] = "projected",
    multiplier: Annotated[str | None, _option("rademacher, mammen or normal.", "NAME")] = None,
    kernel: Annotated[str, _option("gaussian or laplacian.", "NAME")] = "gaussian",
    bandwidth: Annotated[float | None, _option("Default: the median distance.")] = None,
    nu: Annotated[float, _option("The SVMs' nu.")] = 0.5,
    ridge: Annotated[float, _option("The nu-SVM's ridge; 0 is the paper's form.")] = 0.1,
    train_share: Annotated[float | None, _option("SVM tests: share of training rows.")] = None,
    standardize: Annotated[bool, _option("Standardise for the paper's tests.")] = True,
    theta_from: Annotated[
        str, _option("SVM tests: estimate on all or train rows.", "ROWS")
    ] = "all",
    encoding: Annotated[str | None, _option("File: such as cp1251.", "NAME")] = None,
    delimiter: Annotated[str | None, _option("File: one character, or tab.", "CHAR")] = None,
    decimal: Annotated[str | None, _option("File: the decimal mark, . or ,", "CHAR")] = None,
    header_row: Annotated[int | None, _option("File: the header's row, from 1.")] = None,
    sheet: Annotated[str | None, _option("File: the Excel sheet.", "NAME")] = None,
    missing: Annotated[
        list[str] | None, _option("File: marks a missing value; repeatable.", "WORD")
    ] = None,
    text: Annotated[
        list[str] | None, _option("File: read as a factor; repeatable.", "COLUMN")
    ] = None,
    numeric: Annotated[
        list[str] | None, _option("File: read without value labels; repeatable.", "COLUMN")
    ] = None,
) -> None:
    """Test a model on a data file.

    \b
    Examples:
      misspec test wages.csv "np.log(wage) ~ age + C(region)" --report wages.html
      misspec test survey.xlsx "voted ~ ." --family logit --cluster district
      misspec test demand.dta "q ~ price + income | cost + income" --json
    """
    given = {name: value for name, value in locals().items() if value is not None}
    if report and report.exists() and file.exists() and report.samefile(file):
        raise InputError("--report names the data file, and would overwrite it.")
    with _progress() as progress:
        from misspec.api import check_model
        from misspec.intake.request import Request
        from misspec.settings import Settings, validated
        from misspec.study.sources import read_for_model, roles_of
        from misspec.tables.options import ReadOptions
        from misspec.tables.store import write_atomically

        def group(schema: Any) -> Any:
            return validated(
                schema, {k: given[k] for k in schema.model_fields if k in given}, "option"
            )

        options, settings, roles = group(ModelOptions), group(Settings), roles_of(given)
        formula = unicodedata.normalize("NFC", formula)
        progress(f"Reading {file}")
        table = read_for_model(file, group(ReadOptions), formula, roles)
        request = Request(formula, table.frame, None, options, roles)
        result = check_model(request, method, inference, settings, progress=progress)
        result = replace(result, notes=[*table.notes, *result.notes])
    typer.echo(json.dumps(result.to_dict(), indent=1) if as_json else result.summary())
    if report:
        write_atomically(report, result.to_html().encode())
        typer.echo(f"Report: {report}", err=True)


@app.command(context_settings={"allow_extra_args": True, "ignore_unknown_options": True})
def run(
    context: typer.Context,
    full_output: Annotated[
        bool, typer.Option("--full-output", help="Show Snakemake's own output.")
    ] = False,
) -> None:
    """Run the workflow in this folder, with any Snakemake arguments.

    It reads config.yaml if there is one, and uses every core unless you give --cores. Targets:
    all (the default), empirical, simulation, paper, families, edge. Snakemake's own output goes to
    logs/snakemake.log.

    \b
    Examples:
      misspec run
      misspec run --cores 2 empirical --config uci_mirror=data
      misspec run --profile misspec-slurm simulation
    """
    from misspec.cli.run import run_workflow

    raise typer.Exit(run_workflow(context.args, full_output))


@app.command()
def init(
    path: Annotated[Path, typer.Argument(help="Where to write.")] = Path("config.yaml"),
) -> None:
    """Write a commented configuration for a study of your own data.

    \b
    Example:
      misspec init    # then edit config.yaml, and: misspec run
    """
    from misspec.tables.store import write_atomically

    path = path / "config.yaml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path} exists already. Move it, or name another file.")
    write_atomically(path, (PACKAGE / "study" / "starter.yaml").read_bytes())
    option = "" if path == Path("config.yaml") else f" --configfile {path}"
    typer.echo(f"Wrote {path}. Name your file and formula in it, then: misspec run{option}")


@app.command()
def audit(folder: Annotated[Path, typer.Argument(help="Results.")] = Path("results")) -> None:
    """Check every checksum, and recompute the statistics and p-values from the stored files.

    \b
    Example:
      misspec audit results/
    """
    with _progress() as progress:
        from misspec.study.audit import audit as audit_folder

        outcome = audit_folder(folder, progress)
    for problem in outcome.problems:
        typer.echo(printable(problem), err=True)
    for gap in outcome.gaps:
        typer.echo(f"Note: {printable(gap)}")
    if outcome.problems:
        raise typer.Exit(1)
    partly = f", {len(outcome.gaps)} checked only in part" if outcome.gaps else ""
    typer.echo(
        f"Audit passed: {outcome.files} checksums, {outcome.recomputed} results recomputed{partly}."
    )


def main() -> None:
    for output in (sys.stdout, sys.stderr):
        # A console that cannot show θ or × should still show the rest.
        output.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="misspec")
    except (InputError, OSError, MemoryError) as error:
        typer.echo(f"Error: {printable(str(error)) or 'out of memory'}", err=True)
        sys.exit(2)
