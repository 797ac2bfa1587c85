"""What each choice of `preconditioner` costs in products."""

import numpy as np
import pytest
from krylov.bench import normal, with_spectrum
from scipy.sparse import diags_array

import negcurv
from negcurv.problems import load

N = 300
LAPLACIAN = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(N, N)).toarray()
DENSE = with_spectrum(np.geomspace(1, 1e3, N))


def products(matrix, preconditioner):
    b = normal(N)
    result = negcurv.minimize(
        lambda x: x @ (matrix @ x / 2 - b),
        np.zeros(N),
        jac=lambda x: matrix @ x - b,
        hessp=lambda x, v: matrix @ v,
        preconditioner=preconditioner,
    )
    assert result.second_order == "verified" and np.linalg.norm(matrix @ result.x - b) <= 1e-5
    return result.nhev


@pytest.mark.parametrize("choice", ["auto", "banded"])
def test_a_band_turns_hundreds_of_products_into_a_few(choice):
    assert products(LAPLACIAN, choice) < 40 and products(LAPLACIAN, None) > N


def test_nothing_is_built_for_an_easy_problem():
    assert products(np.eye(N), "auto") <= products(np.eye(N), None)


@pytest.mark.parametrize("choice", ["auto", "banded", "lbfgs"])
def test_little_is_wasted_where_nothing_helps(choice):
    assert products(DENSE, choice) < 1.2 * products(DENSE, None)


def test_bad_units_are_scaled_away_without_a_band():
    units = np.geomspace(0.1, 10, N)
    matrix = with_spectrum(np.linspace(1, 2, N)) * np.outer(units, units)
    assert products(matrix, "auto") < 0.4 * products(matrix, None)


@pytest.mark.parametrize("choice", ["auto", "banded"])
def test_a_hessian_that_is_banded_only_at_the_start(choice):
    # The quartic term couples every variable, but has no curvature at 0.
    mix, b = 3 * with_spectrum(normal(N)), normal(N)

    def solve(preconditioner):
        return negcurv.minimize(
            lambda x: x @ (LAPLACIAN @ x / 2 - b) + np.sum((mix @ x) ** 4) / 4,
            np.zeros(N),
            jac=lambda x: LAPLACIAN @ x - b + mix @ (mix @ x) ** 3,
            hessp=lambda x, v: LAPLACIAN @ v + mix @ (3 * (mix @ x) ** 2 * (mix @ v)),
            preconditioner=preconditioner,
        )

    ours, plain = solve(choice), solve(None)
    assert ours.success and ours.fun == pytest.approx(plain.fun)
    assert ours.nhev < 1.2 * plain.nhev


def test_out_of_cache_long_cg_runs_leave_the_pairs_out(monkeypatch):
    def preconditioners():
        options = {"method": "armijo", "preconditioner": "lbfgs", "gtol": 1e-5}
        result = negcurv.solve(load("SPARSINE", source="builtin"), **options)
        assert result.second_order == "verified" and result.history["ncg"][:-1].max() > 100
        return result.history["preconditioner"][-1]

    assert preconditioners() == "lbfgs"
    monkeypatch.setattr("negcurv.directions.descent.IN_CACHE", 0)
    assert preconditioners() in ("diagonal", "none")
