"""What a run carries from one examination to the next, and when the next is due."""

import math
from dataclasses import dataclass

from negcurv.backend.compiled import EPS
from negcurv.backend.resumable import Resumable, State
from negcurv.evaluation.noise import DEVIATIONS, NO_NOISE, Noise
from negcurv.evaluation.objective import Objective, Point
from negcurv.options import Options
from negcurv.solver.newton_step import ROUNDING, NewtonStep
from negcurv.solver.progress import Progress


@dataclass(slots=True)
class Dates(Resumable):
    """When each test is next due, and what the last ones showed."""

    #: The calls of f at which the next audit is due.
    next_audit: float
    #: The step at which Newton's test may come again, and the cost at which it is overdue.
    next_test: int = 0
    deadline: float = math.inf
    #: The decrement and the norm of the last step that Newton's test gave.
    last_decrement: float = math.inf
    last_norm: float = math.inf
    #: Whether differences were fitted after H had been measured.
    has_fitted: bool = False
    #: Whether CG failed to converge in a long Newton's test.
    long_test_failed: bool = False


class Schedule:
    """The progress of a run, its noise, and when its tests are due. A checkpoint saves it whole."""

    def __init__(self, objective: Objective, start: Point, options: Options):
        self._objective, self._gtol, self._tuning = objective, options.gtol, options.tuning
        self._rounding = max(ROUNDING, 8 * objective.value_precision)
        self.progress = Progress(start, self._tuning, objective.differenced)
        self.dates = Dates(self._tuning.first_audit)
        self.first_gnorm = objective.space.norm(start.g) if objective.box else start.gnorm
        self.noise = NO_NOISE

    def is_due(self, gnorm: float) -> bool:
        """Say whether a new iterate needs an examination, given the norm of its gradient."""
        return gnorm <= self._gtol or self.progress.ray is not None or self.audit_is_due()

    def audit_is_due(self) -> bool:
        """Say whether the calls have doubled since the last audit."""
        return self._objective.nfev >= self.dates.next_audit

    def decrease(self, point: Point) -> float:
        """Return how far f has fallen from the start."""
        return max(self.progress.first - point.f, 0.0)

    def little_is_left(self, point: Point) -> bool:
        """Say whether the last step suggests that Newton's step would gain next to nothing."""
        tuning, progress = self._tuning, self.progress
        share = tuning.small_gain if progress.on_tail else tuning.negligible_gain
        return progress.expected_gain <= max(share * self.decrease(point), EPS * abs(point.f))

    def is_overdue(self) -> bool:
        """Say whether the last digits of x have cost as much as all that went before."""
        return self._cost() >= self.dates.deadline

    def is_at_pole(self, point: Point) -> bool:
        """Say whether f has fallen while the gradient grew by more than units explain."""
        return point.gnorm * EPS**3 > self.first_gnorm > 0 and self.decrease(point) > 0

    def is_in_noise(self, point: Point) -> bool:
        """Say whether the gradient is down to its measured noise."""
        return point.gnorm <= self._tuning.noise_margin * self.noise.gradient_norm

    def value_noise(self, f: float) -> float:
        """Return the change from the value `f` that may be noise or rounding error."""
        rounding, noise = self._rounding * abs(f), self.noise
        return max(rounding, DEVIATIONS * noise.in_value(f)) if noise.value else rounding

    def note_noise(self, noise: Noise) -> None:
        """Take note of a measurement of the noise."""
        self.noise = noise

    def note_audit(self) -> None:
        """Put off the next audit until the calls have doubled."""
        self.dates.next_audit = max(2 * self._objective.nfev, self.dates.next_audit)

    def note_fit(self) -> None:
        """Take note that differences were fitted to a measured H."""
        self.dates.has_fitted = True

    def note_test(self, newton: NewtonStep, settled: bool, long_test_failed: bool) -> None:
        """Take note of Newton's test, which may have found that f has `settled`."""
        dates, pair = self.dates, newton.pair
        dates.long_test_failed = long_test_failed
        if settled:
            dates.deadline = min(dates.deadline, 2 * self._cost() + self._tuning.last_digits_cost)
        # A test that CG could not finish gives a poor step, so the next waits for as many steps.
        dates.next_test = self.progress.steps + (0 if pair.newton else pair.ncg)

    def note_newton_step(self, newton: NewtonStep) -> None:
        """Take note that the step of Newton's test was taken."""
        self.dates.last_decrement, self.dates.last_norm = newton.decrement, newton.pair.norm

    def note_escape(self, gnorm: float) -> None:
        """Take note of a step along negative curvature, which ends at a gradient of this norm."""
        dates = self.dates
        dates.last_decrement = dates.last_norm = math.inf
        self.first_gnorm = max(self.first_gnorm, gnorm)  # That at a saddle sets no scale.

    def state(self) -> State:
        """Return what a later run needs to go on."""
        return {
            "progress": self.progress.state(),
            "dates": self.dates.state(),
            "first_gnorm": self.first_gnorm,
            "noise": self.noise._asdict(),
        }

    def restore(self, state: State) -> None:
        """Go on from all or part of a `state`."""
        self.progress.restore(state.get("progress", {}))
        self.dates.restore(state.get("dates", {}))
        self.dates.next_test = 0  # The saved point may be the answer.
        self.first_gnorm = state.get("first_gnorm", self.first_gnorm)
        self.noise = Noise(**state.get("noise", {}))
        if math.isnan(self.noise.f):
            self.noise = NO_NOISE

    def _cost(self) -> int:
        return self.progress.steps + self._objective.budget.products
