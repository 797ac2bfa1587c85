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
from negcurv.interop.function import Function, OwnValue, describe_gap
from negcurv.interop.model import ModelProblem, ShapedModel, make_problem
from negcurv.interop.products import (
    DIFFERENCES,
    AutodiffProducts,
    Method,
    Notes,
    Unsupported,
    first_line,
)
from negcurv.interop.torch_pickling import Reference
from negcurv.interop.torch_variables import Argument, Graph, Parameters, Tensors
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
    variables, notes = Argument(fun, x0), Notes()
    variables.args = args
    try:
        function = TorchFunction(variables)
    except (RuntimeError, TypeError, ValueError) as error:
        if not _MIXED_TYPES.search(str(error)):
            raise
        function = None
    if function and variables.dtypes != variables.own_dtypes and function.repeats():
        own = function.own_value(variables.x0)
        if function.differs(*function.start, own):
            gap, function = describe_gap(function.start[1], own), None
            notes.say(f"fun runs in float32, because at x0, {gap} in float64.")
    if function is None:
        variables.narrow()
    return _finish(fun, function or TorchFunction(variables), notes)


@picklable
def _of_parameters(reference: Reference, args: tuple = ()) -> ModelProblem:
    fun, owner = reference.closure, reference.owner

    def attempt(closure: Any) -> "TorchFunction":
        return TorchFunction(Parameters(closure, owner).with_args(args))

    with_owner = functools.partial(fun, owner)
    if not takes(fun, len(args)):
        return _finish(fun, attempt(with_owner), Notes())
    try:
        function = attempt(fun)
    except Exception:
        # As for fun(module, weight=1) with one argument, which also binds without the module.
        if args and takes(fun, 1 + len(args)):
            with contextlib.suppress(Exception):
                return _finish(fun, attempt(with_owner), Notes())
        raise
    return _finish(fun, function, Notes())


def _finish(fun: Any, function: "TorchFunction", notes: Notes) -> ModelProblem:
    if not function.repeats():
        notes.say("f changes from call to call. Call module.eval(), and use the same data in each.")
    elif function.differs(*function.start, own := function.own_value(function.start[0])):
        notes.say(f"At x0, {describe_gap(function.start[1], own)}.")
    products = AutodiffProducts(function, function.methods(), notes)
    if name := function.backward_without_graph():
        products.methods = []
        notes.say(
            f"Hessian products are made by {DIFFERENCES}, because the backward of {name}"
            " cannot be differentiated."
        )

    def rebind(args: tuple) -> ShapedModel:
        other = function.with_args(args)
        return ShapedModel(other.variables, products.like(other, other.methods()), rebind)

    return make_problem(fun, "torch", ShapedModel(function.variables, products, rebind))


class TorchFunction(Function):
    """The user's function of the flat vector. It is tried at the start at once.

    f, then g, then products at one point share one call of the function.
    """

    def __init__(self, variables: Tensors):
        self.variables = variables
        # The last evaluation, and whether it has given its gradient.
        self._last: tuple[Array, Graph, bool] | None = None
        graph, again = self._evaluate(variables.x0), self._evaluate(variables.x0)
        torch_graphs.refuse_stale_tensors(graph, again)
        self.start, self._again = (variables.x0, graph.f.item()), again.f.item()
        single = _any_single([graph.f.dtype, *variables.dtypes])
        self.shown = np.float32 if single else np.float64
        self._dtype = torch.float32 if single else torch.float64
        self._custom = bool(torch_graphs.custom_nodes(graph))
        if all(part is None for part in _differentiate(graph, retain_graph=True)):
            raise ValueError("fun's result does not depend on x. Look for detach, item or numpy")

    def with_args(self, args: tuple) -> "TorchFunction":
        """Return the function for other `args`."""
        other = copy.copy(self)
        other.variables, other._last = self.variables.with_args(args), None
        return other

    def repeats(self) -> bool:
        """Say whether two calls at the start gave the same f."""
        # The order of a parallel sum may change the last digits.
        f = self.start[1]
        return not abs(f - self._again) > 100 * float(np.finfo(self.shown).eps) * abs(f)

    def backward_without_graph(self) -> str | None:
        """Return the name of a custom function that plainly has no second derivative, if any."""
        if self._custom:
            with contextlib.suppress(RuntimeError):  # The trial product meets the same error.
                return torch_graphs.backward_without_graph(self._evaluate(self.variables.x0))
        return None

    def methods(self) -> list[Method]:
        """Return the ways to make products."""
        return [Method("reverse over reverse", self.linearize)]

    def own_value(self, x: Array) -> OwnValue | None:
        try:
            with torch.enable_grad():
                f = torch.as_tensor(self.variables.call_plainly(x), dtype=torch.float64).item()
        except Exception:
            return None
        eps = max(torch.finfo(dtype).eps for dtype in self.variables.own_dtypes)
        return OwnValue(f, eps)

    def perturbed_values(self, x: Array, error: float) -> list[float]:
        other, values = self.with_args(self.variables.args), []
        other.variables.fun = torch_graphs.Perturbing(error).applied_to(self.variables.fun)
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

    def linearize(self, x: Array) -> Callable[[Array], Array]:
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

    def _evaluate(self, x: Array) -> Graph:
        with torch.enable_grad():
            return self.variables.evaluate(x)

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


def _any_single(dtypes: list[Any]) -> bool:
    return torch.float32 in dtypes or torch.complex64 in dtypes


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
