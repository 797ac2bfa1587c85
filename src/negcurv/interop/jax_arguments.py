"""A JAX function's `args`, as data that compiled code takes and constants that it holds."""

import copy
import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from negcurv.interop.jax_rounding import multiplies_integers

_ARRAYS = (np.ndarray, np.generic, jax.Array)
_REALS = (np.ndarray, jax.Array, np.inexact, float, complex)
#: The types of the leaves that are data, in the order in which to try them. A function may need
#: its integers for shapes or keys, and any leaf for control flow or for NumPy.
DATA_TYPES = ((*_REALS, np.integer, int), _REALS, ())


class Arguments:
    """`args`, of whose leaves those numbers that have one of `types` are data. A flag never is."""

    def __init__(self, args: tuple, types: tuple[type, ...]):
        self.given = args
        self._leaves, self._tree = jax.tree_util.tree_flatten(args)
        self.places = [
            i for i, leaf in enumerate(self._leaves) if isinstance(leaf, types) and _is_data(leaf)
        ]

    def alters_integers(self, traced: Any) -> bool:
        """Say whether the trace of ``function(x, *data)`` may treat an integer unlike Python.

        One that the trace never reads has gone to `isinstance` or into a string. Products of
        integers overflow, and ``10**-k`` is 0.
        """
        inputs = zip(self.places, traced.jaxpr.invars[1:], strict=True)
        integers = {id(name) for i, name in inputs if not isinstance(self._leaves[i], _REALS)}
        read = {id(name) for step in traced.jaxpr.eqns for name in step.invars}
        return bool(integers) and (not integers <= read or multiplies_integers(traced))

    def data(self) -> list[Any]:
        """Return the data as JAX arrays of the current precision, which share no memory."""
        return [jnp.asarray(_own(self._leaves[i])) for i in self.places]

    def build(self, data: Any) -> tuple:
        """Return `args` with other `data`."""
        if not self.places:
            return self.given
        leaves = list(self._leaves)
        for i, value in zip(self.places, data, strict=True):
            leaves[i] = value
        return self._tree.unflatten(leaves)

    def replace(self, args: tuple) -> "Arguments | None":
        """Return other `args` in the types of these, or None if they need another compilation."""
        leaves, tree = jax.tree_util.tree_flatten(args)
        if tree != self._tree:
            return None
        for i, (new, old) in enumerate(zip(leaves, self._leaves, strict=True)):
            if i in self.places:
                leaves[i] = _cast(new, old)
            if leaves[i] is None or not (i in self.places or _is_same(new, old)):
                return None
        other = copy.copy(self)
        other.given, other._leaves = args, leaves
        return other


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, jax.Array):
        return True
    return not isinstance(leaf, enum.Enum | bool) and np.asarray(leaf).dtype.kind in "biufc"


def _own(leaf: Any) -> Any:
    return leaf.copy() if isinstance(leaf, np.ndarray) else leaf


def _cast(new: Any, old: Any) -> Any:
    """Return `new` with the shape and type of `old`, or None if that would change it."""
    if not (isinstance(new, DATA_TYPES[0]) and _is_data(new)) or np.shape(new) != np.shape(old):
        return None
    if isinstance(new, jax.Array) and isinstance(old, jax.Array):
        if (new.dtype, new.weak_type) == (old.dtype, old.weak_type):
            return new
        if not jnp.issubdtype(old.dtype, jnp.number) or not jnp.issubdtype(new.dtype, jnp.number):
            return None
    weak = not isinstance(old, _ARRAYS) or getattr(old, "weak_type", False)
    values, dtype = np.asarray(new), np.asarray(old).dtype
    if not np.can_cast(values.dtype, dtype):
        return None
    return values.astype(dtype).item() if weak and not values.ndim else values.astype(dtype)


def _is_same(new: Any, old: Any) -> bool:
    # Any other object may have changed since it was compiled in.
    if isinstance(old, str | bytes | int | float | complex | enum.Enum | np.generic):
        return type(new) is type(old) and new == old
    return new is old and callable(old)
