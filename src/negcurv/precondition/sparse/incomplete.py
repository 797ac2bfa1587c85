"""An incomplete L D Lᵀ factor in fixed memory, after Lin and Moré (1999).

Each column keeps its largest entries. Trees and narrow bands lose none, so theirs is complete.
"""

from typing import Any

import numpy as np

from negcurv.backend.compiled import Array, kernel
from negcurv.krylov.inverse import Inverse
from negcurv.precondition.sparse.pattern import Pattern

# L may have this many times the entries of H's triangle. More costs more work than it saves.
_FILL = 4
# Bytes for each entry of L, and for each variable while L is made.
_ENTRY_BYTES, _VARIABLE_BYTES = 12, 48


class IncompleteFactor:
    """A factor in the pattern's own order, in at most `max_bytes`.

    Attributes
    ----------
    complete : bool
        Whether the last factorization dropped nothing.
    work : float
        Its multiplications.
    """

    def __init__(self, pattern: Pattern, max_bytes: int):
        n, entries = pattern.n, pattern.rows.size
        allowed = (max_bytes - _VARIABLE_BYTES * n) // _ENTRY_BYTES
        capacity = max(int(min(_FILL * entries, allowed)), 0)
        self._pattern, self.complete, self.work = pattern, True, 0.0
        starts, rows = np.zeros(n + 1, dtype=np.int64), np.empty(capacity, dtype=np.uint32)
        self._factor = starts, rows, np.empty(capacity), np.empty(n)

    def factorize(self, values: Array, diagonal: Array) -> bool:
        """Factor the matrix of `values` plus `diagonal`, and say if it is positive definite."""
        pattern, n = self._pattern, self._pattern.n
        np.add(values[pattern.starts[:-1]], diagonal, out=self._factor[-1])
        # Unsigned indices spare numba's test for negative ones.
        lists = *np.full((4, n), -1, dtype=np.int32), np.empty(n, dtype=np.uint32)
        matrix = pattern.starts, pattern.rows, values
        succeeded, self.complete, self.work = _factorize(matrix, self._factor, np.zeros(n), lists)
        return succeeded

    def inverse(self, scale: Array) -> Inverse:
        """Return the inverse of H, if the last matrix was H scaled by `scale` on both sides."""
        order, factor = self._pattern.order.view(np.uint32), self._factor

        def solve(r: Array) -> Array:
            z = np.empty(r.size)
            _solve(factor, order, scale, r, np.empty(r.size), z)
            return z

        return Inverse(external=solve, name="sparse" if self.complete else "incomplete")


@kernel
def _factorize(h: tuple, factor: tuple, column: Array, lists: tuple) -> tuple[bool, bool, float]:
    # Left-looking. `first[j]` and `following` list the columns whose next entry is in row j, and
    # `used` counts the entries of each that are above it. `pivots` comes in as the diagonal.
    h_starts, h_rows, h_values = h
    starts, rows, values, pivots = factor
    first, following, used, seen, present = lists
    n, complete, work, threshold = pivots.size, True, 0.0, 1e-8
    for j in range(n):
        pivot, count = pivots[j], 0
        if not pivot > 0:
            return False, complete, work
        for e in range(h_starts[j] + 1, h_starts[j + 1]):
            row = np.uint32(h_rows[e])
            column[row], seen[row], present[count] = h_values[e], j, row
            count += 1
        k = first[j]
        while k >= 0:
            at, after = starts[k] + used[k], following[k]
            weight = values[at] * pivots[k]
            for e in range(np.uint64(at + 1), np.uint64(starts[k + 1])):
                row = rows[e]
                if seen[row] != j:
                    column[row], seen[row], present[count] = 0.0, j, row
                    count += 1
                column[row] -= weight * values[e]
            work += starts[k + 1] - at
            if at + 1 < starts[k + 1]:
                used[k] += 1
                following[k], first[rows[at + 1]] = first[rows[at + 1]], k
            k = after

        # Each column has a share of the memory, and may use what earlier ones have left.
        start = starts[j]
        share = rows.size * (h_starts[j + 1] / h_starts[n])
        allowed = min(int(share) - start, 2 * (rows.size // n) + h_starts[j + 1] - h_starts[j])
        least, kept = 0.0, count
        if count > allowed:
            complete = False
            threshold = max(threshold / 4, 1e-16)
            while kept > allowed:
                threshold *= 2
                least, kept = threshold * pivot, 0
                for m in range(np.uint64(count)):
                    kept += column[present[m]] ** 2 > least * abs(pivots[present[m]])
                if not threshold < 1e30:
                    return False, complete, work
                work += count
        end = start
        for m in range(np.uint64(count)):
            i = present[m]
            if count <= allowed or column[i] ** 2 > least * abs(pivots[i]):
                at = end
                while at > start and rows[at - 1] > i:
                    rows[at] = rows[at - 1]
                    at -= 1
                rows[at] = i
                end += 1
        starts[j + 1] = end
        for e in range(np.uint64(start), np.uint64(end)):
            values[e] = column[rows[e]] / pivot
            pivots[rows[e]] -= values[e] * column[rows[e]]
        if end > start:
            used[j], following[j], first[rows[start]] = 0, first[rows[start]], j
    return True, complete, work


@kernel
def _solve(factor: tuple, order: Any, scale: Array, r: Array, y: Array, z: Array) -> None:
    starts, rows, values, pivots = factor
    for j in range(r.size):
        y[j] = scale[j] * r[order[j]]
    for j in range(r.size):
        solved = y[j]
        for e in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            y[rows[e]] -= values[e] * solved
    for j in range(r.size - 1, -1, -1):
        total = y[j] / pivots[j]
        for e in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            total -= values[e] * y[rows[e]]
        y[j] = total
        z[order[j]] = scale[j] * total
