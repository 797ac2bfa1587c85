"""Functions and derivatives that are not finite, or do not belong together."""

import numpy as np
import pytest
from contract.cases import ROSENBROCK, WELLS, Q, Spy, assert_honest, assert_solved, separable

import negcurv
from negcurv import Status
from negcurv.solver.products import probe_derivatives

NAMES = ["fun", "jac", "hessp"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_names_what_is_not_finite_at_the_start(solve_any, name, bad):
    case = Q.wrapped(name, lambda right: lambda *given: np.full_like(right(*given), bad))
    # Quasi-Newton steps would make no product at the start.
    options = {"preconditioner": None} if name == "hessp" else {}
    result = solve_any(Spy(case, 10).case, **options)
    assert result.status is Status.NONFINITE and not result.success
    assert [word for word in NAMES if word in result.message.replace("function", "")] == [name]
    np.testing.assert_array_equal(result.x, Q.x0)
    assert result.jac.shape == (2,)


def test_a_product_that_is_not_finite_at_a_stationary_point_is_no_success(solve_any):
    result = solve_any(Q.start(1, 1)._replace(hessp=lambda x, v: v * np.nan))
    assert result.status is Status.NONFINITE
    assert result.second_order != "verified"


@pytest.mark.parametrize("name", NAMES)
def test_keeps_its_progress_when_values_turn_to_nan(solve_any, name):
    def spoil(right):
        return lambda *given: right(*given) * (np.nan if len(seen) >= 3 else 1)

    seen = []
    result = solve_any(Spy(ROSENBROCK.wrapped(name, spoil), 2000).case, callback=seen.append)
    assert result.status is Status.NONFINITE, result.message
    assert name in result.message
    assert_honest(result, ROSENBROCK)
    assert result.fun <= min(map(ROSENBROCK.fun, seen))


WRONG_GRADIENTS = {
    "sign": lambda right: lambda x: -right(x),
    "shifted": lambda right: lambda x: right(x - 0.5),
    "a term too many": lambda right: lambda x: right(x) + 3,
    "one entry lost": lambda right: lambda x: right(x) * (np.arange(len(x)) > 0),
    "zero": lambda right: lambda x: 0 * x,
}


@pytest.mark.parametrize("fault", WRONG_GRADIENTS)
@pytest.mark.parametrize("right", [Q, ROSENBROCK], ids=["quadratic", "rosenbrock"])
def test_blames_a_wrong_gradient(solve_any, right, fault):
    case = right.wrapped("jac", WRONG_GRADIENTS[fault])
    result = solve_any(Spy(case).case)
    assert result.status is Status.BAD_DERIVATIVES, result.message
    assert "gradient (jac)" in result.message and "check_derivatives" in result.message
    assert_honest(result, case)


WRONG_PRODUCTS = {
    "sign": lambda right: lambda x, v: -right(x, v),
    "not symmetric": lambda right: (
        lambda x, v: right(x, v) + 30 * np.roll(v, 1) * (np.arange(len(v)) % 2)
    ),
    "too large": lambda right: lambda x, v: 1e6 * right(x, v),
    "zero": lambda right: lambda x, v: 0 * v,
}


@pytest.mark.parametrize("fault", WRONG_PRODUCTS)
@pytest.mark.parametrize("right", [Q, WELLS], ids=["quadratic", "wells"])
def test_a_wrong_product_gives_a_true_minimizer_or_the_blame(solve_any, right, fault):
    result = solve_any(Spy(right.wrapped("hessp", WRONG_PRODUCTS[fault]), 20_000).case)
    if result.success:
        assert_solved(result, right)
        assert np.linalg.eigvalsh(right.matrix(result.x))[0] > 0
    else:
        assert result.status is Status.BAD_DERIVATIVES, result.message
        assert "hessp" in result.message and "check_derivatives" in result.message
    assert_honest(result, right)


def test_a_wrong_sign_does_not_pass_a_maximum_off_as_a_minimizer(solve_any):
    case = Q.times(-1).start(1, 1)._replace(hessp=Q.hessp)
    result = solve_any(case)
    assert result.status is Status.BAD_DERIVATIVES and "sign" in result.message
    assert result.second_order != "verified"


@pytest.mark.parametrize("offset", [1e6, 1e8, 1e10])
def test_a_ripple_far_from_zero_is_no_fault(offset):
    # Steps that are relative to x average the cosine away, and agree on the parabola alone.
    case = separable(
        lambda x: 1e-3 * (x - offset) ** 2 + np.cos(x),
        lambda x: 2e-3 * (x - offset) - np.sin(x),
        lambda x: 2e-3 - np.cos(x),
        *(offset + np.arange(50.0)),
    )
    assert negcurv.check_derivatives(case.fun, case.x0, jac=case.jac, hessp=case.hessp)
    assert negcurv.solve(case).status is not Status.BAD_DERIVATIVES


def test_the_test_of_the_products_stands_in_for_the_audit_only_where_it_would_agree(monkeypatch):
    def runs(error):
        for seed in range(20):
            random = np.random.default_rng(seed)
            weights, shift = 10 ** random.uniform(-1, 3, 5), error * np.eye(5)[seed % 5]
            fun, jac = lambda x, w, _: w @ x**2 / 2, lambda x, w, shift: w * x + shift
            yield negcurv.minimize(fun, random.normal(size=5), (weights, shift), jac=jac)

    def unconfirmed(*given):
        return probe_derivatives(*given)._replace(gradient=False)

    wrong, right = [run.status for run in runs(1e-2)], sum(run.nfev for run in runs(0.0))
    monkeypatch.setattr("negcurv.solver.products.probe_derivatives", unconfirmed)
    assert wrong == [run.status for run in runs(1e-2)] and Status.BAD_DERIVATIVES in wrong
    assert right < sum(run.nfev for run in runs(0.0))
