"""The stopping rules on tables of evidence, with no objective."""

import functools
import itertools
import random
from dataclasses import fields, replace

import pytest

from negcurv import Status
from negcurv.krylov.check import Cause, Inconclusive, NegativeCurvature, Verified
from negcurv.options import resolve
from negcurv.solver import stopping
from negcurv.solver.stopping import Action, Evidence, NewtonTest, Policy, Reason, decide, reason

DEFAULT, GTOL = Policy(False, True), Policy(True, True)
UNCHECKED, QUICK = GTOL._replace(checks_curvature=False), GTOL._replace(quick=True)
NO_JAC, NO_AUDIT = GTOL._replace(fits_gradient=True), GTOL._replace(audits=False)

VERIFIED, SADDLE, STRICT_SADDLE = Verified(0.0), *(NegativeCurvature(None, s) for s in (0, 1))
CUT_SHORT, NOISY = Inconclusive(Cause.ITERATION_LIMIT), Inconclusive(Cause.NOISY_PRODUCTS)
FAINT, PROVEN = Verified(0.0, faint=("d",)), NegativeCurvature(None, True, lower="point")
VERDICTS = VERIFIED, SADDLE, STRICT_SADDLE, CUT_SHORT, NOISY, FAINT, PROVEN


def known(facts, verdict=None):
    """Return the evidence that has the named flags. Those of Newton's test imply that it ran."""
    names = set(facts.split())
    tested = names & {"newton", *NewtonTest._fields}
    newton = NewtonTest(**dict.fromkeys(tested - {"newton"}, True)) if tested else None
    flags = names - tested | ({"hessian_measured"} if newton or verdict else set())
    return Evidence(**dict.fromkeys(flags, True), newton=newton, verdict=verdict)


STUCK = "stalled noise_measured differences_fitted"


@pytest.mark.parametrize(
    ("policy", "facts", "action"),
    [
        (DEFAULT, "", "STEP"),
        (DEFAULT, "nearly_converged", "STEP"),
        (DEFAULT, "out_of_iterations", "STOP_AT_MAXITER"),
        (DEFAULT, "audit_due out_of_iterations", "AUDIT"),
        (DEFAULT, "audit_due audited", "STEP"),
        (DEFAULT, "extrapolation_due out_of_iterations", "EXTRAPOLATE"),
        (DEFAULT, "differences_in_doubt", "FIT_DIFFERENCES"),
        (DEFAULT, "differences_in_doubt noise_suspected", "MEASURE_NOISE"),
        (DEFAULT, "differences_in_doubt differences_fitted", "STEP"),
        # Without gtol, a small gradient only earns Newton's test.
        (DEFAULT, "small_gradient", "STEP"),
        (DEFAULT, "small_gradient nearly_converged", "MEASURE_HESSIAN"),
        (DEFAULT, "small_gradient nearly_converged hessian_measured", "TEST_NEWTON_STEP"),
        (DEFAULT, "small_gradient nearly_converged newton", "NEWTON_STEP"),
        (DEFAULT, "small_gradient nearly_converged newton out_of_iterations", "STOP_AT_MAXITER"),
        (DEFAULT, "small_gradient nearly_converged suspects_noise", "MEASURE_NOISE"),
        (DEFAULT, "small_gradient negligible suspects_noise", "TEST_PRODUCTS"),
        (GTOL, "small_gradient", "MEASURE_HESSIAN"),
        (DEFAULT, "stalled", "MEASURE_NOISE"),
        (DEFAULT, "stalled noise_measured", "FIT_DIFFERENCES"),
        (DEFAULT, STUCK, "MEASURE_HESSIAN"),
        (DEFAULT, f"{STUCK} hessian_measured stalled_for_good", "TEST_NEWTON_STEP"),
        (DEFAULT, f"{STUCK} newton", "AUDIT"),
        (DEFAULT, f"{STUCK} newton audited", "NEWTON_STEP"),
        (DEFAULT, f"{STUCK} newton audited newton_step_failed", "STOP_STALLED"),
        (DEFAULT, f"{STUCK} newton audited stalled_for_good", "STOP_STALLED"),
        (DEFAULT, f"{STUCK} within_noise", "TEST_PRODUCTS"),
        (GTOL, f"{STUCK} within_noise audited newton_step_failed", "STOP_STALLED"),
        (DEFAULT, "tail_blocked", "MEASURE_HESSIAN"),
        (GTOL, "tail_blocked", "STEP"),
        (DEFAULT, "newton_recovery", "MEASURE_HESSIAN"),
        (DEFAULT, "newton_recovery newton", "NEWTON_STEP"),
        (GTOL, "small_gradient", "MEASURE_HESSIAN"),
        (GTOL, "small_gradient stalled", "MEASURE_HESSIAN"),
        (GTOL, "small_gradient hessian_measured out_of_iterations", "TEST_PRODUCTS"),
        (GTOL, "small_gradient hessian_measured products_tested", "CHECK_CURVATURE"),
        (GTOL, "small_gradient hessian_measured products_tested products_in_doubt", "AUDIT"),
        (GTOL, "wrong_products", "USE_DIFFERENCES"),
        (NO_AUDIT, "small_gradient hessian_measured", "CHECK_CURVATURE"),
        (GTOL, "small_gradient lower_point", "MEASURE_NOISE"),
        (GTOL, "small_gradient lower_point noise_measured", "RETURN_TO_LOWEST"),
        (GTOL, "small_gradient lower_point noise_measured out_of_iterations", "MEASURE_HESSIAN"),
        (GTOL, "small_gradient out_of_budget", "STOP_WITH_SUCCESS"),
        (UNCHECKED, "small_gradient", "STOP_WITH_SUCCESS"),
        (NO_JAC, "small_gradient", "FIT_DIFFERENCES"),
        (NO_JAC, "small_gradient differences_fitted", "MEASURE_HESSIAN"),
        (NO_JAC, "small_gradient small_change", "MEASURE_HESSIAN"),
    ],
)
def test_the_action_before_a_verdict(policy, facts, action):
    assert decide(known(facts), policy) is Action[action]


@pytest.mark.parametrize(
    ("policy", "verdict", "facts", "action"),
    [
        (GTOL, VERIFIED, "", "AUDIT"),
        (GTOL, VERIFIED, "audited", "STOP_WITH_SUCCESS"),
        (NO_AUDIT, VERIFIED, "", "STOP_WITH_SUCCESS"),
        (NO_AUDIT, VERIFIED, "audit_due", "AUDIT"),
        (GTOL, SADDLE, "", "FOLLOW_NEGATIVE_CURVATURE"),
        (GTOL, STRICT_SADDLE, "", "FOLLOW_NEGATIVE_CURVATURE"),
        (GTOL, SADDLE, "out_of_iterations", "STOP_AT_MAXITER"),
        (GTOL, STRICT_SADDLE, "out_of_iterations", "RECHECK_CURVATURE"),
        (GTOL, NOISY, "audited", "STOP_WITH_SUCCESS"),
        (GTOL, NOISY, "audited strict_check_failed", "RECHECK_CURVATURE"),
        (QUICK, CUT_SHORT, "audited", "STOP_WITH_SUCCESS"),
        (GTOL, FAINT, "audited", "TRY_CURVATURE"),
        (GTOL, FAINT, "noise_suspected", "MEASURE_NOISE"),
        (GTOL, PROVEN, "out_of_iterations", "STOP_AT_MAXITER"),
    ],
)
def test_the_action_after_a_verdict(policy, verdict, facts, action):
    assert decide(known(f"small_gradient {facts}", verdict), policy) is Action[action]


@pytest.mark.parametrize(
    ("facts", "without_gtol", "with_gtol"),
    [
        ("stalled stalled_for_good newton_step_failed newton", None, None),
        ("small_gradient", None, "GTOL"),
        ("small_gradient zero_gradient", "ZERO_GRADIENT", "GTOL"),
        ("small_change", "SMALL_CHANGE", "SMALL_CHANGE"),
        ("meets_ftol", "SMALL_CHANGE", "SMALL_CHANGE"),
        ("small_gradient negligible", "NEGLIGIBLE_STEP", "GTOL"),
        ("negligible running_off small_gain newton_step_failed", None, None),
        ("small_gradient small_gain stalled", None, "GTOL"),
        ("small_gradient small_gain newton_step_failed", "SMALL_GAIN", "GTOL"),
        ("small_gradient small_gain stalled_for_good", "SMALL_GAIN", "GTOL"),
        ("small_gradient f_has_settled overdue", "SMALL_GAIN", "GTOL"),
        ("small_gradient f_has_settled", None, "GTOL"),
        ("small_gradient small_gain overdue", None, "GTOL"),
        ("f_has_settled overdue", None, None),
        ("blocked running_off", "RUNNING_OFF", None),
        ("small_gradient newton newton_step_failed", None, "GTOL"),
        ("small_gradient running_off", "RUNNING_OFF", "GTOL"),
        ("within_noise", "NOISE", None),
        ("near_noise", None, None),
        ("ceased_to_fall", None, None),
        ("near_noise ceased_to_fall", "NOISE", None),
        ("near_noise newton_step_failed", "NOISE", None),
    ],
)
def test_the_reason(facts, without_gtol, with_gtol):
    for policy, name in ((DEFAULT, without_gtol), (GTOL, with_gtol)):
        assert reason(known(facts), policy) is (name and Reason[name])


@pytest.mark.parametrize("status", Status)
@pytest.mark.parametrize(
    ("policy", "action", "facts", "expected"),
    [
        (GTOL, "CHECK_CURVATURE", "small_gradient", True),
        (DEFAULT, "TEST_NEWTON_STEP", "small_gradient", False),
        (GTOL, "FOLLOW_NEGATIVE_CURVATURE", "small_gradient", False),
        (GTOL, "MEASURE_NOISE", "small_gradient lower_point", False),
        (NO_JAC, "FIT_DIFFERENCES", "small_gradient", False),
        (NO_JAC, "CHECK_CURVATURE", "small_gradient differences_fitted", True),
        (NO_JAC, "CHECK_CURVATURE", "small_change", True),
    ],
)
def test_only_a_budget_leaves_a_success(status, policy, action, facts, expected):
    of_budget = status.name in ("MAX_TIME", "MAX_PRODUCTS", "MAXFUN")
    survives = stopping.survives(status, Action[action], known(facts), policy)
    assert survives == (expected and of_budget)


@pytest.mark.parametrize("cause", Cause)
@pytest.mark.parametrize("policy", [GTOL, QUICK])
def test_only_a_verified_check_is_called_so(cause, policy):
    screened = policy.quick and cause is Cause.ITERATION_LIMIT
    labels = [stopping.second_order(v, policy) for v in (None, VERIFIED, Inconclusive(cause))]
    assert labels == ["unchecked", "verified", "screened" if screened else "inconclusive"]


@pytest.mark.parametrize(
    ("options", "differenced", "policy"),
    [
        ({}, False, DEFAULT),
        ({"gtol": 1e-5}, True, NO_JAC),
        ({"gtol": 1e-5, "check_curvature": "quick"}, False, QUICK),
        ({"xtol": 1e-3}, False, DEFAULT._replace(tests_change=True)),
        ({"preset": "paper", "check_curvature": True}, True, NO_AUDIT),
    ],
)
def test_the_policy_follows_the_options(options, differenced, policy):
    assert stopping.policy(resolve(**options), differenced) == policy


@functools.cache
def samples():
    """Return random evidence that a loop could hold, under every policy."""
    draw, found = random.Random(0), []
    flags = [field.name for field in fields(Evidence) if field.default is False]
    policies = [Policy(*bits) for bits in itertools.product((False, True), repeat=5)]
    for policy in policies * 600:
        share = draw.choice((0.15, 0.5, 0.8))
        e = Evidence(**{name: draw.random() < share for name in flags})
        e.out_of_budget, e.zero_gradient = False, e.zero_gradient and e.small_gradient
        e.stalled_for_good &= e.stalled
        if e.hessian_measured:
            e.newton = draw.choice((None, draw_newton_test(draw)))
            e.verdict = draw.choice((None, *VERDICTS))
        e.newton_step_failed &= e.stalled
        e.wrong_products &= draw.random() < 0.1
        e.strict_check_failed &= e.verdict is not None
        found.append((e, policy))
    return found


def draw_newton_test(draw):
    return NewtonTest(*(draw.random() < 0.15 for _ in NewtonTest._fields))


def leading_to(*actions):
    found = [(e, policy) for e, policy in samples() if decide(e, policy) in actions]
    assert len(found) > 10
    return found


def test_deciding_changes_nothing_and_every_action_has_a_use():
    seen = set()
    for e, policy in samples():
        before = replace(e)
        seen.add(decide(e, policy))
        assert e == before
    assert seen == set(Action)


def test_a_stall_is_declared_only_after_every_remedy():
    for e, policy in leading_to(Action.STOP_STALLED):
        assert e.noise_measured and e.differences_fitted and e.audited and e.newton is not None
        assert reason(e, policy) is None


def test_a_success_has_a_reason_and_the_check_that_was_asked_for():
    for e, policy in leading_to(Action.STOP_WITH_SUCCESS):
        assert reason(e, policy) is not None and (e.out_of_iterations or not e.lower_point)
        if policy.checks_curvature:
            assert isinstance(e.verdict, Verified | Inconclusive) and not e.verdict.faint
            confirmed = e.gradient_confirmed and isinstance(e.verdict, Verified)
            assert e.audited or confirmed or not policy.audits
        if policy.fits_gradient and reason(e, policy) is Reason.GTOL:
            assert e.differences_fitted or e.small_change


STEPS = Action.STEP, Action.NEWTON_STEP, Action.FOLLOW_NEGATIVE_CURVATURE, Action.RETURN_TO_LOWEST


def test_no_step_is_taken_beyond_maxiter():
    assert not any(e.out_of_iterations for e, _ in leading_to(*STEPS))
    assert all(e.out_of_iterations for e, _ in leading_to(Action.STOP_AT_MAXITER))


def test_no_action_lacks_what_it_needs():
    uses_h = Action.TEST_NEWTON_STEP, Action.CHECK_CURVATURE, Action.RECHECK_CURVATURE
    assert all(e.hessian_measured for e, _ in leading_to(*uses_h))
    assert all(e.newton is not None for e, _ in leading_to(Action.NEWTON_STEP))
    assert not any(e.stalled for e, _ in leading_to(Action.STEP))


def outcome(action, e, draw):
    """Return evidence that the loop may have after `action`, if it stays at the same iterate."""
    unmeasured = {"hessian_measured": False, "newton": None, "verdict": None}
    stall = {"stalled": True, "stalled_for_good": draw.random() < 0.5} | unmeasured
    changes = {
        Action.STEP: stall,
        Action.NEWTON_STEP: {"newton_step_failed": True} if e.stalled else stall,
        Action.FOLLOW_NEGATIVE_CURVATURE: {
            "verdict": Inconclusive(Cause.UNCONFIRMED_CURVATURE),
            "strict_check_failed": e.verdict is STRICT_SADDLE,
        },
        Action.EXTRAPOLATE: {"extrapolation_due": False},
        Action.MEASURE_NOISE: {"noise_measured": True, "newton": None, "differences_fitted": False},
        Action.FIT_DIFFERENCES: {"differences_fitted": True, "small_gradient": draw.random() < 0.5}
        | unmeasured
        if e.noise_measured or draw.random() < 0.5
        else {"noise_suspected": True},
        Action.AUDIT: {"audited": True, "products_in_doubt": False},
        Action.TEST_PRODUCTS: {"products_tested": True, "products_in_doubt": draw.random() < 0.5},
        Action.TRY_CURVATURE: {"verdict": draw.choice((VERIFIED, PROVEN))},
        Action.MEASURE_HESSIAN: {
            "hessian_measured": True,
            "differences_in_doubt": draw.random() < 0.5,
        },
        Action.TEST_NEWTON_STEP: {"newton": draw_newton_test(draw)},
        Action.CHECK_CURVATURE: {"verdict": draw.choice(VERDICTS)},
        Action.RECHECK_CURVATURE: {
            "verdict": draw.choice([v for v in VERDICTS if v is not STRICT_SADDLE]),
            "strict_check_failed": False,
        },
    }
    return replace(e, **changes[action]) if action in changes else None


def test_every_action_adds_evidence_so_the_loop_leaves_each_iterate():
    draw = random.Random(1)
    for e, policy in samples()[::13]:
        # A zero gradient is the user's own, which no fit changes.
        e, seen = replace(e, zero_gradient=False), set()
        while e is not None:
            assert repr(e) not in seen
            seen.add(repr(e))
            e = outcome(decide(e, policy), e, draw)
        assert len(seen) <= 2 * len(Action)
