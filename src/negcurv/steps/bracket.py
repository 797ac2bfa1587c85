"""The nonmonotone second-order Goldstein and Wolfe rules of Han, Sun and Dang (2010)."""

import math

from negcurv.directions.pair import DescentPair, Step
from negcurv.steps.curve import Curve, CurveRule, TrialPoint
from negcurv.steps.line_function import LineFunction

# Their bound on α.
MAX_ALPHA = 10.0
# A bracket this narrow, relative to α, holds no step that rounding could tell apart.
_EMPTY_BRACKET = 1e-6
# Their δ turns down Newton's step wherever f is flatter than a quadratic.
_PUBLISHED_DELTA, _DELTA = 0.2, 0.9


class BracketRule(CurveRule):
    """Seeks a step that is neither too long nor too short, by doubling α and then bisecting."""

    armijo_constant = 0.1
    #: Whether f falls at a step that is too short. A higher point further on is then too long.
    falls_when_short = False

    def too_short(self, curve: Curve, trial: TrialPoint) -> bool:
        """Say whether a point of sufficient decrease fails the rule's second condition."""
        raise NotImplementedError

    def take(self, line: LineFunction, pair: DescentPair) -> Step:
        curve, alpha, short, long = self.curve(line, pair), 1.0, 0.0, math.inf
        # The limit on α, rounding or the edge of f's domain can leave no step that meets both
        # conditions. Then sufficient decrease has to do.
        bracket_empty, ceiling = False, math.inf
        while True:
            trial = self.trial(curve, alpha)
            decrease_suffices = bracket_empty or alpha == MAX_ALPHA or line.at_limit
            low = trial.sufficient and trial.change <= ceiling
            if low and not decrease_suffices and self.too_short(curve, trial):
                short, ceiling = alpha, trial.change if self.falls_when_short else math.inf
            elif low and line.has_finite_gradient(trial.point):
                return self.accept(curve, trial)
            else:
                long = alpha
            if long == math.inf:
                alpha = min(2 * alpha, MAX_ALPHA)
            elif long - short <= _EMPTY_BRACKET * short:
                alpha, short, bracket_empty, ceiling = short, 0.0, True, math.inf
            elif short or self.tuning.published_searches:
                alpha = 0.5 * (short + long)
            else:
                alpha = self.shorten(curve, trial)
            del trial


class Goldstein(BracketRule):
    """Asks for φ(α) ≥ φ(0) + (1 - ρ) α² φ''(0) / 2."""

    def too_short(self, curve: Curve, trial: TrialPoint) -> bool:
        return trial.change < (1 - self.armijo_constant) * trial.alpha**2 * curve.curvature


class Wolfe(BracketRule):
    """Asks for φ'(α) ≥ δ [φ'(0) + α φ''(0)]."""

    falls_when_short = True

    def too_short(self, curve: Curve, trial: TrialPoint) -> bool:
        line, pair, point, alpha = curve.line, curve.pair, trial.point, trial.alpha
        if not line.has_finite_gradient(point):
            return False
        slope = 2 * alpha * line.objective.space.dot(point.g, pair.s)
        if pair.d:
            slope += curve.length * line.objective.space.dot(point.g, pair.d.vector)
        delta = _PUBLISHED_DELTA if self.tuning.published_searches else _DELTA
        return slope < delta * (curve.slope + 2 * alpha * curve.curvature)
