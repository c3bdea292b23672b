# Whether a step is current follows from its receipts, and never from dates or from `.snakemake/`.
# Snakemake has no hook for that, so each of our jobs gets a reason of its own kind.

from functools import cached_property

from snakemake.dag import DAG
from snakemake.jobs import Reason

from misspec.study.receipts import why_stale


class ByContent(Reason):
    def __init__(self, dag, job):
        super().__init__()
        self.dag, self.job = dag, job

    def clear(self):
        """Snakemake calls this again on a job that --allowed-rules rules out."""
        super().clear()
        if hasattr(self, "job"):
            self.cause = ""

    @cached_property
    def cause(self):
        job, dag = self.job, self.dag
        # Such a job's inputs are not known yet. It is planned again after the checkpoint.
        if any(path.flags.get("checkpoint_target") for path in job.input):
            return ""
        made = {str(path) for earlier in dag.job_dependencies(job) for path in earlier.output}
        inputs = {Path(path): str(path) in made for path in job.input if not path.is_ancient}
        return why_stale(map(Path, job.output), json.loads(job.params.job), inputs)

    @property
    def is_evident(self):
        return bool(self.forced or self.missing_output or self.updated_input_run)

    def __bool__(self):
        return not self.finished and (self.is_evident or bool(self.cause))

    def __str__(self):
        return super().__str__() if self.is_evident or self.finished else self.cause

    def get_names(self):
        return super().get_names() if self.is_evident else ["settings, code or files changed"]

    def is_provenance_triggered(self):
        return False


def is_ours(job):
    return hasattr(job.rule.params.get("job"), "script")


def reason(dag, job, usual=DAG.reason):
    if job not in dag._reason and dag.workflow.is_main_process and is_ours(job):
        dag._reason[job] = ByContent(dag, job)
    return usual(dag, job)


DAG.reason = reason


async def update_needrun(dag, *arguments, usual=DAG.update_needrun, **options):
    """Snakemake examines no job after one that must run, since it will run too. That does not hold
    across an ancient input, such as a specification's table. So its search stops there."""
    followers = {
        job: {
            later: files
            for later, files in dag.depending[job].items()
            if not all(path.is_ancient for path in files)
        }
        for job in dag.jobs
    }
    dag.bfs = lambda way, *jobs, **stop: DAG.bfs(
        dag, followers if way is dag.depending else way, *jobs, **stop
    )
    try:
        return await usual(dag, *arguments, **options)
    finally:
        del dag.bfs


if SPECIFICATIONS:
    DAG.update_needrun = update_needrun
