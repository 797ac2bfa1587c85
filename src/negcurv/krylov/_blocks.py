"""Runs the recurrence when its sweeps are split over threads or MPI ranks."""

from typing import Any

import numpy as np

from negcurv.backend.compiled import Array, kernel, locate, subroutine, view
from negcurv.backend.space import Space
from negcurv.backend.threads import BLOCK, BlockSweeper, all_swept, next_block
from negcurv.krylov._loop import next_stage
from negcurv.krylov._state import MAX_RANK, R_R, R_Z, W_R, Base, CGRun, Stage, state_at
from negcurv.krylov._sweeps import sweep

_KEY_STEP, _LOW_HALF, _HALF = np.array([0x9E3779B97F4A7C15, 2**32 - 1, 32], np.uint64)


class BlockRunner:
    """Does what `_loop.advance` does, pausing between each sweep and its decision.

    At this size a copy of p for the product would add a fifth to the memory traffic. While
    `passes_p` is set the product gets p itself, and checksums tell if it wrote there.
    """

    def __init__(self, state: CGRun, space: Space, threads: int, passes_p: bool):
        self._state, self._space, self.passes_p = state, space, passes_p
        self.sweeper = BlockSweeper(space, threads, W_R + MAX_RANK)
        self._checksums = np.zeros((2, len(self.sweeper.partial)), dtype=np.int64)
        #: See `Inverse.totals`.
        self.totals: Array | None = None

    def advance(self, address: int, product: Array) -> int:
        """Go on until the run needs something from outside, and return that stage."""
        c = self._state
        if c.stage == Stage.PRODUCT:
            if product.shape != (c.n,) or product.dtype != float or not product.flags.c_contiguous:
                return Stage.WRONG_LENGTH
            c.stage = Stage.CURVATURE
        at, sums = locate(product), np.zeros(W_R)
        while True:
            if c.stage != Stage.SOLVE:
                # Each sweep starts where the one before it left off, which is still in cache.
                on_p = c.stage in (Stage.CURVATURE, Stage.DIRECTION)
                shared = address, at, on_p, self.passes_p, self._checksums
                sums = self.sweeper.sweep(_take_blocks, *shared)[: W_R + c.rank]
            checked = self.passes_p and c.stage == Stage.CURVATURE
            if checked and not np.array_equal(*self._checksums):
                self.passes_p = False
                return Stage.OVERWROTE_P
            deferred = c.stage in (Stage.START, Stage.RESIDUAL) and (
                c.base != Base.SCALAR or c.rank
            )
            if c.stage == Stage.PROJECT and self.totals is not None:
                sums[[R_R, R_Z]] = self.totals
            elif not deferred and c.stage not in (Stage.SOLVE, Stage.DIRECTION):
                self._space.reduce(sums)
            if next_stage(address, sums):
                return c.stage


@kernel
def _take_blocks(
    address: int,
    product: int,
    on_p: bool,
    passes_p: bool,
    checksums: Any,
    partial: Array,
    counters: Any,
    thread: int,
) -> bool:
    c, swept = state_at(address), 0
    while True:
        block = next_block(counters, len(partial), thread, on_p)
        if block < 0:
            return all_swept(counters, len(partial), thread, swept)
        lo, hi = block * BLOCK, min((block + 1) * BLOCK, c.n)
        sweep(c, product, lo, hi, partial[block])
        if passes_p and on_p:
            checksums[int(c.stage == Stage.CURVATURE), block] = _checksum(c.p + 8 * lo, hi - lo)
        swept += 1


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
