"""A tensor, or the parameters of a module, as the flat vector."""

import contextlib
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from negcurv.backend.compiled import Array
from negcurv.interop.function import Variables
from negcurv.interop.torch_state import Backward, Locks, setting, writing

# The types of a real and of a complex variable.
_SINGLE, _DOUBLE = (torch.float32, torch.complex64), (torch.float64, torch.complex128)


class Graph(NamedTuple):
    """One evaluation. Derivatives of `f` for `leaves` must be taken inside ``context()``."""

    f: Any
    leaves: list[Any]
    context: Callable[[], Any]


class Tensors(Variables):
    """Tensors with given types and devices. The user's function gets them in the types `dtypes`.

    A subclass calls that function at x. `evaluate` returns its `Graph`, and `call_plainly` what the
    user would get, once they had put x in their own tensors.

    Attributes
    ----------
    own_dtypes : list
        The types in which they were given.
    """

    def __init__(self, given: Sequence[Any], names: Sequence[str], alone: bool):
        super().__init__(given, names, alone)
        self._alone = alone
        self._devices = [item.device if torch.is_tensor(item) else "cpu" for item in given]
        self.dtypes = [_DOUBLE[layout.is_complex] for layout in self.layouts]
        self.own_dtypes = [
            item.dtype if _is_inexact(item) else dtype
            for item, dtype in zip(given, self.dtypes, strict=True)
        ]

    def tensors(self, x: Array, copy: bool, dtypes: Any = None) -> list[Any]:
        """Return `x` as tensors, which may share its memory unless `copy`."""
        places = zip(self.split(x), dtypes or self.dtypes, self._devices, strict=True)
        return [
            # A complex view may not be aligned as PyTorch needs.
            torch.from_numpy(array.copy() if dtype.is_complex else array).to(
                device, dtype, copy=copy
            )
            for array, dtype, device in places
        ]

    def flat(self, derivatives: Sequence[Any], dtype: Any) -> Array:
        """Return one tensor for each variable, or None for zeros, as a flat vector."""
        parts = [
            torch.zeros(layout.size, dtype=dtype) if part is None else _real_vector(part, dtype)
            for part, layout in zip(derivatives, self.layouts, strict=True)
        ]
        return (torch.cat(parts) if len(parts) > 1 else parts[0].contiguous()).numpy(force=True)

    def unflatten(self, x: Array) -> Any:
        tensors = self.tensors(x, True, self.own_dtypes)
        return tensors[0] if self._alone else tensors


class Argument(Tensors):
    """One tensor, which `fun` takes as its argument."""

    def __init__(self, x0: Any, single: bool):
        super().__init__([x0], ["x0"], alone=True)
        if single:
            self.dtypes = [_SINGLE[self.layout.is_complex]]

    def evaluate(self, fun: Callable[..., Any], x: Array) -> Graph:
        (leaf,) = self.tensors(x, copy=True)
        f = fun(leaf.requires_grad_().clone())  # A leaf cannot change in place.
        return Graph(f, [leaf], contextlib.nullcontext)

    def call_plainly(self, fun: Callable[..., Any], x: Array) -> Any:
        return fun(self.unflatten(x).requires_grad_().clone())

    def values_in(self, tree: Any) -> list[Any]:
        return [tree]


class Parameters(Tensors):
    """The parameters that a closure reads and that are not frozen.

    A trial point is never written into them. For the length of one call, each points to other
    memory, and each buffer of the module is a copy. Meanwhile our calls on other threads wait.
    """

    def __init__(self, owner: Any):
        self._modules = list(owner.modules()) if isinstance(owner, torch.nn.Module) else []
        self._given = _by_key(owner)
        self._locks = Locks([*self._given.values(), *self._modules])
        with self._locks:
            named = _variables(self._given, bool(self._modules))
            self._parameters = list(named.values())
            super().__init__(self._parameters, list(named), alone=False)
        self.dtypes = self.own_dtypes
        # Whether to carry out the closure's own ``backward()``, or None if it has none.
        self._runs_backward: bool | None = None

    def evaluate(self, fun: Callable[..., Any], x: Array) -> Graph:
        pairs = zip(self._parameters, self.tensors(x, copy=True), strict=True)
        with self._locks:
            settings = self._buffers() + [(parameter, "data", data) for parameter, data in pairs]
            with setting(settings):
                f = self._call(fun)
        # The graph reads the parameters again on the way back, and so may a checkpoint's buffers.
        return Graph(f, self._parameters, functools.partial(setting, settings, self._locks))

    def call_plainly(self, fun: Callable[..., Any], x: Array) -> Any:
        # In place, as by `assign`, so that what shares their memory sees x too.
        with (
            self._locks,
            setting(self._buffers() + self._no_gradients()),
            writing(self._parameters, self.unflatten(x)),
        ):
            return fun()

    def _call(self, fun: Callable[[], Any]) -> Any:
        """Return the closure's loss with its graph, even if it was written for torch.optim."""

        def call_with(backward: Backward) -> Any:
            with setting(self._no_gradients()), backward:
                f = fun()
            return backward.loss(f)

        if self._runs_backward is None:
            with setting(self._no_gradients()):
                f = fun()
                if all(parameter.grad is None for parameter in self._parameters):
                    return f
            self._runs_backward = False
        if not self._runs_backward:
            with contextlib.suppress(Exception):  # Most likely it reads a gradient.
                return call_with(Backward(run=False))
        f = call_with(Backward(run=True))
        self._runs_backward = True
        return f

    def _buffers(self) -> list[tuple[Any, str, Any]]:
        settings = []
        for module in self._modules:
            buffers = module.named_buffers(recurse=False, remove_duplicate=False)
            settings += [(module, name, buffer.clone()) for name, buffer in buffers]
            # A forward pass may replace these, as weight_norm's does its weight.
            plain = vars(module).items()
            settings += [(module, name, item) for name, item in plain if torch.is_tensor(item)]
        return settings

    def _no_gradients(self) -> list[tuple[Any, str, Any]]:
        return [(parameter, "grad", None) for parameter in self._parameters]

    def values_in(self, tree: Any) -> list[Any]:
        count = len(self._parameters)
        if isinstance(tree, Mapping | torch.nn.Module):
            keyed = _by_key(tree)
        elif torch.is_tensor(tree) or isinstance(tree, np.ndarray) or not np.iterable(tree):
            return [tree] * count
        elif len(listed := list(tree)) == count:
            return listed
        elif len(listed) == len(self._given):
            keyed = dict(zip(self._given, listed, strict=True))
        else:
            raise ValueError(f"The list has {len(listed)} entries; expected {count}")
        found = {id(item): keyed[key] for key, item in self._given.items() if key in keyed}
        for name, parameter in zip(self.names, self._parameters, strict=True):
            if id(parameter) not in found:
                raise ValueError(f"There is no value for {name}")
        return [found[id(parameter)] for parameter in self._parameters]

    def as_start(self, x0: Any) -> Any:
        listed = isinstance(x0, list | tuple) and len(x0) == len(self._parameters)
        return self.join(x0) if listed and all(map(torch.is_tensor, x0)) else x0

    def assign(self, x: Array) -> None:
        with self._locks, torch.no_grad():
            for parameter, value in zip(self._parameters, self.unflatten(x), strict=True):
                parameter.copy_(value)


def _by_key(owner: Any) -> dict[Any, Any]:
    if isinstance(owner, torch.nn.Module):
        return dict(owner.named_parameters())
    return dict(owner.items() if isinstance(owner, Mapping) else enumerate(owner))


def _variables(given: dict[Any, Any], is_module: bool) -> dict[str, Any]:
    """Return, once each and by name, those of the `given` tensors that need a gradient."""
    named: dict[str, Any] = {}
    starts: dict[tuple, str] = {}
    for key, item in given.items():
        name = key if is_module else f"x0[{key!r}]"
        if not torch.is_tensor(item):
            raise TypeError(f"{name} is a {type(item).__name__}; a closure's variables are tensors")
        if not item.requires_grad:
            continue
        if not item.is_leaf:
            raise ValueError(f"{name} is computed from other tensors. Pass those")
        if item.element_size() < 4:
            raise TypeError(f"{name} is {item.dtype}, which is too coarse. Call .float() on it")
        first = starts.setdefault((item.device, item.data_ptr() or id(item)), name)
        if first == name:
            named[name] = item
        elif named[first] is not item:
            raise ValueError(f"{first} and {name} share memory. To tie them, use one Parameter")
    if not named:
        raise ValueError("x0 has no parameter with requires_grad=True")
    return named


def _is_inexact(item: Any) -> bool:
    return torch.is_tensor(item) and (item.is_floating_point() or item.is_complex())


def _real_vector(tensor: Any, dtype: Any) -> Any:
    tensor = tensor.to_dense()
    if tensor.is_complex():
        tensor = torch.view_as_real(tensor.resolve_conj())
    return tensor.reshape(-1).to("cpu", dtype)
