"""What is tried on the residuals themselves, where the model may not be believed."""

import math
from collections.abc import Callable, Iterable

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.evaluation.box import Mask
from negcurv.least_squares.jacobian import OperatorJacobian
from negcurv.least_squares.residuals import Linearization, ResidualFunction, Trial

# J passes its audit when a difference is this close, and fails only on a larger, steady mismatch.
_AGREEMENT, _MISMATCH = 1e-3, 1e-2
# The lengths of its differences over the usual one, and the length that stays inside the box.
_AUDIT_LENGTHS, _INSIDE = np.array([10.0, 1e3, 0.1, 1e5]), 1e-2
_NOISE_LENGTHS = 1e-12, 1e-10, 1e-8, 1e-6, 1e-4
# The longest change tried along a direction, over the sizes of the variables, and its bisections.
_REACH, _BISECTIONS = 0.9, 6
# Effects that cancel by this factor leave too few digits for a trial to show anything.
_CANCELLATION = 1e7
# Up to this many variables without effect are tried one by one.
_FEW_IDLE = 16


def idle_variables(function: ResidualFunction, point: Linearization, gain: float) -> Mask:
    """Return the variables whose own size is too short for J to promise this `gain`."""
    return function.sizes(point) * point.norms * point.misfit < gain


def idle_directions(idle: Mask, sizes: Array, random: np.random.Generator) -> list[Array]:
    """Return the axes of the `idle` variables, or if they are many one random mixture."""
    if np.count_nonzero(idle) > _FEW_IDLE:
        return [idle * sizes * random.standard_normal(idle.size)]
    return [np.eye(1, idle.size, i)[0] for i in np.flatnonzero(idle).tolist()]


def lower_along(
    evaluate: Callable[[Array], Trial],
    point: Linearization,
    directions: Iterable[Array],
    sizes: Array,
    gain: float,
) -> Trial | None:
    """Return a point that is lower by `gain`, on either side along one of the `directions`.

    A plateau may end in a dip before the cost rises, so the search closes in on its edge.
    """
    for d in (sign * d for d in directions for sign in (1, -1)):
        d, level, higher, t = d * _REACH / np.abs(d / sizes).max(), 0.0, 1.0, 1.0
        for _ in range(_BISECTIONS):
            trial = evaluate(point.x + t * d)
            if trial.cost < point.cost - gain:
                return trial
            level, higher = (t, higher) if trial.cost <= point.cost + gain else (level, t)
            if level == higher:
                break
            t = (level + higher) / 2
    return None


def terms_cancel(point: Linearization) -> bool:
    """Say whether the variables' effects dwarf both their sum and the residuals."""
    norm = np.linalg.norm
    left = max(point.misfit, float(norm(point.jacobian.times(point.x))))
    return bool(norm(point.norms * point.x) > _CANCELLATION * left)


def lower_on_segment(
    function: ResidualFunction, point: Linearization, s: Array, promise: float, gain: float
) -> Trial | None:
    """Return a point that is lower by `gain`, on a step `s` that makes this `promise`."""
    t = min(1.0, _REACH / np.abs(s / function.sizes(point)).max())
    while t * min(promise, point.cost) > gain and s.any():
        if (trial := function.probe(point.x + t * s)).cost < point.cost - gain:
            return trial
        t /= 4
    return None


def cost_noise(
    function: ResidualFunction, point: Linearization, random: np.random.Generator
) -> float:
    """Return the error of the cost, from third differences over the least steps that change r.

    They leave out x itself, since a fit may have stalled at a jump, which is no noise.
    """
    v = _random_direction(function, point, random)
    moving = np.count_nonzero(point.jacobian.times(v))
    for length in _NOISE_LENGTHS:
        a, b, c, d = (function.probe(point.x + k * length * v).r for k in (1, 2, 3, 4))
        if np.count_nonzero(d != a) > moving / 2:
            errors = (d - 3 * c + 3 * b - a) / math.sqrt(20)
            return np.nan_to_num(np.linalg.norm(point.terms.slopes * errors), posinf=0.0)
    return 0.0


def _random_direction(
    function: ResidualFunction, point: Linearization, random: np.random.Generator
) -> Array:
    """Return a direction into the box in which each variable changes r by about as much."""
    sizes = function.sizes(point)
    effects = sizes * point.norms
    if (effects > 0).any():
        sizes = np.fmin(sizes, np.median(effects[effects > 0]) / point.norms)
    v = sizes * random.uniform(0.5, 1, sizes.size) * random.choice([-1.0, 1.0], sizes.size)
    return function.box.inwards(point.x, v, _INSIDE) if function.box else v


def jacobian_fault(
    function: ResidualFunction, point: Linearization, random: np.random.Generator
) -> str | None:
    """Compare the user's J with the residuals, and say what is wrong, if anything is."""
    jacobian, slopes = point.jacobian, point.terms.slopes
    v = _random_direction(function, point, random)
    image = jacobian.times(v)
    if isinstance(jacobian, OperatorJacobian):
        w = image * np.cos(np.arange(image.size)) ** 2 + np.abs(image).mean() * np.sign(slopes)
        if abs(w @ image - v @ jacobian.transposed_times(w)) > _MISMATCH * (abs(w) @ abs(image)):
            return "its rmatvec is not the transpose of its matvec"
    fault = None
    for length in math.sqrt(function.precision) * _AUDIT_LENGTHS:
        if length > _INSIDE / 2:
            continue
        near = (function.probe(point.x + length * v).r - point.r) / length
        errors, size = np.abs(near - image), np.abs(near).max()
        if errors.max() <= _AGREEMENT * size:
            return None
        if not 0 < _MISMATCH * size < errors.max():
            continue
        # Curvature changes J along the way, noise changes with the length, and a kink with the
        # side. A fault does none of that.
        ahead = function.call_jac(point.x + length * v).times(v)
        blocked = function.box and function.box.count_outside(point.x - length * v)
        other = 2 * length if blocked else -length
        far = (function.probe(point.x + other * v).r - point.r) / other
        if np.abs([far - near, ahead - image]).max() < _MISMATCH * errors.max():
            i = errors.argmax()
            fault = (
                f"along one direction it gives residual {i} the slope {image[i]:.4g}, where"
                f" differences of fun give {near[i]:.4g}"
            )
    return fault
