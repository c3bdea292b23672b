"""The configuration as a JSON Schema, for editors and for the manual's reference."""

import json
from typing import Any

from misspec.methods.table import METHODS
from misspec.models.table import FAMILIES
from misspec.study.config import Config

FILE_NAME = "config.schema.json"
# These explain the keys that are no option of `spec_test`, wherever they stand.
MEANINGS = {
    "seed": "The seed of every study.",
    "n_boot": "The number of bootstrap draws.",
    "datasets": "The tables and models that the default target tests.",
    "tests": "How they are tested.",
    "preview": "The small simulation that runs with the default target.",
    "empirical": "How the paper's data are tested.",
    "uci_mirror": "A folder with wine-quality.csv and students-dropout.csv, to spare a download.",
    "download": "How the UCI data are fetched.",
    "simulation": "The `simulation` target. By default it is the paper's.",
    "families": "The `families` target.",
    "edge": "The `edge` target.",
    "name": "It names a folder: letters, digits, _ and -.",
    "file": "A data file, or a folder or pattern of Parquet files.",
    "statsmodels": "A data set that comes with statsmodels, in place of a file.",
    "uci": "One of the paper's data sets, in place of a file.",
    "specifications": "Models that share this table. Each inherits its keys, and overrides some.",
    "label": "The heading of its column in the table.",
    "read": "How to read an ambiguous file.",
    "formula": "Such as 'y ~ x + C(g)'. A formula is code.",
    "model": "file.py:name of a NonlinearModel or a MomentModel, in place of a formula.",
    "methods": "The tests to run.",
    "repair": "Also look for a better formula, and compare the effects.",
    "power": "Also simulate from the fit, for the test's size and power on these data.",
    "files_per_job": "For a table in batches. By default a job takes about 270 MB of files.",
    "inference": "For the SVM tests.",
    "chunk_size": "The replications in each job.",
    "repeated_splits": "So many seeds show how much a test depends on its split.",
    "learner": "file.py:name of a scikit-learn regressor, in place of boosted trees.",
    "timeout": "The seconds to wait for an answer.",
    "retries": "How often to try again.",
    "cache": "The folder that keeps what was fetched.",
    "enabled": "Whether it runs.",
    "replications": "The number of simulated data sets.",
    "levels": "The levels at which rejections are counted.",
    "timing_replications": "The runs behind the timing table; 0 leaves it out.",
    "grids": "The designs and tests to cross.",
    "designs": "In a grid, their names. In a study, your own, as NAME: file.py:function.",
    "q": "The numbers of covariates.",
    "n": "The numbers of rows.",
    "variances": "The variances of the analytic p-values.",
    "bandwidths": "The kernel's sigmas, for a study of sensitivity.",
    "nus": "The SVMs' values of nu, for a study of sensitivity.",
}


def configuration_schema() -> dict[str, Any]:
    schema = Config.model_json_schema()
    keys = [
        pair for part in (schema, *schema["$defs"].values()) for pair in part["properties"].items()
    ]
    # A key that a subclass gives another default has the meaning that it has elsewhere.
    meanings = {key: own["description"] for key, own in keys if "description" in own} | MEANINGS
    for key, own in keys:
        own.pop("title", None)
        own.setdefault("description", meanings[key])
        if "$ref" in own or key in ("datasets", "grids"):
            own.pop("default", None)
        if key == "family":
            own["enum"] = [*FAMILIES]
        if key == "methods":
            own.get("anyOf", [own])[0]["items"]["enum"] = [*METHODS]
        if key == "power":
            own["anyOf"].insert(0, {"type": "boolean"})
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}


def schema_text() -> str:
    return json.dumps(configuration_schema(), indent=1, ensure_ascii=False) + "\n"
