"""Carries out the strategy's plans, and keeps the account of work that they go by."""

import functools
import math

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.memory import plan_memory
from negcurv.backend.resumable import Resumable, State
from negcurv.directions import strategy
from negcurv.directions.dense import DenseFinder
from negcurv.directions.feasible import feasible_pair
from negcurv.directions.pair import (
    MODIFIED_NEWTON,
    NEWTON,
    QUASI_NEWTON,
    STEEPEST_DESCENT,
    DescentPair,
    Step,
)
from negcurv.directions.sources import (
    first_pair,
    pair_from_factor,
    pair_from_run,
    quasi_newton_pair,
)
from negcurv.directions.strategy import FACTORED, QUASI_NEWTON_STEP, SUGGESTED, UNKNOWN, Plan, Work
from negcurv.directions.truncation import PublishedTruncation, Truncation
from negcurv.evaluation.box import Mask
from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.operator import Hessian
from negcurv.hessian.scaled import reduced
from negcurv.krylov.cg import IN_CACHE, ConjugateGradient
from negcurv.krylov.inverse import IDENTITY, Inverse
from negcurv.krylov.ritz import CurvatureDirection
from negcurv.krylov.rules import CGExit, CGResult, CGRules
from negcurv.methods import DENSE_FINDERS, METHODS
from negcurv.options import Options
from negcurv.precondition.offer import Origin, Preconditioner, on_free_variables
from negcurv.precondition.structure import Candidate, Factors, Form
from negcurv.precondition.user import UserPreconditioner, read_sparsity
from negcurv.quasi_newton.lbfgs import Lbfgs
from negcurv.result import Halt, Status

# A fresh and complete factor that leaves CG more iterations than this is in doubt.
_EXACT_RUN = 5
# The plans that work on H, and give no step.
_ON_H = Plan.PROBE, Plan.FACTOR


class Descent(Resumable):
    """The source of descent pairs, and of preconditioners for the tests at a stationary point."""

    _kept = "_first_gnorm", "_slow_gnorm", "_cost_before"

    def __init__(self, objective: Objective, hessian: Hessian, options: Options):
        self._objective, self._hessian, self._options = objective, hessian, options
        self._space = space = objective.space
        self._tuning = tuning = options.tuning
        self._memory = plan_memory(space, options)
        choice, sparsity = options.preconditioner, read_sparsity(options, space)
        self.dense = DenseFinder(hessian, options) if options.directions in DENSE_FINDERS else None
        name = choice if isinstance(choice, str) and not self.dense else None
        self._user = None if isinstance(choice, str | None) else UserPreconditioner(choice, space)
        uses_pairs = name in ("auto", "lbfgs")
        self._keeps_pairs = uses_pairs and self._memory.lbfgs > 0
        self._steps_from_pairs = (
            uses_pairs and METHODS[options.method].quasi_newton and not tuning.published_directions
        )
        self.lbfgs: Lbfgs | None = None
        full_memory = self._steps_from_pairs and self._memory.lbfgs >= space.size
        self.work = Work(forced=name in ("banded", "sparse"), full_memory=full_memory)
        self.factors = Factors(hessian, self._memory, name or "", sparsity)
        self.candidate: Candidate | None = None
        # The account of work and the factor suit only a run with the same choices and memory.
        self._setting = [name, sparsity is not None, self._memory.band, self._memory.factor]
        if name not in (None, "lbfgs"):
            self.work.next_probe = 0 if self.work.forced else tuning.first_band_probe
        # No probe can save much on an H that is this cheap to read whole.
        if name == "auto" and space.size <= tuning.dense_products and sparsity is None:
            for candidate in self.factors.dense_candidates():
                self._suggest(candidate)
        truncation = PublishedTruncation if tuning.published_directions else Truncation
        self._truncation = truncation(space, options.gtol, tuning)
        self._stores_basis = space.max_local_size <= IN_CACHE
        self._first_gnorm = self._slow_gnorm = math.inf
        self._version, self._cost_before = 0, 0.0

    @functools.cached_property
    def cg(self) -> ConjugateGradient:
        """The workspace of CG, which many small runs never need."""
        return ConjugateGradient(self._hessian, self._memory.basis, self._options.threads)

    @property
    def cost(self) -> float:
        """The steps and products that this problem has cost so far."""
        return self.work.own_cost

    def find(self, point: Point) -> DescentPair:
        """Return the pair at a point whose projected gradient is not zero."""
        if self.dense:
            return self.dense.find(point)
        while (plan := strategy.choose(self.work, self._tuning, self._steps_from_pairs)) in _ON_H:
            self._carry_out(plan, point)
        if plan is QUASI_NEWTON_STEP and (pair := self._quasi_newton_pair(point)):
            return pair
        self._hessian.move_to(point.x, point.g)
        finder = self._pair_across_valley if plan is Plan.ACROSS_VALLEY else self._newton_pair
        solve = functools.partial(finder, point)
        return feasible_pair(self._objective, point, self._hessian.product, solve)

    def pair_along(self, d: CurvatureDirection) -> DescentPair:
        """Return the pair that leaves a stationary point along `d`."""
        s = self.cg.s if "cg" in vars(self) else np.empty(self._space.n)
        s[:] = 0.0
        return DescentPair(s, 0.0, 0.0, 0.0, MODIFIED_NEWTON, d)

    def next_from_pairs(self) -> bool:
        """Say whether the plan is to take the step of `lbfgs`."""
        plan = strategy.choose(self.work, self._tuning, self._steps_from_pairs)
        return plan is QUASI_NEWTON_STEP and self.lbfgs is not None

    def update_again(self, old: Point, new: Point) -> None:
        """Do what `update` does, for a quasi-Newton step that follows another."""
        assert self.lbfgs is not None
        self._count_step(old, new)
        self.lbfgs.update(old, new, not self.work.awaits_band)

    def update(
        self, old: Point, pair: DescentPair, step: Step, noise: float, at_edge: bool
    ) -> None:
        """Take note of the step from `old`, whose search may have met the edge of the domain."""
        work, new = self.work, step.point
        work.fresh, gtol = False, self._options.gtol
        if strategy.is_in_valley(work, self._tuning):
            # So short a step says nothing of the model that the other steps go by.
            work.valley_failures += not gtol < new.gnorm <= old.gnorm / 3
            return
        if step.alpha != 1 and self._steps_from_pairs:
            work.valley_steps += -pair.slope <= gtol * pair.norm and gtol < new.gnorm
        self._truncation.update(old, pair, step, noise)
        if pair.kind is QUASI_NEWTON or pair.kind is STEEPEST_DESCENT:
            self._count_step(old, new)
            # Pairs cannot foresee a barrier such as -log x, and H can.
            work.slow_steps += at_edge * self._tuning.edge_steps
        elif work.structure is FACTORED:
            self._judge_factor(old, step)
        elif work.slow_steps >= strategy.slow_limit(work, self._tuning) and not (
            pair.kind is NEWTON and step.alpha >= 1
        ):
            # Products keep their turn only while their model proves right.
            self._slow_gnorm, work.slow_steps, work.returns = new.gnorm, 0, work.returns + 1
        self._cost_before = work.cost
        if self._first_gnorm == math.inf:
            self._first_gnorm = old.gnorm
        if self._keeps_pairs and work.structure is not FACTORED:
            space, box = self._space, self._objective.box
            self.lbfgs = self.lbfgs or Lbfgs(space, self._memory, self._options, box, None)
            self.lbfgs.update(old, new, not self.work.awaits_band)

    def improve(
        self, point: Point, active: Mask | None, shift: float = 0.0, spent: int | None = None
    ) -> None:
        """Probe and factor H + `shift` I where that is due. It may make products.

        `spent` counts the iterations of a curvature check, which alone can justify a factor for it.
        """
        work, tuning = self.work, self._tuning
        while not (self._options.quick_check and spent is not None and not work.forced):
            if spent is None:
                plan = strategy.choose(work, tuning, False)
            else:
                plan = strategy.choose_for_check(work, tuning, spent)
            if plan not in _ON_H:
                break
            self._carry_out(plan, point)
        if work.structure is FACTORED:
            estimate = self.factors.factor(shift, active, work.cost)
            # Under MPI the factor omits the entries that couple processes, so it is never exact.
            work.complete, work.price = estimate.complete, estimate.cost
            work.unshifted = not (estimate.modified or self._space.distributed)

    def current(
        self, point: Point, active: Mask | None, spent: int | None = None
    ) -> Preconditioner:
        """Return M as `improve` left it. It makes no product."""
        work = self.work
        if work.structure is FACTORED:
            inverse = self.factors.inverse
            assert inverse is not None
            exact = work.complete and work.unshifted
            origin = Origin.COMPLETE_FACTOR if exact else Origin.INEXACT_FACTOR
        elif self._user:
            inverse = on_free_variables(self._user.inverse(point), active, self._space)
            origin = Origin.USER
        else:
            inverse, origin = self._from_pairs(active, spent is not None), Origin.PAIRS
        limit = strategy.cg_limit(work, self._tuning, spent)
        return Preconditioner(inverse, origin, limit, self._version)

    def record(self, run: CGResult) -> bool:
        """Take note of a CG run. Say whether its M proved indefinite and another can be tried."""
        work = self.work
        work.cost, work.run_length = work.cost + run.iterations, run.iterations
        work.longest_run = max(work.longest_run, run.iterations)
        work.remaining = math.inf if run.exit is CGExit.MAX_ITERATIONS else 0.0
        if work.structure is FACTORED and work.fresh:
            work.fresh_iterations = 1 if work.complete else run.iterations
            work.doubted = work.complete and run.iterations > _EXACT_RUN
        elif work.structure is FACTORED:
            extra = max(run.iterations - work.fresh_iterations, 0)
            work.wasted += extra + self._tuning.stale_step_cost
        if run.exit is not CGExit.INDEFINITE_PRECONDITIONER:
            return False
        if self._user:
            raise Halt(Status.BAD_PRECONDITIONER)
        self._version += 1
        if work.structure is FACTORED:
            self._reject()
            return True
        return self._drop_pairs()

    def release(self) -> None:
        """Let go of what was needed only to find a direction."""
        self._hessian.release()
        if "cg" in vars(self):
            self.cg.release()

    def close(self) -> None:
        """Stop the threads."""
        if "cg" in vars(self):
            self.cg.close()
        if self.lbfgs:
            self.lbfgs.close()

    def state(self) -> State:
        """Return what has been learnt of H, and the account of work."""
        return super().state() | {
            "setting": self._setting,
            "work": self.work.state(),
            "truncation": self._truncation.state(),
            "candidate": self.candidate and self.candidate.state(),
            "factors": self.factors.state(),
            "pairs": self.lbfgs and self.lbfgs.state(copy=False),
        }

    def restore(self, state: State) -> None:
        """Go on from as much of a `state` as this run's options can use."""
        if state.get("pairs") and self._keeps_pairs:
            box = self._objective.box
            self.lbfgs = Lbfgs(self._space, self._memory, self._options, box, state["pairs"])
        self._truncation.restore(state.get("truncation", {}))
        if state.get("setting") != self._setting:
            return
        super().restore(state)
        work, candidate = self.work, state["candidate"]
        work.restore(state["work"])
        self.candidate, work.fresh = candidate and Candidate.from_state(candidate), False
        has_values = self.factors.resume(state["factors"], self.candidate)
        if self.candidate is None:
            work.structure = UNKNOWN
        elif self.factors.estimate and not (has_values and work.structure is FACTORED):
            work.structure, work.price, work.doubted = SUGGESTED, self.candidate.cost, True

    def _from_pairs(self, active: Mask | None, for_check: bool) -> Inverse:
        # Before the first step, any pairs are those of another problem.
        if self.lbfgs is None or self._first_gnorm == math.inf:
            return IDENTITY
        # Out of cache the pairs take ten times as long as a stencil, and save a long run little.
        long_runs = self.work.longest_run > self._tuning.long_run
        skips_pairs = long_runs and self._space.max_local_size > IN_CACHE
        diagonal = self.lbfgs.diagonal_inverse(active) if skips_pairs else None
        return diagonal or self.lbfgs.inverse(active, for_check)

    def _count_step(self, old: Point, new: Point) -> None:
        work, gnorm = self.work, new.gnorm
        work.recent_gain = max(old.f - new.f, work.recent_gain / 2)
        work.cost = self._cost_before = work.cost + 1
        work.run_length += 1
        work.slow_steps += 1
        if 3 * gnorm <= self._slow_gnorm:
            self._slow_gnorm, work.slow_steps = gnorm, 0
        if work.structure is SUGGESTED and work.cost >= work.price:
            work.remaining = strategy.remaining(work, self._first_gnorm, gnorm, self._options.gtol)

    def _judge_factor(self, old: Point, step: Step) -> None:
        """Give up a factor whose steps the searches keep cutting back."""
        work, new, weight = self.work, step.point, float(step.alpha < 1)
        if work.form is Form.BAND:
            # A band is so cheap that its step is poor only if it gains less than quasi-Newton steps
            # did. Its cost then counts as many times as the step is shorter.
            weight = weight / step.alpha if old.f - new.f < work.recent_gain else 0.0
        if 3 * new.gnorm <= self._slow_gnorm:
            self._slow_gnorm, work.poor_steps_cost = new.gnorm, 0
        elif step.uses_s:
            work.poor_steps_cost += weight * (work.cost - self._cost_before)
        limit = strategy.slow_limit(work, self._tuning)
        if self._steps_from_pairs and work.poor_steps_cost >= limit:
            self.factors.release()
            work.structure, work.next_probe = UNKNOWN, self._tuning.backoff * work.cost
            work.slow_steps, work.poor_steps_cost, work.returns = 0, 0, work.returns + 1

    def _quasi_newton_pair(self, point: Point) -> DescentPair | None:
        if self.lbfgs:
            found = self.lbfgs.step(point, s := np.empty(point.x.size))
            return quasi_newton_pair(s, *found) if found else None
        if self._first_gnorm < math.inf and not self._keeps_pairs:
            return None
        return first_pair(point, self._tuning.first_step, self._space, self._objective.box)

    def _newton_pair(self, point: Point, active: Mask | None, g: Array) -> DescentPair:
        space, work, truncation, ncg = self._space, self.work, self._truncation, 0
        gnorm = point.gnorm if g is point.g else space.norm(g)
        while True:
            self.improve(point, active)
            inverse, _, limit, _ = self.current(point, active)
            direct = strategy.choose(work, self._tuning, False) is Plan.DIRECT_STEP
            estimate = self.factors.estimate if strategy.trusts_values(work) else None
            if work.fresh and work.complete and (work.unshifted or work.is_shifted_band):
                work.exact_steps += 1
            if direct and (pair := pair_from_factor(inverse, g, gnorm, truncation.radius, space)):
                work.cost, work.fresh_iterations = work.cost + 1, 1
                return pair._replace(ncg=ncg)
            rules = truncation.rules(gnorm, int(min(limit, max(2 * space.size, 10))))
            operator = reduced((estimate and estimate.operator()) or self._hessian, active)
            run = self.cg.run(g, gnorm, inverse, rules, self._stores_basis, operator)
            ncg += run.iterations
            if not self.record(run):
                break
        # Out of cache, Lanczos vectors are worth their memory traffic only where H is indefinite.
        self._stores_basis = space.max_local_size <= IN_CACHE or run.indefinite
        return pair_from_run(self.cg, run, g, gnorm, inverse, truncation)._replace(ncg=ncg)

    def _pair_across_valley(self, point: Point, active: Mask | None, g: Array) -> DescentPair:
        gnorm, work = self._space.norm(g), self.work
        tolerance = self._tuning.final_residual * self._options.gtol
        rules = CGRules(tolerance, work.valley_steps, math.inf, 1.0, True)
        run = self.cg.run(g, gnorm, IDENTITY, rules, False, reduced(self._hessian, active))
        work.cost += run.iterations
        return pair_from_run(self.cg, run, g, gnorm, IDENTITY, self._truncation)

    def _carry_out(self, plan: Plan, point: Point) -> None:
        work, tuning, budget = self.work, self._tuning, self._hessian.budget
        self._hessian.move_to(point.x, point.g)
        before = budget.products
        if plan is Plan.PROBE:
            found = self.factors.probe(work.forced or work.cost >= tuning.first_pattern_probe)
            # A form that is this far off may come from an unlucky probe, so a later one decides.
            horizon = tuning.search_wait * max(work.cost, tuning.first_pattern_probe)
            if succeeded := found is not None and (work.forced or found.first_cost < horizon):
                self._suggest(found)
        else:
            assert self.candidate is not None
            if self._space.max_local_size > IN_CACHE or self._options.max_vectors:
                self._version += self._drop_pairs()  # The factor takes their memory.
            self._version += work.structure is FACTORED
            # With a shift, CG is cut too short to show that H has left its band.
            tested = work.doubted or (work.is_shifted_band and work.exact_steps.bit_count() == 1)
            if succeeded := self.factors.measure(self.candidate, tested, int(work.cost)):
                work.structure, work.fresh, work.doubted, work.wasted = FACTORED, True, False, 0
                self._version += 1
        work.cost += budget.products - before
        if not succeeded:
            self._reject()

    def _suggest(self, candidate: Candidate) -> None:
        self.candidate, work = candidate, self.work
        work.structure, work.form, work.price = SUGGESTED, candidate.form, candidate.first_cost

    def _reject(self) -> None:
        work = self.work
        if self.candidate:
            self.factors.discard(self.candidate)
        self.candidate, work.structure, work.fresh = None, UNKNOWN, False
        work.next_probe = strategy.next_probe(work, self._tuning)
        work.failures += 1

    def _drop_pairs(self) -> bool:
        lbfgs, self.lbfgs = self.lbfgs, None
        if lbfgs:
            lbfgs.close()
        return lbfgs is not None
