"""Fits on which a success is easily false, or a right answer easily denied."""

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize, rosen, rosen_der

import negcurv
from benchmarks.verdicts.fit_judge import derivatives

pytestmark = pytest.mark.filterwarnings("ignore:No jac")


@pytest.fixture(autouse=True)
def overflow_in_the_models():
    with np.errstate(all="ignore"):
        yield


def ripple(n):
    """Return n numbers that look like noise."""
    return np.sin(np.arange(n) ** 2.0)


def curve(model, truth, t, noise):
    """Return f, g and the least f of a fit to data from `truth`."""
    y = model(np.array(truth), t) + noise * ripple(t.size)

    def residuals(b):
        return model(b, t) - y

    def jacobian(b):
        return derivatives(residuals, b)

    tight = dict(x_scale="jac", xtol=1e-15, ftol=1e-15, gtol=1e-15)
    least = least_squares(residuals, truth, jacobian, **tight).cost
    return lambda b: np.sum(residuals(b) ** 2) / 2, lambda b: residuals(b) @ jacobian(b), least


def test_a_prefactor_that_becomes_tiny_is_judged_at_its_size():
    T = np.linspace(300, 400, 20)
    f, g, least = curve(lambda b, T: b[0] * np.exp(b[1] / T), [1e-9, 8e3], T, 1)
    result = negcurv.minimize(f, [1, 1e4], jac=g)
    assert result.success and result.fun < 1.001 * least


def test_a_bad_start_is_not_taken_for_running_off():
    y = np.random.default_rng(0).normal(1e7, 5e6, 100)

    def both(p):
        z = (y - p[0]) / p[1]
        return np.sum(np.log(p[1]) + z * z / 2), np.array([-z.sum(), np.sum(1 - z * z)]) / p[1]

    result = negcurv.minimize(lambda p: both(p)[0], [1, 1], jac=lambda p: both(p)[1])
    assert result.success and result.x == pytest.approx([y.mean(), y.std()], rel=1e-3)


def test_a_valley_softer_than_differences_of_f_is_no_minimizer():
    T = np.linspace(20, 40, 21)
    f, _, least = curve(lambda b, T: b[0] - b[1] / (b[2] + T), [8.07, 1730, 233], T, 1e-5)
    result = negcurv.minimize(f, [12, 2000, 250], maxfun=30_000)
    assert not result.success or result.fun < 1.01 * least


def test_a_valley_softer_than_differences_of_g_is_no_minimizer():
    def decays(b, t):
        return b[0] * np.exp(-b[2] * t) + b[1] * np.exp(-b[3] * t)

    f, g, least = curve(decays, [3, -2.5, 0.3, 0.6], np.linspace(0, 12, 25), 3e-3)
    result = negcurv.minimize(f, [300, -300, 0.5, 0.6], jac=g, maxfun=10_000)
    assert not result.success or result.fun < 1.01 * least


def test_a_line_against_dates_succeeds_without_jac():
    t = 60_000 + np.arange(30.0)
    X, y = np.vander(t, 2), 50 + (t - t[15]) / 2 + ripple(30)
    result = negcurv.minimize(lambda b: np.sum((X @ b - y) ** 2) / 2, [0, 0])
    assert result.success and result.x == pytest.approx(np.polyfit(t, y, 1), rel=1e-4)


def test_a_slope_under_four_decimals_is_not_taken_for_zero():
    result = negcurv.minimize(
        lambda x: round(0.5 + 0.45 * np.sin(x[0]) * np.sin(2 * x[1]), 4), [3.97, 1.48]
    )
    assert result.success and result.fun < 0.052


def test_a_start_at_the_answer_without_jac_is_cheap():
    t = np.arange(1, 251.0)

    def model(b):
        return b[0] * np.exp(-b[1] * t) + b[2] * np.exp(-(((t - b[3]) / b[4]) ** 2))

    def f(b):
        return 0.5 * np.sum((model(b) - y) ** 2)

    y = model([100, 0.01, 90, 110, 20]) + 2.5 * np.random.default_rng(1).normal(size=250)
    x = negcurv.minimize(f, [90, 0.012, 80, 105, 22]).x
    ours, theirs = negcurv.minimize(f, x), minimize(f, x, method="L-BFGS-B")
    assert ours.success and ours.nfev < 10 * theirs.nfev


def test_a_gauss_newton_product_is_no_fault_at_the_answer():
    """Jennrich and Sampson's fit, whose residuals are large."""
    i = np.arange(1, 11)

    def jacobian(x):
        return -i[:, None] * np.exp(np.outer(i, x))

    def both(x):
        r = 2 + 2 * i - np.exp(np.outer(i, x)).sum(axis=1)
        return r @ r / 2, r @ jacobian(x)

    result = negcurv.minimize(
        both, [0.3, 0.4], jac=True, hessp=lambda x, v: jacobian(x) @ v @ jacobian(x)
    )
    assert result.success and result.fun == pytest.approx(62.181091)


def test_a_small_maxls_is_not_taken_for_a_kink():
    start, options = np.full(5, -1.0), {"maxls": 1}
    result = minimize(rosen, start, jac=rosen_der, method=negcurv.minimize, options=options)
    assert "kink" not in result.message


@pytest.mark.filterwarnings("ignore")
def test_statsmodels_may_hand_over_a_hess_that_always_raises():
    sarimax = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    noise = np.random.default_rng(0).normal(size=101)
    model = sarimax.SARIMAX(noise[1:] + noise[:-1] / 2, order=(1, 0, 0))
    fit = model.fit(method="minimize", min_method=negcurv.minimize, disp=False)
    assert fit.mle_retvals["converged"] and fit.llf > model.fit(disp=False).llf - 1e-5
