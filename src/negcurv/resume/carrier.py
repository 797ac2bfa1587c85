"""Joins the `warm_start` and the `checkpoint` of one call to its run."""

from collections.abc import Callable
from typing import Any

from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import Array
from negcurv.backend.resumable import State
from negcurv.evaluation.box import Box
from negcurv.evaluation.objective import Point
from negcurv.interop.scaling import Scaling
from negcurv.resume import warm_start
from negcurv.resume.checkpoint import Checkpoint, read_path
from negcurv.resume.selection import PAUSES, units_of
from negcurv.solver.loop import Run
from negcurv.solver.observers import Observer, observe


class Carrier:
    """Gives a run the state that earlier ones left, and keeps the state that it leaves.

    The constructor checks what one rank can check alone.

    Attributes
    ----------
    observers : list of callable
        What the run must call after each iteration.
    """

    def __init__(self, warm: Any, checkpoint: Any, n: int, distributed: bool):
        warm_start.check_warm_start(warm, n)
        self._warm, self._path = warm, read_path(checkpoint, distributed)
        self._checkpoint: Checkpoint | None = None
        self._units: int | None = None
        self.observers: list[Observer] = []

    def open(self, start: Array, box: Box | None, scaling: Scaling | None) -> None:
        """Read any checkpoint, and put its iterate in `start`."""
        if self._warm:
            self._units = units_of(scaling)
        if self._path:
            self._checkpoint = Checkpoint(self._path, start, box, scaling)
            self.observers.append(self._checkpoint)

    def minimize(
        self, run: Run, start: Callable[[], Array], observers: list[Observer]
    ) -> OptimizeResult:
        """Carry out `run`. A checkpoint is of this very problem, so it wins over a warm start."""
        checkpoint, options, status = self._checkpoint, run.options, None
        learnt = warm_start.recall(self._warm, run.space, self._units, options)

        def recall(point: Point) -> State:
            state = (checkpoint and checkpoint.recall(run.objective, point)) or learnt
            if options.difference_step is not None or options.relative_difference_step is not None:
                state.pop("sizes", None)  # The steps that this call gives win over saved ones.
            return state

        try:
            result = observe(run, run.iterate(start, recall), self.observers + observers)
            status = result.status
        finally:
            saved = checkpoint and checkpoint.save(run, status)
        if saved and status in PAUSES:
            result.message += " The run is saved, and goes on from here if it is repeated."
        if self._warm and (result.success or (status in PAUSES and result.nit)):
            warm_start.remember(self._warm, run.state()["descent"], run.space.n, self._units)
        return result
