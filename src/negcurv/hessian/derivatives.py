"""Tests of a gradient and of Hessian products, at a fixed number of calls."""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.derivatives import DerivativeCheck
from negcurv.evaluation.box import Mask
from negcurv.evaluation.noise import DEVIATIONS, NO_NOISE, Noise
from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.operator import Hessian

# Relative steps, in the order of their chances.
_STEPS = (1e-5, 1e-7, 1e-3, 1e-9)
# A relative error above this is more than differences at their best step can explain.
_TOLERANCE = 1e-5
# No probe moves a variable by more than this part of its size.
_REACH = 2 * max(_STEPS)
# If every step changes f by this part of itself, x is so near a pole that differences say nothing.
_POLE = 0.1
#: A relative error above this suggests the wrong sign.
WRONG_SIGN = 1.99

_FAULTS = {
    "gradient": "The gradient (jac) does not match differences of fun",
    "symmetry": "The Hessian product ({}) is not symmetric",
    "product": "The Hessian product ({}) does not match differences of the gradient",
}


def compare(
    objective: Objective,
    hessian: Hessian | None,
    point: Point,
    random: np.random.Generator,
    tolerance: float = _TOLERANCE,
    atol: float = 0.0,
    noise: Noise = NO_NOISE,
    frozen: Mask | None = None,
) -> DerivativeCheck:
    """Test the gradient at `point` and any products, to a relative `tolerance`.

    A gradient that may be within `atol` of the true one passes at once. The `frozen` variables
    are left out.
    """
    probe = _Probe(objective, point, random, tolerance, noise, frozen)
    errors, name = {}, hessian.name if hessian else ""
    if not objective.differenced:
        errors["gradient"] = probe.gradient_error(atol)
    if hessian and not (hessian.differenced or probe.at_pole):
        errors["symmetry"], errors["product"] = probe.product_errors(hessian)

    culprit = next((test for test, error in errors.items() if error > tolerance), None)
    if culprit is None:
        tested = "gradient and Hessian product" if "product" in errors else "gradient"
        message = f"No fault was found in the {tested}."
        untested = [test for test in ("gradient", "product") if math.isnan(errors.get(test, 0))]
        if names := " or ".join(untested):
            message += f" Differences say little about the {names} here: try another x."
    elif errors[culprit] == math.inf:
        message = f"The Hessian product ({name}) is not finite."
    else:
        message = _FAULTS[culprit].format(name)
        if culprit != "symmetry" and errors[culprit] > WRONG_SIGN:
            message += ": its sign looks wrong"
        message += f" (relative error {errors[culprit]:.1e})."
    gradient, product = errors.get("gradient", math.nan), errors.get("product", math.nan)
    symmetry = errors.get("symmetry", math.nan)
    return DerivativeCheck(culprit is None, culprit, gradient, product, symmetry, message)


def products_agree(
    objective: Objective, hessian: Hessian, point: Point, random: np.random.Generator, noise: Noise
) -> bool:
    """Say whether a product matches differences of the gradient, as far as these can tell."""
    errors = _Probe(objective, point, random, _TOLERANCE, noise, None).product_errors(hessian)
    return not any(error > _TOLERANCE for error in errors)


class _Probe:
    """Central differences along one random direction, far enough inside any bounds to fit."""

    def __init__(
        self,
        objective: Objective,
        point: Point,
        random: np.random.Generator,
        tolerance: float,
        noise: Noise,
        frozen: Mask | None,
    ):
        self._objective, self._space = objective, objective.space
        if box := objective.box:
            x = box.interior(point.x, _REACH * objective.sizes.at(point.x))
            if self._space.any(not np.array_equal(x, point.x)):
                inside = objective.probe(x)
                if math.isfinite(inside.f) and objective.differentiate(inside):
                    point = inside
        self._point, self._random, self._tolerance = point, random, tolerance
        self._value_noise, self._frozen = DEVIATIONS * noise.in_value(point.f), frozen
        self._gradient_noise = DEVIATIONS * noise.gradient_norm
        self._v = self._draw()
        self.at_pole = False

    def gradient_error(self, atol: float) -> float:
        point, v, objective = self._point, self._v, self._objective
        unit = max(10 * EPS, 2 * objective.value_precision)
        allowance = atol and atol * self._space.norm(v)
        given = self._space.dot(point.g, v)
        given_error = self._gradient_noise * self._space.norm(v)
        if objective.precision > EPS:
            given_error += 10 * objective.precision * point.gnorm * self._space.norm(v)

        second_differences = []

        def slope(step: float) -> tuple[float, float]:
            ahead = objective.probe(point.x + step * v).f
            behind = objective.probe(point.x - step * v).f
            second_differences.append(abs(ahead + behind - 2 * point.f))
            # At a kink, anything between the slopes on the two sides is right.
            error_bound = 0.6 * second_differences[-1]
            error_bound += unit * max(abs(ahead), abs(behind)) + self._value_noise
            return (ahead - behind) / (2 * step), error_bound / step + allowance + given_error

        error = self._error(slope, given, abs, early_exit=atol > 0)
        if error > self._tolerance:
            self.at_pole = min(second_differences) > _POLE * max(abs(point.f), *second_differences)
        return math.nan if self.at_pole else error

    @np.errstate(all="ignore")
    def product_errors(self, hessian: Hessian) -> tuple[float, float]:
        """Return the errors of the symmetry and of the product."""
        point, v, space = self._point, self._v, self._space
        hessian.move_to(point.x, point.g)
        hv, w = hessian.product(v), self._draw()
        hw = hessian.product(w)
        hessian.release()
        # A skew part K makes wᵀKv about ‖K‖, in the Frobenius norm, and so is ‖Hv‖ for H.
        size = math.hypot(space.norm(hv) * space.norm(w), space.norm(hw) * space.norm(v))
        if not size < math.inf:
            return math.nan, math.inf
        skew = abs(space.dot(w, hv) - space.dot(v, hw)) * math.sqrt(space.size)
        del w, hw
        unit = max(10 * EPS, 2 * self._objective.precision)
        given_error = hessian.noise * space.norm(hv)

        def gradient_difference(step: float) -> tuple[Array, float]:
            ahead = self._objective.probe_gradient(point.x + step * v)
            error_bound = unit * space.norm(ahead) + self._gradient_noise
            ahead -= self._objective.probe_gradient(point.x - step * v)
            ahead /= 2 * step
            return ahead, error_bound / step + given_error

        symmetry = skew / size if skew > hessian.noise * size else 0.0
        return symmetry, self._error(gradient_difference, hv, space.norm)

    def _draw(self) -> Array:
        # Each entry has mean 0, and its variable's size as the standard deviation.
        v = self._random.random(self._point.x.size)
        v -= 0.5
        v *= math.sqrt(12.0)
        v *= self._objective.sizes.at(self._point.x)
        if box := self._objective.box:
            longest = box.distance_to_bounds(self._point.x) / _REACH
            np.clip(v, -longest, longest, out=v)
        if self._frozen is not None:
            v[self._frozen] = 0.0
        return v

    def _steps(self) -> Iterator[float]:
        yield from _STEPS
        # f may vary on the scale of a tiny x, or on a scale of 1 however large x is.
        size = self._space.norm(self._point.x) / math.sqrt(self._space.size)
        if 1e-200 < size < 1e-5:
            yield from (1e-5 * size, 1e-7 * size)
        elif size > 1e5:
            yield from (max(1e-4 / size, 1e2 * EPS), max(1e-2 / size, 1e3 * EPS))

    def _error(
        self, differ: Callable, given: Any, norm: Callable, early_exit: bool = False
    ) -> float:
        """Return the relative error of `given`, or NaN if the differences cannot tell.

        `differ(step)` gives a difference, and a bound on the part of its error that is known.
        One difference can pass it. It takes two that agree with each other to fail it, so that
        noise and truncation error are not taken for a fault.
        """
        given_size = norm(given)
        seen: list[_Difference] = []
        for step in self._steps():
            value, error_bound = differ(step)
            size, gap = norm(value), norm(value - given)
            if not size + error_bound < math.inf:
                continue
            if gap <= self._tolerance * size and (size or not seen):
                return gap / size if size else 0.0
            if early_exit and not seen and gap <= error_bound:
                return math.nan
            seen.append(_Difference(step, value, size, gap, error_bound))
        seen.sort(key=lambda difference: difference.step)
        # A difference of exactly zero may only mean that the step was lost in rounding.
        usable = [one for one in seen if one.size] or seen[-1:] * 2
        pairs = [(a, b, norm(a.value - b.value)) for a, b in pairwise(usable)]
        candidates = [
            (one.error_bound + 10 * spread, one) for a, b, spread in pairs for one in (a, b)
        ]
        if not candidates:
            return math.nan
        error_bound, best = min(candidates, key=lambda entry: entry[0])
        size = max(best.size, given_size)
        if best.gap > error_bound:
            # Long steps agree on a mean slope, where a short one may follow a ripple in f.
            rippled = any(
                one.step < best.step and one.gap + one.size * EPS / one.step < 0.5 * best.gap
                for one in usable
            )
            return math.nan if rippled else best.gap / size
        return 0.0 if error_bound < 0.1 * size else math.nan


class _Difference(NamedTuple):
    step: float
    value: Any
    size: float
    gap: float
    error_bound: float
