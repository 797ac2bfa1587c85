"""Steps within a box, against a solver of bounded least squares."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from quasi_newton.runs import dense, descend, matrix, normal, quadratic, rotated
from scipy.optimize import lsq_linear

from negcurv.evaluation.box import Box


@pytest.mark.parametrize(("n", "steps"), [(12, 3), (12, 7), (40, 5), (40, 12), (260, 9)])
def test_the_step_minimizes_the_model_over_the_box(n, steps, tune):
    tune(slight_change=1e-9, families=("diagonal",))
    units, bounds = np.geomspace(0.3, 3, n), (-0.1, 0.15)
    function = quadratic(rotated(np.geomspace(1, 30, n)) * np.outer(units, units), normal(n))
    lbfgs, step, free_step = matrix(n, bounds, maxcor=6), np.empty(n), np.empty(n)
    at = descend(lbfgs, function, np.zeros(n), steps, bounds=bounds)[-1]
    slope, length = lbfgs.step(at, step)

    # The same pairs without a box give the model.
    free = matrix(n, maxcor=6, saved=lbfgs.state())
    free.step(at, free_step)
    inverse = dense(free.inverse(), n)
    inverse *= -(free_step @ at.g) / (at.g @ inverse @ at.g)
    moves = ~Box(np.full(n, bounds[0]), np.full(n, bounds[1])).binding(at.x, at.g)
    root = np.linalg.cholesky(np.linalg.inv(inverse)[np.ix_(moves, moves)])
    limits = [side - at.x[moves] for side in bounds]
    best = lsq_linear(root.T, -np.linalg.solve(root, at.g[moves]), limits, "bvls", 1e-14).x
    assert not moves.all() and not step[~moves].any()
    assert_allclose(step[moves], best, atol=1e-9)
    assert (slope, length) == pytest.approx((at.g @ step, np.linalg.norm(step)))


@pytest.mark.parametrize("n", [10, 300])
def test_bounds_that_never_bind_change_no_digit(n):
    chain = 2.001 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    free, bounded = (
        descend(matrix(n, bounds), quadratic(chain, normal(n)), np.zeros(n), 30, 1e-9)[-1].x
        for bounds in (None, (-1e9, 1e9))
    )
    assert_array_equal(free, bounded)


def test_the_preconditioner_of_a_face_is_positive_definite_there_and_zero_elsewhere():
    n, active = 100, np.arange(100) % 7 == 0
    chain = 2.001 * np.eye(n) - np.eye(n, k=1) - np.eye(n, k=-1)
    lbfgs = matrix(n, (-99, 99))
    descend(lbfgs, quadratic(chain, normal(n)), np.zeros(n), 14, bounds=(-99, 99))
    inverse = dense(lbfgs.inverse(active), n)
    assert not inverse[active].any() and not inverse[:, active].any()
    assert_allclose(inverse, inverse.T, atol=1e-12 * inverse.max())
    assert np.linalg.eigvalsh(inverse[np.ix_(~active, ~active)])[0] > 0
