"""The true Hessian of the cost, JᵀCJ + Σ ψᵢ ∇²rᵢ, where C holds the loss's own curvatures."""

import functools
import math
from typing import Any

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.evaluation.box import Mask
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective, Point
from negcurv.evaluation.sizes import Sizes
from negcurv.hessian.operator import Hessian
from negcurv.hessian.scaled import reduced
from negcurv.krylov.cg import ConjugateGradient
from negcurv.krylov.inverse import IDENTITY, Inverse
from negcurv.krylov.rules import CGExit, CGResult, CGRules
from negcurv.least_squares.jacobian import Jacobian
from negcurv.least_squares.loss import LEAST_SHARE
from negcurv.least_squares.normal import Equations, ExactEquations, KrylovEquations, factorable
from negcurv.least_squares.residuals import Linearization, ResidualFunction
from negcurv.options import Options
from negcurv.precondition.offer import Origin, Preconditioner
from negcurv.solver.standalone import Checked, check_minimizer

# A check with no factor takes about this many Jacobians, each worth about this many CG iterations.
_PLAIN_CHECK, _JACOBIAN_COST = 100, 10
# Curvature is proven beyond this many times the estimated error of its entries.
_PROOF = 10
# How far CG lowers the residual of Newton's equations, and the most iterations that it may take.
_NEWTON_FORCING, _NEWTON_ITERATIONS = 1e-3, 200


class CostHessian(Hessian):
    """H at `point`. Only the second term comes from differences, so it alone has their error."""

    name = "differences of the Jacobian"
    preserves_arguments = True

    def __init__(self, function: ResidualFunction, point: Linearization):
        super().__init__(Space(point.x.size), function.budget)
        self._residuals, self._point = function, point
        self._sizes, self._base = function.sizes(point), point.g
        self._needs_fun: bool | None = None
        self._length = math.sqrt(max(point.jacobian.error, function.precision))
        self.noise = 3 * self._length
        if point.steps is not None:
            # Second differences of the residuals need longer steps than J did. Forward ones cost
            # half, and their bias cancels between two points.
            self.noise = self._length = function.precision ** (1 / 4)
            longer = point.steps * self._length / function.precision ** (1 / 3)
            self._steps = np.clip(self._length * self._sizes, point.steps, longer)
            self._sizes = self._steps / self._length
            self._base = self._forward_gradient(point.x, point.r)
        self.function = self.checked = lambda _, v: self._product(v)

    def bind(self, x: Array, g: Array) -> None:
        """Do nothing, as this H has one point."""

    def proven_rows(self, free: Mask, noise: float) -> Array:
        """Return R, where RᵀR is the part of the second term that is positive beyond its error."""
        axes = np.diag(self._sizes)[free]
        matrix = np.array([self._second_term(v) for v in axes]) @ axes.T
        if not np.isfinite(matrix).all():
            return axes[:0]
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        error = noise / self._length ** (1 if self._point.steps is None else 2)
        error += self.noise * np.abs(values).max() + np.abs(matrix - matrix.T).max()
        values = np.maximum(values - _PROOF * math.sqrt(values.size) * error, 0.0)
        return (np.sqrt(values) * vectors).T @ axes / self._sizes**2

    def _product(self, v: Array) -> Array:
        point = self._point
        return point.jacobian.normal_times(point.terms.curvatures, v) + self._second_term(v)

    def _second_term(self, v: Array) -> Array:
        point, box, product = self._point, self._residuals.box, np.zeros(v.size)
        if not (largest := np.abs(v / self._sizes).max()):
            return product
        t = self._length / largest
        parts = [(t, v)]
        if box and box.count_outside(point.x + t * v):
            # The entries that would leave the box are differenced backwards.
            t = min(t, np.min((box.upper - box.lower) / 2 / np.abs(v), where=v != 0, initial=t))
            leaves = box.project(point.x + t * v) != point.x + t * v
            parts = [(t, ~leaves * v), (-t, leaves * v)]
        for t, part in parts:
            if t and part.any():
                product += (self._gradient(point.x + t * part) - self._base) / t
        return product

    def _gradient(self, x: Array) -> Array:
        """Return Jᵀψ, with J at `x` and ψ at the point."""
        function, slopes = self._residuals, self._point.terms.slopes
        if function.scheme:
            r = function.at(x).r
            if self._point.steps is not None:
                return self._forward_gradient(x, r)
            return function.differences(x, r, "cs", function.precision)[0].transposed_times(slopes)
        if self._needs_fun:
            function.at(x)
        g = function.call_jac(x).transposed_times(slopes)
        if self._needs_fun is None:
            # A `jac` may use what `fun` has stored. One more call shows whether this one does.
            self._needs_fun, alone = True, g
            g = self._gradient(x)
            self._needs_fun = not np.array_equal(g, alone)
        return g

    def _forward_gradient(self, x: Array, r: Array) -> Array:
        jacobian = self._residuals.differences.forward(x, r, self._steps)
        return jacobian.transposed_times(self._point.terms.slopes)


class NormalPreconditioner:
    """JᵀCJ as the preconditioner of H, in the form that the solver's check asks for."""

    def __init__(
        self, function: ResidualFunction, point: Linearization, equations: Equations, cost: float
    ):
        self._function, self._point, self._equations, self.cost = function, point, equations, cost
        self._made: tuple | None = None
        self._version = 0

    @functools.cached_property
    def normal(self) -> KrylovEquations:
        function, point = self._function, self._point
        weights, scale = point.terms.blend(LEAST_SHARE), function.scale(point)
        return factorable(self._equations, point, weights, scale, function.budget)

    @property
    def cg(self) -> ConjugateGradient:
        return self.normal.cg

    def improve(
        self, point: Any, active: Mask | None, shift: float = 0.0, spent: int | None = None
    ) -> None:
        free = np.ones(self._point.x.size, bool) if active is None else ~active
        budget = _JACOBIAN_COST * max(_PLAIN_CHECK, spent or 0)
        factored = self.normal.price(budget) <= budget
        if (wanted := (free.tobytes(), factored, factored and shift)) != self._made:
            self._made, self._version = wanted, self._version + 1
            inverse = Inverse(external=self.normal.inverse(free, shift, factored))
            origin = Origin.COMPLETE_FACTOR if factored else Origin.INEXACT_FACTOR
            limit = math.inf if factored else self.normal.price(budget) / _JACOBIAN_COST + 1
            self._offer = Preconditioner(inverse, origin, limit, self._version)

    def current(self, point: Any, active: Mask | None, spent: int | None = None) -> Preconditioner:
        return self._offer

    def record(self, run: CGResult) -> bool:
        return False

    def release(self) -> None:
        """Keep all, since this object lives for one check."""


def check_cost(
    function: ResidualFunction,
    point: Linearization,
    equations: Equations,
    options: Options,
    steps: int,
    negligible: float,
) -> Checked:
    """Put the true Hessian to the solver's check, after a fit of so many `steps`.

    The fit has passed its test, to which a gain up to `negligible` is none.
    """
    space, box = Space(point.x.size), function.box
    objective = Objective(function.cost, function.gradient, (), space, Budget(space), box)
    objective.use_sizes(Sizes(function.floors(point)))
    here = Point(point.x, point.cost)
    here.g, here.has_gradient = point.g, True
    if box:
        # A multiplier counts only if a free variable could not have kept such a slope.
        least = np.maximum(
            math.sqrt(2 * negligible) * point.norms, negligible / function.sizes(point)
        )
        here.g = np.where(box.on_bounds(point.x) & (np.abs(point.g) <= least), 0.0, point.g)
    here.gnorm = box.projected_norm(point.x, here.g, space) if box else space.norm(here.g)
    preconditioner = NormalPreconditioner(function, point, equations, steps)
    return check_minimizer(objective, CostHessian(function, point), here, options, preconditioner)


def newton_step(
    function: ResidualFunction, point: Linearization, free: Mask, exact: bool, noise: float
) -> tuple[Array, float]:
    """Return Newton's step on the `free` variables, and its gain, which is infinite if unknown.

    An `exact` step counts only that curvature of the residuals which the cost's `noise` cannot
    have made, and adds it to J as further rows.
    """
    hessian = CostHessian(function, point)
    if exact:
        weighted = np.sqrt(point.terms.blend(LEAST_SHARE))[:, None] * point.jacobian.array()
        rows = Jacobian(
            np.vstack([weighted, hessian.proven_rows(free, noise)]), point.jacobian.error
        )
        ones = np.ones(len(rows.matrix))
        scale, equations = (
            np.maximum(rows.column_norms(ones), function.scale(point)),
            ExactEquations(),
        )
        equations.set(point._replace(jacobian=rows), ones, scale)
        s = equations.solve(point.g, free, 0.0, 0.0)[0]
        return s, float(point.g @ s) / -2
    # The columns that have all but vanished must not set the scale.
    unit = free / np.maximum(point.norms, point.misfit / function.sizes(point))
    b, operator = unit * point.g, reduced(hessian, ~free, unit)
    norm = float(np.linalg.norm(b))
    rules = CGRules(_NEWTON_FORCING * norm, _NEWTON_ITERATIONS)
    run = ConjugateGradient(operator).run(b, norm, IDENTITY, rules, False)
    s = np.zeros(free.size) if run.s is None else unit * run.s
    return s, -run.slope / 2 if run.exit is CGExit.CONVERGED else math.inf
