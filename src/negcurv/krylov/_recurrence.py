"""The scalar side of CG and Lanczos: the one recurrence, whoever drives it.

See `_state` for the letters. The off-diagonal of T carries the signs, so the Lanczos vectors are
just z / √rho.
"""

import math

from negcurv.backend.compiled import EPS, Array, subroutine, view
from negcurv.krylov._state import B_S, HP_HP, P_HP, P_P, R_R, R_Z, S_P, S_S, W_R, Base, CGRun, Stage
from negcurv.krylov.rules import CGExit
from negcurv.krylov.tridiagonal import leftmost_value

# CG has broken down when the cosine between p and Hp is below this.
_BREAKDOWN = 1e-12
# The Krylov space is invariant when T's last off-diagonal entry is this small beside T.
_INVARIANCE = 1e-10
# A Ritz value this small beside T may owe its sign to rounding.
_RITZ_ROUNDING = 64 * EPS
# An r·r this small has underflowed far enough for r·z to vanish with any preconditioner.
_UNDERFLOW = 1e-200


@subroutine
def decide(c: CGRun, sums: Array) -> None:
    """Take the complete `sums` of the stage just swept, and move to the next stage."""
    if c.stage == Stage.CURVATURE:
        _choose_step(c, sums)
    elif c.stage == Stage.DIRECTION:
        c.stage = Stage.DONE if c.second_pass and c.k + 1 == c.max_iterations else Stage.PRODUCT
    elif c.stage == Stage.FINISH:
        c.b_s, c.s_s, c.stage = sums[B_S], sums[S_S], Stage.DONE
    elif c.stage == Stage.SOLVE:
        c.stage = Stage.PROJECT
    else:
        if c.stage == Stage.START:
            c.k = c.terms = c.indefinite = c.lanczos_steps = 0
            c.next_diagonal = c.alpha = c.beta = c.t_norm = c.b_s = c.s_s = c.s_hs = 0.0
            c.theta, c.exit = math.nan, CGExit.CONVERGED
        if c.stage != Stage.PROJECT and (c.base != Base.SCALAR or c.rank):
            c.stage = Stage.PROJECT if c.base == Base.SCALAR else Stage.SOLVE
        else:
            _choose_direction(c, sums)


@subroutine
def _choose_step(c: CGRun, sums: Array) -> None:
    p_hp = sums[P_HP] + c.shift * sums[P_P]
    if not (math.isfinite(p_hp) and math.isfinite(sums[HP_HP])):
        c.exit, c.stage = CGExit.NONFINITE, Stage.DONE
        return
    c.pivot = p_hp / c.rho
    entry = c.pivot + c.next_diagonal
    view(c.diagonal, 0, c.k + 1)[c.k] = entry
    c.t_norm = max(c.t_norm, abs(entry))

    keeps_term = c.keeps_first_term and c.k == 0
    breakdown = abs(p_hp) <= _BREAKDOWN * math.sqrt(sums[P_P]) * math.sqrt(sums[HP_HP])
    if c.lanczos_steps or breakdown or abs(c.pivot) <= EPS * c.t_norm:
        # r = (Hp + pivot r) / √rho + T[k-1, k] u. At the breakdown p holds the last term.
        c.hp_weight = 1.0 / math.sqrt(c.rho)
        c.r_weight = c.pivot * c.hp_weight
        c.u_weight = view(c.off_diagonal, 0, c.k)[c.k - 1] if c.lanczos_steps else 0.0
        c.lanczos_steps += 1
        c.alpha = 1.0 / c.scale if keeps_term else 0.0
    else:
        # r += Hp / pivot
        c.hp_weight = 1.0 / c.pivot
        c.alpha = abs(c.hp_weight) / c.scale if p_hp > 0.0 or keeps_term else 0.0
        if p_hp < 0.0:
            c.indefinite = 1
    if c.alpha and c.builds_s:
        reach, s_p, p_p = max(c.radius * c.radius - sums[S_S], 0.0), sums[S_P], sums[P_P]
        if c.alpha * (2.0 * s_p + c.alpha * p_p) > reach:
            c.alpha, c.exit = (math.sqrt(s_p * s_p + p_p * reach) - s_p) / p_p, CGExit.HITS_BOUNDARY
        c.terms += 1
        c.s_hs += c.alpha * c.alpha * p_hp
    c.k += 1
    c.stage = Stage.RESIDUAL


@subroutine
def _choose_direction(c: CGRun, sums: Array) -> None:
    c.r_r = sums[R_R]
    rho = c.gamma * c.r_r if c.base == Base.SCALAR else sums[R_Z]
    core, weights = view(c.core, 0, c.rank * c.rank), view(c.weights, 0, c.rank)
    for i in range(c.rank):
        weight = 0.0
        for j in range(c.rank):
            weight += core[i * c.rank + j] * sums[W_R + j]
        weights[i] = weight
        rho += weight * sums[W_R + i]

    if not math.isfinite(c.r_r):
        c.exit, c.stage = CGExit.NONFINITE, Stage.DONE
        return
    if not (0.0 < rho < math.inf or (c.k > 0 and c.r_r < _UNDERFLOW)):
        c.exit, c.stage = CGExit.INDEFINITE_PRECONDITIONER, Stage.DONE
        return
    c.stage = Stage.DIRECTION
    if c.k > 0:
        off = view(c.off_diagonal, 0, c.k)
        if c.lanczos_steps:
            off[c.k - 1], c.beta, c.next_diagonal = -math.sqrt(rho), 0.0, 0.0
        else:
            c.beta = rho / c.rho
            off[c.k - 1], c.next_diagonal = -math.sqrt(c.beta) * c.pivot, c.beta * c.pivot
        if not c.second_pass and _stops(c, off):
            c.stage = Stage.FINISH if c.builds_s else Stage.DONE
    c.rho = rho


@subroutine
def _stops(c: CGRun, off: Array) -> bool:
    k, last = c.k, c.theta
    if c.indefinite or c.lanczos_steps:
        diagonal = view(c.diagonal, 0, k)
        # A new row lowers the leftmost value by at most its coupling.
        known = k > 1 and not math.isnan(last)
        below = min(last, diagonal[k - 1]) - abs(off[k - 2]) if known else -3.0 * c.t_norm
        c.theta = leftmost_value(diagonal, off, below, c.t_norm) if c.t_norm else 0.0
        if c.lanczos_steps:
            c.indefinite = c.indefinite or c.theta < -_RITZ_ROUNDING * c.t_norm
    view(c.ritz_values, 0, k)[k - 1] = c.theta
    coupling = abs(off[k - 1])
    c.t_norm = max(c.t_norm, coupling)

    if (c.indefinite or c.lanczos_steps) and not coupling > _INVARIANCE * c.t_norm:
        c.exit = CGExit.INVARIANT_SUBSPACE
        if c.lanczos_steps == 1 and not c.indefinite and c.terms and k > 1:
            # Hp = 0, so the model falls without end along p. Go as far as rounding allows.
            c.alpha = 1.0 / (c.scale * _BREAKDOWN * c.t_norm)
    elif c.indefinite and abs(c.theta - last) <= c.ritz_tolerance * abs(c.theta):
        c.exit = CGExit.NEGATIVE_CURVATURE
    elif k >= c.max_iterations:
        c.exit = CGExit.MAX_ITERATIONS
    elif c.exit == CGExit.HITS_BOUNDARY:
        return True
    elif c.indefinite:
        return False
    elif c.lanczos_steps:
        c.exit = CGExit.INVARIANT_SUBSPACE
        return c.lanczos_steps > 2
    elif c.r_r <= c.tolerance * c.tolerance:
        c.exit = CGExit.CONVERGED
    else:
        return False
    return True
