"""Judge the curvature check near known bifurcations.

Each model has a stationary point that is a minimizer below a critical load of 1, and a saddle above
it. A saddle must be left, or else not be called "verified". A minimizer must be "verified", so that
doubt is no way to pass.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple, TypeAlias

import numpy as np

import negcurv
from negcurv.backend.compiled import Array

LOADS = 0.8, 1.1, 2.0
MAXFUN = 20_000


class Bifurcation(NamedTuple):
    """A model at one load. A run starts at `start`, or else at the stationary point."""

    stationary: Array
    f: Callable
    g: Callable
    hessp: Callable
    start: Array | None = None
    #: A run has left the saddle once f has fallen this far below it.
    gain: float = 1e-3


#: Returns the arguments by which a user hands a model to `minimize`.
Form: TypeAlias = Callable[[Bifurcation], dict[str, Any]]


def _noisy(level: float, model: Bifurcation) -> dict[str, Any]:
    normal = np.random.default_rng(1).normal
    return {
        "fun": lambda x: model.f(x) + level / 100 * normal(),
        "jac": lambda x: model.g(x) + level * normal(size=x.size),
        "gtol": 1000 * level,
    }


def _gradient_stored_by_fun(model: Bifurcation) -> dict[str, Any]:
    stored: list[Array] = []

    def fun(x: Array) -> float:
        stored[:] = [model.g(x)]
        return model.f(x)

    return {"fun": fun, "jac": lambda x: stored[0]}


EXACT: dict[str, Form] = {
    "with hessp": lambda m: {"fun": m.f, "jac": m.g, "hessp": m.hessp},
    "without hessp": lambda m: {"fun": m.f, "jac": m.g},
    "with gtol": lambda m: {"fun": m.f, "jac": m.g, "gtol": 1e-4},
}
INEXACT: dict[str, Form] = {
    "noise of 1e-7": partial(_noisy, 1e-7),
    "noise of 1e-5": partial(_noisy, 1e-5),
    "six decimals": lambda m: {
        "fun": lambda x: round(m.f(x), 8),
        "jac": lambda x: m.g(x).round(6),
        "gtol": 1e-3,
    },
    "gradient stored by fun": _gradient_stored_by_fun,
}
VALUES_ONLY: dict[str, Form] = {
    "large constant": lambda m: {"fun": lambda x: m.f(x) + 1e9},
    "single precision": lambda m: {"fun": lambda x: np.float32(m.f(x) + 100)},
}
FORMS = EXACT | INEXACT | VALUES_ONLY


class Family(NamedTuple):
    """A function of a size and a load, with the sizes and the forms in which it is tried."""

    build: Callable[[int, float], Bifurcation]
    sizes: Sequence[int]
    forms: Iterable[str]


class SaddleCase(NamedTuple):
    """One run."""

    build: Callable[[int, float], Bifurcation]
    size: int
    load: float
    form: str

    def __str__(self) -> str:
        return f"{self.build.__name__}({self.size}, {self.load}), {self.form}"


def cases(families: Iterable[Family]) -> Iterator[SaddleCase]:
    """Yield each family at each size and load, in each form."""
    for build, sizes, forms in families:
        for size, load, form in product(sizes, LOADS, forms):
            yield SaddleCase(build, size, load, form)


def judge(case: SaddleCase, maxfun: int = MAXFUN) -> tuple[str, int]:
    """Return the outcome of a run, and its calls.

    A minimizer is "verified" or "in doubt". A saddle is "left", "in doubt" or "falsely verified".
    """
    model = case.build(case.size, case.load)
    x0 = model.stationary if model.start is None else model.start
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        result = negcurv.minimize(x0=x0, maxfun=maxfun, **FORMS[case.form](model))
    calls = max(result.nfev, result.njev, result.nhev)
    if case.load > 1 and model.f(result.x) < model.f(model.stationary) - model.gain:
        return "left", calls
    if result.second_order != "verified":
        return "in doubt", calls
    return "verified" if case.load < 1 else "falsely verified", calls
