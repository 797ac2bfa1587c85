"""Problems whose derivatives come from JAX or PyTorch. Each library loads on first use."""

import importlib
import warnings
from collections.abc import Callable
from typing import Any

from negcurv.interop.args import as_args
from negcurv.interop.model import ModelProblem


def from_jax(fun: Callable[..., Any], x0: Any, args: Any = ()) -> ModelProblem:
    """Make a problem for `solve` from a function written with JAX.

    It is compiled with ``jax.jit`` and evaluated in float64 where it allows that, and JAX's global
    settings stay as they are. The gradient is linearized once at each iterate.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args)`` takes a pytree like `x0` and returns a real scalar.
    x0 : array_like or pytree
        The starting point, real or complex. The function and its derivatives are tried there at
        once. Leaves that are not floating-point numbers are held fixed.
    args : tuple, optional
        More arguments for `fun`. ``solve(problem, args=...)`` replaces them, and compiles nothing
        again if their numbers and arrays keep their shapes and types. A flag, or an integer that
        `fun` uses as only Python can, is compiled in.

    Returns
    -------
    ModelProblem
        Its ``fun``, ``jac`` and ``hessp`` take and return NumPy values, and its ``unflatten``
        turns ``result.x`` into a pytree.

    Raises
    ------
    ImportError
        If JAX is not installed.
    TypeError, ValueError
        If `x0` is not finite, or `fun` does not return one real number.

    Warns
    -----
    RuntimeWarning
        Once, if it falls back to reverse over reverse, to no ``jit``, to differences, or to float32
        because float64 gives another function.
    """
    _require("jax", fun)
    from negcurv.interop.jax_model import jax_problem

    return _announced(jax_problem(fun, x0, args=as_args(args)))


def from_torch(fun: Callable[..., Any], x0: Any, args: Any = ()) -> ModelProblem:
    """Make a problem for `solve` from a function or a closure written with PyTorch.

    The gradient's graph is built once at each iterate, and a product is one backward pass through
    it. A module keeps its parameters, their gradients and its buffers until ``assign`` is called.

    Parameters
    ----------
    fun : callable
        Returns a real scalar tensor. If `x0` is one array, it takes a tensor of that shape, in
        float64 unless it needs float32. Otherwise it takes no argument, or takes `x0` itself.
    x0 : array_like, Tensor, Module or iterable of Tensor
        The starting point, real or complex; or a module or parameters, of which those with
        ``requires_grad`` are the variables. The function and its derivatives are tried at once.
    args : tuple, optional
        More arguments for `fun`, after any other. ``solve(problem, args=...)`` replaces them.

    Returns
    -------
    ModelProblem
        Its ``fun``, ``jac`` and ``hessp`` take and return NumPy values, and its ``assign`` writes
        ``result.x`` into the parameters.

    Raises
    ------
    ImportError
        If PyTorch is not installed.
    TypeError, ValueError
        If `x0` is not finite, or `fun` does not return one real number that depends on it, or
        reads a tensor that was computed from the parameters before the call.

    Warns
    -----
    RuntimeWarning
        Once, if it falls back to differences or to float32, or if f changes from call to call.
    """
    _require("torch", fun)
    from negcurv.interop.torch_model import torch_problem

    return _announced(torch_problem(fun, x0, as_args(args)))


def _require(library: str, fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}")
    try:
        importlib.import_module(library)
    except ImportError as error:
        raise ImportError(
            f"from_{library} needs {library}: install 'negcurv[{library}]'"
        ) from error


def _announced(problem: ModelProblem) -> ModelProblem:
    for note in problem.notes:
        warnings.warn(note, RuntimeWarning, stacklevel=3)
    return problem
