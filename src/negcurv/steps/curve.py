"""The curve x + α² s + α d, on which four of the rules search."""

import math
from typing import NamedTuple

from negcurv.directions.pair import DescentPair, Step
from negcurv.evaluation.objective import Point
from negcurv.steps.adaptive import Adaptive
from negcurv.steps.line_function import LineFunction
from negcurv.steps.rule import MAX_SHRINK, MIN_D_OVER_S, MIN_SHRINK, StepRule

# A shortened step that barely lowers f has crossed a valley, and the next would come back.
_BACKTRACKED_CONSTANT = 0.1


class Curve(NamedTuple):
    """φ(α) = f(x + α² s + α d), where d is the pair's unit vector times `length`."""

    line: LineFunction
    pair: DescentPair
    length: float
    #: φ'(0) = g·d
    slope: float
    #: ½ φ''(0) = g·s + ½ dᵀHd
    curvature: float


class TrialPoint(NamedTuple):
    """A trial point on the curve."""

    point: Point
    alpha: float
    #: φ(α) - φ(0)
    change: float
    #: Whether f fell enough.
    sufficient: bool


class CurveRule(StepRule):
    """Backtracks along the curve: the nonmonotone second-order Armijo rule of Zhou and Sun (2007).

    They try x + 2⁻ⁱ s + 2^(-i/2) d for i = 0, 1, ... With no memory, that is McCormick's rule.
    """

    #: The length of the next d. The papers fix it, which ties them to the scale of f.
    d_norm = 1.0
    _kept: tuple[str, ...] = ("d_norm",)

    def curve(self, line: LineFunction, pair: DescentPair) -> Curve:
        """Return the curve for `pair`."""
        if pair.d is None:
            return Curve(line, pair, 0.0, 0.0, pair.slope)
        length = self.published_length(pair) if self.tuning.published_searches else self.d_norm
        curvature = pair.slope + 0.5 * length * length * pair.d.curvature
        return Curve(line, pair, length, length * pair.d.slope, curvature)

    def published_length(self, pair: DescentPair) -> float:
        """Return ‖d‖ as the rule's paper has it."""
        return pair.d_norm

    def trial(self, curve: Curve, alpha: float) -> TrialPoint:
        """Evaluate f at `alpha`."""
        pair, square = curve.pair, alpha * alpha
        trial = curve.line.trial(square, pair.s, alpha * curve.length, pair.d and pair.d.vector)
        predicted = square * curve.curvature
        change = curve.line.change(trial, predicted)
        # The memory is there to let Newton's step through. Any other step that goes uphill
        # mostly throws work away, so only the papers allow it.
        nonmonotone = self.tuning.published_searches or (alpha == 1 and not curve.length)
        slack = curve.line.slack if nonmonotone else 0.0
        constant = self.armijo_constant
        if alpha < 1 and not self.tuning.published_searches:
            constant = max(constant, _BACKTRACKED_CONSTANT)
        return TrialPoint(trial, alpha, change, change <= slack + constant * predicted)

    def accept(self, curve: Curve, trial: TrialPoint) -> Step:
        """Return the step to a trial point."""
        alpha = trial.alpha
        if curve.length:
            self.d_norm = alpha * max(2 * curve.length, MIN_D_OVER_S * alpha * curve.pair.norm)
        linear = alpha * (curve.slope + alpha * curve.pair.slope)
        return Step(trial.point, alpha, linear, uses_d=curve.length > 0)

    def shorten(self, curve: Curve, trial: TrialPoint) -> float:
        """Return the α to try after one that was too long, from a parabola in α² through f."""
        alpha = trial.alpha
        decrease = -alpha * (curve.slope + alpha * curve.curvature)
        ratio = 0.5 * decrease / (trial.change + decrease) if trial.change + decrease > 0 else 0.0
        return alpha * math.sqrt(min(ratio, MAX_SHRINK) if ratio > MIN_SHRINK else MIN_SHRINK)

    def take(self, line: LineFunction, pair: DescentPair) -> Step:
        """Shorten α from 1 until the decrease is sufficient. The papers halve α²."""
        curve, alpha, square = self.curve(line, pair), 1.0, 1.0
        while True:
            trial = self.trial(curve, alpha)
            if trial.sufficient and curve.line.has_finite_gradient(trial.point):
                return self.accept(curve, trial)
            square *= 0.5
            alpha = (
                math.sqrt(square) if self.tuning.published_searches else self.shorten(curve, trial)
            )
            del trial


class Curvilinear(CurveRule, Adaptive):
    """The search that Gould et al. (2000) compare theirs with. With no d, it is theirs."""

    _kept = "sigma", "d_norm"

    def take(self, line: LineFunction, pair: DescentPair) -> Step:
        return super().take(line, pair) if pair.d else self.along_s(line, pair)

    def published_length(self, pair: DescentPair) -> float:
        return 1.0
