# What each job of a simulation reads, and the settings that it depends on.

from functools import cache

PUBLISHED = ROOT / "workflow" / "paper" / "published-rates.csv"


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
