"""Checks on the functions and the starting point that a user passes."""

import sys
import traceback
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

_DIFFERENCES = ("2-point", "3-point", "cs")


class Functions(NamedTuple):
    """`jac` is a callable, True or None. `hess` is a callable, a kind of difference or None."""

    fun: Callable[..., Any]
    jac: Any
    hess: Any
    hessp: Any
    args: tuple


def check_functions(fun: Any, jac: Any, hess: Any, hessp: Any, args: Any) -> Functions:
    """Return the user's functions, or raise an error that names the one at fault."""
    if not callable(fun):
        raise TypeError(f"fun must be callable, not {type(fun).__name__}")
    if type(fun).__name__ == "MemoizeJac" and getattr(jac, "__self__", None) is fun:
        # SciPy's wrapper for jac=True remembers one point, and a search may go back further.
        fun, jac = vars(fun)["fun"], True
    if jac is False or (isinstance(jac, str) and jac in _DIFFERENCES):
        jac = None
    if not (jac is None or jac is True or callable(jac)):
        raise TypeError(f"jac must be callable, True or None, not {type(jac).__name__}")
    if hasattr(hess, "shape"):
        raise TypeError(
            "hess must be a function of x. For a constant matrix, pass lambda x: matrix"
        )
    if not (hess is None or callable(hess) or (isinstance(hess, str) and hess in _DIFFERENCES)):
        raise TypeError(f"hess must be callable, '2-point', '3-point' or None, not {hess!r}")
    if not (hessp is None or callable(hessp)):
        raise TypeError(f"hessp must be callable or None, not {type(hessp).__name__}")
    return Functions(fun, jac, hess, hessp, args if isinstance(args, tuple) else (args,))


def refuse_constraints(constraints: Any) -> None:
    """Raise ValueError for what SciPy passes on to a custom method without a word."""
    if not (constraints is None or (isinstance(constraints, tuple | list) and not constraints)):
        raise ValueError("negcurv takes bounds, but cannot honour other constraints")


def warn_of_differences(n: int) -> None:
    """Say what the lack of a gradient costs, at the line of the user's that led here."""
    level = 2
    for frame, _ in traceback.walk_stack(sys._getframe(1)):
        if frame.f_globals.get("__name__", "").partition(".")[0] not in ("negcurv", "scipy"):
            break
        level += 1
    warnings.warn(
        f"No jac was given, so each gradient costs {2 * n} calls of fun, as does each Hessian"
        " product unless one is given, and accuracy is limited. Pass jac, or use negcurv.from_jax"
        " or negcurv.from_torch.",
        RuntimeWarning,
        stacklevel=level,
    )
