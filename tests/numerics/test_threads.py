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
