"""Curves and likelihoods in their own units."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy import exp, linspace, log
from numpy.random import Generator
from scipy.special import loggamma

from benchmarks.verdicts.fit_judge import CurveFit, Likelihood, Maker
from negcurv.backend.compiled import Array


def curve(model: Callable, truth: Sequence[float], t: Array) -> Maker:
    """Return a maker of fits of `model`, with noise and units of f that vary with the seed."""

    def make(random: Generator) -> Likelihood:
        clean = model(np.array(truth, float), t)
        noise = clean.std() * 10 ** random.uniform(-4, -1.5)
        y, unit = clean + noise * random.normal(size=t.size), random.choice([noise, 1.0])
        return CurveFit(truth, lambda b: (model(b, t) - y) / unit)

    return make


def normal(random: Generator) -> Likelihood:
    scale = 10 ** random.uniform(-8, 8)
    y = scale * random.normal(2, 1, 100)
    return Likelihood(
        [2 * scale, scale], lambda p: np.sum(log(p[1]) + ((y - p[0]) / p[1]) ** 2 / 2)
    )


def gamma(random: Generator) -> Likelihood:
    scale = 10 ** random.uniform(-6, 6)
    y = random.gamma(3, scale, 200)
    return Likelihood(
        [3, scale],
        lambda p: np.sum(y / p[1] - (p[0] - 1) * log(y) + p[0] * log(p[1]) + loggamma(p[0])),
    )


def gumbel(random: Generator) -> Likelihood:
    scale = 10 ** random.uniform(-3, 4)
    y = scale * random.gumbel(8, 1, 80)
    return Likelihood(
        [8 * scale, scale], lambda p: np.sum(log(p[1]) + (z := (y - p[0]) / p[1]) + exp(-z))
    )


def poisson_regression(random: Generator) -> Likelihood:
    X = np.c_[np.ones(150), random.uniform(18, 80, 150), random.lognormal(0, 0.5, 150) * 1e-4]
    truth = np.array([0.5, 0.02, 3e3])
    y = random.poisson(exp(X @ truth))
    return Likelihood(truth, lambda b: np.sum(exp(X @ b) - y * (X @ b)))


def autoregression(random: Generator) -> Likelihood:
    scale, level = 10 ** random.uniform(-5, 5), np.zeros(200)
    for k in range(1, 200):
        level[k] = 0.95 * level[k - 1] + random.normal()
    y = scale * (level + 100)
    return Likelihood(
        [5 * scale, 0.95, scale**2],
        lambda p: np.sum(log(p[2]) + (y[1:] - p[0] - p[1] * y[:-1]) ** 2 / p[2]) / 2,
    )


def weibull(random: Generator) -> Likelihood:
    """Lifetimes, of which the longest are censored."""
    scale = 10 ** random.uniform(-4, 8)
    life = scale * random.weibull(1.8, 120)
    y, seen = np.minimum(life, 1.2 * scale), life < 1.2 * scale
    return Likelihood(
        [1.8, scale],
        lambda p: np.sum((y / p[1]) ** p[0] - seen * (log(p[0]) + p[0] * log(y / p[1]))),
    )


def student(random: Generator) -> Likelihood:
    """The location, scale and degrees of freedom of data with heavy tails."""
    scale = 10 ** random.uniform(-7, 5)
    y = scale * (30 + random.standard_t(3, 300))

    def f(p: Array) -> float:
        constant = loggamma(p[2] / 2) - loggamma((p[2] + 1) / 2) + log(p[2]) / 2 + log(p[1])
        return np.sum(constant + (p[2] + 1) / 2 * log(1 + ((y - p[0]) / p[1]) ** 2 / p[2]))

    return Likelihood([30 * scale, scale, 3], f)


def _peak(b: Array, t: Array) -> Array:
    return b[0] * exp(-(((t - b[1]) / b[2]) ** 2) / 2) + b[3]


def _two_decays(b: Array, t: Array) -> Array:
    return b[0] * exp(-b[1] * t) + b[2] * exp(-b[3] * t)


def _rational(b: Array, t: Array) -> Array:
    return (b[0] + b[1] * t) / (1 + b[2] * t + b[3] * t * t)


def _equation_of_state(b: Array, v: Array) -> Array:
    strain = (b[1] / v) ** (2 / 3) - 1
    return b[0] + 9 / 16 * b[1] * b[2] * strain**2 * (strain * (b[3] - 4) + 2)


def _resonance(b: Array, w: Array) -> Array:
    return b[0] / np.sqrt((b[1] ** 2 - w * w) ** 2 + (b[2] * w) ** 2)


def _retention(b: Array, suction: Array) -> Array:
    """Van Genuchten's water content of a soil."""
    return b[0] + b[1] * (1 + (b[2] * suction) ** b[3]) ** (1 / b[3] - 1)


#: The solver's rules were developed on these. Their order fixes their random streams.
TUNED: dict[str, Maker] = {
    "decay": curve(
        lambda b, t: b[0] * exp(-t / b[1]) + b[2], [4e4, 2.2e-6, 90], linspace(0, 1e-5, 40)
    ),
    "two decays": curve(_two_decays, [3, 0.3, -2.5, 0.6], linspace(0, 12, 25)),
    "Arrhenius": curve(lambda b, T: b[0] * exp(-b[1] / T), [2e11, 9e3], linspace(300, 400, 20)),
    "power law": curve(lambda b, t: b[0] * t ** b[1], [3e-12, 3.3], linspace(10, 90, 20)),
    "Antoine": curve(
        lambda b, T: b[0] - b[1] / (b[2] + T), [8.07, 1730, 233], linspace(10, 90, 21)
    ),
    "Hill": curve(
        lambda b, c: b[0] / (1 + (b[1] / c) ** b[2]), [95, 3e-8, 1.4], np.logspace(-10, -5, 16)
    ),
    "logistic growth": curve(
        lambda b, t: b[0] / (1 + b[1] * exp(-b[2] * t)), [3e8, 70, 0.03], linspace(0, 220, 23)
    ),
    "peak": curve(_peak, [2e-15, 6563, 900, 4e-16], linspace(3500, 9500, 80)),
    "parabola in years": curve(
        lambda b, t: b[0] + t * (b[1] + t * b[2]), [2e5, -200, 0.05], linspace(1990, 2020, 31)
    ),
    "rational": curve(_rational, [1, 0.12, 4e-3, 2e-5], linspace(10, 800, 40)),
    "equation of state": curve(
        _equation_of_state, [-1640.3, 40.9, 0.55, 4.3], linspace(36, 46, 11)
    ),
    "normal": normal,
    "gamma": gamma,
    "Gumbel": gumbel,
    "Poisson regression": poisson_regression,
    "autoregression": autoregression,
}
#: These were written after the rules, and fixed before any of them was run.
HELD_OUT: dict[str, Maker] = {
    "diode": curve(lambda b, V: b[0] * (exp(V / b[1]) - 1), [2e-9, 0.045], linspace(0.3, 0.7, 25)),
    "resonance": curve(_resonance, [5e3, 2.1e5, 4e4], linspace(5e4, 4e5, 60)),
    "Sellmeier": curve(
        lambda b, w: np.sqrt(b[0] + b[1] * w * w / (w * w - b[2])),
        [1.3, 0.95, 1.1e-14],
        linspace(2.5e-7, 1.1e-6, 30),
    ),
    "soil retention": curve(_retention, [0.07, 0.36, 3.6e-4, 1.6], np.logspace(2, 6, 24)),
    "hardening": curve(
        lambda b, e: b[0] + b[1] * e ** b[2], [2.5e8, 6e8, 0.35], linspace(0.002, 0.2, 30)
    ),
    "Weibull": weibull,
    "Student": student,
}
