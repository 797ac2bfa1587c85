"""The threads that share a sweep over long vectors."""

import contextlib
import functools
import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from negcurv.backend.compiled import Array, fetch_add, subroutine
from negcurv.backend.space import Space

# About this many threads saturate the memory's bandwidth.
_MAX_THREADS = 8
#: Sums are taken block by block and added in order, so the threads do not change a digit.
BLOCK = 1 << 15
#: Variables for each thread, below which waking it costs more than it saves.
PER_THREAD = 1 << 18
# Polls that take about as long as one block, which is less than waking from sleep would.
_SPINS = 20_000


def needs_blocks(space: Space) -> bool:
    """Say whether sweeps are split. The number of threads must have no say in this."""
    return space.distributed or (space.n >= 2 * PER_THREAD and not numba.config.DISABLE_JIT)


def usable_cores() -> int:
    """Return how many threads to use by default."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "")
    return max(1, min(cores or 1, int(asked) if asked.isdecimal() else _MAX_THREADS))


class BlockSweeper:
    """Sweeps over a space in blocks, on as many threads as pay, up to `threads` or else the cores.

    Attributes
    ----------
    threads : int
        How many there are: the caller's, and the workers.
    partial : ndarray
        A row of `width` sums for each block.
    """

    def __init__(self, space: Space, threads: int, width: int):
        self.threads = max(1, min(threads or usable_cores(), space.n // PER_THREAD))
        self.partial = np.zeros((max(1, -(-space.n // BLOCK)), width))
        self._pool: Any = None
        # Once the main thread has ended, Python refuses new pools, and thread 0 does it all.
        with contextlib.suppress(RuntimeError):
            # Not numba's threads: each of its layers is unsafe across threads or after a fork.
            from concurrent.futures import ThreadPoolExecutor

            self._pool = ThreadPoolExecutor(self.threads)

    def sweep(self, kernel: Callable[..., bool], *args: Any) -> Array:
        """Call ``kernel(*args, partial, counters, thread)`` on each thread. Return the sums.

        The kernel sweeps the blocks that `next_block` gives it, and then returns `all_swept`. The
        caller is thread 0, and takes over what the others have not begun. If they are not done by
        then, it sleeps until they return, which leaves its core to them. It raises what any raises.
        """
        # The blocks taken from each thread's range, then those finished. They are new each time,
        # so that a thread which wakes too late finds nothing left to do.
        counters = np.zeros(self.threads + 1, np.int64)
        work, workers = functools.partial(kernel, *args, self.partial, counters), []
        try:
            with contextlib.suppress(RuntimeError):
                for thread in range(1, self.threads if self._pool else 1):
                    workers.append(self._pool.submit(work, thread))
            if not work(0):
                for worker in workers:
                    if not worker.cancel():
                        worker.result()
        except BaseException:
            self.close()  # Wait for the threads, which may still be using the vectors.
            raise
        return self.partial.sum(axis=0)

    def close(self) -> None:
        """Stop the workers."""
        if self._pool:
            self._pool.shutdown()


@subroutine
def next_block(counters: Any, blocks: int, thread: int, backward: bool) -> int:
    """Take one of this thread's blocks, or else another's. Return -1 if none is left."""
    threads = counters.size - 1
    for other in range(thread, thread + threads):
        owner = other % threads
        first, last = blocks * owner // threads, blocks * (owner + 1) // threads
        turn = fetch_add(counters.ctypes.data + 8 * owner, 1)
        if turn < last - first:
            return last - 1 - turn if backward else first + turn
    return -1


@subroutine
def all_swept(counters: Any, blocks: int, thread: int, swept: int) -> bool:
    """Count this thread's blocks. On thread 0, wait briefly, and say whether all are done."""
    spins, finished = _SPINS if thread == 0 else 0, counters.ctypes.data + 8 * (counters.size - 1)
    fetch_add(finished, swept)
    while spins and fetch_add(finished, 0) < blocks:
        spins -= 1
    return spins > 0
