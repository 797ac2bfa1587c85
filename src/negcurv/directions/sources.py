"""Descent pairs from -g, from the step of L-BFGS, from a CG run, or from an exact factor of H."""

import math

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.directions.feasible import projected_descent
from negcurv.directions.pair import (
    MODIFIED_NEWTON,
    NEWTON,
    QUASI_NEWTON,
    STEEPEST_DESCENT,
    DescentPair,
)
from negcurv.directions.truncation import PublishedTruncation
from negcurv.evaluation.box import Box
from negcurv.evaluation.objective import Point
from negcurv.krylov.cg import ConjugateGradient
from negcurv.krylov.inverse import IDENTITY, Inverse, apply_inverse
from negcurv.krylov.rules import CGResult

NO_PRODUCT = "no product"
#: What the history says of a quasi-Newton step.
LABELS = "lbfgs", NO_PRODUCT


def first_pair(point: Point, fraction: float, space: Space, box: Box | None) -> DescentPair | None:
    """Return a step along -g. Nothing is known of H yet, so x alone suggests its length."""
    length = fraction * max(1.0, 0.5 * space.norm(point.x))
    s = box.projected_gradient(point.x, point.g) if box else point.g.copy()
    s /= point.gnorm
    s *= -length
    slope, norm = -length * point.gnorm, length
    if box and space.total(box.count_outside(point.x + s)):
        slope, norm = projected_descent(box, space, point.x, point.g, s, length)
    if not -math.inf < slope < 0:
        return None
    return DescentPair(s, slope, -slope, norm, STEEPEST_DESCENT, labels=LABELS)


def quasi_newton_pair(s: Array, slope: float, norm: float) -> DescentPair:
    """Return the pair for a step of L-BFGS."""
    return DescentPair(s, slope, -slope, norm, QUASI_NEWTON, None, 1.0, 0, 0.0, LABELS)


def pair_from_run(
    cg: ConjugateGradient,
    run: CGResult,
    g: Array,
    gnorm: float,
    inverse: Inverse,
    truncation: PublishedTruncation,
) -> DescentPair:
    """Return the sum of CG's terms of positive curvature as s, and the leftmost Ritz vector."""
    s, slope, curvature, norm = run[:4]
    kind = MODIFIED_NEWTON if run.indefinite or run.breakdown else NEWTON
    if s is None or not truncation.gradient_related(run, gnorm):
        s, slope, norm, kind = np.negative(g, out=cg.s), -gnorm * gnorm, gnorm, MODIFIED_NEWTON
        curvature = -slope * cg.tridiagonal()[0][0] if inverse is IDENTITY else 0.0
    d = cg.curvature_direction(g, truncation.confirms_curvature) if run.indefinite else None
    labels = inverse.name, run.exit.name.lower().replace("_", " ")
    return DescentPair(
        s, slope, curvature, norm, kind, d, 1.0, run.iterations, run.residual, labels
    )


def pair_from_factor(
    inverse: Inverse, g: Array, gnorm: float, radius: float, space: Space
) -> DescentPair | None:
    """Return the step that CG would reach in one product, given that M is H."""
    s = apply_inverse(inverse, g, space)
    slope, norm = -space.dot(g, s), space.norm(s)
    if not (-math.inf < slope < 0 < norm < math.inf):
        return None
    t = min(radius / norm, 1.0)
    s *= -t
    model, labels = (t * slope, -t * t * slope, t * norm), (inverse.name, NO_PRODUCT)
    return DescentPair(s, *model, NEWTON, residual=(1 - t) * gnorm, labels=labels)
