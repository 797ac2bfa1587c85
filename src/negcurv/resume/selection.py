"""Which parts of a run's state still hold when the problem or its units change."""

from negcurv.backend.resumable import State
from negcurv.interop.scaling import Scaling
from negcurv.result import Status
from negcurv.second_order.answer import checksum
from negcurv.tuning import DEFAULT

#: Endings that say nothing against the problem or against what the run has learnt.
PAUSES = Status.MAXITER, Status.MAXFUN, Status.MAX_PRODUCTS, Status.MAX_TIME, Status.CALLBACK
_LASTING_WORK = (
    *("run_length", "structure", "next_probe", "failures", "form", "price", "complete"),
    *("unshifted", "doubted", "fresh_iterations", "wasted", "exact_steps"),
)


def units_of(scaling: Scaling | None) -> int | None:
    """Return a number that changes with the solver's variables."""
    return checksum(scaling.unit) if scaling else None


def for_another_problem(descent: State, earlier: State) -> State:
    """Return what is known of H and what that has cost, less all that describes a run's course.

    `earlier` is what this function gave the run, or is empty.
    """
    work, candidate, factors = descent["work"], descent["candidate"], descent["factors"]
    cost, had_factor = work["cost"], earlier and earlier["factors"]["values"]
    # Many solves can share the cost of a search, but each may need new values. If those are dear
    # beside a solve that began without them, as for a dense H, the next must justify them alone.
    is_dear = candidate and cost - work["inherited"] < DEFAULT.search_wait * candidate["cost"]
    if is_dear and not (had_factor or work["forced"]):
        cost, factors = 0, factors | {"values": None}
    account = {key: work[key] for key in _LASTING_WORK} | {"cost": cost, "inherited": cost}
    known = {key: descent[key] for key in ("setting", "candidate", "pairs")}
    return known | {"factors": factors, "work": account, "cost_before": cost}


def structure_only(descent: State) -> State:
    """Return the structure of H without its values or pairs. It holds in any units."""
    kept = {key: descent[key] for key in ("setting", "candidate", "work") if key in descent}
    return kept | {"factors": descent.get("factors", {}) | {"values": None}}
