"""Runs the recurrence when its sweeps are split over threads or MPI ranks."""

import functools
from typing import Any

import numpy as np

from negcurv.backend.compiled import Array, fetch_add, kernel, locate, subroutine, view
from negcurv.backend.space import Space
from negcurv.backend.threads import BLOCK, team_for
from negcurv.krylov._loop import next_stage
from negcurv.krylov._state import MAX_RANK, R_R, R_Z, W_R, Base, CGRun, Stage, state_at
from negcurv.krylov._sweeps import sweep

# Polls that take about as long as one block, which is less than waking from sleep would.
_SPINS = 20_000
_KEY_STEP, _LOW_HALF, _HALF = np.array([0x9E3779B97F4A7C15, 2**32 - 1, 32], np.uint64)


class BlockRunner:
    """Does what `_loop.advance` does, pausing between each sweep and its decision.

    At this size a copy of p for the product would add a fifth to the memory traffic. While
    `passes_p` is set the product gets p itself, and checksums tell if it wrote there.
    """

    def __init__(self, state: CGRun, space: Space, threads: int, passes_p: bool):
        self._state, self._space, self.passes_p = state, space, passes_p
        blocks = max(1, -(-space.n // BLOCK))
        self._checksums = np.zeros((2, blocks), dtype=np.int64)
        self._partial = np.zeros((blocks, W_R + MAX_RANK))
        #: See `Inverse.totals`.
        self.totals: Array | None = None
        self.team = team_for(space, threads)

    def advance(self, address: int, product: Array) -> int:
        """Go on until the run needs something from outside, and return that stage."""
        c, partial = self._state, self._partial
        if c.stage == Stage.PRODUCT:
            if product.shape != (c.n,) or product.dtype != float or not product.flags.c_contiguous:
                return Stage.WRONG_LENGTH
            c.stage = Stage.CURVATURE
        at = locate(product)
        while True:
            if c.stage != Stage.SOLVE:
                self._sweep(address, at)
            if (
                self.passes_p
                and c.stage == Stage.CURVATURE
                and not np.array_equal(*self._checksums)
            ):
                self.passes_p = False
                return Stage.OVERWROTE_P
            sums = partial[:, : W_R + c.rank].sum(axis=0)
            deferred = c.stage in (Stage.START, Stage.RESIDUAL) and (
                c.base != Base.SCALAR or c.rank
            )
            if c.stage == Stage.PROJECT and self.totals is not None:
                sums[[R_R, R_Z]] = self.totals
            elif not deferred and c.stage not in (Stage.SOLVE, Stage.DIRECTION):
                self._space.reduce(sums)
            if next_stage(address, sums):
                return c.stage

    def _sweep(self, address: int, product: int) -> None:
        # New counters each time, so that a thread which wakes too late finds nothing left to do.
        counters = np.zeros(self.team.size + 1, dtype=np.int64)
        shared = address, product, self._partial, self.passes_p, self._checksums, counters
        self.team.run(functools.partial(_take_blocks, *shared))


@kernel
def _take_blocks(
    address: int,
    product: int,
    partial: Array,
    passes_p: bool,
    checksums: Any,
    counters: Any,
    thread: int,
) -> bool:
    """Sweep this thread's blocks, then what is left of the others. Return whether all are done.

    `counters` holds the blocks taken from each thread's range, then the blocks finished.
    """
    c, blocks, threads = state_at(address), len(partial), counters.size - 1
    finished = counters.ctypes.data + 8 * threads
    for other in range(thread, thread + threads):
        owner = other % threads
        first, last = blocks * owner // threads, blocks * (owner + 1) // threads
        for _ in range(first, last):
            turn = fetch_add(counters.ctypes.data + 8 * owner, 1)
            if turn >= last - first:
                break
            # Each sweep starts where the one before it left off, which is still in cache.
            on_p = c.stage == Stage.CURVATURE or c.stage == Stage.DIRECTION
            block = last - 1 - turn if on_p else first + turn
            lo, hi = block * BLOCK, min((block + 1) * BLOCK, c.n)
            sweep(c, product, lo, hi, partial[block])
            if passes_p and on_p:
                checksums[int(c.stage == Stage.CURVATURE), block] = _checksum(c.p + 8 * lo, hi - lo)
            fetch_add(finished, 1)
    spins = _SPINS if thread == 0 else 0
    while spins and fetch_add(finished, 0) < blocks:
        spins -= 1
    return spins > 0


@subroutine
def _checksum(address: int, count: int) -> np.int64:
    # The product of a word's halves, after a key for its place, as in UMAC. Unlike a product of
    # whole words, that is one vector instruction on any processor.
    words, total, key = view(address, 0, count).view(np.uint64), np.uint64(0), np.uint64(0)
    for i in range(count):
        key += _KEY_STEP
        word = words[i] + key
        total += word + (word & _LOW_HALF) * (word >> _HALF)
    return np.int64(total)
