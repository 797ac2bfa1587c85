"""All that is learnt about one iterate that looks final, stalled or suspect."""

import functools
from collections.abc import Callable

import numpy as np

from negcurv.backend.compiled import EPS
from negcurv.evaluation.fitting import fit_to_values, steps_are_confirmed
from negcurv.evaluation.noise import NO_NOISE, measure_noise
from negcurv.evaluation.objective import Point
from negcurv.evaluation.sizes import sizes_at
from negcurv.hessian.differenced import FromGradients
from negcurv.hessian.step_search import fit_products
from negcurv.krylov.check import Cause, Inconclusive, NegativeCurvature, Verified
from negcurv.options import Stream
from negcurv.second_order.curvature import Curvature
from negcurv.second_order.model import HessianModel, change_over
from negcurv.second_order.trial import Trials
from negcurv.solver import findings, products, stopping
from negcurv.solver.audit import audit
from negcurv.solver.newton_step import Context, NewtonStep, NewtonsTest
from negcurv.solver.setting import Setting
from negcurv.solver.stopping import Action, Evidence, NewtonTest, decide
from negcurv.steps.line_function import Obstacle

# Sizes that are still wrong after this many changes come from H's own errors.
_RESIZINGS = 2


class Examination:
    """Gathers evidence at one iterate, as `decide` asks. It is thrown away when x moves.

    Attributes
    ----------
    curvature : Curvature or None
        H, once it has been measured.
    newton : NewtonStep or None
        The outcome of Newton's test.
    """

    def __init__(self, setting: Setting, point: Point):
        self._setting, self.point = setting, point
        self._objective, self._schedule = objective, _ = setting.objective, setting.schedule
        self._options, self._tuning = setting.options, setting.options.tuning
        self.policy = stopping.policy(setting.options, objective.differenced)
        self.evidence = Evidence(False, setting.record.nit >= objective.budget.maxiter)
        self.curvature: Curvature | None = None
        self.newton: NewtonStep | None = None
        # The products of a measurement of H, which count as the check's once it uses them.
        self._measured_products = self._resizings = 0

    @np.errstate(all="ignore")
    def advance(self) -> Action:
        """Gather evidence until the run must step or end, and say how."""
        while (action := decide(self.evidence, self.policy)) in _GATHER:
            _GATHER[action](self)
        return action

    def note_gradient(self, gnorm: float) -> None:
        """Note what follows if the gradient, whose norm for the user is `gnorm`, is small."""
        if gnorm > self._options.gtol:
            return
        point, evidence, schedule = self.point, self.evidence, self._schedule
        evidence.small_gradient = not (self.policy.absolute and self._setting.is_coarse(point))
        evidence.zero_gradient = point.gnorm == 0 and not self._objective.differenced
        little_left, steps = schedule.little_is_left(point), schedule.progress.steps
        evidence.overdue = schedule.is_overdue()
        if steps >= schedule.dates.next_test:
            evidence.nearly_converged = little_left or evidence.overdue
        evidence.lower_point = self._has_lower_point()
        # At the start, no step has yet shown that the derivatives lead downhill.
        evidence.audit_due = evidence.small_gradient and not self._setting.record.nit

    def note_step(self, old: Point, cut_short: bool, edge: Obstacle | None) -> None:
        """Add what the step from `old` has shown. It may have met the `edge` of the domain."""
        setting, objective, schedule = self._setting, self._objective, self._schedule
        evidence, point, record = self.evidence, self.point, setting.record
        if self.policy.tests_change and not cut_short:
            evidence.small_change = setting.is_small_change(old, point)
            evidence.lower_point = evidence.small_change and self._has_lower_point()
        if edge and schedule.progress.on_tail:
            little = self._tuning.tail_gain * schedule.decrease(point)
            evidence.tail_blocked = old.f - point.f <= little
        evidence.extrapolation_due = schedule.progress.ray is not None
        # The edge of the domain explains many calls, and hinders an audit's differences.
        evidence.audit_due = schedule.audit_is_due() and not edge
        steers = objective.differenced or (
            setting.hessian.differenced and setting.steers_by_products()
        )
        if (evidence.audit_due or record.nit == 1) and steers:
            doubt = evidence.audit_due or findings.looks_like_float32(objective, point)
            evidence.differences_in_doubt = doubt

    def note_stall(self, for_good: bool) -> None:
        """Note that the steps get nowhere from here."""
        evidence = self.evidence
        evidence.stalled, evidence.stalled_for_good = True, for_good
        evidence.noise_measured = self._knows_noise()
        evidence.lower_point = self._has_lower_point()
        self._forget_hessian()

    def note_extrapolation(self) -> None:
        """Note that the run has followed its ray."""
        self.evidence.extrapolation_due = False

    def note_recovery(self, succeeded: bool) -> None:
        """Note that Newton's step after a stall has led here, or has failed from here."""
        self.evidence.newton_recovery |= succeeded
        self.evidence.newton_step_failed |= not succeeded

    def note_no_gain(self) -> None:
        """Note that f did not fall along the direction that the check has found."""
        evidence, verdict = self.evidence, self.evidence.verdict
        assert isinstance(verdict, NegativeCurvature)
        degenerate = findings.touches_bounds(self._objective, self.point, verdict.d.vector != 0)
        cause = Cause.DEGENERATE_BOUNDS if degenerate else Cause.UNCONFIRMED_CURVATURE
        evidence.verdict, evidence.strict_check_failed = Inconclusive(cause), verdict.strict

    def use_products(self, setting: Setting) -> None:
        """Go on with the products of another `setting`."""
        self._setting, evidence = setting, self.evidence
        self._forget_hessian()
        evidence.differences_fitted = evidence.wrong_products = evidence.products_tested = False
        evidence.newton_step_failed = evidence.stalled_for_good = False

    def give_up(self) -> None:
        """End the examination of a stationary point, as a budget has run out."""
        self._objective.budget.count_as_check(self._measured_products)
        self.evidence.out_of_budget = True
        self.evidence.verdict = Inconclusive(Cause.BUDGET) if self.policy.checks_curvature else None

    def least_gain(self, strict: bool) -> float:
        """Return what a step along negative curvature must gain.

        What only a strict check shows must prove itself on f, as must a saddle after a stall.
        """
        point, schedule = self.point, self._schedule
        least, decrease = findings.least_gain(point, self._options), schedule.decrease(point)
        if strict or schedule.progress.stalls:
            sizes, space = self._objective.sizes.at(point.x), self._objective.space
            rounding = EPS * min(decrease, change_over(self._model, sizes, space))
            negligible = self._tuning.negligible_gain * min(decrease, abs(point.f))
            return max(least, negligible, rounding, schedule.value_noise(point.f))
        return least

    def _measure_noise(self) -> None:
        objective, point, evidence = self._objective, self.point, self.evidence
        if self.curvature:
            self._resizes()
        random = self._setting.streams[Stream.NOISE]
        measure = functools.partial(measure_noise, objective, point, random)
        # The rounding error of a sum of squares grows with f, so rays that keep f small go first.
        noise = measure(scale := min(self._scale(), self._tuning.fall_over_f * abs(point.f)))
        if scale < self._scale() and not (noise.value or noise.gradient_norm):
            noise = measure(scale := self._scale())
        # Without jac every difference rests on this one number, which by chance may be far too low.
        if objective.differenced:
            noise = max(noise, measure(scale), key=lambda noise: noise.value)
        self._schedule.note_noise(noise)
        evidence.noise_measured, evidence.newton = True, None
        evidence.differences_fitted &= not objective.differenced
        evidence.lower_point = self._has_lower_point()

    def _fit_differences(self) -> None:
        objective, hessian, _, schedule, record, options, streams, _ = self._setting
        point, evidence = self.point, self.evidence
        if not (self._tuning.adapts_sizes and (objective.differenced or hessian.differenced)):
            evidence.differences_fitted = True
            return
        error = findings.value_error(objective, point, schedule.noise)
        if not objective.differenced:
            # Rows that are zero or rounding are no reason to change the steps of the others.
            spoilt = (
                not self.curvature or self.curvature.model.error > self._tuning.largest_tolerance
            )
            noise = schedule.noise.gradient if self._knows_noise() else None
            in_doubt = evidence.differences_in_doubt and spoilt
            fit = fit_products(objective, point, streams[Stream.AUDIT], noise, in_doubt)
        elif self._knows_noise():
            negligible = self._tuning.parabola_error * self._scale()
            fit = fit_to_values(objective, point, error, negligible)
        else:
            # Steps that hold need no fit. For any others, noise must be told from truncation.
            holds = not evidence.hessian_measured and steps_are_confirmed(objective, point, error)
            evidence.differences_fitted, evidence.noise_suspected = holds, not holds
            return
        if evidence.hessian_measured:
            schedule.note_fit()
        evidence.differences_fitted = True
        steps = objective.steps(point.x)
        objective.use_sizes(fit.sizes, fit.error)
        changed = not np.allclose(steps, objective.steps(point.x), atol=0)
        if fit.differences or objective.space.any(changed):
            self._forget_hessian()
        if fit.differences:
            objective.attach_differences(point, fit.differences)
            coarse = self.policy.absolute and self._setting.is_coarse(point)
            evidence.small_gradient = record.gnorm(point) <= options.gtol and not coarse

    def _audit(self) -> None:
        setting, point, evidence = self._setting, self.point, self.evidence
        verdict, derived = evidence.verdict, setting.hessian.derived
        self._schedule.note_audit()
        setting.preconditioners.release()
        # Products are audited where they have led nowhere, steer the run, or have yet to meet f.
        in_vain = isinstance(verdict, Inconclusive) and verdict.cause is Cause.UNCONFIRMED_CURVATURE
        due = evidence.audit_due and (setting.steers_by_products() or not setting.record.nit)
        in_doubt, evidence.products_in_doubt = evidence.products_in_doubt, False
        suspect = evidence.stalled or in_vain or due or in_doubt
        fault = audit(setting, point, with_products=suspect and not derived)
        # Near the answer differences can take over from an approximation, such as Gauss-Newton's.
        if fault and not (fault.approximates and (evidence.stalled or in_doubt)):
            raise fault.halt
        untested = derived and self._objective.budget.products > 0 and not evidence.products_tested
        evidence.wrong_products = (
            bool(fault) or in_doubt or (untested and not products.given_agree(setting, point))
        )
        evidence.audited = True

    def _test_products(self) -> None:
        setting, point, evidence = self._setting, self.point, self.evidence
        hessian, model, newton = setting.hessian, self._model, evidence.newton
        evidence.products_tested = True
        if self._objective.differenced:
            return
        if not isinstance(hessian, FromGradients):
            test = products.examine_given(setting, point, model)
            evidence.products_in_doubt = not test.holds
        else:
            running_off = newton is not None and newton.running_off
            test = products.examine_differenced(setting, point, model, running_off)
            evidence.unconfirmed_products = not (test.holds or test.steps)
            if test.steps:
                self._forget_hessian()
                hessian.use_steps(test.steps)
                evidence.differences_fitted = True
                # Newton's test has tried on f what the old steps left in doubt, if they were right.
                evidence.newton = newton if test.holds or model.error > test.steps.error else None
        evidence.gradient_confirmed = test.gradient_confirmed

    def _try_curvature(self) -> None:
        objective, point, evidence = self._objective, self.point, self.evidence
        verdict, least = evidence.verdict, self.least_gain(True)
        assert isinstance(verdict, Verified | Inconclusive)
        if self.policy.absolute or evidence.small_change:
            # Beside a curved valley of minimizers, such curvature gains what the gradient would.
            diagonal = self._model.diagonal
            jacobi = np.divide(point.g, diagonal, where=diagonal > 0, out=np.zeros(diagonal.size))
            left = max(self._schedule.progress.expected_gain, objective.space.dot(point.g, jacobi))
            least = max(least, left)
        trials = Trials(objective, self._setting.limits, point, least)
        for d in verdict.faint:
            if lower := trials.along_curvature(d):
                is_plain = point.f - lower.f > self._tuning.plain_gain * self._scale() > 0
                if is_plain or self._knows_noise():
                    evidence.verdict = NegativeCurvature(d, True, lower)
                else:
                    evidence.noise_suspected = True
                return
        evidence.verdict = verdict._replace(faint=())

    def _measure_hessian(self) -> None:
        objective, hessian, preconditioners, schedule, _, options, streams, _ = self._setting
        evidence, least_multiplier, before = self.evidence, options.gtol, objective.budget.products
        if options.unit_free:
            least_multiplier *= min(1.0, schedule.first_gnorm)
        stalled, self.curvature = evidence.stalled or evidence.newton_recovery, None
        try:
            self.curvature = Curvature(
                objective, hessian, self.point, options, preconditioners, streams,
                least_multiplier, stalled,
            )  # fmt: skip
        finally:
            self._measured_products = objective.budget.products - before
        rests_on_sizes = self.curvature.model.rounding_rows is not None or self._knows_noise()
        if rests_on_sizes and self._resizes():
            return
        in_noise = schedule.is_in_noise(self.point)
        model = self.curvature.model
        spoilt = model.error > self._tuning.largest_tolerance and not model.is_whole
        evidence.noisy_products = in_noise and spoilt and self._tuning.adapts_sizes
        # Doubts that one fit has not cleared come from H itself, and only a stall reopens them.
        doubted = not schedule.dates.has_fitted and self.curvature.doubts_differences(self.point)
        evidence.hessian_measured, evidence.differences_in_doubt = True, doubted

    def _resizes(self) -> bool:
        """Take the sizes from the iterate and its H, and say whether they were wrong."""
        objective, point, evidence = self._objective, self.point, self.evidence
        model = self._model
        if not (model.is_whole and self._tuning.adapts_sizes and self._resizings < _RESIZINGS):
            return False
        if self._schedule.is_at_pole(point):
            return False  # Sizes that follow x into a pole would never let the run end.
        sizes = sizes_at(point.x, point.f, model.diagonal, objective.sizes, objective.space)
        if sizes is None:
            return False
        self._resizings += 1
        objective.use_sizes(sizes)
        self._schedule.note_noise(NO_NOISE)
        evidence.noise_measured = evidence.differences_fitted = False
        evidence.noise_suspected = objective.differenced
        self._forget_hessian()
        return True

    def _test_newton_step(self) -> None:
        evidence, schedule, point = self.evidence, self._schedule, self.point
        assert self.curvature is not None
        # On differences across kinks CG never converges, so a long run that failed is not repeated
        # unless its step delivered.
        failed = schedule.dates.long_test_failed and not evidence.newton_recovery
        must_converge = not (evidence.small_gradient or failed)
        context = Context(
            schedule.decrease(point),
            schedule.noise if self._knows_noise() else None,
            findings.least_gain(point, self._options),
            self.curvature.newton_limit(must_converge),
            schedule.dates.last_decrement,
            schedule.dates.last_norm,
            schedule.progress.on_tail,
            evidence.tail_blocked,
            evidence.small_gradient,
            evidence.stalled_for_good and not schedule.progress.obstacle,
        )
        model, limits = self.curvature.model, self._setting.limits
        newton = NewtonsTest(self._objective, limits, point, model, context, self._tuning).run()
        if schedule.is_at_pole(point):
            newton = newton._replace(test=NewtonTest(diverges=True))
        self.newton, evidence.newton = newton, newton.test
        settled = evidence.small_gradient and newton.test.f_has_settled
        schedule.note_test(newton, settled, failed or (must_converge and not newton.pair.newton))

    def _check_curvature(self, strict: bool = True) -> None:
        assert self.curvature is not None
        budget = self._objective.budget
        before, self._measured_products = budget.products - self._measured_products, 0
        self.evidence.strict_check_failed = False
        try:
            verdict = self.curvature.check(self.point, strict)
        finally:
            budget.count_as_check(budget.products - before)
        if isinstance(verdict, Verified) and self.evidence.unconfirmed_products:
            verdict = Inconclusive(Cause.NOISY_PRODUCTS, verdict.faint)
        self.evidence.verdict = verdict

    def _forget_hessian(self) -> None:
        evidence, self.curvature = self.evidence, None
        evidence.hessian_measured, evidence.newton, evidence.verdict = False, None, None
        self._setting.preconditioners.release()

    @property
    def _model(self) -> HessianModel:
        assert self.curvature is not None
        return self.curvature.model

    def _scale(self) -> float:
        return max(self._schedule.decrease(self.point), abs(self.point.f))

    def _has_lower_point(self) -> bool:
        tuning, schedule, point = self._tuning, self._schedule, self.point
        negligible = tuning.noise_margin * schedule.value_noise(point.f)
        decrease = schedule.decrease(point)
        # A bad start excuses no gap that is plain beside f itself, unless f tends to 0.
        negligible += tuning.negligible_gain * min(decrease, tuning.fall_over_f * abs(point.f))
        negligible += EPS**2 * decrease
        return tuning.returns_to_lowest and findings.has_lower_point(
            self._objective, point, negligible
        )

    def _knows_noise(self) -> bool:
        schedule, f = self._schedule, self.point.f
        return self.evidence.noise_measured or schedule.noise.holds_at(f, schedule.value_noise(f))


_GATHER: dict[Action, Callable[[Examination], None]] = {
    Action.MEASURE_NOISE: Examination._measure_noise,
    Action.FIT_DIFFERENCES: Examination._fit_differences,
    Action.AUDIT: Examination._audit,
    Action.MEASURE_HESSIAN: Examination._measure_hessian,
    Action.TEST_NEWTON_STEP: Examination._test_newton_step,
    Action.TEST_PRODUCTS: Examination._test_products,
    Action.TRY_CURVATURE: Examination._try_curvature,
    Action.CHECK_CURVATURE: Examination._check_curvature,
    Action.RECHECK_CURVATURE: functools.partial(Examination._check_curvature, strict=False),
}
