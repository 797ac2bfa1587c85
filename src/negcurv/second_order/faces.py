"""The curvature check at a point where some bounds may have no multiplier."""

import numpy as np

from negcurv.directions.feasible import MAX_FACES, BoxedModel
from negcurv.evaluation.box import Mask, without
from negcurv.evaluation.objective import Objective, Point
from negcurv.krylov.check import Cause, Inconclusive, NegativeCurvature, Verdict, Verified
from negcurv.second_order.model import HessianModel


def check_in_box(
    objective: Objective,
    point: Point,
    model: HessianModel,
    strongly_active: Mask | None,
    strict: bool,
) -> Verdict:
    """Check all but the `strongly_active` variables, and then the faces on which d is feasible.

    Only the first check can verify, since it alone covers every feasible direction. The search for
    a feasible one is combinatorial, so it ends after a fixed number of faces.
    """
    box, space, first = objective.box, objective.space, model.check(strongly_active, strict)
    if box is None or not isinstance(first, NegativeCurvature):
        return first
    boxed, ones = BoxedModel(objective, box, point.x, model.product), np.ones(space.n)
    active = np.zeros(space.n, bool) if strongly_active is None else strongly_active
    verdict: Verdict = first
    faces: list[Mask] = []
    for checks in range(MAX_FACES):
        if isinstance(verdict, NegativeCurvature):
            d = verdict.d
            if feasible := boxed.curvature_direction(d, without(active, point.g), downhill=False):
                return verdict._replace(d=feasible)
            faces += [active | boxed.blocked(-d.vector), active | boxed.blocked(d.vector)]
        if checks == 0:
            # The variables that are clear of both bounds come next, so they are never left out.
            faces.append(active | boxed.blocked(ones) | boxed.blocked(-ones))
        if not faces:
            break
        active = faces.pop()
        verdict = model.check(active, strict) if space.any(not active.all()) else Verified(0.0)
    if first.strict:
        return check_in_box(objective, point, model, strongly_active, False)
    return Inconclusive(Cause.DEGENERATE_BOUNDS)
