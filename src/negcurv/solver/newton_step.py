"""Newton's step as a measure of the distance to a minimizer, in any units and under noise."""

import math
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.directions.feasible import active_set, feasible_pair
from negcurv.directions.pair import MODIFIED_NEWTON, DescentPair
from negcurv.evaluation.box import Mask, without
from negcurv.evaluation.differences import AGREEMENT, RATIO
from negcurv.evaluation.noise import DEVIATIONS, Noise
from negcurv.evaluation.objective import Objective, Point
from negcurv.second_order.model import HessianModel, change_over
from negcurv.second_order.trial import Trials
from negcurv.solver.findings import value_error
from negcurv.solver.stopping import NewtonTest
from negcurv.steps.line_function import Limits
from negcurv.tuning import Tuning

#: The relative error of a long sum in float64.
ROUNDING = 1e3 * EPS


class Context(NamedTuple):
    """What the run so far adds to the iterate."""

    #: How far f has fallen from the start. It can make a test stricter, but never pass one.
    decrease: float
    #: The noise, if it is known at this iterate.
    noise: Noise | None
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
    small_gradient: bool
    #: Whether the run has stalled for good, though no search has met a kink or a jump.
    smooth_to_the_end: bool


class NewtonStep(NamedTuple):
    """The step, its Newton decrement gᵀH⁻¹g, and what they show."""

    pair: DescentPair
    decrement: float
    test: NewtonTest


def gradient_noise(objective: Objective, point: Point, noise: Noise) -> Array | None:
    """Return the standard deviation of each entry of g, if it is known."""
    if point.curvatures is None:
        return noise.gradient
    steps = objective.steps(point.x)
    truncation = AGREEMENT * math.sqrt(RATIO) * np.abs(point.curvatures) * steps
    error = value_error(objective, point, noise) / 2 / steps + truncation
    return error if (active := active_set(objective, point)) is None else without(active, error)


class NewtonsTest:
    """Finds Newton's step at `point`, and compares it with f, the sizes and the noise there."""

    def __init__(
        self,
        objective: Objective,
        limits: Limits,
        point: Point,
        model: HessianModel,
        context: Context,
        tuning: Tuning,
    ):
        self._objective, self._space, self._point = objective, objective.space, point
        self._model, self._context, self._tuning = model, context, tuning
        self._value_error = value_error(objective, point, context.noise or Noise())
        # What f changes by when each variable changes by its size. It holds no memory of the start.
        local, f = change_over(model, objective.sizes.at(point.x), self._space), abs(point.f)
        fall = min(context.decrease, max(tuning.fall_over_f * f, local))
        self._local, self._scale = local, max(fall, min(f, local))
        noise = DEVIATIONS * self._value_error
        negligible = tuning.negligible_gain * min(self._scale, tuning.fall_over_f * f)
        least = max(negligible, noise, ROUNDING * f, EPS**2 * self._scale)
        self._trials = Trials(objective, limits, point, least, noise)
        self._deviations = context.noise and gradient_noise(objective, point, context.noise)
        # It comes first, since CG builds each step in the same memory.
        self._noise_step = self._step_from_noise()

    def run(self) -> NewtonStep:
        """Return the step and the conclusions."""
        objective, point, model, context = self._objective, self._point, self._model, self._context
        pair = feasible_pair(
            objective,
            point,
            model.product,
            lambda active, g: model.newton(active, g, context.limit),
        )
        if pair.d and self._gain_along(*pair.d) <= self._tuning.small_gain * self._scale:
            pair = pair._replace(d=None)  # It may be rounding error, so it is left to the check.
        unresolved, tuning = model.unresolved(), self._tuning
        is_long = objective.relative_length(pair.s, point.x) > tuning.negligible_step
        if (unresolved or is_long) and self._falls_outwards(-pair.slope):
            return NewtonStep(pair, -pair.slope, NewtonTest(running_off=True))
        needs_noise = NewtonStep(pair, -pair.slope, NewtonTest(suspects_noise=True))
        if is_long and (drifting := self._drifting(pair.s)) is not None:
            if context.noise is None:
                return needs_noise
            s = without(drifting, pair.s)
            pair = pair._replace(s=s, slope=self._space.dot(point.g, s), norm=self._space.norm(s))
        step = self._conclude(pair)
        test = step.test
        may_end = test.negligible or test.near_noise or test.meets_ftol
        if not (unresolved and (may_end or (test.small_gain and context.small_gradient))):
            return step
        # Before the run may end, what H does not resolve is tried on f, for more than H foresees.
        # A decrement that is put down to noise foresees nothing.
        foreseen = 0.0 if test.near_noise and not test.negligible else step.decrement
        if foreseen and self._vanishes(foreseen):
            return step
        trials = self._trials._replace(least=max(self._trials.least, foreseen))
        if context.noise is None and objective.differenced:
            return needs_noise
        unresolved = [d for d in unresolved if self._slope_is_real(d)]
        if not (found := [one for d in unresolved if (one := trials.minimize_along(d))]):
            return step
        s, slope = np.sum([one[0] for one in found], axis=0), sum(one[1] for one in found)
        if context.noise is None and -slope < tuning.plain_gain * self._scale:
            return needs_noise
        pair = DescentPair(s, slope, 0.0, self._space.norm(s), MODIFIED_NEWTON, ncg=pair.ncg)
        return self._conclude(pair)

    def _conclude(self, pair: DescentPair) -> NewtonStep:
        objective, point = self._objective, self._point
        context, tuning = self._context, self._tuning
        decrement = -pair.slope + (pair.d.slope**2 / -pair.d.curvature if pair.d else 0.0)
        f, length = abs(point.f), objective.relative_length(pair.s, point.x)
        short, real = length <= tuning.negligible_step, pair.newton
        blind = self._is_blind()
        real &= self._model.error <= tuning.largest_product_error and not blind
        if (zero := self._model.zero_rows) is not None:
            # A plain slope with no curvature, along which f does not gain, ends at a kink.
            linear = self._space.dot(np.abs(point.g) * zero, objective.sizes.at(point.x))
            real &= linear <= tuning.plain_gain * max(self._scale, f)
        vanishes = self._vanishes(decrement)
        # On the way to infinity f never rises, and if it tends to 0 it falls fast.
        highest = 0.5 * f if vanishes else point.f + ROUNDING * f
        scale = context.decrease if vanishes else min(self._scale, tuning.fall_over_f * f)
        small = tuning.small_gain * scale

        # Variables on which f hardly depends never settle, so below rounding their steps are free.
        settled = short or decrement <= max(objective.value_precision * f, EPS**2 * self._scale)
        converged = settled and decrement <= tuning.negligible_gain * self._scale
        if converged and self._model.is_whole and decrement > tuning.small_gain * f:
            converged = self._tends_to_zero(pair, decrement, vanishes)
        harmless = real and (vanishes or decrement <= tuning.largest_noise * scale)
        last_digits = (
            (harmless or (context.small_gradient and not blind))
            and length <= tuning.short_step
            and not self._space.any(bool((np.abs(pair.s) > ROUNDING * np.abs(point.x)).any()))
        )
        noise_gain = self._noise_gain(pair, short, scale) if real else None
        outwards = length > tuning.shortest_tail_step and self._space.dot(point.x, pair.s) > 0
        blocked = (
            outwards
            and decrement <= tuning.tail_gain * (scale if vanishes else min(scale, f))
            and self._is_blocked(pair)
        )
        fading = outwards and decrement <= small and self._fades(pair, decrement, highest)
        diverges = decrement > max(context.decrease, context.last_decrement)
        test = NewtonTest(
            negligible=(converged or last_digits) and not blind,
            small_gain=decrement <= small and not blind,
            f_has_settled=decrement <= min(small, tuning.small_gain * f) and not blind,
            running_off=blocked or fading,
            blocked=blocked,
            diverges=diverges and not (context.noise is None or context.noise.is_local),
            within_noise=noise_gain is not None and decrement <= noise_gain,
            near_noise=last_digits
            or (converged and real and self._is_lost_in_f(decrement))
            or (noise_gain is not None and decrement <= tuning.noise_margin**2 * noise_gain),
            # A Newton step that pays halves the error in x.
            ceased_to_fall=decrement > 0.5**2 * context.last_decrement,
            meets_ftol=pair.newton and 0.5 * decrement <= context.least_gain,
        )
        return NewtonStep(pair, decrement, test)

    def _vanishes(self, decrement: float) -> bool:
        """Say whether Newton's step would gain about all of f, which then offers no scale."""
        f, factor = self._point.f, self._tuning.vanishing
        return 0 <= f <= factor * decrement and decrement <= max(factor * f, EPS * self._scale)

    def _is_lost_in_f(self, decrement: float) -> bool:
        """Say whether f cannot show this gain, and no kink that matters can have made it so small.

        Across a kink, differences give a decrement of about the slope times their step.
        """
        objective, x, f = self._objective, self._point.x, abs(self._point.f)
        noise = self._context.noise
        if noise is None or decrement > max(DEVIATIONS * self._value_error, ROUNDING * f):
            return False
        steps = objective.steps(x) / objective.sizes.unfitted(x)
        shortest = self._space.smallest(float(steps.min(initial=1.0, where=self._model.free)))
        return decrement <= self._tuning.settled_f * f * shortest

    def _is_blind(self) -> bool:
        """Say whether differences of f show no parabola, or none that stands out from its error."""
        objective = self._objective
        lost = DEVIATIONS * self._value_error > self._local and bool(self._model.free.any())
        return objective.difference_error >= 1 or (objective.differenced and lost)

    def _slope_is_real(self, d: Array) -> bool:
        """Say whether the user's gradient has a slope along `d` that is more than its noise."""
        if self._objective.differenced:
            return True
        # The rounding of x alone changes g by this much.
        errors = EPS * self._model.diagonal * np.abs(self._point.x)
        errors += 0.0 if self._deviations is None else self._deviations
        noise = self._space.norm(errors * d)
        return abs(self._space.dot(self._point.g, d)) > DEVIATIONS * noise

    def _drifting(self, s: Array) -> Mask | None:
        """Return the variables that `s` moves far for no gain, and whose slopes may be noise."""
        objective, point, tuning = self._objective, self._point, self._tuning
        drifting = np.abs(s) > tuning.negligible_step * objective.sizes.at(point.x)
        drifting &= np.abs(point.g * s) <= 10 * EPS * self._scale
        if self._deviations is not None:
            drifting &= np.abs(point.g) <= tuning.noise_margin * self._deviations
        return drifting if self._space.any(bool(drifting.any())) else None

    def _step_from_noise(self) -> tuple[float, float] | None:
        """Return the decrement and the relative length of the step that noise alone would cause."""
        objective, point, noise = self._objective, self._point, self._context.noise
        if not (noise and noise.is_local) or self._deviations is None:
            return None
        active = active_set(objective, point)
        sample = self._deviations if noise.sample is None else noise.sample
        sample = sample if active is None else without(active, sample)
        pair = self._model.newton(active, sample, self._context.limit)
        return -pair.slope, objective.relative_length(pair.s, point.x)

    def _gain_along(self, d: Array, slope: float, curvature: float) -> float:
        """Return the model's gain along `d`, over a step that changes a variable by its size."""
        length = 1 / self._objective.relative_length(d, self._point.x)
        return -length * (slope + 0.5 * length * curvature)

    def _tends_to_zero(self, pair: DescentPair, decrement: float, vanishes: bool) -> bool:
        """Say whether f has the least value 0, and not a small one that Newton's step would reach.

        The step then leaves nothing of f, or at a singular minimizer less than its model does.
        """
        point = self._point
        nothing = self._tuning.zero_residual * change_over(self._model, point.x, self._space)
        if decrement <= nothing or not vanishes:
            return decrement <= nothing
        left = self._value(point.x + pair.s)
        return left <= max(nothing, 100 * EPS * point.f, 0.95 * point.f - 0.5 * decrement)

    def _noise_gain(self, pair: DescentPair, short: bool, scale: float) -> float | None:
        """Return the decrement that noise alone would cause, or None if g is more than noise."""
        objective, space, point, tuning = self._objective, self._space, self._point, self._tuning
        if self._noise_step is None or self._deviations is None:
            return None
        (noise_gain, noise_length), deviations = self._noise_step, self._deviations
        value_noise = DEVIATIONS * self._value_error
        # Noise that could hide much of the fall, and move x far, makes any conclusion a guess.
        largest = tuning.largest_noise * self._scale
        quiet = noise_gain <= largest or noise_length <= tuning.harmless_noise_step
        if not (quiet and (short or value_noise <= largest)):
            return None

        # Among many variables, some have their noise underestimated by chance.
        margin = max(tuning.noise_margin, math.sqrt(tuning.noise_margin * space.size))
        g = objective.box.projected_gradient(point.x, point.g) if objective.box else point.g
        excess = np.maximum(np.abs(g) - margin * deviations, 0.0)
        negligible = max(value_noise, tuning.negligible_gain * min(scale, self._scale))
        # Beside a kink Newton's step is tiny too, but the slope is not.
        linear = space.dot(excess, objective.sizes.at(point.x))
        bound = (
            tuning.kink_slope * negligible * max(abs(point.f), negligible / tuning.negligible_gain)
        )
        steep = linear * linear > bound and not self._context.smooth_to_the_end
        if steep or space.dot(excess, np.abs(pair.s)) > negligible:
            return None
        # The errors of differences are in part assumed, so f has the last word.
        matters = max(tuning.noise_margin * value_noise, tuning.small_gain * abs(point.f))
        if (
            objective.differenced
            and -pair.slope > matters
            and self._trials._replace(least=matters).backtrack(pair.s, pair.slope)
        ):
            return None
        return max(noise_gain, value_noise / tuning.noise_margin**2)

    def _fades(self, pair: DescentPair, decrement: float, highest: float) -> bool:
        """Say whether f is on an exponential tail, where steps gain less but do not shrink.

        On a quartic each step is 2/3 of the last. On such a tail each gain is 1/e of the last.
        """
        point, context = self._point, self._context
        repeats = pair.norm >= 0.8 * context.last_norm and decrement <= 0.6 * context.last_decrement
        # Steps along a curved valley can look the same, but there f rises straight ahead.
        return (context.on_tail or repeats) and self._value(point.x + 2 * pair.s) <= highest

    def _is_blocked(self, pair: DescentPair) -> bool:
        """Say whether f is not finite a step ahead, and grows exponentially behind.

        Six steps back, a quadratic has risen by 24 decrements, a sextic by 94 and a tail by 402.
        """
        point = self._point
        if self._context.tail_blocked:
            return True
        # The noise is known after a stall, which is worth two more calls.
        if not self._context.noise or self._objective.is_outside(ahead := point.x + pair.s):
            return False
        if math.isfinite(self._value(ahead)):
            return False
        return self._value(point.x - 6 * pair.s) - point.f > 100 * -pair.slope

    def _falls_outwards(self, decrement: float) -> bool:
        """Say whether f is a little lower at 2x, and falls by less on the way to 4x.

        Far out on a tail H is lost in rounding, so the slopes may bound the gain instead.
        """
        objective, space, point, x = self._objective, self._space, self._point, self._point.x
        f, tuning = abs(point.f), self._tuning
        small = tuning.small_gain * self._context.decrease
        if min(decrement, space.dot(np.abs(point.g), objective.sizes.unfitted(x))) > small:
            return False
        rounding = max(ROUNDING, objective.value_precision) * f
        if space.dot(point.g, x) >= -rounding:
            return False
        gain = point.f - (further := self._value(2 * x))
        little = gain <= tuning.settled_f * f or gain >= f / 2
        if not (little and rounding < gain <= small):
            return False
        next_gain = further - self._value(4 * x)
        return math.isnan(next_gain) or -gain / 10 <= next_gain <= gain

    def _value(self, x: Array) -> float:
        return self._objective.probe(x).f
