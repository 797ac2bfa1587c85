"""Small fits end in few calls. So do runs that cannot succeed, and they name the cause."""

import re

import numpy as np
import pytest
from contract.capped import assert_at, calls, lbfgsb, reference, run
from scipy.special import expit

from negcurv import Status, minimize


@pytest.mark.parametrize("seed", [None, *range(4)])
def test_a_variable_that_sits_out_the_first_step_costs_nothing(seed):
    matrix, b = np.array([[4.0, 2], [2, 4]]), np.array([6.0, 0])
    if seed is not None:
        random = np.random.default_rng(seed)
        matrix = np.diag(random.uniform(3, 6, 2)) + random.uniform(1, 2) * np.eye(2)[::-1]
        b = random.permutation([random.uniform(3, 9), 0])
    result = run(lambda x: x @ (matrix @ x / 2 - b), [0, 0], 200, lambda x: matrix @ x - b)
    assert_at(result, np.linalg.solve(matrix, b))
    assert calls(result) <= 16


@pytest.mark.parametrize("loss", ["logistic", "squares"])
@pytest.mark.parametrize("n", [2, 3, 5, 8])
def test_a_start_near_the_answer_costs_one_look_at_h_more_than_lbfgsb(n, loss):
    random = np.random.default_rng(n)
    design = random.standard_normal((200, n))
    y = random.random(200) < expit(design @ random.uniform(-1, 1, n))
    value, slope = {
        "logistic": (lambda z: np.logaddexp(0, z) - y * z, lambda z: expit(z) - y),
        "squares": (lambda z: (z - y) ** 2 / 2, lambda z: z - y),
    }[loss]
    fun, jac = lambda w: value(design @ w).mean(), lambda w: design.T @ slope(design @ w) / 200
    answer = reference(fun, np.zeros(n), jac).x
    x0 = answer + 1e-4 * random.choice([-1, 1], n)
    result = run(fun, x0, 200, jac)
    assert_at(result, answer, abs=5e-5)
    assert result.second_order == "verified"
    assert calls(result) <= max(3, lbfgsb(fun, x0, jac).nfev) + n + 8


@pytest.mark.parametrize("kink", [0, 1])
@pytest.mark.parametrize("seed", [None, *range(3)])
def test_a_minimizer_on_a_kink_stalls_in_a_few_hundred_calls(seed, kink):
    centre, x0 = np.array([0.2, 1]), np.array([2.2, 0])
    if seed is not None:
        centre, x0 = np.random.default_rng(seed).uniform([0.1, -3], [[0.4, 3], [4, 3]])
    result = run(
        lambda x: abs(x[0] - kink) + np.sum((x - kink - centre) ** 2),
        x0 + kink,
        500,
        lambda x: np.array([np.sign(x[0] - kink), 0]) + 2 * (x - kink - centre),
    )
    assert result.status is Status.STALLED, result.message
    assert "kink" in result.message
    assert result.x[0] == pytest.approx(kink, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_relu_network_ends_and_names_its_kinks(seed):
    random = np.random.default_rng(seed)
    inputs = np.column_stack([random.standard_normal((30, 3)), np.ones(30)])
    y = random.standard_normal(30)

    def forward(w):
        hidden = np.maximum(inputs @ w[:40].reshape(4, 10), 0)
        return hidden, hidden @ w[40:50] + w[50] - y

    def fun(w):
        return np.mean(forward(w)[1] ** 2) / 2 + 1e-6 * (w @ w) / 2

    def jac(w):
        hidden, r = forward(w)
        first = inputs.T @ (np.outer(r, w[40:50]) * (hidden > 0))
        return np.r_[first.ravel(), r @ hidden, r.sum()] / 30 + 1e-6 * w

    x0 = 0.5 * random.standard_normal(51)
    # L-BFGS-B takes some 500 calls on such networks.
    result = run(fun, x0, 4790, jac)
    assert np.linalg.norm(jac(result.x)) <= 1e-5 if result.success else "kink" in result.message
    assert result.fun < 0.25 * fun(x0)


@pytest.mark.parametrize(
    ("n", "frozen"), [(5, [3]), (12, [7, 10]), (30, [13, 17, 29]), (200, [123])], ids=str
)
def test_entries_of_jac_that_are_set_to_zero_are_named(n, frozen):
    centre = np.random.default_rng(n).uniform(1, 2, n)
    moves = ~np.isin(np.arange(n), frozen)
    result = run(
        lambda x: np.cosh(x - centre).sum(),
        np.zeros(n),
        1000,
        lambda x: np.sinh(x - centre) * moves,
    )
    assert result.status is Status.BAD_DERIVATIVES, result.message
    assert "equal bounds" in result.message.lower()
    assert set(map(str, frozen)) <= set(re.findall(r"(?<![\d.-])\d+", result.message))


@pytest.mark.parametrize("seed", range(3))
def test_a_function_that_is_constant_but_for_rounding_needs_no_search_for_steps(seed):
    random = np.random.default_rng(seed)
    x0, weights = random.uniform(-1, 1, (2, 6))

    def jac(x):
        return 1e-15 * np.sin(1e12 * (x - x0) @ weights) * weights * (np.abs(x - x0).max() > 1e-6)

    result = run(lambda x: -3.0, x0, 100, jac)
    assert result.success
    assert np.array_equal(result.x, x0)
    assert calls(result) <= 6 + 14


def test_a_strong_cubic_term_does_not_put_the_gradient_in_doubt():
    def both(x):
        return 100 * (x[0] ** 2 + x[0] ** 3), 100 * (2 * x + 3 * x**2)

    result = minimize(both, [0.0], jac=True)
    assert result.second_order == "verified"
    assert result.nfev == 3  # The start, H, and one random step.


@pytest.mark.parametrize("n", [3, 100])
def test_given_products_that_change_fast_are_confirmed_in_a_few_calls(n):
    x0 = np.linspace(1e-3, 2e-3, n)
    given = {"jac": lambda x: 4 * (x - 1) ** 3, "hessp": lambda x, v: 12 * (x - 1) ** 2 * v}
    result = minimize(lambda x: np.sum((x - 1) ** 4), 1 + x0, gtol=1e-5, **given)
    assert result.second_order == "verified"
    assert result.njev <= 3
