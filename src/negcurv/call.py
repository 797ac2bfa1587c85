"""One call of `minimize`: its arguments put in the solver's variables, its run and its result."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import Array
from negcurv.backend.distributed import SplitSpace, raise_together
from negcurv.backend.resumable import State
from negcurv.backend.space import Space
from negcurv.evaluation.arguments import Functions, warn_of_differences
from negcurv.evaluation.box import Box
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.forms import make_hessian
from negcurv.interop.bounds import read_bounds
from negcurv.interop.change import Change, Scaling
from negcurv.interop.shapes import Layout, read_start
from negcurv.krylov.cg import IN_CACHE
from negcurv.methods import METHODS
from negcurv.options import DENSE_LIMIT, Options
from negcurv.resume import warm_start
from negcurv.resume.checkpoint import Checkpoint, read_path
from negcurv.second_order.answer import Answer, Posed, checksum, lost
from negcurv.second_order.inverse import InverseHessian
from negcurv.solver.loop import Run
from negcurv.solver.observers import Display, Observer, call_back, observe
from negcurv.tuning import DEFAULT

_SPLIT = "hess_inv and smallest_eigenpairs are not available after a run with comm"


class Blocks(NamedTuple):
    """A flat start from `solve`, with the shapes of the arrays that it was made from."""

    x0: Any
    shapes: tuple[tuple[int, ...], ...]


class _Given(NamedTuple):
    """The user's own objects. Nothing here is a copy."""

    functions: Functions
    options: Options
    layout: Layout
    bounds: Any
    bounds_checksum: int
    x_scale: Any

    def pose(self) -> Posed:
        """Return the problem in the solver's variables again."""
        limits = read_bounds(self.bounds, self.layout)
        if checksum(*limits or ()) != self.bounds_checksum:
            raise lost("bounds were changed in place")
        posed, _ = self.scaled(limits)
        if posed.options.tuning.published_directions:
            return posed._replace(options=posed.options._replace(max_vectors=None))
        return posed

    def scaled(self, limits: tuple[Array, Array] | None) -> tuple[Posed, Scaling | None]:
        """Return the problem within these `limits`, flat and divided by any `x_scale`."""
        scaling, options = None, self.options
        if self.x_scale is not None:
            scaling = Scaling(self.layout.per_variable(self.x_scale, "x_scale"))
            limits = limits and (limits[0] / scaling.unit, limits[1] / scaling.unit)
        change, unit = Change(self.layout, scaling), scaling.unit if scaling else 1.0
        if not isinstance(options.preconditioner, str | None):
            options = options._replace(preconditioner=change.preconditioner(options.preconditioner))
        box = limits and Box(*limits)
        return Posed(change.functions(self.functions), options, box, unit), scaling


class Call:
    """The problem as the solver sees it: a flat real vector, divided by `x_scale`.

    The constructor takes the arguments of `minimize`, and checks what one rank can check alone.
    """

    def __init__(self, functions: Functions, options: Options, given: dict[str, Any]):
        x0, bounds, callback, disp = given["x0"], given["bounds"], given["callback"], given["disp"]
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        self.callback, self.comm, self.warm = callback, given["comm"], given["warm_start"]
        self.shows = bool(disp) and not (isinstance(disp, int) and disp < 0)
        x0, shapes = x0 if isinstance(x0, Blocks) else (x0, ())
        # In a list, so that the run can take the start and let go of it.
        layout, *self.start = read_start(x0, may_be_empty=self.comm is not None)
        shapes = shapes or ((*layout.shape, 2) if layout.is_complex else layout.shape,)
        options = options._replace(shapes=shapes)
        if isinstance(bounds, Iterator):
            bounds = list(bounds) or bounds  # hess_inv reads them again. A spent one is refused.
        limits = read_bounds(bounds, layout)
        mark = checksum(*limits or ())
        self.given = _Given(functions, options, layout, bounds, mark, given["x_scale"])
        posed, self.scaling = self.given.scaled(limits)
        self.functions, self.options, self.box, self.unit = posed
        if self.scaling:
            self.start[0] /= self.unit
        # The start can show hess_inv a change of data that the answer does not.
        self.kept_start = self.start[0] if layout.size <= DENSE_LIMIT else None
        if given["eps"] is not None or given["finite_diff_rel_step"] is not None:
            self._read_steps(given)
        if self.warm is not None:
            warm_start.check_warm_start(self.warm, layout.size)
        path = given["checkpoint"]
        self.path = None if path is None else read_path(path, self.comm is not None)

    def run(self, return_all: bool) -> OptimizeResult:
        """Run with whatever the user asked to be told, and complete the result."""
        space, layout = self._join(), self.given.layout
        options, (fun, jac, hess, hessp, args) = self.options, self.functions
        checkpoint = None
        if self.path:
            checkpoint = Checkpoint(self.path, self.start[0], self.box, self.unit)
        if jac is None:
            warn_of_differences(space.n)
        observers: list[Observer] = [checkpoint] if checkpoint else []
        if display := Display() if self.shows and space.is_root_rank else None:
            observers.append(space.guard(display, lambda: None))
        if return_all:
            points = [self.start[0] * self.unit]
            observers.append(lambda run: points.append(run.user_x()))
        if self.callback is not None:
            observers.append(call_back(self.callback, space, layout))

        limits = options.max_time, options.max_products, options.maxiter, options.maxfun
        budget = Budget(space, *limits)
        objective = Objective(fun, jac, args, space, budget, self.box, options.tuning.audits)
        hessian = make_hessian(hess, hessp, args, objective, space, budget)
        run = Run(objective, hessian, options, self.scaling)
        result = self._resume(run, observers, checkpoint)

        if display:
            display.finish(run, result.message)
        if return_all:
            result.allvecs = [layout.unflatten(x) for x in points]
        if self.given.bounds is not None and self.box is None:
            result["active_mask"] = np.zeros(space.n, int)
        result = layout.restore(result)
        answer = _SPLIT if space.distributed else self._answer(result, run)
        result["hess_inv"] = InverseHessian(layout, answer)
        return result

    def _read_steps(self, given: dict[str, Any]) -> None:
        """Take SciPy's steps for differences. If both are given, only one is kept."""
        steps = {}
        for name in "eps", "finite_diff_rel_step":
            if given[name] is not None:
                steps[name] = step = np.abs(self.given.layout.per_variable(given[name], name))
                if not ((step > 0) & (step < np.inf)).all():
                    raise ValueError(f"{name} must be finite and not zero")
        # As in SciPy, the relative step belongs to jac="2-point" and its like.
        relative = steps.get("finite_diff_rel_step")
        if relative is not None and (isinstance(given["jac"], str) or "eps" not in steps):
            self.options = self.options._replace(relative_difference_step=relative)
        else:
            self.options = self.options._replace(difference_step=steps["eps"] / self.unit)

    def _join(self) -> Space:
        """Agree with the other ranks, if there are any, and refuse what cannot be run."""
        n = self.start[0].size
        if self.comm is None:
            space = Space(n)
        else:
            raise_together(self.comm, None)
            space = SplitSpace(n, self.comm)
            self.options, self.callback = space.reconcile(
                self.options, self.functions, self.callback
            )
            if space.total(self.scaling is None) and space.total(self.scaling is not None):
                raise ValueError("x_scale is given on some ranks only")
            if space.any(self.box is not None):
                self.box = self.box or Box(np.full(n, -np.inf), np.full(n, np.inf))
        _refuse_impossible(space, self.options, self.functions)
        if self.box:
            _refuse_bounds(self.options)
            self.box.project(self.start[0])
        return space

    def _resume(
        self, run: Run, observers: list[Observer], checkpoint: Checkpoint | None
    ) -> OptimizeResult:
        """Carry out `run` from the state that earlier ones left, and keep the state it leaves."""
        learnt, status = warm_start.recall(self.warm, run), None

        def recall(point: Point) -> State:
            # A checkpoint is of this very problem, so it wins over a warm start.
            return (checkpoint and checkpoint.recall(run, point)) or learnt

        try:
            result = observe(run, run.iterate(self.start.pop, recall), observers)
            status = result.status
        finally:
            saved = checkpoint and checkpoint.save(run, status)
        if saved and status in warm_start.PAUSES:
            result.message += " The run is saved, and goes on from here if it is repeated."
        if self.warm:
            warm_start.remember(self.warm, run, result)
        return result

    def _answer(self, result: OptimizeResult, run: Run) -> Answer:
        """Return what `hess_inv` starts from: all that `run` knew."""
        given, x, start = self.given, result["x"], self.kept_start
        functions = given.functions
        if run.hessian.differenced and (functions.hess, functions.hessp) != (None, None):
            given = given._replace(functions=functions._replace(hess=None, hessp=None))
        return Answer(
            given.pose,
            x,
            checksum(x),
            result["fun"],
            result["success"],
            result["nit"] + result["nhev"],
            run.objective.sizes,
            (result["jac"], checksum(result["jac"])),
            None if start is None else (start * self.unit, run.record.history[0][0]),
            _learnt(run) if run.space.n > 2 * DEFAULT.dense_products else None,
        )


def _learnt(run: Run) -> dict[str, Any]:
    """Return the band or the pattern of H, but not its values, and the pairs if they pay."""
    # The whole state would add a tenth to the Python calls of a short run.
    descent, factors = run.descent, run.descent.factors
    # The pairs of a short run would hold more memory than they save products.
    pay = run.space.n <= (IN_CACHE if run.nit > DEFAULT.dense_products else DENSE_LIMIT)
    return {
        "band": descent.candidate.band if descent.candidate and factors.estimate else None,
        "pattern": factors.pattern and factors.pattern.state(),
        "pairs": descent.lbfgs.state(copy=False) if descent.lbfgs and pay else None,
    }


def _refuse_bounds(options: Options) -> None:
    if not options.tuning.takes_bounds:
        raise ValueError('preset="paper" cannot take bounds: the published methods have none')
    if not METHODS[options.method].takes_bounds:
        able = ", ".join(repr(name) for name, method in METHODS.items() if method.takes_bounds)
        raise ValueError(f"method={options.method!r} cannot take bounds. Use one of {able}")
    if options.directions != "krylov":
        raise ValueError(f"directions={options.directions!r} cannot take bounds. Use 'krylov'")


def _refuse_impossible(space: Space, options: Options, functions: Functions) -> None:
    if space.size == 0:
        raise ValueError("x0 is empty on every rank")
    if options.directions != "krylov" and (space.distributed or space.size > DENSE_LIMIT):
        reason = "with comm" if space.distributed else f"for n = {space.size} > {DENSE_LIMIT}"
        raise ValueError(
            f"directions={options.directions!r} builds the whole Hessian, and is refused {reason}."
            ' Use directions="krylov"'
        )
    if space.distributed and functions.jac is None:
        raise ValueError("jac is required with comm")
