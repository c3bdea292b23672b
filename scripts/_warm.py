"""One process that imports the library once, and forks for each job of a local run.

Importing takes longer than most jobs. Where this process is absent, a job runs by itself.
"""

import json
import os
import socket
import sys
from typing import Any

# Holds the interpreter's folder and the socket's path. Set to "off", it keeps jobs to themselves.
VARIABLE = "MISSPEC_WARM"
KILLED = "the job was killed. If memory ran out, use fewer --cores."
# In the order in which jobs need them. Each is imported while no job waits.
MODULES = (
    "pandas",
    "pyarrow.parquet",
    "misspec.study.sources",
    "misspec.study.files",
    "misspec.study.steps",
    "misspec.diagnosis.checks.table",
    "misspec.models.glm",
    "misspec.methods.adaptive.trees",
    "misspec.study.whole_steps",
    "misspec.reports.data_report",
    "misspec.study.stored_sums",
    "misspec.partitioned.description",
    "misspec.simulation.replicate",
    "misspec.simulation.report.page",
)


def start() -> Any:
    """Gives the process, which ends with this one. Only on Linux is its forking safe."""
    import subprocess
    import tempfile

    if sys.platform != "linux" or os.environ.get(VARIABLE) == "off":
        return None
    # Only this user can enter the folder.
    path = os.path.join(tempfile.mkdtemp(prefix="misspec-"), "jobs")
    with socket.socket(socket.AF_UNIX) as listener:
        try:
            listener.bind(path)
        except OSError:
            os.rmdir(os.path.dirname(path))
            return None
        listener.listen(1024)
        server = subprocess.Popen(
            [sys.executable, __file__, str(listener.fileno())],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            pass_fds=[listener.fileno()],
        )
    os.environ[VARIABLE] = json.dumps([sys.prefix, path])
    return server


def hand_over(described: dict[str, Any]) -> int | None:
    """The job's exit status, or None if it must run here."""
    try:
        prefix, path = json.loads(os.environ.get(VARIABLE, ""))
        if prefix != sys.prefix:
            return None
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(path)
    except (ValueError, OSError):
        return None
    with connection:
        socket.send_fds(connection, [b"\n"], [1, 2])
        own = {"folder": os.getcwd(), "environment": dict(os.environ), "path": sys.path}
        connection.sendall(json.dumps(described | own).encode() + b"\n")
        if not (status := connection.recv(1)):
            print(f"Error in {described['step']}: {KILLED}", file=sys.stderr, flush=True)
        return int(status or 1)


def one_thread() -> None:
    """Nothing is oversubscribed, and sums run in one order on any machine."""
    for library in ("OMP", "OPENBLAS", "MKL"):
        os.environ[f"{library}_NUM_THREADS"] = "1"


def _serve(listener: socket.socket) -> None:
    import gc
    import select
    import shutil
    import signal
    from contextlib import suppress
    from importlib import import_module

    one_thread()
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    waiting = list(MODULES)
    try:
        while True:
            ready = select.select([listener, sys.stdin], [], [], 0 if waiting else None)[0]
            if sys.stdin in ready:
                return
            if ready:
                with listener.accept()[0] as connection:
                    # A job's garbage collector then leaves the imported objects alone.
                    gc.freeze()
                    if not os.fork():
                        listener.close()
                        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                        _run(connection)
            else:
                # The job that needs a broken module will say so.
                with suppress(Exception):
                    import_module(waiting.pop(0))
    finally:
        shutil.rmtree(os.path.dirname(listener.getsockname()), ignore_errors=True)


def _as_if_fresh(described: dict[str, Any]) -> None:
    """Take on the state of the interpreter that Snakemake started for this job."""
    import tempfile

    os.chdir(described["folder"])
    os.environ.clear()
    os.environ.update(described["environment"])
    sys.path[:] = described["path"]
    tempfile.tempdir = None
    # Python reseeds its own generator at a fork, but NumPy does not.
    if generator := sys.modules.get("numpy.random"):
        generator.seed()


def _run(connection: socket.socket) -> None:
    import threading

    status = b"1"
    try:
        for own, given in zip((1, 2), socket.recv_fds(connection, 1, 2)[1], strict=True):
            os.dup2(given, own)
            os.close(given)
        described = json.loads(connection.makefile("rb").readline())
        # If Snakemake kills its job, this one goes too.
        threading.Thread(target=lambda: connection.recv(1) or os._exit(1), daemon=True).start()
        _as_if_fresh(described)
        vars(sys.modules["__main__"])["handed_over"] = described
        from _job import run

        status = str(run()).encode()
    except BaseException as error:
        sys.excepthook(type(error), error, error.__traceback__)
    finally:
        try:
            sys.stderr.flush()
            connection.sendall(status)
        finally:
            os._exit(0)


if __name__ == "__main__":
    _serve(socket.socket(fileno=int(sys.argv[1])))
