"""A 95% profile-likelihood interval for the shape of a gamma distribution, from a small sample."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import digamma, gammaln
from scipy.stats import chi2

import negcurv

data = np.random.default_rng(0).gamma(3.0, 2.0, 15)


def negative_log_likelihood(theta):
    shape, rate = theta
    logs = np.log(rate * data)
    f = np.sum(gammaln(shape) - shape * logs + rate * data)
    return f, np.array([np.sum(digamma(shape) - logs), np.sum(data - shape / rate)])


positive = (1e-6, None)
fit = negcurv.minimize(negative_log_likelihood, [1.0, 1.0], jac=True, bounds=[positive] * 2)
estimate, error = fit.x[0], np.sqrt(fit.hess_inv.diagonal(0))


def excess(shape):
    """Return the likelihood-ratio statistic at this shape, less its 95% quantile."""
    held = [(shape, shape), positive]  # Equal bounds fix a variable.
    result = negcurv.minimize(negative_log_likelihood, fit.x, jac=True, bounds=held)
    if not result.success or result.fun < fit.fun - 1e-8:
        raise RuntimeError(f"At shape {shape} the refit failed, or beat the fit. {result.message}")
    return 2 * (result.fun - fit.fun) - chi2.ppf(0.95, 1)


interval = brentq(excess, estimate / 10, estimate), brentq(excess, estimate, 10 * estimate)
print(f"shape {estimate:.2f}, profile interval {interval[0]:.2f} to {interval[1]:.2f}")
print(f"the standard error gives {estimate - 1.96 * error:.2f} to {estimate + 1.96 * error:.2f}")
