#!/usr/bin/env python3
"""Benchmark the time that negcurv itself takes, beside L-BFGS-B's."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from time import perf_counter
from typing import Any

import click
import numpy as np
import scipy.optimize
from scipy.fft import dct, idct

import negcurv
from benchmarks.bandwidth import streaming_rates
from benchmarks.markdown import show_table
from negcurv.backend.compiled import Array
from negcurv.backend.threads import usable_cores

CONDITION = 1e4
# The bytes that a step must read for each variable of a pair: s and y, in float32, in two sweeps.
PAIR_TRAFFIC = 2 * 4 * 2


class Quadratic:
    """A quadratic with a dense Hessian, which counts its calls and the time inside them.

    A `rotated` one has a random permutation with random signs, then a cosine transform. That leaves
    no structure to find. The other has one reflection and ordered eigenvalues, which invite the
    dearest trials of structure, those of a Kronecker matrix. If it is `bounded`, every third
    variable ends on its lower bound.
    """

    def __init__(self, n: int, bounded: bool, rotated: bool = True) -> None:
        rng = np.random.default_rng(0)
        self._order, self._signs = rng.permutation(n), rng.choice([-1.0, 1.0], n)
        self._eigenvalues = np.geomspace(1, CONDITION, n)
        if rotated:
            self._eigenvalues = rng.permutation(self._eigenvalues)
        self._product = self._rotated if rotated else self._reflected
        active = bounded & (np.arange(n) % 3 == 2)
        self.answer = np.where(active, 0, rng.uniform(0.5, 3.5, n))
        self._multipliers = active * rng.uniform(0.5, 1.5, n) * CONDITION**0.5
        self._normal = (normal := rng.normal(size=n)) / np.linalg.norm(normal)
        self.x0 = np.full(n, 2.0)
        self.bounds = scipy.optimize.Bounds(np.zeros(n), np.full(n, 4.0)) if bounded else None
        self.calls, self.seconds = 0, 0.0

    def __call__(self, x: Array) -> tuple[float, Array]:
        began = perf_counter()
        image = self._product(d := x - self.answer)
        result = d @ (image / 2 + self._multipliers), image + self._multipliers
        self.calls += 1
        self.seconds += perf_counter() - began
        return result

    def _rotated(self, v: Array) -> Array:
        image = np.empty(v.size)
        scaled = self._eigenvalues * dct(self._signs * v[self._order], norm="ortho")
        image[self._order] = self._signs * idct(scaled, norm="ortho")
        return image

    def _reflected(self, v: Array) -> Array:
        u = self._normal
        scaled = self._eigenvalues * (v - 2 * (u @ v) * u)
        return scaled - 2 * (u @ scaled) * u


def ours(problem: Quadratic, maxiter: int) -> Any:
    settings: dict[str, Any] = {"preconditioner": "lbfgs", "check_curvature": False}
    settings |= {"gtol": 1e-4, "norm": np.inf, "maxiter": maxiter}
    return negcurv.minimize(problem, problem.x0, jac=True, bounds=problem.bounds, **settings)


def theirs(problem: Quadratic, maxiter: int) -> Any:
    options = {"gtol": 1e-4, "ftol": 0, "maxiter": maxiter}
    return scipy.optimize.minimize(
        problem, problem.x0, jac=True, method="L-BFGS-B", bounds=problem.bounds, options=options
    )


def own_seconds(solver: Callable[..., Any], make: Callable[[], Quadratic], maxiter: int) -> float:
    """Return the time of a run for each gradient, less the time inside the function."""
    problem = make()
    began = perf_counter()
    solver(problem, maxiter)
    return (perf_counter() - began - problem.seconds) / problem.calls


def least(measures: Sequence[Callable[[], float]], passes: int) -> list[float]:
    """Return the least of each measure. They take turns, so that all meet the same machine."""
    return np.min([[measure() for measure in measures] for _ in range(passes)], axis=0).tolist()


@click.group(context_settings={"help_option_names": ["-h", "--help"]}, help=__doc__)
def main() -> None:
    pass


@main.command()
@click.option("--n", "sizes", multiple=True, default=(10, 1000, 100_000), type=click.IntRange(3))
def steps(sizes: Sequence[int]) -> None:
    """Time quasi-Newton steps on two quadratics, less the time inside the function."""
    rows = []
    for n, rotated in itertools.product(sizes, (False, True)):
        # Trials of structure grow rarer as a run goes on, so long runs would hide their cost. The
        # first pass may compile, so there are at least two.
        maxiter, passes = (200, 20 if n < 100 else 5) if n <= 10_000 else (60, 3)
        row: list[Any] = [f"{n:,}", "rotated" if rotated else "reflected"]
        for bounded in (False, True):
            make = partial(Quadratic, n, bounded, rotated)
            runs = [partial(own_seconds, solver, make, maxiter) for solver in (ours, theirs)]
            own, peer = least(runs, passes)
            row += [1e6 * own, own / peer]
        rows.append(row)
    formats = {"n": "", "Quadratic": "", "Free, µs": ",.0f", "Over L-BFGS-B's": ".2f"}
    formats |= {"With bounds, µs": ",.0f", "Over L-BFGS-B's with bounds": ".2f"}
    show_table("negcurv's own time for each gradient", formats, rows)


@main.command()
def call() -> None:
    """Time whole calls with the default options on xᵀx, with n = 5."""
    x0, batch = np.arange(1.0, 6.0), 50

    def seconds(solver: Callable[..., Any]) -> float:
        began = perf_counter()
        for _ in range(batch):
            solver(lambda x: x @ x, x0, jac=lambda x: 2 * x)
        return (perf_counter() - began) / batch

    solvers = negcurv.minimize, partial(scipy.optimize.minimize, method="L-BFGS-B")
    own, peer = least([partial(seconds, solver) for solver in solvers], passes=10)
    formats = {"negcurv, µs": ",.0f", "L-BFGS-B, µs": ",.0f", "Ratio": ".2f"}
    show_table("A whole call", formats, [[1e6 * own, 1e6 * peer, own / peer]])


def step_seconds(n: int, pairs: int, threads: int) -> float:
    """Return the median time between two calls of the function, once all pairs are in use."""
    problem, marks = Quadratic(n, bounded=False), []

    def marked(x: Array) -> tuple[float, Array]:
        marks.append(perf_counter() - problem.seconds)
        return problem(x)

    settings: dict[str, Any] = {"preconditioner": "lbfgs", "maxcor": pairs, "threads": threads}
    settings["max_vectors"] = 64  # At this n, the default has no memory for 30 pairs.
    negcurv.minimize(marked, problem.x0, jac=True, maxiter=50, **settings)
    return float(np.median(np.diff(marks[-16:])))


@main.command()
@click.option("--n", default=2**20, type=click.IntRange(min=1000), show_default=True)
def sweeps(n: int) -> None:
    """Set the traffic of 24 more pairs, over the time they add, beside the streaming rate."""
    few, many, rows = 6, 30, []
    for threads in sorted({1, usable_cores()}):
        seconds = step_seconds(n, many, threads)
        added = seconds - step_seconds(n, few, threads)
        if added < 0.1 * seconds:
            raise click.ClickException(f"At n = {n:,} more pairs add too little time to measure.")
        rate = PAIR_TRAFFIC * n * (many - few) / added
        best = max(streaming_rates(10 * n, threads))
        rows.append([threads, 1e3 * seconds, rate / 1e9, best / 1e9, rate / best])
    formats = {"Threads": "", "A step, ms": ".1f", "GB/s": ".0f", "Streaming, GB/s": ".0f"}
    show_table("The memory traffic of the L-BFGS pairs", formats | {"Share": ".0%"}, rows)


if __name__ == "__main__":
    main()
