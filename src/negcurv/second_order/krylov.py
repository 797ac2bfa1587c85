"""A large H, as CG sees it in variables that even out its rows."""

import functools
import math
from typing import Any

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
from negcurv.krylov.cg import IN_CACHE
from negcurv.krylov.check import (
    Cause,
    Inconclusive,
    NegativeCurvature,
    Verdict,
    Verified,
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
from negcurv.second_order.model import either, tolerance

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

    is_whole = False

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
        self.free = np.ones(point.x.size, bool) if strongly_active is None else ~strongly_active
        self._rows = rows = self._equilibrate(rescale=self._tuning.deep_check)
        self.zero_rows, self.rounding_rows = rows.zero_rows, rows.rounding_rows
        self.scale, self.error = rows.scale, self._error(rows)
        self._cost_before = preconditioners.cost

    def product(self, v: Array) -> Array:
        """Return H v."""
        self._hessian.move_to(self._point.x, self._point.g)
        return self._hessian.product(v)

    @property
    def diagonal(self) -> Array:
        """The size of each diagonal entry, if the scaled rows are all typical."""
        squares = 1.0 if self.scale is None else self.scale**2
        return np.where(self.free, self._rows.typical / squares, 0.0)

    def unresolved(self) -> list[Array]:
        """Return one direction downhill in all the variables whose rows are zero or rounding."""
        if (unmoved := either(self.zero_rows, self.rounding_rows)) is None:
            return []
        d = -np.sign(self._point.g) * unmoved * (np.abs(self._point.x) + 1)
        return [d] if self._space.any(bool(d.any())) else []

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
        """Check H + εI, and where the shift has mattered look below it."""
        self._hessian.move_to(self._point.x, self._point.g)
        rows = self._rows if strict or self.scale is None else self._unscaled_rows
        tuning, scale, error = self._tuning, rows.scale, self._error(rows)
        if rows.typical == 0:
            return Verified(0.0)  # H v = 0 for a random v, so H = 0.
        if self.error > tuning.largest_product_error:
            return Inconclusive(Cause.NOISY_PRODUCTS)  # In any units, some rows are all error.
        if error > tuning.largest_tolerance:
            verdict: Verdict = Inconclusive(Cause.NOISY_PRODUCTS)
        else:
            verdict = self._check_with_shift(rows, active)
        if isinstance(verdict, NegativeCurvature):
            return NegativeCurvature(self._unscaled(verdict.d, scale), strict=scale is not None)
        retries = isinstance(verdict, Inconclusive) and not self._options.quick_check
        return self.check(active, False) if retries and scale is not None else verdict

    def _check_with_shift(self, rows: Equilibration, active: Mask | None) -> Verdict:
        cg, scale, error = self._preconditioners.cg, rows.scale, self._error(rows)
        absolute, limit = math.sqrt(self._options.gtol), self._iteration_limit(scale is not None)
        shift = float(tolerance(absolute, 1.0, rows.typical, error, self._tuning))
        shifts: Any = shift
        least = shift  # The least of the tolerances, in the user's variables.
        if scale is not None:
            shifts = tolerance(absolute, scale, rows.typical, error, self._tuning)
            least = 1 / self._space.norm_of(scale**2 / shifts, math.inf)
        # CG adds one shift to all variables, and the operator adds the rest of each one's ε.
        operator = reduced(self._hessian, active, scale, None if scale is None else shifts - shift)
        b = self._random_start(either(active, rows.zero_rows), np.empty(self._space.n))
        if self._passes_unshifted(b, active, scale):
            return Verified(error * rows.typical)
        run, inverse = self._search(operator, b, shift, least, limit, active, scale)
        g = self._point.g if active is None else without(active, self._point.g)
        g = g if scale is None else scale * g
        if run.indefinite or run.breakdown:
            d = cg.curvature_direction(g, confirm=True, ceiling=-shift / 2)
            return NegativeCurvature(d) if d else Inconclusive(Cause.UNCONFIRMED_CURVATURE)
        if run.exit is not CGExit.CONVERGED:
            return Inconclusive(Cause.ITERATION_LIMIT)
        if self._options.quick_check or not self._tuning.deep_check:
            return Verified(shift)
        # s = -(H + εI)⁻¹b, so εs keeps b's whole component along any eigenvalue from -ε to 0.
        soft = np.multiply(cg.s, shifts, out=b)
        image = apply_inverse(inverse, soft, self._space)
        image *= shifts
        clear = self._tuning.clear_curvature * self._space.norm(image)
        del image
        if cg.leftmost_ritz_value() * self._space.norm(soft) >= clear:
            return Verified(shift)
        return self._look_below(Verified(shift), soft, least, g, active, scale)

    def _passes_unshifted(self, b: Array, active: Mask | None, scale: Array | None) -> bool:
        """Say whether CG shows at once, on a complete factor, that H needs no shift."""
        preconditioners, limit = self._preconditioners, self._tuning.unshifted_iterations
        preconditioners.improve(self._point, active, 0.0, 0)
        if preconditioners.current(self._point, active, 0).origin is not Origin.COMPLETE_FACTOR:
            return False
        operator = reduced(self._hessian, active, scale)
        return self._search(operator, b, 0.0, 0.0, limit, active, scale)[0].exit is CGExit.CONVERGED

    def _look_below(
        self,
        verified: Verified,
        soft: Array,
        shift: float,
        g: Array,
        active: Mask | None,
        scale: Array | None,
    ) -> Verified:
        """Run CG with no shift on the `soft` part of the random start, within a budget."""
        preconditioners, point, least = self._preconditioners, self._point, 0.0
        limit = self._deep_limit(soft)
        # Inertia costs no product, and shows about the least shift that H needs.
        if preconditioners.current(point, active, 0).origin is Origin.COMPLETE_FACTOR:
            for least in (0.0, 1e-9 * shift, 1e-6 * shift, 1e-3 * shift, shift):
                preconditioners.improve(point, active, least, 0)
                if preconditioners.current(point, active, 0).origin is Origin.COMPLETE_FACTOR:
                    break
        operator = reduced(self._hessian, active, scale)
        run, _ = self._search(operator, soft, 0.0, least, limit, active, scale)
        if run.indefinite or run.breakdown:
            # Given products show the rounding of a null space, which f would only repeat.
            rounding = 0.0 if self._hessian.differenced else self._hessian.noise
            d = preconditioners.cg.curvature_direction(g, True, -rounding * self._rows.typical)
            return verified._replace(faint=(self._unscaled(d, scale),) if d else ())
        return verified

    def _deep_limit(self, soft: Array) -> int:
        """Return the iterations that the search below the tolerance may take."""
        tuning, cost = self._tuning, self._preconditioners.cost
        share = tuning.deep_share
        if self._cost_before <= tuning.short_run * cost:
            share = tuning.short_run_share
        # Each eigenvalue near 0 adds about 1 to ‖soft‖².
        elif self._space.norm(soft) ** 2 <= tuning.few_soft_modes:
            share = tuning.few_modes_share
        return min(tuning.deep_iterations + int(share * cost), _MAX_CHECK_ITERATIONS)

    def _search(
        self,
        operator: Hessian,
        b: Array,
        shift: float,
        factor_shift: float,
        limit: int,
        active: Mask | None,
        scale: Array | None,
    ) -> tuple[CGResult, Inverse]:
        """Run CG until it decides, pausing wherever a better preconditioner may be due."""
        preconditioners, point, space = self._preconditioners, self._point, self._space
        cg, version, done, justified = preconditioners.cg, None, 0, 0
        while True:
            preconditioners.improve(point, active, factor_shift, justified)
            given = preconditioners.current(point, active, justified)
            allowed = int(max(min(given.limit, limit - done), 1))
            # A restart would lose what CG has learnt, so it takes a new preconditioner.
            if given.version == version:
                run = cg.resume(allowed)
            else:
                inverse, version = self._inverse(given, active, scale), given.version
                rules = check_rules(shift, allowed, shift > 0)
                store = space.max_local_size <= IN_CACHE
                run = cg.run(b, space.norm(b), self._orthogonal(inverse), rules, store, operator)
            failed, done = preconditioners.record(run), done + run.iterations
            # A long check justifies a factor, unless it is about to end.
            justified = int(min(done, 2 * iterations_left(done, run.residual, space.size)))
            paused = run.exit is CGExit.MAX_ITERATIONS and not (run.indefinite or run.breakdown)
            if done >= limit or not (failed or paused):
                return run, inverse

    def _unscaled(self, d: CurvatureDirection, scale: Array | None) -> CurvatureDirection:
        """Return a direction of H that leaves alone the variables which do not affect f."""
        if self.zero_rows is not None:
            scale = without(self.zero_rows, np.ones(self._space.n) if scale is None else scale)
        return unscaled_direction(d, scale, self._space)

    def _inverse(self, given: Preconditioner, active: Mask | None, scale: Array | None) -> Inverse:
        if given.origin is Origin.USER and not self._is_positive_definite(given.inverse, active):
            return IDENTITY
        return self._in_scaled_variables(given, scale)

    def _orthogonal(self, inverse: Inverse) -> Inverse:
        space = self._space
        has_memory = not (space.distributed or self._options.max_vectors)
        small = space.size <= self._tuning.small_n
        return reorthogonalized(inverse, space) if small and has_memory else inverse

    def _iteration_limit(self, scaled: bool) -> int:
        if self._options.quick_check:
            return self._tuning.quick_products
        limit = min(10 * self._space.size + 100, _MAX_CHECK_ITERATIONS)
        if scaled:
            return min(limit, int(self._tuning.scaled_check + self._preconditioners.cost))
        return limit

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
        exact = given.origin is Origin.COMPLETE_FACTOR and not self._hessian.differenced
        too_wide = self._options.unit_free and spread > _MAX_SPREAD and not exact
        if too_wide or (self._stalled and given.origin is Origin.PAIRS):
            return IDENTITY

        def scaled(r: Array) -> Array:
            return apply_inverse(inverse, r / scale, space) / scale

        return Inverse(external=scaled, name=inverse.name)

    def _random_start(self, active: Mask | None, out: Array) -> Array:
        b = self._random.standard_normal(out=out)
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
        b = self._random_start(active, self._preconditioners.cg.s)
        rules = check_rules(0.0, _MAX_PRECONDITIONER_TEST)
        run = self._preconditioners.cg.run(
            b, space.norm(b), IDENTITY, rules, False, reduced(operator, active, rows.scale)
        )
        if run.indefinite:
            raise Halt(Status.BAD_PRECONDITIONER)
        return run.exit is CGExit.CONVERGED
