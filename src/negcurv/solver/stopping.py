"""When to stop: a pure function from the evidence at an iterate to the next action.

Every action but a step adds evidence at the same iterate, and the function is then asked again.
"""

from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

from negcurv.krylov.check import Cause, Inconclusive, NegativeCurvature, Verdict, Verified
from negcurv.options import Options
from negcurv.result import Status


class Action(Enum):
    """What the loop does next."""

    #: The step that the strategy chooses.
    STEP = auto()
    #: The step that Newton's test found.
    NEWTON_STEP = auto()
    FOLLOW_NEGATIVE_CURVATURE = auto()
    #: Go on from a lower point that the run has seen.
    RETURN_TO_LOWEST = auto()
    #: Follow a steady fall in f, which ends the run if f is unbounded.
    EXTRAPOLATE = auto()
    #: Go on with differences of the gradient, as the products have proved wrong.
    USE_DIFFERENCES = auto()

    MEASURE_NOISE = auto()
    FIT_DIFFERENCES = auto()
    #: Compare the derivatives with differences, which ends the run if they are wrong.
    AUDIT = auto()
    MEASURE_HESSIAN = auto()
    TEST_NEWTON_STEP = auto()
    #: Compare H with the change in g over one step, before a verdict rests on it.
    TEST_PRODUCTS = auto()
    CHECK_CURVATURE = auto()
    #: Try on f the directions along which H may curve downwards within its tolerance.
    TRY_CURVATURE = auto()
    #: Check again at the tolerance that the verdict promises, after a stricter check was in vain.
    RECHECK_CURVATURE = auto()

    STOP_WITH_SUCCESS = auto()
    STOP_STALLED = auto()
    STOP_AT_MAXITER = auto()


# Looking up a member of an enum takes a noticeable part of a small problem's iteration.
STEP = Action.STEP


class Reason(Enum):
    """Why an iterate counts as stationary."""

    GTOL = auto()
    #: The last step met `ftol` or `xtol`.
    SMALL_CHANGE = auto()
    ZERO_GRADIENT = auto()
    NEGLIGIBLE_STEP = auto()
    SMALL_GAIN = auto()
    RUNNING_OFF = auto()
    NOISE = auto()


class Policy(NamedTuple):
    """What the user asked for."""

    #: Whether ‖g‖ ≤ gtol is the whole test, because gtol was given.
    absolute: bool
    checks_curvature: bool
    #: Whether the check is the quick one, which does not start again when it reaches its limit.
    quick: bool = False
    #: Whether a success is audited. A paper's counts leave no room for that.
    audits: bool = True
    #: Whether the gradient comes from differences of f whose steps may be fitted.
    fits_gradient: bool = False
    #: Whether `ftol` or `xtol` was given.
    tests_change: bool = False


def policy(options: Options, differenced: bool) -> Policy:
    """Return the policy for these options, and for a gradient that may be `differenced`."""
    return Policy(
        absolute=not options.unit_free,
        checks_curvature=options.check_curvature,
        quick=options.quick_check,
        audits=options.tuning.audits,
        fits_gradient=differenced and options.tuning.adapts_sizes,
        tests_change=options.ftol is not None or options.xtol is not None,
    )


class NewtonTest(NamedTuple):
    """What Newton's step says about the distance to a minimizer. See `newton_step.py`."""

    #: Its gain and its length are negligible in any units.
    negligible: bool = False
    #: Its gain is negligible, but it leads outwards and is no shorter than the last.
    running_off: bool = False
    #: It is running off, and leaves the domain of f.
    blocked: bool = False
    #: It promises ever more, where f is too steep to measure its noise, as beside a pole.
    diverges: bool = False
    #: It resolved every variable, and noise alone would cause as large a gain,
    within_noise: bool = False
    #: or nearly so,
    near_noise: bool = False
    #: and its gain is not much less than at the last test.
    ceased_to_fall: bool = False
    #: Its gain is small enough for a run that can go no further.
    small_gain: bool = False
    #: Its gain is that small beside f itself too.
    f_has_settled: bool = False
    #: It moves a variable far for no gain, as noise in that variable's slope would.
    suspects_noise: bool = False
    #: Its gain is less than `ftol` asks for.
    meets_ftol: bool = False


@dataclass(slots=True)
class Evidence:
    """What is known at one iterate."""

    #: ‖g‖ ≤ gtol, and any differences that it comes from can resolve gtol.
    small_gradient: bool = False
    out_of_iterations: bool = False
    #: The user's own gradient is exactly zero.
    zero_gradient: bool = False
    small_change: bool = False
    #: The last step suggests that little is left to gain.
    nearly_converged: bool = False
    #: Since f settled, the last digits of x have cost as much as all that went before.
    overdue: bool = False
    #: The steps are on an exponential tail, and the last met the edge of the domain.
    tail_blocked: bool = False

    #: A search from here failed, or too many trials have brought no progress.
    stalled: bool = False
    #: That has happened so often in a row that the run gives up.
    stalled_for_good: bool = False
    #: The step that led here was Newton's, and it ended a stall.
    newton_recovery: bool = False
    audit_due: bool = False
    extrapolation_due: bool = False
    #: The run has seen a lower point, by more than noise and the slope here explain.
    lower_point: bool = False
    #: The budget of time, calls or products has run out at a stationary point.
    out_of_budget: bool = False

    #: Differences look as if their steps were wrong. For those of f, noise may be the cause.
    differences_in_doubt: bool = False
    noise_suspected: bool = False
    differences_fitted: bool = False
    noise_measured: bool = False
    #: The change in f over one step has shown that no entry of g is wrong.
    gradient_confirmed: bool = False
    audited: bool = False
    hessian_measured: bool = False
    products_tested: bool = False
    #: The gradient is down to its noise, which spoils its differences for CG.
    noisy_products: bool = False
    products_in_doubt: bool = False
    unconfirmed_products: bool = False
    #: The products are not those of the true Hessian.
    wrong_products: bool = False
    newton: NewtonTest | None = None
    newton_step_failed: bool = False
    verdict: Verdict | None = None
    #: f did not fall along a direction that only the scaled check had found.
    strict_check_failed: bool = False


def decide(evidence: Evidence, policy: Policy) -> Action:
    """Return the next action."""
    e = evidence
    in_trouble = e.stalled or e.newton_recovery or e.tail_blocked or e.differences_in_doubt
    may_stop = e.small_change or e.small_gradient
    if not (may_stop or in_trouble or e.wrong_products):
        return _go_on(e)
    if e.out_of_budget:
        return Action.STOP_WITH_SUCCESS
    if e.wrong_products:
        return Action.USE_DIFFERENCES
    stationary = reason(e, policy) is not None
    # Nothing is concluded from differences, or from a stall, before their errors are known.
    stuck = e.stalled and not stationary
    drifts = not stationary and e.newton is not None and e.newton.suspects_noise
    noise_may_explain = stuck or drifts or e.noise_suspected or (stationary and e.lower_point)
    if noise_may_explain and not e.noise_measured:
        return Action.MEASURE_NOISE
    concludes = e.small_gradient and (policy.absolute or e.nearly_converged or e.newton_recovery)
    relies_on_differences = policy.fits_gradient and concludes and not e.small_change
    if (stuck or e.differences_in_doubt or relies_on_differences) and not e.differences_fitted:
        return Action.FIT_DIFFERENCES
    return _at_stationary_point(e, policy) if stationary else _short_of_one(e, policy)


def reason(evidence: Evidence, policy: Policy) -> Reason | None:
    """Return the first-order test that holds, if one does."""
    e, newton = evidence, evidence.newton or NewtonTest()
    if e.small_gradient and policy.absolute:
        return Reason.GTOL
    if e.zero_gradient:
        return Reason.ZERO_GRADIENT
    if e.small_change or newton.meets_ftol:
        return Reason.SMALL_CHANGE
    cannot_continue = e.newton_step_failed or e.stalled_for_good
    if e.small_gradient and newton.negligible:
        return Reason.NEGLIGIBLE_STEP
    if e.small_gradient and (
        (newton.small_gain and cannot_continue) or (newton.f_has_settled and e.overdue)
    ):
        return Reason.SMALL_GAIN
    if newton.running_off and (e.small_gradient or newton.blocked) and not policy.absolute:
        return Reason.RUNNING_OFF
    # The noise is known only roughly, so near it the run goes on while that pays.
    at_its_end = newton.near_noise and (newton.ceased_to_fall or e.newton_step_failed)
    return Reason.NOISE if not policy.absolute and (newton.within_noise or at_its_end) else None


def _go_on(e: Evidence) -> Action:
    if e.audit_due and not e.audited:
        return Action.AUDIT
    if e.extrapolation_due:
        return Action.EXTRAPOLATE
    return Action.STOP_AT_MAXITER if e.out_of_iterations else STEP


def _short_of_one(e: Evidence, policy: Policy) -> Action:
    """A run takes a fresh, scaled Newton step before it says that it has stalled."""
    may_pass = ((e.small_gradient and e.nearly_converged) or e.tail_blocked) and not policy.absolute
    if (may_pass or e.stalled or e.newton_recovery) and e.newton is None:
        if not e.hessian_measured:
            return Action.MEASURE_HESSIAN
        lengthens = e.noisy_products and not e.products_tested
        return Action.TEST_PRODUCTS if lengthens else Action.TEST_NEWTON_STEP
    if e.stalled and not e.audited:
        return Action.AUDIT
    if e.newton_step_failed or e.stalled_for_good or (e.stalled and e.newton and e.newton.diverges):
        return Action.STOP_STALLED
    action = _go_on(e)
    return Action.NEWTON_STEP if action is STEP and e.newton is not None else action


def _at_stationary_point(e: Evidence, policy: Policy) -> Action:
    if e.lower_point and not e.out_of_iterations:
        return Action.RETURN_TO_LOWEST
    if not policy.checks_curvature:
        return Action.STOP_WITH_SUCCESS
    verdict = e.verdict
    if verdict is None:
        if not e.hessian_measured:
            return Action.MEASURE_HESSIAN
        if e.products_in_doubt:
            return Action.AUDIT
        untested = policy.audits and not e.products_tested
        return Action.TEST_PRODUCTS if untested else Action.CHECK_CURVATURE
    if isinstance(verdict, NegativeCurvature):
        if not e.out_of_iterations:
            return Action.FOLLOW_NEGATIVE_CURVATURE
        unproven = verdict.strict and not verdict.lower
        return Action.RECHECK_CURVATURE if unproven else Action.STOP_AT_MAXITER
    if verdict.faint:
        return Action.TRY_CURVATURE
    if e.strict_check_failed:
        return Action.RECHECK_CURVATURE
    # A wrong gradient can vanish too, and wrong products can leave the check undecided.
    trusted = e.gradient_confirmed and isinstance(verdict, Verified)
    due = (e.audit_due or policy.audits) and not trusted
    return Action.AUDIT if due and not e.audited else Action.STOP_WITH_SUCCESS


def survives(status: Status, action: Action, evidence: Evidence, policy: Policy) -> bool:
    """Say whether a run is still a success when `action` has been halted with `status`.

    It is if a budget ran out at a stationary point that is not known to be a saddle.
    """
    e = evidence
    of_budget = status in (Status.MAX_TIME, Status.MAX_PRODUCTS, Status.MAXFUN)
    unproven = policy.fits_gradient and not (e.differences_fitted or e.small_change)
    at_saddle = action is Action.FOLLOW_NEGATIVE_CURVATURE
    return (
        of_budget and reason(e, policy) is not None and not (unproven or at_saddle or e.lower_point)
    )


def is_screened(verdict: Verdict, policy: Policy) -> bool:
    """Say whether the quick check has used its products and met no negative curvature."""
    return (
        policy.quick
        and isinstance(verdict, Inconclusive)
        and verdict.cause is Cause.ITERATION_LIMIT
    )


def second_order(verdict: Verdict | None, policy: Policy) -> str:
    """Return ``result.second_order`` for a run that succeeded."""
    if verdict is None:
        return "unchecked"
    if isinstance(verdict, Verified):
        return "verified"
    return "screened" if is_screened(verdict, policy) else "inconclusive"
