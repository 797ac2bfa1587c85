"""The example against what its data were made from, and the benchmark's models and counts."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import scipy.optimize

import bench_least_squares
from benchmarks.fits import FITS, Fit


@pytest.fixture
def example():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "fits_from_residuals.py"))


def test_the_error_bars_of_the_curve_cover_the_truth(example):
    fit, errors = example["curve"]()
    assert fit.success and (np.abs(fit.x - [4e4, 2.2e-6, 900]) < 3 * errors).all()
    assert (errors < 0.1 * fit.x).all()


def test_the_track(example):
    fit, truth = example["track"]()
    assert fit.second_order == "verified" and np.abs(fit.x - truth).max() < 0.05


def test_the_operator_from_jax(example):
    jax = pytest.importorskip("jax")
    before = jax.config.jax_enable_x64
    try:
        fit, truth = example["deconvolution"]()
    finally:
        jax.config.update("jax_enable_x64", before)
    assert fit.second_order == "verified" and np.abs(np.exp(fit.x) - truth).max() < 0.1


@pytest.mark.parametrize("name", FITS)
def test_the_benchmarks_jacobians_are_right(name):
    fit, random = FITS[name](), np.random.default_rng(0)
    J, v = fit.jac(fit.x0), random.normal(size=fit.x0.size)
    difference = (fit.fun(fit.x0 + 1e-7 * v) - fit.fun(fit.x0 - 1e-7 * v)) / 2e-7
    assert np.linalg.norm(J @ v - difference) < 1e-5 * np.linalg.norm(difference)
    assert v @ (J.T @ difference) == pytest.approx(difference @ (J @ v))


def test_the_benchmark_counts_what_scipy_counts():
    fit = Fit(lambda x: x**2 - 2, np.ones(1), lambda x: np.diag(2 * x))
    trace = bench_least_squares.Trace(scipy.optimize.least_squares, fit, np.inf)
    result = scipy.optimize.least_squares(*fit[:3])
    assert trace.whole.calls == result.nfev + result.njev
    assert trace.until(0.5).calls == 1 and trace.until(-1).calls == np.inf
