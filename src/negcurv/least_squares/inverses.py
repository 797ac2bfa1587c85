"""``covariance`` and ``hess_inv``. They compute nothing until they are used."""

import functools
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from scipy.sparse.linalg import LinearOperator

from negcurv.backend.compiled import Array
from negcurv.evaluation.arguments import Functions
from negcurv.evaluation.sizes import Sizes
from negcurv.interop.shapes import Layout
from negcurv.least_squares.normal import Equations, factorable
from negcurv.least_squares.residuals import Linearization, ResidualFunction
from negcurv.options import resolve
from negcurv.second_order.answer import Answer, Posed, checksum
from negcurv.second_order.inverse import InverseHessian

# The first variance takes up to about this many CG iterations with no factor.
_PLAIN_SOLVES = 5000


def inverses(
    function: ResidualFunction,
    point: Linearization,
    weights: Array,
    equations: Equations,
    result: OptimizeResult,
) -> dict[str, InverseHessian]:
    """Return the inverses of JᵀWJ and of the true Hessian, both preconditioned by the former."""
    x, jacobian, box = point.x, point.jacobian, function.box

    @functools.cache
    def options() -> Any:
        normal = factorable(equations, point, weights, function.scale(point), function.budget)
        free = ~box.on_bounds(x) if box else np.ones(x.size, bool)
        solve = normal.inverse(free, 0.0, normal.price(_PLAIN_SOLVES) <= _PLAIN_SOLVES)
        return resolve(preconditioner=LinearOperator((x.size, x.size), solve, dtype=float))

    def product(_: Array, v: Array) -> Array:
        return jacobian.normal_times(weights, v)

    def model(y: Array) -> tuple[float, Array]:
        g = product(x, y - x)
        return float(g @ (y - x)) / 2, g

    def inverse(functions: Functions, value: float, **fields: Any) -> InverseHessian:
        def pose() -> Posed:
            with np.errstate(all="ignore"):
                return Posed(functions, options(), box)

        sizes = Sizes(function.floors(point))
        answer = Answer(pose, result.x, checksum(result.x), value, sizes=sizes, **fields)
        return InverseHessian(Layout(x.shape), answer)

    cost = Functions(function.cost, function.gradient, None, None, ())
    return {
        "covariance": inverse(Functions(model, True, None, product, ()), 0.0, name="JᵀWJ"),
        "hess_inv": inverse(cost, point.cost, success=result.success, cost=result.njev),
    }
