"""f, g and products from a function or a closure written with PyTorch."""

import contextlib
import copy
import functools
import inspect
import math
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import torch

from negcurv.backend.compiled import Array
from negcurv.interop import torch_graphs
from negcurv.interop.args import takes
from negcurv.interop.function import (
    DIFFERENCES,
    Function,
    OwnValue,
    Unsupported,
    check_value,
    first_line,
)
from negcurv.interop.model import ModelProblem, make_problem
from negcurv.interop.torch_pickling import Reference
from negcurv.interop.torch_variables import Argument, Graph, Parameters
from negcurv.problems.problem import picklable

# The many ways in which PyTorch says that float64 has met float32.
_MIXED_TYPES = re.compile(r"\b(Complex)?(Double|double|float64)|dtype|scalar type")


def torch_problem(fun: Any, x0: Any, args: tuple = ()) -> ModelProblem:
    """Return the problem for `from_torch`."""
    if isinstance(x0, Iterator):
        x0 = list(x0)
    is_module = isinstance(x0, torch.nn.Module)
    owner = x0 if is_module or isinstance(x0, list | tuple | Mapping) else [x0]
    if is_module or _holds_parameters(x0) or not takes(fun, 1 + len(args)):
        return _of_parameters(Reference(fun, owner), args=args)
    if torch.is_tensor(x0) and _may_be_closure(fun, x0, args):
        # It is one if it runs without x0, and still depends on it.
        try:
            return _of_parameters(Reference(fun, owner), args=args)
        except Exception as error:
            if isinstance(error, torch_graphs.StaleTensor) or not x0.requires_grad:
                raise
    return _of_argument(fun, x0.detach().clone() if torch.is_tensor(x0) else x0, args=args)


@picklable
def _of_argument(fun: Any, x0: Any, args: tuple = ()) -> ModelProblem:
    variables, gap = Argument(x0, single=False), None
    try:
        function = TorchFunction(fun, variables, args)
    except (RuntimeError, TypeError, ValueError) as error:
        if not _MIXED_TYPES.search(str(error)):
            raise
    else:
        if variables.dtypes != variables.own_dtypes and function.repeats:
            gap = function.gap(*function.start, function.own_value(variables.x0))
        if not gap:
            return _finish(fun, function)
    function = TorchFunction(fun, Argument(x0, single=True), args)
    if gap:
        function.say(f"fun runs in float32, because at x0, {gap} in float64.")
    return _finish(fun, function)


@picklable
def _of_parameters(reference: Reference, args: tuple = ()) -> ModelProblem:
    fun, owner = reference
    with_owner, is_closure = functools.partial(fun, owner), takes(fun, len(args))
    try:
        function = TorchFunction(fun if is_closure else with_owner, Parameters(owner), args)
    except Exception:
        # As for fun(module, weight=1) with one argument, which also binds without the module.
        if is_closure and args and takes(fun, 1 + len(args)):
            with contextlib.suppress(Exception):
                return _finish(fun, TorchFunction(with_owner, Parameters(owner), args))
        raise
    return _finish(fun, function)


def _finish(fun: Any, function: "TorchFunction") -> ModelProblem:
    if not function.repeats:
        function.say(
            "f changes from call to call. Call module.eval(), and use the same data in each."
        )
    elif gap := function.gap(*function.start, function.own_value(function.start[0])):
        function.say(f"At x0, {gap}.")
    function.choose_method()
    return make_problem(fun, "torch", function)


class TorchFunction(Function):
    """The user's function of the flat vector. It is tried at the start at once.

    f, then g, then products at one point share one call of the function.
    """

    variables: Argument | Parameters

    def __init__(self, fun: Any, variables: Argument | Parameters, args: tuple):
        self._fun, self.variables, self._args = fun, variables, args
        self.methods, self.notes = ["reverse over reverse"], []
        # The last evaluation, and whether it has given its gradient.
        self._last: tuple[Array, Graph, bool] | None = None
        graph, again = self._evaluate(variables.x0), self._evaluate(variables.x0)
        torch_graphs.refuse_stale_tensors(graph, again)
        self.start = variables.x0, (f := graph.f.item())
        single = {graph.f.dtype, *variables.dtypes} & {torch.float32, torch.complex64}
        self.shown = np.float32 if single else np.float64
        self._dtype = torch.float32 if single else torch.float64
        # Whether two calls gave the same f. The order of a parallel sum may change the last digits.
        self.repeats = not abs(f - again.f.item()) > 100 * torch.finfo(self._dtype).eps * abs(f)
        self._custom = bool(torch_graphs.custom_nodes(graph))
        if all(part is None for part in _differentiate(graph, retain_graph=True)):
            raise ValueError("fun's result does not depend on x. Look for detach, item or numpy")

    def with_args(self, args: tuple) -> "TorchFunction":
        other = copy.copy(self)
        other._args, other._last = args, None
        return other

    def choose_method(self) -> None:
        name = None
        if self._custom:
            with contextlib.suppress(RuntimeError):  # The trial product meets the same error.
                name = torch_graphs.backward_without_graph(self._evaluate(self.variables.x0))
        if name:
            self.methods = []
            self.say(
                f"Hessian products are made by {DIFFERENCES}, because the backward of {name}"
                " cannot be differentiated."
            )
        super().choose_method()

    def own_value(self, x: Array) -> OwnValue | None:
        try:
            with torch.enable_grad():
                given = self.variables.call_plainly(self._call, x)
                f = torch.as_tensor(given, dtype=torch.float64).item()
        except Exception:
            return None
        eps = max(torch.finfo(dtype).eps for dtype in self.variables.own_dtypes)
        return OwnValue(f, eps)

    def perturbed_values(self, x: Array, error: float) -> list[float]:
        other, values = self.with_args(self._args), []
        other._fun = torch_graphs.Perturbing(error)(self._fun)
        for _ in range(3):
            try:
                values.append(float(other.value(x)))
            except torch.linalg.LinAlgError:
                values.append(math.nan)  # Rounding alone can end a factorization.
            except Exception:
                return []
        return values

    def value(self, x: Array) -> Any:
        self._last = None
        graph = self._evaluate(x)
        self._last = x.copy(), graph, False
        return np.float32(graph.f.item()) if self.shown is np.float32 else graph.f.item()

    def gradient(self, x: Array) -> Array:
        # A custom backward may be good for one pass only.
        graph, keep = self._graph_at(x, may_be_used=False), not self._custom
        parts = _differentiate(graph, retain_graph=keep)
        self._last = (x.copy(), graph, True) if keep else None
        return self.variables.flat(parts, self._dtype).copy()

    def linearize(self, x: Array, method: str) -> Callable[[Array], Array]:
        """Build the gradient's graph at `x`, and return the backward pass through it."""
        graph, variables = self._graph_at(x, may_be_used=True), self.variables
        with _refusals():
            parts = _differentiate(graph, create_graph=True)
        curved = [i for i, part in enumerate(parts) if part is not None and part.requires_grad]
        outputs = [parts[i] for i in curved]

        def product(v: Array) -> Array:
            if not outputs:
                return np.zeros(v.size, self.shown)
            weights = variables.tensors(v, copy=False)
            with _refusals(), graph.context():
                images = torch.autograd.grad(
                    outputs, graph.leaves, [weights[i] for i in curved], True, allow_unused=True
                )
            image = variables.flat(images, self._dtype)
            return image.copy() if np.may_share_memory(image, v) else image

        return product

    def _call(self, *first: Any) -> Any:
        return self._fun(*first, *self._args)

    def _evaluate(self, x: Array) -> Graph:
        with torch.enable_grad():
            graph = self.variables.evaluate(self._call, x)
        check_value(graph.f, torch.Tensor, "a tensor")
        return graph

    def _graph_at(self, x: Array, may_be_used: bool) -> Graph:
        # A second call for the same thing starts afresh, as the function's data may have changed.
        last, self._last = self._last, None
        if last is not None and (may_be_used or not last[2]) and np.array_equal(last[0], x):
            return last[1]
        del last
        return self._evaluate(x)


def _differentiate(graph: Graph, **keep: bool) -> tuple[Any, ...]:
    if not graph.f.requires_grad:
        return (None,) * len(graph.leaves)
    with graph.context():
        return torch.autograd.grad(graph.f, graph.leaves, allow_unused=True, **keep)


@contextlib.contextmanager
def _refusals() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise Unsupported(f"of {first_line(error)}") from error


def _may_be_closure(fun: Any, x0: Any, args: tuple) -> bool:
    """Say whether `fun`, which can take `x0` as an argument, may instead read it by itself."""
    if not takes(fun, len(args)):
        return False
    first = next(iter(inspect.signature(fun).parameters.values()))
    if first.default is x0:
        return False
    if x0.requires_grad or args or not inspect.isfunction(fun):
        return x0.requires_grad
    # Such a closure is refused, since x0 cannot be varied.
    names = inspect.getclosurevars(fun)
    return any(value is x0 for value in (*names.nonlocals.values(), *names.globals.values()))


def _holds_parameters(x0: Any) -> bool:
    items = x0.values() if isinstance(x0, Mapping) else x0 if isinstance(x0, list | tuple) else ()
    return any(torch.is_tensor(item) and item.requires_grad for item in items)
