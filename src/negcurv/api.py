"""The public calls: check the arguments, assemble the parts, run."""

import inspect
import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from negcurv.backend.distributed import raise_together
from negcurv.backend.space import Space
from negcurv.call import Blocks, Call
from negcurv.derivatives import DerivativeCheck
from negcurv.evaluation import arguments
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective
from negcurv.evaluation.sizes import initial_sizes
from negcurv.hessian.derivatives import compare
from negcurv.hessian.forms import make_hessian
from negcurv.hessian.operator import NoMatrix
from negcurv.interop.args import apply_args
from negcurv.interop.change import Change
from negcurv.interop.shapes import read_start, start_for
from negcurv.options import DEFAULT, Stream, resolve, suggest
from negcurv.resume.warm_start import WarmStart

# Options of SciPy's L-BFGS-B, BFGS and Newton-CG that set something that this solver has not.
_IGNORED = ("iprint", "workers", "c1", "c2", "xrtol", "hess_inv0")


def minimize(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool | str | None = None,
    hessp: Callable[..., Any] | None = None,
    hess: Callable[..., Any] | str | None = None,
    method: str = "adaptive",
    preset: str | None = None,
    directions: str | None = None,
    memory: int | None = None,
    gtol: float | None = None,
    tol: float | None = None,
    norm: float = 2,
    x_scale: ArrayLike | None = None,
    max_step: float | None = None,
    check_curvature: bool | str | None = None,
    preconditioner: Any = DEFAULT,
    hess_sparsity: Any = None,
    maxiter: int | None = None,
    maxfun: int | None = None,
    max_time: float | None = None,
    max_products: int | None = None,
    max_vectors: int | None = None,
    threads: int | None = None,
    callback: Callable[..., Any] | None = None,
    disp: bool | None = False,
    seed: int | np.random.Generator | None = 0,
    comm: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    ftol: float | None = None,
    xtol: float | None = None,
    maxcor: int | None = None,
    maxls: int | None = None,
    eps: ArrayLike | None = None,
    finite_diff_rel_step: ArrayLike | None = None,
    return_all: bool = False,
    warm_start: WarmStart | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **unknown: Any,
) -> OptimizeResult:
    """Find a local minimizer of a smooth function, using directions of negative curvature.

    This function is also a ``method`` for `scipy.optimize.minimize`.

    Parameters
    ----------
    fun : callable
        ``fun(x, *args) -> float``.
    x0 : array_like
        The starting point, of any shape, real or complex. It is never changed. The functions, the
        callback and the result see its shape. For z = a + ib the gradient is ∂f/∂a + i ∂f/∂b.
    args : tuple, optional
        More arguments for `fun`, `jac`, `hessp` and `hess`.
    jac : callable or True, optional
        ``jac(x, *args)`` returns the gradient; True means that `fun` returns ``(f, g)``.
        Without it, each gradient costs 2n calls of `fun`.
    hessp : callable, optional
        ``hessp(x, v, *args)`` returns H(x) v. If numba compiled it, the CG loop stays in compiled
        code. Without `hessp` or `hess`, products are differences of gradients.
    hess : callable, "2-point" or "3-point", optional
        ``hess(x, *args)`` returns a LinearOperator, a sparse matrix or an array. It is called
        once at each iterate, and is used in place of `hessp`.
    method : {"adaptive", "curvilinear", "armijo", "goldstein", "wolfe", "mukai-polak"}, optional
        The step rule.
    preset : {None, "paper"}, optional
        "paper" runs the method as published. Other keywords win over the preset.
    directions : {"krylov", "bunch-parlett", "eigen"}, optional
        How directions are found. All but "krylov" build H, and refuse n > 2000.
    memory : int, optional
        How many past values of f a step may be compared with; 0 is monotone.
    gtol, tol : float, optional
        Stop when the norm of the gradient is at most `gtol`. `tol` is SciPy's name for it. With
        neither, that norm must be at most 1e-5 and Newton's step must be negligible in any units,
        or else any further decrease must be below the noise in f.
    norm : {2, numpy.inf}, optional
        The norm for `gtol`, `max_step` and ``result.gnorm``.
    x_scale : float or array_like, optional
        The typical size of each variable. The solver works on ``x / x_scale``, but `gtol` and
        the result stay in your units.
    max_step : float, optional
        No trial point is further than this from its iterate, in units of `x_scale`.
    check_curvature : bool or "quick", optional
        Whether to look for negative curvature before reporting success. On by default. "quick"
        limits the search to about 30 products, and ends "screened" if that cuts it short.
    preconditioner : {"auto", None, "lbfgs", "banded", "sparse"}, operator or callable, optional
        An operator must apply M⁻¹ for a positive definite M. A callable gets x and returns such
        an operator. The default is "auto", or None under the paper's preset.
    hess_sparsity : array_like or sparse matrix, shape (n, n), optional
        A pattern that contains the nonzeros of H. It spares the search for one.
    maxiter : int, optional
        The most iterations. The default is the larger of 20,000 and 20 n.
    maxfun : int, optional
        The most calls of `fun`.
    max_time : float, optional
        The most seconds.
    max_products : int, optional
        The most Hessian products.
    max_vectors : int, optional
        The most memory, in vectors of length n; at least 14. The default is 40, or 64 MiB if that
        is more.
    threads : int, optional
        The most threads for the CG loop at large n. The result does not depend on it.
    callback : callable, optional
        ``callback(x)`` or ``callback(intermediate_result)``, after each iteration. It may raise
        StopIteration.
    disp : bool, optional
        Whether to print progress.
    seed : int, Generator or None, optional
        For the curvature check. It is fixed by default, so runs repeat; None draws a fresh one.
    comm : mpi4py.MPI.Comm, optional
        With it, each rank passes its slice of x, `jac` and `hessp` return slices, and `fun`
        returns the global value.
    bounds : scipy.optimize.Bounds or sequence of (low, high), optional
        Limits on the variables, with None or inf for none. `x0` is projected on them, and no call
        leaves them. `gtol` and ``result.gnorm`` then refer to the projected gradient.
    constraints : optional
        Passed by SciPy, and refused unless empty.
    ftol : float, optional
        Also stop when a step has ``f_old - f <= ftol * max(abs(f), 1)``, as in L-BFGS-B.
        The curvature check follows.
    xtol : float, optional
        Do the same when ``mean(abs(x - x_old)) <= xtol``, as in Newton-CG.
    maxcor : int, optional
        The most pairs of L-BFGS.
    maxls : int, optional
        The most trial points in one line search.
    eps, finite_diff_rel_step : float or array_like, optional
        The absolute or the relative step for differences of `fun`. By default it is fitted.
    return_all : bool, optional
        Whether the result gets ``allvecs``, a list of the start and every iterate.
    warm_start : WarmStart, optional
        What earlier solves of related problems have learnt about H. This solve adds to it.
    checkpoint : str or path, optional
        A file in which the run saves itself as it goes, and from which the same call resumes.
        Budgets, counts and ``history`` are those of each call. It is refused with `comm`.
    **unknown
        SciPy's ``iprint``, ``workers``, ``c1``, ``c2``, ``xrtol`` and ``hess_inv0`` are accepted
        and do nothing. Any other name is an error, unless its value is None.

    Returns
    -------
    scipy.optimize.OptimizeResult
        With ``x``, ``fun``, ``jac``, ``gnorm``, ``success``, ``status`` (a `Status`),
        ``message``, ``second_order``, ``inconclusive_cause``, ``curvature_tolerance``, ``history``,
        and the counts ``nit``, ``nfev``, ``njev``, ``nhev``, ``nhev_check``, ``ncg``,
        ``curvature_found`` and ``curvature_used``. A run that fails returns its best finite point.
        ``hess_inv`` is an operator for the true inverse Hessian there, which costs nothing until it
        is used. With `bounds`, ``active_mask`` is -1 for a variable on its lower bound, 1 on its
        upper, and otherwise 0.

    Raises
    ------
    TypeError, ValueError
        If an argument, or what one of the functions returns, is not valid, or if the file of
        `checkpoint` is damaged, of a later format or of another problem.
    MemoryError
        If the run cannot fit in memory.
    """
    given = dict(locals())  # The signature is the one list of the options.
    if comm is not None and not hasattr(comm, "Allreduce"):
        raise TypeError(f"comm must be an mpi4py communicator, not {type(comm).__name__}")
    try:
        _refuse_unknown(unknown)
        arguments.refuse_constraints(constraints)
        functions = arguments.check_functions(fun, jac, hess, hessp, args)
        call = Call(functions, resolve(**given), given)
    except Exception as fault:
        if comm is not None:
            raise_together(comm, fault)
        raise
    return call.run(return_all)


def solve(problem: Any, **options: Any) -> OptimizeResult:
    """Minimize a problem from `negcurv.problems.load`, `from_jax` or `from_torch`.

    Parameters
    ----------
    problem : Problem
        Anything with ``x0``, ``fun``, ``jac`` and ``hessp``, and perhaps ``bounds``.
    **options
        Keywords of `minimize`. ``x0`` starts from another point than the problem's own. For a
        problem from `from_jax` or `from_torch`, ``args`` replaces those that it was made with.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `minimize`.
    """
    if not all(hasattr(problem, name) for name in ("x0", "fun", "jac", "hessp")):
        raise TypeError(
            f"problem must have x0, fun, jac and hessp, which a {type(problem).__name__} has not."
            " Get one from negcurv.problems.load"
        )
    problem = apply_args(problem, options)
    x0 = start_for(problem, options.pop("x0", None))
    if shapes := getattr(problem, "shapes", None):
        x0 = Blocks(x0, tuple(map(tuple, shapes)))
    own = {"jac": problem.jac, "hessp": problem.hessp, "bounds": getattr(problem, "bounds", None)}
    result = minimize(problem.fun, x0, **(own | options))
    return problem.confirm(result) if hasattr(problem, "confirm") else result


def check_derivatives(
    fun: Callable[..., Any],
    x: ArrayLike,
    args: Any = (),
    *,
    jac: Callable[..., Any] | bool,
    hessp: Callable[..., Any] | None = None,
    hess: Callable[..., Any] | None = None,
    seed: int | np.random.Generator | None = 0,
) -> DerivativeCheck:
    """Test a gradient, Hessian products and their symmetry along random directions.

    It makes at most 13 calls of `fun`, 13 of `jac` and 2 products, whatever n is.

    Parameters
    ----------
    fun, args, jac, hessp, hess, seed
        As for `minimize`. Without `hessp` or `hess`, only the gradient is tested.
    x : array_like
        Where to test. A point with no symmetry hides the fewest faults.

    Returns
    -------
    DerivativeCheck
        With ``ok``, ``culprit``, ``gradient_error``, ``product_error``, ``symmetry_error`` and
        ``message``.
    """
    functions = arguments.check_functions(fun, jac, hess, hessp, args)
    if functions.jac is None:
        raise ValueError("jac must be callable or True: there is no gradient to check")
    layout, x = read_start(x, "x")
    fun, jac, hess, hessp, args = Change(layout).functions(functions)
    budget = Budget(space := Space(x.size))
    objective = Objective(fun, jac, args, space, budget)
    hessian = make_hessian(hess, hessp, args, objective, space, budget)
    point = objective.at(x)
    if not (math.isfinite(point.f) and objective.differentiate(point)):
        culprit = "gradient" if math.isfinite(point.f) else "function"
        message = f"The {culprit} is not finite at x."
        return DerivativeCheck(False, culprit, math.nan, math.nan, math.nan, message)
    objective.use_sizes(initial_sizes(x, point.f, point.g))
    try:
        return compare(objective, hessian, point, resolve(seed=seed).generator(Stream.AUDIT))
    except NoMatrix as halt:
        raise halt.__cause__ or halt from None


def _refuse_unknown(unknown: dict[str, Any]) -> None:
    for name, value in unknown.items():
        # SciPy may pass new keywords of its own, as None.
        if value is not None and name not in _IGNORED:
            known = {*inspect.signature(minimize).parameters, *_IGNORED} - {"unknown"}
            raise TypeError(f"minimize has no option {name!r}.{suggest(name, known)}")
