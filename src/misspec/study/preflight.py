"""Finding a study's mistakes before any job starts, so that a mistake changes no result."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache, partial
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
from misspec.study.paths import SEPARATOR
from misspec.study.sources import entry_of, load_table, request_of, table_for
from misspec.tables.options import ReadOptions
from misspec.tables.table import Table
from misspec.user_code import load_reference


def find_mistakes(
    config: Config, datasets: Iterable[tuple[str, str]], cells: Iterable[tuple[str, str]]
) -> list[str]:
    """Both are pairs of a study and a name in it."""
    mistakes: list[str] = []

    @lru_cache(1)
    def whole(study: str, table: str) -> Table:
        mirror = Path(config.uci_mirror).expanduser() if config.uci_mirror else None
        own = config.tables_of(study)[table]
        models = [entry_of(one) for one in own.tested]
        return load_table(own.model_dump(), mirror, config.download.model_dump(), models)

    for study, name in sorted(datasets):
        table, _, own = name.partition(SEPARATOR)
        with _noting(f"Data set {table!r}" + f", specification {own!r}" * bool(own), mistakes):
            _check_dataset(config, study, name, partial(whole, study, table))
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


def _check_dataset(config: Config, study: str, name: str, whole: Callable[[], Table]) -> None:
    entry = entry_of(config.datasets_of(study)[name])
    if partitions := config.partitions_of(study, name):
        # Only a pass over the rows can show more, and the first job is one.
        check_columns(
            Source(request_of(entry, None), partitions, config.seed, ReadOptions(**entry["read"]))
        )
        return
    request = request_of(entry, table_for(entry, whole()).frame)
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
