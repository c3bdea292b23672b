"""A real one-node SLURM on loopback gives the same numbers as a local run. Opt-in."""

import os
import shutil
import socket
import subprocess
import tempfile
import time
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
from helpers import misspec, survey, write_config, write_files

from misspec.tables.store import read_json

# Job steps lose SLURM_CONF, so the file must be at its default place.
CONF = Path("/etc/slurm/slurm.conf")
TEMPLATE = """\
ClusterName=misspec
SlurmctldHost={host}(127.0.0.1)
CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
SlurmUser=root
AuthInfo=socket={home}/munge.socket
StateSaveLocation={home}/state
SlurmdSpoolDir={home}/spool
SlurmctldPidFile={home}/slurmctld.pid
SlurmdPidFile={home}/slurmd.pid
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU
SlurmdParameters=config_overrides
MinJobAge=600
ReturnToService=2
NodeName={host} NodeAddr=127.0.0.1 CPUs=2 RealMemory=8000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


@contextmanager
def own_configuration(path, text):
    if os.environ.get("SLURM_CONF") or os.path.lexists(path):
        raise RuntimeError(
            f"SLURM is configured here ({path} or SLURM_CONF); refusing to touch it."
        )
    with path.open("x") as handle:
        handle.write(text)
    try:
        yield
    finally:
        path.unlink()


@contextmanager
def daemon(*command):
    with subprocess.Popen(command) as process:
        try:
            yield
        finally:
            process.terminate()


def wait_for(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline, "SLURM did not start"
        time.sleep(0.5)


@pytest.fixture
def cluster():
    tools = ("munged", "slurmctld", "slurmd", "sbatch")
    if os.geteuid() or not all(map(shutil.which, tools)):
        pytest.fail("Needs root, and Debian's slurmctld, slurmd, slurm-client and munge.")
    with ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        home.chmod(0o755)
        host = socket.gethostname().split(".")[0]
        stack.enter_context(own_configuration(CONF, TEMPLATE.format(host=host, home=home)))
        (home / "munge.key").touch(0o600)
        (home / "munge.key").write_bytes(os.urandom(128))
        files = [f"--{kind}-file={home}/munge.{kind}" for kind in ("key", "pid", "seed")]
        stack.enter_context(
            daemon("munged", "--foreground", "--force", f"--socket={home}/munge.socket", *files)
        )
        wait_for((home / "munge.socket").exists)
        for name in ("slurmctld", "slurmd"):
            stack.enter_context(daemon(name, "-D"))
        wait_for(lambda: b"idle" in subprocess.run(["sinfo"], capture_output=True).stdout)
        yield


def test_an_existing_configuration_is_left_alone(tmp_path):
    (tmp_path / "slurm.conf").write_text("theirs")
    with (
        pytest.raises(RuntimeError, match="refusing"),
        own_configuration(tmp_path / "slurm.conf", "ours"),
    ):
        pass
    assert (tmp_path / "slurm.conf").read_text() == "theirs"


@pytest.mark.slurm
def test_slurm_gives_the_same_files_as_a_local_run(cluster, tmp_path):
    grid = {"name": "g", "designs": ["dgp1", "dgp3"], "q": [10], "n": [200]}
    write_files(tmp_path / "table", survey(6000), 2)
    parts = {"name": "parts", "file": "../table", "formula": "voted ~ age", "family": "logit"}
    parts |= {"read": {"partitioned": True}, "files_per_job": 1, "methods": ["adaptive"]}
    on_slurm = [
        "--profile",
        "misspec-slurm",
        "--slurm-status-command",
        "squeue",
        "--slurm-init-seconds-before-status-checks",
        "3",
    ]
    for name, arguments in {"local": ["--cores", "2"], "slurm": on_slurm}.items():
        (tmp_path / name).mkdir()
        write_config(
            tmp_path / name,
            datasets=[
                {"name": "engel", "statsmodels": "engel", "formula": "foodexp ~ income"},
                parts,
                {
                    "name": "t",
                    "statsmodels": "engel",
                    "formula": "foodexp ~ income",
                    "methods": ["adaptive"],
                    "specifications": [{"name": "a"}, {"name": "b", "subset": "income < 2000"}],
                },
            ],
            tests={"methods": ["ocsvm"], "repeated_splits": 2},
            preview={
                "replications": 20,
                "chunk_size": 10,
                "timing_replications": 0,
                "grids": [grid],
            },
        )
        misspec("run", "all", *arguments, cwd=tmp_path / name)
    finished = subprocess.check_output(["squeue", "--noheader", "--states=completed"], text=True)
    assert len(finished.splitlines()) >= 10
    for study in ("datasets", "preview"):
        local, slurm = (
            read_json(tmp_path / n / "results" / study / "provenance.json")
            for n in ("local", "slurm")
        )
        assert local["files"] == slurm["files"]

    shutil.rmtree(tmp_path / "slurm/.snakemake")
    assert "Nothing to be done" in misspec("run", *on_slurm, cwd=tmp_path / "slurm").stderr
    survey(3000, seed=1).to_parquet(part := tmp_path / "table/part-1.parquet")
    os.utime(part, (1e9, 1e9))
    misspec("run", *on_slurm, cwd=tmp_path / "slurm")
    misspec("audit", "--rerun", cwd=tmp_path / "slurm")
