"""`inconclusive_cause` says why the check could not decide, and is otherwise None."""

import numpy as np
import pytest
from contract.cases import CONE, ROSENBROCK, Case, separable
from contract.spectra import stationary, with_noisy_gradient
from scipy.optimize import Bounds

import negcurv


def assert_cause(result, cause):
    assert (result.success, result.second_order) == (True, "inconclusive"), result.message
    assert result.inconclusive_cause == cause


@pytest.mark.parametrize(
    ("case", "options", "verdict"),
    [
        (ROSENBROCK, {}, "verified"),
        (ROSENBROCK, {"bounds": Bounds(-2, 0.5)}, "verified"),
        (ROSENBROCK, {"directions": "eigen"}, "verified"),
        (ROSENBROCK, {"check_curvature": False}, "unchecked"),
        (ROSENBROCK, {"preset": "paper"}, "unchecked"),
        (ROSENBROCK, {"maxiter": 2}, "unchecked"),
        (CONE, {}, "unchecked"),
    ],
)
def test_other_verdicts_have_no_cause(case, options, verdict):
    result = negcurv.solve(case, **options)
    assert (result.second_order, result.inconclusive_cause) == (verdict, None)


@pytest.mark.parametrize("budget", [{"max_products": 5}, {"max_time": 0}], ids=str)
def test_budget(budget):
    case = stationary(np.geomspace(1e-2, 1, 200))
    assert_cause(negcurv.solve(case, gtol=1e-5, **budget), "budget")


def test_iteration_limit():
    case = stationary(np.geomspace(1, 1e12, 400))
    assert_cause(negcurv.solve(case, gtol=1e-5, preconditioner=None), "iteration limit")


def test_noisy_products():
    case = with_noisy_gradient(stationary(np.ones(20), 0), 1.0, 0)
    assert_cause(negcurv.solve(case, gtol=100), "noisy products")


def test_unconfirmed_curvature():
    # The well is real, but so shallow that ftol counts its depth as no gain.
    weights = np.array([1.0, -5e-3])
    case = separable(
        lambda x: 1 + weights * x**2 / 2 + x**4,
        lambda x: weights * x + 4 * x**3,
        lambda x: weights + 12 * x**2,
        *[0, 0],
    )
    assert_cause(negcurv.solve(case, ftol=1e-3), "unconfirmed curvature")


def test_degenerate_bounds():
    case = Case(lambda x: x[0] * x[1], lambda x: x[::-1], lambda x, v: v[::-1], np.zeros(2))
    assert_cause(negcurv.solve(case, bounds=Bounds(0, np.inf)), "degenerate bounds")
