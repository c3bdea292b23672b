"""Is my regression model misspecified, and where?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from misspec.errors import InputError, MisspecWarning
from misspec.version import __version__

if TYPE_CHECKING:
    from misspec.api import spec_test as spec_test
    from misspec.diagnosis.findings import Check as Check
    from misspec.diagnosis.findings import Finding as Finding
    from misspec.diagnosis.findings import Gap as Gap
    from misspec.diagnosis.findings import Misfit as Misfit
    from misspec.diagnosis.findings import Subgroup as Subgroup
    from misspec.intake.custom import MomentModel as MomentModel
    from misspec.intake.custom import NonlinearModel as NonlinearModel
    from misspec.powering import power_analysis as power_analysis
    from misspec.repairing import repair as repair
    from misspec.repairs.record import Step as Step
    from misspec.result import PowerResult as PowerResult
    from misspec.result import RepairResult as RepairResult
    from misspec.result import SpecTestResult as SpecTestResult

# These are loaded on first use, since the Snakefile imports this package once for every job.
_HOMES = {
    "spec_test": "api",
    "repair": "repairing",
    "power_analysis": "powering",
    "Step": "repairs.record",
    **dict.fromkeys(("Check", "Finding", "Gap", "Misfit", "Subgroup"), "diagnosis.findings"),
    **dict.fromkeys(("MomentModel", "NonlinearModel"), "intake.custom"),
    **dict.fromkeys(("PowerResult", "RepairResult", "SpecTestResult"), "result"),
}
__all__ = ["InputError", "MisspecWarning", "__version__", *_HOMES]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"misspec.{_HOMES[name]}"), name)
    raise AttributeError(f"module 'misspec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
