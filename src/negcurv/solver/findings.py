"""Facts about an iterate that the loop turns into evidence. None changes the run."""

import contextlib
import math

import numpy as np

from negcurv.backend.compiled import EPS
from negcurv.evaluation.box import Mask
from negcurv.evaluation.noise import Noise
from negcurv.evaluation.objective import Objective, Point
from negcurv.options import Options
from negcurv.result import Halt


def has_lower_point(objective: Objective, point: Point, negligible: float) -> bool:
    """Say whether the run has seen a point that is lower by more than a `negligible` gain."""
    lowest = objective.lowest
    if not (gap := point.f - lowest.f - negligible) > 0:
        return False
    # Convexity bounds the gap to a point of the same basin, such as a probe.
    explained = 2 * abs(objective.space.dot(point.g, lowest.x - point.x))
    return gap > explained and objective.differentiate_probe(lowest)


def best_point(objective: Objective, best_iterate: Point, noise: float) -> Point:
    """Return the best point so far, accepted or not, that has a finite gradient."""
    best, lowest = best_iterate, objective.lowest
    with contextlib.suppress(Halt):  # Differences may run into maxfun.
        if not (lowest.f < best.f and objective.differentiate_probe(lowest)):
            return best
        # A gain that may be rounding error is not worth a larger gradient.
        if lowest.f >= best.f - noise and lowest.gnorm > 2 * best.gnorm:
            return best
        # A probe also moves the variables that do not affect f.
        flat, best = (lowest.g == 0) & (best.g == 0) & (lowest.x != best.x), lowest
        if objective.space.any(bool(flat.any())):
            restored = objective.probe(np.where(flat, best_iterate.x, lowest.x))
            if restored.f <= lowest.f and objective.differentiate_probe(restored):
                return restored
    return best


def value_error(objective: Objective, point: Point, noise: Noise) -> float:
    """Return the standard deviation of f at `point`, from rounding or from measured noise."""
    return max(objective.value_precision * abs(point.f), noise.in_value(point.f))


def least_gain(point: Point, options: Options) -> float:
    """Return the gain that `ftol` counts as none."""
    return -math.inf if options.ftol is None else options.ftol * max(abs(point.f), 1.0)


def touches_bounds(objective: Objective, point: Point, chosen: Mask | bool) -> bool:
    """Say whether any of the `chosen` variables is on a bound."""
    box = objective.box
    return box is not None and objective.space.any(bool((box.on_bounds(point.x) & chosen).any()))


def is_repeatable(objective: Objective, point: Point) -> bool:
    """Say whether one more call gives the very same gradient at `point`."""
    return not objective.space.any(not np.array_equal(objective.probe_gradient(point.x), point.g))


def looks_like_float32(objective: Objective, point: Point) -> bool:
    """Say whether every entry of a gradient that came as float64 fits in float32."""
    if objective.differenced or objective.precision > EPS or not point.gnorm:
        return False
    with np.errstate(all="ignore"):
        fits = np.array_equal(point.g.astype(np.float32), point.g)
    return not objective.space.any(not fits)
