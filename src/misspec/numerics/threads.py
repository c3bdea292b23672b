"""Threads for blocked kernels, within the limit that the user set for BLAS."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass, field
from functools import cache, partial
from threading import Condition
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@dataclass(eq=False)
class _Job:
    tasks: deque[Callable[[], None]]
    most_threads: int
    context: Context = field(default_factory=copy_context)
    threads: int = 1
    error: BaseException | None = None

    @property
    def has_room(self) -> bool:
        return bool(self.tasks) and self.threads < self.most_threads


class _Crew:
    """Work stealing: a thread with nothing left to do takes tasks of the open jobs."""

    def __init__(self, pool: ThreadPoolExecutor, size: int) -> None:
        self.pool, self.size = pool, size
        self.jobs: list[_Job] = []
        self.changed = Condition()

    def run(self, job: _Job) -> None:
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

    def _open(self) -> _Job | None:
        return next((job for job in self.jobs if job.has_room), None)

    def _steal(self) -> None:
        while True:
            with self.changed:
                if (job := self._open()) is None:
                    return
                job.threads += 1
            job.context.copy().run(self._work, job)

    def _work(self, job: _Job) -> None:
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


_crew: ContextVar[_Crew | None] = ContextVar("crew", default=None)


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def one_openmp_thread() -> AbstractContextManager[Any]:
    """Call it once scikit-learn's trees are imported. Their threads would compete with ours."""
    return _openmp().limit(limits=1)


@contextmanager
def own_threads() -> Iterator[None]:
    """Take BLAS's threads for `thread_map`. After each product they would spin for a while, and
    keep the cores from ours, so a long computation should hold this throughout."""
    count = min((library.num_threads for library in _blas().lib_controllers), default=1) - 1
    if not count:
        yield
        return
    with _blas().limit(limits=1), ThreadPoolExecutor(count) as pool:
        token = _crew.set(_Crew(pool, count))
        try:
            yield
        finally:
            _crew.reset(token)
            # After an interrupt, this stops the helpers at their next map.
            pool.shutdown(wait=False, cancel_futures=True)


def thread_map(
    function: Callable[[Item], Outcome], items: Iterable[Item], most_threads: int | None = None
) -> list[Outcome]:
    """Map in order. NumPy's elementwise work is serial, so the threads go to whole blocks.

    Whichever threads are idle join the caller, so calls may nest.
    """
    listed = list(items)
    if len(listed) < 2:
        return [function(item) for item in listed]
    with nullcontext() if _crew.get() else own_threads():
        if (crew := _crew.get()) is None:
            return [function(item) for item in listed]
        done: dict[int, Outcome] = {}

        def task(place: int) -> None:
            done[place] = function(listed[place])

        crew.run(
            _Job(deque(partial(task, j) for j in range(len(listed))), most_threads or len(listed))
        )
    return [done.pop(place) for place in range(len(listed))]
