"""The vector work of a CG iteration, fused into three passes over any range of variables.

Each pass leaves partial sums. See `_state` for the letters.
"""

import math

from negcurv.backend.compiled import Array, subroutine, view
from negcurv.krylov._state import B_S, HP_HP, P_HP, P_P, R_R, S_P, S_S, W_R, Base, CGRun, Stage

# Variables that stay in the first-level cache while the rows of W pass over them.
_TILE = 1024


@subroutine
def sweep(c: CGRun, product: int, lo: int, hi: int, sums: Array) -> None:
    """Do the current stage on variables lo to hi. `product` is the address of Hp."""
    if c.stage == Stage.CURVATURE:
        p, hp = view(c.p, lo, hi), view(product, lo, hi)
        p_hp = p_p = hp_hp = 0.0
        for i in range(p.size):
            p_hp += p[i] * hp[i]
            p_p += p[i] * p[i]
            hp_hp += hp[i] * hp[i]
        sums[P_HP], sums[P_P], sums[HP_HP] = p_hp, p_p, hp_hp
    elif c.stage == Stage.RESIDUAL:
        sums[R_R] = _residual(c, view(product, lo, hi), lo, hi)
    elif c.stage == Stage.DIRECTION:
        _direction(c, lo, hi, sums)
    elif c.stage == Stage.PROJECT:
        _project(c, lo, hi, sums)
    elif c.stage == Stage.START:
        b, r, scale, r_r = view(c.b, lo, hi), view(c.r, lo, hi), c.scale, 0.0
        for i in range(r.size):
            r[i] = scale * b[i]
            r_r += r[i] * r[i]
        sums[R_R] = r_r
    elif c.stage == Stage.FINISH:
        b, s, p = view(c.b, lo, hi), view(c.s, lo, hi), view(c.p, lo, hi)
        alpha, b_s, s_s = c.alpha, 0.0, 0.0
        for i in range(s.size):
            s[i] += alpha * p[i]
            b_s += b[i] * s[i]
            s_s += s[i] * s[i]
        sums[B_S], sums[S_S] = b_s, s_s


@subroutine
def _residual(c: CGRun, hp: Array, lo: int, hi: int) -> float:
    r, p = view(c.r, lo, hi), view(c.p, lo, hi)
    hp_weight, shift, r_r = c.hp_weight, c.shift, 0.0
    if c.lanczos_steps:
        u, r_weight, u_weight = view(c.u, lo, hi), c.r_weight, c.u_weight
        for i in range(r.size):
            earlier = u_weight * u[i] if u_weight else 0.0
            u[i] = hp_weight * r[i]
            r[i] = r_weight * r[i] + hp_weight * (hp[i] + shift * p[i]) + earlier
            r_r += r[i] * r[i]
    elif shift:
        for i in range(r.size):
            value = r[i] + hp_weight * (hp[i] + shift * p[i])
            r[i] = value
            r_r += value * value
    else:
        for i in range(r.size):
            value = r[i] + hp_weight * hp[i]
            r[i] = value
            r_r += value * value
    return r_r


@subroutine
def _project(c: CGRun, lo: int, hi: int, sums: Array) -> None:
    # R_Z comes just before W_R, so z serves as row -1 of W.
    r = view(c.r, lo, hi)
    for j in range(0 if c.base == Base.SCALAR else -1, c.rank):
        row, total = view(c.z if j < 0 else c.low_rank + 8 * j * c.n, lo, hi), 0.0
        for i in range(r.size):
            total += row[i] * r[i]
        sums[W_R + j] = total


@subroutine
def add_rows(
    rows: int, n: int, weights: Array, lo: int, hi: int, base_weight: float, base: int, out: int
) -> None:
    """On variables lo to hi, out = the weighted sum of `base` and the rows, each `n` long."""
    for start in range(lo, hi, _TILE):
        stop = min(start + _TILE, hi)
        source, total = view(base, start, stop), view(out, start, stop)
        if base != out or base_weight != 1.0:
            for i in range(total.size):
                total[i] = base_weight * source[i]
        for j in range(weights.size):
            row, weight = view(rows + 8 * j * n, start, stop), weights[j]
            for i in range(total.size):
                total[i] += weight * row[i]


@subroutine
def _direction(c: CGRun, lo: int, hi: int, sums: Array) -> None:
    plain = c.base == Base.SCALAR and c.rank == 0
    if c.rank:
        base_weight, base = (c.gamma, c.r) if c.base == Base.SCALAR else (1.0, c.z)
        add_rows(c.low_rank, c.n, view(c.weights, 0, c.rank), lo, hi, base_weight, base, c.z)
    z, p, s = view(c.r if plain else c.z, lo, hi), view(c.p, lo, hi), view(c.s, lo, hi)

    # The Lanczos vector is z / √rho.
    if c.second_pass:
        d, weight = (
            view(c.d, lo, hi),
            view(c.eigenvector, 0, c.max_iterations)[c.k] / math.sqrt(c.rho),
        )
        begun = c.k > 0
        for i in range(d.size):
            d[i] = weight * z[i] + (d[i] if begun else 0.0)
    elif c.k < c.basis_size:
        q, weight = view(c.basis + 8 * c.k * c.n, lo, hi), 1.0 / math.sqrt(c.rho)
        for i in range(q.size):
            q[i] = weight * z[i]

    # s += alpha p;  p = beta p - z
    alpha, beta, s_s, s_p = c.alpha, c.beta, 0.0, 0.0
    if c.k == 0:
        for i in range(p.size):
            p[i] = -z[i]
        if c.builds_s:
            for i in range(s.size):
                s[i] = 0.0
    elif c.builds_s:
        for i in range(p.size):
            step, next_p = s[i] + alpha * p[i], beta * p[i] - z[i]
            s[i], p[i] = step, next_p
            s_s += step * step
            s_p += step * next_p
    else:
        for i in range(p.size):
            p[i] = beta * p[i] - z[i]
    sums[S_S], sums[S_P] = s_s, s_p
    if c.v != c.p:
        v = view(c.v, lo, hi)
        for i in range(v.size):
            v[i] = p[i]


@subroutine
def restore_x(c: CGRun, at_end: bool) -> bool:
    """Undo what the product wrote to its x, and say whether it may have used such an x since.

    A product that never has is looked at ever more rarely, and at the end of a run.
    """
    due = c.always_checks_x or at_end or c.k & (c.k - 1) == 0
    if not (c.x_copy and due):
        return False
    x, x_copy, changes = view(c.x, 0, c.n), view(c.x_copy, 0, c.n), 0
    for i in range(x.size):
        changes += x[i] != x_copy[i]
    if not changes:
        return False
    for i in range(x.size):
        x_copy[i] = x[i]
    unchecked, c.always_checks_x = c.k > 2 and not c.always_checks_x, 1
    return unchecked
