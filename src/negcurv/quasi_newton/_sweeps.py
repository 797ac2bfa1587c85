"""The vector work of L-BFGS, over any range of variables. See `_state` for the letters.

The pairs may be in single precision, but all arithmetic is in double.
"""

import numpy as np

from negcurv.backend.compiled import Array, subroutine, view
from negcurv.backend.elementary import exp, log
from negcurv.quasi_newton._state import GROUP, OWN_SUMS, TILE, PairData, Sweep, part

#: A sum of squares below this part of its mean may be rounding error, and steers no fit.
FLOOR = 1e-12


@subroutine
def sweep(c: PairData, rows: np.ndarray, first: int, last: int, sums: Array, scratch: int) -> None:
    """Do the current stage on variables `first` to `last`, and leave their part of the sums."""
    stage = c.stage
    for j in range(OWN_SUMS + 2 * c.width):
        sums[j] = 0.0
    for lo in range(first, last, TILE):
        hi = lo + TILE if lo + TILE < last else last
        if stage == Sweep.MEASURE:
            _measure(c, rows, lo, hi, sums)
        elif stage == Sweep.STORE:
            _store(c, rows, lo, hi, sums, view(scratch, 0, hi - lo))
        elif stage == Sweep.LOGARITHMS or stage == Sweep.RESCALE:
            _fit(c, rows, lo, hi, sums)
        elif stage == Sweep.SUBTRACT or stage == Sweep.COMBINE:
            _combine(c, rows, lo, hi, sums)
        # The inner products with the pairs, while this tile is in cache.
        of_y = stage == Sweep.GATHER or (stage == Sweep.SUBTRACT and c.external == 0)
        v = view(c.out if of_y else c.v, lo, hi)
        if stage == Sweep.STORE:
            y = view(scratch, 0, hi - lo)
            add_two_products(rows, False, c.count, lo, v, y, sums, OWN_SUMS, OWN_SUMS + c.width)
        elif of_y or stage == Sweep.PROJECT:
            _add_products(rows, of_y, c.count, lo, v, sums)


@subroutine
def _add_products(rows: np.ndarray, side: bool, count: int, lo: int, v: Array, sums: Array) -> None:
    hi = lo + v.size
    for j in range(0, count, GROUP):
        a, b = part(rows, side, j, lo, hi), part(rows, side, j + 1, lo, hi)
        c, d = part(rows, side, j + 2, lo, hi), part(rows, side, j + 3, lo, hi)
        of_a = of_b = of_c = of_d = 0.0
        for i in range(v.size):
            value = v[i]
            of_a += a[i] * value
            of_b += b[i] * value
            of_c += c[i] * value
            of_d += d[i] * value
        _add_group(sums, OWN_SUMS + j, of_a, of_b, of_c, of_d)


@subroutine
def add_two_products(
    rows: np.ndarray,
    side: bool,
    count: int,
    lo: int,
    v: Array,
    w: Array,
    sums: Array,
    v_at: int,
    w_at: int,
) -> None:
    """Add the products of the first rows, in whole groups, with `v` and `w` to the `sums`."""
    hi = lo + v.size
    for j in range(0, count, GROUP):
        a, b = part(rows, side, j, lo, hi), part(rows, side, j + 1, lo, hi)
        c, d = part(rows, side, j + 2, lo, hi), part(rows, side, j + 3, lo, hi)
        a_v = b_v = c_v = d_v = a_w = b_w = c_w = d_w = 0.0
        for i in range(v.size):
            of_a, of_b, of_c, of_d, of_v, of_w = a[i], b[i], c[i], d[i], v[i], w[i]
            a_v, a_w = a_v + of_a * of_v, a_w + of_a * of_w
            b_v, b_w = b_v + of_b * of_v, b_w + of_b * of_w
            c_v, c_w = c_v + of_c * of_v, c_w + of_c * of_w
            d_v, d_w = d_v + of_d * of_v, d_w + of_d * of_w
        _add_group(sums, v_at + j, a_v, b_v, c_v, d_v)
        _add_group(sums, w_at + j, a_w, b_w, c_w, d_w)


@subroutine
def _add_group(sums: Array, at: int, a: float, b: float, c: float, d: float) -> None:
    group = view(sums.ctypes.data, at, at + GROUP)
    group[0] += a
    group[1] += b
    group[2] += c
    group[3] += d


@subroutine
def _measure(c: PairData, rows: np.ndarray, lo: int, hi: int, sums: Array) -> None:
    x, new_x = view(c.x, lo, hi), view(c.out, lo, hi)
    g, new_g = view(c.g, lo, hi), view(c.v, lo, hi)
    p, q = part(rows, 0, c.newest, lo, hi), part(rows, 1, c.newest, lo, hi)
    s_norm = y_norm = s_y = terms = s_q = p_y = resting = 0.0
    for i in range(x.size):
        s, y = new_x[i] - x[i], new_g[i] - g[i]
        s_norm += abs(s)
        y_norm += abs(y)
        s_y += s * y
        terms += abs(s * y)
        s_q += s * q[i]
        p_y += p[i] * y
        resting += ((s == 0.0) & (y == 0.0)) * abs(np.float64(p[i]) * q[i])
    sums[0] += s_norm
    sums[1] += y_norm
    sums[2] += s_y
    sums[3] += terms
    sums[4] += s_q
    sums[5] += p_y
    sums[6] += resting


@subroutine
def _store(c: PairData, rows: np.ndarray, lo: int, hi: int, sums: Array, wide_y: Array) -> None:
    # Each loop writes to few arrays, or else the compiler would not vectorize it.
    x, new_x = view(c.x, lo, hi), view(c.out, lo, hi)
    g, new_g = view(c.g, lo, hi), view(c.v, lo, hi)
    new_s, new_y = part(rows, 0, c.newest, lo, hi), part(rows, 1, c.newest, lo, hi)
    p, q = part(rows, 0, c.previous, lo, hi), part(rows, 1, c.previous, lo, hi)
    d = view(c.diagonal, lo, hi)
    s_scale, y_scale, s_weight, y_weight = c.s_scale, c.y_scale, c.s_weight, c.y_weight
    raw_y_y = raw_y_d_y = 0.0
    for i in range(x.size):
        s, y = s_scale * (new_x[i] - x[i]), y_scale * (new_g[i] - g[i])
        raw_y_y += y * y
        raw_y_d_y += y * y * d[i]
        # A variable that rests on a bound keeps its zeros, so that the pairs soon forget it.
        moves = (s != 0.0) | (y != 0.0)
        new_s[i], new_y[i] = moves * (s - s_weight * p[i]), moves * (y - y_weight * q[i])

    s_squares, y_squares, decay = view(c.s_squares, lo, hi), view(c.y_squares, lo, hi), c.decay
    s_weight, y_weight = c.ratio / c.curvature, 1.0 / (c.ratio * c.curvature)
    s_s = y_y = s_d_s = y_d_y = s_total = y_total = 0.0
    for i in range(x.size):
        s, y, entry = np.float64(new_s[i]), np.float64(new_y[i]), d[i]
        a, b = decay * s_squares[i] + s_weight * s * s, decay * y_squares[i] + y_weight * y * y
        s_squares[i], y_squares[i], wide_y[i], inverse = a, b, y, 1.0 / entry
        s_s += s * s
        y_y += y * y
        s_d_s += s * s * inverse
        y_d_y += y * y * entry
        s_total += a * inverse
        y_total += b * entry
    sums[0] += raw_y_y
    sums[1] += raw_y_d_y
    sums[2] += s_s
    sums[3] += y_y
    sums[4] += s_d_s
    sums[5] += y_d_y
    sums[6] += s_total
    sums[7] += y_total


@subroutine
def _fit(c: PairData, rows: np.ndarray, lo: int, hi: int, sums: Array) -> None:
    # The least Σ (sᵀD⁻¹s + yᵀDy) / sᵀy has D² = s_squares / y_squares. D first holds its logarithm.
    d = view(c.diagonal, lo, hi)
    if c.stage == Sweep.LOGARITHMS:
        s_squares, y_squares = view(c.s_squares, lo, hi), view(c.y_squares, lo, hi)
        limit = 1.0 / (c.largest_change * c.largest_change)
        s_mean, y_mean, total, squares = c.s_mean, c.y_mean, 0.0, 0.0
        for i in range(d.size):
            entry = d[i]
            a, b = s_squares[i] / (entry * s_mean), y_squares[i] * entry / y_mean
            square = entry * entry * (a + limit * b + FLOOR) / (b + limit * a + FLOOR)
            d[i] = value = 0.5 * log(square)
            total += value
            squares += value * value
        sums[0] += total
        sums[1] += squares
    else:
        new_y, q = part(rows, 1, c.newest, lo, hi), part(rows, 1, c.previous, lo, hi)
        power, mean, y_weight, total = c.power, c.mean_logarithm, c.y_weight, 0.0
        for i in range(d.size):
            d[i] = entry = exp(power * (d[i] - mean) if power else 0.0)
            y = new_y[i] + y_weight * q[i]
            total += y * y * entry
        sums[0] += total


@subroutine
def _combine(c: PairData, rows: np.ndarray, lo: int, hi: int, sums: Array) -> None:
    v, out, of_y = view(c.v, lo, hi), view(c.out, lo, hi), c.stage == Sweep.SUBTRACT
    w = view(c.alpha if of_y else c.beta, 0, c.width)
    if of_y:
        for i in range(out.size):
            out[i] = v[i]
    for j in range(0, c.count, GROUP):
        p, q = part(rows, of_y, j, lo, hi), part(rows, of_y, j + 1, lo, hi)
        r, s = part(rows, of_y, j + 2, lo, hi), part(rows, of_y, j + 3, lo, hi)
        of_p, of_q, of_r, of_s = w[j], w[j + 1], w[j + 2], w[j + 3]
        for i in range(out.size):
            out[i] += of_p * p[i] + of_q * q[i] + of_r * r[i] + of_s * s[i]
    if not of_y:
        scale, slope, square = c.scale, 0.0, 0.0
        for i in range(out.size):
            out[i] = value = scale * out[i]
            slope += value * v[i]
            square += value * value
        sums[0] += slope
        sums[1] += square
    elif not (c.external or c.scalar):
        d = view(c.diagonal, lo, hi)
        for i in range(out.size):
            out[i] *= d[i]
