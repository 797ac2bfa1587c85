"""What the graph of a PyTorch function shows of its faults."""

import contextlib
from collections.abc import Iterable
from typing import Any

import torch

from negcurv.interop.torch_variables import Graph


class StaleTensor(ValueError):
    """The closure reads a tensor that does not follow the variables."""


def refuse_stale_tensors(first: Graph, second: Graph) -> None:
    """Raise an error if two evaluations share a step that starts from the variables."""
    shared = _nodes([first.f.grad_fn]) & _nodes([second.f.grad_fn])
    steps = [node for node in shared if not hasattr(node, "variable")]
    variables = set(map(id, first.leaves))
    if any(id(getattr(node, "variable", None)) in variables for node in _nodes(steps)):
        raise StaleTensor(
            "The closure reads a tensor that was computed from the parameters before the call, such"
            " as a slice or a view. Compute it inside the closure"
        )


def custom_nodes(graph: Graph) -> list[Any]:
    """Return the nodes whose backward is that of a ``torch.autograd.Function``."""
    custom = torch.autograd.function.BackwardCFunction
    return [node for node in _nodes([graph.f.grad_fn]) if isinstance(node, custom)]


def backward_without_graph(graph: Graph) -> str | None:
    """Return the name of a custom function whose backward plainly leaves the graph, if any does.

    Its part of H would be dropped in silence. The solver finds less plain cases by differences.
    """
    names: list[str] = []

    def watch(node: Any) -> None:
        def hook(results: Any, given: Any) -> None:
            if (saves_variables or _have_graph(given)) and not _have_graph(results):
                names.append(type(node).__name__.removesuffix("Backward"))

        saves_variables = _have_graph(node.saved_tensors)
        node.register_hook(hook)

    with graph.context():
        for node in custom_nodes(graph):
            watch(node)
        torch.autograd.grad(graph.f, graph.leaves, create_graph=True, allow_unused=True)
    return min(names, default=None)


class Perturbing(torch.overrides.TorchFunctionMode, contextlib.ContextDecorator):
    """Gives each new floating-point tensor in a function a relative `error`, as rounding would."""

    def __init__(self, error: float):
        super().__init__()
        self._error, self._generator = error, torch.Generator().manual_seed(0)

    def __torch_function__(
        self, function: Any, _types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        result = function(*args, **(kwargs or {}))
        if not torch.is_tensor(result) or not (result.is_floating_point() or result.is_complex()):
            return result
        # Views and copies are exact, and the variables must stay within their bounds.
        inputs = [arg for arg in args if torch.is_tensor(arg) and arg.dtype == result.dtype]
        if result._is_view() or any(torch.equal(result, arg) for arg in inputs):
            return result
        noise = torch.rand(result.shape, generator=self._generator, dtype=torch.float64)
        return result * (1 + self._error * (2 * noise - 1)).to(result)


def _have_graph(tensors: Iterable[Any]) -> bool:
    # once_differentiable ties its results to a node that only raises.
    present = [tensor for tensor in tensors if tensor is not None and tensor.requires_grad]
    return any(type(tensor.grad_fn).__name__ != "Error" for tensor in present)


def _nodes(roots: Iterable[Any]) -> set[Any]:
    waiting, seen = list(roots), {None}
    while waiting:
        if (node := waiting.pop()) not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return seen - {None}
