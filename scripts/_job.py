"""Imported first by every script. It holds the job's files, and runs the script with its output
sent to the rule's log. Only a script that ends well gets receipts."""

import json
import os
import re
import runpy
import sys
import traceback
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import _warm


def _described(snakemake: Any) -> dict[str, Any]:
    return {
        # Another workflow may rename the rule, but not its script.
        "step": Path(_main["__file__"]).stem,
        "log": str(snakemake.log[0]),
        "params": json.loads(snakemake.params.job),
        "wildcards": dict(snakemake.wildcards.items()),
        "input": {k: v if isinstance(v, str) else list(v) for k, v in snakemake.input.items()},
        "output": dict(snakemake.output.items()),
    }


_main = vars(sys.modules["__main__"])
_given: Any = _main.get("handed_over")
if _given is None:
    _given = _described(_main["snakemake"])
    if (_status := _warm.hand_over(_given)) is not None:
        # An orderly exit would only spend time on unloading Snakemake.
        os._exit(_status)
_warm.one_thread()

# A conda environment has the dependencies only: the library is the one beside these scripts.
ROOT = Path(__file__).resolve().parents[1]
_library = ROOT.parents[1] if ROOT.name == "pipeline" else ROOT / "src"
if str(_library) not in sys.path:
    sys.path.append(str(_library))


class Job:
    def __init__(self, given: dict[str, Any]) -> None:
        self.step: str = given["step"]
        self.params: dict[str, Any] = given["params"]
        self.wildcards = SimpleNamespace(**given["wildcards"])
        self._files = given["input"]
        self.input = {k: Path(v) for k, v in self._files.items() if isinstance(v, str)}
        self.output = {k: Path(v) for k, v in given["output"].items()}
        # A specification's results rest on its table's sources, which are inputs too.
        self._shared = ["data"] if "shared_table" in self.params else []

    def inputs(self, name: str) -> list[Path]:
        """For an input that is a list of files."""
        return [Path(path) for path in self._files.get(name, ())]

    @cached_property
    def fingerprints(self) -> dict[str, Any]:
        from misspec.fingerprints import fingerprint

        names = (name for name in self._files if name not in self._shared)
        paths = (p for n in names for p in ([self.input[n]] if n in self.input else self.inputs(n)))
        return {self._name(path): fingerprint(path) for path in paths if not path.is_dir()}

    def checksums(self, paths: Iterable[Path]) -> dict[str, str]:
        return {name: self.fingerprints[name]["sha256"] for name in map(self._name, paths)}

    def _name(self, path: Path) -> str:
        from misspec.fingerprints import as_written

        return as_written(
            path, json.dumps(self.params, ensure_ascii=False) if path.is_absolute() else ""
        )

    def record(self, **more: Any) -> dict[str, Any]:
        """What a stored file says about how it was made."""
        from misspec.study.provenance import package_versions

        return {
            "step": self.step,
            **more,
            "settings": self.params,
            "inputs": self.checksums(p for n, p in self.input.items() if n not in self._shared),
            "packages": package_versions(),
        }


def _without_folders(log: Path) -> None:
    """Warnings and tracebacks name files in full, and logs are handed on with the results."""
    known = dict.fromkeys((*sys.path, str(ROOT), os.getcwd()), "") | {str(Path.home()): "~/"}
    known = {
        os.path.join(place, ""): short
        for place, short in known.items()
        if Path(place).is_absolute() and Path(place).name
    }
    folders = "|".join(map(re.escape, sorted(known, key=len, reverse=True)))
    text = log.read_text(encoding="utf-8", errors="replace")
    log.write_text(
        re.sub(rf"(?<![\w./])({folders})", lambda m: known[m[0]], text), encoding="utf-8"
    )


def run() -> int:
    """The exit status."""
    terminal = os.fdopen(os.dup(2), "w")
    with open(_given["log"], "w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    sys.stdout = sys.stderr
    try:
        from misspec.study.receipts import check_shared, write_receipts

        inputs = job.fingerprints
        if "shared_table" in job.params:
            check_shared(job.input["data"], inputs)
        runpy.run_path(str(Path(__file__).with_name(f"{job.step}.py")))
        write_receipts(job.output.values(), job.params, inputs)
    except BaseException as error:
        traceback.print_exc()
        print(f"\nError in {job.step}: {error}\n", file=terminal, flush=True)
        return 1
    finally:
        sys.stderr.flush()
        _without_folders(Path(_given["log"]))
    return 0


job = Job(_given)
if "handed_over" not in _main:
    sys.exit(run())
