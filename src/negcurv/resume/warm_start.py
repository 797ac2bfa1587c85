"""What one solve has learnt of H, for the next."""

from typing import Any

from negcurv.backend.resumable import State
from negcurv.backend.space import Space
from negcurv.options import Options
from negcurv.resume.selection import for_another_problem, structure_only
from negcurv.second_order.answer import checksum


class WarmStart:
    """What solves have learnt about the Hessian, for a sequence of related problems.

    Pass the same object as ``warm_start`` to each call of `minimize`. It carries the sparsity
    pattern, the values for the factor, the L-BFGS pairs and their scaling. It holds no point and
    none of your functions, so it can be copied and pickled. What is out of date may cost calls, but
    every stopping test and curvature check is made afresh.

    A solve that fails or raises leaves it as it was. One with another number of variables raises
    ValueError.

    Examples
    --------
    >>> warm = negcurv.WarmStart()
    >>> for load in loads:
    ...     x = negcurv.minimize(fun, x, args=(load,), jac=grad, warm_start=warm).x
    """

    def __init__(self) -> None:
        # It is replaced whole and never changed, so solves and copies may share it.
        self._memory: State = {}

    def __repr__(self) -> str:
        return f"<WarmStart for n = {self._memory['n']}>" if self._memory else "<WarmStart, empty>"


def check_warm_start(given: Any, n: int) -> None:
    """Refuse anything but None, or a `WarmStart` that is empty or for `n` variables."""
    if given is None:
        return
    if not isinstance(given, WarmStart):
        kind = "the class itself" if given is WarmStart else type(given).__name__
        raise TypeError(f"warm_start must be made by negcurv.WarmStart(), and is {kind}")
    if (learnt := given._memory.get("n", n)) != n:
        raise ValueError(
            f"warm_start is for n = {learnt}, but x0 has n = {n}. Use a new negcurv.WarmStart()"
        )


def recall(warm: WarmStart | None, space: Space, units: int | None, options: Options) -> State:
    """Return the state that a run starts with. All ranks return one that gives the same plans."""
    memory = warm._memory if warm else {}
    descent = memory.get("descent", {})
    if space.distributed:
        solves = memory.get("solves", 0), descent.get("work"), bool(descent.get("pairs"))
        mark = checksum(repr(solves).encode())
        if space.any(space.broadcast(mark) != mark):
            raise ValueError("warm_start has not been through the same solves on every rank")
    if not memory:
        return {}
    # Stale values can make a step short, which `ftol` and `xtol` would take for convergence.
    tests_change = options.ftol is not None or options.xtol is not None
    if tests_change or space.any(memory["units"] != units):
        descent = structure_only(descent)
    return {"descent": descent}


def remember(warm: WarmStart, descent: State, n: int, units: int | None) -> None:
    """Put the state of a run that has ended in `warm`."""
    solves = warm._memory.get("solves", 0) + 1
    descent = for_another_problem(descent, warm._memory.get("descent", {}))
    warm._memory = {"n": n, "units": units, "solves": solves, "descent": descent}
