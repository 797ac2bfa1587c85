"""The finders that build H, and the factorization of Bunch and Parlett."""

import numpy as np
import pytest
from krylov.bench import CONVEX, INDEFINITE, Bench, N, assert_parallel, normal, with_spectrum
from numpy.linalg import eigh, eigvalsh, norm
from numpy.testing import assert_allclose, assert_array_equal

import negcurv
from negcurv.directions.bunch_parlett import bunch_parlett
from negcurv.krylov.check import Verified
from negcurv.options import DENSE_LIMIT

both_finders = pytest.mark.parametrize("kind", ["bunch-parlett", "eigen"])


def hollow(n, seed):
    lower = np.tril(normal(n, n, seed=seed), -1)
    return lower + lower.T


MATRICES = {
    "one entry": np.array([[-2.0]]),
    "zero": np.zeros((3, 3)),
    "exchange": np.eye(5)[::-1],
    "rank one": np.outer([1.0, 2, 4], [1.0, 2, 4]),
    "convex": with_spectrum(CONVEX),
    "concave": with_spectrum(-CONVEX),
    "indefinite": with_spectrum(INDEFINITE),
    "singular": with_spectrum([-3, -1, 0, 0, 2, 5]),
    "graded": with_spectrum(np.geomspace(1e-8, 1, 12) * np.resize([1, -1], 12)),
    "tiny": 1e-200 * hollow(7, 0),
    "huge": 1e200 * hollow(7, 0),
    # With the partial pivoting of Bunch and Kaufman, this L has an entry of 1e6.
    "unbounded for partial pivoting": np.array([[0, 1e-6, 0], [1e-6, 0, 1], [0, 1, 1]]),
    **{f"hollow {n}": hollow(n, n) for n in (2, 3, 8, 31)},
}


def factor(matrix):
    order, lower, diagonal, off = bunch_parlett(matrix)
    return order, lower, np.diag(diagonal) + np.diag(off, 1) + np.diag(off, -1)


def inertia(matrix, scale):
    values = eigvalsh(matrix)
    return (values < -1e-13 * scale).sum(), (values > 1e-13 * scale).sum()


@pytest.mark.parametrize("name", MATRICES)
def test_bunch_parlett_factors_with_the_right_inertia_and_a_bounded_l(name):
    matrix = MATRICES[name].copy()
    order, lower, blocks = factor(matrix)
    scale, coupled = abs(matrix).max(), np.diag(blocks, 1) != 0
    assert_array_equal(matrix, MATRICES[name])
    assert sorted(order) == list(range(len(matrix)))
    assert_allclose(lower @ blocks @ lower.T, matrix[order][:, order], atol=1e-13 * scale)
    assert_array_equal(np.triu(lower), np.eye(len(matrix)))
    assert not (coupled[1:] & coupled[:-1]).any() and not np.diag(lower, -1)[coupled].any()
    assert inertia(blocks, scale) == inertia(matrix, scale)
    assert abs(lower).max() <= 1 / (1 - (1 + 17**0.5) / 8)


@pytest.mark.parametrize(("corner", "order"), [(0.65, [1]), (0.63, [0, 2])])
def test_the_first_pivot_is_chosen_from_the_whole_matrix(corner, order):
    matrix = np.array([[0.1, 0.2, 1.0], [0.2, corner, 0.3], [1.0, 0.3, 0.0]])
    assert list(bunch_parlett(matrix)[0][: len(order)]) == order


def find(kind, matrix, g, **options):
    bench = Bench(matrix, g)
    pair = bench.finder(kind, **options).find(bench.point)
    assert bench.budget.products == len(matrix)
    s = pair.s
    assert (pair.slope, pair.curvature, pair.norm) == pytest.approx(
        (g @ s, s @ matrix @ s, norm(s))
    )
    if pair.d:
        d, slope, curvature = pair.d
        assert (d @ d, g @ d, d @ matrix @ d) == pytest.approx((1, slope, curvature))
        assert slope <= 0 and curvature < 0
    return pair


@both_finders
def test_a_convex_hessian_gives_newtons_step_and_no_d(kind):
    matrix, g = MATRICES["convex"], normal(N)
    pair = find(kind, matrix, g)
    assert_allclose(pair.s, np.linalg.solve(matrix, -g))
    assert pair.newton and pair.d is None


@pytest.mark.parametrize("name", ["concave", "indefinite", "hollow 3", "hollow 31"])
@both_finders
def test_the_pair_is_that_of_zhou_and_sun_2_8_to_2_10(kind, name):
    matrix = MATRICES[name]
    g, outer, inner = normal(len(matrix)), np.eye(len(matrix)), matrix
    if kind == "bunch-parlett":
        order, lower, inner = factor(matrix)
        outer = outer[:, order] @ lower
    values, vectors = eigh(inner)
    pair = find(kind, matrix, g)
    assert_allclose(outer @ (vectors * abs(values) @ vectors.T) @ outer.T @ pair.s, -g, atol=1e-10)
    t = (-values[0]) ** 0.5 * np.linalg.solve(outer.T, vectors[:, 0])
    assert_parallel(pair.d.vector, t)
    assert pair.d_norm == pytest.approx(norm(t)) and not pair.newton


@both_finders
@pytest.mark.parametrize("preset", [None, "paper"])
@pytest.mark.parametrize("name", ["zero", "rank one", "singular"])
def test_a_singular_hessian_gives_a_finite_descent_direction(kind, preset, name):
    matrix = MATRICES[name]
    bench = Bench(matrix, normal(len(matrix)))
    pair = bench.finder(kind, preset).find(bench.point)
    assert np.isfinite(pair.s).all() and bench.g @ pair.s < 0


@pytest.mark.parametrize("directions", ["bunch-parlett", "eigen"])
@pytest.mark.parametrize("scale", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("least", [-0.1, 0.0, 0.1])
def test_the_check_agrees_with_the_spectrum(directions, scale, least):
    matrix = scale * with_spectrum([least, *CONVEX[1:]])
    bench = Bench(matrix, np.zeros(N))
    found = bench.check(directions=directions, gtol=1e-6 * scale)
    assert found.d.vector @ matrix @ found.d.vector < 0 if least < 0 else type(found) is Verified


@pytest.mark.parametrize(
    "options",
    [
        {"directions": "eigen"},
        {"directions": "bunch-parlett"},
        {"method": "armijo", "preset": "paper"},
    ],
)
def test_a_large_problem_is_refused_before_any_call(options):
    with pytest.raises(ValueError, match=f'{DENSE_LIMIT}.*"krylov"'):
        negcurv.minimize(pytest.fail, np.ones(DENSE_LIMIT + 1), jac=pytest.fail, **options)
