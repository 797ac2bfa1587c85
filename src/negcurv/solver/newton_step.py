"""Newton's step as a measure of the distance to a minimizer, in any units and under noise."""

import math
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.directions.feasible import active_set, feasible_pair
from negcurv.directions.pair import DescentPair
from negcurv.evaluation.box import Mask, without
from negcurv.evaluation.differences import AGREEMENT, RATIO
from negcurv.evaluation.noise import DEVIATIONS, NO_NOISE, Noise
from negcurv.evaluation.objective import Objective, Point
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.second_order.model import Model, either
from negcurv.solver.findings import value_error
from negcurv.solver.stopping import NewtonTest
from negcurv.tuning import Tuning

#: The relative error of a long sum in float64.
ROUNDING = 1e3 * EPS


class Context(NamedTuple):
    """What the run so far adds to the iterate."""

    #: How far f has fallen from the start.
    decrease: float
    #: The latest measurement of the noise, and whether it holds at this iterate.
    noise: Noise
    noise_holds: bool
    #: The gain that `ftol` counts as none.
    least_gain: float
    #: The most CG iterations.
    limit: int
    #: The decrement and the norm of the last Newton step that such a test gave.
    last_decrement: float
    last_norm: float
    #: Whether the steps have been on an exponential tail, and whether the domain ends on it.
    on_tail: bool
    tail_blocked: bool


class NewtonStep(NamedTuple):
    """The step, its Newton decrement gᵀH⁻¹g, and what they show."""

    pair: DescentPair
    decrement: float
    test: NewtonTest


@np.errstate(all="ignore")
def examine_newton_step(
    objective: Objective, point: Point, model: Model, context: Context, tuning: Tuning
) -> NewtonStep:
    """Find Newton's step, and compare it with the fall in f, the sizes and the noise."""
    space, decrease = objective.space, context.decrease
    rounding = objective.value_precision * abs(point.f)
    small = tuning.small_gain * decrease
    noise = context.noise if context.noise_holds else NO_NOISE
    deviations, sample = gradient_noise(objective, point, noise)
    noise_gain, noise_length = _noise_step(objective, point, model, sample, context.limit)
    pair = feasible_pair(
        objective, point, model.product, lambda active, g: model.newton(active, g, context.limit)
    )
    if pair.d and _gain_along(objective, point, pair.d) <= small:
        pair = pair._replace(d=None)  # It may be rounding error, so it is left to the check.
    resolved, suspects_noise = True, False
    if (step := _flat_step(objective, point, model, context, tuning)) is not None:
        slope = space.dot(point.g, step)
        step += pair.s
        pair = pair._replace(s=step, slope=pair.slope + slope, norm=space.norm(step))
        resolved, suspects_noise = False, -slope <= tuning.largest_noise * decrease
    length = objective.relative_length(pair.s, point.x)
    short = length <= tuning.negligible_step
    if resolved and not short:
        pair, suspects_noise = _without_drift(objective, point, pair, context, tuning)
    decrement = -pair.slope + (pair.d.slope**2 / -pair.d.curvature if pair.d else 0.0)

    # Noise that could hide much of the fall, and move x far, makes any conclusion a guess.
    largest_noise = tuning.largest_noise * decrease
    quiet = noise_gain <= largest_noise or noise_length <= tuning.harmless_noise_step
    if not (resolved and quiet and objective.difference_error < 1):
        diverges = not noise.is_local and decrement > max(decrease, context.last_decrement)
        test = NewtonTest(suspects_noise=suspects_noise, diverges=diverges)
        return NewtonStep(pair, decrement, test)
    real = pair.newton and model.error <= tuning.largest_product_error

    # Variables on which f hardly depends never settle, so below rounding their steps do not count.
    settled = short or decrement <= max(rounding, EPS**2 * decrease)
    converged = settled and decrement <= tuning.negligible_gain * decrease
    # A start at or near a minimizer has no fall to compare with.
    started_there = decrement <= DEVIATIONS * rounding and length <= tuning.short_step
    last_digits = (
        real
        and length <= tuning.short_step
        and not space.any(bool((np.abs(pair.s) > ROUNDING * np.abs(point.x)).any()))
    )

    # A line search cannot see a smaller gain than this.
    value_noise = DEVIATIONS * value_error(objective, point, noise)
    noisy = (
        deviations is not None
        and real
        and noise.is_local
        and (value_noise <= largest_noise or short)
        and _is_all_noise(
            objective,
            point,
            pair.s,
            deviations,
            max(value_noise, tuning.negligible_gain * decrease),
            tuning,
        )
    )
    ceiling = max(tuning.noise_margin**2 * noise_gain, value_noise)
    small_gain = decrement <= small
    outwards = not short and space.dot(point.x, pair.s) > 0
    blocked = (
        outwards
        and decrement <= tuning.tail_gain * decrease
        and _is_blocked(objective, point, pair, context)
    )
    fading = outwards and small_gain and _fades(objective, point, pair, decrement, context)
    test = NewtonTest(
        negligible=converged or started_there or last_digits,
        small_gain=small_gain,
        f_has_settled=small_gain and decrement <= tuning.small_gain * abs(point.f),
        running_off=blocked
        or fading
        or (not short and _falls_outwards(objective, point, decrement, small)),
        blocked=blocked,
        within_noise=noisy and decrement <= noise_gain,
        near_noise=last_digits or (noisy and decrement <= ceiling),
        # A Newton step that pays halves the error in x.
        ceased_to_fall=decrement > 0.5**2 * context.last_decrement,
        suspects_noise=suspects_noise,
        meets_ftol=pair.newton and 0.5 * decrement <= context.least_gain,
    )
    return NewtonStep(pair, decrement, test)


def gradient_noise(
    objective: Objective, point: Point, noise: Noise
) -> tuple[Array | None, Array | None]:
    """Return the standard deviation of each entry of g and one draw of their errors, if known."""
    if point.curvatures is None:
        return noise.gradient, noise.sample
    steps = objective.steps(point.x)
    truncation = AGREEMENT * math.sqrt(RATIO) * np.abs(point.curvatures) * steps
    error = value_error(objective, point, noise) / 2 / steps + truncation
    if (active := active_set(objective, point)) is not None:
        error[active] = 0.0
    return error, error


def _gain_along(objective: Objective, point: Point, d: CurvatureDirection) -> float:
    """Return what the model gains along `d`, over a step that changes a variable by its size."""
    length = 1 / objective.relative_length(d.vector, point.x)
    return -length * (d.slope + 0.5 * length * d.curvature)


def _noise_step(
    objective: Objective, point: Point, model: Model, sample: Array | None, limit: int
) -> tuple[float, float]:
    """Return the decrement and the relative length of the step that noise alone would cause."""
    if sample is None:
        return 0.0, 0.0
    active = active_set(objective, point)
    pair = model.newton(active, sample if active is None else without(active, sample), limit)
    return -pair.slope, objective.relative_length(pair.s, point.x)


def _is_all_noise(
    objective: Objective,
    point: Point,
    s: Array,
    deviations: Array,
    negligible: float,
    tuning: Tuning,
) -> bool:
    """Say whether each variable's slope is within its own noise, but for a `negligible` gain."""
    space, box = objective.space, objective.box
    g = box.projected_gradient(point.x, point.g) if box else point.g
    # Among many variables, some have their noise underestimated by chance.
    margin = max(tuning.noise_margin, math.sqrt(tuning.noise_margin * space.size))
    excess = np.maximum(np.abs(g) - margin * deviations, 0.0)
    # Beside a kink Newton's step is tiny too, but the slope is not.
    scale = max(abs(point.f), negligible / tuning.negligible_gain)
    linear_gain = space.dot(excess, objective.sizes.at(point.x))
    small_slope = tuning.largest_noise * linear_gain * linear_gain <= negligible * scale
    return small_slope and space.dot(excess, np.abs(s)) <= negligible


def _fades(
    objective: Objective, point: Point, pair: DescentPair, decrement: float, context: Context
) -> bool:
    """Say whether f is on an exponential tail, where Newton's steps gain less but do not shrink.

    On a quartic each step is 2/3 of the last. On such a tail each gain is 1/e of the last.
    """
    if context.on_tail:
        return True
    if not (pair.norm >= 0.8 * context.last_norm and decrement <= 0.6 * context.last_decrement):
        return False
    # Two steps along a curved valley can look the same, but there f rises straight ahead.
    return not _value(objective, point.x + pair.s) > point.f + ROUNDING * abs(point.f)


def _is_blocked(objective: Objective, point: Point, pair: DescentPair, context: Context) -> bool:
    """Say whether f is not finite a step ahead, and grows exponentially behind.

    Six steps back, a quadratic has risen by 24 decrements, a sextic by 94 and such a tail by 402.
    """
    if context.tail_blocked:
        return True
    # The noise is known after a stall, which is worth two more calls.
    if not context.noise_holds or objective.is_outside(ahead := point.x + pair.s):
        return False
    if math.isfinite(_value(objective, ahead)):
        return False
    return _value(objective, point.x - 6 * pair.s) - point.f > 100 * -pair.slope


def _falls_outwards(objective: Objective, point: Point, decrement: float, small: float) -> bool:
    """Say whether f is lower at 2x, and only a `small` gain is left.

    Far out on a tail H is lost in rounding, so the slopes may bound that gain instead.
    """
    space, x = objective.space, point.x
    if min(decrement, space.dot(np.abs(point.g), objective.sizes.unfitted(x))) > small:
        return False
    rounding = max(ROUNDING, objective.value_precision) * max(abs(point.f), small)
    return space.dot(point.g, x) < -rounding and (
        rounding < point.f - _value(objective, 2 * x) <= small
    )


def _value(objective: Objective, x: Array) -> float:
    probe = objective.probe(x)
    if probe is objective.lowest:
        objective.differentiate_probe(probe)  # The run may go on from there.
    return probe.f


def _flat_step(
    objective: Objective, point: Point, model: Model, context: Context, tuning: Tuning
) -> Array | None:
    """Return a step of their own size for the variables that H does not resolve, if f may gain.

    A product of exactly zero proves nothing, but a slope within its own noise leads nowhere.
    """
    flat, rounding_rows = model.zero_rows, model.rounding_rows
    if flat is None and rounding_rows is None:
        return None
    box, space, decrease = objective.box, objective.space, context.decrease
    g = box.projected_gradient(point.x, point.g) if box else point.g
    step = -np.sign(g) * objective.sizes.unfitted(point.x)
    noise = context.noise if context.noise_holds else NO_NOISE
    if (noisy := _noisy_slopes(objective, point, noise, tuning)) is not None:
        step[noisy] = 0.0
    # A row of rounding error goes with a slope of rounding error, unless differences have failed.
    plain = tuning.plain_gain * max(decrease, abs(point.f))
    if rounding_rows is not None and -space.dot(g, step * rounding_rows) > plain:
        flat = either(flat, rounding_rows)
    step *= False if flat is None else flat
    negligible = max(objective.value_precision * abs(point.f), tuning.negligible_gain * decrease)
    return step if -space.dot(g, step) > negligible else None


def _noisy_slopes(objective: Objective, point: Point, noise: Noise, tuning: Tuning) -> Mask | None:
    """Return the variables whose slopes are within the noise, as it was last measured."""
    if noise is NO_NOISE:
        return None
    deviations = gradient_noise(objective, point, noise._replace(f=point.f))[0]
    return None if deviations is None else np.abs(point.g) <= tuning.noise_margin * deviations


def _without_drift(
    objective: Objective, point: Point, pair: DescentPair, context: Context, tuning: Tuning
) -> tuple[DescentPair, bool]:
    """Drop the long moves that gain nothing, for variables whose slopes are noise.

    Also say whether there are such moves, and the noise has yet to be measured.
    """
    space, s = objective.space, pair.s
    long = np.abs(s) > tuning.negligible_step * objective.sizes.at(point.x)
    without_gain = long & (np.abs(point.g * s) <= tuning.noise_margin * EPS * context.decrease)
    if not space.any(bool(without_gain.any())):
        return pair, False
    if context.noise is NO_NOISE:
        return pair, True
    if (noisy := _noisy_slopes(objective, point, context.noise, tuning)) is not None:
        s[without_gain & noisy] = 0.0
    return pair._replace(slope=min(space.dot(point.g, s), 0.0), norm=space.norm(s)), False
