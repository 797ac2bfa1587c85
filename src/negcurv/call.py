"""One call of `minimize`: its arguments, checked and put in the solver's variables."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import Array
from negcurv.backend.distributed import SplitSpace
from negcurv.backend.space import Space
from negcurv.evaluation.arguments import Functions
from negcurv.evaluation.box import Box
from negcurv.interop.bounds import read_bounds
from negcurv.interop.scaling import Scaling
from negcurv.interop.shapes import Layout, read_start
from negcurv.krylov.cg import IN_CACHE
from negcurv.methods import METHODS
from negcurv.options import DENSE_LIMIT, Options
from negcurv.second_order.answer import Answer, Posed, checksum, lost
from negcurv.second_order.inverse import InverseHessian
from negcurv.solver.loop import Run
from negcurv.tuning import DEFAULT

_SPLIT = "hess_inv and smallest_eigenpairs are not available after a run with comm"


class Blocks(NamedTuple):
    """A flat start from `solve`, with the shapes of the arrays that it was made from."""

    x0: Any
    shapes: tuple[tuple[int, ...], ...]


class _Given(NamedTuple):
    """The user's own objects, or wrappers of them for the flat vector. Nothing here is a copy."""

    functions: Functions
    options: Options
    layout: Layout
    bounds: Any
    bounds_checksum: int
    x_scale: Any

    def pose(self) -> Posed:
        """Return the problem in the solver's variables again."""
        functions, options, layout, bounds, mark, x_scale = self
        limits, unit = read_bounds(bounds, layout), np.ones(1)
        if checksum(*limits or ()) != mark:
            raise lost("bounds were changed in place")
        if options.tuning.published_directions:
            options = options._replace(max_vectors=None)
        if x_scale is not None:
            scaling = Scaling(layout.per_variable(x_scale, "x_scale"))
            functions, unit = scaling.wrap_functions(functions), scaling.unit
            preconditioner = scaling.wrap_preconditioner(options.preconditioner)
            options = options._replace(preconditioner=preconditioner)
        return Posed(functions, options, limits and Box(limits[0] / unit, limits[1] / unit), unit)


class Call:
    """The problem as the solver sees it: a flat real vector, divided by `x_scale`.

    The constructor checks what one rank can check alone, and `join` does the rest.

    Attributes
    ----------
    start : list of ndarray
        The starting point, in a list so that the run can take it and let go of it.
    """

    space: Space
    box: Box | None = None
    scaling: Scaling | None = None

    def __init__(
        self,
        functions: Functions,
        x0: Any,
        options: Options,
        callback: Any,
        bounds: Any,
        x_scale: Any,
        may_be_empty: bool,
    ):
        if not (callback is None or callable(callback)):
            raise TypeError(f"callback must be callable, not {type(callback).__name__}")
        x0, shapes = x0 if isinstance(x0, Blocks) else (x0, ())
        layout, *self.start = read_start(x0, may_be_empty=may_be_empty)
        self.layout, self.callback = layout, layout.wrap_callback(callback)
        self.functions = layout.wrap_functions(functions)
        self.options = options._replace(
            preconditioner=layout.wrap_preconditioner(options.preconditioner),
            shapes=shapes or ((*layout.shape, 2) if layout.is_complex else layout.shape,),
        )
        if isinstance(bounds, Iterator):
            bounds = list(bounds) or bounds  # hess_inv reads them again. A spent one is refused.
        self._limits = read_bounds(bounds, layout)
        mark = checksum(*self._limits or ())
        self._given = _Given(self.functions, self.options, layout, bounds, mark, x_scale)
        # The start can show hess_inv a change of data that the answer does not.
        self._kept_start = self.start[0] if layout.size <= DENSE_LIMIT else None
        if x_scale is not None:
            self._scale(Scaling(layout.per_variable(x_scale, "x_scale")))

    def read_steps(self, eps: Any, finite_diff_rel_step: Any, prefers_relative: bool) -> None:
        """Take SciPy's steps for differences. If both are given, only one is kept."""
        absolute = self._step(eps, "eps")
        relative = self._step(finite_diff_rel_step, "finite_diff_rel_step")
        if relative is not None and (prefers_relative or absolute is None):
            self.options = self.options._replace(relative_difference_step=relative)
        elif absolute is not None:
            absolute /= self.scaling.unit if self.scaling else 1.0
            self.options = self.options._replace(difference_step=absolute)

    def join(self, comm: Any) -> None:
        """Agree with the other ranks, if there are any, and refuse what cannot be run."""
        n = self.start[0].size
        if comm is None:
            self.space = Space(n)
        else:
            self.space = split = SplitSpace(n, comm)
            self.options, self.callback = split.reconcile(
                self.options, self.functions, self.callback
            )
            if split.total(self.scaling is None) and split.total(self.scaling is not None):
                raise ValueError("x_scale is given on some ranks only")
        _refuse_impossible(self.space, self.options, self.functions)
        if self.space.any(self._limits is not None):
            _refuse_bounds(self.options)
            self.box = Box(*self._limits or np.repeat([[-np.inf], [np.inf]], n, axis=1))
            self.box.project(self.start[0])

    def user_start(self) -> Array:
        """Return a copy of the flat starting point, in the user's units."""
        return self.start[0] * (self.scaling.unit if self.scaling else 1.0)

    def finish(self, result: OptimizeResult, run: Run) -> OptimizeResult:
        """Give the result the user's shapes, and a `hess_inv` that starts from all `run` knew."""
        if self._given.bounds is not None and self.box is None:
            result["active_mask"] = np.zeros(self.space.n, int)
        result = self.layout.restore(result)
        answer = _SPLIT if self.space.distributed else self._answer(result, run)
        result["hess_inv"] = InverseHessian(self.layout, answer)
        return result

    def _answer(self, result: OptimizeResult, run: Run) -> Answer:
        given, x, start = self._given, result["x"], self._kept_start
        if run.hessian.differenced and (given.functions.hess, given.functions.hessp) != (
            None,
            None,
        ):
            given = given._replace(functions=given.functions._replace(hess=None, hessp=None))
        if start is not None and self.scaling:
            start = start * self.scaling.unit
        return Answer(
            given.pose,
            x,
            checksum(x),
            result["fun"],
            result["success"],
            result["nit"] + result["nhev"],
            run.objective.sizes,
            (result["jac"], checksum(result["jac"])),
            None if start is None else (start, run.record.history[0][0]),
            _learnt(run) if self.space.n > 2 * DEFAULT.dense_products else None,
        )

    def _scale(self, scaling: Scaling) -> None:
        self.scaling, limits = scaling, self._limits
        self.start[0] /= scaling.unit
        self._limits = limits and (limits[0] / scaling.unit, limits[1] / scaling.unit)
        self.functions = scaling.wrap_functions(self.functions)
        preconditioner = scaling.wrap_preconditioner(self.options.preconditioner)
        self.options = self.options._replace(preconditioner=preconditioner)

    def _step(self, given: Any, name: str) -> Array | None:
        if given is None:
            return None
        steps = np.abs(self.layout.per_variable(given, name))
        if not ((steps > 0) & (steps < np.inf)).all():
            raise ValueError(f"{name} must be finite and not zero")
        return steps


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
