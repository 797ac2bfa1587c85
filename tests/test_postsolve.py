"""`hess_inv` and `smallest_eigenpairs`, against dense or sparse algebra on the known Hessian."""

import copy
import gc
import pickle
import shutil
import subprocess
import sys
import tracemalloc
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import optimize, sparse
from scipy.linalg import eigvalsh_tridiagonal
from scipy.sparse.linalg import aslinearoperator, eigsh, spsolve

import negcurv
from negcurv.interop.shapes import Layout
from negcurv.second_order.inverse import InverseHessian

pytestmark = pytest.mark.filterwarnings("ignore:No jac")
MPIEXEC = shutil.which("mpiexec", path=Path(sys.executable).parent)
FORMS = pytest.mark.parametrize("form", ["hessp", "hess", "jac", "both", "fun"])
LARGE_FORMS = pytest.mark.parametrize("form", ["hessp", "jac"])


class Model:
    """½ yᵀ A y + Σ (q y⁴/4 - b y) + offset, where y = x / unit - centre."""

    def __init__(self, matrix, unit=1.0, centre=0.0, quartic=1.0, offset=0.0):
        self.n, self.matrix, self.offset = matrix.shape[0], matrix, offset
        self.unit, self.centre, self.q = unit * np.ones(self.n), centre, quartic
        self.b = quartic * np.cos(np.arange(self.n))

    def y(self, x):
        return x / self.unit - self.centre

    def fun(self, x):
        y = self.y(x)
        return y @ (self.matrix @ y / 2 + self.q * y * y * y / 4 - self.b) + self.offset

    def jac(self, x):
        y = self.y(x)
        return (self.matrix @ y + self.q * y * y * y - self.b) / self.unit

    def hessp(self, x, v):
        v = v / self.unit
        return (self.matrix @ v + 3 * self.q * self.y(x) ** 2 * v) / self.unit

    def hess(self, x):
        scale = sparse.diags_array(1 / self.unit)
        own = sparse.csr_array(self.matrix) + sparse.diags_array(3 * self.q * self.y(x) ** 2)
        return (scale @ own @ scale).tocsc()

    def solve(self, form="hessp", **options):
        fun, given = self.fun, {"jac": self.jac, form: getattr(self, form, None)}
        if form == "both":
            fun, given = lambda x: (self.fun(x), self.jac(x)), {"jac": True}
        x0 = (self.centre + 0.5 * (self.q > 0)) * self.unit
        return negcurv.minimize(fun, x0, **({} if form == "fun" else given), **options)


def rotated(values):
    basis = np.linalg.qr(np.random.default_rng(0).normal(size=(len(values),) * 2))[0]
    return basis * values @ basis.T


def chain(n, shift=0.0):
    return sparse.diags_array([-1, 2.0 + shift, -1], offsets=[-1, 0, 1], shape=(n, n)).tocsr()


def scrambled_grid(side):
    order = np.random.default_rng(0).permutation(side * (side + 7))
    return sparse.kronsum(chain(side), chain(side + 7), "csr")[order][:, order]


SMALL = rotated(np.geomspace(1, 1e3, 6))


def assert_inverse(result, hessian):
    exact = np.linalg.inv(hessian)
    sizes = np.sqrt(exact.diagonal())
    assert np.abs((result.hess_inv.todense() - exact) / np.outer(sizes, sizes)).max() < 1e-3


@FORMS
def test_the_inverse_and_the_pairs_are_those_of_dense_algebra(form):
    model = Model(SMALL)
    result = model.solve(form)
    counts = {name: result[name] for name in ("nfev", "njev", "nhev")}
    hessian, v = model.hess(result.x).toarray(), np.arange(6.0)
    assert_inverse(result, hessian)
    exact = np.linalg.inv(hessian)
    for image in (result.hess_inv @ v, v @ result.hess_inv, result.hess_inv.T.dot(v)):
        assert image == pytest.approx(exact @ v, rel=1e-3)
    assert result.hess_inv.diagonal([5, -6]) == pytest.approx(exact.diagonal()[[5, 0]], rel=1e-3)
    assert result.hess_inv.diagonal(2) == result.hess_inv.diagonal()[2]
    values, vectors = negcurv.smallest_eigenpairs(result, 3)
    true_values, true_vectors = np.linalg.eigh(hessian)
    assert values == pytest.approx(true_values[:3], rel=1e-3)
    assert np.abs(vectors @ true_vectors[:, :3]) == pytest.approx(np.eye(3), abs=1e-3)
    assert counts == {name: result[name] for name in counts}


@pytest.mark.parametrize("form", ["hessp", "jac", "fun"])
@pytest.mark.parametrize(
    "change",
    [{"unit": np.array([1, 1e-7, 1e6, 1e-3, 1e3, 1])}, {"centre": 1e5}, {"offset": 1e5}],
    ids=["units", "far from 0", "large f"],
)
@pytest.mark.parametrize("tells_scale", [False, True])
def test_units_and_offsets_do_not_matter(form, change, tells_scale):
    model = Model(SMALL, **change)
    result = model.solve(form, x_scale=3 * model.unit if tells_scale else None, maxiter=200)
    hessian = model.hess(result.x).toarray()
    assert_inverse(result, hessian)
    softest = 1 / np.linalg.eigvalsh(np.linalg.inv(hessian))[:-3:-1]
    assert negcurv.smallest_eigenpairs(result, 2)[0] == pytest.approx(softest, rel=1e-3, abs=0)


@FORMS
def test_with_bounds_it_is_the_inverse_on_the_free_variables(form):
    model, fun = Model(SMALL), Model.fun
    inner = model.solve(
        bounds=[(None, None), (0.5, 1), (0.2, 0.2), *[(None, None)] * 3], gtol=1e-12
    )
    lower = np.array([inner.x[0] - 1e-9, 0.5, 0.2, -np.inf, -np.inf, -np.inf])
    upper = np.array([np.inf, 1, 0.2, np.inf, np.inf, np.inf])

    def guarded(x):
        outside.append(((x < lower) | (x > upper)).any())
        return fun(model, x)

    model.fun, outside = guarded, []
    result = model.solve(form, bounds=zip(lower, upper, strict=True))
    free, dense = result.active_mask == 0, result.hess_inv.todense()
    hessian = model.hess(result.x).toarray()[np.ix_(free, free)]
    assert dense[np.ix_(free, free)] == pytest.approx(np.linalg.inv(hessian), rel=1e-3)
    values, vectors = negcurv.smallest_eigenpairs(result, 2)
    assert values == pytest.approx(np.linalg.eigvalsh(hessian)[:2], rel=1e-3)
    assert not (free[1:3].any() or dense[~free].any() or vectors[:, ~free].any() or any(outside))


def test_a_corner_has_no_free_variables():
    result = negcurv.minimize(np.sum, [1, 1], jac=np.ones_like, bounds=[(0, 1)] * 2)
    assert not result.hess_inv.todense().any()
    with pytest.raises(ValueError, match="free variables"):
        negcurv.smallest_eigenpairs(result)


def test_shaped_and_complex_variables_keep_their_form():
    weights = np.array([[3.0, 2], [1, 4]])
    result = negcurv.minimize(
        lambda z: np.sum(weights * (z.real**2 + 5 * z.imag**2)) / 2,
        np.full((2, 2), 1 + 1j),
        jac=lambda z: weights * (z.real + 5j * z.imag),
    )
    assert result.hess_inv @ np.full((2, 2), 1 + 1j) == pytest.approx((1 + 0.2j) / weights)
    assert result.hess_inv.diagonal([0, 1]) == pytest.approx([1 / 3, 1 / 15])
    values, vectors = negcurv.smallest_eigenpairs(result, 5)
    assert values == pytest.approx([1, 2, 3, 4, 5]) and vectors.shape == (5, 2, 2)
    assert (vectors[0, 1, 0], vectors[4, 1, 0]) == pytest.approx((1, 1j))


@pytest.mark.parametrize("has_gradient", [True, False])
@pytest.mark.parametrize(
    ("fun", "jac", "names"),
    [
        (lambda a, b: (a + b - 1) ** 2, lambda a, b: [2 * (a + b - 1)] * 2, {1, 2}),
        (lambda a, b: (a * b - 1) ** 2, lambda a, b: 2 * (a * b - 1) * np.array([b, a]), {1, 2}),
        (lambda a, b: a * a + b**4, lambda a, b: [2 * a, 4 * b**3], {2}),
        (lambda a, b: b * b, lambda a, b: [0, 2 * b], {1}),
    ],
    ids=["collinear", "curved valley", "quartic", "unused"],
)
def test_a_singular_hessian_names_its_variables(fun, jac, names, has_gradient):
    result = negcurv.minimize(
        lambda x: x[0] ** 2 + fun(*x[1:]),
        [1, 2, 1.5],
        jac=(lambda x: np.array([2 * x[0], *jac(*x[1:])])) if has_gradient else None,
        gtol=1e-6,
    )
    with pytest.raises(LinAlgError, match=r"singular|indefinite") as caught:
        result.hess_inv @ np.array([1.0, 0, 0])
    assert {i for i in range(3) if f"x[{i}]" in str(caught.value)} == names
    assert abs(negcurv.smallest_eigenpairs(result)[0][0]) < 1e-2


@LARGE_FORMS
@pytest.mark.parametrize("n", [10, 3000])
@pytest.mark.parametrize(("entry", "kind"), [(-1.0, "indefinite"), (0.0, "singular")])
def test_a_bad_direction_is_found_though_the_vector_misses_it(form, n, entry, kind):
    block = np.array([[1 + entry, 1 - entry], [1 - entry, 1 + entry]]) / 2
    matrix = sparse.block_diag([chain(n - 2, 1.0), block], "csr")
    result = Model(matrix, quartic=0.0).solve(form, check_curvature=False)
    with pytest.raises(LinAlgError, match=kind) as caught:
        result.hess_inv.diagonal([0])
    assert f"x[{n - 1}]" in str(caught.value) and f"x[{n - 2}]" in str(caught.value)
    values, vectors = negcurv.smallest_eigenpairs(result)
    assert values == pytest.approx([entry], abs=1e-6)
    assert np.abs(vectors[0, -2:]) == pytest.approx([0.5**0.5] * 2, abs=1e-3)


@LARGE_FORMS
@pytest.mark.parametrize(
    "model",
    [
        Model(chain(3000), quartic=0.0),
        Model(chain(3000, 1.0), quartic=0.0),
        Model(scrambled_grid(50), quartic=1e-3),
        Model(chain(3000, 0.1), unit=np.geomspace(1e-3, 1e3, 3000)),
        Model(rotated(np.geomspace(1, 100, 250))),
    ],
    ids=["stiff chain", "cluster", "grid", "units", "dense"],
)
def test_large_problems(form, model):
    result = model.solve(form, x_scale=model.unit, check_curvature=False)
    hessian, v = model.hess(result.x), np.sin(np.arange(model.n)) / model.unit
    exact = spsolve(hessian, v)
    error = (result.hess_inv @ v - exact) / model.unit
    assert np.linalg.norm(error) < 1e-3 * np.linalg.norm(exact / model.unit)
    values, vectors = negcurv.smallest_eigenpairs(result, 3)
    true_values, true_vectors = eigsh(hessian, 3, sigma=0.999 * values[0])
    assert values == pytest.approx(true_values, rel=1e-3, abs=0)
    assert np.abs(vectors @ true_vectors).diagonal() == pytest.approx(np.ones(3), abs=1e-3)
    assert values[0] == pytest.approx(eigsh(hessian, 1, sigma=0, tol=1e-4)[0][0], rel=1e-3, abs=0)


def test_gradients_resolve_a_smooth_mode_that_is_below_their_rounding():
    n = 50_000
    model = Model(chain(n), centre=np.cos(np.arange(n)), quartic=0.0)
    variance = model.solve("jac", check_curvature=False).hess_inv.diagonal(n // 2)
    assert variance == pytest.approx(n / 4, rel=1e-3)


@pytest.mark.parametrize("given", ["hess", "hess_sparsity", "preconditioner"])
def test_what_the_user_knows_of_a_large_hessian_is_used(given):
    model = Model(scrambled_grid(15), quartic=1e-3)
    inverse = aslinearoperator(np.linalg.inv(model.matrix.toarray()))
    options = {"hess_sparsity": model.matrix, "preconditioner": lambda x: inverse}
    bounds = [(0.1, 1)] + [(None, None)] * (model.n - 1)
    result = model.solve(**{given: options.get(given, model.hess)}, bounds=bounds)
    exact = np.linalg.inv(model.hess(result.x).toarray()[1:, 1:])
    assert result.hess_inv.diagonal([0, 1]) == pytest.approx([0, exact[0, 0]], rel=1e-3)
    assert result.hess_inv.diagonal()[1:] == pytest.approx(exact.diagonal(), rel=1e-3)


@LARGE_FORMS
def test_a_hundred_thousand_variables_fit_in_the_solvers_memory(form):
    warm = Model(chain(300, 0.1)).solve(form, bounds=[(-9, 9)], x_scale=2.0)
    warm.hess_inv.diagonal(0), negcurv.smallest_eigenpairs(warm)
    n = 100_000
    model = Model(chain(n, 9.0) - sparse.diags_array(np.r_[8.0, 6.0, np.zeros(n - 2)]), quartic=0.1)
    result = model.solve(form, bounds=optimize.Bounds(-9, 9), x_scale=2.0, check_curvature=False)
    tracemalloc.start()
    try:
        variance = result.hess_inv.diagonal(7)
        values = negcurv.smallest_eigenpairs(result, 2)[0]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    hessian = model.hess(result.x)
    assert variance == pytest.approx(spsolve(hessian, np.eye(1, n, 7)[0])[7], rel=1e-3)
    bands = hessian.diagonal(), hessian.diagonal(1)
    exact = eigvalsh_tridiagonal(*bands, select="i", select_range=(0, 1))
    assert values == pytest.approx(exact, rel=1e-3) and peak < 64 << 20
    with pytest.raises(MemoryError, match="diagonal"):
        InverseHessian(Layout((10**7,)), "").todense()


def test_an_unused_inverse_holds_no_vectors():
    model, box = Model(chain(20_000, 1.0)), optimize.Bounds(-9, 9)
    model.solve(bounds=box, x_scale=2.0, maxiter=1)
    tracemalloc.start()
    try:
        result = model.solve(bounds=box, x_scale=2.0, maxiter=1)
        gc.collect()
        held = tracemalloc.get_traced_memory()[0]
        del result["hess_inv"]
        assert held - tracemalloc.get_traced_memory()[0] < model.n
    finally:
        tracemalloc.stop()


def test_results_print_copy_and_pickle():
    result = negcurv.minimize(lambda x: x @ x, [1, 2], jac=lambda x: 2 * x)
    assert "hess_inv: <2x2 InverseHessian" in repr(result)
    shallow, deep, loaded = (
        copy.copy(result),
        copy.deepcopy(result),
        pickle.loads(pickle.dumps(result)),
    )
    assert shallow.hess_inv.diagonal() == pytest.approx([0.5, 0.5])
    result.x += 1
    assert deep.hess_inv.diagonal() == pytest.approx([0.5, 0.5])
    for spoilt, cause in ((result, "result.x was changed"), (loaded, "pickled")):
        assert "hess_inv" in repr(copy.deepcopy(spoilt))
        with pytest.raises(RuntimeError, match=cause):
            spoilt.hess_inv.todense()
        with pytest.raises(RuntimeError, match=cause):
            negcurv.smallest_eigenpairs(spoilt)


def test_changed_data_or_bounds_are_noticed():
    weight, box = np.ones(2), optimize.Bounds(np.zeros(2), np.full(2, 5.0))
    result = negcurv.minimize(
        lambda x: weight @ np.cosh(x - 1), [2, 2], jac=lambda x: weight * np.sinh(x - 1), bounds=box
    )
    box.ub[0] = 1
    with pytest.raises(RuntimeError, match="bounds were changed"):
        result.hess_inv.todense()
    box.ub[0], weight[0] = 5, 2
    with pytest.raises(RuntimeError, match="data or args were changed"):
        result.hess_inv.todense()


def test_single_precision_and_noise():
    model, random = Model(rotated(np.geomspace(1, 10, 4))), np.random.default_rng(0)
    narrow = negcurv.minimize(
        lambda x: np.float32(model.fun(x)), np.ones(4), jac=lambda x: np.float32(model.jac(x))
    )
    noisy = negcurv.minimize(
        lambda x: model.fun(x) + 1e-5 * random.normal(),
        np.ones(4),
        jac=lambda x: model.jac(x) + 1e-7 * random.normal(size=4),
    )
    for result in (narrow, noisy):
        assert_inverse(result, model.hess(result.x).toarray())


def test_a_failed_run_has_the_hessian_of_its_point():
    model = Model(SMALL)
    result = model.solve("jac", maxiter=1)
    assert_inverse(result, model.hess(result.x).toarray())
    result = negcurv.minimize(lambda x: np.nan, [1.0], jac=lambda x: x)
    with pytest.raises(LinAlgError, match="not finite"):
        result.hess_inv.todense()


def test_bad_arguments():
    result = Model(SMALL).solve()
    for k, error in ((0, ValueError), (7, ValueError), (1.5, TypeError)):
        with pytest.raises(error, match=r"^k must"):
            negcurv.smallest_eigenpairs(result, k)
    with pytest.raises(TypeError, match="result must come from"):
        negcurv.smallest_eigenpairs(optimize.minimize(optimize.rosen, [1, 1]))
    with pytest.raises(IndexError):
        result.hess_inv.diagonal([6])
    with pytest.raises(ValueError, match="NaN"):
        result.hess_inv @ np.full(6, np.nan)


@pytest.mark.skipif(not (MPIEXEC and find_spec("mpi4py")), reason="needs mpi4py and mpiexec")
def test_after_a_run_with_comm_it_says_that_it_is_not_available():
    script = """if True:
        import negcurv, pytest
        from mpi4py.MPI import COMM_WORLD as comm
        result = negcurv.minimize(lambda x: x @ x, [0.0], jac=lambda x: 2 * x, comm=comm, maxfun=1)
        for use in (result.hess_inv.todense, lambda: negcurv.smallest_eigenpairs(result)):
            with pytest.raises(RuntimeError, match="with comm"):
                use()
    """
    subprocess.run([MPIEXEC, "-n", "1", sys.executable, "-c", script], check=True, timeout=300)
