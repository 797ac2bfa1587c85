"""The outer loop. It owns the iterate, gathers the evidence, and does what `decide` says."""

import functools
import math
import sys
from collections import deque
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.resumable import State
from negcurv.directions.descent import Descent
from negcurv.directions.pair import QUASI_NEWTON, STEEPEST_DESCENT, DescentPair, Step
from negcurv.directions.quasi_newton import quasi_newton_pair
from negcurv.evaluation.box import Mask
from negcurv.evaluation.derivatives import products_agree
from negcurv.evaluation.fitting import fit_to_gradients, fit_to_values, steps_are_confirmed
from negcurv.evaluation.noise import DEVIATIONS, NO_NOISE, measure_noise
from negcurv.evaluation.objective import Objective, Point
from negcurv.evaluation.sizes import Sizes
from negcurv.hessian.differenced import FromGradients
from negcurv.hessian.operator import Hessian, ProductNotFinite
from negcurv.krylov.check import Cause, Inconclusive, NegativeCurvature
from negcurv.methods import METHODS, load
from negcurv.options import Options, Stream
from negcurv.result import HISTORY, Halt, Status
from negcurv.second_order.curvature import Curvature
from negcurv.solver import findings, messages, stopping
from negcurv.solver.audit import audit, step_confirms_gradient
from negcurv.solver.newton_step import ROUNDING, Context, NewtonStep, examine_newton_step
from negcurv.solver.progress import Progress
from negcurv.solver.record import Record, Units
from negcurv.solver.start import differentiate_start, search_limits
from negcurv.solver.stopping import STEP, Action, Evidence, decide
from negcurv.steps.adaptive import Adaptive
from negcurv.steps.line_function import LineFunction, NoStep, Obstacle, evaluate, move


class Run:
    """One minimization. Each of the `observers` is called with it after every iteration."""

    def __init__(
        self,
        objective: Objective,
        hessian: Hessian,
        options: Options,
        observers: list[Callable[["Run"], None]],
        units: Units | None = None,
    ):
        self.objective, self.options, self._observers = objective, options, observers
        self.space, self.budget, self.nit = objective.space, objective.budget, 0
        self.record = Record(objective, options.norm, units)
        self._tuning = options.tuning
        self._policy = stopping.policy(options, objective.differenced)
        self._use_products(hessian)
        self._noise, self._first_gnorm = NO_NOISE, math.inf
        self._best: Point | None = None
        self._newton: NewtonStep | None = None
        # The decrement and the norm of the last step that Newton's test gave.
        self._last_newton = math.inf, math.inf
        # The variables whose differences are in doubt, where None means all.
        self._doubted: Mask | None = None
        self._has_fitted = self._tries_unit_steps = self._long_test_failed = False
        # The step at which Newton's test may come again, and the cost at which it is overdue.
        self._next_test, self._deadline = 0, math.inf
        # The calls at which the next audit is due, and the step before which a check is premature.
        self._next_audit, self._next_check = self._tuning.first_audit, 0
        self._recent_values: deque[float] = deque(maxlen=min(options.memory + 1, sys.maxsize))

    def minimize(
        self, start: Callable[[], Any], recall: Callable[[Point], State] = lambda _: {}
    ) -> OptimizeResult:
        """Run from the point that `start` returns, which is not kept here, and give the result.

        Given that point, `recall` returns all or part of an earlier run's `state`.
        """
        try:
            self._begin(self.objective.at(start()), recall)
            while (action := decide(self._evidence, self._policy)) is not _SUCCESS:
                try:
                    self._step() if action is STEP else _ACTIONS[action](self)
                except Halt as halt:
                    self._recover(halt, action)
            ending = messages.success(self._evidence, self._policy, self._describe_noise)
        except Halt as halt:
            ending = messages.failure(halt.with_traceback(None))
            self._return_to_best(halt.status)
        except SystemError as error:
            if interrupt := _interrupt_behind(error):
                raise interrupt from None
            raise
        finally:
            self.descent.close()
        return self.report(
            **ending.fields(self.record.notes), history=np.array(self.record.history, HISTORY)
        )

    def user_x(self) -> Array:
        """Return a copy of the iterate, in the user's variables."""
        units = self.record.units
        return self.point.x * units.unit if units else self.point.x.copy()

    def report(self, **more: Any) -> OptimizeResult:
        """Return the current point and counts."""
        return self.record.result(self.point, **more)

    def state(self) -> State:
        """Return what another run needs to go on from the iterate. It is empty before the start."""
        if not hasattr(self, "_evidence"):
            return {}
        return {
            "descent": self.descent.state(),
            "progress": self._progress.state(),
            "rule": self._rule.state(),
            "sizes": self.objective.sizes._asdict(),
            "difference_error": self.objective.difference_error,
            "first_gnorm": self._first_gnorm,
            "value_noise": self._value_noise,
        }

    def _restore(self, state: State) -> None:
        self.descent.restore(state.get("descent", {}))
        self._progress.restore(state.get("progress", {}))
        self._rule.restore(state.get("rule", {}))
        self._first_gnorm = state.get("first_gnorm", self._first_gnorm)

    # The iterate, and what is known at it before any action.

    def _begin(self, point: Point, recall: Callable[[Point], State]) -> None:
        objective, options, record, self.point = self.objective, self.options, self.record, point
        try:
            if sized := "sizes" in (earlier := recall(point)):
                objective.use_sizes(Sizes(**earlier["sizes"]), earlier["difference_error"])
            differentiate_start(objective, point, options, record.units, sized)
        finally:
            if not point.has_gradient:
                point.g, point.gnorm = self.space.missing(), math.nan
            record.add_start(point)
        self._limits = search_limits(objective, point, options, record.units)
        self._rounding = max(ROUNDING, 8 * objective.value_precision)
        self._progress, self._best = Progress(point, self._tuning), point
        self._first_gnorm = self.space.norm(point.g) if objective.box else point.gnorm
        if earlier:
            self._restore(earlier)
        self._move_to(point)
        self._start_evidence(record.history[0][1])
        # No step has yet shown that the derivatives lead downhill.
        self._evidence.audit_due = self._evidence.small_gradient

    def _move_to(self, point: Point) -> None:
        self.point, best, f = point, self._best, point.f
        self._recent_values.append(f)
        # Changes in f up to this size say nothing.
        self._value_noise = self._rounding * abs(f)
        if self._noise.value:
            self._value_noise = max(self._value_noise, DEVIATIONS * self._noise.in_value(f))
        assert best is not None
        # Where f cannot tell two points apart, the gradient does.
        if f <= best.f or (f <= best.f + self._value_noise and point.gnorm < 0.5 * best.gnorm):
            self._best = point

    def _start_evidence(self, gnorm: float) -> None:
        """Note what is known at a new iterate, whose gradient has the norm `gnorm` for the user."""
        point, self._newton = self.point, None
        self._evidence = evidence = Evidence(False, self.nit >= self.budget.maxiter)
        if gnorm > self.options.gtol:
            return
        evidence.small_gradient = not (self._policy.absolute and self._is_coarse())
        evidence.zero_gradient = point.gnorm == 0 and not self.objective.differenced
        tuning, progress = self._tuning, self._progress
        share = tuning.small_gain if progress.on_tail else tuning.negligible_gain
        little_left = progress.expected_gain <= max(share * self._decrease(), EPS * abs(point.f))
        evidence.overdue = self._cost() >= self._deadline
        if self.nit >= self._next_test:
            evidence.nearly_converged = little_left or evidence.overdue
        if self.nit < self._next_check and point.gnorm:
            evidence.check_premature = not (little_left or evidence.out_of_iterations)
        evidence.lower_point = self._has_lower_point()
        if not evidence.small_gradient:
            self._note_stall()

    def _accept(self, line: LineFunction, pair: DescentPair, step: Step) -> None:
        old, obstacle = self.point, None
        if (
            line.trials > 1
            and step.alpha < 1
            and not (step.uses_d or self._tuning.published_searches)
        ):
            obstacle = findings.obstacle_of(line, step, self._tuning)
        stalled = self._progress.update(
            old,
            step.point,
            step.alpha,
            step.linear,
            step.alpha * pair.norm,
            line.noise,
            line.trials,
            obstacle,
        )
        self.descent.update(old, pair, step, line.noise, line.edge is not None)
        self._curvature.forget()
        self.nit += 1
        if self.nit == 1 and not self._tuning.published_searches:
            self._recent_values.clear()  # f(x0) is arbitrary, and would let a rule climb far.
        self._move_to(step.point)
        by_pairs = pair.kind is QUASI_NEWTON or pair.kind is STEEPEST_DESCENT
        adaptive = self._rule is self._escape_rule
        self._tries_unit_steps = by_pairs and adaptive and not self._limits.max_step
        self._start_evidence(self.record.add_step(pair, step))
        # The length of the first step is a guess, and says nothing of the distance left.
        cut_short = bool(obstacle or line.edge) or pair.kind is STEEPEST_DESCENT
        self._review_step(old, stalled, cut_short, line.edge)

    def _review_step(
        self, old: Point, stalled: bool, cut_short: bool = False, edge: Obstacle | None = None
    ) -> None:
        """Add what the step from `old` has shown to the evidence, and tell the observers."""
        evidence = self._evidence
        if stalled:
            self._note_stall()
        if self._policy.tests_change and not cut_short:
            evidence.small_change = self._is_small_change(old)
            evidence.lower_point = evidence.small_change and self._has_lower_point()
        may_audit = self._policy.audits and self._policy.checks_curvature
        may_stop = evidence.small_gradient or evidence.small_change
        if may_audit and may_stop and not self.hessian.derived:
            confirmed = step_confirms_gradient(self.objective, old, self.point, self._harmless())
            evidence.gradient_confirmed = confirmed
        if edge and self._progress.on_tail:
            evidence.tail_blocked = (
                old.f - self.point.f <= self._tuning.tail_gain * self._decrease()
            )
        evidence.extrapolation_due = self._progress.ray is not None
        # The edge of the domain explains many calls, and hinders an audit's differences.
        evidence.audit_due = self.objective.nfev >= self._next_audit and not edge
        if (evidence.audit_due or self.nit == 1) and self._steers_by_differences():
            doubt = evidence.audit_due or findings.looks_like_float32(self.objective, self.point)
            evidence.differences_in_doubt, self._doubted = doubt, None
        for observer in self._observers:
            observer(self)

    def _note_stall(self, obstacle: Obstacle | None = None) -> None:
        evidence, progress = self._evidence, self._progress
        if evidence.stalled:
            return progress.note_obstacle(obstacle)
        progress.count_stall(self.point, obstacle)
        evidence.stalled = True
        evidence.stalled_for_good = progress.stalls >= self._tuning.max_stalls
        evidence.noise_measured = self._knows_noise()
        evidence.lower_point = self._has_lower_point()
        self._forget_hessian()

    # Actions that take a step.

    def _step(self) -> None:
        if self.point.gnorm == 0:
            return self._note_stall()  # Differences have seen nothing.
        if self._tries_unit_steps and self.descent.next_from_pairs():
            return self._take_unit_steps()
        self._search(self.descent.find(self.point))

    def _take_unit_steps(self) -> None:
        """Take quasi-Newton steps for as long as they need no search and leave nothing to decide.

        Most steps are of this kind. They skip the objects that `_search` and `decide` work with.
        """
        objective, descent, progress = self.objective, self.descent, self._progress
        lbfgs, takes = descent.lbfgs, self._escape_rule.takes_unit_step
        assert lbfgs is not None
        gtol, level, first = self.options.gtol, self._limits.unbounded_level, self.nit
        last = first + 1 if self._observers or self._policy.tests_change else self.budget.maxiter
        self._curvature.forget()
        descent.release()
        s, new = np.empty(self.space.n), None
        while found := lbfgs.step(old := self.point, s):
            (slope, norm), noise = found, self._value_noise
            x, moved = move(objective, old.x, 1.0, s)
            new = evaluate(objective, x, old.x) if 0 < moved < math.inf else None
            if not (new and new.f >= level and takes(slope, new.f - old.f, noise)):
                break
            if not objective.differentiate(new):
                break
            stalled = progress.update(old, new, 1.0, slope, norm, noise)
            descent.update_again(old, new)
            self.nit += 1
            self._move_to(new)
            gnorm = self.record.add_unit_step(new)
            notable = stalled or progress.ray or gnorm <= gtol or objective.nfev >= self._next_audit
            if notable or self.nit >= last or not descent.next_from_pairs():
                self._start_evidence(gnorm)
                return self._review_step(old, stalled)
        if self.nit > first:
            self._start_evidence(gnorm)
        if found:
            self._search(quasi_newton_pair(s, *found), new)
        else:
            self._tries_unit_steps = False

    def _newton_step(self) -> None:
        assert self._newton is not None and self._best is not None
        pair, decrement, _ = self._newton
        evidence, old, best = self._evidence, self.point, self._best
        was_stalled = evidence.stalled
        if not ((pair.slope < 0 or pair.d) and self._search(pair)):
            self._note_stall()
            evidence.newton_step_failed = was_stalled
            return
        self._last_newton = decrement, pair.norm
        # While Newton's steps deliver what they promise, they are the only ones known to work.
        promised = max(self._value_noise, 0.01 * decrement, EPS**2 * self._decrease())
        delivered = old.f - self.point.f > promised or self.point.gnorm < 0.5 * best.gnorm
        self._evidence.newton_recovery = delivered and (was_stalled or evidence.newton_recovery)

    def _search(self, pair: DescentPair, known: Point | None = None) -> bool:
        """Say whether a search along the pair gave a step. Its first trial may be `known`."""
        self.record.ncg += pair.ncg
        if self.hessian.has_point:
            self.descent.release()
        if limit := self._limits.max_step:
            pair = limit.fit(pair)
        line = self._line(known)
        try:
            step = self._rule.take(line, pair)
        except NoStep:
            self._note_stall(line.cause_of_failure(pair.slope))
            return False
        self._accept(line, pair, step)
        return True

    def _follow_negative_curvature(self) -> None:
        """What only a strict check shows must prove itself on f, as must a saddle after a stall."""
        verdict, point, line = self._evidence.verdict, self.point, self._line()
        assert isinstance(verdict, NegativeCurvature)
        least, decrease = self._least_gain(), self._decrease()
        if verdict.strict or self._progress.stalls:
            negligible = self._tuning.negligible_gain * min(decrease, abs(point.f))
            least = max(least, negligible, EPS * decrease, line.noise)
        pair = self._curvature.pair_along(verdict.d, point)
        self.descent.release()
        try:
            step = self._escape_rule.take(line, pair) if pair.d else None
        except NoStep:
            step = None
        if step and point.f - step.point.f > least:
            self._last_newton = math.inf, math.inf
            if self.record.gnorm(step.point) <= self.options.gtol and self._tuning.deep_check:
                self._next_check = self.nit + self.record.check_products
            return self._accept(line, pair, step)
        degenerate = self._touches_bounds(verdict.d.vector != 0)
        cause = Cause.DEGENERATE_BOUNDS if degenerate else Cause.UNCONFIRMED_CURVATURE
        self._evidence.verdict = Inconclusive(cause, verdict.strict)

    def _return_to_lowest(self) -> None:
        point, lowest = self.point, self.objective.lowest
        s = lowest.x - point.x
        pair = DescentPair(s, lowest.f - point.f, 0.0, self.space.norm(s), STEEPEST_DESCENT)
        self._recent_values.clear()
        self._accept(self._line(), pair, Step(lowest, 1.0, -math.inf))

    def _extrapolate(self) -> None:
        """Follow the ray while f falls. The line function halts at the unbounded level."""
        assert self._progress.ray is not None
        (displacement, change), line, alpha = self._progress.ray, self._line(), 10.0
        self._evidence.extrapolation_due = False
        while line.trial(alpha, displacement, optional=True).f - self.point.f <= alpha * change / 2:
            alpha *= 10

    def _line(self, known: Point | None = None) -> LineFunction:
        recent, point = self._recent_values, self.point
        slack = max(recent) - point.f if len(recent) > 1 else 0.0
        within_sizes = not (self._progress.steps or self._tuning.published_searches)
        return LineFunction(
            self.objective, self._limits, point, self._value_noise, slack, within_sizes, known
        )

    # Actions that add evidence.

    def _measure_noise(self) -> None:
        point, evidence = self.point, self._evidence
        measure = functools.partial(
            measure_noise, self.objective, point, self._noise_random, self._scale()
        )
        self._noise = measure()
        # Without jac every difference rests on this one number, which by chance may be far too low.
        if self.objective.differenced:
            self._noise = max(self._noise, measure(), key=lambda noise: noise.value)
        self._value_noise = max(self._rounding * abs(point.f), DEVIATIONS * self._noise.value)
        evidence.noise_measured, evidence.newton = True, None
        evidence.differences_fitted &= not self.objective.differenced
        evidence.lower_point = self._has_lower_point()

    def _fit_differences(self) -> None:
        objective, point, evidence = self.objective, self.point, self._evidence
        if not self._tuning.adapts_sizes or not (objective.differenced or self.hessian.differenced):
            evidence.differences_fitted = True
            return
        error = findings.value_error(objective, point, self._noise)
        if not objective.differenced:
            chosen = None if evidence.stalled else self._doubted
            noise = self._noise.gradient if self._knows_noise() else None
            fit = fit_to_gradients(objective, point, chosen, noise)
        elif self._knows_noise():
            fit = fit_to_values(
                objective, point, error, self._tuning.parabola_error * self._scale()
            )
        else:
            # Steps that hold need no fit. For any others, noise must be told from truncation.
            holds = not evidence.hessian_measured and steps_are_confirmed(objective, point, error)
            evidence.differences_fitted, evidence.noise_suspected = holds, not holds
            return
        self._has_fitted |= evidence.hessian_measured
        evidence.differences_fitted = True
        steps = objective.steps(point.x)
        objective.use_sizes(fit.sizes, fit.error)
        if fit.differences or self.space.any(
            not np.allclose(steps, objective.steps(point.x), atol=0)
        ):
            self._forget_hessian()
        if fit.differences:
            objective.attach_differences(point, fit.differences)
            small = self.record.gnorm(point) <= self.options.gtol
            evidence.small_gradient = small and not (self._policy.absolute and self._is_coarse())

    def _audit(self) -> None:
        objective, hessian = self.objective, self.hessian
        evidence, random = self._evidence, self._audit_random
        self._next_audit = max(2 * objective.nfev, self._next_audit)
        self.descent.release()
        if (
            hessian.derived
            and self.budget.products
            and not products_agree(objective, hessian, self.point, random, self._noise)
        ):
            return self._use_differences(messages.WRONG_PRODUCTS)
        # Products are audited where they have led nowhere, steer the run, or have yet to meet f.
        verdict = evidence.verdict
        unconfirmed = (
            isinstance(verdict, Inconclusive) and verdict.cause is Cause.UNCONFIRMED_CURVATURE
        )
        due = evidence.audit_due and (self._steers_by_products() or not self.nit)
        products = (
            hessian if (evidence.stalled or unconfirmed or due) and not hessian.derived else None
        )
        if fault := audit(objective, products, self.point, random, self._noise, self._harmless()):
            raise fault
        evidence.audited = True

    def _measure_hessian(self) -> None:
        evidence, least_multiplier = self._evidence, self.options.gtol
        if self.options.unit_free:
            least_multiplier *= min(1.0, self._first_gnorm)
        self._uncounted_from = self.budget.products
        self._curvature.measure(
            self.point, least_multiplier, evidence.stalled or evidence.newton_recovery
        )
        self._measured_products = self.budget.products - self._uncounted_from
        # Doubts that one fit has not cleared come from H itself, and only a stall reopens them.
        self._doubted = None if self._has_fitted else self._curvature.doubts(self.point)
        evidence.hessian_measured, evidence.differences_in_doubt = True, self._doubted is not None

    def _test_newton_step(self) -> None:
        evidence, model = self._evidence, self._curvature.model
        assert model is not None
        # On differences across kinks CG never converges, so a long run that failed is not repeated
        # unless its step delivered.
        self._long_test_failed &= not evidence.newton_recovery
        must_converge = not (evidence.small_gradient or self._long_test_failed)
        context = Context(
            self._decrease(),
            self._noise,
            self._knows_noise(),
            self._least_gain(),
            self._curvature.newton_limit(must_converge),
            *self._last_newton,
            self._progress.on_tail,
            evidence.tail_blocked,
        )
        self._newton = examine_newton_step(self.objective, self.point, model, context, self._tuning)
        evidence.newton = self._newton.test
        self._long_test_failed |= must_converge and not self._newton.pair.newton
        if evidence.small_gradient and self._newton.test.f_has_settled:
            self._deadline = min(self._deadline, 2 * self._cost() + self._tuning.last_digits_cost)
        # A test that CG could not finish gives a poor step, so the next waits for as many steps.
        self._next_test = self.nit + (0 if self._newton.pair.newton else self._newton.pair.ncg)

    def _check_curvature(self, strict: bool = True) -> None:
        self._uncounted_from = self.budget.products - self._measured_products
        self._evidence.verdict = self._curvature.check(self.point, strict)
        self.record.check_products += self.budget.products - self._uncounted_from
        self._measured_products = 0

    # Actions that end the run, and what a failed action leaves.

    def _stop_stalled(self) -> None:
        newton, obstacle = self._evidence.newton, self._progress.obstacle
        noise = self._describe_noise() if newton and newton.near_noise else None
        grew = self.point.gnorm > self._tuning.runaway_gradient * self._first_gnorm
        raise messages.stall(obstacle, noise, self._is_coarse(), grew)

    def _stop_at_maxiter(self) -> None:
        at_saddle = isinstance(self._evidence.verdict, NegativeCurvature)
        raise Halt(Status.MAXITER, messages.AT_SADDLE if at_saddle else None)

    def _recover(self, halt: Halt, action: Action) -> None:
        """Raise `halt` again, unless the run can go on or has its answer already."""
        evidence, hessian = self._evidence, self.hessian
        # Second derivatives are often infinite on a bound where the first are not.
        if (
            isinstance(halt, ProductNotFinite)
            and not hessian.differenced
            and (hessian.derived or self._touches_bounds(True))
        ):
            return self._use_differences(messages.INFINITE_PRODUCTS)
        if not stopping.survives(halt.status, action, evidence, self._policy):
            raise halt
        if action in (Action.MEASURE_HESSIAN, Action.CHECK_CURVATURE, Action.RECHECK_CURVATURE):
            self.record.check_products += self.budget.products - self._uncounted_from
        evidence.out_of_budget = True
        evidence.verdict = Inconclusive(Cause.BUDGET) if self._policy.checks_curvature else None

    def _return_to_best(self, status: Status) -> None:
        self.budget.stop_timing()
        self._curvature.forget()
        self.descent.release()
        if self._best is not None and status is not Status.CALLBACK:
            self.point = findings.best_point(self.objective, self._best, self._value_noise)

    def _forget_hessian(self) -> None:
        evidence = self._evidence
        evidence.hessian_measured, evidence.newton, evidence.verdict = False, None, None
        self._curvature.forget()
        self.descent.release()

    def _use_products(self, hessian: Hessian) -> None:
        options, self.hessian = self.options, hessian
        self.descent = Descent(self.objective, hessian, options)
        self._curvature = Curvature(self.objective, hessian, self.descent, options)
        self._rule = load("steps", METHODS[options.method].rule)(hessian, self._tuning)
        # Only a search that goes forward too finds the scale of a saddle.
        own = self._tuning.published_searches or type(self._rule) is Adaptive
        self._escape_rule = self._rule if own else Adaptive(hessian, self._tuning)

    def _use_differences(self, note: str) -> None:
        self._forget_hessian()
        self.descent.close()
        self._use_products(FromGradients(self.objective, central=False))
        self.record.notes.append(note)
        evidence = self._evidence
        evidence.differences_fitted = False
        evidence.newton_step_failed = evidence.stalled_for_good = False

    # Questions about the iterate.

    def _cost(self) -> int:
        return self.nit + self.budget.products

    def _decrease(self) -> float:
        return max(self._progress.first - self.point.f, 0.0)

    def _scale(self) -> float:
        return max(self._decrease(), abs(self.point.f))

    def _harmless(self) -> float:
        """Return the error in g that does no harm: gtol, unless the default one dwarfs a tiny f."""
        scale = max(self._first_gnorm, abs(self._progress.first)) if self.options.unit_free else 1.0
        return self.options.gtol * (min(1.0, scale) or 1.0)

    def _least_gain(self) -> float:
        """Return the gain that `ftol` counts as none."""
        ftol = self.options.ftol
        return -math.inf if ftol is None else ftol * max(abs(self.point.f), 1.0)

    def _is_small_change(self, old: Point) -> bool:
        new, xtol = self.point, self.options.xtol
        if old.f - new.f <= self._least_gain():
            return True
        return (
            xtol is not None and findings.mean_change(self.objective, old, new, self.record) <= xtol
        )

    def _has_lower_point(self) -> bool:
        tuning = self._tuning
        negligible = (
            tuning.noise_margin * self._value_noise + tuning.negligible_gain * self._decrease()
        )
        return tuning.returns_to_lowest and findings.has_lower_point(
            self.objective, self.point, negligible
        )

    def _is_coarse(self) -> bool:
        gtol = self.options.gtol
        return findings.is_coarse(self.objective, self.point, self._noise, self.record, gtol)

    def _knows_noise(self) -> bool:
        return self._evidence.noise_measured or self._noise.holds_at(
            self.point.f, self._value_noise
        )

    def _steers_by_differences(self) -> bool:
        return self.objective.differenced or (
            self.hessian.differenced and self._steers_by_products()
        )

    def _steers_by_products(self) -> bool:
        return self.budget.products - self.record.check_products > self.nit / 2

    def _touches_bounds(self, chosen: Mask | bool) -> bool:
        box = self.objective.box
        return box is not None and self.space.any(
            bool((box.on_bounds(self.point.x) & chosen).any())
        )

    def _describe_noise(self) -> str:
        return messages.describe_noise(self.objective, self.point, self._noise)

    @functools.cached_property
    def _noise_random(self) -> np.random.Generator:
        return self.options.generator(Stream.NOISE, self.space.offset)

    @functools.cached_property
    def _audit_random(self) -> np.random.Generator:
        return self.options.generator(Stream.AUDIT, self.space.offset)


_SUCCESS = Action.STOP_WITH_SUCCESS
_ACTIONS: dict[Action, Callable[[Run], None]] = {
    Action.NEWTON_STEP: Run._newton_step,
    Action.FOLLOW_NEGATIVE_CURVATURE: Run._follow_negative_curvature,
    Action.RETURN_TO_LOWEST: Run._return_to_lowest,
    Action.EXTRAPOLATE: Run._extrapolate,
    Action.MEASURE_NOISE: Run._measure_noise,
    Action.FIT_DIFFERENCES: Run._fit_differences,
    Action.AUDIT: Run._audit,
    Action.MEASURE_HESSIAN: Run._measure_hessian,
    Action.TEST_NEWTON_STEP: Run._test_newton_step,
    Action.CHECK_CURVATURE: Run._check_curvature,
    Action.RECHECK_CURVATURE: functools.partial(Run._check_curvature, strict=False),
    Action.STOP_STALLED: Run._stop_stalled,
    Action.STOP_AT_MAXITER: Run._stop_at_maxiter,
}


def _interrupt_behind(error: BaseException | None) -> KeyboardInterrupt | None:
    """numba wraps a Ctrl-C that comes while a function returns a tuple with an array in it."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return error if isinstance(error, KeyboardInterrupt) else None
