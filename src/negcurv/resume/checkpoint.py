"""A file from which the same call goes on where an earlier one stopped."""

import math
import os
import warnings
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.files import remove_drafts
from negcurv.backend.resumable import State
from negcurv.evaluation.box import Box
from negcurv.evaluation.objective import Objective, Point
from negcurv.result import Status
from negcurv.resume import archive
from negcurv.resume.warm_start import PAUSES, structure_only, units_of
from negcurv.second_order.answer import checksum
from negcurv.solver.loop import Run

# Saving takes at most this part of a run's time, and a kill loses about as much.
_SHARE = 0.02


def read_path(given: Any, distributed: bool) -> Path:
    """Return the `checkpoint` option as a path that does not depend on the working directory."""
    if not isinstance(given, str | os.PathLike):
        raise TypeError(f"checkpoint must be a path, not {type(given).__name__}")
    if distributed:
        raise ValueError(
            "checkpoint is not supported with comm: ranks cannot replace their files at one"
            " instant, so a kill could leave slices of different iterates"
        )
    path = Path(os.fsdecode(given)).absolute()
    if os.path.exists(path) and not os.path.isfile(path):
        raise ValueError(f"checkpoint must name a regular file, which {path} is not")
    return path


class Checkpoint:
    """Reads the file of an earlier call, if there is one, and is the observer that saves this call.

    `start` and `box` are in multiples of `unit`. The saved iterate is put in `start`.
    """

    def __init__(self, path: Path, start: Array, box: Box | None, unit: Array | float):
        self._path = path
        # Adding zero makes -0.0 and 0.0 the same number.
        self._problem: State = {
            "n": start.size,
            "x0": checksum(start * unit + 0.0),
            "bounds": box and checksum(box.lower * unit + 0.0, box.upper * unit + 0.0),
        }
        self._saved = archive.read(path) if os.path.exists(path) else {}
        if self._saved:
            x = self._saved.pop("x")
            # The last result may have passed through float32, as a model's parameters do.
            is_last_result = x.size == start.size and np.allclose(start * unit, x, 2.0**-23, 0)
            self._adopt(self._saved["problem"], is_last_result)
            np.divide(x, unit, out=start)
        self._due = self._began = perf_counter()
        self._has_written = self._failing = False

    def __call__(self, run: Run) -> None:
        if perf_counter() >= self._due:
            self.save(run)

    def recall(self, run: Run, point: Point) -> State:
        """Return the earlier run's state, if f at its iterate is what it was."""
        saved, self._saved = self._saved, {}
        if not saved:
            return {}
        state, options = saved["run"], run.options
        if not _has_value(run.objective, point, saved["f"], state):
            cause = f"f at the saved point was {saved['f']!r}, and is now {point.f!r}"
            raise archive.refusal(self._path, f"is of another problem: {cause}")
        if options.difference_step is not None or options.relative_difference_step is not None:
            state.pop("sizes", None)  # The steps that this call gives win over saved ones.
        if saved["units"] == units_of(run):
            return state
        first = state["progress"]["first"]
        return {"descent": structure_only(state["descent"]), "progress": {"first": first}}

    def save(self, run: Run, status: Status | None = None) -> bool:
        """Write the file, or warn and return False. `status` is that of a run that has ended."""
        before = perf_counter()
        if not (state := run.state()):
            return False
        if status in PAUSES and run.budget.products and not run.nit:
            # The plan that used up this budget would use up the next, so pairs get their turn.
            state["descent"] = {"pairs": state["descent"]["pairs"]}
        content = {"problem": self._problem, "units": units_of(run), "f": run.point.f}
        try:
            if not self._has_written:
                remove_drafts(self._path)
            archive.write(self._path, content | {"run": state, "x": run.user_x()})
            self._has_written, self._failing = True, False
        except (OSError, MemoryError) as error:
            if not self._failing:
                cause = getattr(error, "strerror", None) or repr(error)
                message = f"checkpoint {self._path} could not be written: {cause}. The run goes on"
                warnings.warn(message, RuntimeWarning, stacklevel=2)
            self._failing = True
        now = perf_counter()
        # A long run need not wear the disk, but should lose no more than a minute.
        self._due = now + max((now - before) / _SHARE, min(_SHARE * (now - self._began), 60))
        return not self._failing

    def _adopt(self, saved: State, is_last_result: bool) -> None:
        """Refuse another problem. Any start that the file has once accepted stays valid."""
        own, starts = self._problem, {saved["x0"], *saved.get("earlier_x0", ())}
        for holds, cause in (
            (saved["n"] == own["n"], f"it has n = {saved['n']}, not {own['n']}"),
            (saved["bounds"] == own["bounds"], "its bounds differ"),
            (is_last_result or own["x0"] in starts, "it started from another x0"),
        ):
            if not holds:
                raise archive.refusal(self._path, f"is of another problem: {cause}")
        own["earlier_x0"] = sorted(starts - {own["x0"]})


def _has_value(objective: Objective, point: Point, f: float, state: State) -> bool:
    """Say whether f at `point` is the saved `f`, but for another machine's rounding or noise."""
    precision, change = objective.value_precision, abs(point.f - f)
    # An f that tends to zero keeps the rounding error of its terms.
    rounding = math.sqrt(precision) * abs(f) + precision * min(abs(state["progress"]["first"]), 1)
    if change <= rounding + state["value_noise"]:
        return True
    values = [point.f, *(objective.at(point.x).f for _ in range(5))]
    return change <= 10 * (max(values) - min(values)) < math.inf
