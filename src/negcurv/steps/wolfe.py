"""The nonmonotone second-order Wolfe rule of Han, Sun and Dang (2010)."""

from negcurv.steps.bracket import BracketRule
from negcurv.steps.curve import Curve, TrialPoint

# The paper's δ turns down Newton's step wherever f is flatter than a quadratic.
_PUBLISHED_DELTA, _DELTA = 0.2, 0.9


class Wolfe(BracketRule):
    """Asks for φ'(α) ≥ δ [φ'(0) + α φ''(0)]."""

    falls_when_short = True

    def too_short(self, curve: Curve, trial: TrialPoint) -> bool:
        line, pair, point, alpha = curve.line, curve.pair, trial.point, trial.alpha
        if not line.has_finite_gradient(point):
            return False
        slope = 2 * alpha * line.slope(point, pair.s)
        if pair.d:
            slope += curve.length * line.slope(point, pair.d.vector)
        delta = _PUBLISHED_DELTA if self.tuning.published_searches else _DELTA
        return slope < delta * (curve.slope + 2 * alpha * curve.curvature)
