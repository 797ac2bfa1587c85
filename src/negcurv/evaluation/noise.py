"""The noise in f and g, from differences of high order along two rays (Moré and Wild, 2011).

Noise is what both rays show. A kink or a jump lies on one of them, and curvature fades from one
order of differences to the next.
"""

import math
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.evaluation.objective import Objective, Point
from negcurv.evaluation.probes import SHRINK

#: The difference of two noisy values seldom passes this many standard deviations of one.
DEVIATIONS = 4
# Differences of this order remove what is smooth. Six values leave two of them.
_ORDER, _POINTS = 4, 6
# Where they are taken, in spacings. A ripple that kept step with even ones would look smooth.
_PLACES = np.arange(_POINTS) + 0.25 * np.sin(np.arange(_POINTS) ** 2)
# Relative spacings. The first is well above the rounding of float32, and the last is still local.
_SPACINGS = (1e-6, 3e-5, 1e-3)
# A run ends very near its kinks, so a ray starts this many of the first spacings away.
_GAP = 100
# Two estimates of the same noise seldom differ by this factor.
_UNLIKE = 100


class Noise(NamedTuple):
    """Standard deviations, measured where the function had the value `f`."""

    f: float = math.nan
    value: float = 0.0
    #: That of each entry of g, and one draw of their errors. None without `jac`.
    gradient: Array | None = None
    sample: Array | None = None
    gradient_norm: float = 0.0
    #: Whether any ray stayed near enough to the iterate to tell noise from the shape of f.
    is_local: bool = True

    def in_value(self, f: float) -> float:
        """Return the noise in a value `f`. It is taken to shrink with f."""
        return self.value * abs(f / self.f) if abs(f) < abs(self.f) else self.value

    def holds_at(self, f: float, rounding: float) -> bool:
        """Say whether it was measured where the function had about the value `f`."""
        return abs(f - self.f) <= _UNLIKE * max(self.value, rounding)


NO_NOISE = Noise()


class _Ray(NamedTuple):
    """What the values along a ray show. The last entry of each array is f's, the others g's."""

    deviations: Array
    sample: Array
    #: Whether most neighbours had the same f, and whether most had the same g.
    flat_f: bool
    flat_g: bool


@np.errstate(all="ignore")
def measure_noise(
    objective: Objective, point: Point, random: np.random.Generator, scale: float
) -> Noise:
    """Return the noise at `point`, on rays along which f changes by a small part of `scale`.

    So noise has an upper limit: where no ray is that quiet, none is reported.
    """
    sizes, limit = objective.sizes, scale / _UNLIKE
    direction = np.copysign(0.5, random.random(point.x.size) - 0.5)
    direction *= 1 + random.random(point.x.size)
    # A fit may have shortened the steps until they follow the noise, which then looks smooth.
    rays = _opposite_rays(objective, point, direction * sizes.unfitted(point.x), limit)
    if not rays and sizes.factor is not None:
        rays = _opposite_rays(objective, point, direction * sizes.at(point.x), limit)
    if not rays:
        return Noise(point.f, is_local=False)
    first, second = rays[0], rays[-1]
    quiet = np.minimum(first.deviations, second.deviations)
    pooled = np.hypot(first.deviations, second.deviations) / math.sqrt(2)
    # Where differences were exactly zero, rounding has hidden the noise, and the other ray counts.
    jumps = (pooled > _UNLIKE * quiet) & ((quiet > 0) | (first.flat_g and second.flat_g))
    deviations = np.where(jumps, quiet, pooled)
    if objective.differenced:
        return Noise(point.f, float(deviations[-1]))
    gradient = deviations[:-1] * (not (first.flat_g and second.flat_g))
    sample = np.where(first.deviations > second.deviations, first.sample, second.sample)[:-1]
    np.clip(sample, -DEVIATIONS * gradient, DEVIATIONS * gradient, out=sample)
    return Noise(point.f, float(deviations[-1]), gradient, sample, objective.space.norm(gradient))


def _opposite_rays(
    objective: Objective, point: Point, direction: Array, limit: float
) -> list[_Ray]:
    sides = [direction, -direction]
    if box := objective.box:
        longest = _GAP * _SPACINGS[0] + _POINTS * _SPACINGS[-1]
        free = ~box.binding(point.x, point.g)
        sides = [box.inwards(point.x, side * free, longest) for side in sides]
    return [ray for side in sides if (ray := _best_ray(objective, point, side, limit))]


def _best_ray(objective: Objective, point: Point, direction: Array, limit: float) -> _Ray | None:
    """Shorten a ray until it is local, or lengthen it until the values along it differ."""
    ray = None
    for spacing in _SPACINGS:
        wider = _follow(objective, point, direction, spacing, limit)
        if wider is None:
            break
        ray = wider
        if not (ray.flat_f or ray.flat_g):
            break
    for shrink in (SHRINK, SHRINK**2):
        ray = ray or _follow(objective, point, direction, shrink * _SPACINGS[0], limit)
    return ray


def _follow(
    objective: Objective, point: Point, direction: Array, spacing: float, limit: float
) -> _Ray | None:
    """Evaluate f and g along a ray. Return None if f changes by over `limit`."""
    space, gap = objective.space, _GAP * min(spacing, _SPACINGS[0])
    rows = np.empty((_POINTS, 1 if objective.differenced else direction.size + 1))
    for place, row in zip(_PLACES, rows, strict=True):
        objective.budget.check_time()
        probe = objective.probe(point.x + (gap + place * spacing) * direction)
        if not abs(probe.f - point.f) <= limit:
            return None
        if not objective.differenced:
            if not objective.differentiate_probe(probe):
                return None
            row[:-1] = probe.g
        row[-1] = probe.f
    same = rows[1:] == rows[:-1]
    flat_g = (
        not objective.differenced
        and sum(not space.any(not row[:-1].all()) for row in same) > (_POINTS - 1) / 2
    )
    flat_f = same[:, -1].sum() > (_POINTS - 1) / 2
    rounding = 8 * EPS * float(np.abs(rows[:, -1]).max())
    rows -= rows[0].copy()  # The weights below cancel a constant only up to rounding.
    lower_order = np.abs(_differences(rows, _ORDER - 1)).max(axis=0)
    samples = _differences(rows, _ORDER)
    deviations = np.hypot(*samples) / math.sqrt(2)
    deviations[lower_order > _UNLIKE**2 * deviations] = 0.0
    # Beside a minimum of about 0, the values on the ray are rounded far more than the iterate's.
    deviations[-1] *= deviations[-1] > rounding or abs(point.f) > rounding / (_UNLIKE * EPS)
    return _Ray(deviations, samples[0], flat_f, flat_g)


def _differences(rows: Array, order: int) -> Array:
    """Return the divided differences of `rows`, scaled to have the variance of one row's errors."""
    weights = np.eye(_POINTS)
    for k in range(1, order + 1):
        weights = np.diff(weights, axis=0) / (_PLACES[k:] - _PLACES[:-k])[:, None]
    return weights / np.linalg.norm(weights, axis=1)[:, None] @ rows
