"""SciPy's arguments, checked. Where SciPy raises an error, ours is of the same type."""

import contextlib
import multiprocessing
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from negcurv.backend.compiled import EPS, Array
from negcurv.evaluation.box import Box
from negcurv.least_squares.loop import Tolerances
from negcurv.options import Default


class UnitFree(Default):
    """The value of a tolerance that was not given, since None turns its test off."""

    def __repr__(self) -> str:
        return "<no units>"


UNSET: Any = UnitFree()


class WithArguments:
    """A function of x alone, which unlike a closure can be sent to another process."""

    def __init__(self, function: Callable[..., Any], args: Any, kwargs: dict[str, Any] | None):
        self._function, self._args, self._kwargs = function, tuple(args), kwargs or {}

    def __call__(self, x: Array) -> Any:
        return self._function(x, *self._args, **self._kwargs)


def require_one_of(name: str, value: Any, choices: tuple, other: str = "") -> None:
    """Raise ValueError unless `value` is among the `choices`."""
    if not (np.ndim(value) == 0 and value in choices):
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}{other}, not {value!r:.60}")


def read_start(x0: Any) -> Array:
    """Return `x0` as a new vector."""
    if np.iscomplexobj(x0):
        raise ValueError("`x0` must be real")
    x = np.array(x0, dtype=float, ndmin=1)
    if x.ndim > 1 or not x.size:
        raise ValueError(f"`x0` must have at most 1 dimension and some entry, not shape {x.shape}")
    if not np.isfinite(x).all():
        raise ValueError(f"`x0` must be finite, but x0[{np.isfinite(x).argmin()}] is not")
    return x


def read_box(bounds: Any, x: Array) -> Box | None:
    """Return the bounds, which must hold `x`, or None if there are none."""
    if isinstance(bounds, Bounds):
        bounds = [side.item() if side.size == 1 else side for side in (bounds.lb, bounds.ub)]
    if len(bounds) != 2:
        raise ValueError("`bounds` must contain 2 elements: all lower bounds, and all upper bounds")
    lower, upper = (_per_variable(side, "bounds", x) for side in bounds)
    if not (valid := lower <= upper).all():
        i = valid.argmin()
        raise ValueError(
            f"Each lower bound must be at most its upper bound, but x[{i}] has {lower[i]} and"
            f" {upper[i]}. Write inf for no bound"
        )
    if not (inside := (lower <= x) & (x <= upper)).all():
        i = inside.argmin()
        raise ValueError(
            f"Initial guess is outside of provided bounds: x0[{i}] = {x[i]} is not in"
            f" [{lower[i]}, {upper[i]}]"
        )
    return Box(lower, upper) if np.isfinite(lower).any() or np.isfinite(upper).any() else None


def read_scale(x_scale: Any, x: Array) -> Array | None:
    """Return the size of each variable, or None to take it from J."""
    if x_scale is None or (isinstance(x_scale, str) and x_scale == "jac"):
        return None
    try:
        sizes = np.asarray(x_scale, dtype=float)
    except (TypeError, ValueError):
        sizes = np.zeros(())
    if not ((sizes > 0) & (sizes < np.inf)).all():
        raise ValueError("`x_scale` must be 'jac' or array_like with positive numbers")
    return _per_variable(x_scale, "`x_scale`", x)


def read_steps(diff_step: Any, x: Array) -> Array | None:
    """Return the relative step of each variable's differences, if the user gave them."""
    if diff_step is None:
        return None
    return np.abs(_per_variable(np.squeeze(diff_step), "`diff_step`", x))


def read_tolerances(ftol: Any, xtol: Any, gtol: Any) -> Tolerances:
    """Return the tolerances, where None has become 0."""
    given = {"ftol": ftol, "xtol": xtol, "gtol": gtol}
    given = {name: value for name, value in given.items() if value is not UNSET}
    for name, value in given.items():
        if value is not None and not value >= EPS:
            text = f"Setting `{name}` below the machine epsilon ({EPS:.2e}) disables its test"
            warnings.warn(text, stacklevel=3)
    values = {name: float(value or 0.0) for name, value in given.items()}
    if len(values) == 3 and not any(value >= EPS for value in values.values()):
        raise ValueError(
            f"At least one of the tolerances must be higher than machine epsilon ({EPS:.2e})"
        )
    return Tolerances(values.get("ftol"), values.get("xtol", 0.0), values.get("gtol", 0.0))


@contextlib.contextmanager
def mapper(workers: Any) -> Iterator[Callable[..., Any]]:
    """Yield `workers` as a function like `map`. A number asks for a pool, and -1 for every core."""
    if callable(workers) or workers in (None, 1):
        yield workers if callable(workers) else map
    else:
        with multiprocessing.Pool(None if workers == -1 else workers) as pool:
            yield pool.map


def _per_variable(values: Any, name: str, x: Array) -> Array:
    array = np.array(values, dtype=float)
    if array.shape not in ((), x.shape):
        raise ValueError(f"Inconsistent shapes between {name} and `x0`: {array.shape}, {x.shape}")
    return array if array.ndim else np.full(x.size, array)
