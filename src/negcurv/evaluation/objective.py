"""f and g: counted, and guarded against what users' code does."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import Space
from negcurv.evaluation.box import Box
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.differences import Axis, Difference
from negcurv.evaluation.probes import attempt
from negcurv.evaluation.returned import as_scalar, as_vector, precision_of
from negcurv.evaluation.sizes import Sizes
from negcurv.result import Halt, Status


class Point:
    """A place where f is known. `g` and `gnorm` exist once `has_gradient`. Nothing changes `x`.

    With bounds, `g` is still the whole gradient, but `gnorm` is the norm of its projection.

    Attributes
    ----------
    given_g : ndarray or None
        The user's gradient, if `g` has finite stand-ins for entries of variables on their bounds.
    curvatures : ndarray or None
        The second derivative along each variable, if `g` comes from differences.
    """

    __slots__ = ("curvatures", "f", "g", "given_g", "gnorm", "has_gradient", "x")
    g: Array
    gnorm: float

    def __init__(self, x: Array, f: float):
        self.x, self.f, self.has_gradient = x, f, False
        self.given_g: Array | None = None
        self.curvatures: Array | None = None


class Objective:
    """The user's `fun` and `jac`. Each call gets its own copy of x, and results are copied out.

    `jac` is a callable, True if `fun` returns both, or None for differences. As under L-BFGS-B, a
    callable may rely on the last call of `fun`. With `tests_jac` that is found out and allowed for.

    Attributes
    ----------
    value_precision, precision : float
        Relative errors of f and of the user's gradient, going by the types first returned.
    differenced : bool
        Whether the gradient comes from differences of f.
    box : Box or None
        The bounds, outside which nothing is called.
    sizes : Sizes
        The sizes of the variables.
    difference_error : float
        The relative error of a product from differences, as measured when `sizes` were fitted.
    lowest : Point
        Where `at` has met the least finite value.
    """

    def __init__(
        self,
        fun: Callable[..., Any],
        jac: Any,
        args: tuple,
        space: Space,
        budget: Budget,
        box: Box | None = None,
        tests_jac: bool = True,
    ):
        self._fun, self._jac, self._args = fun, jac, args
        self.space, self.budget, self.box = space, budget, box
        self.sizes, self.difference_error = Sizes(), 0.0
        self.nfev = self.njev = 0
        self.value_precision = self.precision = EPS
        self.differenced = jac is None
        self.lowest = Point(np.empty(0), math.inf)
        self._value = space.guard(self._call_fun, lambda: math.nan)
        self._both = space.guard(self._call_both, lambda: (math.nan, space.missing()))
        self._jac_alone = space.guard(self._call_jac, space.missing)
        # A rank that raised may have left the others waiting inside the user's function.
        self._attempt = (lambda function, x, _: function(x)) if space.distributed else attempt
        # The last x that `fun` has seen, and the last point that has its gradient from `jac`.
        self._last_x: Array | None = None
        self._known: Point | None = None
        self._jac_needs_fun = None if tests_jac else False
        if budget.maxfun < math.inf:
            self._value = self._within_maxfun(self._value)
            self._both = self._within_maxfun(self._both)

    def at(self, x: Array) -> Point:
        """Evaluate f at `x`."""
        f, g = self._both(x) if self._jac is True else (self._value(x), None)
        point = Point(x, self.space.broadcast(f) if self.space.distributed else f)
        if g is not None:
            self._attach(point, g)
        if -math.inf < point.f < self.lowest.f:
            self.lowest = point
        return point

    def differentiate(self, point: Point) -> bool:
        """Give `point` its gradient, and say whether that is finite where a step needs it."""
        if not point.has_gradient:
            if self.differenced:
                self.attach_differences(point, self._differences(point.x, point.f))
            else:
                self._attach(point, self._gradient(point.x))
                self._known = point if self._jac_needs_fun is None else None
        if point.gnorm < math.inf:
            return True
        return self.box is not None and self._mend_on_bounds(point, self.box)

    def gradient(self, x: Array) -> Array:
        """Return g at `x`, in a new array."""
        if self._jac is True:
            return self._both(x)[1]
        if self._jac:
            return self._gradient(x)
        f = self._value(x)
        if not math.isfinite(f):
            return self.space.missing()
        return np.array([difference.slope for difference in self._differences(x, f)])

    def probe(self, x: Array) -> Point:
        """Evaluate f at a point that the run can do without. It is NaN if `fun` raises there."""
        if self.box and self.is_outside(x):
            return Point(x, math.nan)
        return self._attempt(self.at, x, lambda: Point(x, math.nan))

    def probe_gradient(self, x: Array) -> Array:
        """Return g at such a point. It is NaN if the user's function raises there."""
        if self.box and self.is_outside(x):
            return self.space.missing()
        return self._attempt(self.gradient, x, self.space.missing)

    def differentiate_probe(self, point: Point) -> bool:
        """Do what `differentiate` does, at such a point."""
        return self._attempt(lambda _: self.differentiate(point), point.x, lambda: False)

    def is_outside(self, x: Array) -> bool:
        """Say whether `x` breaks a bound."""
        return self.box is not None and self.space.total(self.box.count_outside(x)) > 0

    def relative_length(self, step: Array, x: Array) -> float:
        """Return the most that `step` changes a variable, over that variable's size at `x`."""
        ratios = self.sizes.at(x)
        return self.space.norm_of(np.divide(step, ratios, out=ratios), math.inf)

    def relative_step(self, central: bool = False) -> float:
        """Return the usual step of a difference, over the variable's size."""
        if self.differenced:
            return self.value_precision ** (1 / 3)
        return self.precision ** (1 / 3 if central else 1 / 2)

    def steps(self, x: Array, central: bool = False) -> Array:
        """Return the step for each variable: of differences of g, or if `differenced` of f."""
        steps = self.sizes.steps(x, self.relative_step(central))
        if box := self.box:
            np.minimum(steps, 0.25 * box.upper - 0.25 * box.lower, out=steps, where=~box.fixed)
        return steps

    def use_sizes(self, sizes: Sizes, difference_error: float = 0.0) -> None:
        """Take the steps of later differences from `sizes`."""
        self.sizes, self.difference_error = sizes, difference_error

    def axis(self, x: Array, f: float, i: int) -> Axis:
        """Return f along variable `i` through `x`, which is changed during each call."""
        self.budget.check_time()
        origin, box = x.item(i), self.box

        def value(place: float, needed: bool) -> float:
            x[i] = place
            f = self._value(x) if needed else attempt(self._value, x, lambda: math.nan)
            x[i] = origin
            return f

        low, high = (box.lower.item(i), box.upper.item(i)) if box else (-math.inf, math.inf)
        return Axis(value, origin, f, low, high)

    def attach_differences(self, point: Point, differences: list[Difference]) -> None:
        """Give `point` the gradient from these `differences`, one for each variable."""
        slopes, point.curvatures, _ = np.array(differences).T.copy()
        self._attach(point, slopes)

    def _gradient(self, x: Array) -> Array:
        if x is not self._last_x:
            if self._jac_needs_fun is None and self._known:
                self._jac_needs_fun, self._known = self._is_stale_at(self._known), None
            if self._jac_needs_fun is not False:
                self._value(x)
        return self._jac_alone(x)

    def _is_stale_at(self, known: Point) -> bool:
        """Say whether `jac` changes its answer at a `known` point once `fun` has been elsewhere."""
        if self._last_x is known.x:
            step = 1e-6 * self.sizes.at(known.x) * (2 + np.sin(np.arange(known.x.size)))
            step = self.box.inwards(known.x, step, 2.0) if self.box else step
            self._attempt(self._value, known.x + step, lambda: math.nan)
        again = self._attempt(self._jac_alone, known.x, self.space.missing)
        g = known.g if known.given_g is None else known.given_g
        return self.space.any(not np.array_equal(again, g, equal_nan=True))

    def _differences(self, x: Array, f: float) -> list[Difference]:
        moved, fixed = x.copy(), self.box.fixed if self.box else np.zeros(x.size, bool)
        return [
            Difference(0.0, 0.0, step)
            if fixed[i]
            else self.axis(moved, f, i).difference(step, True)
            for i, step in enumerate(self.steps(x).tolist())
        ]

    def _mend_on_bounds(self, point: Point, box: Box) -> bool:
        """Replace the entries of g that are not finite, if all are fixed or press on a bound."""
        x, space, singular = point.x, self.space, ~np.isfinite(point.g)
        if space.any(bool((singular & ~box.on_bounds(x)).any())):
            return False
        # The direction into the box, and so the sign of a gradient that presses on the bound.
        inwards = np.where(x <= box.lower, 1.0, -1.0)
        g, undefined = point.g, np.isnan(point.g) & ~box.fixed
        if space.any(bool(undefined.any())):
            # The limit of 0/0 has a sign, which shows just inside the bound.
            inside = x + undefined * inwards * EPS * (4 * np.abs(x) + EPS)
            g = np.where(undefined, self.probe_gradient(inside), g)
        if space.any(bool((singular & ~box.fixed & ~(inwards * g >= 0)).any())):
            return False
        finite = np.where(singular, 0.0, g)
        # Any multiplier will do that is too large to be taken for zero.
        multiplier = 100 * (1 + space.norm(finite))
        point.given_g = point.g
        self._attach(point, np.where(singular, inwards * multiplier, finite))
        return point.gnorm < math.inf

    def _within_maxfun(self, function: Callable[[Array], Any]) -> Callable[[Array], Any]:
        def limited(x: Array) -> Any:
            if self.nfev >= self.budget.maxfun:
                raise Halt(Status.MAXFUN)
            return function(x)

        return limited

    def _attach(self, point: Point, g: Array) -> None:
        point.g, point.has_gradient = g, True
        box, space = self.box, self.space
        point.gnorm = box.projected_norm(point.x, g, space) if box else space.norm(g)

    def _call_fun(self, x: Array) -> float:
        self.nfev, self._last_x = self.nfev + 1, x
        given = self._fun(x.copy(), *self._args) if self._args else self._fun(x.copy())
        f = as_scalar(given, "fun")
        if self.nfev == 1:
            self._note_types(given, 0.0)
        return f

    def _call_jac(self, x: Array) -> Array:
        self.njev += 1
        given = self._jac(x.copy(), *self._args) if self._args else self._jac(x.copy())
        g = as_vector(given, x.size, "jac")
        if self.njev == 1:
            self._note_types(0.0, given)
        return g

    def _call_both(self, x: Array) -> tuple[float, Array]:
        self.nfev += 1
        self.njev += 1
        both = self._fun(x.copy(), *self._args) if self._args else self._fun(x.copy())
        if not (type(both) is tuple or isinstance(both, (tuple, list))) or len(both) != 2:
            raise ValueError(f"with jac=True, fun must return (f, g), not a {type(both).__name__}")
        f, g = as_scalar(both[0], "fun"), as_vector(both[1], x.size, "fun (as its gradient)")
        if self.nfev == 1:
            self._note_types(*both)
        return f, g

    def _note_types(self, f: Any, g: Any) -> None:
        # Ranks might disagree, and must all take the same steps.
        if not self.space.distributed:
            self.value_precision = max(self.value_precision, precision_of(f))
            self.precision = precision_of(g)
