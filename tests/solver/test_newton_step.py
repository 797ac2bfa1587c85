"""What Newton's test concludes on quadratics, whose distance to the minimizer is known."""

import math

import numpy as np
import pytest
from krylov.bench import Bench

from negcurv.evaluation.noise import Noise
from negcurv.options import resolve
from negcurv.second_order.dense import DenseModel
from negcurv.solver.newton_step import Context, NewtonsTest
from negcurv.solver.start import search_limits
from negcurv.solver.stopping import NewtonTest
from negcurv.tuning import DEFAULT

NO_HISTORY = Context(*[False] * len(Context._fields))._replace(
    decrease=1.0, noise=None, least_gain=-math.inf, last_decrement=math.inf, last_norm=math.inf
)


def examine(curvatures, g, **context):
    """Return the test at x = 0, where each size is 1, after f has fallen from 2 to 1."""
    bench = Bench(np.diag(np.array(curvatures, float)), np.array(g, float))
    value = bench.objective._fun
    bench.objective._fun, bench.point.f = lambda x: 1 + value(x), 1.0
    model = DenseModel(bench.hessian, bench.point, None, resolve())
    context = NO_HISTORY._replace(**context)
    limits = search_limits(bench.objective, bench.point, resolve(), None)
    return NewtonsTest(bench.objective, limits, bench.point, model, context, DEFAULT).run().test


def with_noise(curvatures, g, deviations):
    deviations = np.array(deviations, float)
    noise = Noise(1.0, 1e-15, deviations, deviations, np.linalg.norm(deviations))
    return examine(curvatures, g, noise=noise)


@pytest.mark.parametrize(
    ("curvature", "step", "negligible"),
    [(1, 1e-7, True), (1, 1e-5, False), (1e-12, 1e-5, True), (1e-12, 1e-2, False)],
)
def test_both_the_gain_and_the_step_must_be_negligible(curvature, step, negligible):
    assert examine([1, curvature], [0, curvature * step]).negligible == negligible


@pytest.mark.parametrize(("slope", "negligible"), [(0, True), (1e-8, False)])
def test_a_variable_with_a_slope_and_no_curvature_is_not_settled(slope, negligible):
    assert examine([1, 0], [1e-8, slope]).negligible == negligible


def test_a_gradient_that_is_all_noise_is_known_for_it():
    assert with_noise([1, 1], [5e-5, 5e-5], [1e-4, 1e-4]).within_noise
    beyond = with_noise([1, 1], [3e-4, 3e-4], [1e-4, 1e-4])
    assert beyond.near_noise and not beyond.within_noise


def test_the_noise_of_one_variable_does_not_excuse_the_slope_of_another():
    test = with_noise([1, 1], [0, 1e-3], [1e-2, 1e-8])
    assert not (test.within_noise or test.near_noise)


def test_noise_that_could_hide_the_whole_fall_allows_no_conclusion():
    assert with_noise([1, 1], [0.5, 0.5], [1, 1]) == NewtonTest()


@pytest.mark.parametrize(
    ("curvature", "least_gain", "meets"), [(1, 1e-6, True), (1, 1e-7, False), (-1, 1e-6, False)]
)
def test_only_a_convex_model_can_promise_that_ftol_is_met(curvature, least_gain, meets):
    assert examine([1, curvature], [1e-3, 0], least_gain=least_gain).meets_ftol == meets
