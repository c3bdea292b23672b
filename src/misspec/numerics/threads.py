"""Threads for blocked kernels, within the limit that the user set for BLAS."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")


@cache
def _blas() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")


def thread_map(function: Callable[[Item], Outcome], items: Iterable[Item]) -> list[Outcome]:
    """Map in order. NumPy's elementwise work is serial, so the threads go to whole blocks."""
    items = list(items)
    if len(items) > 1:
        workers = min((library["num_threads"] for library in _blas().info()), default=1)
        if workers > 1:
            with _blas().limit(limits=1), ThreadPoolExecutor(workers) as pool:
                return list(pool.map(function, items))
    return [function(item) for item in items]
