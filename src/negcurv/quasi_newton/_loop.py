"""The scalar work between sweeps, and the compiled entry points. See `_state` for the letters."""

import math
from typing import Any

import numpy as np

from negcurv.backend.compiled import Array, kernel, light_kernel, subroutine, view
from negcurv.backend.threads import BLOCK, all_swept, next_block
from negcurv.quasi_newton._state import OWN_SUMS, TILE, PairData, Sweep, part, state_at
from negcurv.quasi_newton._sweeps import FLOOR, add_two_products, sweep

# A conjugate pair with only this part of the step's curvature would be mostly error. And so much
# of the previous pair may lie on variables that have since come to rest on bounds.
_NEGLIGIBLE = 1e-3


@light_kernel
def lay_out(address: int, vectors: Array, tables: Array, sums: Array) -> None:
    """Point the state to the rows of these arrays, and start with D = I."""
    c = state_at(address)
    at, row = np.int64(vectors.ctypes.data), 8 * c.n
    c.diagonal, c.s_squares, c.y_squares = at, at + row, at + 2 * row
    at, row = np.int64(tables.ctypes.data), 8 * c.width
    c.ratios, c.scores, c.s_v, c.alpha = at, at + row, at + 2 * row, at + 3 * row
    c.beta, c.triangle, c.inverse = at + 4 * row, at + 5 * row, at + (5 + c.slots) * row
    c.sums = sums.ctypes.data
    c.scratch = c.sums + 8 * OWN_SUMS + 2 * row
    for i in range(c.n):
        vectors[0, i] = 1.0


@light_kernel
def advance(
    address: int,
    rows: np.ndarray,
    stage: int,
    swept: bool,
    is_step: bool,
    initial: float,
    x: Array,
    g: Array,
    v: Array,
    out: Array,
) -> tuple[float, float]:
    """`begin`, go on until the driver is needed, and return the results of any product.

    With `swept`, the first stage's sums are there already. Taking in a step, with `is_step`, goes
    on to the next step and its end, which it leaves in the scratch rows.
    """
    c = state_at(address)
    begin(c, stage, is_step, initial, x, g, v, out)
    sums, added = view(c.sums, 0, OWN_SUMS + 2 * c.width), c.added
    s, end = view(c.scratch, 0, c.n), view(c.scratch, c.n, 2 * c.n)
    looks_ahead = is_step and stage == Sweep.MEASURE
    while c.stage < Sweep.INITIAL:
        if not swept:
            sweep(c, rows, 0, c.n, sums, c.scratch)
        _decide(c, sums, swept)
        swept = False
        if looks_ahead and stage == Sweep.MEASURE and c.stage == Sweep.DONE and c.count:
            stage, swept = Sweep.PROJECT.value, c.added > added
            begin(c, stage, is_step, initial, v, v, v, s)
    if looks_ahead:
        distance = 0.0
        for i in range(c.n):
            end[i] = out[i] + s[i]
            distance += abs(end[i] - out[i])
        c.distance = distance
    return c.slope, c.square


@subroutine
def begin(
    c: PairData, stage: int, is_step: bool, initial: float, x: Array, g: Array, v: Array, out: Array
) -> None:
    """Set the arguments of a product with `v`, or of a step from `x` to `out`.

    `initial` is the scale of a P that the driver applies, or 0.
    """
    c.x, c.g, c.v, c.out = x.ctypes.data, g.ctypes.data, v.ctypes.data, out.ctypes.data
    c.stage, c.external = stage, initial != 0.0
    energy = initial * c.y_d_y if c.external else c.y_y if c.scalar else c.y_d_y
    c.gamma = c.secant / energy if energy != 0.0 else math.nan
    c.scale = -c.gamma * c.unit if is_step else 1.0


@kernel
def sweep_blocks(
    address: int, rows: np.ndarray, scratch: Array, partial: Array, counters: Any, thread: int
) -> bool:
    """Do one thread's part of a `BlockSweeper`'s sweep. `scratch` has a row for each thread."""
    c, swept, own = state_at(address), 0, np.int64(scratch[thread].ctypes.data)
    while True:
        block = next_block(counters, len(partial), thread, False)
        if block < 0:
            return all_swept(counters, len(partial), thread, swept)
        sweep(c, rows, block * BLOCK, min((block + 1) * BLOCK, c.n), partial[block], own)
        swept += 1


@light_kernel
def decide(address: int, known: bool) -> None:
    """Act on the complete sums of a sweep, and move to the next stage."""
    c = state_at(address)
    _decide(c, view(c.sums, 0, OWN_SUMS + 2 * c.width), known)


@light_kernel
def renew_gram(address: int, rows: np.ndarray, stale: int, gram: Array) -> None:
    """Compute the entries of YᵀPY that belong to the `stale` newest pairs."""
    # They meet the others two at a time. An odd one shares with the last row.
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


@subroutine
def _decide(c: PairData, sums: Array, known: bool) -> None:
    if c.stage == Sweep.MEASURE:
        c.stage = Sweep.STORE if _plan_pair(c, sums) else Sweep.DONE
    elif c.stage == Sweep.STORE:
        _enter_pair(c, sums)
        due = c.added - c.fitted_at >= c.refit * (c.added if c.added < c.size else c.size)
        c.stage = Sweep.LOGARITHMS if due else Sweep.DONE
    elif c.stage == Sweep.LOGARITHMS:
        c.mean_logarithm, c.fitted_at, c.stage = sums[0] / c.size, c.added, Sweep.RESCALE
        variance = sums[1] / c.size - c.mean_logarithm * c.mean_logarithm
        # Shrinkage towards a multiple of I. A sum that has overflowed leaves I itself.
        c.power = variance / (variance + c.chance_variance) if variance > 0.0 else 0.0
    elif c.stage == Sweep.RESCALE:
        c.y_d_y, c.stage = sums[0], Sweep.DONE
        c.scalar = c.advantage * (c.recency + 1.0) < c.least_lead * c.added
    elif c.stage == Sweep.COMBINE:
        c.slope, c.square, c.stage = sums[0], sums[1], Sweep.DONE
    elif c.stage == Sweep.SUBTRACT and c.external:
        c.stage = Sweep.INITIAL
    else:
        _weigh(c, view(c.s_v if known else c.sums + 8 * OWN_SUMS, 0, c.count))


@subroutine
def _plan_pair(c: PairData, sums: Array) -> bool:
    s_norm, y_norm, s_y = sums[0], sums[1], sums[2]
    if not c.count:
        c.unit = s_norm / y_norm
    ratio, curvature = s_norm / y_norm / c.unit, s_y / s_norm / y_norm
    # Otherwise f does not curve upwards, or sᵀy is rounding error, or a number is out of range.
    if not (s_y > FLOOR * sums[3] and 0.0 < ratio * curvature < math.inf):
        return False
    if not 1.0 / s_norm + 1.0 / y_norm < math.inf:
        return False
    c.s_scale, c.y_scale, c.ratio, c.secant = 1.0 / s_norm, 1.0 / y_norm, ratio, ratio * curvature
    c.s_weight = c.y_weight = 0.0
    c.previous = last = c.newest
    if c.count and c.slots > 1:
        s_q, p_y = sums[4] / s_norm, sums[5] / y_norm
        p_q = view(c.triangle, 0, c.width * c.width)[last * c.width + last]
        units, rest = view(c.ratios, 0, c.count)[last] / ratio, curvature - s_q * p_y / p_q
        gap = s_q - units * p_y
        is_quadratic = gap * gap < c.asymmetry * units * p_q * rest
        on_same_face = sums[6] <= _NEGLIGIBLE * p_q
        if is_quadratic and on_same_face and rest > _NEGLIGIBLE * curvature:
            c.s_weight, c.y_weight, curvature = s_q / p_q, p_y / p_q, rest
    c.newest, c.curvature = c.added % c.slots, curvature
    c.added += 1
    c.count += c.count < c.slots
    c.decay = math.pow(1.0 - 1.0 / c.added, c.recency)
    return True


@subroutine
def _enter_pair(c: PairData, sums: Array) -> None:
    # Replaces the oldest pair's row and column of R and R⁻¹ by the newest's.
    new, count, width = c.newest, c.count, c.width
    column = view(c.sums + 8 * (OWN_SUMS + width), 0, count)
    triangle = view(c.triangle, 0, width * width)
    # Any positive entry keeps the matrix positive definite, whatever rounding did to the pair.
    s_y = column[new] if column[new] > 0.5 * c.curvature else c.curvature
    column[new], s_v, inverse = 0.0, view(c.s_v, 0, count), view(c.inverse, 0, width * width)
    for i in range(count):
        row, total = view(c.inverse + 8 * i * width, 0, count), 0.0
        for j in range(count):
            total += row[j] * column[j]
        row[new], triangle[i * width + new], s_v[i] = -total / s_y, column[i], sums[OWN_SUMS + i]
    for j in range(count):
        triangle[new * width + j] = s_y if j == new else 0.0
        inverse[new * width + j] = 1.0 / s_y if j == new else 0.0
    view(c.ratios, 0, count)[new] = c.ratio

    # The score of P is log (sᵀP⁻¹s yᵀPy / (sᵀy)²), which is 0 if P predicts the pair.
    of_identity, of_diagonal = sums[2] * sums[3], sums[4] * sums[5]
    in_use = of_identity if c.scalar else of_diagonal
    view(c.scores, 0, count)[new] = math.log(in_use / (s_y * s_y))
    c.advantage = c.decay * c.advantage + math.log(of_identity / of_diagonal)
    c.y_y, c.y_d_y, c.s_mean, c.y_mean = sums[0], sums[1], sums[6] / c.size, sums[7] / c.size


@subroutine
def _weigh(c: PairData, products: Array) -> None:
    # Leaves -α after Sᵀv, and β after Yᵀr.
    alpha, beta = view(c.alpha, 0, c.count), view(c.beta, 0, c.count)
    ratios = view(c.ratios, 0, c.count)
    first, triangle = c.stage == Sweep.PROJECT, view(c.triangle, 0, c.width * c.width)
    for i in range(c.count):
        inverse, total = view(c.inverse + 8 * i * c.width, 0, c.count), 0.0
        if first:
            for j in range(c.count):
                total += inverse[j] * products[j]
            alpha[i], beta[i] = -total, 0.0
        else:
            entry = ratios[i] / c.gamma * triangle[i * c.width + i]
            total = -entry * alpha[i] - products[i]
            for j in range(c.count):
                beta[j] += inverse[j] * total
    c.stage = Sweep.SUBTRACT if first else Sweep.COMBINE
