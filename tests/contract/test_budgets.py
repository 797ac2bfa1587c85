"""Budgets, callbacks, and what a run that ends early gives back."""

import numpy as np
import pytest
from contract.cases import (
    CONE,
    ROSENBROCK,
    SADDLE,
    WELLS,
    Q,
    Spy,
    assert_honest,
    assert_same_run,
    assert_solved,
    chain,
    quadratic,
)
from scipy.optimize import OptimizeResult

from negcurv import Status
from negcurv.backend import space
from negcurv.evaluation import budget

FIELDS = {
    *("x", "fun", "jac", "gnorm", "success", "status", "message", "second_order", "history"),
    *(
        "inconclusive_cause",
        "curvature_tolerance",
        "nit",
        "nfev",
        "njev",
        "nhev",
        "nhev_check",
        "ncg",
        "curvature_found",
        "curvature_used",
    ),
    "hess_inv",
}


def stop(x):
    raise StopIteration


PROVOCATIONS = {
    Status.SUCCESS: (ROSENBROCK, {}),
    Status.MAXITER: (ROSENBROCK, {"maxiter": 2}),
    Status.MAXFUN: (ROSENBROCK, {"maxfun": 3}),
    Status.MAX_TIME: (ROSENBROCK, {"max_time": 0}),
    Status.MAX_PRODUCTS: (ROSENBROCK, {"max_products": 3}),
    Status.UNBOUNDED: (quadratic([1, -1], 0, 1, 1), {}),
    Status.NONFINITE: (Q._replace(hessp=lambda x, v: v * np.nan), {}),
    Status.STALLED: (CONE, {}),
    Status.BAD_DERIVATIVES: (Q._replace(jac=lambda x: -Q.jac(x)), {}),
    Status.BAD_PRECONDITIONER: (Q, {"preconditioner": -np.eye(2)}),
    Status.CALLBACK: (ROSENBROCK, {"callback": stop}),
}


@pytest.mark.parametrize("status", Status, ids=lambda status: status.name)
def test_every_status_comes_with_a_complete_result(solve, status):
    case, options = PROVOCATIONS[status]
    spy = Spy(case)
    result = solve(spy.case, **options)
    assert result.status is status, result.message
    assert isinstance(result, OptimizeResult) and set(result) == FIELDS
    assert_honest(result, case)
    assert result.gnorm == pytest.approx(np.linalg.norm(result.jac))
    assert [result.nfev, result.njev, result.nhev] == [spy.calls[name] for name in case._fields[:3]]


def test_counters_equal_the_calls(solve_all):
    spy = Spy(WELLS)
    result = solve_all(spy.case)
    assert {"fun": result.nfev, "jac": result.njev, "hessp": result.nhev} == spy.calls
    assert 0 < result.nhev_check <= result.nhev
    assert result.ncg == result.history["ncg"].sum() <= result.nhev - result.nhev_check


def test_no_iterations(solve_all):
    result = solve_all(ROSENBROCK, maxiter=0)
    assert (result.status, result.nit, result.nfev, result.nhev) == (Status.MAXITER, 0, 1, 0)
    assert_honest(result, ROSENBROCK)
    assert solve_all(Q.start(1, 1), maxiter=0).success
    at_saddle = solve_all(SADDLE.start(0, 0), maxiter=0)
    assert at_saddle.status is Status.MAXITER and "saddle" in at_saddle.message


@pytest.mark.parametrize("case", [Q, WELLS, ROSENBROCK], ids=["quadratic", "wells", "rosenbrock"])
def test_a_tolerance_of_zero_ends_at_the_rounding_level(solve_all, case):
    result = solve_all(Spy(case, 20_000).case, gtol=0)
    assert result.status is (Status.STALLED if result.gnorm else Status.SUCCESS), result.message
    assert result.gnorm < 1e-11
    assert_honest(result, case)


def test_no_budget_of_products_is_ever_passed(solve_any):
    needed = solve_any(WELLS).nhev
    for most in sorted({*range(min(needed, 30)), *range(max(needed - 8, 0), needed + 1)}):
        spy = Spy(WELLS)
        result = solve_any(spy.case, max_products=most)
        assert result.nhev == spy.calls["hessp"] == most
        assert_honest(result, WELLS)
        if result.success:
            assert result.second_order == ("verified" if most == needed else "inconclusive")
        else:
            assert result.status is Status.MAX_PRODUCTS


def test_the_budget_of_products_holds_inside_a_long_cg_run(solve):
    spy = Spy(chain(500))
    result = solve(spy.case, max_products=150, gtol=1e-12, preconditioner=None)
    assert result.status is Status.MAX_PRODUCTS
    assert result.nhev == spy.calls["hessp"] == 150


@pytest.mark.parametrize("slow", ["fun", "hessp"])
def test_the_clock_is_read_between_calls(solve_any, slow, monkeypatch):
    # Each call of the slow function takes one second on this clock.
    spy = Spy(chain(100) if slow == "hessp" else CONE)
    for module in (budget, space):
        monkeypatch.setattr(module, "perf_counter", lambda: float(spy.calls[slow]))
    result = solve_any(spy.case, max_time=9.5, gtol=1e-12)
    assert result.status is Status.MAX_TIME
    assert spy.calls[slow] == 10


def test_a_check_that_runs_out_is_inconclusive(solve_any):
    case = chain(50)
    at_minimizer = case._replace(x0=solve_any(case, gtol=1e-9).x)
    for options in ({"max_products": 3}, {"max_time": 0}):
        result = solve_any(at_minimizer, gtol=1e-5, **options)
        assert (result.success, result.second_order) == (True, "inconclusive")
        assert "may be a saddle" in result.message
    # Without gtol, a small gradient alone is no success.
    assert solve_any(at_minimizer, max_time=0).status is Status.MAX_TIME


@pytest.mark.parametrize("memory", [0, 10])
def test_failure_returns_the_best_point_seen(solve_any, memory):
    for maxiter in range(1, 8):
        spy = Spy(ROSENBROCK)
        result = solve_any(spy.case, maxiter=maxiter, memory=memory)
        assert (result.status, result.nit) == (Status.MAXITER, maxiter)
        assert result.fun == spy.least
        assert_honest(result, ROSENBROCK)


def test_a_run_can_go_on_from_its_result(solve):
    first = solve(ROSENBROCK, maxiter=5)
    assert_solved(solve(ROSENBROCK, x0=first.x), ROSENBROCK)


def test_the_plain_callback_gets_its_own_copy_of_each_iterate(solve):
    values = []

    def callback(xk):
        values.append(WELLS.fun(xk))
        xk[:] = np.nan
        return True  # Only trust-constr stops for this.

    result = solve(WELLS, callback=callback)
    assert_same_run(result, solve(WELLS))
    assert values == list(result.history["fun"][1:])


def test_the_other_callback_gets_a_result(solve):
    seen = []

    def callback(intermediate_result):
        assert isinstance(intermediate_result, OptimizeResult)
        assert intermediate_result.fun == WELLS.fun(intermediate_result.x)
        seen.append(intermediate_result.nit)
        intermediate_result.x[:] = intermediate_result.jac[:] = np.nan

    result = solve(WELLS, callback=callback)
    assert_same_run(result, solve(WELLS))
    assert seen == list(range(1, result.nit + 1))


def test_stop_iteration_returns_the_iterate_that_the_callback_saw(solve):
    seen = []

    def callback(x):
        seen.append(x)
        if len(seen) == 3:
            raise StopIteration

    result = solve(ROSENBROCK, callback=callback)
    assert (result.status, result.success, result.nit) == (99, False, 3)
    np.testing.assert_array_equal(result.x, seen[-1])
