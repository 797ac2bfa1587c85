"""The L-BFGS model, minimized over a box, for a diagonal initial matrix P.

Let the active variables A go to bounds that lie the gaps t from the free step s. With F the others,
the model is then least at z = s + PYα - Sβ on F, where

    N = R - S_Aᵀ Y_A,    G = E / γ + Y_Fᵀ P Y_F,    T = S_Aᵀ P⁻¹ S_A,
    Nα + Tβ = -S_Aᵀ P⁻¹ t,    Nᵀβ - Gα = Y_Aᵀ t.

On A the same z lies beyond the bound just where the multiplier has the right sign. So taking for A
all that z leaves outside the box, round after round, is the primal-dual active-set iteration of
Hintermüller, Ito and Kunisch (2002). It evaluates nothing, and can add or release many at once.
"""

import math
from collections.abc import Sequence

import numpy as np

from negcurv.backend.compiled import Array, light_kernel, subroutine, view
from negcurv.backend.space import Space
from negcurv.evaluation.box import Box, binds
from negcurv.evaluation.objective import Point
from negcurv.quasi_newton._state import GROUP, TILE, part, state_at
from negcurv.quasi_newton._sweeps import add_two_products
from negcurv.quasi_newton.pairs import Pairs, Sums

# The iteration seldom needs more rounds than this, but it can cycle.
_MAX_ROUNDS = 10
# Columns of the pairs are gathered this many at a time.
_CHUNK = 256


class BoundedSteps:
    """Shows the pairs only the faces that the run visits, and keeps steps in the box.

    Attributes
    ----------
    binding : ndarray of bool
        The variables that the gradient presses on a bound, at the last point given to `on_face`.
    gradient : ndarray
        The projected gradient there.
    """

    def __init__(self, space: Space, box: Box, pairs: Pairs):
        self._space, self._pairs, n = space, pairs, space.n
        # The gradient before the last step, whose place the free step then takes, and after it.
        vectors, self.binding = np.empty((2, n)), np.empty(n, bool)
        self._before, self.gradient = vectors
        # For each variable, the last pair in which it may have an entry that is not zero.
        last_pair = np.full(n, pairs.state.added, np.int32)
        # -1 or 1 where a variable is active at its lower or upper bound, and 0 where it is free: in
        # the last round, and in the next.
        sides = np.empty((2, n), np.int8)
        self._face = box.lower, box.upper, vectors, self.binding, sides, last_pair
        order = 2 * pairs.state.slots
        self._columns = np.zeros((2, order + 2, min(n + -n % GROUP, _CHUNK)))
        # The sums over the active variables, and the factor of the system that they give.
        self._system, self._factor = np.zeros((2, order + GROUP, order + GROUP))

    def on_face(self, old: Point, new: Point) -> tuple[Array, Array]:
        """Return two gradients that differ by y, less its part on variables that stay binding.

        The second is the projected gradient at `new`.
        """
        _on_face(old.x, old.g, new.x, new.g, self._pairs.state.added + 1, self._face)
        return self._before, self.gradient

    def project(self, x: Array, s: Array, sums: Sums, slight: float) -> Sums | None:
        """Project `s` and return its new `sums`, unless that changes more than a `slight` part."""
        change, size, slope, square = self._clip(x, s, True)
        return None if not change <= slight**2 * size else (slope, square) if change else sums

    def solve(self, x: Array, s: Array, sums: Sums, slight: float) -> Sums:
        """Turn the free step `s` into the model's minimizer, and return its new `sums`."""
        if found := self.project(x, s, sums, slight):
            return found
        address, rows, system = self._pairs.address, self._pairs.rows, self._system
        gram, complete = self._pairs.gram(), system
        for k in range(_MAX_ROUNDS):
            _add_active(address, k == 0, rows, x, self._face, self._columns, gram, system)
            if self._space.distributed:
                self._space.reduce((complete := system.copy()).reshape(-1))
            solved = _correct(address, rows, complete, self._factor, self._before, s)
            change, size, slope, square = self._clip(x, s, False)
            if not (solved and change > slight**2 * size):
                break
        return slope, square

    def _clip(self, x: Array, s: Array, first: bool) -> Sequence[float]:
        sums = _clip(self._pairs.address, first, x, self._face, s)
        if self._space.distributed:
            self._space.reduce(complete := np.array(sums))
            return complete.tolist()
        return sums


@light_kernel
def _on_face(x: Array, g: Array, new_x: Array, new_g: Array, pair: int, face: tuple) -> None:
    lower, upper, vectors, binding, _, last_pair = face
    before, after = vectors[0], vectors[1]
    for i in range(x.size):
        binding[i] = binds(new_x[i], new_g[i], lower[i], upper[i], 0.0)
    for i in range(x.size):
        on_bound, moved, old, new = binding[i], x[i] != new_x[i], g[i], new_g[i]
        before[i] = (old - new if moved else 0.0) if on_bound else old
        after[i] = 0.0 if on_bound else new
    for i in range(x.size):
        last = last_pair[i]
        last_pair[i] = last if binding[i] & (x[i] == new_x[i]) else pair


@light_kernel
def _clip(address: int, first: bool, x: Array, face: tuple, s: Array) -> Sequence[float]:
    # The first two sums are squares in the norm of P⁻¹, which has no units: of how far the
    # variables that change sides lie from their bounds, and of the projected step.
    lower, upper, vectors, binding, sides, _ = face
    c, old_sides, new_sides = state_at(address), sides[0], sides[1]
    d, free, g = view(c.diagonal, 0, c.n), vectors[0], vectors[1]
    if first:
        for i in range(s.size):
            free[i], old_sides[i] = s[i], 0
    for i in range(s.size):
        # A variable is free for a round before it changes bounds, or else rounds often cycle.
        above = (s[i] > upper[i] - x[i]) & (old_sides[i] >= 0)
        below = (s[i] < lower[i] - x[i]) & (old_sides[i] <= 0)
        new_sides[i] = 1 if binding[i] else np.int8(above) - np.int8(below)
    change = size = slope = square = 0.0
    for i in range(s.size):
        low, high, z, old = lower[i] - x[i], upper[i] - x[i], s[i], old_sides[i]
        s[i] = inside = 0.0 if binding[i] else min(max(z, low), high)
        gap = z - (inside if old == 0 else low if old < 0 else high)
        gap, inverse = gap if old != new_sides[i] else 0.0, 1.0 / d[i]
        change += gap * gap * inverse
        size += inside * inside * inverse
        slope += inside * g[i]
        square += inside * inside
    return change, size, slope, square


@light_kernel
def _add_active(
    address: int,
    first: bool,
    rows: np.ndarray,
    x: Array,
    face: tuple,
    columns: Array,
    gram: Array,
    system: Array,
) -> None:
    # The system's lower triangle holds Σ w wᵀ / P over the active variables, for w = (S, PY, t).
    # Not by BLAS, whose sums depend on its number of threads.
    lower, upper, vectors, binding, sides, last_pair = face
    c, free, found, width = state_at(address), vectors[0], 0, system.shape[1]
    d, count, flat = view(c.diagonal, 0, c.n), c.count, view(system.ctypes.data, 0, system.size)
    if first:
        for i in range((2 * count + 2) * width):
            flat[i] = 0.0
        for j in range(count):
            source, target = gram[j], system[count + j][count:]
            for k in range(j + 1):
                target[k] = -source[k]
    n, oldest, old_sides, new_sides = c.n, c.added - count, sides[0], sides[1]
    places, entries = columns[1, 1], columns[1, 2]
    for i in range(n):
        old, new = old_sides[i], new_sides[i]
        if old != new:
            old_sides[i] = new
        if old != new and last_pair[i] > oldest:
            entry, bound = 1.0 if c.scalar else d[i], lower[i] if old + new < 0 else upper[i]
            columns[0, 2 * count, found] = (0.0 if binding[i] else bound - x[i]) - free[i]
            columns[1, 0, found] = (1.0 if new else -1.0) / entry
            places[found], entries[found] = i, entry
            found += 1
        if found == _CHUNK or (found and i == n - 1):
            for j in range(count):
                s, y = part(rows, 0, j, 0, n), part(rows, 1, j, 0, n)
                of_s, of_y = part(columns, 0, j, 0, found), part(columns, 0, count + j, 0, found)
                for k in range(found):
                    place = np.uint64(np.int64(places[k]))
                    of_s[k], of_y[k] = s[place], entries[k] * y[place]
            # Zeros fill up the last vector instruction.
            length = found + -found % GROUP
            weights, v = part(columns, 1, 0, 0, length), part(columns, 1, 1, 0, length)
            w = part(columns, 1, 2, 0, length)
            for k in range(found, length):
                weights[k] = 0.0
                for j in range(2 * count + 1):
                    columns[0, j, k] = 0.0
            for j in range(0, 2 * count + 1, 2):
                row, next_row = part(columns, 0, j, 0, length), part(columns, 0, j + 1, 0, length)
                for k in range(length):
                    v[k], w[k] = weights[k] * row[k], weights[k] * next_row[k]
                size, at = min(j + 2, 2 * count + 1), j * width
                add_two_products(columns, False, size, 0, v, w, flat, at, at + width)
            found = 0


@light_kernel
def _correct(
    address: int, rows: np.ndarray, system: Array, matrix: Array, free: Array, z: Array
) -> bool:
    # The system is quasi-definite, so with α first it has an LDLᵀ factor without pivoting.
    c = state_at(address)
    count, order = c.count, 2 * c.count
    for i in range(order + 1, order + GROUP):  # These rows fill up the last group.
        for j in range(order):
            matrix[i, j] = 0.0
    for i in range(count):
        triangle = view(c.triangle + 8 * i * c.width, 0, count)
        for j in range(i + 1):
            matrix[i, j], matrix[count + i, count + j] = system[count + i, count + j], system[i, j]
        for j in range(count):
            matrix[count + i, j] = triangle[j] - system[count + j, i]
        matrix[i, i] -= view(c.ratios, 0, count)[i] / c.gamma * triangle[i]
        matrix[order, i], matrix[order, count + i] = system[order, count + i], -system[order, i]
    if not _solve(matrix, view(c.sums, 0, order)):
        return False
    weights = matrix[order]
    for lo in range(0, c.n, TILE):
        hi = min(lo + TILE, c.n)
        out, start, d = z[lo:hi], free[lo:hi], view(c.diagonal, lo, hi)
        of_y = view(c.scratch, 0, hi - lo)
        for i in range(out.size):
            out[i], of_y[i] = start[i], 0.0
        for j in range(0, count, 2):
            s, y = part(rows, 0, j, lo, hi), part(rows, 1, j, lo, hi)
            p, q = part(rows, 0, j + 1, lo, hi), part(rows, 1, j + 1, lo, hi)
            alpha, beta = weights[j], weights[count + j]
            of_q, of_p = (weights[j + 1], weights[count + j + 1]) if j + 1 < count else (0.0, 0.0)
            for i in range(out.size):
                out[i] -= beta * s[i] + of_p * p[i]
                of_y[i] += alpha * y[i] + of_q * q[i]
        for i in range(out.size):
            out[i] += of_y[i] * (1.0 if c.scalar else d[i])
    return True


@subroutine
def _solve(matrix: Array, work: Array) -> bool:
    # Overwrites the lower triangle with L and D, and the next row, the right side, with the answer.
    order = work.size
    for j in range(order):
        pivot_row = matrix[j]
        for k in range(j):
            work[k] = pivot_row[k] * matrix[k, k]
        for i in range(j, order + 1, GROUP):
            a, b, c, d = matrix[i], matrix[i + 1], matrix[i + 2], matrix[i + 3]
            of_a, of_b, of_c, of_d = a[j], b[j], c[j], d[j]
            for k in range(j):
                value = work[k]
                of_a, of_b = of_a - a[k] * value, of_b - b[k] * value
                of_c, of_d = of_c - c[k] * value, of_d - d[k] * value
            pivot = of_a if i == j else pivot_row[j]
            a[j] = of_a if i == j else of_a / pivot
            b[j], c[j], d[j] = of_b / pivot, of_c / pivot, of_d / pivot
        if not 0.0 < (pivot_row[j] if 2 * j >= order else -pivot_row[j]) < math.inf:
            return False
    answer = matrix[order]
    for j in range(order - 1, 0, -1):
        row, value = matrix[j], answer[j]
        for k in range(j):
            answer[k] -= row[k] * value
    return True
