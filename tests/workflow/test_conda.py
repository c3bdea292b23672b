"""`--sdm conda` builds the pinned environment, and the jobs run in it. Opt-in: it downloads."""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import ROOT, survey, write_config

from misspec.tables.store import read_json

pytestmark = [
    pytest.mark.conda,
    pytest.mark.skipif(not shutil.which("conda"), reason="needs conda"),
]


def test_the_jobs_use_the_environment_while_condas_base_is_active(tmp_path):
    survey().to_csv(tmp_path / "d.csv", index=False)
    own = {"name": "d", "file": "d.csv", "formula": "y ~ age", "specifications": [{"name": "a"}]}
    write_config(tmp_path, datasets=[own], preview={"enabled": False})
    prefix = os.environ.get("MISSPEC_CONDA_PREFIX", tmp_path / "environments")
    script = 'eval "$(conda shell.bash hook)" && conda activate base && "$0" -m misspec "$@"'
    arguments = ["run", "--sdm", "conda", "--conda-prefix", str(prefix)]
    subprocess.run(["bash", "-c", script, sys.executable, *arguments], cwd=tmp_path, check=True)

    pins = dict(re.findall(r"- ([\w-]+)==(\S+)", (ROOT / "envs/misspec.yaml").read_text()))
    python = next(Path(prefix).glob("*/bin/python"))
    version = subprocess.check_output([python, "-V"], text=True).split()[1]
    if version == platform.python_version():
        pytest.skip("the host has the environment's very Python, so they cannot be told apart")
    for name in ("provenance.json", "data/d.a/adaptive/bootstrap.json"):
        used = read_json(tmp_path / "results/datasets" / name)["packages"]
        assert used.pop("python") == version
        assert used.keys() - pins.keys() == {"misspec"}
        assert all(used[name] == pins[name] for name in used.keys() & pins.keys())
