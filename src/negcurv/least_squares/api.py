"""The public call, and its result."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import Space
from negcurv.evaluation.budget import Budget
from negcurv.least_squares import arguments, report
from negcurv.least_squares.arguments import UNSET, WithArguments, require_one_of
from negcurv.least_squares.differences import SCHEMES
from negcurv.least_squares.inverses import inverses
from negcurv.least_squares.loop import Marquardt, optimality
from negcurv.least_squares.loss import Loss
from negcurv.least_squares.residuals import Linearization, ResidualFunction
from negcurv.options import resolve
from negcurv.result import Halt

# The default max_nfev is SciPy's 100 n, and this many more for a long valley in few variables.
_SPARE_CALLS = 1000
# A start on a bound where the model is singular moves in by this part of its size, as in SciPy.
_INSIDE = 1e-10


def least_squares(
    fun: Callable[..., ArrayLike],
    x0: ArrayLike,
    jac: Callable[..., Any] | str = "2-point",
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    ftol: float | None = UNSET,
    xtol: float | None = UNSET,
    gtol: float | None = UNSET,
    x_scale: ArrayLike | str | None = None,
    loss: Callable[[Array], ArrayLike] | str = "linear",
    f_scale: float = 1.0,
    diff_step: ArrayLike | None = None,
    tr_solver: str | None = None,
    tr_options: dict[str, Any] | None = None,
    jac_sparsity: Any = None,
    max_nfev: int | None = None,
    verbose: int = 0,
    args: Any = (),
    kwargs: dict[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    workers: Any = None,
    *,
    check_curvature: bool | str | None = None,
    max_time: float | None = None,
    seed: Any = 0,
) -> OptimizeResult:
    """Minimize ½ Σ ρ(rᵢ(x)²) within bounds, and check the true Hessian before reporting success.

    It takes the arguments of `scipy.optimize.least_squares`, in the same order.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args, **kwargs)`` returns the m residuals. Where one is not finite, the fit steps
        back. There may be fewer residuals than variables.
    x0 : array_like
        The start, with n entries, within the bounds.
    jac : callable, "2-point", "3-point" or "cs", optional
        A function with the arguments of `fun` that returns the m by n Jacobian J as an array, a
        sparse matrix or a LinearOperator with ``matvec`` and ``rmatvec``. Otherwise J comes from
        differences, and "2-point" changes to "3-point" for the last steps.
    bounds : (lower, upper) or scipy.optimize.Bounds, optional
        Each side is a number or has n entries. No call leaves them. Equal bounds fix a variable.
    method, tr_solver, tr_options : optional
        They select SciPy's own algorithms, and do nothing here.
    ftol : float or None, optional
        The fit has converged when the Gauss-Newton step would lower the cost by at most this part
        of it. The default is 1e-11 for up to 128 variables, and 1e-8 for more. None turns a test
        off.
    xtol, gtol : float or None, optional
        It has also converged when that step s has ``norm(s) < xtol * (xtol + norm(x))``, or when
        ``optimality < gtol``. These tests depend on units, and are off by default.
    x_scale : array_like or "jac", optional
        The typical size of each variable. By default the norms of J's columns give the scales.
    loss : str or callable, optional
        ρ: "linear", "soft_l1", "huber", "cauchy" or "arctan", or a function of z = r² that returns
        ρ, ρ′ and ρ″ in an array of shape (3, m).
    f_scale : float, optional
        The size C of residual at which a robust loss sets in. The loss is C² ρ(r² / C²).
    diff_step : array_like, optional
        The steps of differences, over ``abs(x)``. By default each column finds its own.
    jac_sparsity : array_like or sparse matrix, optional
        The entries of J that may be nonzero. Differences then take one call for each group of
        columns that share no row, and J is sparse.
    max_nfev : int, optional
        The most calls of `fun`, apart from those for differences. The default is 100 n + 1000.
    verbose : {0, 1, 2}, optional
        Print nothing, the outcome, or each iteration too.
    args, kwargs : optional
        Further arguments of `fun` and `jac`.
    callback : callable, optional
        Called after each step, as ``callback(x)`` or, if that is the name of its one argument,
        with an ``intermediate_result`` that has ``x``, ``fun``, ``cost``, ``nit`` and ``nfev``. It
        may raise StopIteration.
    workers : int or callable, optional
        A function like `map`, or a number of processes, for the calls that differences make.
    check_curvature, max_time, seed : optional
        As for `minimize`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With SciPy's ``x``, ``cost``, ``fun``, ``jac``, ``grad``, ``optimality``, ``active_mask``,
        ``nfev``, ``njev``, ``status``, ``message`` and ``success``. The status is 1 to 4 for
        success, 0 if a budget ran out, -1 for a wrong Jacobian or a stall, and -2 if the callback
        ended the fit. ``nit``, ``second_order``, ``inconclusive_cause``, ``curvature_tolerance``
        and ``hess_inv`` are as for `minimize`. ``covariance`` is an operator like ``hess_inv`` for
        the inverse of ``jac.T @ jac``, which is not scaled by the residuals' variance.

    Raises
    ------
    TypeError, ValueError
        If an argument, or what one of the functions returns, is not valid, or if the residuals or
        J are not finite at `x0`.
    """
    require_one_of("method", method, ("trf", "dogbox", "lm"))
    require_one_of("tr_solver", tr_solver, (None, "exact", "lsmr"))
    require_one_of("verbose", verbose, (0, 1, 2))
    if not callable(jac):
        require_one_of("jac", jac, SCHEMES, " or a callable")
    if max_nfev is not None and not max_nfev > 0:
        raise ValueError(f"`max_nfev` must be None or a positive integer, not {max_nfev!r}")
    options = resolve(check_curvature=check_curvature, max_time=max_time, seed=seed)
    x = arguments.read_start(x0)
    box, scale = arguments.read_box(bounds, x), arguments.read_scale(x_scale, x)
    tolerances, steps = (
        arguments.read_tolerances(ftol, xtol, gtol),
        arguments.read_steps(diff_step, x),
    )
    calls = 100 * x.size + _SPARE_CALLS if max_nfev is None else max_nfev
    budget = Budget(Space(x.size), options.max_time, maxfun=calls)
    function = ResidualFunction(
        WithArguments(fun, args, kwargs),
        WithArguments(jac, args, kwargs) if callable(jac) else jac,
        Loss(loss, f_scale),
        box,
        np.ones(x.size) if scale is None else scale,
    )
    observers = [report.call_back(callback)] if callback is not None else []
    with np.errstate(all="ignore"), arguments.mapper(workers) as apply:
        start = _start(function, x, jac_sparsity, steps, apply)
        if verbose == 2:
            observers.insert(0, report.IterationTable(start, function.nfev, box))
        fit, first_cost = Marquardt(function, start, tolerances, options, observers), start.cost
        del start
        function.limit(budget)
        try:
            fit.run(scale)
            outcome = report.outcome(fit, None)
        except Halt as halt:
            outcome = report.outcome(fit, halt)
        function.release()
        result = _result(fit, outcome)
    if verbose:
        report.summarize(result, first_cost)
    return result


def _start(
    function: ResidualFunction, x: Array, sparsity: Any, steps: Array | None, apply: Any
) -> Linearization:
    """Return the first iterate, whatever the budget, so that there is a result."""
    box = function.box
    for place in [x] + ([box.interior(x, _INSIDE * np.maximum(np.abs(x), 1))] if box else []):
        trial = function.at(place)
        if function.scheme:
            function.use_differences(sparsity, steps, apply)
        if math.isfinite(trial.cost) and (start := function.linearize(trial)):
            return start
    if not (finite := np.isfinite(trial.r)).all():
        i = finite.argmin()
        raise ValueError(f"Residuals are not finite in the initial point: {i} is {trial.r[i]}")
    what = "Jacobian" if math.isfinite(trial.cost) else "cost"
    raise ValueError(f"The {what} is not finite in the initial point, or its square overflows")


def _result(fit: Marquardt, outcome: dict[str, Any]) -> OptimizeResult:
    function, point, box = fit.function, fit.point, fit.function.box
    weights = np.maximum(point.terms.curvatures, EPS)
    result = OptimizeResult(
        x=point.x.copy(),
        cost=point.cost,
        fun=point.r,
        jac=point.jacobian.weighted(weights),
        grad=point.g,
        optimality=optimality(point, box),
        active_mask=box.active_mask(point.x, point.g) if box else np.zeros(point.x.size, int),
        nfev=function.nfev,
        njev=function.njev,
        nit=fit.nit,
        **outcome,
    )
    result.update(inverses(function, point, weights, fit.equations, result))
    return result
