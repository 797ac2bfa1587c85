"""A large H at the answer: its scaling, its preconditioner, and solves by CG."""

import functools
import math

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.memory import plan_memory
from negcurv.evaluation.box import without
from negcurv.hessian.differenced import Steps
from negcurv.hessian.forms import FromAction
from negcurv.hessian.scaled import equilibrate, reduced
from negcurv.hessian.step_search import RATIO, Aim
from negcurv.krylov.cg import ConjugateGradient
from negcurv.krylov.inverse import Inverse, apply_inverse
from negcurv.krylov.rules import CGExit, CGResult, CGRules
from negcurv.options import DENSE_LIMIT
from negcurv.precondition.structure import Candidate, Factors, Form
from negcurv.precondition.user import UserPreconditioner, stored_entries
from negcurv.quasi_newton.lbfgs import Lbfgs
from negcurv.second_order.answer import INACCURATE, INDEFINITE, SINGULAR, VANISHING, AtAnswer
from negcurv.second_order.davidson import lowest_pairs
from negcurv.second_order.whole import (
    ACCURACY,
    LASTING,
    MARGIN,
    Action,
    GeneralizedInverse,
    fading_direction,
    row_errors,
)
from negcurv.tuning import DEFAULT

# The relative residual of H⁻¹b, and the relative errors in the norm of H of the solve behind a
# variance, which has their square, and of a solve that only tests H.
_RESIDUAL, _FOR_VARIANCE, _FOR_TEST = 1e-10, 1e-3, 0.03
_MAX_ITERATIONS = 20_000


class LargeHessian:
    """H through its products, with the diagonal `scale` S for which S H S has rows of size 1.

    Attributes
    ----------
    error : float
        The error of a product with S H S.
    flat : ndarray of bool
        The variables that f does not depend on.
    """

    def __init__(self, at: AtAnswer):
        self.at, self.steps = at, at.usual_steps if at.differenced else None
        self._equilibrate(np.array(at.sizes.typical))
        spread = np.ptp(np.log(self.scale / at.sizes.at(at.x))[at.free])
        if self.steps and spread > -math.log(DEFAULT.small_row):
            even = at.search(False, self.scale[at.free], Aim.USUAL)
            self.steps = min(self.steps, even, key=lambda steps: steps.error)
            self._equilibrate(self.scale)
        self.error = self.steps.error if self.steps else self.hessian.noise / MARGIN
        if self.steps and not self.flat[at.free].all():
            errors = row_errors(at, self.steps, self.hessian.product) * self.scale**2
            lost = ~(errors < MARGIN * ACCURACY)
            if self.error > MARGIN * ACCURACY or (lost.any() and at.free.size <= DENSE_LIMIT):
                raise at.no_inverse(INACCURATE, np.nan_to_num(errors))
            self.error = max(self.error, at.space.norm(errors[~lost]) / at.free.size**0.5)
            # A row that is mostly error must not pass for curvature, so it shrinks to the others'.
            self.scale[lost] *= np.sqrt(self.error / errors[lost])

    def _equilibrate(self, start: Array) -> None:
        at = self.at
        self.hessian = at.products(self.steps)
        rows = equilibrate(
            self.hessian, at.active, at.random, lambda s, t, _: s < DEFAULT.small_row * t, start
        )
        if not rows.typical < math.inf:
            raise at.not_finite()
        self.scale = (start if rows.scale is None else rows.scale) / math.sqrt(rows.typical or 1)
        self.flat = np.zeros(at.x.size, bool) if rows.zero_rows is None else rows.zero_rows


class Conditioner:
    """M⁻¹ for D H D, where D has the diagonal `scale`: the user's, a factor, or the run's pairs.

    Attributes
    ----------
    operator : Hessian
        D H D on the free variables.
    price : float
        What a factor that has not been tried would cost, in products.
    """

    def __init__(self, large: LargeHessian, scale: Array):
        at, options, learnt = large.at, large.at.options, large.at.answer.learnt or {}
        self._at, self._scale, self._own_scale = at, scale, large.scale / scale
        self.operator = reduced(large.hessian, at.active, scale)
        self._given: Inverse | None = None
        self._candidate: Candidate | None = None
        plan = plan_memory(at.space, options._replace(preconditioner="auto"))
        sparsity = (
            large.hessian.sparsity if options.hess_sparsity is None else options.hess_sparsity
        )
        known = None if sparsity is None else stored_entries(sparsity)
        self._factors, self.price = Factors(self.operator, plan, "auto", known), math.inf
        if not isinstance(options.preconditioner, str | None):
            self._given = UserPreconditioner(options.preconditioner, at.space).inverse(at.point)
            return
        if learnt.get("band") or learnt.get("pattern"):
            form = Form.BAND if learnt["band"] else Form.KNOWN_PATTERN
            candidate = Candidate(form, 0, 0, learnt["band"])
            self._factors.resume({"pattern": learnt["pattern"], "allocated": True}, candidate)
            if self._factors.measure(candidate, True, 0):
                return
            self._factors.release()
        if learnt.get("pairs"):
            lbfgs = Lbfgs(at.space, plan, options._replace(threads=1), None, learnt["pairs"])
            self._given = lbfgs.inverse(at.active)
        found = self._factors.probe(any_pattern=True)
        if found and found.form is not Form.DENSE and found.first_cost < at.free.size / 2:
            # A search for the pattern often takes three times its estimate.
            overrun = 3 if found.form is Form.UNKNOWN_PATTERN else 1
            self._candidate, self.price = found, overrun * found.first_cost

    def factor(self) -> None:
        """Try the factor whose `price` is known, and any other that may take its place."""
        factors, candidate, self.price = self._factors, self._candidate, math.inf
        while candidate and candidate.form is not Form.DENSE:
            if factors.measure(candidate, True, 0):
                break
            factors.discard(candidate)
            candidate = factors.probe(any_pattern=True) if candidate.form is Form.BAND else None
        self._candidate = None

    def inverse(self, shift: float) -> Action:
        """Return M⁻¹ for D H D + `shift` I."""
        at, given, scale = self._at, self._given, self._scale
        if estimate := self._factors.estimate:
            given, scale = estimate.factor(shift, at.active, at.x.size), np.ones(1)
        active = np.zeros(at.x.size, bool) if at.active is None else at.active
        if given is None:
            return lambda r: without(active, self._own_scale**2 * r)
        return lambda r: without(active, apply_inverse(given, r / scale, at.space) / scale)


class KrylovSolver:
    """CG on S H S, which has proved positive definite, if `pseudo` but for its null space."""

    def __init__(self, large: LargeHessian, pseudo: bool):
        self._large, self._at, self._scale = large, large.at, large.scale
        at, self._doubt = large.at, MARGIN * large.error
        if large.flat.any() and not pseudo:
            raise at.no_inverse(SINGULAR, large.flat.astype(float))
        self._conditioner = Conditioner(large, large.scale)
        self._operator, self._null = self._conditioner.operator, np.empty((0, at.x.size))
        self._excluded = large.flat if at.active is None else large.flat | at.active
        self._cg = ConjugateGradient(FromAction(self._product, at.space, at.objective.budget))
        # The tests and one solve take about four times the first, and should cost less than H.
        self._limit = at.free.size // 4 if at.free.size <= DENSE_LIMIT else _MAX_ITERATIONS
        self._softness = 1.0
        self._inverse: Action = self._conditioner.inverse(self._doubt)
        try:
            self._test()
        except np.linalg.LinAlgError:
            if not pseudo or at.free.size <= DENSE_LIMIT:
                raise
            self._find_null_space()
            self._test()
        self._limit = _MAX_ITERATIONS

    def solver(self, _pseudo: bool) -> GeneralizedInverse:
        """Return the inverse."""
        scale = self._scale

        def form(b: Array) -> float:
            run = self._solve(scale * b, _FOR_VARIANCE / self._softness**0.5)
            return run.curvature if run else 0.0

        def solve(b: Array) -> Array:
            return scale * self._step(scale * b, max(_RESIDUAL, self._large.error / 1000))

        return GeneralizedInverse(solve, form, self._null * scale)

    def _test(self) -> None:
        """Raise LinAlgError unless the curvature is positive, accurate and lasting."""
        at = self._at
        # A user's right-hand side may miss a flat or negative direction. A random one holds this
        # much of each, but for one chance in a thousand.
        run = self._solve(at.random.normal(size=at.x.size), 1e-3 / at.x.size**0.5)
        if run is None or run.s is None:
            return
        u, self._softness = run.s.copy(), max(run.norm**2 / run.curvature, 1.0)
        # Up to DENSE_LIMIT, all of H settles any doubt.
        margin = MARGIN * ACCURACY if at.free.size <= DENSE_LIMIT else 1.0
        if not self._is_clear(u / run.norm, run.curvature / run.norm**2, margin):
            raise at.no_inverse(SINGULAR, u)
        if at.answer.success:
            solve = functools.partial(self._step, tolerance=_FOR_TEST / self._softness**0.5)
            found = fading_direction(self._operator.product, self._ahead(solve), solve, u)
            if found is not None:
                raise at.no_inverse(VANISHING, found)

    def _ahead(self, solve: Action) -> Action:
        """Return the product with S H S one Newton step on."""
        at, scale, steps = self._at, self._scale, self._large.steps
        moved = at.products(steps, -scale * solve(scale * at.point_for(steps).g))
        return reduced(moved, at.active, scale).product

    def _is_clear(self, v: Array, curvature: float, margin: float = 1.0) -> bool:
        """Say whether the `curvature` along the unit vector `v` is more than error."""
        at, steps = self._at, self._large.steps
        if margin * abs(curvature) > self._doubt or not steps:
            return margin * abs(curvature) > self._doubt
        # Along a smooth v rounding errors cancel, and far less than their size can be real.
        other = at.products(Steps(steps.lengths * RATIO**0.5, steps.error))
        again = v @ reduced(other, at.active, self._scale).product(v)
        at.point_for(steps)
        return bool(abs(again - curvature) < MARGIN * ACCURACY * abs(curvature))

    def _find_null_space(self) -> None:
        """Take ever more of the smallest eigenpairs, until one of them is no part of it."""
        at, large, conditioner = self._at, self._large, self._conditioner
        conditioner.factor()
        for k in (2, 8, 32, 128):
            start = without(self._excluded, np.ones(at.x.size))
            values, self._null = lowest_pairs(
                at, self._operator, conditioner.inverse, start, large.error, k
            )
            self._inverse = conditioner.inverse(max(self._doubt, -2 * values[0]))
            kept = np.array(
                [self._is_clear(*pair) for pair in zip(self._null, values, strict=True)]
            )
            if at.answer.success and kept.any():
                ahead = self._ahead(
                    functools.partial(self._step, tolerance=_FOR_TEST, strict=False)
                )
                kept &= [v @ ahead(v) for v in self._null] / values >= LASTING
            self._null = self._null[~kept]
            if kept.any():
                # With no gap above them, some of those that are left out may be real.
                if np.abs(values[kept]).min() < MARGIN * np.abs(values[~kept]).max(initial=0.0):
                    raise at.no_inverse(INACCURATE, self._null[-1])
                return

    def _step(self, b: Array, tolerance: float, strict: bool = True) -> Array:
        run = self._solve(b, tolerance, strict)
        return np.zeros(b.size) if run is None or run.s is None else -run.s

    def _solve(self, b: Array, tolerance: float, strict: bool = True) -> CGResult | None:
        """Run CG on S H S s = -b, unless `b` is zero. If `strict`, it must converge."""
        at, conditioner, b = self._at, self._conditioner, self._project(b)
        if not (norm := at.space.norm(b)):
            return None
        # Rounding errors that are independent from row to row cancel this far, and no further.
        radius = norm * math.sqrt(b.size) / max(self._doubt, EPS)
        while True:
            limit = int(min(self._limit, max(conditioner.price, 1)))
            inverse = Inverse(external=lambda r: self._project(self._inverse(self._project(r))))
            run = self._cg.run(b, norm, inverse, CGRules(tolerance * norm, limit, radius, 1e-3))
            conditioner.price -= run.iterations
            if run.exit is CGExit.INDEFINITE_PRECONDITIONER and self._inverse is not np.copy:
                self._inverse = np.copy  # Rounding can spoil the pairs.
            elif run.exit is CGExit.MAX_ITERATIONS and conditioner.price < math.inf:
                conditioner.factor()  # CG has now cost as much.
                self._inverse = conditioner.inverse(self._doubt)
            else:
                break
        if not strict or (run.exit is CGExit.CONVERGED and not run.indefinite):
            return run
        if not run.indefinite:
            flat = run.exit in (CGExit.HITS_BOUNDARY, CGExit.INVARIANT_SUBSPACE)
            raise at.no_inverse(SINGULAR if flat else INACCURATE, b if run.s is None else run.s)
        d = self._cg.ritz_vector()
        negative = d @ self._operator.product(d) < -self._doubt * (d @ d)
        raise at.no_inverse(INDEFINITE if negative else SINGULAR, d)

    def _product(self, v: Array) -> Array:
        return self._project(self._operator.apply(v))

    def _project(self, v: Array) -> Array:
        return without(self._excluded, v - (self._null @ v) @ self._null if len(self._null) else v)
