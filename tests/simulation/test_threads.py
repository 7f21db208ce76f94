from concurrent.futures import ThreadPoolExecutor

import pytest
import scipy.linalg  # noqa: F401
import torch
from threadpoolctl import threadpool_info, threadpool_limits

from torchph.simulation.threads import one_thread


@pytest.fixture(autouse=True)
def three_threads():
    before = torch.get_num_threads()
    # threadpoolctl heeds only the thread that set the count, for as long as that one lives.
    with ThreadPoolExecutor(1) as setter:
        limits = setter.submit(threadpool_limits, 3, user_api="blas").result()
    torch.set_num_threads(3)
    with limits:
        yield
    torch.set_num_threads(before)


def counts():
    # Apple's BLAS has no count to set, and those of SCS and CasADi are not the search's.
    pools = (pool for pool in threadpool_info() if "numpy" in pool["filepath"] or "scipy" in pool["filepath"])
    blas = {pool["num_threads"] for pool in pools if pool["user_api"] == "blas"}
    return {torch.get_num_threads(), *blas}


def test_nested_blocks_restore_the_counts_only_at_the_end():
    with pytest.raises(KeyboardInterrupt), one_thread():
        with one_thread():
            assert counts() == {1}
        assert counts() == {1}
        raise KeyboardInterrupt
    assert counts() == {3}


@pytest.mark.parametrize("first_out", [0, 1])
def test_overlapping_blocks_leave_every_thread_as_it_was(first_out):
    with ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b, ThreadPoolExecutor(1) as later:
        blocks = [(a, one_thread()), (b, one_thread())]
        for thread, block in blocks:
            thread.submit(block.__enter__).result()
        for thread, block in (blocks[first_out], blocks[1 - first_out]):
            assert thread.submit(counts).result() == {1}
            thread.submit(block.__exit__, None, None, None).result()
        assert [thread.submit(counts).result() for thread in (a, b, later)] == [{3}] * 3
    assert counts() == {3}
