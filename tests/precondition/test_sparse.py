"""Patterns, values and factors from products, against the matrix itself."""

import numpy as np
import pytest
from krylov.bench import Bench, normal, with_spectrum
from numpy.linalg import eigvalsh, inv
from numpy.testing import assert_allclose, assert_array_equal
from precondition.matrices import PATTERNS, dense, scattered
from scipy.sparse import csr_array, eye_array

from negcurv.precondition.dense import Dense
from negcurv.precondition.sparse.complete import CompleteFactor, predict
from negcurv.precondition.sparse.matrix import SparseMatrix
from negcurv.precondition.sparse.pattern import Pattern
from negcurv.precondition.sparse.search import PatternSearch, choose_tags, estimate_density

every_pattern = pytest.mark.parametrize("kind", PATTERNS)
PLENTY = 10**6


def operator(matrix, noise=0.0):
    random = np.random.default_rng(0)

    def product(x, v, matrix):
        return matrix @ v * (1 + noise * random.uniform(-1, 1, v.size))

    bench = Bench(matrix, normal(matrix.shape[0]), product)
    bench.hessian.move_to(bench.point.x, bench.g)
    return bench.hessian


def search(matrix, vectors=500, noise=0.0, max_products=300, density=None):
    hessian, n = operator(matrix, noise), matrix.shape[0]
    tags = choose_tags(n, max(100 * noise, hessian.noise))
    found = PatternSearch(hessian, tags, density or matrix.nnz / n, vectors, 0).run(max_products)
    return found, hessian.budget.products


def assert_same_pattern(found, matrix):
    assert ((found + found.T) != (matrix != 0)).nnz == 0


def factored(matrix, vectors=PLENTY, work=PLENTY, shift=0.0):
    estimate = SparseMatrix(operator(matrix), Pattern(matrix != 0), vectors)
    estimate.measure()
    inverse = estimate.factor(shift, None, work)
    return inverse.name, dense(inverse, matrix.shape[0])


@every_pattern
@pytest.mark.parametrize("n", [400, 10_000])
def test_the_search_finds_the_pattern_in_few_products_at_any_size(kind, n):
    matrix = scattered(kind, n)
    found, products = search(matrix)
    assert_same_pattern(found, matrix)
    assert products < 90


@pytest.mark.parametrize(
    "handicap", [{"vectors": 24}, {"noise": 1e-8}, {"density": 1}], ids=lambda h: next(iter(h))
)
def test_the_search_overcomes(handicap):
    matrix = scattered("grid", 2500)
    assert_same_pattern(search(matrix, **handicap)[0], matrix)


def test_the_search_gives_up_on_a_full_matrix():
    found, products = search(csr_array(with_spectrum(normal(300))), max_products=60, density=5)
    assert found is None and products <= 62


def test_products_that_are_too_noisy_get_no_search():
    assert choose_tags(10**6, 1e-2) is None


def test_one_product_gives_the_density():
    matrix = scattered("grid", 10_000)
    assert estimate_density(operator(matrix), 0) == pytest.approx(5, rel=0.1)
    assert estimate_density(operator(with_spectrum(normal(300))), 0) == 300


@pytest.mark.parametrize(("kind", "most"), [("tree", 2), ("arrow", 3), ("grid", 5), ("band", 5)])
def test_a_few_colours_give_the_values(kind, most):
    matrix = scattered(kind, 900)
    hessian = operator(matrix)
    estimate = SparseMatrix(hessian, Pattern(matrix != 0), PLENTY)
    estimate.measure()
    assert hessian.budget.products <= most and estimate.error(0) < 1e-11


def test_one_entry_outside_the_pattern_is_noticed():
    matrix = scattered("grid", 400)
    extra = csr_array(([1.0, 1.0], ([3, 90], [90, 3])), shape=matrix.shape)
    estimate = SparseMatrix(operator(matrix + extra), Pattern(matrix != 0), PLENTY)
    estimate.measure()
    assert estimate.error(0) > 1e-3


@every_pattern
@pytest.mark.parametrize("shift", [0.0, 0.5])
def test_the_factor_is_the_inverse(kind, shift):
    matrix = scattered(kind, 400)
    name, inverse = factored(matrix, shift=shift)
    assert name == "sparse"
    assert_allclose(inverse, inv(matrix.toarray() + shift * np.eye(400)), atol=1e-8)


@pytest.mark.parametrize("limit", [{"vectors": 30}, {"work": 0}], ids=["memory", "work"])
def test_a_factor_that_is_too_dear_is_incomplete_but_useful(limit):
    matrix = scattered("grid", 400)
    name, inverse = factored(matrix, **limit)
    root = np.linalg.cholesky(inverse)
    assert name == "incomplete"
    assert np.linalg.cond(root.T @ matrix @ root) < np.linalg.cond(matrix.toarray()) / 20


@every_pattern
@pytest.mark.parametrize("work", [0, PLENTY])
def test_an_indefinite_matrix_gets_a_positive_definite_factor(kind, work):
    matrix = scattered(kind, 225)
    assert eigvalsh(factored(csr_array(matrix - 2 * eye_array(225)), work=work)[1])[0] > 0


def test_the_factor_does_not_depend_on_units():
    matrix, units = scattered("tree", 200), 10 ** np.random.default_rng(0).uniform(-4, 4, 200)
    scaled = csr_array(matrix * units * units[:, None])
    assert_allclose(factored(scaled)[1] * np.outer(units, units), factored(matrix)[1], atol=1e-7)


@pytest.mark.parametrize("kind", ["grid", "random"])
def test_the_work_of_a_factor_is_known_before_it_is_made(kind):
    pattern = Pattern(scattered(kind, 2500) != 0)
    factor = CompleteFactor(pattern)
    assert factor.factorize(np.ones(pattern.rows.size), np.full(pattern.n, 100.0))
    assert predict(pattern, 2**40).work == pytest.approx(factor.work, rel=0.4)


def test_a_pattern_gives_its_entries_back():
    matrix = scattered("arrow", 400)
    assert_same_pattern(Pattern(matrix != 0).nonzeros(), matrix)


@pytest.mark.parametrize("lowest", [1.0, -1.0])
def test_a_small_matrix_is_read_whole(lowest):
    matrix = with_spectrum(np.linspace(lowest, 10, 30))
    hessian = operator(matrix)
    estimate = Dense(hessian)
    estimate.measure()
    inverse = dense(estimate.factor(0.0), 30)
    assert hessian.budget.products == 30
    assert_array_equal(eigvalsh(inverse) > 0, True)
    assert np.allclose(inverse, inv(matrix)) == (lowest > 0)
