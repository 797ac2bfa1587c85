"""A success is at a minimizer, in any units, and a failure names its cause."""

import numpy as np
import pytest
from least_squares.small_fits import (
    FORMS,
    START,
    T,
    Y,
    counted,
    decay,
    decay_jac,
    factorization,
    smoothing,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

from negcurv import least_squares


@pytest.fixture(scope="module")
def best():
    return least_squares(decay, START, decay_jac)


@pytest.mark.parametrize("form", [*FORMS, "differences"])
@pytest.mark.parametrize("shape", [(4, 3), (120, 12)])
def test_it_leaves_a_saddle_at_which_the_jacobian_is_zero(form, shape):
    fun, jac, least = factorization(*shape)
    given = {"jac": lambda x: FORMS[form](jac(x))}
    if form == "differences":
        given = {"jac_sparsity": jac(np.ones(sum(shape)))}
    fit = least_squares(fun, np.zeros(sum(shape)), **given)
    assert fit.second_order == "verified" and fit.curvature_tolerance >= 0
    assert fit.cost == pytest.approx(least, rel=1e-7)


def bent(x):
    """Its Jacobian has full rank at 0, where the cost has a saddle."""
    return np.array([x[0], x[1], 2 - x[1] ** 2])


@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (0, 5), (-5, 0)])
@pytest.mark.parametrize("options", [{}, {"gtol": 0.1}, {"jac": "cs"}])
def test_it_leaves_a_saddle_that_only_the_true_hessian_shows(bounds, options):
    fit = least_squares(bent, [0, 0], bounds=bounds, **options)
    assert fit.second_order == "verified" and fit.cost == pytest.approx(0.875, rel=1e-2)


def test_without_the_check_it_says_that_it_may_be_at_a_saddle():
    fit = least_squares(bent, [0, 0], check_curvature=False)
    assert fit.cost == 2 and fit.second_order == "unchecked" and "saddle" in fit.message


def test_it_leaves_a_maximum_that_the_loss_makes():
    fit = least_squares(lambda x: x - [-3, 3], [0.0], lambda x: np.ones((2, 1)), loss="cauchy")
    assert abs(fit.x[0]) == pytest.approx(np.sqrt(8), rel=1e-5)


def test_a_jac_may_use_what_fun_stored_and_both_may_reuse_their_arrays():
    r, J = np.empty(3), np.array([[1.0, 0], [0, 1], [0, 0]])

    def fun(x):
        r[:], J[2, 1] = bent(x), -2 * x[1]
        x[:] = np.nan
        return r

    fit = least_squares(fun, [0, 0], lambda x: J)
    assert fit.second_order == "verified" and fit.cost == pytest.approx(0.875)
    assert fit.jac[2, 1] == -2 * fit.x[1]
    assert_array_equal(fit.fun, bent(fit.x))


def test_an_operator_may_read_what_the_last_call_stored():
    (fun, jac), last = smoothing(30), {}
    operator = LinearOperator(
        (59, 30), lambda v: last["J"] @ v, lambda w: w @ last["J"], dtype=float
    )
    fit = least_squares(fun, np.zeros(30), lambda x: last.update(J=jac(x)) or operator)
    assert fit.second_order == "verified"
    assert_array_equal(fit.jac @ np.ones(30), jac(fit.x) @ np.ones(30))


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("size", [1e-12, 1e12])
@pytest.mark.parametrize("units", [[1, 1, 1], [1e-12, 1e9, 1e-3], [1e10, 1e-12, 1e6]])
def test_units_do_not_matter(best, exact, size, units):
    jac = (lambda b: size * decay_jac(b / units) / units) if exact else "2-point"
    fit = least_squares(lambda b: size * decay(b / units), np.multiply([1, 1, 0.1], units), jac)
    assert fit.second_order == "verified"
    assert_allclose(fit.x / units, best.x, rtol=1e-5)


@pytest.mark.parametrize("form", FORMS)
def test_units_do_not_matter_with_many_variables(form):
    (fun, jac), units = smoothing(150), 10 ** np.random.default_rng(0).uniform(-8, 8, 150)
    scaled = lambda x: FORMS[form](jac(x / units) @ sparse.diags_array(1 / units))  # noqa: E731
    fit = least_squares(lambda x: fun(x / units), 0.1 * units, scaled)
    assert fit.success
    assert fit.cost == pytest.approx(least_squares(fun, np.zeros(150), jac).cost, rel=1e-7)


@pytest.mark.parametrize("jac", [decay_jac, "2-point"])
@pytest.mark.parametrize("x0", [[1e12, 1, 1e9], [1, -8, 0], [1e-20, 1e-20, 1e-20], [0, 0, 0]])
def test_the_answer_does_not_depend_on_the_start(jac, x0):
    fit = least_squares(decay, x0, jac)
    # From a rising curve the fit may run off towards a straight line, and never reach it.
    assert fit.success or x0[1] < 0
    assert not fit.success or least_squares(decay, fit.x, jac).cost > (1 - 1e-8) * fit.cost


@pytest.mark.parametrize("jac", ["2-point", "cs"])
def test_it_finds_the_edge_of_a_plateau(jac):
    kelvin = np.linspace(300, 400, 20)
    rates = 2e11 * np.exp(-9e3 / kelvin)
    fit = least_squares(lambda b: b[0] * np.exp(-b[1] / kelvin) - rates, [1e11, 6e4], jac)
    assert_allclose(fit.x, [2e11, 9e3], rtol=1e-6)


def test_a_variable_without_effect_is_named():
    fit = least_squares(lambda b: decay(b[:3]), [*START, 7])
    assert fit.success and fit.x[3] == 7 and "hardly depend on x[3]" in fit.message


@pytest.mark.parametrize("degree", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("exact", [True, False])
def test_a_polynomial_in_years_is_no_success_short_of_its_minimum(degree, exact):
    t = np.linspace(1990, 2020, 31)
    A, y = np.vander(t, degree + 1), np.sin(t / 9) + np.random.default_rng(0).normal(0, 3e-3, 31)
    least = np.sum((np.polynomial.Polynomial.fit(t, y, degree)(t) - y) ** 2) / 2
    fit = least_squares(lambda b: A @ b - y, 0 * A[0], (lambda b: A) if exact else "2-point")
    assert fit.cost < 1.01 * least if fit.success else degree > 3 + exact


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("noise", [0, 1e-12, 1e-3])
def test_redundant_variables_are_no_failure(kind, noise):
    y = 6 * np.exp(-T) + np.random.default_rng(0).normal(0, noise, T.size)
    fit = least_squares(lambda b: (b[0] * b[1] * np.exp(-b[2] * T) - y).astype(kind), [1, 2, 2])
    assert fit.success and fit.x[0] * fit.x[1] == pytest.approx(6, rel=1e-3)


def test_a_point_of_inflection_is_no_success():
    assert least_squares(lambda x: x**3 + 1, [0.0], lambda x: 3 * x**2).x == pytest.approx(-1)


@pytest.mark.parametrize("n", [2, 150])
def test_a_minimizer_at_which_the_jacobian_loses_rank(n):
    def jac(x):
        return sparse.diags_array(np.r_[2 * x[0], np.ones(n - 1)])

    fit = least_squares(lambda x: np.r_[x[0] ** 2 + 1, x[1:] - 2], np.full(n, 0.7), jac)
    assert fit.second_order == "verified" and fit.cost == pytest.approx(0.5, rel=1e-7)


@pytest.mark.parametrize("n", [3, 200])
def test_fewer_residuals_than_variables(n):
    fit = least_squares(
        lambda x: [x @ x - 1, x[0] - 0.5], np.ones(n), lambda x: [2 * x, np.eye(n)[0]]
    )
    assert fit.success and fit.cost < 1e-25 and "hardly depend" not in fit.message


def test_one_residual_that_never_vanishes():
    fit = least_squares(lambda x: np.sum((x - [1, 2, 3]) ** 2) + 1, [0, 0, 0])
    assert fit.second_order == "verified" and fit.cost == pytest.approx(0.5)


def test_a_root_at_which_the_jacobian_is_singular():
    def powell(x):
        a, b, c, d = x
        return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]

    fit = least_squares(powell, [3, -1, 0, 1])
    assert fit.success and fit.cost < 1e-30


@pytest.mark.parametrize("jac", [decay_jac, "2-point"])
@pytest.mark.parametrize(
    "spoil",
    [
        lambda r: r.astype(np.float32),
        lambda r: r.round(7),
        lambda r: r + 1e7 - 1e7,
        lambda r: r + 1e-8 * np.sin(1e13 * r),
    ],
)
def test_noisy_residuals_end_in_success_at_the_answer(best, jac, spoil):
    fit = least_squares(lambda b: spoil(decay(b)), START, jac)
    assert fit.success, fit.message
    assert_allclose(fit.x, best.x, rtol=5e-3)


def test_differences_suit_a_variable_with_a_large_offset():
    t = 1.7e9 + np.linspace(-300, 300, 50)
    y = np.exp(-(((t - 1.7e9 - 20) / 100) ** 2)) + np.random.default_rng(0).normal(0, 0.01, 50)
    fit = least_squares(lambda b: b[0] * np.exp(-(((t - b[1]) / b[2]) ** 2)) - y, [1, 1.7e9, 80])
    assert fit.success
    assert_allclose(fit.x - [0, 1.7e9, 0], [1, 20, 100], rtol=0.05)


@pytest.mark.parametrize("fault", [[-1, -1, -1], [1, -1, 1], [1, 2, 1], [1, 0, 1], T[:, None]])
def test_a_wrong_jacobian_is_named(fault):
    fit = least_squares(decay, START, lambda b: decay_jac(b) * fault)
    assert fit.status == -1 and not fit.success and "Jacobian looks wrong" in fit.message


def test_a_wrong_or_missing_transpose_is_named():
    fun, jac = smoothing(40)

    def wrong(x):
        return LinearOperator((79, 40), jac(x).dot, lambda w: 2 * np.roll(jac(x).T @ w, 1))

    fit = least_squares(fun, np.zeros(40), wrong)
    assert fit.status == -1 and "not the transpose" in fit.message
    with pytest.raises(ValueError, match="needs an rmatvec"):
        least_squares(fun, np.zeros(40), lambda x: LinearOperator((79, 40), jac(x).dot))


@pytest.mark.parametrize("loss", ["linear", "arctan"])
@pytest.mark.parametrize("outside", [np.nan, np.inf])
def test_it_steps_back_from_residuals_that_are_not_finite(loss, outside):
    seen = []
    fun = counted(lambda x: np.log(x) + 5 if x[0] > 0 else [outside], seen)
    fit = least_squares(fun, [1.0], loss=loss, f_scale=10)
    assert fit.success and fit.x == pytest.approx(np.exp(-5)) and min(seen) <= 0


def test_the_edge_of_the_domain_is_no_success():
    fit = least_squares(lambda x: np.where(x > 1, x, np.nan), [3.0], lambda x: 1)
    assert fit.status == -1 and "stalled" in fit.message and fit.x == pytest.approx(1)


@pytest.mark.parametrize("jac", ["2-point", "3-point", decay_jac])
def test_no_call_leaves_the_bounds_and_equal_ones_fix_a_variable(jac):
    seen, lower, upper = [], np.array([0, 1.5, 0.2]), np.array([2, 1.5 + 1e-9, 0.2])
    fit = least_squares(counted(decay, seen), [1, 1.5, 0.2], jac, (lower, upper))
    assert fit.success and ((lower <= seen) & (seen <= upper)).all()
    assert_array_equal(fit.x, [2, 1.5, 0.2])


def test_a_start_on_a_bound_where_the_model_is_singular():
    fit = least_squares(lambda b: b[0] * np.exp(-T / b[1]) - Y, [1, 0], bounds=(0, np.inf))
    assert fit.success


def test_a_bound_on_which_the_jacobian_is_infinite():
    def jac(x):
        return np.diag([0.5 / np.sqrt(x[0]), 1])

    fit = least_squares(lambda x: [np.sqrt(x[0]) + 1, x[1] - 1], [1, 0], jac, (0, 9))
    assert fit.success and fit.cost == pytest.approx(0.5)


def test_kinks_are_no_success_short_of_the_minimum():
    for seed in range(6):
        random = np.random.default_rng(seed)
        A = 100 * random.normal(size=(2, 3))
        fit = least_squares(lambda x, A=A: np.r_[abs(A @ x) + 1, x / 3], random.normal(size=3))
        assert not fit.success or fit.cost < 1.001


def test_max_time_returns_a_point():
    fit = least_squares(decay, START, max_time=0)
    assert fit.status == 0 and "time" in fit.message and fit.second_order == "unchecked"
    assert_array_equal(fit.x, START)


def test_no_budget_turns_a_saddle_into_a_verified_point():
    for limit in range(1, 25):
        fit = least_squares(bent, [0.5, 0], max_nfev=limit)
        assert fit.nfev <= limit and (fit.second_order != "verified" or fit.cost < 0.876)
        assert not fit.success or fit.cost < 0.876 or fit.inconclusive_cause == "budget"


@pytest.mark.parametrize(
    ("fun", "words"),
    [
        (lambda b: decay(b) + 0j, "real numbers"),
        (lambda b: None, "real numbers"),
        (lambda b: [], "1-d"),
        (lambda b: decay(b)[: 30 if b[0] == 1 else 20], "and earlier"),
    ],
)
def test_bad_residuals_are_named(fun, words):
    with pytest.raises(ValueError, match=words):
        least_squares(fun, START)
