"""The scheduler behind `thread_map`, which lets maps nest without idle threads."""

from collections import deque
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, copy_context
from dataclasses import dataclass, field
from threading import Condition


@dataclass(eq=False)
class Job:
    tasks: deque[Callable[[], None]]
    most_threads: int
    context: Context = field(default_factory=copy_context)
    threads: int = 1
    error: BaseException | None = None

    @property
    def has_room(self) -> bool:
        return bool(self.tasks) and self.threads < self.most_threads


class Crew:
    """Work stealing: a thread with nothing left to do takes tasks of the open jobs."""

    def __init__(self, pool: ThreadPoolExecutor, size: int) -> None:
        self.pool, self.size = pool, size
        self.jobs: list[Job] = []
        self.changed = Condition()

    def run(self, job: Job) -> None:
        with self.changed:
            # Only the outermost caller steals, or a short job could wait on a long one.
            steals = not self.jobs
            self.jobs.append(job)
            self.changed.notify_all()
        try:
            for _ in range(min(self.size, len(job.tasks) - 1)):
                self.pool.submit(self._steal)
            self._work(job)
            while job.threads and not isinstance(job.error, KeyboardInterrupt):
                with self.changed:
                    self.changed.wait_for(lambda: not job.threads or (steals and self._open()))
                if steals:
                    self._steal()
        finally:
            with self.changed:
                job.tasks.clear()
                self.jobs.remove(job)
        if job.error:
            raise job.error

    def _open(self) -> Job | None:
        return next((job for job in self.jobs if job.has_room), None)

    def _steal(self) -> None:
        while True:
            with self.changed:
                if (job := self._open()) is None:
                    return
                job.threads += 1
            job.context.copy().run(self._work, job)

    def _work(self, job: Job) -> None:
        try:
            while True:
                with self.changed:
                    if not job.tasks:
                        return
                    task = job.tasks.popleft()
                task()
        except BaseException as error:
            job.error = job.error or error
        finally:
            with self.changed:
                job.tasks.clear()
                job.threads -= 1
                self.changed.notify_all()
