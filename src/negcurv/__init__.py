"""Minimize large nonconvex functions with directions of negative curvature."""

import importlib
import sys
from types import ModuleType
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from negcurv import problems
    from negcurv.api import check_derivatives, minimize, solve
    from negcurv.interop.autodiff import from_jax, from_torch
    from negcurv.least_squares.api import least_squares
    from negcurv.plotting import plot
    from negcurv.result import Status
    from negcurv.resume.warm_start import WarmStart
    from negcurv.second_order.inverse import smallest_eigenpairs

__version__ = "0.4.0"
__all__ = [
    "Status",
    "WarmStart",
    "check_derivatives",
    "from_jax",
    "from_torch",
    "least_squares",
    "minimize",
    "plot",
    "problems",
    "smallest_eigenpairs",
    "solve",
]

# Loaded on first use, so that importing the package costs nothing.
_HOMES = {
    "Status": "result",
    "WarmStart": "resume.warm_start",
    "check_derivatives": "api",
    "from_jax": "interop.autodiff",
    "from_torch": "interop.autodiff",
    "least_squares": "least_squares.api",
    "minimize": "api",
    "plot": "plotting",
    "smallest_eigenpairs": "second_order.inverse",
    "solve": "api",
}


def __getattr__(name: str) -> Any:
    if name == "problems":
        return importlib.import_module("negcurv.problems")
    if name not in _HOMES:
        raise AttributeError(f"module 'negcurv' has no attribute {name!r}")
    globals()[name] = getattr(importlib.import_module(f"negcurv.{_HOMES[name]}"), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


class _Package(ModuleType):
    """Keeps the import of a subpackage from hiding the function that has its name."""

    def __setattr__(self, name: str, value: Any) -> None:
        if not (name in _HOMES and isinstance(value, ModuleType)):
            super().__setattr__(name, value)


sys.modules[__name__].__class__ = _Package
