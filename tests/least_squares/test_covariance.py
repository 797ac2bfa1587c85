"""``covariance`` and ``hess_inv``, against dense inverses."""

import numpy as np
import pytest
import scipy.optimize
from least_squares.small_fits import FORMS, START, T, Y, decay, decay_jac, factorization, smoothing
from numpy.linalg import LinAlgError
from numpy.testing import assert_allclose

from negcurv import least_squares, smallest_eigenpairs


@pytest.mark.parametrize("jac", [decay_jac, "2-point"])
def test_it_is_that_of_curve_fit(jac):
    expected = scipy.optimize.curve_fit(lambda t, *b: decay(b, t) + Y, T, Y, START)[1]
    fit = least_squares(decay, START, jac)
    assert_allclose(fit.covariance.todense() * 2 * fit.cost / (T.size - 3), expected, rtol=1e-3)


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("options", [{}, {"bounds": (-0.5, 0.7), "loss": "huber", "f_scale": 0.3}])
def test_it_inverts_the_results_jacobian_on_the_free_variables(form, options):
    fun, jac = smoothing(200)
    fit = least_squares(fun, np.zeros(200), lambda x: FORMS[form](jac(x)), **options)
    J, free, expected = fit.jac @ np.eye(200), fit.active_mask == 0, np.zeros((200, 200))
    expected[np.ix_(free, free)] = np.linalg.inv(J[:, free].T @ J[:, free])
    chosen = [0, 35, 70, 199]
    assert_allclose(fit.covariance.diagonal(chosen), expected.diagonal()[chosen], rtol=1e-5)
    assert_allclose(fit.covariance @ np.ones(200), expected.sum(axis=1), rtol=1e-6)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.parametrize("shape", [(4, 3), (130, 10)])
def test_a_free_gauge_is_named_and_pinv_serves(shape, exact):
    fun, jac, _ = factorization(*shape)
    x0 = np.ones(sum(shape))
    fit = least_squares(fun, x0, jac if exact else "2-point", jac_sparsity=jac(x0))
    with pytest.raises(LinAlgError, match=r"singular.*x\[\d+\].*pinv"):
        fit.covariance.diagonal([0])
    J = jac(fit.x).toarray()
    expected = np.linalg.pinv(J.T @ J, 1e-10).diagonal()
    assert_allclose(fit.covariance.pinv.diagonal([0, 5]), expected[[0, 5]], rtol=1e-4)


@pytest.mark.parametrize("jac", [decay_jac, "2-point"])
def test_hess_inv_is_that_of_the_true_hessian(jac):
    fit = least_squares(decay, START, jac, max_nfev=50)
    J, bent = decay_jac(fit.x), fit.fun * T * np.exp(-fit.x[1] * T)
    H = J.T @ J + np.array([[0, -bent.sum(), 0], [-bent.sum(), fit.x[0] * bent @ T, 0], [0, 0, 0]])
    assert_allclose(fit.hess_inv.todense(), np.linalg.inv(H), rtol=1e-4)
    assert not np.allclose(fit.covariance.todense(), np.linalg.inv(H), rtol=1e-2)
    assert_allclose(smallest_eigenpairs(fit, 1)[0], np.linalg.eigvalsh(H)[:1], rtol=1e-4)


def test_it_outlives_a_change_of_the_data_which_hess_inv_notices():
    y = Y.copy()
    fit = least_squares(decay, START, decay_jac, kwargs={"y": y})
    y += 1
    assert_allclose(fit.covariance.todense(), np.linalg.inv(fit.jac.T @ fit.jac))
    with pytest.raises(RuntimeError, match="changed"):
        fit.hess_inv.diagonal()


def test_it_serves_after_the_time_has_run_out():
    fun, jac = smoothing(40)
    fit = least_squares(fun, np.zeros(40), lambda x: FORMS["operator"](jac(x)), max_time=0)
    J = jac(fit.x).toarray()
    assert fit.covariance.diagonal(3) == pytest.approx(np.linalg.inv(J.T @ J)[3, 3], rel=1e-5)
