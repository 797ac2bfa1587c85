"""What a run takes from its starting point: the first gradient, the sizes and the limits."""

import math

import numpy as np

from negcurv.evaluation.objective import Objective, Point
from negcurv.evaluation.sizes import Sizes, initial_sizes
from negcurv.options import Options
from negcurv.result import Halt, Status
from negcurv.solver.record import Units
from negcurv.steps.line_function import Limits, StepLimit

# A fall of this many times the scale of f leaves no digit of the start.
_UNBOUNDED_DECREASE = 1e20
# No choice of units makes a step this many times as long as the start.
_UNBOUNDED_STEP = 1e100


def differentiate_start(
    objective: Objective, point: Point, options: Options, units: Units | None, sized: bool = False
) -> None:
    """Give the start its gradient, or raise `Halt`. Guess the sizes, unless already `sized`."""
    if not math.isfinite(point.f):
        raise Halt(Status.NONFINITE, "The function value (fun) is not finite at x0")
    guesses_sizes = options.tuning.adapts_sizes and not (units or sized)
    if objective.differenced and not sized:
        sizes = initial_sizes(point.x, point.f, None) if guesses_sizes else Sizes()
        objective.use_sizes(_with_given_steps(sizes, point, objective.relative_step(), options))
    if not objective.differentiate(point):
        cause = "The gradient (jac) is not finite at x0"
        if objective.differenced:
            cause = "The function value (fun) is not finite on either side of x0 in some variable"
        raise Halt(Status.NONFINITE, cause)
    if guesses_sizes and not objective.differenced:
        objective.use_sizes(initial_sizes(point.x, point.f, point.g))


def search_limits(
    objective: Objective, start: Point, options: Options, units: Units | None
) -> Limits:
    """Return what holds for every line search of the run."""
    space, tuning, max_step = objective.space, options.tuning, None
    size = 1 + space.norm(start.x)
    scale = max(1.0, abs(start.f), start.gnorm * size)
    level = max(start.f - _UNBOUNDED_DECREASE * scale, math.nextafter(-math.inf, 0))
    if options.max_step < math.inf:
        weights = units.weights if units else None
        max_step = StepLimit(space, options.max_step, options.norm, weights)
    trials = options.maxls or tuning.max_trials
    # The start's value is all that shows the size of the terms of f.
    cancelled = 0.0 if tuning.published_searches else 10 * objective.value_precision * abs(start.f)
    in_noise = tuning.max_trials_in_noise
    return Limits(level, _UNBOUNDED_STEP * size, trials, in_noise, max_step, cancelled)


def _with_given_steps(sizes: Sizes, point: Point, relative: float, options: Options) -> Sizes:
    steps, x = options.difference_step, point.x
    if options.relative_difference_step is not None:
        steps = options.relative_difference_step * np.where(x == 0, 1.0, np.abs(x))
    return sizes if steps is None else sizes.with_steps(x, relative, steps)
