"""The search for a step that is neither too long nor too short."""

import math

from negcurv.directions.pair import DescentPair, Step
from negcurv.steps.curve import Curve, CurveRule, TrialPoint
from negcurv.steps.line_function import LineFunction

# Han, Sun and Dang's bound on α.
MAX_ALPHA = 10.0
# A bracket this narrow, relative to α, holds no step that rounding could tell apart.
_EMPTY_BRACKET = 1e-6


class BracketRule(CurveRule):
    """Doubles α until it has a step that is too long, then bisects."""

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
