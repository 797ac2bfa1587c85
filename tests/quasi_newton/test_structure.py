"""Initial matrices with structure, and functions that normalize their variables."""

import numpy as np
import pytest
from numpy.linalg import norm
from quasi_newton.runs import dense, descend, matrix, normal, quadratic, rotated
from scipy.sparse import diags_array, eye_array, kronsum

from negcurv.quasi_newton.families import Kronecker, Spectral
from negcurv.quasi_newton.folds import grid_fold, matrix_fold


def laplacian(rows, columns):
    def line(n):
        differences = diags_array([-1.0, 1.0], offsets=[0, 1], shape=(n - 1, n))
        return differences.T @ differences

    return kronsum(line(columns), line(rows)) + 1e-3 * eye_array(rows * columns)


GRID = laplacian(30, 20)
PRODUCT = np.kron(rotated(np.geomspace(1, 300, 35)), rotated(np.geomspace(1, 300, 6)))


def steps(hessian, shapes=()):
    n = hessian.shape[0]
    function = quadratic(hessian, normal(n))
    return len(descend(matrix(n, shapes=shapes), function, np.zeros(n), 400, 1e-6))


@pytest.mark.parametrize(
    ("hessian", "shape", "family"), [(GRID, (30, 20), "spectral"), (PRODUCT, (35, 6), "kronecker")]
)
def test_a_family_shortens_the_run_whether_or_not_the_shape_is_given(hessian, shape, family, tune):
    given, found = steps(hessian, (shape,)), steps(hessian)
    tune(families=tuple({"diagonal", "spectral", "kronecker"} - {family}))
    assert max(given, found) < 0.6 * steps(hessian, (shape,))


def test_each_array_gets_a_block_of_its_own(tune):
    from scipy.linalg import block_diag

    hessian, shapes = block_diag(PRODUCT, 1e3, 50 * PRODUCT[:12, :12]), ((35, 6), (), (0,), (2, 6))
    structured = steps(hessian, shapes)
    tune(families=("diagonal",))
    assert structured < 0.6 * steps(hessian, shapes)


@pytest.mark.parametrize(
    ("hessian", "block"), [(GRID, Spectral((30, 20))), (PRODUCT, Kronecker((35, 6), 64))]
)
def test_a_fit_to_many_pairs_nearly_inverts_a_hessian_of_its_family(hessian, block):
    for seed in range(4):
        s = normal(200, block.size, seed=seed)
        for side, rows in enumerate((s, s @ hessian)):
            block.learn(side, rows, np.ones(200), 0.0)
        block.fit()
    inverse = np.eye(block.size)
    for row in inverse:
        block.apply(row)
    values = np.linalg.eigvals(inverse @ hessian).real
    assert values.min() > 0 and values.max() / values.min() < 60
    for side, power in enumerate((np.linalg.inv(inverse), inverse)):
        energies = block.learn(side, s[:3].astype(np.float32), np.ones(3), 0.0)
        assert energies == pytest.approx(np.diag(s[:3] @ power @ s[:3].T), rel=1e-4)


@pytest.mark.parametrize(
    ("hessian", "find", "shape"), [(GRID, grid_fold, (30, 20)), (PRODUCT, matrix_fold, (35, 6))]
)
def test_a_fold_is_found_where_there_is_one(hessian, find, shape):
    s = normal(4, hessian.shape[0])
    assert find(np.array([s, s @ hessian])) == shape
    assert find(normal(2, 4, 600)) is None


def on_spheres(shape, axis):
    """Unit vectors that pull on each other, each given by a vector of any length."""
    count = shape[1 - axis]
    coupling = rotated(np.linspace(-1, 1, count))

    def function(x):
        lengths = norm(x.reshape(shape), axis=axis, keepdims=True)
        units = x.reshape(shape) / lengths
        field = coupling @ units if axis else units @ coupling
        along = np.sum(units * field, axis=axis, keepdims=True)
        return along.sum() / 2, ((field - along * units) / lengths).ravel()

    return function


@pytest.mark.parametrize(("shape", "axis"), [((60, 4), 1), ((3, 70), 0)])
def test_normalized_variables_neither_run_off_nor_collapse(shape, axis, tune):
    x0 = normal(*shape)
    x0 /= norm(x0, axis=axis, keepdims=True)

    def lengths():
        path = descend(matrix(x0.size), on_spheres(shape, axis), x0.ravel(), 400, 1e-6)
        assert len(path) < 400
        return norm(path[-1].x.reshape(shape), axis=axis)

    # A step that is cut short ends inside the sphere.
    assert (kept := lengths()).min() > 0.25 and kept.max() < 1 + 1e-9
    tune(keeps_norms=False)
    assert lengths().max() > 5


def test_a_function_that_only_starts_like_one_of_them_is_still_minimized():
    invariant = on_spheres((60, 4), 1)

    def function(x):
        (f, g), excess = invariant(x), max(x[0] + 0.5, 0.0)
        return f + excess**3, g + 3 * excess**2 * (np.arange(240) == 0)

    x0 = normal(240)
    x0[:4] = -0.7, 0.1, 0.1, 0.1
    assert len(descend(matrix(240), function, x0, 400, 1e-6)) < 400


def test_a_structured_matrix_leaves_alone_the_variables_that_f_ignores():
    used = np.arange(600) < 580
    function = quadratic(GRID.toarray() * np.outer(used, used), normal(600) * used)
    path = descend(matrix(600, shapes=((30, 20),)), function, np.zeros(600), 400, 1e-6)
    assert len(path) < 0.6 * steps(GRID[:580, :580], ((1,),) * 580) and not path[-1].x[~used].any()


def test_the_preconditioner_is_positive_definite_and_keeps_the_radii_apart():
    lbfgs = matrix(240)
    x = descend(lbfgs, on_spheres((60, 4), 1), normal(240), 30)[-1].x
    inverse, radius = dense(lbfgs.inverse(), 240), x * (np.arange(240) < 4)
    assert norm(inverse - inverse.T) < 1e-12 * norm(inverse) and np.linalg.eigvalsh(inverse)[0] > 0
    image = inverse @ radius
    assert image @ radius == pytest.approx(norm(image) * norm(radius), rel=1e-12)
