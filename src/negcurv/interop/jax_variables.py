"""A pytree of JAX or NumPy arrays, as the flat vector."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from negcurv.backend.compiled import Array
from negcurv.interop.function import Variables
from negcurv.interop.jax_precision import precision


class Pytree(Variables):
    """The real and complex leaves of a pytree. Its other leaves stay as they are.

    Attributes
    ----------
    is_narrow : bool
        Whether a variable was given in less than double precision.
    """

    def __init__(self, x0: Any):
        alone = x0 is None or _is_array(x0)
        pairs, self._tree = jax.tree_util.tree_flatten_with_path(x0, lambda _: alone)
        self._leaves = [leaf for _, leaf in pairs]
        names = [f"x0{jax.tree_util.keystr(path)}" for path, _ in pairs]
        inexact, integers = (
            [i for i, leaf in enumerate(self._leaves) if _has_type(leaf, kind)]
            for kind in (jnp.inexact, jnp.integer)
        )
        self._free = [0] if alone else inexact or integers
        if inexact and integers:
            listed = ", ".join(names[i] for i in integers[:5])
            self.notes = (f"Integers in x0 are held fixed ({listed}). Write floats to vary them.",)
        self.is_narrow = any(_is_narrow(self._leaves[i]) for i in self._free)
        arrays = [_widen(self._leaves[i]) for i in self._free]
        super().__init__(arrays, [names[i] for i in self._free], alone)

    def pieces(self, x: Any) -> list[Any]:
        """Cut a flat JAX vector into one real vector for each leaf."""
        return [x[where] for where in self.slices]

    def build(self, pieces: list[Any]) -> Any:
        """Return the pytree for `pieces`. As they are real, so is every derivative."""
        arrays = [
            (jax.lax.complex(piece[::2], piece[1::2]) if is_complex else piece).reshape(shape)
            for piece, (shape, is_complex) in zip(pieces, self.layouts, strict=True)
        ]
        return self._with(arrays)

    def unflatten(self, x: Array) -> Any:
        pairs = zip(self.split(x), self._free, strict=True)
        return self._with([_like(array, self._leaves[i]) for array, i in pairs])

    def values_in(self, tree: Any) -> list[Any]:
        try:
            leaves = self._tree.flatten_up_to(tree)
        except ValueError:
            leaves = self._spread(tree)
        return [_widen(leaves[i]) for i in self._free]

    def _spread(self, prefix: Any) -> list[Any]:
        """Repeat each leaf of `prefix` for all the leaves of x0 that lie below it."""
        leaves, tree = jax.tree_util.tree_flatten(prefix)
        try:
            below = tree.flatten_up_to(self._tree.unflatten(self._leaves))
        except ValueError:
            message = f"The tree has the structure {tree}; the problem's has {self._tree}"
            raise ValueError(message) from None
        pairs = zip(leaves, map(jax.tree_util.tree_leaves, below), strict=True)
        return [leaf for leaf, covered in pairs for _ in covered]

    def as_start(self, x0: Any) -> Any:
        refuse_tracers(x0)
        leaves, tree = jax.tree_util.tree_flatten(x0)
        if tree == self._tree and not jax.tree_util.treedef_is_leaf(tree):
            return self.join([_widen(leaves[i]) for i in self._free])
        if not _is_array(x0):
            raise ValueError(f"x0 has the structure {tree}; the problem's has {self._tree}")
        return x0

    def _with(self, arrays: list[Any]) -> Any:
        leaves = list(self._leaves)
        for i, array in zip(self._free, arrays, strict=True):
            leaves[i] = array
        return jax.tree_util.tree_unflatten(self._tree, leaves)


def refuse_tracers(tree: Any) -> None:
    """Raise TypeError if `tree` holds a value that one of JAX's transformations is tracing."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree_util.tree_leaves(tree)):
        raise TypeError(
            "negcurv.solve runs in NumPy, so it cannot be traced by jax.grad, jax.jit or jax.vmap."
            " Call it outside them: loop over args in place of vmap, and differentiate the"
            " solution through result.hess_inv"
        )


def _is_array(x0: Any) -> bool:
    """Say whether `x0` is one leaf, or lists of numbers that NumPy reads as one array."""
    if type(x0) not in (list, tuple):
        return jax.tree_util.all_leaves([x0])
    leaves = jax.tree_util.tree_leaves(x0, lambda node: type(node) not in (list, tuple))
    if not (jax.tree_util.all_leaves(leaves) and all(np.ndim(leaf) == 0 for leaf in leaves)):
        return False
    try:
        np.shape(x0)
    except ValueError:
        return False
    return True


def _has_type(leaf: Any, kind: Any) -> bool:
    if isinstance(leaf, int | float | complex):
        leaf = np.asarray(leaf)
    return isinstance(leaf, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(
        leaf.dtype, kind
    )


def _is_narrow(leaf: Any) -> bool:
    return (
        hasattr(leaf, "dtype") and _has_type(leaf, jnp.inexact) and jnp.finfo(leaf.dtype).bits < 64
    )


def _widen(leaf: Any) -> Any:
    # NumPy does not take bfloat16 for a number.
    return np.asarray(leaf, np.float64) if _has_type(leaf, jnp.floating) else leaf


def _like(array: np.ndarray, original: Any) -> Any:
    """Return a copy of `array` of the same kind and type as `original`."""
    if isinstance(original, int | float | complex) and array.size == 1:
        return array.item()
    array = array.astype(original.dtype if _has_type(original, jnp.inexact) else array.dtype)
    if not isinstance(original, jax.Array):
        return array
    if array.dtype != original.dtype:
        return jnp.asarray(array)
    with precision(True):
        return jnp.asarray(array)
