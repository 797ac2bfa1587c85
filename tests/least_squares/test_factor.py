"""The factor of the normal equations is right, and is made only where it pays and fits."""

import numpy as np
import pytest
from least_squares.small_fits import smoothing
from scipy import sparse

from negcurv import least_squares
from negcurv.least_squares import factor
from negcurv.least_squares.jacobian import as_jacobian


def matrices():
    random = np.random.default_rng(0)
    for density in 0.1, 0.2:
        yield sparse.csr_array(random.normal(size=(60, 40)) * (random.random((60, 40)) < density))
    # Rows that are out of order, and name some columns twice.
    columns, starts = random.integers(0, 40, 300), np.arange(0, 301, 5)
    yield sparse.csr_array((random.normal(size=300), columns, starts), shape=(60, 40))


@pytest.mark.parametrize("form", [sparse.csr_array, sparse.csr_array.toarray])
def test_it_inverts_the_scaled_matrix_as_the_pattern_changes(form):
    random, made = np.random.default_rng(1), None
    weights, (scale, diagonal, b) = random.random(60), random.random((3, 40))
    for J in matrices():
        jacobian = as_jacobian(form(J), J.shape)
        made = made or factor.normal_factor(jacobian)
        made.cost(jacobian, 1e9)
        A = (J.toarray() * scale).T * weights @ (J.toarray() * scale) + np.diag(diagonal)
        solve = made.factorize(jacobian, weights, scale, diagonal)
        np.testing.assert_allclose(A @ solve(b), b, atol=1e-10)


@pytest.mark.parametrize(
    ("weight", "memory", "expected"), [(0.1, 1 << 30, False), (300, 1 << 30, True), (300, 1, False)]
)
def test_it_is_made_only_where_it_pays_and_fits(monkeypatch, weight, memory, expected):
    made, factorize = [], factor.SparseNormalFactor.factorize
    monkeypatch.setattr(factor, "available_bytes", lambda: memory)
    monkeypatch.setattr(
        factor.SparseNormalFactor, "factorize", lambda *given: made.append(1) or factorize(*given)
    )
    fun, jac = smoothing(1000, weight)
    fit = least_squares(fun, np.zeros(1000), jac, check_curvature=False)
    assert fit.success and bool(made) == expected


def test_the_calls_do_not_grow_with_n():
    fits = [
        least_squares(fun, np.zeros(n), jac)
        for n in (500, 20_000)
        for fun, jac in [smoothing(n, 30)]
    ]
    assert all(fit.second_order == "verified" and fit.nfev + fit.njev < 45 for fit in fits)
