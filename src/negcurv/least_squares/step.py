"""The Gauss-Newton model of the cost at one point, and its step within a radius and the bounds."""

import math
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.evaluation.box import Box, Mask
from negcurv.least_squares.loss import Loss
from negcurv.least_squares.normal import Equations
from negcurv.least_squares.residuals import Linearization

# How far CG lowers the residual of the equations for a step, and for the test of convergence.
_STEP_FORCING, _TEST_FORCING = 0.1, 1e-3
# The most faces of the box on which one step is sought.
_FACES = 3


class GaussNewtonStep(NamedTuple):
    """A step `s`, along which the model changes by t `slope` + t² `curvature` / 2."""

    s: Array
    slope: float
    curvature: float
    #: ‖D s‖ and λ
    length: float
    damping: float
    #: Whether the equations were solved as closely as was asked.
    solved: bool
    #: The variables that were solved for.
    free: Mask

    def gain(self, t: float = 1.0) -> float:
        """Return the decrease that the model predicts for t s."""
        return -t * (self.slope + t * self.curvature / 2)


class GaussNewtonModel:
    """g·s + ½ sᵀJᵀWJs, with W = `weights`, in the norm ‖D s‖ with D = `scale`.

    Attributes
    ----------
    free : ndarray of bool
        The variables that the gradient does not press on a bound, or to within a `negligible`
        gain of one.
    """

    def __init__(
        self,
        point: Linearization,
        weights: Array,
        scale: Array,
        equations: Equations,
        box: Box | None,
        negligible: float,
    ):
        self._point, self._weights, self._scale = point, weights, scale
        self._equations, self._box = equations, box
        equations.set(point, weights, scale)
        self.free = _free(point, box, negligible) if box else np.ones(scale.size, bool)

    def undamped(self) -> GaussNewtonStep:
        """Return the step to the model's minimizer on the free variables, bounds aside."""
        s, solved = self._equations.solve(self._point.g, self.free, 0.0, _TEST_FORCING)
        return self._measure(s, 0.0, solved, self.free)

    def within(self, radius: float) -> GaussNewtonStep:
        """Return a step in the box whose length is about `radius` or less.

        Variables that cross a bound are put on it, and the others are solved for again.
        """
        point, box, free = self._point, self._box, self.free
        damping = self._equations.damping(point.g, free, radius)
        s, solved = self._equations.solve(point.g, free, damping, _STEP_FORCING)
        for face in range(_FACES if box else 0):
            assert box is not None
            s, crossed = self._clipped(s, box)
            if not crossed.any() or face == _FACES - 1:
                break
            free = free & ~crossed
            b = (
                point.g
                + point.jacobian.normal_times(self._weights, s)
                + damping * self._scale**2 * s
            )
            s += self._equations.solve(b, free, damping, _STEP_FORCING)[0]
        return self._measure(s, damping, solved, free)

    def correction(self, step: GaussNewtonStep, r: Array, loss: Loss) -> Array | None:
        """Return the step that undoes the curvature of the residuals, which are `r` at x + s.

        It is the geodesic acceleration of Transtrum and Sethna (2012), from a trial already made.
        There is none if the loss is to blame for the trial, or if it would not be short beside s.
        """
        point = self._point
        linear = point.r + point.jacobian.times(step.s)
        if not loss(linear).cost < point.cost:
            return None
        b = point.jacobian.transposed_times(self._weights * (r - linear))
        bend = self._equations.solve(b, step.free, step.damping, _STEP_FORCING)[0]
        return bend if np.linalg.norm(self._scale * bend) < step.length / 2 else None

    def _clipped(self, s: Array, box: Box) -> tuple[Array, Mask]:
        clipped = np.clip(s, box.lower - self._point.x, box.upper - self._point.x)
        return clipped, clipped != s

    def _measure(self, s: Array, damping: float, solved: bool, free: Mask) -> GaussNewtonStep:
        image, scaled = self._point.jacobian.times(s), self._scale * s
        slope, curvature = float(self._point.g @ s), float(image @ (self._weights * image))
        return GaussNewtonStep(
            s, slope, curvature, math.sqrt(scaled @ scaled), damping, solved, free
        )


def _free(point: Linearization, box: Box, negligible: float) -> Mask:
    slope = np.abs(point.g)
    room = np.where(point.g > 0, point.x - box.lower, box.upper - point.x)
    return ~(box.fixed | ((room * point.norms**2 < slope) & (room * slope <= negligible)))
