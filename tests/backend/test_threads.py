"""The wait for the threads of a sweep."""

import threading

import pytest

from negcurv.backend.space import Space
from negcurv.backend.threads import PER_THREAD, BlockSweeper

SPACE = Space(2 * PER_THREAD)


def test_an_error_in_a_worker_reaches_the_caller():
    begun = threading.Event()

    def work(partial, counters, thread):
        if thread:
            begun.set()
            raise IndexError("in a worker")
        assert begun.wait(60)
        return False

    with pytest.raises(IndexError, match="in a worker"):
        BlockSweeper(SPACE, 2, 1).sweep(work)


def test_the_caller_waits_for_work_that_a_worker_has_begun():
    begun, release, done = threading.Event(), threading.Event(), []

    def work(partial, counters, thread):
        if thread:
            begun.set()
            done.append(release.wait(60))
        else:
            assert begun.wait(60)
            threading.Timer(0.01, release.set).start()
        return False

    sweeper = BlockSweeper(SPACE, 2, 1)
    sweeper.sweep(work)
    assert done == [True]
    sweeper.close()
