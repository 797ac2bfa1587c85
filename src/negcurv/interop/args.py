"""Which of the user's functions get `args`."""

import inspect
from typing import Any


def as_args(args: Any) -> tuple:
    """Return `args` as a tuple, as SciPy reads it."""
    return args if isinstance(args, tuple) else (args,)


def apply_args(problem: Any, options: dict[str, Any]) -> Any:
    """Return the problem for the `args` in `solve`'s `options`, and bind them to its derivatives.

    A derivative gets the `args` of this call if it can take them, and those that the problem was
    made with if it needs them.
    """
    if replaced := "args" in options and hasattr(problem, "with_args"):
        problem = problem.with_args(as_args(options.pop("args")))
    args = getattr(problem, "args", ())
    for name, count in ("jac", 1), ("hess", 1), ("hessp", 2):
        if not (args and callable(given := options.get(name))):
            continue
        if takes(given, count + len(args)) and (replaced or not takes(given, count)):
            options[name] = lambda *vectors, given=given: given(*vectors, *args)
    return problem


def takes(fun: Any, count: int) -> bool:
    """Say whether `fun` can be called with `count` arguments."""
    try:
        inspect.signature(fun).bind(*[None] * count)
    except TypeError:
        return False
    except ValueError:
        return count == 1  # A built-in function with no signature.
    return True
