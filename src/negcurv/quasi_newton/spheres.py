"""Steps for functions that normalize their variables.

If f does not depend on the norm of a group of variables, then g·x = 0 on that group. The gradient
shrinks as the norm grows, and every step makes it grow, so a run can pass its test by running off.
Here a step loses its part along x, and ends on the sphere that it began on, where f is the same.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.space import local_dot
from negcurv.evaluation.objective import Point
from negcurv.quasi_newton.folds import divisors

# A sum this small beside its terms is zero, even for a gradient in single precision.
_CANCELLATION = 1e-5


class Groups(NamedTuple):
    """The rows or the columns of a part of x, as the middle axis of an array of this shape."""

    part: slice
    shape: tuple[int, int, int]
    #: The squares of their norms when they were found.
    squares: Array


def find_groups(points: Sequence[Point], shapes: Sequence[tuple[int, ...]]) -> list[Groups]:
    """Return the smallest groups in each array on which g·x = 0 at all the `points`."""
    found, start = [], 0
    for size in map(math.prod, shapes):
        part, start = slice(start, start + size), start + size
        if size > 1 and all(_is_orthogonal(p.x[part], p.g[part]) for p in points):
            terms = np.array([p.x[part] * p.g[part] for p in points])
            x = points[-1].x[part].reshape(shape := _finest_shape(terms))
            found.append(Groups(part, shape, _dots(x, x)))
    return found


@np.errstate(all="ignore")
def keep_norms(groups: list[Groups], point: Point, s: Array, slight: float) -> bool:
    """Bend the step `s` onto the spheres. Say whether f still seems to ignore their radii."""
    slope, lost = local_dot(point.g, s), 0.0
    for part, shape, squares in groups:
        x, g = point.x[part].reshape(shape), point.g[part].reshape(shape)
        step = s[part].reshape(shape)
        x_x, x_s, s_s = _dots(x, x), _dots(x, step), _dots(step, step)
        along = np.where(x_x > 0, x_s / x_x, 0.0)
        lost += np.abs(along * _dots(x, g)).sum()
        # The tangent of the angle, squared. Its cosine less 1 is found without cancellation.
        square = np.where(x_x > 0, np.maximum(s_s / x_x - along * along, 0.0), 0.0)
        # A step that is cut short ends inside its sphere, so such a group may grow again.
        allowed = np.where(x_x > 0, np.clip(squares / x_x - 1, 0.0, square), 0.0)
        square = (square - allowed) / (1 + allowed)
        secant = np.sqrt(1 + square)
        step -= (along + square / (1 + secant)) * x
        step /= secant
    return bool(lost <= -slight * slope)


def on_tangents(
    groups: list[Groups], x: Array, multiply: Callable[[Array], Array], radial: float
) -> Callable[[Array], Array]:
    """Return a matrix that is `multiply` across the radii, and `radial` times I along them.

    H vanishes along the radii, so with a shift they then share one eigenvalue.
    """
    radii = [x[part].reshape(shape) for part, shape, _ in groups]
    squares = [np.maximum(_dots(radius, radius), np.finfo(float).tiny) for radius in radii]

    def replace_radial(v: Array, new: Sequence[Array | float]) -> list[Array]:
        old = []
        for group, radius, square, wanted in zip(groups, radii, squares, new, strict=True):
            block = v[group.part].reshape(group.shape)
            old.append(_dots(radius, block) / square)
            block += (radial * wanted - old[-1]) * radius
        return old

    def split(r: Array) -> Array:
        parts = replace_radial(tangent := np.array(r, float), [0.0] * len(groups))
        replace_radial(z := multiply(tangent), parts)
        return z

    return split


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ijk,ijk->ik", a, b)[:, None]


def _is_orthogonal(x: Array, g: Array) -> bool:
    total = abs(local_dot(x, g))
    # Nearly every function fails the first test, which is the cheaper.
    if total > _CANCELLATION * math.sqrt(local_dot(x, x)) * math.sqrt(local_dot(g, g)):
        return False
    return bool(x.any()) and total < _CANCELLATION * local_dot(np.abs(x), np.abs(g)) < math.inf


def _finest_shape(terms: Array) -> tuple[int, int, int]:
    size = terms.shape[1]
    for length in divisors(size):
        for shape in (size // length, length, 1), (1, length, size // length):
            sums = terms.reshape(-1, *shape).sum(axis=2)
            if np.abs(sums).sum() < _CANCELLATION * np.abs(terms).sum():
                return shape
    return 1, size, 1
