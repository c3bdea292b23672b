"""Jobs that take several steps at once, and store what each step would."""

from dataclasses import replace
from typing import Any

from misspec.diagnosis.verdict import Conclusion, FitSummary
from misspec.intake.readings import fit_with_readings
from misspec.intake.specification import Specification
from misspec.methods.procedure import run_test
from misspec.methods.table import DEFAULT_METHOD
from misspec.repairs.procedure import Repair
from misspec.settings import Settings
from misspec.study.files import save_checked_fit
from misspec.study.steps import Paths, save_bootstrap, save_direction, save_statistic
from misspec.tables.store import Record, read_json, write_json, write_parquet


def save_tested(
    paths: Paths,
    specification: Specification,
    settings: Settings,
    record: Record,
    tolerance: float | None = None,
    learner: Any = None,
) -> Conclusion:
    """From the fit to the adaptive test's verdict."""
    fit = fit_with_readings(specification)
    fit = save_checked_fit(paths["theta"], paths["moments"], fit, record)
    test = run_test(DEFAULT_METHOD, specification.model, fit, settings, learner)
    record = {**record, "revision": test.revision}
    save_direction(paths, test, record)
    save_statistic(paths, test, record)
    conclusion = save_bootstrap(paths, test, record, tolerance, learner=learner)
    return replace(conclusion, warnings=[*fit.about.cautions, *conclusion.warnings])


def save_repair(paths: Paths, work: Repair, before: Conclusion, record: Record) -> None:
    conclusion = save_tested(paths, work.run(before, print), work.settings, record)
    account = work.account(conclusion, FitSummary.from_fit(read_json(paths["theta"])).checks)
    record = {**record, "revision": conclusion.revision}
    for name, table in zip(("held_out", "effects"), work.tables(), strict=True):
        write_parquet(paths[name], table, record)
    write_json(paths["repair"], {**account.to_dict(), **record})
    print(account.last.formula)
