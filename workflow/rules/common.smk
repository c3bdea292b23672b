# The validated configuration, and what each job reads and depends on.

import json
import re
from functools import cache
from pathlib import Path

from snakemake.exceptions import WorkflowError

from misspec.errors import InputError
from misspec.settings import METHODS, SVM_METHODS
from misspec.study.code_digest import code_digest
from misspec.study.config import load_config
from misspec.user_code import file_of

# Optional, since the defaults live in the schema.
if Path("config.yaml").is_file():

    configfile: "config.yaml"


try:
    CONFIG = load_config(config)
except InputError as error:
    raise WorkflowError(str(error)) from None

ROOT = Path(workflow.current_basedir.get_path_or_uri(secret_free=True)).parents[1]
ENVIRONMENT = str(ROOT / "envs" / "misspec.yaml")
DATA_STUDIES = ("datasets", "empirical")
SIMULATIONS = ("preview", "simulation", "families")
DATASET_NAMES = [name for study in DATA_STUDIES for name in CONFIG.datasets_of(study)]
LEARNING_METHODS = (*SVM_METHODS, "adaptive")
MIRRORED = {"wine": "wine-quality.csv", "students": "students-dropout.csv"}
DATA = "results/{study}/data/{dataset}"


def one_of(names):
    return "|".join(map(re.escape, names))


wildcard_constraints:
    study=one_of(DATA_STUDIES + SIMULATIONS),
    dataset=one_of(DATASET_NAMES),
    method=one_of(METHODS),
    rows="all|train",
    cell=r"[\w-]+",
    chunk=r"\d+-\d+",


def job(script, values=lambda wildcards: {}):
    """A rule's one param. Snakemake compares params without their names, and cannot see into
    the library, so this is a single JSON text that includes a digest of the code in use."""

    def param(wildcards):
        code = code_digest(ROOT / "scripts" / f"{script}.py")
        return json.dumps({**values(wildcards), "code": code})

    return param


def growing(base, per_input_mb=0):
    """A resource that grows with the inputs, and with each retry."""
    return lambda wildcards, input, attempt: int(attempt * (base + per_input_mb * input.size_mb))


def dataset_of(wildcards):
    return CONFIG.datasets_of(wildcards.study)[wildcards.dataset]


def model_params(wildcards):
    left_out = {"methods", "file", "statsmodels", "uci", "read"}
    return {"dataset": dataset_of(wildcards).model_dump(exclude=left_out)}


def fetch_params(wildcards):
    dataset = dataset_of(wildcards)
    download = CONFIG.download.model_dump() if dataset.uci else {}
    return {"dataset": dataset.model_dump(exclude={"methods"}), "download": download}


def split_params(wildcards):
    share = CONFIG.tests_of(wildcards.study).train_share
    return {**model_params(wildcards), "train_share": share, "seed": CONFIG.seed}


def test_params(wildcards):
    """The settings that a test uses before its bootstrap."""
    used = {"seed", "kernel", "bandwidth", "nu"}
    if wildcards.method != "adaptive":
        used |= {"standardize", "train_share", "theta_from"}
    settings = CONFIG.settings_of(wildcards.study).model_dump(include=used)
    return {"test": settings, "learner": learner_of(wildcards)}


def bootstrap_params(wildcards):
    settings = CONFIG.settings_of(wildcards.study).model_dump(include={"n_boot", "multiplier"})
    return {"test": {**test_params(wildcards)["test"], **settings}}


def repeat_params(wildcards):
    count = CONFIG.tests_of(wildcards.study).repeated_splits
    return {**model_params(wildcards), **test_params(wildcards), "count": count}


def learner_of(wildcards):
    return CONFIG.tests_of(wildcards.study).learner if wildcards.method == "adaptive" else None


def source_files(dataset):
    files = {"file": dataset.file, "model": dataset.model and file_of(dataset.model)}
    if dataset.uci and CONFIG.uci_mirror:
        files["mirror"] = str(Path(CONFIG.uci_mirror) / MIRRORED[dataset.uci])
    return {name: str(Path(path).expanduser()) for name, path in files.items() if path}


def model_inputs(wildcards):
    folder = DATA.format(**dict(wildcards))
    files = {"data": f"{folder}/data.parquet"}
    if wildcards.get("rows") == "train":
        files["split"] = f"{folder}/split.parquet"
    return files


def learner_input(wildcards):
    return {"learner": file_of(learner)} if (learner := learner_of(wildcards)) else {}


def fit_files(study, dataset, method):
    folder = DATA.format(study=study, dataset=dataset)
    rows = CONFIG.tests_of(study).theta_from if method in SVM_METHODS else "all"
    files = {"theta": f"{folder}/theta-{rows}.json", "moments": f"{folder}/moments-{rows}.parquet"}
    if method in SVM_METHODS:
        files["split"] = f"{folder}/split.parquet"
    return files


def test_inputs(wildcards):
    files = fit_files(**dict(wildcards))
    if wildcards.method in LEARNING_METHODS:
        files["direction"] = (
            f"{DATA.format(**dict(wildcards))}/{wildcards.method}/direction.parquet"
        )
    return files


def methods_of(study):
    return {name: CONFIG.methods_of(study, name) for name in CONFIG.datasets_of(study)}


def data_files(study):
    """Every intermediate file of a real-data study."""
    files = []
    for dataset, methods in methods_of(study).items():
        folder = DATA.format(study=study, dataset=dataset)
        files += [f"{folder}/data.parquet", *fit_files(study, dataset, "gp").values()]
        for method in methods:
            names = ["statistic.json", "contributions.parquet", "bootstrap.json", "draws.parquet"]
            names += ["direction.parquet", "splits.parquet"] * (method in LEARNING_METHODS)
            files += [f"{folder}/{method}/{name}" for name in names]
            files += fit_files(study, dataset, method).values()
    return list(dict.fromkeys(files))


@cache
def cells_of(study):
    return getattr(CONFIG, study).cells()


def simulate_params(wildcards):
    cell = cells_of(wildcards.study)[wildcards.cell]
    return {"cell": cell, "seed": CONFIG.seed, "n_boot": getattr(CONFIG, wildcards.study).n_boot}


def design_input(wildcards):
    reference = cells_of(wildcards.study)[wildcards.cell]["reference"]
    return {"design": file_of(reference)} if reference else {}


def timing_params(wildcards):
    return {
        "replications": getattr(CONFIG, wildcards.study).timing_replications,
        "seed": CONFIG.seed,
    }


def simulation_files(study):
    chunks = getattr(CONFIG, study).chunks()
    folder = f"results/{study}"
    files = {
        "pvalues": [
            f"{folder}/pvalues/{cell}/{c}.parquet" for cell in cells_of(study) for c in chunks
        ]
    }
    if getattr(CONFIG, study).timing_replications:
        files["timing"] = f"{folder}/timing.json"
    return files


def manifest_inputs(wildcards):
    study = wildcards.study
    if study in DATA_STUDIES:
        names = ["summary.csv", "summary.tex", "splits.csv", "findings.csv"]
        files = data_files(study)
        datasets = CONFIG.datasets_of(study).values()
        sources = [path for dataset in datasets for path in source_files(dataset).values()]
    else:
        stored = simulation_files(study)
        names = ["rates.csv", "rates.tex", "sensitivity.csv"] + ["timing.json"] * (
            "timing" in stored
        )
        files = stored["pvalues"]
        sources = [file_of(reference) for reference in getattr(CONFIG, study).designs.values()]
    return {
        "files": files + [f"results/{study}/{name}" for name in ["report.html", *names]],
        "sources": sources,
    }
