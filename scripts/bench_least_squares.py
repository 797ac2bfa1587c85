#!/usr/bin/env python3
"""Race least_squares against SciPy's on six fits, and measure its growth with n and a tiny fit."""

import contextlib
import itertools
import math
import multiprocessing
import resource
import sys
import time
import timeit
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from statistics import geometric_mean
from typing import Any, NamedTuple

import click
import numpy as np
import psutil
import scipy.optimize
from scipy.sparse.linalg import LinearOperator

import negcurv
from benchmarks.fits import FITS, Fit, oscillator
from benchmarks.markdown import show_table
from negcurv.least_squares.loss import Loss

# A run has reached the target when its cost is within this part of the least that any has found.
_TARGET = 1e-6
_TIGHT = {"ftol": 1e-11, "xtol": 1e-14, "gtol": 1e-14, "max_nfev": 10**6}


class Spent(NamedTuple):
    """Calls are those of fun and jac, and half of one for each Jv or Jᵀw of an operator."""

    seconds: float
    calls: float


class OutOfTime(Exception):
    """Ends a run from inside a call."""


class Trace:
    """One run, with the cost at each call of fun. The time of those sums is not charged."""

    def __init__(self, solve: Callable[..., Any], fit: Fit, limit: float):
        self._fit, self._limit, self._loss = fit, limit, Loss(fit.loss, fit.f_scale)
        self.solve, self.verdict = solve, "stopped"
        self.costs: list[tuple[float, Spent]] = []
        self._calls, self._began = 0.0, time.process_time()
        with contextlib.suppress(OutOfTime), np.errstate(all="ignore"):
            result = solve(**fit._replace(fun=self._fun, jac=self._jac)._asdict())
            self.verdict = result.get("second_order") if result.success else "failed"
        self.whole = self._spent()

    def until(self, target: float) -> Spent:
        """Return what the run had spent when it first reached the `target`."""
        reached = (spent for cost, spent in self.costs if cost <= target)
        return next(reached, Spent(math.inf, math.inf))

    def _spent(self) -> Spent:
        return Spent(time.process_time() - self._began, self._calls)

    def _call(self, function: Callable[[Any], Any], price: float, x: Any) -> Any:
        if self._spent().seconds > self._limit:
            raise OutOfTime
        self._calls += price
        return function(x)

    def _fun(self, x: Any) -> Any:
        r = self._call(self._fit.fun, 1, x)
        spent = self._spent()
        self.costs.append((self._loss(r).cost, spent))
        self._began += self._spent().seconds - spent.seconds
        return r

    def _jac(self, x: Any) -> Any:
        J = self._call(self._fit.jac, 1, x)
        if not isinstance(J, LinearOperator):
            return J
        products = (partial(self._call, action, 0.5) for action in (J.matvec, J.rmatvec))
        return LinearOperator(J.shape, *products, dtype=float)


def scipy_settings(fit: Fit) -> Iterator[Callable[..., Any]]:
    """Yield SciPy's solver with each method, scaling and inner tolerance that suits the `fit`."""
    J, bounded = fit.jac(fit.x0), any(np.isfinite(side).any() for side in fit.bounds)
    dense = isinstance(J, np.ndarray)
    methods = ["trf"] + ["dogbox"] * bounded + ["lm"] * (dense and not bounded)
    scales = [1.0] if isinstance(J, LinearOperator) else ["jac", 1.0]
    inner = [{}] if dense else [{"atol": tol, "btol": tol} for tol in (1e-3, 1e-6, 1e-10)]
    for method, scale, options in itertools.product(methods, scales, inner):
        given = {"method": method, "x_scale": scale, "tr_options": options}
        yield partial(scipy.optimize.least_squares, **given, **_TIGHT)


def race_row(name: str, limit: float) -> list[Any]:
    fit = FITS[name]()
    # The first of our runs compiles.
    ours = min((Trace(negcurv.least_squares, fit, 60) for _ in range(4)), key=lambda t: t.whole)
    theirs = [Trace(solve, fit, limit) for solve in scipy_settings(fit)]
    least = min(cost for trace in (ours, *theirs) for cost, _ in trace.costs if cost < math.inf)
    target = least * (1 + _TARGET)
    fastest = min(theirs, key=lambda trace: trace.until(target))
    if (seconds := fastest.until(target).seconds) < limit / 3:
        theirs += [Trace(fastest.solve, fit, 1.2 * seconds) for _ in range(2)]
    best = Spent(*np.min([trace.until(target) for trace in theirs], axis=0))
    mine = ours.until(target)
    calls = [mine.calls, ours.whole.calls, best.calls]
    seconds_and_ratios = [ours.whole.seconds, mine.seconds / best.seconds]
    seconds_and_ratios.append(ours.whole.seconds / best.seconds)
    cells = [float(cell) if 0 < cell < math.inf else None for cell in calls + seconds_and_ratios]
    return [name, f"{fit.x0.size:,}", ours.verdict, *cells]


def growth_row(n: int) -> list[Any]:
    """Run in a process that has done nothing else, so that its peak memory is this run's."""
    negcurv.least_squares(**oscillator(1000)._asdict())
    fit, before = oscillator(n), psutil.Process().memory_info().rss
    run = min((Trace(negcurv.least_squares, fit, 60) for _ in range(3)), key=lambda t: t.whole)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (sys.platform == "darwin" or 1024)
    return [f"{fit.x0.size:,}", run.verdict, *run.whole[::-1], (peak - before) / 2**20]


def tiny_rows() -> list[list[Any]]:
    t = np.linspace(0, 4, 30)
    y = 3 * np.exp(-1.3 * t) + 0.5 + np.random.default_rng(0).normal(0, 0.05, t.size)

    def fun(b: Any) -> Any:
        return b[0] * np.exp(-b[1] * t) + b[2] - y

    def jac(b: Any) -> Any:
        return np.array([np.exp(-b[1] * t), -b[0] * t * np.exp(-b[1] * t), t**0]).T

    solvers = {
        "negcurv": negcurv.least_squares,
        "SciPy's default": scipy.optimize.least_squares,
        "MINPACK": partial(scipy.optimize.least_squares, method="lm"),
    }
    calls = {name: partial(solve, fun, [1, 1, 0], jac) for name, solve in solvers.items()}
    return [
        [name, 1e3 * min(timeit.repeat(call, number=1, repeat=50))] for name, call in calls.items()
    ]


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("parts", nargs=-1, type=click.Choice(["race", "growth", "tiny"]))
@click.option("--limit", type=click.FloatRange(0), default=3.0, help="CPU seconds for a SciPy run.")
def main(parts: tuple[str, ...], limit: float) -> None:
    """Print a table for each of PARTS, or for all."""
    # This comes first, since a new process inherits the peak memory of the one that starts it.
    if not parts or "growth" in parts:
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
            rows = list(pool.map(growth_row, [10**4, 10**5]))
        formats = {"n": "", "Verdict": "", "Calls": ",.0f", "Seconds": ".2f", "Peak MiB": ",.0f"}
        show_table("The oscillator", formats, rows)
    if not parts or "race" in parts:
        rows = [race_row(name, limit) for name in FITS]
        if both := [row for row in rows if None not in row]:
            means = [geometric_mean(column) for column in list(zip(*both, strict=True))[3:]]
            rows.append([f"Geometric mean of the {len(both)} that both solve", "", "", *means])
        formats = dict.fromkeys(["Fit", "n", "Verdict"], "")
        formats |= dict.fromkeys(["Calls to the target", "Calls in all", "SciPy's calls"], ",.0f")
        formats |= {"Seconds in all": ".3f", "Time to the target over SciPy's": ".2f"}
        show_table("The six fits", formats | {"Time in all over SciPy's": ".2f"}, rows)
    if not parts or "tiny" in parts:
        formats = {"Solver": "", "Milliseconds": ".2f"}
        show_table("Three variables and 30 residuals", formats, tiny_rows())


if __name__ == "__main__":
    main()
