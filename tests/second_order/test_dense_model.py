"""The model that holds all of a small H, against dense algebra."""

import numpy as np
import pytest
from krylov.bench import Bench, normal, with_spectrum
from numpy.testing import assert_allclose

from negcurv.krylov.check import Cause, Inconclusive, NegativeCurvature, Verified
from negcurv.options import resolve
from negcurv.second_order.dense import DenseModel

N = 8
CONVEX = with_spectrum(np.geomspace(1, 100, N))
UNITS = np.geomspace(1e-6, 1e6, N)
SOME = np.arange(N) % 3 == 0


def measured(matrix, strongly_active=None, g=None, **options):
    bench = Bench(matrix, np.zeros(N) if g is None else g)
    return DenseModel(bench.hessian, bench.point, strongly_active, resolve(**options)), bench


@pytest.mark.parametrize("units", [np.ones(N), UNITS], ids=["even", "uneven"])
@pytest.mark.parametrize("strongly_active", [None, np.arange(N) == 0])
@pytest.mark.parametrize("active", [None, SOME])
def test_newtons_step_solves_the_face_in_any_units(units, strongly_active, active):
    matrix, g = CONVEX * np.outer(units, units), units * normal(N)
    masks = [mask for mask in (strongly_active, active) if mask is not None]
    free = ~np.any([np.zeros(N, bool), *masks], axis=0)
    model, bench = measured(matrix, strongly_active)
    pair, expected = model.newton(active, g, 0), np.zeros(N)
    expected[free] = -np.linalg.solve(CONVEX[free][:, free], (g / units)[free]) / units[free]
    assert_allclose(pair.s, expected, rtol=1e-6)
    assert pair[1:4] == pytest.approx((g @ expected, -g @ expected, np.linalg.norm(expected)))
    assert pair.newton and pair.d is None
    assert bench.budget.products == N - (strongly_active is not None)


def test_an_indefinite_matrix_gives_a_pair_that_leads_down():
    matrix, g = with_spectrum(np.linspace(-3, 10, N)), normal(N)
    pair = measured(matrix)[0].newton(None, g, 0)
    d, slope, curvature = pair.d
    assert (d @ d, g @ d, d @ matrix @ d) == pytest.approx((1, slope, curvature))
    assert pair[1:3] == pytest.approx((g @ pair.s, pair.s @ matrix @ pair.s))
    assert pair.slope < 0 and slope <= 0 and curvature < 0 and not pair.newton


def test_a_zero_row_is_reported_and_its_variable_stays():
    model, _ = measured(CONVEX * np.outer(~SOME, ~SOME))
    assert np.array_equal(model.zero_rows, SOME)
    assert np.array_equal(model.newton(None, normal(N), 0).s == 0, SOME)
    assert type(model.check(None, True)) is Verified


@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("depth", [-1, 0, 0.8, 1.25, 100])
def test_the_plain_check_has_the_tolerance_that_it_promises(scale, depth):
    values = scale * np.arange(float(N))
    values[0] = -depth * min(1e-5**0.5, 1e-3 * np.sqrt(np.mean(values**2)))
    matrix = with_spectrum(values)
    verdict = measured(matrix, gtol=1e-5)[0].check(None, False)
    assert type(verdict) is (NegativeCurvature if depth > 1 else Verified)
    if 0 < depth < 1:
        assert verdict.faint[0].vector @ matrix @ verdict.faint[0].vector < 0
    if depth > 1:
        assert verdict.d.vector @ matrix @ verdict.d.vector == pytest.approx(values[0], rel=1e-2)


def test_the_strict_check_finds_a_saddle_in_small_units():
    matrix = with_spectrum(np.linspace(-1, 10, N)) * np.outer(UNITS, UNITS)
    verdict = measured(matrix)[0].check(None, True)
    assert verdict.d.vector @ matrix @ verdict.d.vector < 0


def test_the_check_sees_only_the_free_variables():
    matrix = CONVEX - 200 * np.diag(SOME)
    model, _ = measured(matrix)
    assert type(model.check(None, True)) is NegativeCurvature
    assert type(model.check(SOME, True)) is Verified
    assert type(measured(matrix, SOME)[0].check(None, True)) is Verified


@pytest.mark.parametrize("strict", [False, True])
def test_differences_that_are_far_from_symmetric_verify_nothing(strict):
    skew = normal(N, N)
    bench = Bench(np.diag([-0.5, *np.ones(N - 1)]) + skew - skew.T, np.zeros(N))
    bench.hessian.differenced = True
    verdict = DenseModel(bench.hessian, bench.point, None, resolve()).check(None, strict)
    assert type(verdict) is Inconclusive and verdict.cause is Cause.NOISY_PRODUCTS
