"""What one solve has learnt of H, for the next."""

from typing import Any

from scipy.optimize import OptimizeResult

from negcurv.backend.resumable import State
from negcurv.result import Status
from negcurv.second_order.answer import checksum
from negcurv.solver.loop import Run
from negcurv.tuning import DEFAULT

#: Endings that say nothing against the problem or against what the run has learnt.
PAUSES = Status.MAXITER, Status.MAXFUN, Status.MAX_PRODUCTS, Status.MAX_TIME, Status.CALLBACK
_LASTING_WORK = (
    *("run_length", "structure", "next_probe", "failures", "form", "price", "complete"),
    *("unshifted", "doubted", "fresh_iterations", "wasted", "exact_steps"),
)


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
    """Refuse anything but a `WarmStart` that is empty or for `n` variables."""
    if not isinstance(given, WarmStart):
        kind = "the class itself" if given is WarmStart else type(given).__name__
        raise TypeError(f"warm_start must be made by negcurv.WarmStart(), and is {kind}")
    if (learnt := given._memory.get("n", n)) != n:
        raise ValueError(
            f"warm_start is for n = {learnt}, but x0 has n = {n}. Use a new negcurv.WarmStart()"
        )


def recall(warm: WarmStart | None, run: Run) -> State:
    """Return the state that `run` starts with. All ranks return one that gives the same plans."""
    memory, space, options = warm._memory if warm else {}, run.space, run.options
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
    if tests_change or space.any(memory["units"] != units_of(run)):
        descent = structure_only(descent)
    return {"descent": descent}


def remember(warm: WarmStart, run: Run, result: OptimizeResult) -> None:
    """Keep what is known of H and what that has cost, less all that describes the run's course."""
    if not (result.success or (result.status in PAUSES and result.nit)):
        return
    descent, earlier = run.state()["descent"], warm._memory.get("descent")
    work, candidate, factors = descent["work"], descent["candidate"], descent["factors"]
    cost, had_factor = work["cost"], earlier and earlier["factors"]["values"]
    # Many solves can share the cost of a search, but each may need new values. If those are dear
    # beside a solve that began without them, as for a dense H, the next must justify them alone.
    is_dear = candidate and cost - work["inherited"] < DEFAULT.search_wait * candidate["cost"]
    if is_dear and not (had_factor or work["forced"]):
        cost, factors = 0, factors | {"values": None}
    account = {key: work[key] for key in _LASTING_WORK} | {"cost": cost, "inherited": cost}
    known = {key: descent[key] for key in ("setting", "candidate", "pairs")}
    known |= {"factors": factors, "work": account, "cost_before": cost}
    solves = warm._memory.get("solves", 0) + 1
    warm._memory = {"n": run.space.n, "units": units_of(run), "solves": solves, "descent": known}


def units_of(run: Run) -> int | None:
    """Return a number that changes with the solver's variables."""
    return checksum(run.record.units.unit) if run.record.units else None


def structure_only(descent: State) -> State:
    """Return the structure of H without its values or pairs. It holds in any units."""
    kept = {key: descent[key] for key in ("setting", "candidate", "work") if key in descent}
    return kept | {"factors": descent.get("factors", {}) | {"values": None}}
