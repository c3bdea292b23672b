"""A forked job is like a fresh one, and a run that goes wrong says so plainly."""

import json
import os
import signal
import subprocess
import sys
import time

from helpers import misspec, write_config

DESIGN = """
import json, os, random, sys, tempfile, time
import numpy as np, pandas as pd
from neighbour import SLOPE

def design(rng, n, q):
    # Snakemake tries the design once itself, before any job.
    if os.path.isdir("results/logs"):
        {first}
    x = rng.normal(size=n)
    y = SLOPE * x + rng.normal(size=n)
    return {{"model": "y ~ x", "data": pd.DataFrame({{"x": x, "y": y}})}}
"""
RUN = ["run", "simulation", "--cores", "1", "--until", "simulate"]


def prepare(folder, first):
    folder.mkdir(exist_ok=True)
    (folder / "neighbour.py").write_text("SLOPE = 1\n")
    (folder / "mine.py").write_text(DESIGN.format(first=first))
    grid = {"name": "m", "designs": ["mine"], "q": [1], "n": [60], "methods": ["ocsvm"]}
    sizes = {"replications": 2, "chunk_size": 1, "n_boot": 19, "timing_replications": 0}
    write_config(
        folder, simulation=sizes | {"designs": {"mine": "mine.py:design"}, "grids": [grid]}
    )
    return folder


def test_a_forked_job_has_a_fresh_ones_state(tmp_path):
    facts = "[tempfile.gettempdir(), os.getcwd() in map(os.path.abspath, sys.path)]"
    line = (
        f"print(json.dumps([{facts}, np.random.rand(), random.random()]), file=open('seen', 'a'))"
    )
    seen = {}
    (scratch := tmp_path / "scratch").mkdir()
    for warm in ("on", "off"):
        folder, env = prepare(tmp_path / warm, line), os.environ | {"MISSPEC_WARM": warm}
        misspec(*RUN, "--default-resources", f"tmpdir='{scratch}'", cwd=folder, env=env)
        jobs = [json.loads(text) for text in (folder / "seen").read_text().splitlines()]
        seen[warm], numpys, pythons = zip(*jobs, strict=True)
        assert len(set(numpys)) == len(set(pythons)) == len(jobs) > 1
    assert seen["on"] == seen["off"] and seen["on"][0][0] == str(scratch)


def test_a_killed_job_is_named_as_killed(tmp_path):
    done = misspec(*RUN, cwd=prepare(tmp_path, "os.kill(os.getpid(), 9)"), check=False)
    assert done.returncode and "killed" in done.stderr and "Traceback" not in done.stderr


def test_a_second_run_leaves_the_log_alone_and_ctrl_c_ends_the_first_plainly(tmp_path):
    prepare(tmp_path, "open('started', 'w').close(); time.sleep(600)")
    command = [sys.executable, "-m", "misspec", *RUN]
    first = subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, start_new_session=True
    )
    try:
        while not (tmp_path / "started").exists():
            assert first.poll() is None, first.stderr.read()
            time.sleep(0.1)
        log = (tmp_path / "logs" / "snakemake.log").read_text()
        assert misspec(*RUN, cwd=tmp_path, check=False).returncode
        assert log and (tmp_path / "logs" / "snakemake.log").read_text().startswith(log)
    finally:
        os.killpg(first.pid, signal.SIGINT)
        said = first.communicate(timeout=120)[1]
    assert first.returncode == 130 and "Interrupted" in said and "Traceback" not in said
