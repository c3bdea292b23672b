"""The workflow inside another, as its page describes."""

import json
import re
import shutil
import subprocess
import sys

from helpers import ROOT, survey

from misspec import spec_test

MAKE_DATA = """
rule wages:
    input:
        "raw.csv",
    output:
        "wages.csv",
    shell:
        "cp {input} {output}"
"""


def test_another_workflow_makes_the_data_and_reads_the_result(tmp_path):
    page = (ROOT / "docs/workflow.md").read_text()
    code = re.search(r"```snakemake\n(.*?)```", page, re.DOTALL)[1]
    (tmp_path / "Snakefile").write_text(code.replace('"misspec/', f'"{ROOT}/') + MAKE_DATA)
    data = survey().rename(columns={"y": "wage"})
    data.to_csv(tmp_path / "raw.csv", index=False)
    command = [sys.executable, "-m", "snakemake", "--cores", "1"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    stored = json.loads((tmp_path / "verdict.json").read_text())
    assert stored["pvalue"] == spec_test("wage ~ age", data).pvalue
    assert stored["step"] == "bootstrap"

    # Neither the hidden folder nor a date decides, and a mistake stops the run here too.
    shutil.rmtree(tmp_path / ".snakemake")
    snakefile = tmp_path / "Snakefile"
    for old, new in (("wage ~ age", "wage ~ incom"), ("incom", "income")):
        snakefile.write_text(snakefile.read_text().replace(old, new))
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert ("Nothing was run or changed" in done.stderr) == (new == "wage ~ incom")
    stored = json.loads((tmp_path / "verdict.json").read_text())
    assert stored["pvalue"] == spec_test("wage ~ income", data).pvalue
