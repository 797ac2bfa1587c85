"""Whether the steps are getting anywhere, and whether f is falling without end."""

import math

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.resumable import Resumable
from negcurv.evaluation.objective import Point
from negcurv.steps.line_function import Obstacle
from negcurv.tuning import Tuning

# f is linear along a step that gains this part of what the slope predicts.
_LINEAR = 0.999


class Progress(Resumable):
    """Counts the trials that bring nothing.

    Attributes
    ----------
    first : float
        f at the start.
    idle : int
        The trials since f last fell by more than its noise, or ‖g‖ set a record.
    blocked : int
        The trials of short steps that met an `obstacle`, since the last stall.
    stalls : int
        The stalls in a row.
    expected_gain : float
        The Newton decrement, if H is as the last step saw it.
    ray : (ndarray, float) or None
        A displacement that is worth extrapolating, and the change in f along it.
    """

    _kept = (
        *("first", "steps", "idle", "blocked", "stalls", "expected_gain", "_f", "_gnorm"),
        *("_at_stall", "_linear_steps", "_last_decrease", "_next_linear", "_next_review"),
    )

    def __init__(self, start: Point, tuning: Tuning, differenced: bool):
        self._tuning = tuning
        # Noise alone sets smaller records. Differences of f can see little that f itself does not.
        self._record = 0.5 if differenced and tuning.adapts_sizes else 0.99
        self.first = self._f = start.f
        self._gnorm = start.gnorm
        self.steps = self.idle = self.blocked = self.stalls = 0
        self._at_stall = math.inf, math.inf
        self.obstacle: Obstacle | None = None
        self.expected_gain = 0.0
        self.ray: tuple[Array, float] | None = None
        self._tail_steps, self._last_full_step = 0, (0.0, 0.0)
        self._linear_steps, self._last_decrease = 0, 0.0
        self._next_linear = tuning.first_extrapolation
        self._next_review = 4 * tuning.first_extrapolation

    @property
    def on_tail(self) -> bool:
        """Whether the last full steps each gained much less than the one before, but were as long.

        Near a minimizer steps shrink with their gains. On an exponential tail they do not.
        """
        return self._tail_steps >= self._tuning.tail_steps

    def update(
        self,
        old: Point,
        new: Point,
        alpha: float,
        linear: float,
        length: float,
        noise: float,
        trials: int = 1,
        obstacle: Obstacle | None = None,
    ) -> bool:
        """Take note of a step, for which g predicts the change `linear`. Say if the run stalls."""
        f, gnorm = new.f, new.gnorm
        self.steps += 1
        ratio, gain = gnorm / old.gnorm if gnorm < old.gnorm else 1.0, old.f - f
        self.expected_gain, self.ray = -linear * ratio * ratio, None
        if -gain <= _LINEAR * linear < 0:
            self._count_linear_step(old, new)
        else:
            self._linear_steps = 0
        if self.steps == self._next_review:
            self._review_decrease(new)
        if alpha >= 1:
            last_gain, last_length = self._last_full_step
            fades = 0 < gain <= 0.7 * last_gain and length >= 0.93 * last_length
            self._tail_steps = self._tail_steps + 1 if fades else 0
            self._last_full_step = gain, length
        if obstacle:
            self.obstacle, self.blocked = obstacle, self.blocked + trials
        # Steps that leave both f and ‖g‖ all but as they were can add up for ever, as along a kink.
        tuning = self._tuning
        share = tuning.creeping_gain if alpha <= tuning.short_step else tuning.small_gain
        gains_little = gain <= max(share * min(self.first - f, abs(f)), noise)
        creeps = gains_little and abs(gnorm - old.gnorm) < 0.01 * gnorm
        # An f that shrinks geometrically would go on until it underflows.
        if not creeps and self._f - f > max(noise, EPS * EPS * (self.first - f)):
            self._f, self._gnorm, self.idle = f, gnorm, 0
        elif gnorm < self._record * self._gnorm:
            self._f, self._gnorm, self.idle = min(f, self._f), gnorm, 0
        else:
            self.idle += trials
        if not (self.idle or obstacle):
            return False
        return self.idle >= tuning.patience or self.blocked >= 3 * tuning.patience

    def count_stall(self, point: Point, obstacle: Obstacle | None = None) -> None:
        """Take note of a stall. The count starts anew if the run has got on since the last."""
        f, gnorm = self._at_stall
        gain, decrease, tuning = f - point.f, self.first - point.f, self._tuning
        # An f that tends to 0 can still gain digits long after the fall is all but complete.
        least = max(
            min(tuning.creeping_gain * decrease, 0.1 * abs(point.f)),
            tuning.negligible_gain * decrease,
        )
        # A gradient that grows while f falls is a sign of a pole, and no progress.
        if (gain > least and point.gnorm < 10 * gnorm) or self._gnorm < 0.5 * gnorm:
            self.stalls, gnorm = 0, min(point.gnorm, self._gnorm)
            self.obstacle = self.obstacle if self.blocked else None
        self.note_obstacle(obstacle)
        self.stalls, self._at_stall = self.stalls + (2 if self.obstacle else 1), (point.f, gnorm)
        self.idle = self.blocked = 0

    def note_obstacle(self, obstacle: Obstacle | None) -> None:
        """Take note of what a failed search met."""
        self.obstacle = obstacle or self.obstacle

    def _count_linear_step(self, old: Point, new: Point) -> None:
        """A rule that never lengthens a step needs 1e20 of them to show that f is unbounded."""
        self._linear_steps += 1
        if self._linear_steps >= self._next_linear:
            self._next_linear *= 2
            self.ray = new.x - old.x, new.f - old.f

    def _review_decrease(self, new: Point) -> None:
        """Steps may zigzag, while f falls far below its start and no slower than before."""
        decrease, steady = self.first - new.f, 1.9 * self._last_decrease
        if decrease > steady > max(1.0, abs(self.first)) / (1 - _LINEAR):
            self.ray = new.x, -decrease
        self._next_review, self._last_decrease = 2 * self.steps, decrease
