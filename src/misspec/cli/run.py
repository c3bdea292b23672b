"""`misspec run`: Snakemake on the packaged workflow, with its output cut to what a user needs."""

import os
import re
import signal
import subprocess
import sys
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from misspec.cli.run_output import Progress, cause_of_failure, verdict_lines

PACKAGE = Path(__file__).resolve().parents[1]
# A wheel carries the workflow inside the package; a checkout has it beside src/.
ROOT = PACKAGE / "pipeline" if (PACKAGE / "pipeline").is_dir() else PACKAGE.parents[1]
SLURM_PROFILE = re.compile(r"^(--(?:workflow-)?profile=)?misspec-slurm$")
# Any of these settles how many jobs run at once.
SETS_CORES = re.compile(r"--(cores|jobs|profile|executor)(=.*)?|-[a-zA-Z]*[cj](\d*|all)|-e")
LOG = Path("logs", "snakemake.log")


def snakemake_command(arguments: list[str]) -> list[str]:
    profile = str(ROOT / "workflow" / "profiles" / "slurm")
    arguments = [SLURM_PROFILE.sub(lambda m: (m[1] or "") + profile, a) for a in arguments]
    if not any(map(SETS_CORES.fullmatch, arguments)) and not os.environ.get("SNAKEMAKE_PROFILE"):
        arguments = ["--cores", "all", *arguments]
    return [sys.executable, "-m", "snakemake", "--snakefile", str(ROOT / "Snakefile"), *arguments]


def run_workflow(
    arguments: list[str], full_output: bool = False, shows_verdicts: bool = True
) -> int:
    # Jobs must find this Python, whether or not its environment is activated.
    os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    is_quiet = not (full_output or "--verbose" in arguments)
    with subprocess.Popen(
        snakemake_command(arguments),
        stderr=subprocess.PIPE if is_quiet else None,
        encoding="utf-8",
        errors="replace",
    ) as snakemake:
        # Ctrl-C reaches Snakemake too, which stops its jobs; we stay to hear it out.
        interrupts: list[int] = []
        signal.signal(signal.SIGINT, lambda number, frame: interrupts.append(number))
        signal.signal(signal.SIGTERM, lambda number, frame: snakemake.terminate())
        if snakemake.stderr is None:
            return snakemake.wait()
        folder = _working_folder(arguments)
        with _free_log(folder / LOG) as log:
            lines, was_a_run = _follow(snakemake.stderr, log)
    if interrupts and snakemake.returncode:
        print("Interrupted. Finished results are kept: run again to go on.", file=sys.stderr)
        return 128 + signal.SIGINT
    if snakemake.returncode < 0:
        lines.append("Killed")
    if snakemake.returncode:
        print(*cause_of_failure(lines), sep="\n", file=sys.stderr)
        if shows_verdicts:
            print(f"Full output: {log.name}", file=sys.stderr)
        return abs(snakemake.returncode)
    if was_a_run and shows_verdicts:
        print(*verdict_lines(folder / "results", arguments), sep="\n")
    elif not was_a_run:
        # A dry run, --unlock, --report and the like say little, and all of it is wanted.
        sys.stderr.writelines(lines)
    return 0


def _free_log(path: Path) -> TextIO:
    """A second run in the same folder gets a log of its own, so that the first one's survives."""
    path.parent.mkdir(parents=True, exist_ok=True)
    log = path.open("a", encoding="utf-8", buffering=1)
    try:
        # Windows and some network drives have no such locks.
        with suppress(ImportError):
            import fcntl

            fcntl.flock(log, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        log.close()
        return _free_log(path.with_stem(f"{path.stem}-2"))
    except OSError:
        pass
    log.truncate(0)
    return log


def _follow(output: Iterable[str], log: TextIO) -> tuple[list[str], bool]:
    """Snakemake's lines, and whether it set out to make files."""
    lines = []
    with Progress() as progress:
        for line in output:
            log.write(line)
            lines.append(line)
            progress.read(line)
    return lines, progress.was_a_run


def _working_folder(arguments: list[str]) -> Path:
    for argument, following in zip(arguments, [*arguments[1:], ""], strict=False):
        if argument in ("-d", "--directory"):
            return Path(following)
        if argument.startswith("--directory="):
            return Path(argument.partition("=")[2])
    return Path()
