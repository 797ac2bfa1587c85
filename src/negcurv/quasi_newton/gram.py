"""YᵀPY for a diagonal P, and the product that it lets MPI do in one reduction."""

import numpy as np

from negcurv.backend.compiled import Array, light_kernel, view
from negcurv.backend.space import Space, local_dot
from negcurv.quasi_newton._state import TILE, Sweep, part, state_at
from negcurv.quasi_newton._sweeps import add_two_products
from negcurv.quasi_newton.pairs import Pairs


class Gram:
    """This process's part of YᵀPY. Only what has changed since the last call is computed."""

    def __init__(self, pairs: Pairs):
        self._pairs, self._matrix = pairs, np.zeros((pairs.state.slots + 1, pairs.state.width))
        self._fitted_at, self._added = -1, 0

    def __call__(self) -> Array:
        """Return an array whose leading block is the matrix."""
        pairs, c = self._pairs, self._pairs.state
        stale = c.added - self._added if self._fitted_at == c.fitted_at else c.count
        self._fitted_at, self._added = c.fitted_at, c.added
        _renew_gram(pairs.address, pairs.rows, min(stale, c.count), self._matrix)
        return self._matrix


class SplitProduct:
    """Hr / γ over several processes. YᵀPY stands in for the second sweep's reduction.

    Attributes
    ----------
    totals : ndarray
        The products of the last r with itself and with the result.
    """

    def __init__(self, pairs: Pairs, space: Space):
        self._pairs, self._space, self.totals = pairs, space, np.zeros(2)
        count = pairs.state.count
        self._gram = Gram(pairs)()[:count, :count].copy()
        space.reduce(self._gram.reshape(-1))

    def __call__(self, r: Array) -> Array:
        pairs, count, r = self._pairs, len(self._gram), np.ascontiguousarray(r, float)
        z = r.copy() if pairs.state.scalar else r * pairs.diagonal
        products = (pairs.sweep_alone(stage, r, z) for stage in (Sweep.PROJECT, Sweep.GATHER))
        sums = np.concatenate([*products, [local_dot(r, r), local_dot(r, z)]])
        self._space.reduce(sums)
        s_r, y_r = sums[:count], sums[count:-2]
        of_y = pairs.weigh(Sweep.PROJECT, s_r)
        of_s = pairs.weigh(Sweep.GATHER, y_r + self._gram @ of_y)
        pairs.sweep_alone(Sweep.SUBTRACT, r, z)
        pairs.sweep_alone(Sweep.COMBINE, r, z)
        self.totals[:] = sums[-2], sums[-1] + of_y @ y_r + of_s @ s_r
        return z


@light_kernel
def _renew_gram(address: int, rows: np.ndarray, stale: int, gram: Array) -> None:
    # The `stale` newest pairs meet the others two at a time. An odd one shares with the last row.
    c = state_at(address)
    count, slots, width, whole = c.count, c.slots, c.width, stale == c.count
    flat, end = view(gram.ctypes.data, 0, gram.size), count if whole else c.added
    for k in range(end - stale, end):
        for i in range(width):
            gram[k % slots, i] = 0.0
    for lo in range(0, c.n, TILE):
        hi = min(lo + TILE, c.n)
        d, scalar = view(c.diagonal, lo, hi), c.scalar
        v, w = view(c.scratch, 0, d.size), view(c.scratch, d.size, 2 * d.size)
        for k in range(end - stale, end, 2):
            j, other = k % slots, (k + 1) % slots if k + 1 < end else slots
            y, q = part(rows, 1, j, lo, hi), part(rows, 1, other, lo, hi)
            for i in range(d.size):
                entry = 1.0 if scalar else d[i]
                v[i], w[i] = y[i] * entry, q[i] * entry
            size = min(k + 2, count) if whole else count
            add_two_products(rows, True, size, lo, v, w, flat, j * width, other * width)
    for k in range(end - stale, end):
        for i in range(k if whole else count):
            gram[i, k % slots] = gram[k % slots, i]
