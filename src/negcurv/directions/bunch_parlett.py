"""P H Pᵀ = L D Lᵀ with complete pivoting (Bunch and Parlett, 1971).

SciPy's `ldl` is Bunch–Kaufman, whose L is not bounded.
"""

import math

import numpy as np
from numpy.typing import NDArray

from negcurv.backend.compiled import Array, kernel

# The threshold that gives the best bound on the growth of the entries.
ALPHA = (1 + math.sqrt(17)) / 8


def bunch_parlett(matrix: Array) -> tuple[NDArray[np.int64], Array, Array, Array]:
    """Return `order`, L, and D's diagonal and subdiagonal: matrix[order][:, order] = L D Lᵀ."""
    n = len(matrix)
    work, order, off = np.array(matrix, order="C"), np.arange(n), np.zeros(n)
    _eliminate(work, order, off, np.empty((2, n)))
    return order, np.tril(work, -1) + np.eye(n), work.diagonal().copy(), off[:-1]


@kernel
def _eliminate(a: Array, order: NDArray[np.int64], off: Array, columns: Array) -> None:
    # Only the lower triangle of a is used. L takes its place, column by column.
    n, k = len(a), 0
    while k < n:
        top, largest, best, row, column = -1.0, 0.0, k, k, k
        for i in range(k, n):
            if abs(a[i, i]) > top:
                top, best = abs(a[i, i]), i
            for j in range(k, i):
                if abs(a[i, j]) > largest:
                    largest, row, column = abs(a[i, j]), i, j
        if largest == 0.0 and top <= 0.0:
            return
        single = top >= ALPHA * largest or row == column
        _swap(a, order, k, best if single else column)
        if not single:
            _swap(a, order, k + 1, row)
            off[k], a[k + 1, k] = a[k + 1, k], 0.0
        rest = k + 1 if single else k + 2
        for i in range(rest, n):
            first, second = a[i, k], 0.0 if single else a[i, k + 1]
            columns[0, i], columns[1, i] = first, second
            if single:
                a[i, k] = first / a[k, k]
            else:
                upper, under = a[k, k] / off[k], a[k + 1, k + 1] / off[k]
                divisor = off[k] * (upper * under - 1.0)
                a[i, k] = (under * first - second) / divisor
                a[i, k + 1] = (upper * second - first) / divisor
            first, second = a[i, k], 0.0 if single else a[i, k + 1]
            for j in range(rest, i + 1):
                a[i, j] -= first * columns[0, j] + second * columns[1, j]
        k = rest


@kernel
def _swap(a: Array, order: NDArray[np.int64], i: int, j: int) -> None:
    # Exchange variables i ≤ j.
    order[i], order[j] = order[j], order[i]
    a[i, i], a[j, j] = a[j, j], a[i, i]
    for m in range(i):
        a[i, m], a[j, m] = a[j, m], a[i, m]
    for m in range(i + 1, j):
        a[m, i], a[j, m] = a[j, m], a[m, i]
    for m in range(j + 1, len(a)):
        a[m, i], a[m, j] = a[m, j], a[m, i]
