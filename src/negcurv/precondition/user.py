"""What the user knows of H: a preconditioner, or a pattern."""

import warnings
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, dia_array, issparse

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.evaluation.objective import Point
from negcurv.evaluation.returned import as_action, as_vector
from negcurv.krylov.inverse import Inverse
from negcurv.options import Options


class UserPreconditioner:
    """An operator that applies M⁻¹, or a function of x that returns one."""

    def __init__(self, given: Any, space: Space):
        self._space, self._given = space, given
        self._varies = callable(given) and not hasattr(given, "matvec")
        self._inverse = Inverse(external=space.guard(self._apply, space.missing), name="user")
        self._update = space.guard(self._bind, lambda: None)
        if not self._varies:
            self._update(None)
            space.total(0.0)  # Brings a fault on one rank to all.

    def inverse(self, point: Point) -> Inverse:
        """Return M⁻¹ at `point`."""
        if self._varies:
            self._update(point)
            self._space.total(0.0)
        return self._inverse

    def _bind(self, point: Point | None) -> None:
        operator = self._given(point.x.copy()) if point else self._given
        self._action = as_action(operator, self._space.n, "preconditioner")

    def _apply(self, r: Array) -> Array:
        return as_vector(self._action(r.copy()), r.size, "preconditioner")


def read_sparsity(options: Options, space: Space) -> Any:
    """Return `hess_sparsity` as a sparse matrix of bool, or None if it was not given.

    Raises
    ------
    TypeError, ValueError
        If it is not an n by n matrix, or the other options cannot use it.
    """
    given, choice = options.hess_sparsity, options.preconditioner
    name = choice if isinstance(choice, str | None) else "your own"
    if name == "sparse" and space.distributed:
        message = 'With comm, preconditioner="sparse" finds no pattern but a band, as "banded" does'
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if given is None:
        return None
    if space.distributed:
        raise ValueError("hess_sparsity is not supported with comm")
    if options.directions != "krylov":
        raise ValueError(f"hess_sparsity needs directions='krylov', not {options.directions!r}")
    if name not in ("auto", "sparse"):
        shown = repr(name) if name is choice else name
        raise ValueError(f"hess_sparsity needs preconditioner='auto' or 'sparse', not {shown}")

    try:
        matrix = given if issparse(given) else np.asarray(given)
    except ValueError as error:
        raise ValueError("hess_sparsity has rows of different lengths") from error
    if matrix.dtype.kind not in "biufc":
        kind = type(given).__name__
        raise TypeError(f"hess_sparsity must be a sparse matrix or an array of numbers, not {kind}")
    if matrix.shape != (space.n, space.n):
        raise ValueError(f"hess_sparsity has shape {matrix.shape}; expected {(space.n, space.n)}")
    return stored_entries(matrix if issparse(matrix) else matrix != 0)


def stored_entries(matrix: Any) -> Any:
    """Return the pattern of `matrix`. A stored zero counts, as it may not be zero elsewhere."""
    if getattr(matrix, "format", None) == "dia":  # Its conversions drop zeros.
        matrix = dia_array((np.ones(matrix.data.shape, bool), matrix.offsets), shape=matrix.shape)
    entries = coo_array(matrix)
    return csr_array((np.ones(entries.nnz, dtype=bool), entries.coords), shape=entries.shape)
