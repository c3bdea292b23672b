"""Threads for blocked kernels, within the limit that the user set for BLAS."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from functools import cache, partial
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from misspec.numerics.work_stealing import Crew, Job

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


_crew: ContextVar[Crew | None] = ContextVar("crew", default=None)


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
        token = _crew.set(Crew(pool, count))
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
            Job(deque(partial(task, j) for j in range(len(listed))), most_threads or len(listed))
        )
    return [done.pop(place) for place in range(len(listed))]
