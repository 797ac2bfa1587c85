"""What is told of a run while it goes: the user's callback, and the lines of `disp`."""

import contextlib
import inspect
import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

from scipy.optimize import OptimizeResult

from negcurv.backend.space import Space
from negcurv.result import Halt, Status
from negcurv.solver.loop import Iterations, RaisedStopIteration, Run

Observer = Callable[[Run], None]

_HEADER = f"{'iter':>6} {'f':>17} {'|g|':>10} {'CG':>6} {'along':>6} {'step':>10} {'Ritz':>10}"


def observe(run: Run, iterations: Iterations, observers: Sequence[Observer]) -> OptimizeResult:
    """Carry out the `iterations` of `run`, and call each of the `observers` after every one."""
    try:
        for _ in iterations:
            try:
                for observer in observers:
                    observer(run)
            except Halt as halt:
                with contextlib.suppress(StopIteration):
                    iterations.throw(halt)
        return run.result()
    except RaisedStopIteration as raised:
        stop = raised.args[0]
    finally:
        iterations.close()
    raise stop


def call_back(callback: Callable[..., Any], space: Space, layout: Any) -> Observer:
    """Return an observer that calls `callback` in either of SciPy's forms, with x0's shape."""
    try:
        wants_result = set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        wants_result = False

    def stops(run: Run) -> bool:
        try:
            if wants_result:
                callback(intermediate_result=layout.restore(run.report()))
            else:
                callback(layout.unflatten(run.user_x()))
        except StopIteration:
            return True
        return False

    guarded = space.guard(stops, lambda: True)

    def stop_if_asked(run: Run) -> None:
        if space.any(guarded(run)):
            raise Halt(Status.CALLBACK)

    return stop_if_asked


class Display:
    """Prints the history: each of the first iterations, then a few lines a second."""

    def __init__(self) -> None:
        self._shown, self._when = -1, 0.0

    def __call__(self, run: Run) -> None:
        if run.nit <= 20 or perf_counter() > self._when + 0.25:
            self._show(run)

    def finish(self, run: Run, message: str) -> None:
        """Print the last iterate, the outcome and the counts."""
        self._show(run)
        calls = f"{run.objective.nfev} f, {run.objective.njev} g, {run.budget.products} products"
        print(f"{message}\nf = {run.point.f:.10g} after {run.nit} iterations ({calls})", flush=True)

    def _show(self, run: Run) -> None:
        if self._shown < 0:
            print(_HEADER)
        for nit in sorted({0, run.nit}):
            if nit > self._shown:
                f, gnorm, ncg, direction, step, ritz = run.record.history[nit][:6]
                line = f"{nit:6d} {f:17.9e} {gnorm:10.2e}"
                if nit:
                    line += f" {ncg:6d} {direction:>6} {step:10.2e}"
                print(line if math.isnan(ritz) else f"{line} {ritz:10.2e}", flush=True)
        self._shown, self._when = run.nit, perf_counter()
