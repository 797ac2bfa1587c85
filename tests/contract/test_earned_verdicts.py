"""Saddles that hide from a careless check, what a verdict promises, and what it may cost."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import rosen, rosen_der

import negcurv
from benchmarks.verdicts.bifurcations import column


@pytest.mark.filterwarnings("ignore:No jac")
def test_a_maximum_under_a_large_constant_is_left():
    result = negcurv.minimize(lambda x: 1e12 + np.sum((x**2 - 1) ** 2), np.zeros(2))
    assert result.fun < 1e12 + 0.1


def test_an_unused_variable_stays_when_a_saddle_is_left():
    result = negcurv.minimize(
        lambda x: np.sum((x[1:] ** 2 - 1) ** 2),
        np.r_[3, np.full(25, 0.5), np.zeros(25)],
        jac=lambda x: np.r_[0, 4 * x[1:] * (x[1:] ** 2 - 1)],
    )
    assert result.x[0] == 3 and result.fun < 1e-8


def test_a_column_beyond_its_buckling_load_bends_on_a_fine_mesh():
    model = column(2000, 5.0)
    result = negcurv.minimize(model.f, model.stationary, jac=model.g, hessp=model.hessp)
    assert result.success and result.fun < 0.2 * model.f(model.stationary)


def test_jac_may_rely_on_the_last_call_of_fun():
    stored = {}

    def f(x):
        stored["g"] = np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2

    result = negcurv.minimize(f, [1, 0], jac=lambda x: stored["g"])
    assert result.success and result.fun < 1e-8
    assert result.hess_inv.todense() == pytest.approx(np.diag([1 / 2, 1 / 8]), abs=1e-4)


def test_a_saddle_behind_a_warm_started_inner_solve_is_not_verified():
    u = 0.0

    def both(x):
        nonlocal u
        while abs(step := (u + u**3 - 2 * x[0]) / (1 + 3 * u * u)) > 1e-6:
            u -= step
        return x @ x + u * u / 2 + u**4 / 4 - 2 * x[0] * u, 2 * x - [2 * u, 0]

    result = negcurv.minimize(both, [0, 1], jac=True)
    assert result.second_order != "verified" or result.fun < -0.2499


@pytest.mark.parametrize("seed", range(10))
def test_a_slightly_noisy_gradient_does_not_verify_a_saddle(seed):
    d, random = np.r_[-0.8, np.linspace(0.7, 19, 14)], np.random.default_rng(seed)

    def both(x):
        y = x - 2
        g = d * y + 1e-5 * random.normal(size=15)
        g[0] += 4 * y[0] ** 3
        return 4 + d @ y**2 / 2 + y[0] ** 4 + 1e-7 * random.normal(), g

    result = negcurv.minimize(both, np.r_[2, np.full(14, 2.2)], jac=True, gtol=0.02)
    assert result.second_order != "verified" or result.fun < 3.99  # The minimum is 3.96.


@pytest.mark.parametrize("n", [2, 60])
def test_a_gauss_newton_product_does_not_verify_a_saddle(n):
    """The residuals are x² - 1 and x / 2. JᵀJ is positive definite, even at x = 0."""
    result = negcurv.minimize(
        lambda x: np.sum((x * x - 1) ** 2 + x * x / 4) / 2,
        np.r_[0, np.full(n - 1, 0.9)],
        jac=lambda x: 2 * x * (x * x - 1) + x / 4,
        hessp=lambda x, v: (4 * x * x + 0.25) * v,
    )
    assert result.success and result.x**2 == pytest.approx(7 / 8, rel=1e-4)
    assert "differences" in result.message


def test_zero_rows_do_not_cost_the_factor():
    n, random = 800, np.random.default_rng(0)
    bands = [random.uniform(0.5, 1.5, n - 2) * s for s in (1, -2, 1)]
    A = sparse.diags_array(bands, offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()
    b = random.random(n - 2)
    result = negcurv.minimize(
        lambda x: 25 * np.sum(np.maximum(A @ x - b, 0) ** 2) - x.sum() / n,
        np.zeros(n),
        jac=lambda x: 50 * A.T @ np.maximum(A @ x - b, 0) - 1 / n,
        hessp=lambda x, v: 50 * A.T @ ((A @ x > b) * (A @ v)),
        bounds=[(-5, 5)],
        preconditioner="sparse",
        hess_sparsity=abs(A).T @ abs(A),
        maxiter=40,
    )
    assert np.mean(result.history["preconditioner"][1:] == "sparse") > 0.8


@pytest.mark.parametrize("n", [6, 120])
@pytest.mark.parametrize("has_products", [True, False])
@pytest.mark.parametrize("x_scale", [None, 1e-2, 1e2, "mixed"])
def test_no_eigenvalue_lies_below_the_reported_tolerance(n, has_products, x_scale):
    """A steep quartic leaves so little to gain that the run may stay at its faint saddle."""
    random, verified = np.random.default_rng(n), 0
    Q = np.linalg.qr(random.normal(size=(n, n)))[0]
    scale = 10 ** random.uniform(-1, 1, n) if x_scale == "mixed" else x_scale
    for lowest in 0.1, 0.0, -1e-9, -1e-6, -1e-4, -1e-2:
        K, u = Q * np.r_[lowest, np.linspace(1, 10, n - 1)] @ Q.T, Q[:, 0]

        def both(x, K=K, u=u):
            return 1 + x @ K @ x / 2 + 1e4 * (u @ x) ** 4, K @ x + 4e4 * (u @ x) ** 3 * u

        def hessp(x, v, K=K, u=u):
            return K @ v + 12e4 * (u @ x) ** 2 * (u @ v) * u

        products = hessp if has_products else None
        result = negcurv.minimize(both, np.zeros(n), jac=True, hessp=products, x_scale=scale)
        if result.second_order == "verified":
            verified += 1
            least = np.linalg.eigvalsh([hessp(result.x, v) for v in np.eye(n)])[0]
            assert 0 <= result.curvature_tolerance < np.inf
            assert least >= -result.curvature_tolerance - 1e-13, lowest
    assert verified >= 2


@pytest.mark.parametrize(
    ("options", "verdict"),
    [({"check_curvature": False}, "unchecked"), ({"maxiter": 2}, "unchecked")],
)
def test_a_run_without_a_check_has_no_tolerance(options, verdict):
    result = negcurv.minimize(rosen, [-1.2, 1], jac=rosen_der, **options)
    assert (result.second_order, result.curvature_tolerance) == (verdict, None)


@pytest.mark.parametrize(
    ("options", "verdict"),
    [({"check_curvature": "quick"}, "screened"), ({"max_products": 20}, "inconclusive")],
)
def test_an_unfinished_check_has_no_tolerance(options, verdict):
    Q = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    K = Q * np.logspace(-3, 1, 200) @ Q.T
    result = negcurv.minimize(
        lambda x: (x @ K @ x / 2, K @ x),
        np.zeros(200),
        jac=True,
        hessp=lambda x, v: K @ v,
        **options,
    )
    assert (result.second_order, result.curvature_tolerance) == (verdict, None)


@pytest.mark.parametrize("seed", range(2))
def test_the_check_of_a_jammed_packing_costs_a_bounded_multiple_of_the_steps(seed):
    """Loose discs give zero rows, and contacts that open give kinks in g."""
    n = 128
    radii = np.resize([0.5, 0.7], n)
    box, (i, j) = np.sqrt(np.pi * radii @ radii / 0.86), np.triu_indices(n, 1)
    contact = radii[i] + radii[j]

    def both(x):
        z = x[::2] + 1j * x[1::2]
        d = (z[i] - z[j]).view(float)
        d = (d - box * np.rint(d / box)).view(complex)
        k = np.flatnonzero(abs(d) < contact)
        overlap, g = 1 - abs(d[k]) / contact[k], np.zeros(n, complex)
        push = overlap / contact[k] * d[k] / abs(d[k])
        np.add.at(g, np.r_[i[k], j[k]], np.r_[-push, push])
        return overlap @ overlap / 2, g.view(float)

    x0 = np.random.default_rng(seed).uniform(0, box, 2 * n)
    steps = negcurv.minimize(both, x0, jac=True, gtol=1e-7, check_curvature=False)
    whole = negcurv.minimize(both, x0, jac=True, gtol=1e-7)
    assert steps.success and whole.success and whole.nfev <= 4 * steps.nfev


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("decimals", [3, 4, 5])
@pytest.mark.parametrize("restraint", [1e-4, 0.3])
def test_an_exact_restraint_does_not_hide_a_saddle_in_rounded_forces(n, decimals, restraint):
    random = np.random.default_rng(n)
    rotation = np.linalg.qr(random.normal(size=(n, n)))[0]
    matrix = rotation * np.r_[-1, random.uniform(1, 5, n - 1)] @ rotation.T
    saddle = random.normal(size=n)

    def both(x):
        d = x - saddle
        f = d @ (matrix @ d + restraint * d) / 2 + np.sum(d**4) / 4
        return f, np.round(matrix @ d + d**3, decimals) + restraint * d

    result = negcurv.minimize(both, saddle, jac=True, gtol=1e-2)
    assert result.fun < -1e-3 or result.second_order == "inconclusive"


@pytest.mark.parametrize("n", [3, 40])
def test_a_narrow_saddle_in_a_wide_bowl_is_not_taken_for_rounding(n):
    def both(x):
        bump = 2e-7 * np.exp(-((x[0] / 3e-4) ** 2))
        return x @ x / 2 + bump, x - np.eye(n)[0] * bump * 2 * x[0] / 3e-4**2

    result = negcurv.minimize(both, np.zeros(n), jac=True)
    assert result.fun < 1.5e-7 and result.second_order == "verified"
