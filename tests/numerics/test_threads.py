import time
from threading import Barrier, get_ident

import pytest
from threadpoolctl import threadpool_limits

from misspec.numerics.threads import thread_map


@pytest.mark.parametrize("threads", [1, 3])
def test_nested_maps_keep_their_order_and_an_interrupt_stops_them(threads):
    def interrupted(item):
        started.append(item)
        if item == 3:
            raise KeyboardInterrupt

    started = []
    with threadpool_limits(threads):
        nested = thread_map(lambda row: thread_map(lambda j: 10 * row + j, range(10)), range(10))
        with pytest.raises(KeyboardInterrupt):
            thread_map(interrupted, range(10**6))
    assert [value for row in nested for value in row] == list(range(100))
    assert len(started) < 10**6


@pytest.mark.parametrize("waits", [0, 1])
def test_a_caller_that_has_finished_joins_the_other_threads_work(waits):
    """Each barrier opens only if two threads are inside one map."""
    outer, inner = Barrier(2, timeout=20), Barrier(2, timeout=20)
    caller = get_ident()

    def step(_):
        outer.wait()
        if (get_ident() == caller) == waits:
            return set(thread_map(lambda _: (inner.wait(), get_ident())[1], range(2)))
        return set()

    with threadpool_limits(2):
        assert len(set().union(*thread_map(step, range(2)))) == 2


def test_a_helpers_error_reaches_the_caller_and_no_more_threads_work_than_allowed():
    both, caller, inside, seen = Barrier(2, timeout=20), get_ident(), set(), []

    def failing(_):
        both.wait()
        if get_ident() != caller:
            raise ValueError("from a helper")

    def counted(item):
        inside.add(item)
        time.sleep(0.002)
        seen.append(len(inside))
        inside.remove(item)

    with threadpool_limits(4):
        with pytest.raises(ValueError, match="from a helper"):
            thread_map(failing, range(2))
        thread_map(counted, range(40), most_threads=2)
    assert max(seen) == 2
