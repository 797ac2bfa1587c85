"""The cost ½ C² Σ ρ(rᵢ² / C²), and its derivatives in the residuals."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from negcurv.backend.compiled import Array

#: The least share of the weights in a blend, which keeps outliers from leaving a model flat.
LEAST_SHARE = 1e-6


# Each returns ρ, ρ′ and ρ″.
def _huber(z: Array) -> tuple[Array, Array, Array]:
    root, outer = np.sqrt(np.maximum(z, 1.0)), z > 1
    return np.where(outer, 2 * root - 1, z), 1 / root, outer / (-2 * root * root * root)


def _soft_l1(z: Array) -> tuple[Array, Array, Array]:
    root = np.sqrt(1 + z)
    return 2 * z / (root + 1), 1 / root, -0.5 / (root * (1 + z))


def _cauchy(z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z)
    return np.log1p(z), slope, -slope * slope


def _arctan(z: Array) -> tuple[Array, Array, Array]:
    slope = 1 / (1 + z * z)
    return np.arctan(z), slope, -2 * z * slope * slope


_LOSSES = dict(linear=None, huber=_huber, soft_l1=_soft_l1, cauchy=_cauchy, arctan=_arctan)


class Terms(NamedTuple):
    """The cost of some residuals r. For the linear loss `weights` and `curvatures` are the same."""

    cost: float
    #: ψ, the derivatives in r, and the weights ρ′ for which ψ = ρ′ r.
    slopes: Array
    weights: Array
    #: The second derivatives in r, which may be negative.
    curvatures: Array

    def blend(self, share: float) -> Array:
        """Return the curvatures, cut off at 0, with this `share` of the weights mixed in."""
        if self.curvatures is self.weights:
            return self.weights
        return share * self.weights + (1 - share) * np.maximum(self.curvatures, 0.0)


class Loss:
    """One of SciPy's losses by name, or a function of z that returns ρ, ρ′ and ρ″."""

    def __init__(self, loss: str | Callable[[Array], Any], scale: float):
        if not (callable(loss) or (isinstance(loss, str) and loss in _LOSSES)):
            raise ValueError(f"`loss` must be one of {', '.join(_LOSSES)} or a callable: {loss!r}")
        self._rho = loss if callable(loss) else _LOSSES[loss]
        if self._rho and not 0 < abs(scale) < math.inf:
            raise ValueError(f"`f_scale` must be a positive number, not {scale!r}")
        self._scale, self._ones = scale, np.ones(0)

    def __call__(self, r: Array) -> Terms:
        if self._rho is None:
            if self._ones.size != r.size:
                self._ones = np.ones(r.size)
            return Terms(float(r @ r) / 2, r, self._ones, self._ones)
        z = np.square(r / self._scale)
        rho = self._rho(z)
        if self._rho not in _LOSSES.values():
            rho = np.array(rho, dtype=float)
            if rho.shape != (3, r.size):
                raise ValueError(
                    f"The return value of `loss` callable has wrong shape: expected {(3, r.size)},"
                    f" actual {rho.shape}"
                )
        # A bounded loss is finite even where a residual is not.
        cost = self._scale**2 / 2 * float(rho[0].sum()) if z.max() < math.inf else math.inf
        return Terms(cost, rho[1] * r, np.maximum(rho[1], 0.0), rho[1] + 2 * z * rho[2])
