"""Whole runs with the sparse factor: their cost, their history, and `hess_sparsity`."""

import tracemalloc

import numpy as np
import pytest
from krylov.bench import normal, with_spectrum
from precondition.matrices import banded, scattered
from scipy.sparse import csr_array, diags_array, triu

import negcurv
from benchmarks.meshes import GRAPHS, energy
from negcurv.backend.space import Space
from negcurv.options import resolve
from negcurv.precondition.sparse.search import PatternSearch
from negcurv.precondition.user import read_sparsity

N = 900
GRID = scattered("grid", N)


def solve(matrix=GRID, **options):
    b = normal(matrix.shape[0])
    options = {"hessp": lambda x, v: matrix @ v, "gtol": 1e-5} | options
    result = negcurv.minimize(
        lambda x: x @ (matrix @ x / 2 - b), 0 * b, jac=lambda x: matrix @ x - b, **options
    )
    assert result.second_order == "verified" and np.linalg.norm(matrix @ result.x - b) <= 1e-5
    return result


def calls(result):
    return result.nfev + result.njev + result.nhev


def last_used(result):
    return result.history["preconditioner"][-1]


@pytest.fixture
def searches(monkeypatch):
    made, run = [], PatternSearch.run
    monkeypatch.setattr(PatternSearch, "run", lambda *args: made.append(None) or run(*args))
    return made


@pytest.fixture(scope="module", params=GRAPHS)
def solved_energy(request):
    problem = energy(request.param)
    return problem, negcurv.solve(problem, gtol=1e-5)


def test_the_default_factors_an_energy(solved_energy):
    problem, ours = solved_energy
    assert negcurv.check_derivatives(
        problem.fun, problem.x0, jac=problem.jac, hessp=problem.hessp
    ).ok
    assert ours.second_order == "verified" and last_used(ours) in ("sparse", "incomplete")


def test_that_takes_a_tenth_of_the_calls_of_plain_cg(solved_energy):
    problem, ours = solved_energy
    plain = negcurv.solve(problem, gtol=1e-5, preconditioner=None)
    assert calls(ours) < calls(plain) / 10 and ours.nhev_check < plain.nhev_check / 10


def test_products_by_differences_find_the_pattern_too():
    ours = solve(hessp=None, preconditioner="sparse")
    assert calls(ours) < calls(solve(hessp=None, preconditioner=None)) / 3


@pytest.mark.parametrize(
    "known",
    [
        {"hess_sparsity": GRID},
        {"hess_sparsity": triu(GRID, 1)},
        {"hess_sparsity": GRID.toarray() != 0},
        {"hess": lambda x: GRID},
    ],
    ids=["sparse", "triangle", "array", "hess"],
)
@pytest.mark.parametrize("choice", ["auto", "sparse"])
def test_a_known_pattern_spares_the_search(known, choice, searches):
    result = solve(preconditioner=choice, **known)
    assert not searches and calls(result) < calls(solve(preconditioner=choice))


def test_a_pattern_that_misses_entries_is_completed(searches):
    result = solve(preconditioner="sparse", hess_sparsity=np.eye(N))
    assert len(searches) == 1 and result.nhev < 100


def test_entries_that_appear_later_are_found(searches):
    # The quartic terms have no curvature at 0.
    tied, b = csr_array(triu(scattered("tree", N) != 0, 1).tocsr()[:300], dtype=float), normal(N)
    result = negcurv.minimize(
        lambda x: x @ (GRID @ x / 2 - b) + np.sum((tied @ x) ** 4) / 4,
        np.zeros(N),
        jac=lambda x: GRID @ x - b + tied.T @ (tied @ x) ** 3,
        hessp=lambda x, v: GRID @ v + tied.T @ (3 * (tied @ x) ** 2 * (tied @ v)),
        preconditioner="sparse",
        gtol=1e-5,
    )
    assert result.success and len(searches) == 2 and last_used(result) in ("sparse", "incomplete")


def test_a_full_matrix_is_not_searched(searches):
    solve(with_spectrum(np.geomspace(1, 1e4, 600)))
    assert not searches


def test_a_small_ill_conditioned_matrix_is_factored_whole():
    matrix = with_spectrum(np.geomspace(1e-4, 1e3, 60))
    ours = solve(matrix)
    assert last_used(ours) == "dense" and calls(ours) < 400


def test_the_check_finds_a_saddle_with_the_factor():
    matrix = csr_array(GRID - diags_array(np.full(N, 0.015)))
    result = negcurv.minimize(
        lambda x: x @ (matrix @ x) / 2 + np.sum(x**4) / 4,
        np.zeros(N),
        jac=lambda x: matrix @ x + x**3,
        hessp=lambda x, v: matrix @ v + 3 * x**2 * v,
        preconditioner="sparse",
    )
    lowest = np.linalg.eigvalsh(matrix.toarray() + np.diag(3 * result.x**2))[0]
    assert result.second_order == "verified" and result.fun < 0 < lowest


def test_an_indefinite_band_in_bad_units_is_solved():
    matrix, units = banded(3, lowest=-1.0), np.geomspace(1e-3, 1e3, 120)
    result = negcurv.minimize(
        lambda x: (y := units * x) @ matrix @ y / 2 + np.sum(y**4) / 4,
        0.1 * normal(120) / units,
        jac=lambda x: units * (matrix @ (units * x) + (units * x) ** 3),
        hessp=lambda x, v: units * (matrix @ (units * v) + 3 * units**3 * x**2 * v),
        preconditioner="banded",
        gtol=1e-5,
    )
    assert result.success and result.nit < 100


@pytest.mark.parametrize(
    ("choice", "name"),
    [(None, "none"), ("sparse", "sparse"), ("banded", "banded"), (np.eye(120), "user")],
    ids=["none", "sparse", "banded", "user"],
)
def test_the_history_names_the_preconditioner_and_why_cg_ended(choice, name):
    history = solve(banded(2), preconditioner=choice).history
    assert history["preconditioner"][0] == history["cg_exit"][0] == ""
    assert set(history["preconditioner"][1:]) == {name}
    exact_factor = name in ("sparse", "banded")
    assert history["cg_exit"][-1] == ("no product" if exact_factor else "converged")
    assert solve(banded(2), preconditioner=None).history["cg_exit"][-1] == "converged"


def test_the_history_shows_negative_curvature():
    # H is negative definite at the start.
    w = np.linspace(1, 2, 50)
    result = negcurv.minimize(
        lambda x: w @ (x**2 - 1) ** 2 / 4,
        np.full(50, 0.1),
        jac=lambda x: w * x * (x**2 - 1),
        hessp=lambda x, v: w * (3 * x**2 - 1) * v,
        preconditioner=None,
    )
    assert result.history["cg_exit"][1] == "negative curvature"


@pytest.mark.parametrize(
    ("options", "error", "text"),
    [
        ({"hess_sparsity": np.eye(3)}, ValueError, r"shape \(3, 3\); expected \(900, 900\)"),
        ({"hess_sparsity": "tridiagonal"}, TypeError, "array of numbers, not str"),
        ({"hess_sparsity": [[1], [1, 1]]}, ValueError, "different lengths"),
        ({"preconditioner": "banded"}, ValueError, "'auto' or 'sparse', not 'banded'"),
        ({"preset": "paper"}, ValueError, "not None"),
        ({"preconditioner": GRID.dot}, ValueError, "not your own"),
    ],
)
def test_a_pattern_that_cannot_be_used_is_refused(options, error, text):
    with pytest.raises(error, match=text):
        solve(**{"hess_sparsity": GRID} | options)


def test_a_pattern_needs_cg_and_a_single_process():
    space = Space(N)
    with pytest.raises(ValueError, match="directions='krylov', not 'eigen'"):
        read_sparsity(resolve(hess_sparsity=GRID, directions="eigen"), space)
    space.distributed = True
    with pytest.raises(ValueError, match="not supported with comm"):
        read_sparsity(resolve(hess_sparsity=GRID), space)
    with pytest.warns(RuntimeWarning, match="no pattern but a band"):
        read_sparsity(resolve(preconditioner="sparse"), space)


def test_the_search_and_the_factor_keep_to_the_memory_limit():
    negcurv.solve(energy("grid-2d", 900), preconditioner="sparse", max_vectors=40, maxiter=3)
    problem = energy("grid-2d", 40_000)
    tracemalloc.start()
    try:
        result = negcurv.solve(problem, preconditioner="sparse", max_vectors=40, maxiter=3)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert last_used(result) == "incomplete" and peak <= 40 * problem.x0.nbytes


@pytest.mark.parametrize("ridge", [0, 1e-20, 1e-13])
@pytest.mark.parametrize("exact", [True, False], ids=["hessp", "differences"])
def test_rows_that_vanish_and_return_do_not_cost_the_factor(ridge, exact):
    """A penalty on violated inequalities, whose rows are zero wherever those hold."""
    n, random = 800, np.random.default_rng(0)
    bands = [random.uniform(0.5, 1.5, n - 2) * s for s in (1, -2, 1)]
    a = diags_array(bands, offsets=[0, 1, 2], shape=(n - 2, n)).tocsr()
    b = random.random(n - 2)
    result = negcurv.minimize(
        lambda x: 25 * np.sum(np.maximum(a @ x - b, 0) ** 2) - x.sum() / n + ridge * x @ x / 2,
        np.zeros(n),
        jac=lambda x: 50 * a.T @ np.maximum(a @ x - b, 0) - 1 / n + ridge * x,
        hessp=(lambda x, v: 50 * a.T @ ((a @ x > b) * (a @ v)) + ridge * v) if exact else None,
        bounds=[(-5, 5)],
        preconditioner="sparse",
        hess_sparsity=abs(a).T @ abs(a),
        maxiter=40,
    )
    assert np.mean(result.history["preconditioner"][1:] == "sparse") > 0.8
