"""Bounds, patterns and returned values in the forms that other libraries give them."""

import numpy as np
import pytest
from scipy import sparse
from scipy.optimize import basinhopping

import negcurv
from negcurv.evaluation.arguments import Functions
from negcurv.interop.bounds import read_bounds
from negcurv.interop.change import Change, Scaling
from negcurv.interop.shapes import Layout
from negcurv.precondition.user import stored_entries

PAIRS = [(0, 1), (None, 2), (-3, None)]
ARRAYS = [tuple(None if end is None else np.array([end]) for end in pair) for pair in PAIRS]


def column(cells):
    return np.fromiter(cells, object, len(cells))


def pandas(kind, cells):
    return getattr(pytest.importorskip("pandas"), kind)(cells, index=[7, 5, 3], dtype=object)


@pytest.mark.parametrize("cells", [PAIRS, ARRAYS, [list(pair) for pair in PAIRS]])
@pytest.mark.parametrize(
    "form",
    [
        list,
        iter,
        column,
        lambda cells: np.stack([column(pair) for pair in cells]),
        lambda cells: pandas("Series", cells),
        lambda cells: pandas("DataFrame", cells),
        lambda cells: dict(enumerate(cells)).values(),
    ],
)
def test_pairs_in_any_container(form, cells):
    lower, upper = read_bounds(form(cells), Layout((3,)))
    assert (lower.tolist(), upper.tolist()) == ([0, -np.inf, -3], [1, 2, np.inf])


@pytest.mark.parametrize("n", [1, 2])
def test_pairs_of_the_rows_of_two_columns(n):
    low = np.arange(n)[:, None]
    lower, upper = read_bounds(list(zip(low, low + 5, strict=True)), Layout((n,)))
    assert lower.tolist() == [0, 1][:n] and upper.tolist() == [5, 6][:n]


@pytest.mark.parametrize("bounds", [[0, 1], [(0, 1), (0,)], column([(0, 1, 2)] * 2), [(0, [1, 2])]])
def test_what_is_not_pairs_is_refused(bounds):
    with pytest.raises(ValueError, match=r"a \(low, high\) pair"):
        read_bounds(bounds, Layout((2,)))


def test_a_spent_iterator_is_an_error_and_an_empty_list_is_no_bounds():
    options = {"method": negcurv.minimize, "jac": lambda x: 2 * x}
    options["bounds"] = zip([1, 1], [2, 2], strict=True)
    with pytest.raises(ValueError, match="iterator with nothing left"):
        basinhopping(lambda x: x @ x, [1.5, 1.5], niter=1, minimizer_kwargs=options)
    assert read_bounds([], Layout((2,))) is None


@pytest.mark.parametrize("kind", [sparse.dia_array, sparse.dia_matrix])
@pytest.mark.parametrize("form", ["dia", "csr", "csc", "coo"])
def test_stored_zeros_count(kind, form):
    matrix = kind((np.ones((3, 4)), [-1, 0, 1]), shape=(4, 4)).asformat(form)
    expected = matrix.toarray() != 0
    matrix.data[:] = 0
    np.testing.assert_array_equal(stored_entries(matrix).toarray(), expected)


@pytest.mark.parametrize("dtype", [int, np.float32, float, complex])
def test_a_masked_entry_is_nan(dtype):
    given = np.ma.array([[1, 2]], dtype, mask=[[False, True]])
    flat = Layout((1, 2), dtype is complex).flatten(given, "jac returned")
    assert flat[0] == 1 and np.isnan(flat[flat.size // 2])
    assert (flat.dtype == np.float32) == (dtype is np.float32)


def test_a_masked_entry_is_nan_when_scaled():
    functions = Functions(np.sum, lambda x: np.ma.log(x), None, None, ())
    change = Change(Layout((2,)), Scaling(np.full(2, 2.0)))
    g = change.functions(functions).jac(np.array([0.5, -1]))
    np.testing.assert_array_equal(g, [0, np.nan])
