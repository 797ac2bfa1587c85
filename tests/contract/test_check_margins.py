"""The check takes up a factor that becomes due, and allows no more for error than it must."""

import numpy as np
import pytest
from scipy.sparse import diags_array

import negcurv


def test_a_long_check_takes_up_the_factor_that_it_has_paid_for():
    # The start is the minimizer, so no step builds a factor. CG alone needs about n products.
    n = 4000
    h = diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n)).tocsr() * n**2
    result = negcurv.minimize(
        lambda x: x @ (h @ x) / 2, np.zeros(n), jac=lambda x: h @ x, hessp=lambda x, v: h @ v
    )
    assert result.second_order == "verified" and result.nit == 0
    assert result.nhev <= 55  # It takes 28, and 72 if a whole pass goes without the factor.


@pytest.mark.parametrize("lowest", [-0.1, 0.5])
@pytest.mark.parametrize("seed", range(3))
def test_slight_asymmetry_neither_hides_a_saddle_nor_spoils_a_verdict(lowest, seed):
    # A gradient with a small curl, as from an inexact adjoint, gives asymmetric differences.
    n = 500
    diagonal = np.append(np.linspace(1, 2, n - 1), lowest)

    def fun(x):
        return diagonal @ x**2 / 2 + np.sum(x**4) / 4

    def jac(x):
        g = diagonal * x + x**3
        g[:-1] += 2e-3 * (np.roll(x[:-1], 1) - np.roll(x[:-1], -1))
        return g

    result = negcurv.minimize(fun, np.zeros(n), jac=jac, seed=seed)
    assert result.second_order == "verified"
    assert result.fun == pytest.approx(-(min(lowest, 0) ** 2) / 4, abs=1e-7)
