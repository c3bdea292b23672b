"""Finding a study's mistakes before any job starts, so that a mistake changes no result."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from misspec.diagnosis.gap.measure import check_tolerance
from misspec.errors import InputError
from misspec.intake.table import build_model
from misspec.methods.adaptive.learned import check_learner
from misspec.methods.procedure import set_up
from misspec.methods.table import METHODS
from misspec.numerics.randomness import stream
from misspec.partitioned.source import Source, check_columns
from misspec.repairs.procedure import Repair
from misspec.simulation.from_fit import Trial
from misspec.structure.stage import settled_fit
from misspec.study.config import Config
from misspec.study.sources import further_columns, load_table, request_of
from misspec.tables.options import ReadOptions
from misspec.user_code import load_reference


def find_mistakes(
    config: Config, datasets: Iterable[tuple[str, str]], cells: Iterable[tuple[str, str]]
) -> list[str]:
    """Both are pairs of a study and a name in it."""
    mistakes: list[str] = []
    for study, name in sorted(datasets):
        with _noting(f"Data set {name!r}", mistakes):
            _check_dataset(config, study, name)
    for study, name in sorted(cells):
        cell = getattr(config, study).cells()[name]
        if cell["reference"]:
            with _noting(f"Design {cell['design']!r}", mistakes):
                _check_design(cell, config.seed)
    return list(dict.fromkeys(mistakes))


@contextmanager
def _noting(subject: str, mistakes: list[str]) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        mistakes.append(f"{subject}: {error}")
    except Exception as error:  # The user's own code can raise anything.
        mistakes.append(f"{subject}: {type(error).__name__}: {error}")


def _check_dataset(config: Config, study: str, name: str) -> None:
    entry = config.datasets_of(study)[name].model_dump()
    if partitions := config.partitions_of(study, name):
        # Only a pass over the rows can show more, and the first job is one.
        check_columns(
            Source(request_of(entry, None), partitions, config.seed, ReadOptions(**entry["read"]))
        )
        return
    mirror = Path(config.uci_mirror).expanduser() if config.uci_mirror else None
    further = further_columns((entry["power"] or {}).get("departure") or "0", entry["formula"])
    table = load_table(entry, mirror, config.download.model_dump(), further)
    request = request_of(entry, table.frame)
    if entry["repair"]:
        Repair(request, config.settings_of(study), entry["effects"])
    model = build_model(request)
    fit, settings = settled_fit(model), config.settings_of(study)
    check_tolerance(model, entry["tolerance"])
    if power := entry["power"]:
        Trial.of(request, power["methods"][0], "bootstrap", settings, None, power["departure"])
    for method in config.methods_of(study, name):
        set_up(method, model, fit, settings)
        if METHODS[method].takes_learner and (learner := config.tests_of(study).learner):
            check_learner(load_reference(learner))


def _check_design(cell: dict[str, object], seed: int) -> None:
    """A design may fail now and then, and the report counts that. Always failing is a mistake."""
    from misspec.simulation.replicate import draw_model

    for attempts_left in reversed(range(10)):
        try:
            draw_model(cell, stream(seed, "preflight", attempts_left), "ols")
            return
        except Exception:
            if not attempts_left:
                raise
