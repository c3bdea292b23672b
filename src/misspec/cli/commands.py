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
from misspec.errors import InputError
from misspec.reports.progress import slow_progress
from misspec.reports.text import printable
from misspec.settings import Focus, PowerRun, Relevance, Settings, picked
from misspec.tables.options import ReadOptions
from misspec.version import __version__

PACKAGE = Path(__file__).resolve().parents[1]
# An error exits with 2.
EXIT_STATUS = {"within": 0, "exceeds": 1, "unsettled": 3}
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
@arguments.with_flags(Focus.model_fields | Relevance.model_fields | Settings.model_fields)
def test(
    file: arguments.File,
    formula: arguments.Formula,
    method: arguments.Method = "adaptive",
    inference: arguments.Inference = None,
    exit_status: Annotated[
        bool,
        typer.Option(
            "--exit-status",
            help="Exit with 1 if the gap exceeds --tolerance, and 3 if that is unsettled. "
            "Without a tolerance, exit with 1 if the test rejects at the 5% level. "
            "A withheld verdict exits with 3.",
        ),
    ] = False,
    as_json: arguments.Json = False,
    report: arguments.Report = None,
    **options: Any,
) -> None:
    """Test a model on a data file.

    \b
    Examples:
      misspec test wages.csv "np.log(wage) ~ age + C(region)" --report wages.html
      misspec test survey.xlsx "voted ~ ." --family logit --cluster district
      misspec test demand.dta "q ~ price + income | cost + income" --json
    """

    def run(request: Any, settings: Any, progress: Any, reading: ReadOptions) -> Any:
        from misspec.api import check_files

        tolerance = picked(Relevance, options, "option").tolerance
        return check_files(
            file,
            reading,
            request,
            method,
            inference,
            settings,
            None,
            progress,
            tolerance,
            options["effects"] or None,
        )

    result = _on_file(file, formula, as_json, report, options, run)
    if exit_status:
        judged = "unsettled" if result.withheld else result.relevance
        raise typer.Exit(EXIT_STATUS.get(judged, int(result.is_rejected)))


@app.command()
@arguments.with_flags(PowerRun.model_fields | Settings.model_fields)
def power(
    file: arguments.File,
    formula: arguments.Formula,
    method: arguments.Method = "adaptive",
    inference: arguments.Inference = None,
    as_json: arguments.Json = False,
    report: arguments.Report = None,
    **options: Any,
) -> None:
    """Simulate from the fitted model: the test's size here, a recalibrated p-value, the power.

    \b
    Examples:
      misspec power trial.csv "cured ~ age + dose" --family logit --departure "0.2 * age * dose"
      misspec power small.csv "y ~ ." --method gp --replications 1000
    """

    def run(request: Any, settings: Any, progress: Any, reading: ReadOptions) -> Any:
        from misspec.api import loaded
        from misspec.powering import analyse_power

        asked = picked(PowerRun, options, "option")
        request = loaded(
            replace(request, data=file), "power", reading, progress, asked.departure or ""
        )[0]
        return analyse_power(request, method, inference, settings, asked, progress)

    _on_file(file, formula, as_json, report, options, run)


@app.command()
@arguments.with_flags(
    Focus.model_fields | {name: Settings.model_fields[name] for name in ("n_boot", "seed")}
)
def repair(
    file: arguments.File,
    formula: arguments.Formula,
    as_json: arguments.Json = False,
    report: arguments.Report = None,
    **options: Any,
) -> None:
    """Find a short formula that fits better, and see which effects move.

    \b
    Examples:
      misspec repair wages.csv "wage ~ age + school + C(region)" --report wages.html
      misspec repair firms.dta "patents ~ size" --family poisson --absorb firm --json
    """

    def run(request: Any, settings: Any, progress: Any, reading: ReadOptions) -> Any:
        from misspec.api import loaded
        from misspec.repairing import repair_model

        request, notes = loaded(replace(request, data=file), "repair", reading, progress)
        return repair_model(request, settings, progress, options["effects"] or None, notes)

    _on_file(file, formula, as_json, report, options, run)


def _on_file(
    file: Path,
    formula: str,
    as_json: bool,
    report: Path | None,
    options: dict[str, Any],
    run: Callable[..., Any],
) -> Any:
    """Compute a result from the file, and print it."""
    given = {name: value for name, value in options.items() if value not in (None, "")}
    given["derive"] = arguments.named_codes(given.get("derive", [])) or None
    if report:
        from misspec.study.overwriting import refuse_report_over

        refuse_report_over(report, file)
    with slow_progress(0.5) as progress:
        from misspec.intake.request import Request
        from misspec.tables.store import write_atomically

        settings, reading = picked(Settings, given, "option"), picked(ReadOptions, given, "option")
        request = Request.of(unicodedata.normalize("NFC", formula), **given)
        result = run(request, settings, progress, reading)
    typer.echo(json.dumps(result.to_dict(), indent=1) if as_json else result.summary())
    if report:
        write_atomically(report, result.to_html().encode())
        typer.echo(f"Report: {report}", err=True)
    return result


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
    from misspec.study.schema import FILE_NAME, schema_text
    from misspec.tables.store import write_atomically

    path = path / "config.yaml" if path.is_dir() else path
    if path.exists():
        raise InputError(f"{path} exists already. Move it, or name another file.")
    write_atomically(path, (PACKAGE / "study" / "starter.yaml").read_bytes())
    if not (schema := path.with_name(FILE_NAME)).exists():
        write_atomically(schema, schema_text().encode())
    option = "" if path == Path("config.yaml") else f" --configfile {path}"
    typer.echo(f"Wrote {path}. Name your file and formula in it, then: misspec run{option}")


@app.command()
def audit(
    folder: Annotated[Path, typer.Argument(help="Results, or an archive of them.")] = Path(
        "results"
    ),
    rerun: Annotated[
        bool,
        typer.Option(
            "--rerun",
            help="Also compute everything again from the sources, in a scratch folder, and "
            "compare. This runs the study's code.",
        ),
    ] = False,
) -> None:
    """Check every checksum, and recompute the statistics and p-values from the stored files.

    \b
    Examples:
      misspec audit results/
      misspec audit results/ --rerun
      misspec audit study.zip
    """
    from misspec.cli.auditing import run_audit

    raise typer.Exit(run_audit(folder, rerun))


@app.command()
def pack(
    archive: Annotated[Path, typer.Argument(help="Where to write.", metavar="OUT.zip")],
    with_data: Annotated[
        bool,
        typer.Option("--with-data", help="Add the source files whole, and all that is by row."),
    ] = False,
    results: Annotated[Path, typer.Option(help="The study's results.")] = Path("results"),
) -> None:
    """Write a finished study as one zip for a referee. By default it holds no row of the data.

    \b
    Examples:
      misspec pack study.zip
      misspec pack study.zip --with-data
    """
    with slow_progress(0.5) as progress:
        from misspec.study.archive.pack import pack as write_archive

        count = write_archive(results, archive, with_data, progress)
    typer.echo(f"Wrote {archive}: {count} files, with {'the data' if with_data else 'no rows'}.")


def main() -> None:
    for output in (sys.stdout, sys.stderr):
        # A console that cannot show θ or × should still show the rest.
        output.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    try:
        app(prog_name="misspec")
    except (InputError, OSError, MemoryError) as error:
        typer.echo(f"Error: {printable(str(error)) or 'out of memory'}", err=True)
        sys.exit(2)
