"""Kinds of problem on which it is hard to tell when a run should end."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import expit

from negcurv.backend.compiled import Array


class Ending(NamedTuple):
    """A problem with a gradient and no products."""

    fun: Callable
    jac: Callable
    x0: Array
    #: The least f, where a run must reach it.
    least: float = np.inf


def _separable(seed: int, guard: float) -> Ending:
    random = np.random.default_rng(seed)
    X = np.column_stack([np.ones(60), random.normal(size=(60, 1 + seed))])
    if guard:
        y = X @ random.normal(size=X.shape[1])
        y = (y > np.median(y)).astype(float)
    else:
        # With a narrow margin such a loss turns to NaN while it is still large.
        y = (X[:, 1] > 0).astype(float)
        X[:, 1] += y * random.uniform(1, 6)

    def fun(w: Array) -> float:
        p = expit(X @ w)
        return -np.sum(y * np.log(p + guard) + (1 - y) * np.log(1 - p + guard))

    def jac(w: Array) -> Array:
        p = expit(X @ w)
        if not guard:
            return (p - y) @ X
        return (p * (1 - p) * ((1 - y) / (1 - p + guard) - y / (p + guard))) @ X

    return Ending(fun, jac, np.zeros(X.shape[1]))


def separable() -> list[Ending]:
    """Return logistic regressions with no minimizer, with and without a guard in the logarithms."""
    return [_separable(seed, guard) for seed in range(12) for guard in (0.0, 1e-12)]


def _power(seed: int) -> Ending:
    n, k = 20 + 15 * seed, (4, 6)[seed % 2]
    M = np.random.default_rng(seed).normal(size=(n, n)) / n**0.5
    return Ending(
        lambda x: 1 + np.sum((M @ (x - 1)) ** k),
        lambda x: k * (M @ (x - 1)) ** (k - 1) @ M,
        np.zeros(n),
    )


def _excess_rank(seed: int) -> Ending:
    random, n = np.random.default_rng(seed), 10 + 2 * seed
    truth = random.normal(size=(n, 2))

    def residuals(x: Array) -> Array:
        return x.reshape(n, 4) @ x.reshape(n, 4).T - truth @ truth.T

    return Ending(
        lambda x: 1 + np.sum(residuals(x) ** 2) / 4,
        lambda x: (residuals(x) @ x.reshape(n, 4)).ravel(),
        random.normal(size=4 * n),
    )


def singular() -> list[Ending]:
    """Return high powers, and factorizations of too high a rank. f settles long before x."""
    return [build(seed) for build in (_power, _excess_rank) for seed in range(6)]


def _frequency(seed: int) -> Ending:
    random = np.random.default_rng(seed)
    t = random.uniform(0, 10 ** random.uniform(1, 4), 40)
    return Ending(
        lambda w: np.sum((np.sin(w * t) - np.sin(t)) ** 2) / 2,
        lambda w: np.sum((np.sin(w * t) - np.sin(t)) * t * np.cos(w * t), keepdims=True),
        random.uniform(0.2, 3, 1),
    )


def frequencies() -> list[Ending]:
    """Return fits of a frequency, on which a search passes over many minimizers."""
    return [_frequency(seed) for seed in range(150)]


def _distant(seed: int) -> Ending:
    answer = 10 ** np.random.default_rng(seed).uniform(6, 22, 1 + seed % 3)
    return Ending(
        lambda x: np.sum((x / answer - 1) ** 2),
        lambda x: 2 * (x / answer - 1) / answer,
        np.ones(answer.size),
        least=0.0,
    )


def distant() -> list[Ending]:
    """Return sums of squared relative errors from a start at 1, with answers up to 1e22."""
    return [_distant(seed) for seed in range(24)]
