"""The ASE optimizer. ASE's own loop runs it, and so writes the log and calls the observers."""

import math
import warnings
from collections.abc import Callable, Generator
from typing import Any, NamedTuple

import numpy as np
from ase.optimize.optimize import Optimizer
from scipy.optimize import OptimizeResult

from negcurv.api import minimize
from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective
from negcurv.hessian.forms import make_hessian
from negcurv.options import Options, resolve
from negcurv.result import Status
from negcurv.solver.loop import Run

Iterates = Generator[Array | OptimizeResult, None, None]


class _State(NamedTuple):
    """A configuration as ASE shows it, by which a change from outside is noticed."""

    x: Array
    energy: float
    gradient: Array

    def matches(self, other: "_State | None") -> bool:
        # Setting a cell filter's coordinates and reading them back changes their last digits.
        return other is not None and np.allclose(np.hstack(self), np.hstack(other), 0, 1e-9)


class NegCurv(Optimizer):
    """Relax atoms to a local minimum, and leave any saddle point on the way.

    ``run(fmax, steps)`` and ``irun`` report convergence when the force on each atom is below
    `fmax` and the curvature check finds no way down. The forces must be the gradient of the
    energy, which those of a nudged elastic band are not.

    Parameters
    ----------
    atoms : ase.Atoms or filter
        It may have constraints.
    restart : None
        Restart files are not supported.
    logfile, trajectory, append_trajectory, **kwargs
        As for any ASE optimizer.
    maxstep : float, optional
        The furthest that an atom moves in one step. The default is ASE's, 0.2 Å.
    check_curvature : bool or "quick", optional
    seed : int or None, optional
        As for `negcurv.minimize`.

    Attributes
    ----------
    second_order : str
        The verdict on the current positions, as in the result of `negcurv.minimize`.
    """

    def __init__(
        self,
        atoms: Any,
        restart: None = None,
        logfile: Any = "-",
        trajectory: Any = None,
        append_trajectory: bool = False,
        *,
        maxstep: float | None = None,
        check_curvature: bool | str = True,
        seed: int | None = 0,
        **kwargs: Any,
    ):
        self._descent: Iterates | None = None
        # Before ASE's constructor, which deletes an old trajectory.
        if restart is not None:
            raise ValueError("NegCurv has no restart file. Start from the trajectory's last image")
        self.maxstep = self.defaults["maxstep"] if maxstep is None else maxstep
        if not self.maxstep > 0:
            raise ValueError(f"maxstep must be positive, not {maxstep!r}")
        self._checks = resolve(check_curvature=check_curvature, seed=seed).check_curvature
        self._check_options = {"check_curvature": check_curvature, "seed": seed}
        self.second_order = "unchecked"
        #: The coordinates last given to ASE, where the last step ended, and where the check ran.
        self._placed: Array | None = None
        self._reached: _State | None = None
        self._checked: _State | None = None
        #: The step along negative curvature that the check found, if it found one.
        self._escape: Array | None = None
        super().__init__(
            atoms,
            logfile=logfile,
            trajectory=trajectory,
            append_trajectory=append_trajectory,
            **kwargs,
        )

    def step(self) -> None:
        """Move the atoms to the next iterate. That may take several force calls."""
        here = self._state()
        self.second_order, target = "unchecked", None
        if not here.matches(self._reached):
            self._end_descent()
        try:
            escapes = self._escape is not None and here.matches(self._checked)
            target = self._escape if escapes else self._descend(here.x)
        finally:
            self._escape = self._checked = None
            if target is None:
                self._end_descent()
            self._place(here.x if target is None else target)
        self._reached = self._state()

    def gradient_converged(self, gradient: Array) -> bool:
        """Say whether the forces are below `fmax`, at a point with no way down."""
        if not super().gradient_converged(gradient):
            return False
        self._end_descent()
        if self._checks and not (here := self._state()).matches(self._checked):
            try:
                self._check(here)
            finally:
                self._place(here.x)
            self._checked = here
        return self._escape is None

    def close(self) -> None:
        """Let go of the files and of what the optimizer has learnt."""
        self._end_descent()
        super().close()

    def _descend(self, x: Array) -> Array | None:
        """Return the next iterate, or None if there is none."""
        found = next(self._descent) if self._descent else None
        # A run that has stalled would stall again. Any other may have had an earlier fmax.
        if found is None or (
            isinstance(found, OptimizeResult) and found.status is not Status.STALLED
        ):
            self._end_descent()
            # ASE's test on fmax ends the descent, before this tolerance on each component can.
            gtol = (self.fmax or 0.0) / 2
            options = resolve(gtol=gtol, check_curvature=False, **self._step_limit())
            self._descent = _iterates(self._evaluate, x, options)
            found = next(self._descent)
        if not isinstance(found, OptimizeResult):
            return found
        if not found.success:
            warnings.warn(f"NegCurv cannot go on. {found.message}", RuntimeWarning, stacklevel=3)
        self.max_steps = self.nsteps  # Ends ASE's loop.
        return None

    def _check(self, here: _State) -> None:
        """Run the solver where its gradient test holds, so that any step it takes is an escape."""

        def stop(x: Array) -> None:
            raise StopIteration

        options: dict[str, Any] = self._check_options | self._step_limit()
        result = minimize(
            self._evaluate, here.x, jac=True, gtol=self.fmax, callback=stop, **options
        )
        self._escape = result.x if result.status is Status.CALLBACK else None
        self.second_order = result.second_order
        if self._escape is None and not result.success:
            self.second_order = "inconclusive"
            message = f"The forces are below fmax, but the curvature check failed. {result.message}"
            warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _step_limit(self) -> dict[str, Any]:
        # The solver limits each of an atom's three components.
        return {"norm": np.inf, "max_step": self.maxstep / math.sqrt(3)}

    def _state(self) -> _State:
        target = self.optimizable
        gradient, self._placed = target.get_gradient(), target.get_x()
        return _State(self._placed, target.get_value(), gradient)

    def _evaluate(self, x: Array) -> tuple[float, Array]:
        self._place(x)
        # Forces first: a calculator that is asked for them gives the energy too.
        gradient = self.optimizable.get_gradient()
        return self.optimizable.get_value(), gradient

    def _place(self, x: Array) -> None:
        # Setting the same coordinates again could cost a force call, through rounding.
        if self._placed is None or not np.array_equal(x, self._placed):
            self._placed = x.copy()
            self.optimizable.set_x(x.copy())

    def _end_descent(self) -> None:
        if self._descent is not None:
            self._descent.close()
            self._descent = None


def _iterates(fun: Callable[[Array], Any], x0: Array, options: Options) -> Iterates:
    """Yield each iterate of a run, and then its result."""
    budget = Budget(space := Space(x0.size), maxiter=options.maxiter)
    objective = Objective(fun, True, (), space, budget)
    run = Run(objective, make_hessian(None, None, (), objective, space, budget), options)
    for _ in run.iterate(x0.copy):
        yield run.user_x()
    yield run.result()
