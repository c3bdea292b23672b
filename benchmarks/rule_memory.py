"""Each rule's peak memory beside the `mem_mb` that it asks for, with a process for each job.

python benchmarks/rule_memory.py [REGEX]
"""

import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
import yaml
from growth import Arguments, job

TABLES: dict[str, Arguments] = {
    "long": {"rows": 1_000_000, "covariates": 20},
    "levels": {"rows": 30_000, "levels": 900, "terms": " + C(g)"},
    "classes": {"rows": 300_000, "covariates": 10, "family": "multinomial"},
    "repaired": {"rows": 300_000, "covariates": 10, "family": "logit"},
    "classes_repaired": {"rows": 5000, "covariates": 40, "family": "multinomial", "classes": 8},
    "batches": {"rows": 1_000_000, "covariates": 20},
    "wide_batches": {"rows": 300_000, "covariates": 200},
    "level_batches": {"rows": 200_000, "levels": 950, "terms": " + C(g)"},
    "crossed_batches": {"rows": 200_000, "levels": 20, "terms": " + C(g) * C(h)"},
}
MORE: dict[str, Arguments] = {
    "long": {"methods": ["adaptive", "ocsvm"]},
    **{name: {"repair": True} for name in TABLES if name.endswith("repaired")},
    **{name: {"read": {"partitioned": True}} for name in TABLES if name.endswith("batches")},
}


def write_study(folder: Path, only: str) -> None:
    datasets = []
    for name in (name for name in TABLES if re.search(only, name)):
        given = job(folder, **TABLES[name])
        given["data"].to_parquet(folder / f"{name}.parquet")
        own = {"formula": given["model"], "family": given["family"], "methods": ["adaptive"]}
        datasets.append({"name": name, "file": f"{name}.parquet", **own, **MORE.get(name, {})})
    config = {"datasets": datasets, "tests": {"repeated_splits": 1}, "preview": {"enabled": False}}
    (folder / "config.yaml").write_text(yaml.safe_dump(config))


def main(only: str) -> None:
    with tempfile.TemporaryDirectory() as name:
        write_study(folder := Path(name), only)
        command = [sys.executable, "-m", "misspec", "run", "--cores", "2"]
        subprocess.run(command, cwd=folder, env=os.environ | {"MISSPEC_WARM": "off"}, check=True)
        log = "".join(path.read_text() for path in folder.glob(".snakemake/log/*"))
        asked = re.findall(r"benchmark: (\S+)\n(?: .*\n)*? +resources: .*?mem_mb=(\d+)", log)
        for path, megabytes in sorted(asked):
            used = pd.read_csv(folder / path, sep="\t")["max_rss"].iloc[0]
            label = path.removeprefix("results/benchmarks/")
            print(f"{label:64}{used:8.0f}{megabytes:>8}{used / int(megabytes):6.2f}")


if __name__ == "__main__":
    main("".join(sys.argv[1:]))
