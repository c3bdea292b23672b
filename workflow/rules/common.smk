# The validated configuration, and helpers for every rule.

import json
import os
import re
from pathlib import Path

from snakemake.exceptions import WorkflowError

from misspec.errors import InputError
from misspec.fingerprints import checksum
from misspec.methods.table import METHODS
from misspec.study.code_digest import code_digest
from misspec.study.config import load_config
from misspec.study.config_files import snapshot
from misspec.study.paths import (
    DATA_STUDIES,
    REPORT_WITHOUT_ROWS,
    SIMULATIONS,
    STUDIES,
    TABLE_FORMATS,
    table_of,
)
from misspec.user_code import file_of

# Optional, since the defaults live in the schema.
if Path("config.yaml").is_file():

    configfile: "config.yaml"


try:
    CONFIG = load_config(config)
except InputError as error:
    raise WorkflowError(str(error)) from None

if any(method.name == "CONDA" for method in workflow.deployment_settings.deployment_method):
    # Conda would put a job's environment where the active one is on the path, which may be behind
    # the Python that runs Snakemake. With none active, it goes first.
    os.environ.pop("CONDA_PREFIX", None)
    os.environ.update(CONDA_SHLVL="0")

ROOT = Path(str(workflow.current_basedir)).parents[1]
ENVIRONMENT = str(ROOT / "envs" / "misspec.yaml")
DATASET_NAMES = [name for study in DATA_STUDIES for name in CONFIG.datasets_of(study)]
SPECIFICATIONS = [name for name in DATASET_NAMES if table_of(name) != name]
TABLES = list(dict.fromkeys(map(table_of, SPECIFICATIONS)))


def one_of(names):
    """Snakemake would take an empty pattern for no constraint."""
    return "|".join(map(re.escape, names)) or "(?!)"


wildcard_constraints:
    study=one_of(STUDIES),
    dataset=one_of(DATASET_NAMES + TABLES),
    method=one_of(METHODS),
    rows="all|train",
    cell=r"[\w-]+",
    chunk=r"\d+-\d+",
    group=r"\d+-\d+",
    step=r"\d+",


def job(script, values=lambda wildcards: {}):
    """A rule's one param: all its settings, and a digest of the code in use, as JSON."""

    def param(wildcards):
        code = code_digest(ROOT / "scripts" / f"{script}.py", wildcards.get("method"))
        return json.dumps({**values(wildcards), "code": code})

    param.script = script
    return param


def growing(base, per_input_mb=0):
    """A resource that grows with the inputs, and with each retry."""
    return lambda wildcards, input, attempt: int(attempt * (base + per_input_mb * input.size_mb))


def manifest_inputs(wildcards):
    study = wildcards.study
    if study in DATA_STUDIES:
        names = ["summary.csv", "summary.tex", "splits.csv", "findings.csv", REPORT_WITHOUT_ROWS]
        files = data_files(study) + table_files(study)
    else:
        stored = simulation_files(study)
        names = ["rates.csv", "rates.tex", "sensitivity.csv", "figures"]
        if "timing" in stored:
            names += ["timing.json", "timing.csv"]
        files = stored["pvalues"]
    return files + [f"results/{study}/{name}" for name in ["report.html", *names]]


def manifest_params(wildcards):
    return {"config_files": snapshot(map(Path, workflow.configfiles), wildcards.study, config)}
