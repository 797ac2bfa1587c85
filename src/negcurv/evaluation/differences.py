"""The first two derivatives of f along one variable, and the search for a step that gives them."""

import math
from collections.abc import Callable
from typing import NamedTuple

from negcurv.evaluation.probes import SHRINK, TRIES

#: Two differences confirm each other if they agree to this part. The third derivative then moves
#: the minimizer by a negligible part of a step.
AGREEMENT = 1e-4
#: The ratio of one step to the next in a search, and the most that are tried in each direction.
#: Together they span the digits of float64.
RATIO, MAX_STEPS = 30.0, 13


class Difference(NamedTuple):
    """A parabola through three values of f, of which one is at x."""

    slope: float
    curvature: float
    step: float

    def second_difference(self) -> float:
        """Return the change in f that `curvature` rests on."""
        return abs(self.curvature) * self.step * self.step

    def has_clear_slope(self) -> bool:
        """Say whether the slope changes too little over the step for its sign to be in doubt."""
        return abs(self.curvature) * self.step <= abs(self.slope) / RATIO**2


class Axis(NamedTuple):
    """f along one variable, which has the value `x` and must stay between `low` and `high`."""

    #: ``value(x, needed)`` returns f, or NaN outside its domain. If `needed`, errors are raised.
    value: Callable[[float, bool], float]
    x: float
    f: float
    low: float
    high: float

    def difference(self, step: float, needed: bool = False) -> Difference:
        """Return a central difference, or a one-sided one beside a bound, a wall or a jump."""
        for tries_left in reversed(range(TRIES if needed else 1)):
            step = max(step, 2 * math.ulp(self.x))
            if found := self._at_step(step, needed and not tries_left):
                return found
            step *= SHRINK
        return Difference(math.nan, math.nan, step)

    def _at_step(self, step: float, needed: bool) -> Difference | None:
        ahead, behind = self._change(step, needed), self._change(-step, needed)
        central = _parabola(ahead, behind, step)
        # The side on which f changes less is the one without the wall or the jump.
        near, far = sorted((ahead, behind), key=lambda side: abs(side[1]))
        if central and not abs(near[1]) < SHRINK * abs(far[1]):
            return central
        if near[1] == math.inf:
            return None
        one_sided = _parabola(near, self._change(2 * near[0], needed), step)
        if central and not (one_sided and abs(one_sided[1]) < SHRINK * abs(central.curvature)):
            return central
        return one_sided

    def _change(self, step: float, needed: bool) -> tuple[float, float]:
        """Return the step as rounding leaves it, and the change in f, or inf if there is none."""
        place = self.x + step
        change = self.value(place, needed) - self.f if self.low <= place <= self.high else math.inf
        return place - self.x, change if math.isfinite(change) else math.inf


def _parabola(a: tuple[float, float], b: tuple[float, float], step: float) -> Difference | None:
    if a[1] == math.inf or b[1] == math.inf:
        return None
    slope_a, slope_b = a[1] / a[0], b[1] / b[0]
    half_curvature = (slope_a - slope_b) / (a[0] - b[0])
    return Difference(slope_a - half_curvature * a[0], 2 * half_curvature, step)


def fit_step(
    axis: Axis, start: Difference, noise: float, precision: float
) -> tuple[Difference, float]:
    """Return a difference that stands clear of the `noise` in f, and that a shorter one confirms.

    If there is none, return `start`, and the second difference that even the shortest step left.
    `precision` is the relative error of f. See Gill, Murray, Saunders and Wright (1983).
    """
    signal = _least_signal(axis.f, noise, precision)
    longer = _lengthened(axis, start, noise, signal)
    fitted, confirmed = _shortened(axis, longer, noise, precision, 2 * MAX_STEPS)
    if not confirmed:
        return start, fitted.second_difference()
    # A long step can show rounding that it has itself caused, which no shorter one confirms.
    shows = max(fitted.second_difference(), abs(fitted.slope) * fitted.step) > 16 * noise
    lost = longer is not start and fitted is not longer and not shows
    return start if lost else fitted, 0.0


def is_confirmed(axis: Axis, start: Difference, noise: float, precision: float) -> bool:
    """Say whether `start` needs no fitting."""
    clear = max(start.second_difference(), abs(start.slope) * start.step * AGREEMENT)
    if clear < 0.01 * _least_signal(axis.f, noise, precision) or not clear:
        return False
    return _shortened(axis, start, noise, precision, 1)[1]


def _least_signal(f: float, noise: float, precision: float) -> float:
    # The coarser f is, the fewer digits of the curvature can be asked for.
    return noise * max(100.0, max(precision, noise / (abs(f) + noise or 1.0)) ** -0.25)


def _lengthened(axis: Axis, start: Difference, noise: float, signal: float) -> Difference:
    found, clear_slope = start, None
    for _ in range(MAX_STEPS):
        if found.second_difference() >= signal:
            return found
        if clear_slope is None and abs(found.slope) * found.step >= signal:
            clear_slope = found
        seen = found.second_difference()
        growth = math.sqrt(2 * signal / seen) if seen > 8 * noise else RATIO
        longer = axis.difference(found.step * min(growth, RATIO))
        if not math.isfinite(longer.slope):
            return found if seen > 8 * noise else clear_slope or found
        found = longer
    return clear_slope or start


def _shortened(
    axis: Axis, start: Difference, noise: float, precision: float, rounds: int
) -> tuple[Difference, bool]:
    """Return the first difference that the next shorter one confirms, or else the shortest."""
    found = start
    for _ in range(rounds):
        shorter = axis.difference(found.step / math.sqrt(RATIO))
        if (step := shorter.step) > found.step / 2:
            break  # The spacing of x allows no shorter one.
        error = 8 * max(noise, precision * abs(shorter.slope) * step)
        allowed = error + AGREEMENT * found.second_difference()
        slopes_agree = abs(shorter.slope - found.slope) * step <= allowed
        if slopes_agree and abs(shorter.curvature - found.curvature) * step * step <= allowed:
            # Truncation that shows above the noise is worth removing, if the curvature still shows.
            clear = shorter.second_difference() >= _least_signal(axis.f, noise, precision)
            truncated = abs(shorter.slope - found.slope) * step > error
            return shorter if clear and truncated else found, True
        found = shorter
    return found, False
