"""The search for negative curvature from a random start, made before success is reported.

CG runs on (H + εI) y = b with b standard normal. While it meets only positive curvature, its
residual polynomial is at least 1 in size on the negative axis, so r keeps b's whole component
along any eigenvector below -ε. That component is under p √(π/2) with probability at most p.
The same holds with a preconditioner, provided that it is positive definite.
"""

import math
from enum import Enum
from typing import NamedTuple, TypeAlias

from negcurv.backend.compiled import Array
from negcurv.hessian.operator import Hessian
from negcurv.krylov.cg import IN_CACHE, ConjugateGradient
from negcurv.krylov.inverse import Inverse
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.krylov.rules import CGExit, CGResult, CGRules

#: The chance that the check passes an eigenvalue below its tolerance.
MISS_PROBABILITY = 1e-3
# A rough Ritz vector is enough to leave a saddle.
_RITZ_TOLERANCE = 0.1


class Cause(Enum):
    """Why a check could not decide. The values are those of ``result.inconclusive_cause``."""

    BUDGET = "budget"
    ITERATION_LIMIT = "iteration limit"
    NOISY_PRODUCTS = "noisy products"
    UNCONFIRMED_CURVATURE = "unconfirmed curvature"
    DEGENERATE_BOUNDS = "degenerate bounds"


class Verified(NamedTuple):
    """S H S has no eigenvalue below -`tolerance`, where S is I unless `strict`."""

    tolerance: float
    #: Whether the check was scaled or tightened beyond the tolerance that the verdict promises.
    strict: bool = False


class NegativeCurvature(NamedTuple):
    """H curves downwards along `d`."""

    d: CurvatureDirection
    strict: bool = False


class Inconclusive(NamedTuple):
    """The check could not decide."""

    cause: Cause
    strict: bool = False


Verdict: TypeAlias = Verified | NegativeCurvature | Inconclusive


def check_rules(shift: float, max_iterations: int) -> CGRules:
    """Return rules under which convergence shows that no eigenvalue is below -`shift`."""
    tolerance = MISS_PROBABILITY * math.sqrt(math.pi / 2)
    return CGRules(tolerance, max_iterations, math.inf, _RITZ_TOLERANCE, False, shift, False)


def iterations_left(done: int, residual: float, n: int) -> float:
    """Return what a check still needs, if its residual goes on falling at its mean rate so far."""
    first, last = math.sqrt(n), check_rules(0.0, 0).tolerance
    if not last < residual < first:
        return math.inf
    return done * math.log(residual / last) / math.log(first / residual)


def check_curvature(
    cg: ConjugateGradient,
    operator: Hessian,
    inverse: Inverse,
    tolerance: float,
    b: Array | None,
    limit: int,
    g: Array,
) -> tuple[Verdict, CGResult]:
    """Look for curvature of `operator` below -`tolerance`, in at most `limit` iterations.

    `b` is the standard normal start, or None to go on with a run that met its limit. A direction is
    turned downhill on the gradient `g`.
    """
    if b is None:
        run = cg.resume(limit)
    else:
        store = cg.space.max_local_size <= IN_CACHE
        run = cg.run(b, cg.space.norm(b), inverse, check_rules(tolerance, limit), store, operator)
    if run.indefinite or run.breakdown:
        d = cg.curvature_direction(g, confirm=True, ceiling=-tolerance / 2)
        return NegativeCurvature(d) if d else Inconclusive(Cause.UNCONFIRMED_CURVATURE), run
    if run.exit is CGExit.CONVERGED:
        return Verified(tolerance), run
    return Inconclusive(Cause.ITERATION_LIMIT), run
