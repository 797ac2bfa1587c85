"""Three fits from residuals: a curve with error bars, a large sparse problem, and J from JAX."""

from importlib.util import find_spec

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator

import negcurv

rng = np.random.default_rng(0)


def curve():
    """A decay on a background. The noise is unknown, so the residuals estimate its variance."""
    t = np.linspace(0, 1e-5, 60)
    counts = 4e4 * np.exp(-t / 2.2e-6) + 900 + rng.normal(0, 200, t.size)

    def residuals(p):
        height, lifetime, background = p
        return height * np.exp(-t / lifetime) + background - counts

    fit = negcurv.least_squares(residuals, [1e4, 1e-6, 0], bounds=(0, np.inf))
    errors = np.sqrt(fit.covariance.diagonal() * 2 * fit.cost / (t.size - 3))
    for name, value, error in zip(["height", "lifetime", "background"], fit.x, errors, strict=True):
        print(f"{name} = {value:.4g} ± {error:.2g}")
    return fit, errors


def track(n=20_000):
    """A smooth signal seen through a saturating sensor, with one reading in fifty wild."""
    truth = np.sin(np.linspace(0, 20, n))
    seen = np.tanh(truth) + rng.normal(0, 0.05, n) + (rng.random(n) < 0.02) * rng.normal(0, 2, n)
    bends = 1e4 * sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n))

    def residuals(x):
        return np.r_[(np.tanh(x) - seen) / 0.05, bends @ x]

    def jac(x):
        return sparse.vstack([sparse.diags_array(np.cosh(x) ** -2 / 0.05), bends], format="csr")

    fit = negcurv.least_squares(residuals, np.zeros(n), jac, loss="huber", f_scale=2)
    # The residuals are already divided by their deviations.
    error = np.sqrt(fit.covariance.diagonal(n // 2))
    print(f"the middle of the track is {fit.x[n // 2]:.3f} ± {error:.3f} ({fit.second_order})")
    return fit, truth


def deconvolution(n=500):
    """A positive signal behind a blur. JAX gives Jv and Jᵀw, and J is never formed."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    kernel, truth = np.hanning(9) / 4, np.exp(np.sin(np.linspace(0, 12, n)))
    seen = np.convolve(truth, kernel, "same") + rng.normal(0, 0.01, n)

    @jax.jit
    def residuals(u):
        blurred = jnp.convolve(jnp.exp(u), kernel, "same")
        return jnp.concatenate([(blurred - seen) / 0.01, 50 * jnp.diff(u)])

    forward = jax.jit(lambda u, v: jax.jvp(residuals, (u,), (v,))[1])
    backward = jax.jit(lambda u, w: jax.vjp(residuals, u)[1](w)[0])

    def jac(u):
        products = lambda v: forward(u, v.ravel()), lambda w: backward(u, w.ravel())
        return LinearOperator((2 * n - 1, n), *products, dtype=float)

    fit = negcurv.least_squares(residuals, np.zeros(n), jac)
    print(f"the largest error of the signal is {np.abs(np.exp(fit.x) - truth).max():.3f}")
    return fit, truth


if __name__ == "__main__":
    curve()
    track()
    if find_spec("jax"):
        deconvolution()
