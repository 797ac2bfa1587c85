"""When a step makes products, and when it makes none."""

import math
from dataclasses import replace

import numpy as np
import pytest
from krylov.bench import normal, with_spectrum

import negcurv
from negcurv import tuning
from negcurv.problems import load


def solve_quadratic(values, solves=True, **options):
    matrix, b = with_spectrum(values), normal(len(values))
    result = negcurv.minimize(
        lambda x: (x @ (matrix @ x / 2 - b), matrix @ x - b),
        np.zeros(b.size),
        jac=True,
        hessp=lambda x, v: matrix @ v,
        gtol=1e-5,
        **options,
    )
    assert (np.linalg.norm(matrix @ result.x - b) <= 1e-5) == solves
    return result


def test_an_easy_problem_is_solved_by_quasi_newton_steps():
    result = solve_quadratic(np.linspace(1, 10, 300))
    assert result.ncg == 0 and set(result.history["cg_exit"][1:]) == {"no product"}


@pytest.mark.parametrize("options", [{"preconditioner": None}, {"preset": "paper"}])
def test_without_pairs_every_step_runs_cg(options):
    assert solve_quadratic(np.linspace(1, 10, 300), **options).history["ncg"][1:].all()


def test_slow_steps_give_way_to_products(monkeypatch):
    values = np.geomspace(1e-5, 1, 300)
    switched = solve_quadratic(values, preconditioner="lbfgs")
    monkeypatch.setattr(tuning, "DEFAULT", replace(tuning.DEFAULT, slow_steps=math.inf))
    steps_alone = solve_quadratic(values, False, preconditioner="lbfgs", maxfun=4 * switched.nfev)
    assert switched.ncg > 0 == steps_alone.ncg
    assert steps_alone.status is negcurv.Status.MAXFUN


def test_an_exact_factor_gives_newtons_step_with_no_cg(monkeypatch):
    problem = load("DQRTIC", source="builtin")
    # A third step would take f down to rounding, where the two runs part.
    options = {"gtol": 1e-5, "preconditioner": "banded", "maxiter": 2, "check_curvature": False}
    spared = negcurv.solve(problem, **options)
    monkeypatch.setattr("negcurv.directions.descent.pair_from_factor", lambda *_: None)
    monkeypatch.setattr("negcurv.precondition.band.Band.operator", lambda _: None)
    confirmed = negcurv.solve(problem, **options)
    np.testing.assert_allclose(spared.history["fun"], confirmed.history["fun"], rtol=1e-6)
    assert spared.ncg == 0 < confirmed.ncg
    assert spared.nhev == confirmed.nhev - confirmed.ncg
