"""Each argument, field, status and error of SciPy's least_squares, tested beside it."""

import inspect
import re
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.optimize
from least_squares.small_fits import FORMS, START, T, Y, counted, decay, decay_jac, smoothing
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import negcurv

THEIRS = inspect.signature(scipy.optimize.least_squares).parameters
TIGHT = {"ftol": 1e-14, "xtol": 1e-14, "gtol": 1e-14}
SOLVERS = {"scipy": scipy.optimize.least_squares, "negcurv": negcurv.least_squares}
both = pytest.mark.parametrize("solve", SOLVERS.values(), ids=SOLVERS)
recent = pytest.mark.skipif("callback" not in THEIRS, reason="SciPy is older than 1.16")


def same_fit(fun, x0, *args, **options):
    ours = negcurv.least_squares(fun, x0, *args, **options)
    theirs = scipy.optimize.least_squares(fun, x0, *args, **TIGHT | options)
    assert ours.success and ours.second_order == "verified", ours.message
    assert ours.cost == pytest.approx(theirs.cost, rel=1e-7, abs=1e-20)
    assert_allclose(ours.x, theirs.x, rtol=2e-4, atol=2e-4)
    return ours, theirs


def dense(matrix):
    return matrix @ np.eye(matrix.shape[1])


def tukey(z):
    inside = np.maximum(1 - z / 25, 0)
    return np.array([25 / 3 * (1 - inside**3), inside**2, -2 / 25 * inside])


def test_the_arguments_have_scipys_names_and_order():
    ours = list(inspect.signature(negcurv.least_squares).parameters)
    assert ours[: len(THEIRS)] == list(THEIRS)


@pytest.mark.parametrize("loss", ["linear", "soft_l1", "huber", "cauchy", "arctan", tukey])
@pytest.mark.parametrize("bounds", [(-np.inf, np.inf), ([0, 0, -1], [2.5, 9, 1])])
def test_every_field_has_scipys_meaning(loss, bounds):
    ours, theirs = same_fit(decay, [2, 1, 0.4], decay_jac, bounds, loss=loss, f_scale=0.2)
    assert set(theirs) <= set(ours)
    for name in "fun", "jac", "grad", "optimality", "active_mask":
        assert np.shape(ours[name]) == np.shape(theirs[name])
        assert_allclose(ours[name], theirs[name], atol=2e-4, err_msg=name)
    assert ours.status in (1, 2, 3, 4) and isinstance(ours, scipy.optimize.OptimizeResult)


@pytest.mark.parametrize(
    "options",
    [
        {"jac": "2-point"},
        {"jac": "3-point"},
        {"jac": "cs"},
        {"jac": "cs", "jac_sparsity": np.ones((30, 3))},
        {"diff_step": 1e-5},
        {"diff_step": [1e-5, 1e-6, 1e-7], "jac": "3-point"},
        {"method": "lm"},
        {"method": "dogbox", "bounds": (0, 1.2)},
        {"bounds": scipy.optimize.Bounds([0, 0, 0], [2, 2, 2])},
        {"bounds": ([0, 0, 0], 2), "jac": "3-point"},
        {"tr_solver": "lsmr", "tr_options": {"regularize": False}},
        {"x_scale": "jac"},
        {"x_scale": 10.0},
        {"x_scale": [3, 1, 0.1]},
        {"args": (2 * T,), "kwargs": {"y": Y + 1}, "jac": decay_jac},
        {"args": [2 * T]},
        {"ftol": None},
        {"ftol": None, "xtol": None, "gtol": 1e-7},
        {"jac": lambda b: decay_jac(b).tolist()},
        {"jac": lambda b: sparse.coo_matrix(decay_jac(b))},
        {"jac": lambda b: sparse.csc_array(decay_jac(b))},
        {"jac": lambda b: decay_jac(b).astype(np.float32)},
    ],
    ids=lambda options: "-".join(options),
)
def test_each_argument_leads_to_scipys_answer(options):
    same_fit(decay, START, **options)


def test_numbers_stand_for_arrays_of_one():
    ours, _ = same_fit(lambda x: x[0] ** 2 - 2, 1, lambda x: 2 * x[0])
    assert ours.x.shape == ours.fun.shape == (1,) and ours.jac.shape == (1, 1)


@pytest.mark.parametrize("n", [10, 40, 130])
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"bounds": (-0.5, 0.7), "loss": "soft_l1"}])
def test_each_form_of_jacobian(n, form, options):
    fun, jac = smoothing(n)
    given = lambda x: FORMS[form](jac(x))  # noqa: E731
    ours = negcurv.least_squares(fun, np.zeros(n), given, **options)
    # SciPy takes thousands of steps from the same start, so it is asked to improve on our answer.
    theirs = scipy.optimize.least_squares(fun, ours.x, given, max_nfev=10, **options)
    assert ours.second_order == "verified" and ours.cost == pytest.approx(theirs.cost, rel=1e-8)
    assert ours.optimality < 1e-3
    for test in sparse.issparse, lambda J: isinstance(J, LinearOperator):
        assert test(ours.jac) == test(theirs.jac)
    assert_allclose(dense(ours.jac), dense(theirs.jac), atol=1e-3)
    assert_array_equal(ours.active_mask, np.isclose(theirs.x, 0.7) * 1 - np.isclose(theirs.x, -0.5))


@pytest.mark.parametrize("scheme", ["2-point", "3-point", "cs"])
def test_sparsity_groups_the_differences(scheme):
    (fun, jac), seen, x0 = smoothing(300), [], np.full(300, 0.1)
    ours, _ = same_fit(fun, x0, scheme, jac_sparsity=jac(x0))
    assert sparse.issparse(ours.jac) and abs(ours.jac - jac(ours.x)).max() < 1e-4
    negcurv.least_squares(counted(fun, seen), x0, scheme, jac_sparsity=jac(x0))
    assert len(seen) < 150


@both
def test_the_counts_leave_out_differences(solve):
    values, slopes = [], []
    fit = solve(counted(decay, values), START, counted(decay_jac, slopes))
    assert (fit.nfev, fit.njev) == (len(values), len(slopes))
    fit = solve(counted(decay, values := []), START)
    assert fit.nfev + 3 * fit.njev <= len(values)


@both
@pytest.mark.parametrize(("name", "status"), [("gtol", 1), ("ftol", 2), ("xtol", 3)])
def test_each_tolerance_has_its_status(solve, name, status):
    fit = solve(decay, START, decay_jac, **dict.fromkeys(TIGHT) | {name: 1e-4})
    assert fit.status == status and fit.success and name in fit.message
    assert name != "gtol" or fit.optimality < 1e-4


@both
def test_both_tolerances_at_once(solve):
    assert solve(decay, [3, 1.1, 0.5], decay_jac, ftol=0.9, xtol=0.9, gtol=None).status == 4


@both
@pytest.mark.parametrize("limit", [1, 3])
def test_max_nfev(solve, limit):
    fit = solve(decay, [9, 9, 9], max_nfev=limit)
    assert (fit.status, fit.success, fit.nfev) == (0, False, limit)
    assert "maximum number of function evaluations" in fit.message
    assert_array_equal(fit.fun, decay(fit.x))


@recent
@both
def test_both_forms_of_callback(solve):
    points, results = [], []
    fit = solve(decay, START, callback=points.append)
    solve(decay, START, callback=lambda intermediate_result: results.append(intermediate_result))
    assert_array_equal(points[-1], fit.x)
    assert [result.nit for result in results] == list(range(1, len(points) + 1))
    assert set(results[0]) == {"x", "fun", "cost", "nit", "nfev"}
    assert_array_equal(results[0].fun, decay(points[0]))
    assert results[-1].cost == fit.cost


@recent
@both
def test_a_callback_stops_the_fit_only_by_raising(solve):
    def stop(x):
        raise StopIteration

    fit = solve(decay, START, callback=stop)
    assert (fit.status, fit.success) == (-2, False) and "StopIteration" in fit.message
    assert solve(decay, START, callback=lambda x: True).success


@recent
@both
def test_workers_make_the_differences(solve):
    batches = []
    with ThreadPoolExecutor(2) as pool:
        fit = solve(decay, START, workers=lambda f, xs: batches.append(1) or pool.map(f, xs))
    assert len(batches) >= fit.njev
    assert_array_equal(fit.x, solve(decay, START).x)


def test_a_number_of_workers_starts_processes():
    code = (
        "import negcurv, numpy as np\n"
        "fit = negcurv.least_squares(np.subtract, [0, 0], args=([1, 2],), workers=2)\n"
        "assert np.allclose(fit.x, [1, 2])"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@both
def test_verbose(solve, capsys):
    first = np.sum(decay(START) ** 2) / 2
    for verbose in 0, 1, 2:
        fit = solve(decay, START, verbose=verbose)
        text = capsys.readouterr().out
        summary = f"{fit.message}\nFunction evaluations {fit.nfev}, initial cost {first:.4e}, final"
        assert (summary in text) if verbose else not text
        assert bool(re.search(r"Iteration +Total nfev +Cost .*\n +0 +1 ", text)) == (verbose == 2)


@both
@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"method": "newton"}, "`method`"),
        ({"jac": "5-point"}, "`jac`"),
        ({"jac": None}, "`jac`"),
        ({"tr_solver": "cg"}, "`tr_solver`"),
        ({"loss": "l1"}, "`loss`"),
        ({"loss": lambda z: np.ones((2, z.size))}, None),
        ({"loss": lambda z: np.ones((3, 2))}, "`loss` callable has wrong shape"),
        ({"verbose": 3}, "`verbose`"),
        ({"max_nfev": 0}, "`max_nfev`"),
        ({"x0": [1j, 1, 1]}, "`x0` must be real"),
        ({"x0": [START]}, "`x0` must have at most 1 dimension"),
        ({"bounds": (0, 1, 2)}, "`bounds` must contain 2 elements"),
        ({"bounds": ([0, 0], 5)}, "Inconsistent shapes between bounds and `x0`"),
        ({"bounds": (5, 0)}, "Each lower bound must be"),
        ({"bounds": (2, 5)}, "Initial guess is outside of provided bounds"),
        ({"x_scale": "auto"}, "`x_scale` must be 'jac' or"),
        ({"x_scale": [1, 0, 1]}, "`x_scale` must be 'jac' or"),
        ({"x_scale": [1, 1]}, "Inconsistent shapes between `x_scale` and `x0`"),
        (dict.fromkeys(TIGHT), "At least one of the tolerances"),
        ({"fun": lambda b: np.outer(b, b)}, None),
        ({"fun": lambda b: b * np.nan}, "Residuals are not finite in the initial point"),
        ({"jac": lambda b: decay_jac(b).T}, None),
        ({"jac": lambda b: decay_jac(b)[:, :2]}, "`jac` has wrong shape"),
        ({"jac": lambda b: decay_jac(b) * np.nan}, None),
        ({"jac_sparsity": np.ones((30, 2))}, None),
    ],
)
def test_errors(solve, options, words):
    # SciPy fails on the short loss only as it indexes the result.
    kinds = ValueError if solve is negcurv.least_squares else (ValueError, IndexError)
    with pytest.raises(kinds, match=words):
        solve(**{"fun": decay, "x0": START} | options)


@both
def test_a_tolerance_below_rounding_warns(solve):
    with pytest.warns(UserWarning, match="`xtol` below the machine epsilon"):
        assert solve(decay, START, xtol=1e-20).success


@pytest.mark.parametrize("first", ["negcurv", "negcurv.least_squares.loop"])
def test_the_name_is_the_function_however_it_is_imported(first):
    code = (
        f"import {first}\nfrom negcurv import least_squares as a\n"
        "from negcurv.least_squares import least_squares as b\n"
        "import inspect\nassert inspect.isfunction(a) and a is b is negcurv.least_squares"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
