"""The stored pairs and their diagonal, and the Python side of running the kernels on them."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.memory import MemoryPlan
from negcurv.backend.space import Space, local_dot
from negcurv.backend.threads import BlockSweeper, needs_blocks
from negcurv.quasi_newton._loop import advance, begin, decide, lay_out, renew_gram, sweep_blocks
from negcurv.quasi_newton._state import GROUP, OWN_SUMS, TILE, PairData, Sweep
from negcurv.quasi_newton._sweeps import FLOOR
from negcurv.tuning import Tuning

#: The product of a step with the gradient, and with itself.
Sums: TypeAlias = tuple[float, float]

# Looking up a member of an enum takes a noticeable part of a step.
_MEASURE, _PROJECT, _GATHER = int(Sweep.MEASURE), int(Sweep.PROJECT), int(Sweep.GATHER)
# Rows of the tables, in the order of `PairData`. R and then R⁻¹ start at the last.
_RATIOS, _SCORES, _S_V, _ALPHA, _BETA, _TRIANGLES = range(6)
_SAVED_COUNTS = "count", "added", "newest", "previous", "fitted_at", "scalar"
_SAVED_NUMBERS = "unit", "ratio", "secant", "y_y", "y_d_y", "y_weight", "advantage"


class Initial(NamedTuple):
    """An initial matrix P other than the diagonal."""

    #: Replaces v by Pv.
    apply: Callable[[Array], None]
    #: About how many times D it is.
    scale: float


class Pairs:
    """The last pairs, as many as the `plan` allows. `_state` has the formulas.

    Attributes
    ----------
    state : PairData
        The counts and scalars, which only this class and its kernels change.
    rows : ndarray
        S and Y, of shape (2, slots, n).
    diagonal : ndarray
        D.
    ahead : tuple of ndarray
        Two rows that hold until the next call. It is empty unless one process and tile hold x.
    """

    def __init__(self, space: Space, plan: MemoryPlan, threads: int, tuning: Tuning):
        n, slots = space.n, plan.lbfgs
        self.state = c = PairData(n, space.size)
        self.address = ctypes.addressof(c)
        self.rows = np.zeros((2, slots, n), np.float64 if plan.double else np.float32)
        c.slots, c.width = slots, (width := slots + -slots % GROUP)
        self._vectors, self._tables = np.zeros((3, n)), np.zeros((_TRIANGLES + 2 * slots, width))
        self._sums = np.zeros(OWN_SUMS + 2 * width + 2 * min(n, TILE))
        self.diagonal = self._vectors[0]
        self._gram, self._gram_date = np.zeros((slots + 1, width)), (-1, 0)
        lay_out(self.address, self._vectors, self._tables, self._sums)
        c.asymmetry, c.recency = tuning.asymmetry, tuning.recency
        c.chance_variance, c.largest_change = tuning.chance_variance, tuning.largest_change
        c.refit = tuning.refit if "diagonal" in tuning.families else math.inf
        c.least_lead = tuning.clear_lead if slots >= space.size else 0.0
        fits = n <= TILE and not needs_blocks(space)
        self.ahead: tuple[Array, ...] = (self._sums[-2 * n : -n], self._sums[-n:]) if fits else ()
        self._space, self._sweeper = space, None
        if needs_blocks(space):
            self._sweeper = BlockSweeper(space, threads, OWN_SUMS + 2 * width)
            self._scratch = np.empty((self._sweeper.threads, min(n, TILE)))

    def add(self, x: Array, g: Array, new_x: Array, new_g: Array) -> bool:
        """Take in a step, and say whether it gave a pair. If so, Sᵀ `new_g` is now known."""
        c = self.state
        before = c.added
        run = self._advance_in_blocks if self._sweeper else advance
        run(self.address, self.rows, _MEASURE, False, False, 0.0, x, g, new_g, new_x)
        return c.added > before

    def add_and_step(self, x: Array, g: Array, new_x: Array, new_g: Array) -> Sums:
        """Do `add` and the next step in one call, and leave that step and its end in `ahead`."""
        return advance(self.address, self.rows, _MEASURE, False, True, 0.0, x, g, new_g, new_x)

    def multiply(
        self, v: Array, out: Array, initial: Initial | None, is_step: bool, known: bool = False
    ) -> Sums:
        """Put Hv / γ in `out`, or -Hv if it `is_step`. Return its products with v and itself.

        `known` says that v was the last `new_g`.
        """
        run = self._advance_in_blocks if self._sweeper else advance
        address, rows = self.address, self.rows
        if initial is None:
            return run(address, rows, _PROJECT, known, is_step, 0.0, v, v, v, out)
        run(address, rows, _PROJECT, known, is_step, initial.scale, v, v, v, out)
        initial.apply(out)
        return run(address, rows, _GATHER, False, is_step, initial.scale, v, v, v, out)

    def gram(self) -> Array:
        """Return an array whose leading block is this process's part of YᵀPY, for a diagonal P."""
        c, (fitted_at, added) = self.state, self._gram_date
        stale = min(c.added - added, c.count) if fitted_at == c.fitted_at else c.count
        renew_gram(self.address, self.rows, stale, self._gram)
        self._gram_date = c.fitted_at, c.added
        return self._gram

    def split_product(self, totals: Array) -> Callable[[Array], Array]:
        """Return v ↦ Hv / γ over several processes, which leaves vᵀv and vᵀHv / γ in `totals`.

        It takes one reduction, since YᵀPY stands in for that of the second sweep.
        """
        c, count = self.state, self.state.count
        gram, products = self.gram()[:count, :count].copy(), self._sums[OWN_SUMS:][:count]
        self._space.reduce(gram.reshape(-1))
        of_y, of_s = self._tables[_ALPHA, :count], self._tables[_BETA, :count]

        def sweep(stage: Sweep, v: Array, z: Array) -> Array:
            begin(c, stage, False, 0.0, v, v, v, z)
            self._sweep()
            return products.copy()

        def multiply(v: Array) -> Array:
            v = np.ascontiguousarray(v, float)
            z = v.copy() if c.scalar else v * self.diagonal
            own = [local_dot(v, v), local_dot(v, z)]
            sums = np.concatenate([sweep(Sweep.PROJECT, v, z), sweep(Sweep.GATHER, v, z), own])
            self._space.reduce(sums)
            s_v, y_v = sums[:count], sums[count:-2]
            c.stage, products[:] = Sweep.PROJECT, s_v
            decide(self.address, False)
            c.stage, products[:] = Sweep.GATHER, y_v + gram @ of_y
            decide(self.address, False)
            sweep(Sweep.SUBTRACT, v, z)
            sweep(Sweep.COMBINE, v, z)
            totals[:] = sums[-2], sums[-1] + of_y @ y_v + of_s @ s_v
            return z

        return multiply

    def newest_change(self) -> np.ndarray:
        """Return the newest y as it was before the pair was made conjugate."""
        c = self.state
        return self.rows[1, c.newest] + c.y_weight * self.rows[1, c.previous]

    def identity(self, lead: float) -> Initial | None:
        """Return I in place of a D whose mean score on recent pairs is not better by `lead`."""
        c = self.state
        is_close = c.advantage * (c.recency + 1) / c.added < lead
        usable = is_close and not c.scalar and 0 < c.y_d_y < math.inf
        return Initial(lambda _: None, c.y_y / c.y_d_y) if usable else None

    def idle(self) -> np.ndarray:
        """Return the mask of variables whose gradient has changed by no more than rounding."""
        weighted = self._vectors[2] * self.diagonal
        return weighted <= FLOOR * weighted.mean()

    def between(self, first: int, last: int) -> tuple[np.ndarray, Array, Array, Array]:
        """Return the slots of the pairs between two counts, and their ratios, sᵀy and scores."""
        slots, tables = np.arange(first, last) % self.state.slots, self._tables
        curvatures = tables[_TRIANGLES + slots, slots]
        return slots, tables[_RATIOS, slots], curvatures, tables[_SCORES, slots]

    def save(self, copy: bool = True) -> dict[str, np.ndarray]:
        """Return all that has been learnt. Without `copy`, it holds until the next `add`."""
        c, keep = self.state, np.array if copy else np.asarray
        return {
            "pairs": keep(self.rows),
            "diagonal": keep(self._vectors),
            "tables": keep(self._tables),
            "counts": np.array([getattr(c, name) for name in _SAVED_COUNTS]),
            "numbers": np.array([getattr(c, name) for name in _SAVED_NUMBERS]),
        }

    def load(self, saved: dict[str, np.ndarray]) -> None:
        """Take over what `save` returned, less the oldest pairs if there are now fewer slots."""
        c, tables = self.state, saved["tables"]
        if (n := saved["pairs"].shape[2]) != c.n:
            raise ValueError(f"the stored L-BFGS pairs have {n} variables, and this run has {c.n}")
        values = [*saved["counts"].tolist(), *saved["numbers"].tolist()]
        for name, value in zip(_SAVED_COUNTS + _SAVED_NUMBERS, values, strict=True):
            setattr(c, name, value)
        slots, c.count = saved["pairs"].shape[1], min(c.count, c.slots)
        old = np.arange(c.added - c.count, c.added) % slots
        if c.count < c.slots:
            c.added = c.fitted_at = c.count  # A ring that is not full starts at slot 0.
        new = np.arange(c.added - c.count, c.added) % c.slots
        c.newest, c.previous = (c.added - 1) % c.slots, int(new[-2:][0])
        c.y_weight *= c.count > 1
        self._vectors[:] = saved["diagonal"]
        for source, target in zip(old, new, strict=True):
            self.rows[:, target] = saved["pairs"][:, source]
        self._tables[:_TRIANGLES, new] = tables[:_TRIANGLES, old]
        # The trailing block of R⁻¹ is the inverse of that of R.
        for k in range(2):
            block = tables[np.ix_(_TRIANGLES + k * slots + old, old)]
            self._tables[np.ix_(_TRIANGLES + k * c.slots + new, new)] = block

    def close(self) -> None:
        """Stop the threads."""
        if self._sweeper:
            self._sweeper.close()

    def _advance_in_blocks(self, address: int, _: Any, stage: int, swept: bool, *rest: Any) -> Sums:
        """Do what the kernel `advance` does, on threads or over several processes."""
        c = self.state
        begin(c, stage, *rest)
        while c.stage < Sweep.INITIAL:
            if not swept:
                self._space.reduce(self._sweep())
            decide(address, swept)
            swept = False
        return c.slope, c.square

    def _sweep(self) -> Array:
        """Do the current stage, and put this process's sums where the kernels read them."""
        assert self._sweeper is not None
        sums = self._sweeper.sweep(sweep_blocks, self.address, self.rows, self._scratch)
        self._sums[: sums.size] = sums
        return self._sums[: sums.size]
