"""What the user is told: the outcome, the callback, and the lines of `verbose`."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from negcurv.evaluation.box import Box
from negcurv.least_squares.loop import Convergence, Marquardt, optimality
from negcurv.least_squares.residuals import Linearization
from negcurv.result import Halt, Status
from negcurv.solver.standalone import Checked

Observer = Callable[[Linearization, int, int], None]

# SciPy's status, and the message.
_SUCCESSES = {
    Convergence.GTOL: (1, "`gtol` termination condition is satisfied"),
    Convergence.FTOL: (2, "`ftol` termination condition is satisfied"),
    Convergence.XTOL: (3, "`xtol` termination condition is satisfied"),
    Convergence.FTOL_AND_XTOL: (4, "Both `ftol` and `xtol` termination conditions are satisfied"),
    Convergence.ROUNDING: (3, "What is left to gain is within the rounding error of the residuals"),
    Convergence.NOISE: (2, "No step lowers the cost, and the Gauss-Newton step promises little"),
    Convergence.NEWTON: (2, "No step lowers the cost, and Newton's step promises little"),
}
_VERDICTS = {
    "verified": ", and the check found no negative curvature.",
    "screened": ", and the quick check met no negative curvature, though it may have missed some.",
    "inconclusive": ", but the curvature check could not decide ({}), so this may be a saddle.",
    "unchecked": ". Curvature was not checked, so this may be a saddle.",
}
_BUDGETS = Status.MAXFUN, Status.MAX_TIME
_MAX_NFEV = (
    "The maximum number of function evaluations is exceeded. Raise max_nfev, or start again from"
    " result.x."
)
_HEADINGS = "Iteration", "Total nfev", "Cost", "Cost reduction", "Step norm", "Optimality"


def outcome(fit: Marquardt, halt: Halt | None) -> dict[str, Any]:
    """Return the fields of the result that say how the `fit` ended."""
    checked = fit.checked
    if fit.convergence is None:
        assert halt is not None
        status = 0 if halt.status in _BUDGETS else -2 if halt.status is Status.CALLBACK else -1
        message, checked = _MAX_NFEV if halt.status is Status.MAXFUN else str(halt), Checked()
    else:
        if halt is not None:
            cause = "budget" if halt.status in _BUDGETS else "noisy products"
            checked = Checked("inconclusive", cause)
        status, message = _SUCCESSES[fit.convergence]
        message += _VERDICTS[checked.second_order].format(checked.inconclusive_cause)
        if (idle := np.flatnonzero(fit.idle)).size:
            names = ", ".join(f"x[{i}]" for i in idle[:5])
            more = f" and {idle.size - 5} more" if idle.size > 5 else ""
            message += f" Here the residuals hardly depend on {names}{more}."
    return {
        "status": status,
        "success": status > 0,
        "message": message,
        "second_order": checked.second_order,
        "inconclusive_cause": checked.inconclusive_cause,
        "curvature_tolerance": checked.curvature_tolerance,
    }


def call_back(callback: Callable[..., Any]) -> Observer:
    """Return an observer that calls `callback` in whichever of SciPy's two forms it has."""
    wants_result = takes_result(callback)

    def observe(point: Linearization, nit: int, nfev: int) -> None:
        x, r = point.x.copy(), point.r.copy()
        try:
            if wants_result:
                fields = OptimizeResult(x=x, fun=r, cost=point.cost, nit=nit, nfev=nfev)
                callback(intermediate_result=fields)
            else:
                callback(x)
        except StopIteration:
            raise Halt(Status.CALLBACK) from None

    return observe


def takes_result(callback: Callable[..., Any]) -> bool:
    try:
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    except (TypeError, ValueError):
        return False


class IterationTable:
    """Prints a line for the `start` and for each iterate, under SciPy's headings."""

    def __init__(self, start: Linearization, nfev: int, box: Box | None):
        self._x, self._cost, self._box = start.x, start.cost, box
        print("".join(f"{heading:^15}" for heading in _HEADINGS))
        self(start, 0, nfev)

    def __call__(self, point: Linearization, nit: int, nfev: int) -> None:
        changes = self._cost - point.cost, np.linalg.norm(point.x - self._x)
        cells = [nit, nfev, f"{point.cost:.4e}", *(f"{c:.2e}" if nit else "" for c in changes)]
        cells.append(f"{optimality(point, self._box):.2e}")
        print("".join(f"{cell:^15}" for cell in cells), flush=True)
        self._x, self._cost = point.x, point.cost


def summarize(result: OptimizeResult, first_cost: float) -> None:
    """Print the outcome and the counts."""
    print(
        f"{result.message}\nFunction evaluations {result.nfev}, initial cost {first_cost:.4e},"
        f" final cost {result.cost:.4e}, first-order optimality {result.optimality:.2e}."
    )
