"""Imported first by every script: sends all output to the rule's log, and holds its files."""

import json
import os
import sys
import traceback
from pathlib import Path
from types import TracebackType
from typing import Any

_snakemake = vars(sys.modules["__main__"])["snakemake"]

# One thread a job: nothing is oversubscribed, and sums run in one order on any machine.
for _variable in ("OMP", "OPENBLAS", "MKL"):
    os.environ[f"{_variable}_NUM_THREADS"] = "1"

# A conda environment has the dependencies only: the library is the one beside these scripts.
_root = Path(__file__).resolve().parents[1]
_library = _root.parents[1] if _root.name == "pipeline" else _root / "src"
if str(_library) not in sys.path:
    sys.path.append(str(_library))

_terminal = os.fdopen(os.dup(2), "w")
with open(_snakemake.log[0], "w") as _log:
    os.dup2(_log.fileno(), 1)
    os.dup2(_log.fileno(), 2)
sys.stdout = sys.stderr


def _report(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
    traceback.print_exception(kind, error, trace)
    print(f"\nError in {_snakemake.rule}: {error}\n", file=_terminal, flush=True)


sys.excepthook = _report


class Job:
    def __init__(self, snakemake: Any) -> None:
        self.step: str = snakemake.rule
        self.params: dict[str, Any] = json.loads(snakemake.params.job)
        self.wildcards = snakemake.wildcards
        self._files = dict(snakemake.input.items())
        self.input = {k: Path(v) for k, v in self._files.items() if isinstance(v, str)}
        self.output = {k: Path(v) for k, v in snakemake.output.items() if isinstance(v, str)}

    def inputs(self, name: str) -> list[Path]:
        """For an input that is a list of files."""
        return [Path(path) for path in self._files.get(name, ())]

    def record(self, **more: Any) -> dict[str, Any]:
        """What a stored file says about how it was made."""
        from misspec.study.provenance import package_versions
        from misspec.tables.store import checksum

        inputs = {str(path): checksum(path) for path in self.input.values()}
        return {
            "step": self.step,
            **more,
            "settings": self.params,
            "inputs": inputs,
            "packages": package_versions(),
        }


job = Job(_snakemake)
