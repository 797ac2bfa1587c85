"""The outer loop. `Run.iterate` is the iteration: find a pair, search, accept, and examine."""

import math
import warnings
from collections.abc import Callable, Generator
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.resumable import State
from negcurv.directions.descent import Descent
from negcurv.directions.pair import QUASI_NEWTON, STEEPEST_DESCENT, DescentPair, Step
from negcurv.evaluation.objective import Objective, Point
from negcurv.evaluation.sizes import Sizes
from negcurv.hessian.differenced import FromGradients
from negcurv.hessian.operator import Hessian, NoMatrix, ProductNotFinite
from negcurv.krylov.check import NegativeCurvature
from negcurv.options import Options, Streams
from negcurv.result import HISTORY, Halt, Status
from negcurv.second_order.dense import DenseModel
from negcurv.solver import findings, messages, stopping
from negcurv.solver.examination import Examination
from negcurv.solver.record import Record, Units
from negcurv.solver.schedule import Schedule
from negcurv.solver.setting import Setting
from negcurv.solver.start import differentiate_start, search_limits
from negcurv.solver.stepper import Search, Stepper, UnitStep
from negcurv.solver.stopping import STEP, Action
from negcurv.steps.line_function import Obstacle

Iterations = Generator[None, None, None]


class RaisedStopIteration(Exception):
    """Carries a StopIteration from the user's function out of the generator."""


class Run:
    """One minimization. It owns the iterate and the best point, and decides what comes next."""

    schedule: Schedule
    _stepper: Stepper
    _ending: messages.Ending

    def __init__(
        self, objective: Objective, hessian: Hessian, options: Options, units: Units | None = None
    ):
        self.objective, self.hessian, self.options = objective, hessian, options
        self.space, self.budget, self.nit = objective.space, objective.budget, 0
        self.record = Record(objective, options.norm, units)
        self.descent = Descent(objective, hessian, options)
        self._streams = Streams(options, self.space.offset)
        self._tests_change = options.ftol is not None or options.xtol is not None
        self._best: Point | None = None
        self._examination: Examination | None = None
        self._last_step_from_pairs = False

    def iterate(
        self, start: Callable[[], Any], recall: Callable[[Point], State] = lambda _: {}
    ) -> Iterations:
        """Run from the point that `start` returns, and yield after each iteration.

        Given that point, `recall` returns all or part of an earlier run's `state`. To end the run
        early, throw a `Halt` into the generator. Once it has ended, `result` gives the outcome.
        """
        try:
            self._begin(self.objective.at(start()), recall)
            while True:
                action, nit = STEP, self.nit
                try:
                    # Only a point that looks final, stalled or suspect is examined.
                    if self._examination:
                        action = self._examination.advance()
                    if action is STEP:
                        self._step()
                    elif action is Action.STOP_WITH_SUCCESS:
                        break
                    else:
                        _ACTIONS[action](self, self._examine())
                except Halt as halt:
                    self._recover(halt, action)
                if self.nit > nit:
                    yield
            self._ending = messages.success(self._examine(), self.objective, self.schedule.noise)
        except Halt as halt:
            self._ending = messages.Ending(halt.status, str(halt.with_traceback(None)))
            self._return_to_best(halt.status)
        except StopIteration as stop:
            raise RaisedStopIteration(stop) from None
        except SystemError as error:
            if interrupt := _interrupt_behind(error):
                raise interrupt from None
            raise
        finally:
            self.descent.close()

    def result(self) -> OptimizeResult:
        """Return the outcome of a run that has ended."""
        fields = self._ending.fields(self.record.notes)
        if fields["curvature_tolerance"] and (units := self.record.units):
            fields["curvature_tolerance"] *= self.space.norm_of(1 / units.unit, math.inf) ** 2
        return self.report(**fields, history=np.array(self.record.history, HISTORY))

    def report(self, **more: Any) -> OptimizeResult:
        """Return the current point and counts."""
        return self.record.result(self.point, **more)

    def user_x(self) -> Array:
        """Return a copy of the iterate, in the user's variables."""
        units = self.record.units
        return self.point.x * units.unit if units else self.point.x.copy()

    def state(self) -> State:
        """Return what another run needs to go on from the iterate. It is empty before the start."""
        if self._best is None:
            return {}
        return self.schedule.state() | {
            "descent": self.descent.state(),
            "rule": self._stepper.rule.state(),
            "sizes": self.objective.sizes._asdict(),
            "difference_error": self.objective.difference_error,
            "value_noise": self._value_noise(),
        }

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
        limits = search_limits(objective, point, options, record.units)
        self._stepper = Stepper(objective, self.hessian, options, limits)
        self.schedule = Schedule(objective, point, options)
        if earlier:
            self.descent.restore(earlier.get("descent", {}))
            self.schedule.restore(earlier)
            self._stepper.rule.restore(earlier.get("rule", {}))
        self._stepper.remember(point.f, self.schedule.progress.steps)
        self._best = point
        if (gnorm := record.history[0][1]) <= options.gtol or not self.budget.maxiter:
            self._note_gradient(gnorm)

    # Steps.

    def _step(self) -> None:
        """Find a descent pair, and search along it."""
        point, descent, stepper = self.point, self.descent, self._stepper
        if point.gnorm == 0:
            return self._note_stall()  # Differences have seen nothing.
        if self._last_step_from_pairs and stepper.takes_unit_steps and descent.next_from_pairs():
            if self._examination:
                descent.release()
            assert descent.lbfgs is not None
            taken = stepper.unit_step(point, descent.lbfgs, noise := self._value_noise())
            if isinstance(taken, UnitStep):
                return self._accept_unit_step(taken, noise)
            if taken:
                return self._accept(taken)
        self._search(descent.find(point))

    def _search(self, pair: DescentPair) -> None:
        self.record.ncg += pair.ncg
        if self.hessian.has_point:
            self.descent.release()
        self._accept(self._stepper.search(self.point, pair, self._value_noise()))

    def _accept(self, search: Search, forget_values: bool = False) -> None:
        """Move to the point that a search has found, or else take note of a stall."""
        (pair, step, trials, edge, obstacle), old, noise = search, self.point, self._value_noise()
        if step is None:
            return self._note_stall(obstacle)
        length = step.alpha * pair.norm
        stalled = self.schedule.progress.update(
            old, step.point, step.alpha, step.linear, length, noise, trials, obstacle
        )
        self.descent.update(old, pair, step, noise, edge is not None)
        # f(x0) is arbitrary, and would let a nonmonotone rule climb far.
        leaves_start = not (self.nit or self.options.tuning.published_searches)
        self._move_to(step.point, forget_values or leaves_start)
        self._last_step_from_pairs = pair.kind is QUASI_NEWTON or pair.kind is STEEPEST_DESCENT
        # The length of the first step is a guess, and says nothing of the distance left.
        cut_short = bool(obstacle or edge) or pair.kind is STEEPEST_DESCENT
        self._review(old, self.record.add_step(pair, step), stalled, cut_short, edge)

    def _accept_unit_step(self, step: UnitStep, noise: float) -> None:
        (new, slope, norm), old = step, self.point
        stalled = self.schedule.progress.update(old, new, 1.0, slope, norm, noise)
        self.descent.update_again(old, new)
        self._move_to(new)
        self._review(old, self.record.add_unit_step(new), stalled)

    def _move_to(self, point: Point, forget_values: bool = False) -> None:
        self.point, self._examination, best, f = point, None, self._best, point.f
        self.nit += 1
        self._stepper.remember(f, self.nit, forget_values)
        assert best is not None
        # Where f cannot tell two points apart, the gradient does.
        if f <= best.f or (f <= best.f + self._value_noise() and point.gnorm < 0.5 * best.gnorm):
            self._best = point

    def _value_noise(self) -> float:
        return self.schedule.value_noise(self.point.f)

    # Examinations, and what they ask for.

    def _review(
        self,
        old: Point,
        gnorm: float,
        stalled: bool,
        cut_short: bool = False,
        edge: Obstacle | None = None,
    ) -> None:
        """Begin an examination of the new iterate, if the step from `old` gives cause for one."""
        # After the first step, any differences are looked at once.
        first = self.nit == 1 and (self.objective.differenced or self.budget.products > 0)
        first_or_last = first or self.nit >= self.budget.maxiter
        if stalled or edge or first_or_last or self._tests_change or self.schedule.is_due(gnorm):
            self._note_gradient(gnorm)
            if stalled:
                self._note_stall()
            self._examine().note_step(old, cut_short, edge)

    def _examine(self) -> Examination:
        self._examination = self._examination or Examination(self._setting(), self.point)
        return self._examination

    def _setting(self) -> Setting:
        parts = self.objective, self.hessian, self.descent, self.schedule, self.record
        return Setting(*parts, self.options, self._streams, self._stepper.limits)

    def _note_gradient(self, gnorm: float) -> None:
        (examination := self._examine()).note_gradient(gnorm)
        if gnorm <= self.options.gtol and not examination.evidence.small_gradient:
            self._note_stall()  # Differences are too coarse to show a small gradient.

    def _note_stall(self, obstacle: Obstacle | None = None) -> None:
        examination, progress = self._examine(), self.schedule.progress
        if examination.evidence.stalled:
            return progress.note_obstacle(obstacle)
        progress.count_stall(self.point, obstacle)
        examination.note_stall(progress.stalls >= self.options.tuning.max_stalls)

    def _newton_step(self, examination: Examination) -> None:
        newton, evidence = examination.newton, examination.evidence
        old, best = self.point, self._best
        assert newton is not None and best is not None
        was_stalled = evidence.stalled
        if newton.pair.slope < 0 or newton.pair.d:
            self._search(newton.pair)
        if self.point is old:
            self._note_stall()
            if was_stalled:
                examination.note_recovery(succeeded=False)
            return
        self.schedule.note_newton_step(newton)
        # While Newton's steps deliver what they promise, they are the only ones known to work.
        decrease = self.schedule.decrease(self.point)
        promised = max(self._value_noise(), 0.01 * newton.decrement, EPS**2 * decrease)
        delivered = old.f - self.point.f > promised or self.point.gnorm < 0.5 * best.gnorm
        if delivered and (was_stalled or evidence.newton_recovery):
            self._examine().note_recovery(succeeded=True)

    def _follow_negative_curvature(self, examination: Examination) -> None:
        verdict, point, finder = examination.evidence.verdict, self.point, self.descent.dense
        assert isinstance(verdict, NegativeCurvature) and examination.curvature
        if verdict.lower:
            self.schedule.note_escape(self.record.gnorm(verdict.lower))
            length = self.space.norm(verdict.lower.x - point.x)
            step = Step(verdict.lower, length, length * verdict.d.slope, uses_s=False, uses_d=True)
            return self._accept(Search(self.descent.pair_along(verdict.d), step))
        model = examination.curvature.model
        if finder and self.options.tuning.published_directions and isinstance(model, DenseModel):
            pair = finder.pair(model.matrix, point.g)
        else:
            pair = self.descent.pair_along(verdict.d)
        self.descent.release()
        search = self._stepper.escape(point, pair, self._value_noise()) if pair.d else None
        least_gain = examination.least_gain(verdict.strict)
        if search and search.step and point.f - search.step.point.f > least_gain:
            self.schedule.note_escape(self.record.gnorm(search.step.point))
            return self._accept(search)
        examination.note_no_gain()

    def _return_to_lowest(self, _: Examination) -> None:
        point, lowest = self.point, self.objective.lowest
        s = lowest.x - point.x
        pair = DescentPair(s, lowest.f - point.f, 0.0, self.space.norm(s), STEEPEST_DESCENT)
        self._accept(Search(pair, Step(lowest, 1.0, -math.inf)), forget_values=True)

    def _extrapolate(self, examination: Examination) -> None:
        assert self.schedule.progress.ray is not None
        examination.note_extrapolation()
        self._stepper.extrapolate(self.point, *self.schedule.progress.ray)

    def _use_differences(
        self, examination: Examination, note: str = messages.WRONG_PRODUCTS
    ) -> None:
        self.descent.release()
        self.descent.close()
        self.hessian = FromGradients(self.objective, central=False)
        self.descent = Descent(self.objective, self.hessian, self.options)
        self._stepper.use_products(self.hessian)
        self.record.notes.append(note)
        examination.use_products(self._setting())

    # Endings.

    def _recover(self, halt: Halt, action: Action) -> None:
        """Raise `halt` again, unless the run can go on or has its answer already."""
        examination, hessian = self._examine(), self.hessian
        if isinstance(halt, NoMatrix):
            warnings.warn(str(halt), RuntimeWarning, stacklevel=2)
            return self._use_differences(examination, str(halt))
        # Second derivatives are often infinite on a bound where the first are not.
        if (
            isinstance(halt, ProductNotFinite)
            and not hessian.differenced
            and (hessian.derived or findings.touches_bounds(self.objective, self.point, True))
        ):
            return self._use_differences(examination, messages.INFINITE_PRODUCTS)
        if not stopping.survives(halt.status, action, examination.evidence, examination.policy):
            raise halt
        examination.give_up()

    def _return_to_best(self, status: Status) -> None:
        self.budget.stop_timing()
        self._examination = None
        self.descent.release()
        if self._best is not None and status is not Status.CALLBACK:
            self.point = findings.best_point(self.objective, self._best, self._value_noise())


def _stop_stalled(run: Run, examination: Examination) -> None:
    raise messages.stall(examination, run._setting())


def _stop_at_maxiter(_: Run, examination: Examination) -> None:
    at_saddle = isinstance(examination.evidence.verdict, NegativeCurvature)
    raise Halt(Status.MAXITER, messages.AT_SADDLE if at_saddle else None)


_ACTIONS: dict[Action, Callable[[Run, Examination], None]] = {
    Action.NEWTON_STEP: Run._newton_step,
    Action.FOLLOW_NEGATIVE_CURVATURE: Run._follow_negative_curvature,
    Action.RETURN_TO_LOWEST: Run._return_to_lowest,
    Action.EXTRAPOLATE: Run._extrapolate,
    Action.USE_DIFFERENCES: Run._use_differences,
    Action.STOP_STALLED: _stop_stalled,
    Action.STOP_AT_MAXITER: _stop_at_maxiter,
}


def _interrupt_behind(error: BaseException | None) -> KeyboardInterrupt | None:
    """numba wraps a Ctrl-C that comes while a function returns a tuple with an array in it."""
    while isinstance(error, SystemError):
        error = error.__cause__
    return error if isinstance(error, KeyboardInterrupt) else None
