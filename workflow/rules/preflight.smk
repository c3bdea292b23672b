# Mistakes in files, columns, formulas and user code stop the run before any job starts.
import runpy
import sys

from snakemake.logging import logger
from snakemake.scheduling.job_scheduler import JobScheduler

from misspec.study.overwriting import refuse_overwriting

try:
    refuse_overwriting(CONFIG, configured_sources(), sys.argv)
except InputError as error:
    raise WorkflowError(str(error)) from None


def waiting(key):
    """The study and the value of this wildcard, for each job that is about to run."""
    wildcards = (job.wildcards for job in workflow.dag.needrun_jobs() if is_ours(job))
    return {(w["study"], w[key]) for w in wildcards if w and w.get(key)}


def waiting_models():
    return {
        (study, name) for study, name in waiting("dataset") if name in CONFIG.datasets_of(study)
    }


def without_sources():
    """Where an input is missing, Snakemake would keep the old output, and report it as new."""
    made = {str(path) for job in workflow.dag.jobs for path in job.output}
    return {
        (study, name)
        for study, _ in waiting("study")
        if study in DATA_STUDIES
        for name, dataset in CONFIG.datasets_of(study).items()
        if not all(Path(path).exists() or path in made for path in source_paths(dataset))
    }


def waiting_cells():
    """The same holds for a design's file."""
    cells = {(s, name) for s, _ in waiting("study") if s in SIMULATIONS for name in cells_of(s)}
    return waiting("cell") | {
        (study, name)
        for study, name in cells
        if (own := cells_of(study)[name]["reference"]) and not Path(file_of(own)).exists()
    }


def made_by_a_rule():
    """Inside another workflow, a data set's file may be still to come, or may have been temporary."""
    coming = {
        str(path)
        for job in workflow.dag.jobs
        for path in job.output
        if not is_ours(job) and (workflow.dag.needrun(job) or not Path(path).exists())
    }
    return {
        (study, name)
        for study, name in waiting_models()
        if coming & set(source_paths(CONFIG.datasets_of(study)[name]))
    }


def prepare_run():
    if not workflow.non_local_exec:
        # Kept, since the process ends when its pipe from here closes.
        workflow.warm = runpy.run_path(str(ROOT / "scripts" / "_warm.py"))["start"]()
    from misspec.study.earlier_results import set_aside
    from misspec.study.preflight import find_mistakes

    datasets = (waiting_models() | without_sources()) - made_by_a_rule()
    if mistakes := find_mistakes(CONFIG, datasets, waiting_cells()):
        raise WorkflowError("\n".join([*mistakes, "Nothing was run or changed."]))
    if place := set_aside():
        logger.warning(f"Another release's results were moved to {place}/.")


def schedule(scheduler, usual=JobScheduler.schedule):
    """In place of `onstart`, which Snakemake skips in a module and under --no-hooks."""
    is_run = workflow.is_main_process and not (workflow.dryrun or workflow.touch)
    if scheduler.workflow is workflow and is_run:
        if any(map(is_ours, workflow.dag.needrun_jobs())):
            prepare_run()
    return usual(scheduler)


JobScheduler.schedule = schedule
