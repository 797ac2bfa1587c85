"""Differences, the fit of their steps and the measure of noise, against known functions."""

import math
import zlib

import numpy as np
import pytest
from numpy.testing import assert_allclose

from negcurv.backend.compiled import EPS
from negcurv.backend.space import Space
from negcurv.evaluation.box import Box
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.differences import Axis, fit_step, is_confirmed
from negcurv.evaluation.fitting import fit_to_values, steps_are_confirmed
from negcurv.evaluation.noise import measure_noise
from negcurv.evaluation.objective import Objective
from negcurv.evaluation.sizes import initial_sizes
from negcurv.hessian.differenced import FromGradients
from negcurv.hessian.step_search import fit_products

STEP = EPS ** (1 / 3)


def axis(f, x, low=-math.inf, high=math.inf):
    def value(place, needed):
        assert low <= place <= high
        return f(place)

    return Axis(value, x, f(x), low, high)


def at(fun, jac, x, box=None):
    space = Space(x.size)
    objective = Objective(fun, jac, (), space, Budget(space), box)
    point = objective.at(x)
    assert objective.differentiate(point)
    return objective, point


def errors(x):
    """Return standard normal numbers for g and then f, which repeat at the same x."""
    return np.random.default_rng(zlib.crc32(x.tobytes())).standard_normal(x.size + 1)


@pytest.mark.parametrize("side", [-1, 1])
@pytest.mark.parametrize("beyond", ["smooth", "bound", math.nan, math.inf, 1e10])
def test_a_difference_is_exact_on_a_parabola_whatever_lies_on_one_side(side, beyond):
    def f(x):
        return beyond if side * x > 0 and not isinstance(beyond, str) else 1 + 2 * x + 3 * x * x

    limits = {"high" if side > 0 else "low": 0.0} if beyond == "bound" else {}
    assert axis(f, 0.0, **limits).difference(1e-3) == pytest.approx((2, 6, 1e-3))


def test_a_needed_difference_shrinks_into_a_narrow_domain():
    narrow = axis(lambda x: 2 * x if abs(x) < 1e-8 else math.nan, 0.0)
    assert math.isnan(narrow.difference(1e-3).slope)
    assert narrow.difference(1e-3, needed=True).slope == pytest.approx(2)


@pytest.mark.parametrize("unit", [1e-8, 1e-5, 1.0, 1e4, 1e8])
def test_a_fitted_step_gives_both_derivatives_in_any_unit(unit):
    line = axis(lambda x: math.exp(min(x / unit, 700)), 0.0)
    start = line.difference(STEP)
    fitted, unexplained = fit_step(line, start, EPS, EPS)
    assert fitted.slope * unit == pytest.approx(1, rel=1e-4) and not unexplained
    assert fitted.curvature * unit**2 == pytest.approx(1, rel=1e-2)
    if is_confirmed(line, start, EPS, EPS):
        assert start.slope * unit == pytest.approx(1, rel=1e-4)
    assert is_confirmed(line, fitted, EPS, EPS)


def test_a_fitted_step_stands_clear_of_noise():
    line = axis(lambda x: math.exp(x) + 1e-8 * errors(np.array([x]))[0], 0.0)
    start = line.difference(STEP)
    assert abs(start.curvature - 1) > 10 and not is_confirmed(line, start, EPS, EPS)
    fitted, _ = fit_step(line, start, 1e-8, EPS)
    assert fitted[:2] == (pytest.approx(1, rel=1e-4), pytest.approx(1, rel=0.05))


UNITS = np.array([1e-7, 1e-4, 1.0, 1e5])


def cosh(x):
    return np.cosh(x / UNITS + 1).sum()


def test_differences_of_f_are_fitted_for_each_variable():
    objective, point = at(cosh, None, np.zeros(4))
    noise = EPS * point.f
    assert not steps_are_confirmed(objective, point, noise)
    fit = fit_to_values(objective, point, noise, 1e-6)
    slopes, curvatures, steps = np.array(fit.differences).T
    assert_allclose(slopes * UNITS, np.sinh(1), rtol=1e-4)
    assert_allclose(curvatures * UNITS**2, np.cosh(1), rtol=1e-2)
    objective.use_sizes(fit.sizes)
    assert_allclose(objective.steps(point.x), steps)
    assert fit.error < 1e-2


def test_steps_that_suit_the_function_are_confirmed():
    objective, point = at(lambda x: np.cosh(x).sum(), None, np.arange(4.0))
    assert steps_are_confirmed(objective, point, EPS * point.f)


def fitted_diagonal(objective, point, noise=None, in_doubt=False):
    fit = fit_products(objective, point, np.random.default_rng(0), noise, in_doubt)
    objective.use_sizes(fit.sizes, fit.error)
    hessian = FromGradients(objective, central=False)
    hessian.move_to(point.x, point.g)
    return hessian.columns(np.arange(point.x.size)).diagonal()


@pytest.mark.parametrize("bounded", [False, True])
@pytest.mark.parametrize("units", [UNITS, 1e3 * UNITS, np.resize(UNITS, 21)])
def test_differences_of_g_are_fitted_for_each_variable(units, bounded):
    n = units.size
    box = Box(np.full(n, -np.inf), np.zeros(n)) if bounded else None
    functions = lambda x: np.cosh(x / units + 1).sum(), lambda x: np.sinh(x / units + 1) / units
    objective, point = at(*functions, np.zeros(n), box)
    objective.use_sizes(initial_sizes(point.x, point.f, point.g))
    diagonal = fitted_diagonal(objective, point, in_doubt=True)
    assert_allclose(diagonal * units**2, np.cosh(1), rtol=1e-3)


def test_only_the_steps_that_leave_a_slope_unchanged_are_lengthened():
    units = np.array([1.0, 1e12, 1e20])
    functions = lambda x: np.cosh(x / units + 1).sum(), lambda x: np.sinh(x / units + 1) / units
    objective, point = at(*functions, np.zeros(3))
    before = objective.steps(point.x)
    assert_allclose(fitted_diagonal(objective, point) * units**2, np.cosh(1), rtol=1e-3)
    assert np.array_equal(objective.steps(point.x) == before, units == 1)


@pytest.mark.parametrize("decimals", [5, 6, 7])
def test_a_rounded_gradient_does_not_hide_a_soft_variable(decimals):
    diagonal = np.array([-1.0, 0.0, 3.0])
    objective, point = at(
        lambda x: diagonal @ (x - 2) ** 2 / 2,
        lambda x: (diagonal * (x - 2)).round(decimals) * [1, 1, 0] + [0, 0, 3 * (x[2] - 2)],
        np.full(3, 2.0),
    )
    assert_allclose(fitted_diagonal(objective, point), diagonal, rtol=1e-2)


X = np.array([0.5, 1.0, 2.0])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("level", [1e-7, 1e-4, 1e-3])
def test_differences_of_a_noisy_gradient_get_steps_that_stand_clear_of_the_noise(level, seed):
    x = X + 0.01 * seed
    objective, point = at(
        lambda x: np.cosh(x).sum(), lambda x: np.sinh(x) + level * errors(x)[1:], x
    )
    assert_allclose(fitted_diagonal(objective, point, np.full(3, level)), np.cosh(x), rtol=0.15)


@pytest.mark.parametrize("level", [1e-10, 1e-4])
@pytest.mark.parametrize("with_jac", [False, True])
def test_noise_is_measured_for_f_and_for_each_entry_of_g(level, with_jac):
    planted = level * np.array([1, 10, 100, 1])

    def jac(x):
        return np.sinh(x) + (planted * errors(x))[:-1]

    objective, point = at(
        lambda x: np.cosh(x).sum() + level * errors(x)[-1], jac if with_jac else None, X
    )
    found = [measure_noise(objective, point, np.random.default_rng(k), point.f) for k in range(60)]
    assert np.sqrt(np.mean([noise.value**2 for noise in found])) == pytest.approx(level, rel=0.3)
    assert np.mean([0.1 < noise.value / level < 10 for noise in found]) > 0.9
    if with_jac:
        squares = np.mean([noise.gradient**2 for noise in found], axis=0)
        assert_allclose(np.sqrt(squares), planted[:-1], rtol=0.3)


@pytest.mark.parametrize(
    ("fun", "jac"),
    [
        (lambda x: np.cosh(x).sum(), np.sinh),
        (lambda x: 1 + np.abs(x - X).sum(), lambda x: np.sign(x - X)),
        (lambda x: x @ x + 1e-3 * (x[0] > X[0]), lambda x: 2 * x),
    ],
    ids=["smooth", "kink", "jump"],
)
def test_the_shape_of_f_is_not_taken_for_noise(fun, jac):
    objective, point = at(fun, jac, X)
    for seed in range(10):
        noise = measure_noise(objective, point, np.random.default_rng(seed), point.f)
        assert noise.is_local and max(noise.value, noise.gradient_norm) < 1e-14


def test_rounding_to_float32_is_noise_and_is_measured_inside_the_bounds():
    def fun(x):
        assert (x >= X).all()
        return float(np.float32(np.cosh(x - 3).sum()))

    objective, point = at(fun, None, X, Box(X, X + 5))
    found = [measure_noise(objective, point, np.random.default_rng(k), point.f) for k in range(20)]
    rounding = np.spacing(np.float32(point.f)) / 12**0.5
    assert np.median([noise.value for noise in found]) == pytest.approx(rounding, rel=0.5)
