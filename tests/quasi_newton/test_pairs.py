"""The matrix against dense BFGS updates, and the diagonal under it."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.linalg import cond, norm
from numpy.testing import assert_allclose, assert_array_equal
from quasi_newton.runs import dense, descend, matrix, normal, point, quadratic, rotated

import negcurv
from negcurv.backend.memory import plan_memory
from negcurv.backend.space import Space
from negcurv.backend.threads import PER_THREAD
from negcurv.evaluation.objective import Point
from negcurv.krylov.inverse import IDENTITY
from negcurv.options import resolve
from negcurv.quasi_newton.lbfgs import Lbfgs

# The pairs are in double precision at the first size, and in single at the second.
SIZES = pytest.mark.parametrize(("n", "error"), [(20, 1e-10), (260, 1e-5)])


def diagonal_of(lbfgs):
    return lbfgs.state()["diagonal"][0]


def bfgs(pairs, diagonal):
    s, y = pairs[-1]
    inverse = np.diag(diagonal) * (s @ y) / (y @ (diagonal * y))
    for s, y in pairs:
        left = np.eye(s.size) - np.outer(s, y) / (s @ y)
        inverse = left @ inverse @ left.T + np.outer(s, s) / (s @ y)
    return inverse


@SIZES
@pytest.mark.parametrize("concave_step", [None, 0, 6])
def test_it_is_bfgs_on_the_last_pairs_of_positive_curvature(n, error, concave_step, tune):
    tune(asymmetry=0.0, families=("diagonal",))
    hessian, points = np.diag(np.geomspace(1, 1e3, n)), [Point(x, 0.0) for x in normal(10, n)]
    points[0].g = normal(n, seed=2)
    lbfgs, pairs, step = matrix(n, maxcor=5), [], np.empty(n)
    for k, (old, new) in enumerate(pairwise(points)):
        s = new.x - old.x
        y = (-1 if k == concave_step else 1) * (hessian @ s + s**3)
        new.g = old.g + y
        lbfgs.update(old, new)
        pairs += [(s, y)] * int(s @ y > 0)
        if not pairs:
            assert lbfgs.step(new, step) is None and lbfgs.inverse() is IDENTITY
            continue
        expected, found = bfgs(pairs[-5:], diagonal_of(lbfgs)), dense(lbfgs.inverse(), n)
        assert norm(found / norm(found) - expected / norm(expected)) < error
        assert norm(found - found.T) < 1e-13 * norm(found)
        assert lbfgs.step(new, step) == pytest.approx((new.g @ step, norm(step)))
        assert norm(step + expected @ new.g) < error * norm(step)


def test_conjugate_pairs_end_a_quadratic_in_about_n_steps(tune):
    function = quadratic(rotated(np.geomspace(1, 1e6, 10)), normal(10))
    assert len(descend(matrix(10), function, np.zeros(10), 200, 1e-7)) <= 16
    tune(asymmetry=0.0)
    assert len(descend(matrix(10), function, np.zeros(10), 200, 1e-7)) > 25


@pytest.mark.parametrize("n", [20, 260])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), (-0.02, 0.03)])
@pytest.mark.parametrize(("of_f", "of_x"), [(333, 0), (-333, 0), (0, 333), (333, -333)])
def test_the_units_of_f_and_x_change_no_step(n, bounds, of_f, of_x):
    function, a, b = quadratic(rotated(np.geomspace(1, 1e3, n)), normal(n)), 2.0**of_f, 2.0**of_x

    def scaled(x):
        f, g = function(x / b)
        return a * f, a / b * g

    box = tuple(b * side for side in bounds)
    expected = descend(matrix(n, bounds), function, np.zeros(n), 14, bounds=bounds)
    found = descend(matrix(n, box), scaled, np.zeros(n), 14, bounds=box, first=0.1 * b)
    assert_allclose(found[-1].x / b, expected[-1].x, rtol=1e-9)


@pytest.mark.parametrize("spread", [2, 6, 8])
def test_the_diagonal_undoes_bad_units(spread, tune):
    tune(families=("diagonal",))
    n, units = 260, np.geomspace(10.0**-spread, 10.0**spread, 260)
    hessian = rotated(np.linspace(1, 2, n)) * np.outer(units, units)
    function, lbfgs = quadratic(hessian, np.zeros(n)), matrix(n)
    for old, new in pairwise(point(function, x) for x in normal(300, n) / units):
        lbfgs.update(old, new)
    root = diagonal_of(lbfgs) ** 0.5
    assert cond(hessian * np.outer(root, root)) < 10


def test_variables_that_are_alike_are_hardly_scaled():
    function, lbfgs = quadratic(rotated(np.geomspace(1, 1e4, 60)), np.zeros(60)), matrix(60)
    for old, new in pairwise(point(function, x) for x in normal(100, 60)):
        lbfgs.update(old, new)
    assert_allclose(diagonal_of(lbfgs), 1.0, rtol=0.1)


def test_a_variable_that_sat_out_the_first_step_moves_in_the_second():
    function = quadratic(np.array([[4.0, 2], [2, 4]]), np.array([6.0, 0]))
    path = descend(matrix(2), function, np.zeros(2), 20, 1e-8, first=1.0)
    assert path[1].x[1] == 0 and path[2].x[1] < -0.01 and len(path) <= 6


def test_a_variable_with_no_effect_but_rounding_stays_where_it_is():
    for seed in range(5):
        data = np.column_stack([normal(50, 5, seed=seed), np.ones(50)])

        def function(w, data=data, target=0.5 * normal(50, seed=seed + 9)):  # noqa: B008
            fit = np.tanh(data @ w - np.mean(data @ w))
            back = 2 * (fit - target) * (1 - fit**2) / 50
            return np.mean((fit - target) ** 2), data.T @ (back - back.mean())

        path = descend(matrix(6), function, np.full(6, 0.3), 100, 1e-11)
        assert len(path) < 100 and abs(path[-1].x[5] - 0.3) < 1e-9


@pytest.mark.parametrize("bounds", [None, (-0.05, 0.05)])
def test_a_step_is_right_at_any_point_and_after_a_restore(bounds):
    function, lbfgs = quadratic(rotated(np.geomspace(1, 100, 20)), normal(20)), matrix(20, bounds)
    *_, other, newest = descend(lbfgs, function, np.zeros(20), 5, bounds=bounds or (-9, 9))
    restored, steps = matrix(20, bounds, saved=lbfgs.state()), np.empty((2, 20))
    for at in newest, other, newest:
        assert lbfgs.step(at, steps[0]) == pytest.approx(restored.step(at, steps[1]))
        assert_allclose(steps[0], steps[1], atol=1e-14)


@pytest.mark.parametrize(("before", "after"), [(5, 3), (5, 5), (5, 30), (30, 4), (5, 1)])
def test_a_state_fits_any_number_of_pairs(before, after, tune):
    tune(asymmetry=0.0)
    function = quadratic(np.diag(np.geomspace(1, 1e3, 20)), normal(20))
    first = matrix(20, maxcor=before)
    path, step = [point(function, x) for x in normal(10, 20)], np.empty(20)
    for old, new in pairwise(path[:-1]):
        first.update(old, new)
    second = matrix(20, maxcor=after, saved=first.state())
    second.update(*path[-2:])
    second.step(path[-1], step)
    pairs = [(b.x - a.x, b.g - a.g) for a, b in pairwise(path)][-min(before + 1, after) :]
    assert_allclose(step, -bfgs(pairs, diagonal_of(second)) @ path[-1].g, rtol=1e-9)


def test_without_memory_only_the_first_step_makes_no_product():
    function = quadratic(np.diag(np.arange(1.0, 6)), np.ones(5))
    result = negcurv.minimize(function, np.zeros(5), jac=True, gtol=1e-5, max_vectors=14)
    assert result.success and result.history["preconditioner"][1] == "lbfgs"
    assert set(result.history["preconditioner"][2:]) == {"none"}


def test_threads_change_no_digit():
    n, ends = 2 * PER_THREAD + 3, []
    curvatures = 1.0 + np.arange(n) % 7

    for threads in 1, 2:
        lbfgs = matrix(n, threads=threads)
        path = descend(lbfgs, lambda x: (x**2 @ curvatures / 2, curvatures * x), np.ones(n), 5)
        lbfgs.close()
        ends.append(path[-1].x)
    assert path[-1].f < 1e-3 * path[0].f
    assert_array_equal(*ends)


@pytest.mark.parametrize("n", [20, 260])
def test_a_split_product_is_the_same_and_takes_one_reduction(n, tune):
    class Counting(Space):
        distributed, reductions = True, 0

        def reduce(self, sums):
            self.reductions += 1

    tune(families=("diagonal",))
    whole, space, r = matrix(n), Counting(n), normal(n)
    descend(whole, quadratic(np.diag(np.geomspace(1, 1e3, n)), normal(n)), np.zeros(n), 12)
    split = Lbfgs(space, plan_memory(space, resolve()), resolve(), None, whole.state())
    inverse, before = split.inverse(), space.reductions
    z = inverse.external(r)
    assert space.reductions == before + 1
    assert norm(z - whole.inverse().external(r)) < 1e-10 * norm(z)
    assert_allclose(inverse.totals, [r @ r, r @ z], rtol=1e-10)
