"""Judge the success or failure of everyday fits.

A success is false if short, exact Newton steps lead downhill from it by an amount that matters.
A failure is false if it ends at the least f. Neither test looks at the start or at the message.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import negcurv
from negcurv.backend.compiled import Array

MAXFUN = 30_000
#: The derivatives that a run is given.
MODES = "f", "jac", "hess"


def derivatives(function: Callable, x: Array) -> Array:
    """Return the derivatives of an analytic function, by complex steps."""
    steps = 1e-30 * np.where(x == 0, 1, np.abs(x))
    moves = zip(steps, np.eye(x.size), strict=True)
    return np.array([function(x + 1j * h * v).imag / h for h, v in moves]).T


def _sizes(x: Array) -> Array:
    return np.where(x == 0, 1e-3, np.abs(x))


class Likelihood:
    """An analytic negative log-likelihood, and the parameters from which its data were drawn."""

    def __init__(self, truth: Any, f: Callable):
        self.truth, self.f = np.array(truth, float), f

    def g(self, x: Array) -> Array:
        return derivatives(self.f, x)

    def h(self, x: Array) -> Array:
        moves = np.diag(1e-6 * _sizes(x))
        H = np.array([(self.g(x + v) - self.g(x - v)) / (2 * v.sum()) for v in moves])
        return (H + H.T) / 2

    def matters(self, f: float) -> float:
        """Return the least gain that a user would mind."""
        return 0.05 + 1e-9 * abs(f)

    def _modes(self, x: Array, size: Array) -> tuple[Array, Array, Array]:
        """Return the curvatures, the slopes and the directions of a model of f in units of size."""
        values, vectors = np.linalg.eigh(np.asarray_chkfinite(self.h(x) * size * size[:, None]))
        return np.abs(values), vectors.T @ (self.g(x) * size), vectors.T

    def polish(self, x: Array) -> float:
        """Return the f that damped Newton steps reach, if none changes a variable by over half."""
        f = self.f(x)
        for _ in range(400):
            size = _sizes(x)
            try:
                values, slopes, V = self._modes(x, size)
            except ValueError:  # The derivatives have overflowed.
                break
            steps = [-(slopes / (values + values.max() * 100.0**-k)) @ V for k in range(-1, 16)]
            points = [x + size * s for s in steps if np.abs(s).max() <= 0.5]
            trials = [(value, y) for y in points if (value := self.f(y)) < f - 1e-9 * abs(f)]
            if not trials:
                break
            f, x = min(trials, key=lambda trial: trial[0])
        return f


class CurveFit(Likelihood):
    """A sum of squares, whose unit is arbitrary."""

    def __init__(self, truth: Any, residuals: Callable):
        super().__init__(truth, lambda b: np.sum(residuals(b) ** 2) / 2)
        self.residuals = residuals

    def matters(self, f: float) -> float:
        return 0.01 * f

    def _modes(self, x: Array, size: Array) -> tuple[Array, Array, Array]:
        J = np.asarray_chkfinite(derivatives(self.residuals, x) * size)
        U, roots, V = np.linalg.svd(J, full_matrices=False)
        return roots**2, roots * (self.residuals(x) @ U), V


#: Draws one data set.
Maker: TypeAlias = Callable[[np.random.Generator], Likelihood]


class FitCase(NamedTuple):
    """One run, and the f at the minimizer nearest the truth."""

    name: str
    fit: Likelihood
    least: float
    x0: Array
    mode: str

    def __str__(self) -> str:
        return f"{self.name}, {self.mode}"


def cases(families: Mapping[str, Maker], seeds: Iterable[int]) -> Iterator[FitCase]:
    """Yield a data set of each family for each seed, from three starts and in each mode."""
    for (number, (name, make)), seed in product(enumerate(families.items()), seeds):
        random = np.random.default_rng([number, seed])
        fit = make(random)
        starts = {
            "near": fit.truth * np.exp(0.2 * random.normal(size=fit.truth.size)),
            "far": fit.truth * 10 ** random.uniform(-1, 1, fit.truth.size),
            "ones": np.ones(fit.truth.size),
        }
        with np.errstate(all="ignore"):
            least = fit.polish(fit.truth)
            usable = [
                (start, x0)
                for start, x0 in starts.items()
                if abs(fit.f(x0)) < 1e100 and np.isfinite(fit.g(x0)).all()
            ]
        for (start, x0), mode in product(usable, MODES):
            yield FitCase(f"{name}, seed {seed}, {start}", fit, least, x0, mode)


def judge(case: FitCase, maxfun: int = MAXFUN) -> tuple[str, int]:
    """Return the outcome of a run, and its calls.

    It is "solved", a "false success" or a "false failure". Otherwise it has truly ended
    "elsewhere", as at another minimizer, or has "failed" and said so.
    """
    fit, least = case.fit, case.least
    jac, hess = None if case.mode == "f" else fit.g, fit.h if case.mode == "hess" else None
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        result = negcurv.minimize(fit.f, case.x0, jac=jac, hess=hess, maxfun=maxfun)
        f, calls = result.fun, result.nfev + result.nhev
        if not result.success:
            at_answer = abs(f - least) <= 1e-4 * fit.matters(least)
            return "false failure" if at_answer else "failed", calls
        if f - fit.polish(result.x) > fit.matters(f):
            return "false success", calls
    return "solved" if f <= least + fit.matters(least) else "elsewhere", calls
