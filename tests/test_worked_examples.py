"""The examples that build a method from several solves, against closed forms."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import ellipe, ellipk
from scipy.stats import chi2, gamma

EXAMPLES = Path(__file__).parents[1] / "examples"


def test_the_profile_interval_ends_where_the_likelihood_ratio_says():
    names = runpy.run_path(str(EXAMPLES / "profile_likelihood.py"))
    data, (low, high) = names["data"], names["interval"]

    def profile(shape):  # For a given shape, the best scale is the mean over that shape.
        return gamma.logpdf(data, shape, scale=data.mean() / shape).sum()

    best = gamma.fit(data, floc=0)[0]
    assert low < names["estimate"] == pytest.approx(best, rel=1e-4) and best < high
    for end in (low, high):
        assert 2 * (profile(best) - profile(end)) == pytest.approx(chi2.ppf(0.95, 1), abs=1e-5)


def test_the_augmented_lagrangian_finds_eulers_elastica():
    names = runpy.run_path(str(EXAMPLES / "augmented_lagrangian.py"))
    angles = names["angles"]
    assert [np.cos(angles).mean(), np.sin(angles).mean()] == pytest.approx([0.6, 0], abs=1e-6)
    assert names["result"].second_order == "verified"
    # The ends are 2E(m)/K(m) - 1 apart under the force 4K(m)².
    m = brentq(lambda m: 2 * ellipe(m) / ellipk(m) - 1.6, 0, 0.8)
    assert -names["multipliers"][0] == pytest.approx(4 * ellipk(m) ** 2, rel=1e-3)
