"""The method of Gould, Lucidi, Roma and Toint (2000), to be read beside their paper.

``minimize(..., preset="paper")`` takes the same steps, with checks of its input and with budgets.
"""

import math
from collections.abc import Callable

from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import Space
from negcurv.evaluation.budget import Budget
from negcurv.hessian.forms import from_hessp
from negcurv.krylov.cg import ConjugateGradient
from negcurv.krylov.inverse import IDENTITY
from negcurv.krylov.rules import CGRules


def adaptive_linesearch(
    fun: Callable, jac: Callable, hessp: Callable, x: Array, gtol: float = 1e-5
) -> OptimizeResult:
    """Minimize f, which is smooth and bounded below, by the algorithm of the paper's Section 2.1.

    The result has x, f, and the paper's counts NG, NF and CG-it as `njev`, `nfev` and `ncg`.
    """
    # Step 0. Initialisation, with the constants of Section 5.
    beta, tau, mu, c1, c2 = 0.5, 2.0, 1e-3, x.size * EPS, 1e20
    k, sigma, f, nfev, ncg = 0, 1.0, fun(x), 1, 0
    space = Space(x.size)
    hessian = from_hessp(hessp, (), space, Budget(space))
    cg = ConjugateGradient(hessian)

    def sufficient(alpha: float, p: Array, slope: float, curvature: float) -> float | None:
        """Return f(x + αp) if it is at most f(x) + μ (α gᵀp + ½ α² curvature)."""
        nonlocal nfev
        value, model = fun(x + alpha * p), alpha * (slope + alpha * curvature / 2)
        change, nfev = value - f, nfev + 1
        # Not in the paper: where rounding hides the change in f, the trapezoid rule on g gives it.
        if max(abs(change), -model) <= 1e3 * EPS * abs(f):
            change = alpha * (slope + jac(x + alpha * p) @ p) / 2
        return value if change <= mu * model else None

    while True:
        # Step 1. Test for convergence.
        g = jac(x)
        if not math.isfinite(f + (gnorm := space.norm(g))):
            raise FloatingPointError(f"f or its gradient is not finite at iteration {k}")
        if gnorm <= gtol:
            return OptimizeResult(x=x, fun=f, nit=k, njev=k + 1, nfev=nfev, ncg=ncg)

        # Step 2. Computation of the directions (Section 4). One CG run on Hs = -g gives both: s is
        # the sum of its terms of positive curvature, and d is a leftmost Ritz vector of its
        # Lanczos tridiagonal, with ‖d‖ = 1 and gᵀd ≤ 0.
        hessian.move_to(x, g)
        tolerance = gnorm * min(0.5 if k < 5 else 0.1, gnorm)
        rules = CGRules(tolerance, max(2 * x.size, 10), ritz_tolerance=1e-4, ritz_fraction=0.1)
        run = cg.run(g, gnorm, IDENTITY, rules)
        s, g_s, s_h_s, s_norm = run.s, run.slope, run.curvature, run.norm
        if s is None or g_s > -c1 * gnorm**2 or s_norm > c2 * gnorm:  # Condition 1 fails.
            s, g_s, s_h_s, s_norm = -g, -(gnorm**2), gnorm**2 * cg.tridiagonal()[0][0], gnorm
        d = cg.curvature_direction(g, confirm=True) if run.indefinite else None

        # Choice of the direction, by test (2.1).
        if d is None or g_s / s_norm <= tau * (d.slope + d.curvature / 2):
            # Step 3. Linesearch in a gradient-related direction: backward until (2.2) holds.
            p, alpha = s, 1.0
            while (value := sufficient(alpha, p, g_s, min(s_h_s, 0.0))) is None:
                alpha *= beta
        else:
            # Step 4. Linesearch in a negative curvature direction, from the last such step σ.
            p, alpha = d.vector, sigma
            if (value := sufficient(alpha, *d)) is not None:  # (2.3): forward until (2.5) holds.
                while (further := sufficient(alpha / beta, *d)) is not None:
                    alpha, value = alpha / beta, further
            while value is None:  # Otherwise backward until (2.4) holds.
                alpha *= beta
                value = sufficient(alpha, *d)
            sigma = alpha

        # Step 5. New iterate.
        x, f, k, ncg = x + alpha * p, value, k + 1, ncg + run.iterations
