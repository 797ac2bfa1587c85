"""f at the trial points of one line search, for every step rule."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import Array, light_kernel
from negcurv.backend.space import Space
from negcurv.directions.pair import DescentPair
from negcurv.evaluation.objective import Objective, Point
from negcurv.evaluation.probes import is_error_of_domain
from negcurv.result import Halt, Status

# A rise of this many times the noise shows the shape of f.
_CLEAR = 10
# Aiming this little short of max_step allows for the rounding of x + s.
_INSIDE = 1 - 1e-6


class NoStep(Exception):
    """A search has no trial left that could be accepted."""


class Obstacle(Enum):
    """What cut a search short, where a smooth f would not have."""

    KINK = auto()
    JUMP = auto()
    NONFINITE_VALUE = auto()
    NONFINITE_GRADIENT = auto()
    MINUS_INFINITY = auto()


class StepLimit(NamedTuple):
    """`max_step`, in the norm of this `order`, after each entry is given its weight."""

    space: Space
    max_step: float
    order: float
    weights: Array | None

    def refuses(self, x: Array, trial: Array) -> bool:
        """Say whether `trial` is too far from the iterate `x`."""
        return not self._length(trial - x) <= self.max_step

    def fit(self, pair: DescentPair) -> DescentPair:
        """Return the pair with s shortened to `max_step`, so that a search starts there."""
        length = self._length(pair.s)
        if not self.max_step < length < math.inf:
            return pair
        t = _INSIDE * self.max_step / length
        pair.s[:] *= t
        return pair._replace(
            slope=t * pair.slope, curvature=t * t * pair.curvature, norm=t * pair.norm
        )

    def _length(self, step: Array) -> float:
        return self.space.norm_of(step if self.weights is None else step * self.weights, self.order)


class Limits(NamedTuple):
    """What holds for every search of a run."""

    #: The value below which f counts as unbounded.
    unbounded_level: float
    #: It counts so too if it still falls over a step this long, as a logarithm does.
    unbounded_step: float
    max_trials: int
    max_trials_in_noise: float
    max_step: StepLimit | None
    #: A gain this small may be lost in the rounding of f's terms, even where they cancel.
    cancelled_gain: float = 0.0


class _Refused(Point):
    """A trial point beyond the limit on steps, where f was not evaluated."""


class LineFunction:
    """Evaluates trial points around one iterate, and reports what they met.

    Parameters
    ----------
    point : Point
        The iterate.
    noise : float
        Changes in f up to this size may be noise or rounding error.
    slack : float
        How far the largest of the remembered values of f lies above the iterate's.
    within_sizes : bool
        Whether the first trial may change no variable by more than its size.
    known : Point, optional
        The first trial, if it has been evaluated already.

    Attributes
    ----------
    trials : int
        The points tried so far.
    at_limit : bool
        Whether a trial was refused as beyond `max_step`.
    edge : Obstacle or None
        What was not finite at the latest trial that left the domain.
    """

    edge: Obstacle | None = None
    at_limit = _optional = False
    trials = _trials_in_noise = 0

    def __init__(
        self,
        objective: Objective,
        limits: Limits,
        point: Point,
        noise: float,
        slack: float = 0.0,
        within_sizes: bool = False,
        known: Point | None = None,
    ):
        self.objective, self._limits, self.point = objective, limits, point
        self.noise, self.slack, self._within_sizes, self._known = noise, slack, within_sizes, known
        self._last: Point | None = None
        # The multiple of s, and the change in f, at each trial that has a finite one.
        self._seen: list[tuple[float, float]] = []

    def trial(
        self, a: float, s: Array, b: float = 0.0, d: Array | None = None, optional: bool = False
    ) -> Point:
        """Evaluate f at x + a s + b d, projected on the box if there is one.

        A trial is `optional` if the search has a step without it.
        """
        objective, limits, here = self.objective, self._limits, self.point
        self.trials, self._optional = self.trials + 1, optional
        if trial := self._known:
            self._known = None
        else:
            x, moved = move(objective, here.x, a, s, b, d)
            if moved == 0 or self.trials > limits.max_trials:
                if optional:
                    return _Refused(x, math.inf)
                raise NoStep
            if not moved < math.inf:
                return _Refused(x, math.nan)
            if (self._within_sizes or limits.max_step) and self._refuses(x):
                # To a rule this is a step that fails, but it costs nothing and says nothing of f.
                self.trials -= 1
                return _Refused(x, math.inf)
            if self._last and not objective.space.total(int(np.count_nonzero(x != self._last.x))):
                return self._last  # Beyond a corner, every step leads to the same point.
            trial = objective.probe(x) if optional else evaluate(objective, x, here.x)
            if moved > limits.unbounded_step and here.f > trial.f > -math.inf:
                cause = f"The function seems unbounded below: f fell as x ran off by {moved:.0e}"
                raise Halt(Status.UNBOUNDED, cause)
        if objective.box:
            self._last = trial
        if not limits.unbounded_level <= trial.f < math.inf:
            return self._beyond_the_domain(trial)
        self._seen.append((a, trial.f - here.f))
        return trial

    def change(self, trial: Point, predicted: float) -> float:
        """Return the change in f at `trial`, which is NaN or infinite where f is.

        When f cannot tell, the gradients at both ends can, as in Hager and Zhang's approximate
        Wolfe conditions.
        """
        here = self.point
        change = trial.f - here.f
        cancels = change == 0 and -predicted <= self._limits.cancelled_gain
        if (-predicted > self.noise and not cancels) or isinstance(trial, _Refused):
            return change
        self._trials_in_noise += not self._optional
        if self._trials_in_noise > self._limits.max_trials_in_noise:
            raise NoStep
        if not abs(change) <= self.noise:
            return change
        finite = self.has_finite_gradient(trial, self._optional)
        return self._trapezoid(trial)[0] if finite else math.nan

    def has_finite_gradient(self, trial: Point, optional: bool = False) -> bool:
        """Give `trial` its gradient, and say whether it can be the next iterate."""
        objective = self.objective
        if objective.differentiate_probe(trial) if optional else objective.differentiate(trial):
            return True
        self.edge = Obstacle.NONFINITE_GRADIENT
        return False

    def overshot_bound(self, trial: Point) -> bool:
        """Say whether the first trial failed only once it had put a variable on its bound."""
        box = self.objective.box
        if box is None or self.edge is None or self.trials > 1:
            return False
        reached = box.on_bounds(trial.x) & ~box.on_bounds(self.point.x)
        return self.objective.space.any(bool(reached.any()))

    def obstacle(self, accepted: Point, alpha: float) -> Obstacle | None:
        """Say what cut back a search along s alone, if f was not quadratic along the way.

        The slopes at both ends of the accepted step give a parabola. Over a short step, that
        predicts a smooth f at the rejected trial too.
        """
        longer = [trial for trial in self._seen if trial[0] > alpha]
        if self.edge or not longer:
            return self.edge
        (a, change), (mean, rise) = min(longer), self._trapezoid(accepted)
        t, linear = a / alpha, mean - 0.5 * rise
        predicted = t * linear + 0.5 * t * t * rise
        allowed = 0.25 * (change - t * linear) + t * t * self.noise
        # Across a curved valley f is quartic, which the accepted step shows in the rule's error.
        quartic = 2 * abs(mean - (accepted.f - self.point.f)) * t**4
        if -allowed <= change - predicted <= allowed + quartic:
            return None
        return _discontinuity(change, t * linear)

    def cause_of_failure(self, slope: float, s: Array | None) -> Obstacle | None:
        """Say what left a search with this `slope` without a step. Given `s`, it may take a call.

        A smooth f rises with the square of the step, or if g is wrong falls on the other side.
        """
        rises = sorted(trial for trial in self._seen if trial[1] > _CLEAR * self.noise)
        if self.edge or len(rises) < 2 or self.trials > self._limits.max_trials:
            return self.edge
        (a, change), (longer, more) = rises[:2]
        if not (a > 0 and more < change * (longer / a) ** 1.5):
            return None
        if s is not None and self.trial(-a, s, optional=True).f - self.point.f < -0.5 * change:
            return None
        return _discontinuity(change, abs(a * slope) + self.noise)

    def _refuses(self, x: Array) -> bool:
        max_step, start = self._limits.max_step, self.point.x
        if (self._within_sizes and _is_long(self.objective, x, start)) or (
            max_step and max_step.refuses(start, x)
        ):
            self.at_limit = max_step is not None
            return True
        self._within_sizes = False
        return False

    def _beyond_the_domain(self, trial: Point) -> Point:
        if math.isfinite(trial.f):
            cause = f"The function seems unbounded below: f fell to {trial.f:.3g}"
            raise Halt(Status.UNBOUNDED, cause)
        # A single -inf may be a pole of the formula that f itself does not approach.
        self.edge = Obstacle.MINUS_INFINITY if trial.f < 0 else Obstacle.NONFINITE_VALUE
        return Point(trial.x, math.nan) if trial.f < 0 else trial

    def _trapezoid(self, new: Point) -> tuple[float, float]:
        """Return the change in f by the trapezoid rule on the gradients, and s·y."""
        old, space = self.point, self.objective.space
        step = new.x - old.x
        before, after = space.dot(old.g, step), space.dot(new.g, step)
        return 0.5 * (before + after), after - before


def move(
    objective: Objective, start: Array, a: float, s: Array, b: float = 0.0, d: Array | None = None
) -> tuple[Array, float]:
    """Return `start` + a s + b d, projected on any box, and the 1-norm of the step to it."""
    if objective.budget.timed:
        objective.budget.check_time()
    x = np.empty(s.size)
    moved = _move(start, a, s, b, s if d is None else d, x)
    if objective.box:
        moved = objective.box.project_step(start, x)
    return x, objective.space.total(moved) if objective.space.distributed else moved


def evaluate(objective: Objective, x: Array, start: Array) -> Point:
    """Evaluate f at the end of a step. It is NaN if a long step makes `fun` raise."""
    try:
        return objective.at(x)
    except (ArithmeticError, RuntimeError, ValueError) as error:
        # No model vouches for a step that changes a variable by more than its size.
        if objective.space.distributed or not _is_long(objective, x, start):
            raise
        if not is_error_of_domain(error, objective.at, x):
            raise
    return Point(x, math.nan)


def _is_long(objective: Objective, x: Array, start: Array) -> bool:
    return not objective.relative_length(x - start, start) <= 1


def _discontinuity(change: float, linear: float) -> Obstacle:
    # The slope beyond a kink is seldom a thousand times that before it.
    return Obstacle.JUMP if change > 1e3 * abs(linear) else Obstacle.KINK


@light_kernel
def _move(x: Array, a: float, s: Array, b: float, d: Array, out: Array) -> float:
    distance = 0.0
    if b:
        for i in range(x.size):
            out[i] = x[i] + a * s[i] + b * d[i]
    else:
        for i in range(x.size):
            out[i] = x[i] + a * s[i]
    for i in range(x.size):
        distance += abs(out[i] - x[i])
    return distance
