"""Which kind of step to take next: a pure function from the work done so far to a plan.

Counts decide, never clocks, so runs repeat exactly. A product costs as much as a gradient, and
while H is still changing it teaches less than a step does. So a run takes quasi-Newton steps, until
these prove slow or its cost so far justifies a factor of H.
"""

import math
from dataclasses import dataclass
from enum import Enum, auto

from negcurv.backend.resumable import Resumable
from negcurv.precondition.structure import Form
from negcurv.tuning import Tuning


class Knowledge(Enum):
    """What is known of the structure of H."""

    #: Nothing. A probe is due when the run's cost reaches `Work.next_probe`.
    UNKNOWN = auto()
    #: A probe has suggested a form, whose factor is not yet worth its cost.
    SUGGESTED = auto()
    #: A factor exists. If H leaves its pattern, the structure is unknown again.
    FACTORED = auto()


class Plan(Enum):
    """What to do next. After a probe or a factorization, the strategy is asked again."""

    QUASI_NEWTON_STEP = auto()
    PROBE = auto()
    FACTOR = auto()
    #: Newton's step from the factor, with no CG run.
    DIRECT_STEP = auto()
    #: A CG run of at most `cg_limit` iterations.
    CG = auto()
    #: CG with no preconditioner, which goes down the sides of a valley before it goes along it.
    ACROSS_VALLEY = auto()


# Looking up a member of an enum takes a noticeable part of a small problem's iteration.
UNKNOWN, SUGGESTED, FACTORED = Knowledge
QUASI_NEWTON_STEP, PROBE, FACTOR, DIRECT_STEP, CG, ACROSS_VALLEY = Plan


@dataclass(slots=True)
class Work(Resumable):
    """All that the strategy goes by. A quasi-Newton step and a product each cost 1."""

    #: The run's cost so far.
    cost: float = 0
    #: The part of it that earlier solves spent, if they gave a warm start.
    inherited: float = 0
    #: The iterations of the last CG run, or the quasi-Newton steps taken since.
    run_length: int = 0
    #: The iterations of the longest CG run.
    longest_run: int = 0
    #: The cost still to come, if ‖g‖ goes on falling at its mean rate so far.
    remaining: float = math.inf
    #: Whether the user asked for a factor, which then waits for nothing.
    forced: bool = False
    #: Whether the method takes quasi-Newton steps, and keeps a pair for each variable.
    full_memory: bool = False

    #: Quasi-Newton steps since ‖g‖ last fell to a third, and how often products have given up.
    slow_steps: int = 0
    returns: int = 0
    #: The largest decrease in f at a quasi-Newton step, halved for each step since.
    recent_gain: float = 0
    #: What a factor has cost since then, for steps that the line search had to cut back.
    poor_steps_cost: float = 0
    #: Steps of another length than their model's, along which the slope was below gtol.
    valley_steps: int = 0
    #: How often a step across such a valley has failed to cut ‖g‖ to a third.
    valley_failures: int = 0

    structure: Knowledge = UNKNOWN
    next_probe: float = math.inf
    #: Probes that found nothing, and factors that failed.
    failures: int = 0
    form: Form = Form.BAND
    #: The cost of the next factor.
    price: float = 0

    #: Whether the factor was measured at this iterate, dropped no entry, and needed no shift.
    fresh: bool = False
    complete: bool = False
    unshifted: bool = False
    #: Whether CG, given a fresh and complete factor, took so long that H may have left its pattern.
    doubted: bool = False
    #: The iterations that the factor left CG when fresh, and the further cost of its age since.
    fresh_iterations: int = 1
    wasted: float = 0
    #: The steps that have had an exact factor, or a band's exact entries.
    exact_steps: int = 0

    @property
    def own_cost(self) -> float:
        """The cost of this problem alone, which is what says how hard it is."""
        return self.cost - self.inherited

    @property
    def is_shifted_band(self) -> bool:
        """Whether the factor is that of a band, but is not exact."""
        return self.structure is FACTORED and self.form is Form.BAND and not self.unshifted

    @property
    def awaits_band(self) -> bool:
        """Whether a band's factor is about to take over from the pairs."""
        return self.structure is SUGGESTED and self.form is Form.BAND


def choose(work: Work, tuning: Tuning, has_quasi_newton_step: bool) -> Plan:
    """Return the next thing to do towards a step."""
    if work.valley_steps and is_in_valley(work, tuning):
        return ACROSS_VALLEY
    if work.structure is FACTORED:
        if _factor_is_spent(work):
            return FACTOR
        return DIRECT_STEP if work.unshifted and trusts_values(work) else CG
    # Runs of one iteration leave a factor nothing to save.
    if work.run_length > 1 or work.forced:
        if work.structure is UNKNOWN:
            if work.cost >= work.next_probe:
                return PROBE
        elif work.cost >= _factor_due_at(work, tuning):
            return FACTOR
    slow = work.slow_steps >= slow_limit(work, tuning)
    return QUASI_NEWTON_STEP if has_quasi_newton_step and not slow else CG


def trusts_values(work: Work) -> bool:
    """Say whether the factor's entries stand in for H at this iterate, with no further product."""
    # H may leave its pattern, so CG confirms the fourth such step, the eighth, and so on.
    confirms = work.exact_steps >= 3 and (work.exact_steps + 1).bit_count() == 1
    return work.fresh and work.complete and not confirms


def choose_for_check(work: Work, tuning: Tuning, iterations: int) -> Plan:
    """Return the next thing to do in a curvature check that has taken `iterations` so far.

    The check is one run, so only its own length can justify a factor.
    """
    if work.structure is FACTORED:
        return FACTOR if _factor_is_spent(work) else CG
    if iterations < _check_due_at(work, tuning):
        return CG
    return PROBE if work.structure is UNKNOWN else FACTOR


def cg_limit(work: Work, tuning: Tuning, checked: int | None = None) -> float:
    """Return the CG iterations after which to ask again. `checked` are those of a check so far."""
    if work.structure is FACTORED:
        if not work.fresh:
            return 2 * (work.price + work.fresh_iterations) - 1
        return 2 * (work.price + tuning.first_pattern_probe) if work.complete else math.inf
    if checked is not None:
        return max(_check_due_at(work, tuning) - checked, 1)
    # A restart loses what CG has learnt, so only long runs are cut.
    if work.structure is UNKNOWN:
        return max(work.next_probe - work.cost, work.cost, tuning.first_band_probe + 1)
    return max(tuning.slow_run_wait * work.price - work.cost, 2 * work.price + 2)


def is_in_valley(work: Work, tuning: Tuning) -> bool:
    """Say whether ‖g‖ ≤ gtol may hold on the floor of a valley, which each step along it leaves."""
    return work.valley_steps >= tuning.valley_steps * tuning.backoff**work.valley_failures


def slow_limit(work: Work, tuning: Tuning) -> float:
    """Return the slow quasi-Newton steps after which products get a turn."""
    return tuning.slow_steps * tuning.backoff**work.returns


def next_probe(work: Work, tuning: Tuning) -> float:
    """Return the cost at which to probe after one more failure.

    Entries that were zero by chance appear once, so the first failure costs no wait.
    """
    wait = tuning.first_pattern_probe * (tuning.backoff**work.failures - 1)
    return max(work.cost + wait, 0 if work.forced else tuning.first_pattern_probe)


def remaining(work: Work, first_gnorm: float, gnorm: float, gtol: float) -> float:
    """Return the cost still to come, if ‖g‖ goes on falling at its mean rate so far."""
    if not 0 < gtol < gnorm < first_gnorm < math.inf:
        return math.inf if gnorm > gtol else 0.0
    return work.cost * math.log(gnorm / gtol) / math.log(first_gnorm / gnorm)


def _factor_is_spent(work: Work) -> bool:
    """An old factor serves until it has wasted what a new one costs."""
    # With a shift, an old band needs a run of products where a new one needs none.
    wasted = work.wasted + work.is_shifted_band * work.run_length
    return not work.fresh and (work.doubted or wasted >= work.price - 1)


def _factor_due_at(work: Work, tuning: Tuning) -> float:
    if work.forced:
        return 0
    if work.form is Form.BAND:
        return 0 if work.run_length >= work.price else math.inf
    slow_run = 2 * work.run_length >= work.price and work.remaining >= 2 * work.price
    due = work.price * (tuning.slow_run_wait if slow_run else tuning.search_wait)
    # With as many pairs as variables L-BFGS is BFGS, which seldom needs help.
    helps = (
        work.form is not Form.DENSE or not work.full_memory or work.slow_steps >= tuning.slow_steps
    )
    return due if helps else math.inf


def _check_due_at(work: Work, tuning: Tuning) -> float:
    """Return the iterations of a check after which a probe or a factor is due."""
    if work.structure is SUGGESTED:
        # A search may be in vain, and the check may be about to end.
        wait = tuning.search_wait if work.form is Form.UNKNOWN_PATTERN else 1
        return 0 if work.forced else max(tuning.first_pattern_probe, wait * work.price)
    if work.forced and work.cost >= work.next_probe:
        return 0
    probes = work.next_probe < math.inf
    return tuning.first_pattern_probe * tuning.backoff**work.failures if probes else math.inf
