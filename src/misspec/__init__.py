"""Is my regression model misspecified, and where?"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from misspec.errors import InputError, MisspecWarning
from misspec.version import __version__

if TYPE_CHECKING:
    from misspec.api import spec_test
    from misspec.intake.custom import MomentModel, NonlinearModel
    from misspec.repairing import repair
    from misspec.result import RepairResult, SpecTestResult

__all__ = [
    "InputError",
    "MisspecWarning",
    "MomentModel",
    "NonlinearModel",
    "RepairResult",
    "SpecTestResult",
    "__version__",
    "repair",
    "spec_test",
]

# Loaded on first use: the Snakefile imports this package once for every job.
_HOMES = {
    "spec_test": "misspec.api",
    "repair": "misspec.repairing",
    "RepairResult": "misspec.result",
    "SpecTestResult": "misspec.result",
    "MomentModel": "misspec.intake.custom",
    "NonlinearModel": "misspec.intake.custom",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(_HOMES[name]), name)
    raise AttributeError(f"module 'misspec' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
