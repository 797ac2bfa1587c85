"""Two solvers of the damped normal equations (JᵀWJ + λD²) s = -b on the free variables."""

import functools
import math
from typing import Any

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import Space
from negcurv.evaluation.box import Mask
from negcurv.evaluation.budget import Budget
from negcurv.hessian.forms import FromAction
from negcurv.krylov.cg import ConjugateGradient
from negcurv.krylov.inverse import IDENTITY, Inverse
from negcurv.krylov.rules import CGExit, CGRules
from negcurv.least_squares.factor import Solve, normal_factor
from negcurv.least_squares.jacobian import Jacobian, OperatorJacobian
from negcurv.least_squares.residuals import Linearization

# Up to this many variables, and entries of a sparse J as an array, exact steps cost little.
_FEW_VARIABLES, _FEW_ENTRIES = 128, 1 << 22
# The eigenvalues of JᵀJ serve while the least is this large beside the greatest. Below that they
# have few digits left, and the singular values of J are taken.
_LEAST_EIGENVALUE = 1e-10
# A singular value is resolved if it is this many times the error of J along its vector.
_RESOLVED = 4
# The damping of the first step, which no earlier step can tell, and the least that a factor bears.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-14
# The most by which the damping falls in one step.
_DAMPING_FALL = 10
# The iterations after which a run of CG serves as it is.
_MAX_ITERATIONS = 2000


class SpectralEquations:
    """Exact solutions for a few variables, from the singular values of √W J D⁻¹."""

    exact = True

    def set(self, point: Linearization, weights: Array, scale: Array) -> None:
        """Take J from `point`, with W = `weights` and D = `scale`."""
        self._scale = scale
        self._face: Any = None
        self._columns = columns = point.jacobian.array() / scale
        if point.terms.weights is not point.terms.curvatures:
            columns *= np.sqrt(weights)[:, None]
        self._gram = columns.T @ columns
        self._errors = point.jacobian.error * np.sqrt(self._gram.diagonal())

    def damping(self, g: Array, free: Mask, radius: float) -> float:
        """Return the λ at which ‖D s‖ is about `radius`, or 0 if the undamped step is shorter."""
        values, vectors, _ = self._decompose(free)
        slopes, damping = (g / self._scale) @ vectors, 0.0
        # Newton's method on 1 / ‖D s‖ rises to the root (Moré, 1978).
        for _ in range(50):
            step = slopes / (values + damping)
            if not (length := math.sqrt(step @ step)) > 1.1 * radius:
                break
            step /= length
            damping += (length / radius - 1) / float(step @ (step / (values + damping)))
        return damping

    def solve(self, b: Array, free: Mask, damping: float, forcing: float) -> tuple[Array, bool]:
        """Return s, and whether the residual of the equations fell by the factor `forcing`."""
        values, vectors, _ = self._decompose(free)
        return vectors @ ((b / self._scale) @ vectors / (values + damping)) / -self._scale, True

    def learn(self, damping: float, curvature: float, length: float) -> None:
        """Take note of a step with this `damping`, sᵀJᵀWJs and ‖D s‖."""

    def unresolved(self, free: Mask) -> Array:
        """Return, as rows, the directions along which J is no larger than its error."""
        return self._decompose(free)[2].T / self._scale

    def _decompose(self, free: Mask) -> tuple[Array, Array, Array]:
        """Return the resolved eigenvalues, their vectors, and the other vectors."""
        if self._face is not None and np.array_equal(self._face[0], free):
            return self._face[1]
        values, basis = np.linalg.eigh(self._gram[free][:, free])
        if values.size and not values[0] > _LEAST_EIGENVALUE * values[-1]:
            _, roots, rows = np.linalg.svd(np.linalg.qr(self._columns[:, free], "r"))
            values, basis = np.append(roots**2, np.zeros(len(rows) - roots.size)), rows.T
        errors = self._errors[free] ** 2 @ basis**2 + EPS**2 * values.max(initial=0.0)
        resolved, vectors = values > _RESOLVED**2 * errors, np.zeros((free.size, values.size))
        vectors[free] = basis
        self._face = free, (values[resolved], vectors[:, resolved], vectors[:, ~resolved])
        return self._face[1]


class KrylovEquations:
    """CG in variables that make the diagonal 1, and a factor whenever CG has cost as much as one.

    Attributes
    ----------
    iterations, factorizations : int
        The work so far.
    """

    exact = False

    def __init__(self, jacobian: Jacobian, budget: Budget):
        self._space, self._budget = Space(jacobian.matrix.shape[1]), budget
        self._factor = normal_factor(jacobian)
        self._solve: Solve | None = None
        self._last: tuple[float, float, float] | None = None
        self.iterations = self.factorizations = self._spent = 0

    def set(self, point: Linearization, weights: Array, scale: Array) -> None:
        """Take J from `point`, with W = `weights` and D = `scale`."""
        self._jacobian, self._weights, self._scale = point.jacobian, weights, scale
        self._norms = point.norms

    def damping(self, g: Array, free: Mask, radius: float) -> float:
        """Return the λ at which ‖D s‖ is about `radius`, if J curves as along the last step."""
        if self._last is None:
            return _FIRST_DAMPING
        damping, curvature, length = self._last
        return max((curvature + damping) * length / radius - curvature, damping / _DAMPING_FALL)

    def solve(self, b: Array, free: Mask, damping: float, forcing: float) -> tuple[Array, bool]:
        """Return s, and whether the residual of the equations fell by the factor `forcing`."""
        jacobian, weights = self._jacobian, self._weights
        unit, shift = self._equilibrate(free, damping * self._scale**2)

        def product(v: Array) -> Array:
            return unit * jacobian.normal_times(weights, unit * v) + shift * v

        operator = FromAction(product, self._space, self._budget)
        b, s, left = unit * b, np.zeros(b.size), _MAX_ITERATIONS
        target = forcing * self._space.norm(b)
        while (norm := self._space.norm(b)) > target and left > 0:
            allowed = self.price(self._spent + 1) - self._spent
            if allowed < 1:
                self._factorize(unit, shift + ~free)
                allowed = left
            rules = CGRules(target, int(min(allowed, left)))
            run = self.cg.run(b, norm, self._preconditioner(unit), rules, False, operator)
            self.iterations += run.iterations
            self._spent += run.iterations
            left -= run.iterations
            s += 0.0 if run.s is None else run.s
            if run.exit is not CGExit.MAX_ITERATIONS or run.indefinite or run.s is None:
                return unit * s, run.exit is CGExit.CONVERGED
            b = b + product(run.s)
        return unit * s, norm <= target

    def learn(self, damping: float, curvature: float, length: float) -> None:
        """Take note of a step with this `damping`, sᵀJᵀWJs and ‖D s‖."""
        self._last = max(damping, _LEAST_DAMPING), curvature / np.square(length), length

    def unresolved(self, free: Mask) -> Array:
        """Return no direction, since CG does not tell which it has left out."""
        return np.empty((0, free.size))

    @functools.cached_property
    def cg(self) -> ConjugateGradient:
        """The workspace of CG. Each run brings its own operator."""
        return ConjugateGradient(FromAction(np.copy, self._space, self._budget))

    def price(self, spent: float) -> float:
        """Return the cost of a factor in CG iterations, for a caller that has `spent` so many."""
        return self._factor.cost(self._jacobian, spent) if self._factor else math.inf

    def inverse(self, free: Mask, shift: float, factored: bool) -> Solve:
        """Return the inverse of JᵀWJ + `shift` I on the `free` variables, or of its diagonal."""
        unit, diagonal = self._equilibrate(free, shift)
        if factored:
            self._factorize(unit, diagonal + ~free)
        solve = (factored and self._solve) or np.asarray
        return lambda r: unit * solve(unit * r)

    def _equilibrate(self, free: Mask, shift: Any) -> tuple[Array, Array]:
        """Return the scaling that gives JᵀWJ + `shift` a unit diagonal, and the scaled shift."""
        shift = np.maximum(shift, max(_LEAST_DAMPING, self._jacobian.error) * self._scale**2)
        unit = free / np.sqrt(self._norms**2 + shift)
        return unit, shift * unit * unit

    def _factorize(self, unit: Array, diagonal: Array) -> None:
        assert self._factor is not None
        self._solve, self._unit, self._spent, extra = None, unit, 0, _LEAST_DAMPING
        while self._solve is None and extra < 1:
            self.factorizations += 1
            self._solve = self._factor.factorize(
                self._jacobian, self._weights, unit, diagonal + extra
            )
            extra *= 1000

    def _preconditioner(self, unit: Array) -> Inverse:
        if (solve := self._solve) is None:
            return IDENTITY
        # The factor was made in the variables of its own time. Those fixed then have unit rows.
        ratio = np.where(self._unit * unit > 0, self._unit / unit, unit > 0)
        return Inverse(external=lambda r: ratio * solve(ratio * r))


Equations = SpectralEquations | KrylovEquations


def make_equations(jacobian: Jacobian, budget: Budget) -> Equations:
    """Return the solver that suits the size and the form of J."""
    m, n = jacobian.matrix.shape
    is_array = isinstance(jacobian.matrix, np.ndarray)
    fits = is_array or (m * n <= _FEW_ENTRIES and not isinstance(jacobian, OperatorJacobian))
    return (
        SpectralEquations() if n <= _FEW_VARIABLES and fits else KrylovEquations(jacobian, budget)
    )


def factorable(
    equations: Equations, point: Linearization, weights: Array, scale: Array, budget: Budget
) -> KrylovEquations:
    """Return equations at `point` that can give a preconditioner, and keep any ordering."""
    if not isinstance(equations, KrylovEquations):
        equations = KrylovEquations(point.jacobian, budget)
    equations.set(point, weights, scale)
    return equations
