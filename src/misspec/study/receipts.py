"""What a job read and wrote. A step is current while all that its receipt lists is unchanged.

This file stays cheap to import, for the Snakefile.
"""

import hashlib
import json
from collections.abc import Iterable, Mapping
from pathlib import Path

from misspec.errors import InputError
from misspec.fingerprints import Fingerprint, fingerprint, is_unchanged
from misspec.study.paths import RESULTS, is_result
from misspec.tables.store import Record, read_json, write_json
from misspec.user_files import located, used_files

RECEIPTS = RESULTS / "receipts"


def receipt_of(output: Path) -> Path:
    return RECEIPTS / f"{output.as_posix().removeprefix(f'{RESULTS}/').lstrip('/')}.json"


def settings_digest(params: Record) -> str:
    return hashlib.sha256(json.dumps(params).encode()).hexdigest()


def write_receipts(
    outputs: Iterable[Path], params: Record, inputs: Mapping[str, Fingerprint]
) -> None:
    """`inputs` were taken before the job read them, so a change during the job shows later."""
    shared = {"settings": settings_digest(params), "inputs": inputs, "user_files": used_files()}
    for output in outputs:
        files = sorted(output.glob("[!.]*")) if output.is_dir() else [output]
        written = {path.as_posix(): fingerprint(path) for path in files}
        write_json(receipt_of(output), {**shared, "outputs": written})


def check_shared(table: Path, inputs: Mapping[str, Fingerprint]) -> None:
    """A stored table that no later receipt lists must be whole, and from these very sources."""
    receipt = read_json(receipt_of(table))
    is_whole = is_unchanged(table, receipt["outputs"][table.as_posix()])
    shared = inputs.keys() & receipt["inputs"].keys()
    if not is_whole or any(inputs[n]["sha256"] != receipt["inputs"][n]["sha256"] for n in shared):
        raise InputError(f"{table} is out of date. Run the whole study.")


def why_stale(outputs: Iterable[Path], params: Record, inputs: Mapping[Path, bool]) -> str:
    """Empty if the step is current. `inputs` says of each whether a rule can make it."""
    digest, checked = settings_digest(params), set[str]()
    for path, can_be_made in inputs.items():
        if is_result(path) and not can_be_made:
            return f"{path} can no longer be made"
    for output in outputs:
        try:
            receipt = read_json(receipt_of(output))
            files = {**receipt["outputs"], **receipt["inputs"], **receipt["user_files"]}
            if receipt["settings"] != digest:
                return "Its settings or its code changed"
        except (OSError, ValueError, KeyError):
            return f"{output} has no receipt"
        if set(map(located, receipt["inputs"])) != {p for p in inputs if not p.is_dir()}:
            return "Its list of inputs changed"
        for name in files.keys() - checked:
            path = located(name)
            # Another workflow may remove a temporary file that it made for us.
            is_temporary = inputs.get(path) and not is_result(path) and not path.exists()
            if not (is_temporary or is_unchanged(path, files[name])):
                return f"{name} changed"
        checked |= files.keys()
    return ""


def vouched_for(outputs: Iterable[Path]) -> tuple[dict[Path, str], dict[str, str]]:
    """The checksums that jobs took of these outputs, and of the sources behind them."""
    waiting, seen = list(outputs), dict[str, str]()
    asked, followed, files = set(waiting), set(waiting), dict[Path, str]()
    while waiting:
        output = waiting.pop()
        if not receipt_of(output).is_file():
            raise InputError(f"No step of this release computed {output}. Run the whole study.")
        receipt = read_json(receipt_of(output))
        for name, found in (receipt["outputs"] | receipt["inputs"] | receipt["user_files"]).items():
            is_edited = name in receipt["outputs"] and not is_unchanged(Path(name), found)
            if is_edited or seen.setdefault(name, found["sha256"]) != found["sha256"]:
                raise InputError(f"{name} changed after a step had used it. Run the study again.")
        if output in asked:
            files |= {Path(name): seen[name] for name in receipt["outputs"]}
        earlier = set(filter(is_result, map(Path, receipt["inputs"]))) - followed
        followed |= earlier
        waiting += earlier
    return files, {name: seen[name] for name in sorted(seen) if not is_result(Path(name))}
