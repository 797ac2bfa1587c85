"""Whether the products at a candidate minimizer can bear a verdict."""

import functools
import math
from typing import NamedTuple

import numpy as np

from negcurv.evaluation.objective import Point
from negcurv.hessian.derivatives import products_agree
from negcurv.hessian.differenced import Steps
from negcurv.hessian.step_search import Aim, search_along_vector, search_for_check
from negcurv.krylov.check import NegativeCurvature, Verified
from negcurv.options import Stream
from negcurv.second_order.model import HessianModel
from negcurv.solver.audit import random_neighbour, trapezoid_error
from negcurv.solver.findings import is_repeatable
from negcurv.solver.newton_step import ROUNDING
from negcurv.solver.setting import Setting


class ProductTest(NamedTuple):
    """Whether g was confirmed, whether the products hold, and any better steps for differences."""

    gradient_confirmed: bool
    holds: bool
    steps: Steps | None = None


def examine_given(setting: Setting, point: Point, model: HessianModel) -> ProductTest:
    """Say whether the user's products are those of the true Hessian."""
    length, allowed = setting.options.tuning.short_probe, setting.options.tuning.given_product_error
    gradient_confirmed, error, _ = probe_derivatives(setting, point, model, length)
    if allowed < error < math.inf:
        # Near a singular minimizer H changes fast, and that error shrinks with the step.
        shorter = max(0.1 * length * allowed / error, ROUNDING)
        error = probe_derivatives(setting, point, model, shorter).error
    return ProductTest(gradient_confirmed, error <= allowed or given_agree(setting, point))


def given_agree(setting: Setting, point: Point) -> bool:
    """Say whether the user's products agree with differences of g, allowing for noise."""
    random, noise = setting.streams[Stream.AUDIT], setting.schedule.noise
    return products_agree(setting.objective, setting.hessian, point, random, noise)


def examine_differenced(
    setting: Setting, point: Point, model: HessianModel, running_off: bool
) -> ProductTest:
    """Say whether differences hold over a long step, and look for better steps if not."""
    objective, tuning = setting.objective, setting.options.tuning
    probe_at = functools.partial(probe_derivatives, setting, point, model)
    gradient_confirmed, error, change = probe_at(tuning.long_step)
    passed = ProductTest(gradient_confirmed, True)
    negligible = tuning.negligible_gain * abs(point.f)
    holds, noisy = error <= tuning.largest_product_error, model.error > tuning.negligible_curvature
    if not holds and change <= negligible and probe_at(0.5).change <= negligible:
        return passed  # f is constant but for rounding, so no step would show more.
    # If H only changes fast, the error shrinks with the step. That of an inner solve does not.
    if not (holds or noisy) and model.zero_rows is None:
        shrunk = error * tuning.short_probe / tuning.long_step if error < math.inf else 0.0
        short_error = probe_at(tuning.short_probe).error
        holds = short_error <= max(tuning.largest_product_error, shrunk)
        if short_error < 0.1 * shrunk and (steps := _past_rounding(setting, point, model, error)):
            return ProductTest(gradient_confirmed, False, steps)
    if holds and (not noisy or (model.is_whole and model.check(None, False) == Verified(0.0))):
        return passed
    if running_off:
        return ProductTest(gradient_confirmed, holds)  # H fades, so no step would be confirmed.
    steps = search_for_check(objective, point, setting.streams[Stream.AUDIT], noisy)
    if steps.error > tuning.largest_product_error and not noisy and is_repeatable(objective, point):
        return passed  # No two steps agree where H vanishes, as for x⁴ at 0. The shortest is best.
    is_better = steps.error < model.error or not holds
    return ProductTest(gradient_confirmed, holds, steps if is_better else None)


def _past_rounding(
    setting: Setting, point: Point, model: HessianModel, error: float
) -> Steps | None:
    """Return long steps, if an `error` that sets in suddenly comes from a rounded term of g.

    Short differences miss such a term, and its error does not grow with the step as H's own would.
    """
    objective, tuning = setting.objective, setting.options.tuning
    if not probe_derivatives(setting, point, model, 10 * tuning.long_step).error < 3 * error:
        return None
    if isinstance(model.check(~model.free, False), NegativeCurvature):
        return None  # Long steps would miss a narrow saddle.
    steps = search_along_vector(objective, point, setting.streams[Stream.AUDIT], Aim.ROUGH)
    is_long = objective.relative_length(steps.lengths, point.x) >= tuning.long_step
    return steps if is_long and steps.error <= tuning.largest_product_error else None


class Probe(NamedTuple):
    """Whether one random step confirms g, and the relative error that it shows in H."""

    gradient: bool
    error: float
    #: The largest |gᵢ sᵢ| at the end of the step s.
    change: float = math.inf


def probe_derivatives(setting: Setting, point: Point, model: HessianModel, length: float) -> Probe:
    """Say whether g and H predict f and g at a step of this relative `length`. It takes one call.

    With no finite gradient at that step, neither is confirmed.
    """
    objective, space = setting.objective, setting.objective.space
    random, harmless = setting.streams[Stream.AUDIT], setting.harmless_error()
    if not (found := random_neighbour(objective, point, random, length, model.free)):
        return Probe(False, math.inf)
    ahead, step = found
    predicted, gap = model.product(step), ahead.g - point.g
    gap -= predicted
    # With H, the trapezoidal rule becomes exact for a cubic.
    error = abs(trapezoid_error(space, point, ahead, step) + space.dot(gap, step) / 6)
    rounding = objective.value_precision * abs(point.f)
    holds = error + rounding <= harmless * space.norm(step) and not space.any(not model.free.all())
    for v in (predicted, gap):
        v[~model.free] = 0.0
        v *= 1.0 if model.scale is None else model.scale
    size, wrong = space.norm_of(predicted, math.inf), space.norm_of(gap, math.inf)
    change = space.norm_of(np.multiply(ahead.g, step, out=step), math.inf)
    return Probe(holds, wrong / size if size else math.inf if wrong else 0.0, change)
