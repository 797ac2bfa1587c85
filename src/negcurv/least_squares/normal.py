"""Two solvers of the damped normal equations (JᵀWJ + λD²) s = -b on the free variables."""

import functools
import math
import weakref
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal
from scipy.linalg.lapack import dpotrf, dtrtri

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import Space
from negcurv.evaluation.box import Mask
from negcurv.evaluation.budget import Budget
from negcurv.hessian.forms import FromAction
from negcurv.krylov.cg import ConjugateGradient
from negcurv.krylov.inverse import IDENTITY, Inverse
from negcurv.krylov.rules import CGExit, CGResult, CGRules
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
# A step may be this many times as long as its radius.
_LOOSE_RADIUS = 1.1
# The damping of the first step, which no earlier step can tell, and the least that a factor bears.
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-14
# The most by which the damping falls in one step.
_DAMPING_FALL = 10
# The iterations after which a run of CG serves as it is: for each variable, and in all.
_MAX_SWEEPS, _MAX_ITERATIONS = 50, 20_000
# The steps of Chebyshev's iteration in a preconditioner. An odd number keeps it positive definite.
_CHEBYSHEV_STEPS = 7


class Split(NamedTuple):
    """V and Λ for which V Λ⁻¹ Vᵀ inverts D⁻¹JᵀWJD⁻¹ but along the `unresolved` columns."""

    values: Array
    vectors: Array
    unresolved: Array


class ExactEquations:
    """Exact solutions for a few variables, from Cholesky's factor or J's singular values."""

    exact = True

    def set(self, point: Linearization, weights: Array, scale: Array) -> None:
        """Take J from `point`, with W = `weights` and D = `scale`."""
        self._columns = columns = point.jacobian.array()
        if (weights != 1).any():
            self._columns = columns = np.sqrt(weights)[:, None] * columns
        self._gram = columns.T @ columns / scale / scale[:, None]
        self._scale, self._error = scale, point.jacobian.error
        self._splits: dict[tuple[bytes, bool], Split] = {}

    def damping(self, g: Array, free: Mask, radius: float) -> float:
        """Return the λ at which ‖D s‖ is about `radius`, or 0 if the undamped step is shorter."""
        undamped = self._scale * self.solve(g, free, 0.0, 0.0)[0]
        if not math.sqrt(undamped @ undamped) > _LOOSE_RADIUS * radius:
            return 0.0
        values, vectors, _ = self._split(free, True)
        slopes, damping = (g / self._scale) @ vectors, 0.0
        # Newton's method on 1 / ‖D s‖ rises to the root (Moré, 1978).
        for _ in range(50):
            step = slopes / (values + damping)
            if not (length := math.hypot(*step)) > _LOOSE_RADIUS * radius:
                break
            step /= length
            damping += (length / radius - 1) / float(step @ (step / (values + damping)))
        return damping

    def solve(self, b: Array, free: Mask, damping: float, forcing: float) -> tuple[Array, bool]:
        """Return s, and whether the residual of the equations fell by the factor `forcing`."""
        values, vectors, _ = self._split(free, damping > 0)
        return vectors @ ((b / self._scale) @ vectors / (values + damping)) / -self._scale, True

    def learn(self, damping: float, curvature: float, length: float) -> None:
        """Take note of a step with this `damping`, sᵀJᵀWJs and ‖D s‖."""

    def unresolved(self, free: Mask) -> Array:
        """Return, as rows, the directions along which J is no larger than its error."""
        return self._split(free, False).unresolved.T / self._scale

    def _split(self, free: Mask, damped: bool) -> Split:
        if (key := (free.tobytes(), damped)) not in self._splits:
            gram = self._gram[free][:, free]
            split = (None if damped else self._by_cholesky(gram)) or self._by_spectrum(gram, free)
            vectors = np.zeros((free.size, len(gram)))
            vectors[free] = split[1]
            resolved = split[0] > 0
            self._splits[key] = Split(
                split[0][resolved], vectors[:, resolved], vectors[:, ~resolved]
            )
        return self._splits[key]

    def _by_cholesky(self, gram: Array) -> tuple[Array, Array] | None:
        """Return ones and R⁻¹, which solve the undamped equations, if they are well conditioned."""
        factor, failed = dpotrf(gram) if gram.size else (gram, True)
        if failed:
            return None
        inverse = dtrtri(factor)[0]
        condition = gram.diagonal() @ np.square(inverse).sum(axis=1)
        clear = condition * max(_LEAST_EIGENVALUE, (_RESOLVED * self._error) ** 2) < 1
        return (np.ones(len(gram)), inverse) if clear else None

    def _by_spectrum(self, gram: Array, free: Mask) -> tuple[Array, Array]:
        """Return the eigenvalues, with 0 for those that are not resolved, and their vectors."""
        values, vectors = np.linalg.eigh(gram)
        if values.size and not values[0] > _LEAST_EIGENVALUE * values[-1]:
            triangle = np.linalg.qr(self._columns[:, free] / self._scale[free], "r")
            _, roots, rows = np.linalg.svd(triangle)
            values, vectors = np.append(roots**2, np.zeros(len(rows) - roots.size)), rows.T
        errors = self._error**2 * gram.diagonal() @ vectors**2 + EPS**2 * values.max(initial=0.0)
        return values * (values > _RESOLVED**2 * errors), vectors


class KrylovEquations:
    """CG in variables that make the diagonal 1, and a factor whenever CG has cost as much."""

    exact = False

    def __init__(self, jacobian: Jacobian, budget: Budget):
        self._space, self._budget = Space(jacobian.matrix.shape[1]), budget
        self._factor = normal_factor(jacobian)
        self._solve: Solve | None = None
        self._last: tuple[float, float, float] | None = None
        self._spent = 0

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
        unit, shift, product = self._equilibrate(free, damping * self._scale**2)
        b, s, left = unit * b, np.zeros(b.size), min(_MAX_SWEEPS * b.size, _MAX_ITERATIONS)
        target = forcing * self._space.norm(b)
        while (norm := self._space.norm(b)) > target and left > 0:
            allowed = self.price(self._spent + 1) - self._spent
            if allowed < 1:
                self._factorize(unit, shift + ~free)
                allowed = left
            rules = CGRules(target, int(min(allowed, left)))
            run = self._run(product, b, self._preconditioner(unit), rules)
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
        """Return the inverse of JᵀWJ + `shift` I on the `free` variables, or a polynomial near it.

        The polynomial trades a few products with JᵀWJ for one with H, which takes a new J.
        """
        unit, diagonal, product = self._equilibrate(free, shift)
        if factored:
            self._factorize(unit, diagonal + ~free)
        solve = (factored and self._solve) or self._polynomial(product, free)
        return lambda r: unit * solve(unit * r)

    def _polynomial(self, product: Solve, free: Mask) -> Solve:
        """Return Chebyshev's iteration between the extreme Ritz values of a short run of CG."""
        b = free * np.random.default_rng(0).standard_normal(free.size)
        self._run(product, b, IDENTITY, CGRules(0.0, _CHEBYSHEV_STEPS))
        ritz = eigvalsh_tridiagonal(*self.cg.tridiagonal())
        low, high = max(ritz[0], ritz[-1] / _CHEBYSHEV_STEPS**2), 1.1 * ritz[-1]
        centre, width = (high + low) / 2, (high - low) / 2

        def solve(r: Array) -> Array:
            z = step = r / centre
            ratio = width / centre
            for _ in range(_CHEBYSHEV_STEPS - 1):
                r, last, ratio = r - product(step), ratio, 1 / (2 * centre / width - ratio)
                step = ratio * last * step + 2 * ratio / width * r
                z = z + step
            return z

        return solve

    def _run(self, product: Solve, b: Array, inverse: Inverse, rules: CGRules) -> CGResult:
        # An operator refers to itself, so a strong reference would keep each J until a collection.
        operator = FromAction(weakref.proxy(product), self._space, self._budget)
        return self.cg.run(b, self._space.norm(b), inverse, rules, False, operator)

    def _equilibrate(self, free: Mask, shift: Any) -> tuple[Array, Array, Solve]:
        """Return the S that gives JᵀWJ + `shift` a unit diagonal, S² `shift`, and that product."""
        jacobian, weights = self._jacobian, self._weights
        shift = np.maximum(shift, max(_LEAST_DAMPING, jacobian.error) * self._scale**2)
        unit = free / np.sqrt(self._norms**2 + shift)
        shift *= unit * unit
        return unit, shift, lambda v: unit * jacobian.normal_times(weights, unit * v) + shift * v

    def _factorize(self, unit: Array, diagonal: Array) -> None:
        assert self._factor is not None
        self._solve, self._unit, self._spent, extra = None, unit, 0, _LEAST_DAMPING
        while self._solve is None and extra < 1:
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


Equations = ExactEquations | KrylovEquations


def make_equations(jacobian: Jacobian, budget: Budget) -> Equations:
    """Return the solver that suits the size and the form of J."""
    m, n = jacobian.matrix.shape
    is_array = isinstance(jacobian.matrix, np.ndarray)
    fits = is_array or (m * n <= _FEW_ENTRIES and not isinstance(jacobian, OperatorJacobian))
    return ExactEquations() if n <= _FEW_VARIABLES and fits else KrylovEquations(jacobian, budget)


def factorable(
    equations: Equations, point: Linearization, weights: Array, scale: Array, budget: Budget
) -> KrylovEquations:
    """Return equations at `point` that can give a preconditioner, and keep any ordering."""
    if not isinstance(equations, KrylovEquations):
        equations = KrylovEquations(point.jacobian, budget)
    equations.set(point, weights, scale)
    return equations
