"""The search for negative curvature from a random start, made before success is reported.

CG runs on (H + εI) y = b with b standard normal. While it meets only positive curvature, its
residual polynomial is at least 1 in size on the negative axis, so r keeps b's whole component
along any eigenvector below -ε. That component is under p √(π/2) with probability at most p.
The same holds with a preconditioner, provided that it is positive definite.
"""

import math
from enum import Enum
from typing import NamedTuple, TypeAlias

from negcurv.evaluation.objective import Point
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.krylov.rules import CGRules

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
    """H has no eigenvalue below -`tolerance`."""

    tolerance: float
    #: Directions along which H may curve downwards by less. Only f can tell.
    faint: tuple[CurvatureDirection, ...] = ()


class NegativeCurvature(NamedTuple):
    """H curves downwards along `d`."""

    d: CurvatureDirection
    #: Whether it took scaling to show that, or a search below the tolerance.
    strict: bool = False
    #: A point along `d` at which f has proved lower.
    lower: Point | None = None


class Inconclusive(NamedTuple):
    """The check could not decide."""

    cause: Cause
    faint: tuple[CurvatureDirection, ...] = ()


Verdict: TypeAlias = Verified | NegativeCurvature | Inconclusive


def check_rules(shift: float, max_iterations: int, builds_s: bool = False) -> CGRules:
    """Return rules under which convergence shows that no eigenvalue is below -`shift`."""
    tolerance = MISS_PROBABILITY * math.sqrt(math.pi / 2)
    return CGRules(tolerance, max_iterations, math.inf, _RITZ_TOLERANCE, False, shift, builds_s)


def iterations_left(done: int, residual: float, n: int) -> float:
    """Return what a check still needs, if its residual goes on falling at its mean rate so far."""
    first, last = math.sqrt(n), check_rules(0.0, 0).tolerance
    if not last < residual < first:
        return math.inf
    return done * math.log(residual / last) / math.log(first / residual)
