"""A large H, as CG sees it in variables that even out its rows."""

import functools
import math

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.directions.pair import MODIFIED_NEWTON, NEWTON, DescentPair, unscaled_direction
from negcurv.evaluation.box import Mask, without
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Point
from negcurv.hessian.differenced import FromGradients
from negcurv.hessian.forms import FromAction
from negcurv.hessian.operator import Hessian
from negcurv.hessian.scaled import Equilibration, equilibrate, reduced
from negcurv.krylov.check import (
    Cause,
    Inconclusive,
    NegativeCurvature,
    Verdict,
    Verified,
    check_curvature,
    check_rules,
    iterations_left,
)
from negcurv.krylov.inverse import IDENTITY, Inverse, apply_inverse
from negcurv.krylov.orthogonal import reorthogonalized
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.krylov.rules import CGExit, CGResult, CGRules
from negcurv.options import Options
from negcurv.precondition.offer import Origin, Preconditioner, Preconditioners, on_free_variables
from negcurv.result import Halt, Status
from negcurv.second_order.model import either, tightened, tolerance

# The check may need several times n iterations, as CG loses orthogonality, but must end.
_MAX_CHECK_ITERATIONS = 20_000
# A user's preconditioner gets this many applications to prove itself positive definite.
_MAX_PRECONDITIONER_TEST = 300
# Beyond this spread of scales, a small row is lost in the rounding of a large one.
_MAX_SPREAD = 1e6
# Beyond this spread of steps, a difference along random signs hardly moves some variables.
_MAX_STEP_SPREAD = 1e5


class KrylovModel:
    """H on the variables that are not `strongly_active`, with the run's own preconditioner.

    If the run has `stalled`, its pairs are not trusted to know the scales.
    """

    def __init__(
        self,
        hessian: Hessian,
        point: Point,
        strongly_active: Mask | None,
        options: Options,
        preconditioners: Preconditioners,
        random: np.random.Generator,
        stalled: bool,
    ):
        self._hessian, self._point, self._space = hessian, point, hessian.space
        self._options, self._tuning = options, options.tuning
        self._preconditioners, self._random, self._stalled = preconditioners, random, stalled
        self._strongly_active = strongly_active
        self._rows = rows = self._equilibrate(rescale=self._tuning.deep_check)
        self.zero_rows, self.rounding_rows = rows.zero_rows, rows.rounding_rows
        self.error = self._error(rows)

    def product(self, v: Array) -> Array:
        """Return H v."""
        self._hessian.move_to(self._point.x, self._point.g)
        return self._hessian.product(v)

    def newton(self, active: Mask | None, g: Array, limit: int) -> DescentPair:
        """Return the step of a CG run of at most `limit` iterations."""
        cg, space, scale = self._preconditioners.cg, self._space, self._rows.scale
        self._hessian.move_to(self._point.x, self._point.g)
        unmoved = either(self.zero_rows, self.rounding_rows)
        b = g if unmoved is None else without(unmoved, g)
        b = b if scale is None else scale * b
        if not (norm := space.norm(b)):
            return DescentPair(np.zeros(b.size), 0.0, 0.0, 0.0, NEWTON)
        operator = reduced(self._hessian, either(active, unmoved), scale)
        rules = CGRules(self._tuning.newton_forcing * norm, limit, math.inf, 1.0, True)
        while True:
            self._preconditioners.improve(self._point, active)
            given = self._preconditioners.current(self._point, active)
            inverse = self._in_scaled_variables(given, scale)
            if inverse is not IDENTITY:
                inverse = on_free_variables(inverse, unmoved, space)
            run = cg.run(b, norm, inverse, rules, False, operator)
            if not self._preconditioners.record(run):
                break
        d = cg.curvature_direction(b, confirm=True) if run.indefinite else None
        s, slope, curvature = run[:3]
        converged = run.exit is CGExit.CONVERGED and not (run.indefinite or run.breakdown)
        if s is None or not (slope < 0 and run.norm < math.inf):
            # CG has found nothing, so the step is steepest descent for a typical curvature.
            s = np.divide(b, -(self._rows.typical or 1.0), out=cg.s)
            slope, curvature, converged = space.dot(b, s), 0.0, False
        if scale is not None:
            s *= scale
        kind = NEWTON if converged else MODIFIED_NEWTON
        d = d and unscaled_direction(d, scale, space)
        labels = inverse.name, run.exit.name.lower().replace("_", " ")
        return DescentPair(
            s, slope, curvature, space.norm(s), kind, d, 1.0, run.iterations, 0.0, labels
        )

    def check(self, active: Mask | None, strict: bool) -> Verdict:
        """Run the check until it decides, pausing wherever a better preconditioner may be due."""
        self._hessian.move_to(self._point.x, self._point.g)
        rows = self._rows if strict or self._rows.scale is None else self._unscaled_rows
        if rows.typical == 0:
            return Verified(0.0)  # H v = 0 for a random v, so H = 0.
        if self._error(rows) > self._tuning.largest_product_error:
            return Inconclusive(Cause.NOISY_PRODUCTS, rows.scale is not None)
        limit, done, justified, version = self._iteration_limit(), 0, 0, None
        while True:
            least = self._absolute_tolerance(rows, strict, Origin.COMPLETE_FACTOR)
            self._preconditioners.improve(self._point, active, least, justified)
            given = self._preconditioners.current(self._point, active, justified)
            allowed = int(min(given.limit, limit - done))
            # A restart would lose what CG has learnt, so it takes a new preconditioner.
            resumes, version = given.version == version, given.version
            verdict, run = self._run(rows, active, strict, given, allowed, resumes)
            failed, done = self._preconditioners.record(run), done + run.iterations
            # A long check justifies a factor, unless it is about to end.
            justified = int(min(done, 2 * iterations_left(done, run.residual, self._space.size)))
            paused = isinstance(verdict, Inconclusive) and verdict.cause is Cause.ITERATION_LIMIT
            gives_up = resumes and verdict.strict and given.origin is Origin.COMPLETE_FACTOR
            if done >= limit or not (failed or (paused and not gives_up)):
                return verdict

    def _run(
        self,
        rows: Equilibration,
        active: Mask | None,
        strict: bool,
        given: Preconditioner,
        limit: int,
        resumes: bool,
    ) -> tuple[Verdict, CGResult]:
        """Return the verdict of one CG run, and that run."""
        cg, scale, error = self._preconditioners.cg, rows.scale, self._error(rows)
        absolute = self._absolute_tolerance(rows, strict, given.origin)
        shift = float(tolerance(absolute, 1.0, rows.typical, error, self._tuning))
        g, extra = self._point.g if active is None else without(active, self._point.g), None
        if scale is not None:
            # CG adds one shift to all variables, and the operator adds the rest of each one's ε.
            g = scale * g
            extra = tolerance(absolute, scale, rows.typical, error, self._tuning) - shift
        operator = reduced(self._hessian, active, scale, extra)
        inverse, b = (IDENTITY, None) if resumes else self._start(given, active, scale)
        verdict, run = check_curvature(cg, operator, inverse, shift, b, limit, g)

        promised = tolerance(math.sqrt(self._options.gtol), 1.0, rows.typical, error, self._tuning)
        is_strict = scale is not None or shift < float(promised)
        if (
            isinstance(verdict, Verified)
            and strict
            and (d := self._faint_direction(rows, shift, g))
        ):
            verdict, is_strict = NegativeCurvature(d), True
        if isinstance(verdict, NegativeCurvature):
            verdict = NegativeCurvature(unscaled_direction(verdict.d, scale, self._space))
        return verdict._replace(strict=is_strict), run

    def _start(
        self, given: Preconditioner, active: Mask | None, scale: Array | None
    ) -> tuple[Inverse, Array]:
        """Return M⁻¹ and the random right-hand side for a new run of the check."""
        space, inverse = self._space, IDENTITY
        if given.origin is not Origin.USER or self._is_positive_definite(given.inverse, active):
            inverse = self._in_scaled_variables(given, scale)
        self._unpreconditioned = inverse is IDENTITY
        has_memory = not (space.distributed or self._options.max_vectors)
        if space.size <= self._tuning.small_n and has_memory:
            inverse = reorthogonalized(inverse, space)
        return inverse, self._random_start(active)

    def _faint_direction(
        self, rows: Equilibration, shift: float, g: Array
    ) -> CurvatureDirection | None:
        """Return any negative curvature that the last run met, but that its `shift` let pass.

        With no preconditioner, the Ritz values less the shift are those of H itself.
        """
        if not (self._unpreconditioned and self._options.unit_free):
            return None
        cg, error = self._preconditioners.cg, self._error(rows) * rows.typical
        least = max(tightened(self._options.gtol, self._point.gnorm), error)
        if not cg.leftmost_ritz_value() - shift < -least:
            return None
        return cg.curvature_direction(g, True, -least / 2)

    def _absolute_tolerance(self, rows: Equilibration, strict: bool, origin: Origin) -> float:
        """Return the most that ε may be in the user's variables.

        A smaller ε costs CG more iterations, unless it has a complete factor.
        """
        options, promised = self._options, math.sqrt(self._options.gtol)
        if origin is not Origin.COMPLETE_FACTOR:
            return promised
        negligible = self._tuning.negligible_curvature * rows.typical
        if not strict:
            return min(promised, negligible)
        # The factor takes one shift, so all variables get the least of their tolerances.
        largest = 1.0 if rows.scale is None else self._space.norm_of(rows.scale, math.inf)
        wanted = tightened(options.gtol, self._point.gnorm) if options.unit_free else promised
        return min(wanted, negligible / largest / largest)

    def _iteration_limit(self) -> int:
        if not self._options.quick_check:
            return min(10 * self._space.size + 100, _MAX_CHECK_ITERATIONS)
        return self._tuning.quick_products

    def _error(self, rows: Equilibration) -> float:
        # The asymmetry is one sample of the error, and may be a small one.
        return max(self._hessian.noise, 3 * rows.asymmetry)

    def _equilibrate(self, rescale: bool) -> Equilibration:
        hessian, space, start = self._hessian, self._space, None
        hessian.move_to(self._point.x, self._point.g)
        if rescale and isinstance(hessian, FromGradients):
            # One difference serves all variables only if it moves each by about its own step.
            shortest = space.smallest(float(hessian.steps.min(initial=math.inf)))
            if space.norm_of(hessian.steps, math.inf) > _MAX_STEP_SPREAD * shortest:
                start = hessian.steps / shortest
        is_small = self._is_small if rescale else None
        rows = equilibrate(hessian, self._strongly_active, self._random, is_small, start)
        if not rows.typical < math.inf:
            raise hessian.not_finite()
        return rows

    @functools.cached_property
    def _unscaled_rows(self) -> Equilibration:
        return self._equilibrate(rescale=False)

    def _is_small(self, sizes: Array, typical: float, scaled: bool) -> Mask:
        limit, gtol = self._tuning.small_row * typical, self._options.gtol
        # Only an absolute test that holds on the gradient makes an absolute curvature meaningful.
        if not scaled and 0 < gtol >= self._point.gnorm:
            # A row may owe its size to a stiffer variable, and have a diagonal of row² / typical.
            limit = min(limit, gtol**0.25 * math.sqrt(typical))
        return sizes < limit

    def _in_scaled_variables(self, given: Preconditioner, scale: Array | None) -> Inverse:
        """Return the preconditioner for S H S. S alone serves where M cannot know the scales."""
        inverse, space = given.inverse, self._space
        if scale is None or inverse is IDENTITY:
            return inverse
        spread = space.norm(scale) / math.sqrt(space.size)
        too_wide = self._options.unit_free and spread > _MAX_SPREAD
        if too_wide or (self._stalled and given.origin is Origin.PAIRS):
            return IDENTITY

        def scaled(r: Array) -> Array:
            return apply_inverse(inverse, r / scale, space) / scale

        return Inverse(external=scaled, name=inverse.name)

    def _random_start(self, active: Mask | None) -> Array:
        b = self._random.standard_normal(out=self._preconditioners.cg.s)
        if active is not None:
            b[active] = 0.0
        return b

    def _is_positive_definite(self, inverse: Inverse, active: Mask | None) -> bool:
        """Put a user's M⁻¹ to the same check as H, with no shift. It takes no product with H."""
        space = self._space
        assert inverse.external is not None
        operator = FromAction(inverse.external, space, Budget(space))
        small_row = self._tuning.small_row
        rows = equilibrate(
            operator, active, self._random, lambda sizes, typical, _: sizes < small_row * typical
        )
        if not 0 < rows.typical < math.inf:
            raise Halt(Status.BAD_PRECONDITIONER)
        b, rules = self._random_start(active), check_rules(0.0, _MAX_PRECONDITIONER_TEST)
        run = self._preconditioners.cg.run(
            b, space.norm(b), IDENTITY, rules, False, reduced(operator, active, rows.scale)
        )
        if run.indefinite:
            raise Halt(Status.BAD_PRECONDITIONER)
        return run.exit is CGExit.CONVERGED
