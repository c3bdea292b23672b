"""The `misspec` command."""

import json
import sys
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from misspec.cli import arguments
from misspec.cli.arguments import option
from misspec.errors import InputError
from misspec.models.table import ModelOptions
from misspec.reports.progress import slow_progress
from misspec.reports.text import printable
from misspec.version import __version__

PACKAGE = Path(__file__).resolve().parents[1]
app = typer.Typer(
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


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
      misspec repair wages.csv "wage ~ age + C(region)"
      misspec init && misspec run
      misspec audit results/
    """


@app.command()
def test(
    file: arguments.File,
    formula: arguments.Formula,
    family: arguments.Family = "gaussian",
    method: Annotated[str, option("adaptive, nusvm, ocsvm, gp, kcm or icm.", "NAME")] = "adaptive",
    as_json: arguments.Json = False,
    report: arguments.Report = None,
    weights: arguments.Weights = None,
    cluster: arguments.Cluster = None,
    absorb: arguments.Absorb = None,
    time: arguments.Time = None,
    extra: arguments.Extra = None,
    offset: arguments.Offset = None,
    exposure: arguments.Exposure = None,
    quantile: arguments.Quantile = None,
    estimator: arguments.Estimator = "ols",
    penalty: arguments.Penalty = None,
    seed: arguments.Seed = 0,
    n_boot: arguments.NBoot = 999,
    inference: Annotated[str | None, option("SVM tests: analytic or bootstrap.", "NAME")] = None,
    variance: Annotated[str, option("SVM tests: projected or paper.", "NAME")] = "projected",
    multiplier: Annotated[str | None, option("rademacher, mammen or normal.", "NAME")] = None,
    kernel: Annotated[str, option("gaussian or laplacian.", "NAME")] = "gaussian",
    bandwidth: Annotated[float | None, option("Default: the median distance.")] = None,
    nu: Annotated[float, option("The SVMs' nu.")] = 0.5,
    ridge: Annotated[float, option("The nu-SVM's ridge; 0 is the paper's form.")] = 0.1,
    train_share: Annotated[float | None, option("SVM tests: share of training rows.")] = None,
    standardize: Annotated[bool, option("Standardise for the paper's tests.")] = True,
    theta_from: Annotated[str, option("SVM tests: estimate on all or train rows.", "ROWS")] = "all",
    encoding: arguments.Encoding = None,
    delimiter: arguments.Delimiter = None,
    decimal: arguments.Decimal = None,
    header_row: arguments.HeaderRow = None,
    sheet: arguments.Sheet = None,
    missing: arguments.Missing = None,
    text: arguments.Text = None,
    numeric: arguments.Numeric = None,
) -> None:
    """Test a model on a data file.

    \b
    Examples:
      misspec test wages.csv "np.log(wage) ~ age + C(region)" --report wages.html
      misspec test survey.xlsx "voted ~ ." --family logit --cluster district
      misspec test demand.dta "q ~ price + income | cost + income" --json
    """

    def run(request: Any, settings: Any, progress: Any, notes: list[str]) -> Any:
        from misspec.api import check_model

        result = check_model(request, method, inference, settings, progress=progress)
        return replace(result, notes=[*notes, *result.notes])

    _on_file(locals(), run)


@app.command()
def repair(
    file: arguments.File,
    formula: arguments.Formula,
    family: arguments.Family = "gaussian",
    as_json: arguments.Json = False,
    report: arguments.Report = None,
    weights: arguments.Weights = None,
    cluster: arguments.Cluster = None,
    absorb: arguments.Absorb = None,
    time: arguments.Time = None,
    extra: arguments.Extra = None,
    offset: arguments.Offset = None,
    exposure: arguments.Exposure = None,
    quantile: arguments.Quantile = None,
    estimator: arguments.Estimator = "ols",
    penalty: arguments.Penalty = None,
    seed: arguments.Seed = 0,
    n_boot: arguments.NBoot = 999,
    encoding: arguments.Encoding = None,
    delimiter: arguments.Delimiter = None,
    decimal: arguments.Decimal = None,
    header_row: arguments.HeaderRow = None,
    sheet: arguments.Sheet = None,
    missing: arguments.Missing = None,
    text: arguments.Text = None,
    numeric: arguments.Numeric = None,
) -> None:
    """Find a short formula that fits better, and see which effects move.

    \b
    Examples:
      misspec repair wages.csv "wage ~ age + school + C(region)" --report wages.html
      misspec repair firms.dta "patents ~ size" --family poisson --absorb firm --json
    """

    def run(request: Any, settings: Any, progress: Any, notes: list[str]) -> Any:
        from misspec.repairing import repair_model

        result = repair_model(request, settings, progress)
        return replace(result, test=replace(result.test, notes=[*notes, *result.test.notes]))

    _on_file(locals(), run)


def _on_file(given: dict[str, Any], run: Callable[..., Any]) -> None:
    """Read the file, compute a result, and print it. `given` holds the command's arguments."""
    file, report = given["file"], given["report"]
    given = {name: value for name, value in given.items() if value is not None}
    if report and report.exists() and file.exists() and report.samefile(file):
        raise InputError("--report names the data file, and would overwrite it.")
    with slow_progress(0.5) as progress:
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
        formula = unicodedata.normalize("NFC", given["formula"])
        progress(f"Reading {file}")
        table = read_for_model(file, group(ReadOptions), formula, roles, is_whole=False)
        result = run(
            Request(formula, table.frame, None, options, roles), settings, progress, table.notes
        )
    typer.echo(json.dumps(result.to_dict(), indent=1) if given["as_json"] else result.summary())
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
    with slow_progress(0.5) as progress:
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
