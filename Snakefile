from snakemake.utils import min_version

min_version("9.13.1")


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"
include: "workflow/rules/data_jobs.smk"
include: "workflow/rules/batch_jobs.smk"
include: "workflow/rules/simulation_jobs.smk"
include: "workflow/rules/reruns.smk"
include: "workflow/rules/preflight.smk"
include: "workflow/rules/data.smk"
include: "workflow/rules/tests.smk"
include: "workflow/rules/batches.smk"
include: "workflow/rules/repair.smk"
include: "workflow/rules/specifications.smk"
include: "workflow/rules/power.smk"
include: "workflow/rules/simulation.smk"
include: "workflow/rules/reports.smk"


rule all:
    """The configured data sets, and a small simulation. Needs no network."""
    default_target: True
    input:
        "results/index.html",


rule empirical:
    """The paper's study of the wine and dropout data."""
    input:
        "results/empirical/provenance.json",


rule simulation:
    """All of the paper's simulations, or the grids under `simulation:`."""
    input:
        "results/simulation/provenance.json",


rule paper:
    """Both of the paper's studies."""
    input:
        rules.empirical.input,
        rules.simulation.input,


rule families:
    """Size and power for every model family."""
    input:
        "results/families/provenance.json",


rule edge:
    """Right models under strain: where each test holds its size, and where it withholds its verdict."""
    input:
        "results/edge/provenance.json",
