"""Hessian products from differences of gradients."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import Array, kernel, light_kernel
from negcurv.evaluation.box import Box, without
from negcurv.evaluation.noise import DEVIATIONS
from negcurv.evaluation.objective import Objective
from negcurv.evaluation.probes import SHRINK, TRIES
from negcurv.hessian.operator import Hessian

# The error of a difference may be 100 times its estimate, since the sizes of the variables are
# guessed. The margin shrinks where that would pass the error usual in float32.
_MARGIN, _FLOAT32_ERROR = 100, 0.03
# The distance from the bounds, in steps of a difference, at which an uneven v still fits.
_INTERIOR_STEPS = 8
# A difference that falls short of the variables' own steps by this factor loses half its digits.
_TOO_SHORT = 1e4


class Steps(NamedTuple):
    """The most that a difference moves each variable, and the relative error of its product."""

    lengths: Array
    error: float


class FromGradients(Hessian):
    """Forward or `central` differences, which take the side of x that lies in the domain.

    Where both sides cross a bound, they are taken at a point just inside all the bounds. That point
    serves every product at an iterate, so it costs one gradient. Steps that are `given` take the
    place of the objective's own.

    Attributes
    ----------
    steps : ndarray
        The step for each variable at the current point.
    """

    name = "the difference of gradients"
    preserves_arguments = differenced = True

    def __init__(self, objective: Objective, central: bool, given: Steps | None = None):
        super().__init__(objective.space, objective.budget)
        self._objective, self._central, self._given = objective, central, given
        # The gradient is guarded already, and the reduction inside must be able to raise.
        self.function = self.checked = self._difference
        self._interior: tuple[Array, Array] | None = None

    def bind(self, x: Array, g: Array) -> None:
        objective = self._objective
        self._g, self.steps, self._interior = g, objective.steps(x, self._central), None
        relative = objective.relative_step(self._central)
        error = relative if objective.differenced else objective.precision / relative
        least = DEVIATIONS * max(error, objective.difference_error)
        self.noise = max(min(_MARGIN * error, _FLOAT32_ERROR), least)
        if self._given:
            self.steps, self.noise = self._given.lengths, DEVIATIONS * self._given.error

    def use_steps(self, given: Steps) -> None:
        """Take central differences with these steps from now on."""
        self._central, self._given = True, given
        self.release()

    def release(self) -> None:
        super().release()
        self._g = self.steps = self.x
        self._interior = None

    def _difference(self, x: Array, v: Array) -> Array:
        objective, box = self._objective, self._objective.box
        if box:
            v = without(box.fixed, v)
        sums = _step_sums(v, self.steps)
        if self.space.distributed:
            self.space.reduce(sums := np.array(sums))
        total, square, wanted, weight = sums
        if not 0 < square < math.inf:
            return np.full(v.size, 0.0 if square == 0 else np.nan)
        step = 1 / self.space.norm_of(v / self.steps, math.inf) if self._given else total / square
        if wanted > _TOO_SHORT * step * weight > 0:
            # Variables with short steps would hold back the others, so each kind moves alone.
            slowed = np.abs(v) * step < self.steps / math.sqrt(_TOO_SHORT)
            both = self._difference(x, without(slowed, v))
            both += self._difference(x, v * slowed)
            return both
        for tries_left in reversed(range(TRIES)):
            # An error that is raised this close to x is not one of domain, and reaches the user.
            gradient = objective.probe_gradient if tries_left else self._needed_gradient
            product = self._around(gradient, x, self._g, v, step)
            if product is None and box:
                product = self._inside(gradient, box, v, step)
            if product is not None:
                return without(box.fixed, product) if box else product
            step *= SHRINK
        return self.space.missing()

    def _needed_gradient(self, x: Array) -> Array:
        objective = self._objective
        return self.space.missing() if objective.is_outside(x) else objective.gradient(x)

    def _inside(
        self, gradient: Callable[[Array], Array], box: Box, v: Array, step: float
    ) -> Array | None:
        if self._interior is None:
            x = box.interior(self.x, _INTERIOR_STEPS * self.steps)
            g = self._finite(self._objective.probe_gradient, x, self._g)
            if g is None:
                return None
            self._interior = x, g
        x, g = self._interior
        step = min(step, 0.5 * self.space.smallest(box.longest_step(x, v)))
        return self._around(gradient, x, g, v, step) if step > 0 else None

    def _around(
        self, gradient: Callable[[Array], Array], x: Array, g: Array, v: Array, step: float
    ) -> Array | None:
        """Return a difference from the sides of x that lie in the domain, if any does."""
        ahead = self._finite(gradient, x + step * v, g)
        if ahead is not None and not self._central:
            return _quotient(ahead, g, step)
        behind = self._finite(gradient, x - step * v, g)
        if behind is None:
            return None if ahead is None else _quotient(ahead, g, step)
        return _quotient(behind, g, -step) if ahead is None else _quotient(ahead, behind, 2 * step)

    def _finite(self, gradient: Callable[[Array], Array], x: Array, base: Array) -> Array | None:
        """Return g at `x`, unless it is not finite for a variable that is off its bounds."""
        g, box = gradient(x), self._objective.box
        if self.space.norm(g) < math.inf:
            return g
        if box is None or self._objective.is_outside(x):
            return None
        np.copyto(g, base, where=box.on_bounds(x) & ~np.isfinite(g))
        return g if self.space.norm(g) < math.inf else None


@light_kernel
def _step_sums(v: Array, steps: Array) -> tuple[float, float, float, float]:
    # The ratio of the first two moves the variables that v moves most for their sizes by about
    # their own steps. That of the last two does so for the largest entries of v.
    total = square = wanted = weight = 0.0
    for i in range(v.size):
        ratio = abs(v[i]) / steps[i]
        total += ratio
        square += ratio * ratio
        wanted += abs(v[i]) * steps[i]
        weight += v[i] * v[i]
    return total, square, wanted, weight


@kernel
def _quotient(ahead: Array, behind: Array, step: float) -> Array:
    for i in range(ahead.size):
        ahead[i] = (ahead[i] - behind[i]) / step
    return ahead
