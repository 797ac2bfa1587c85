"""The line searches of a run: from an iterate and a descent pair to the next point."""

import math
import sys
from collections import deque
from typing import NamedTuple

from negcurv.backend.compiled import Array
from negcurv.directions.pair import DescentPair, Step
from negcurv.directions.sources import quasi_newton_pair
from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.operator import Hessian
from negcurv.methods import METHODS, load_rule
from negcurv.options import Options
from negcurv.quasi_newton.lbfgs import Lbfgs
from negcurv.steps.adaptive import Adaptive
from negcurv.steps.line_function import Limits, LineFunction, NoStep, Obstacle, evaluate, move


class Search(NamedTuple):
    """One line search. Its `step` is None if it failed."""

    pair: DescentPair
    step: Step | None
    trials: int = 0
    #: What was not finite at a trial that left the domain.
    edge: Obstacle | None = None
    #: What cut the step back to next to nothing, or left the search without one.
    obstacle: Obstacle | None = None


class UnitStep(NamedTuple):
    """A quasi-Newton step that needed no search, with its slope and its norm."""

    point: Point
    slope: float
    norm: float


class Stepper:
    """The step rule of a run, and the recent values of f that a nonmonotone rule compares with.

    Attributes
    ----------
    takes_unit_steps : bool
        Whether the rule can tell from one trial that a quasi-Newton step needs no search.
    """

    def __init__(self, objective: Objective, hessian: Hessian, options: Options, limits: Limits):
        self._objective, self.limits, self._tuning = objective, limits, options.tuning
        self._method, self._is_first = METHODS[options.method], True
        self._recent_values: deque[float] = deque(maxlen=min(options.memory + 1, sys.maxsize))
        self.use_products(hessian)

    def use_products(self, hessian: Hessian) -> None:
        """Start the rule anew, on these products."""
        tuning = self._tuning
        self.rule = load_rule(self._method.rule)(hessian, tuning)
        # Only a search that goes forward too finds the scale of a saddle.
        own = tuning.published_searches or type(self.rule) is Adaptive
        self._escape_rule = self.rule if own else Adaptive(hessian, tuning)
        self.takes_unit_steps = own and not self.limits.max_step

    def remember(self, f: float, steps: int, forget: bool = False) -> None:
        """Take note of the value at a new iterate, after this many `steps`."""
        if forget:
            self._recent_values.clear()
        self._recent_values.append(f)
        self._is_first = not steps

    def search(
        self, point: Point, pair: DescentPair, noise: float, known: Point | None = None
    ) -> Search:
        """Search along `pair`. The first trial may be `known`."""
        if limit := self.limits.max_step:
            pair = limit.fit(pair)
        line = self._line(point, noise, known)
        try:
            return self._found(line, pair, self.rule.take(line, pair))
        except NoStep:
            s = None if self._tuning.published_searches else pair.s
            return Search(pair, None, obstacle=line.cause_of_failure(pair.slope, s))

    def escape(self, point: Point, pair: DescentPair, noise: float) -> Search:
        """Search along a direction of negative curvature at a stationary point."""
        line = self._line(point, noise)
        try:
            return self._found(line, pair, self._escape_rule.take(line, pair))
        except NoStep:
            return Search(pair, None)

    def unit_step(self, point: Point, lbfgs: Lbfgs, noise: float) -> UnitStep | Search | None:
        """Try the step of `lbfgs`, if it has one. Most need no search, and skip its objects."""
        objective = self._objective
        if not (found := lbfgs.unit_step(point)):
            return None
        s, slope, norm, x, moved = found
        if x is None:
            x, moved = move(objective, point.x, 1.0, s)
        elif objective.budget.timed:
            objective.budget.check_time()
        new = evaluate(objective, x, point.x) if 0 < moved < math.inf else None
        if (
            new
            and new.f >= self.limits.unbounded_level
            and self._escape_rule.takes_unit_step(slope, new.f - point.f, noise)
            and objective.differentiate(new)
        ):
            return UnitStep(new, slope, norm)
        return self.search(point, quasi_newton_pair(s, slope, norm), noise, new)

    def extrapolate(self, point: Point, displacement: Array, change: float) -> None:
        """Follow a ray while f falls. The line function halts at the unbounded level."""
        line, alpha = self._line(point, 0.0), 10.0
        while line.trial(alpha, displacement, optional=True).f - point.f <= alpha * change / 2:
            alpha *= 10

    def _line(self, point: Point, noise: float, known: Point | None = None) -> LineFunction:
        recent = self._recent_values
        slack = max(recent) - point.f if len(recent) > 1 else 0.0
        within_sizes = self._is_first and not self._tuning.published_searches
        return LineFunction(self._objective, self.limits, point, noise, slack, within_sizes, known)

    def _found(self, line: LineFunction, pair: DescentPair, step: Step) -> Search:
        cut_back = line.trials > 1 and step.alpha < 1 and not step.uses_d
        diagnosed = cut_back and not self._tuning.published_searches
        obstacle = self._obstacle(line, step) if diagnosed else None
        return Search(pair, step, line.trials, line.edge, obstacle)

    def _obstacle(self, line: LineFunction, step: Step) -> Obstacle | None:
        """Return what cut a step back to next to nothing, if f is not smooth there."""
        if line.edge and step.alpha <= self._tuning.blocked_step:
            return line.edge
        old, new = line.point, step.point
        length = self._objective.relative_length(new.x - old.x, old.x)
        return line.obstacle(new, step.alpha) if length <= self._tuning.negligible_step else None
