"""The ASE optimizer. ASE's own loop runs it, and so writes the log and calls the observers."""

import math
import pickle
import warnings
from collections.abc import Generator
from typing import Any, NamedTuple

import numpy as np
from ase.constraints import MirrorForce, MirrorTorque
from ase.filters import UnitCellFilter
from ase.optimize.optimize import Optimizer
from ase.parallel import broadcast
from scipy.optimize import Bounds, OptimizeResult

from negcurv.api import minimize
from negcurv.ase.chart import Chart
from negcurv.ase.geometry import Geometry, atoms_of
from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective
from negcurv.hessian.forms import make_hessian
from negcurv.options import Options, resolve
from negcurv.result import Status
from negcurv.solver.loop import Run

#: Moves the atoms and yields None for each step, and at last yields why it has ended.
Steps = Generator[Status | None, None, None]

_FILTER_SETTINGS = "index", "mask", "constant_volume", "hydrostatic_strain", "scalar_pressure"
_BOND_LENGTH = 1.0  # Å
_OUT_OF_STEPS = Status.MAXITER, "The steps ran out before the forces fell below fmax."
_FAILURES = {
    Status.NONFINITE: "the energy or the forces are not finite. Look for atoms that overlap",
    Status.UNBOUNDED: "the energy falls without limit",
}
_INACCURATE = (
    "The forces may be too noisy, or not the gradient of the energy. Tighten the calculator's"
    " convergence, or raise fmax"
)
_DOUBTS = {
    "iteration limit": "The search for negative curvature did not converge",
    "noisy products": "The forces are too noisy to show the curvature. Tighten the calculator's"
    " convergence",
    "unconfirmed curvature": "The forces show negative curvature, but the energy does not fall"
    " along it. Lower fmax, or tighten the calculator's convergence",
}


class NegCurv(Optimizer):
    """Relax atoms to a local minimum, and leave any saddle point on the way.

    ``run(fmax, steps)`` and ``irun`` report convergence when the force on each atom is below
    `fmax`, the constraints hold, and no direction of negative curvature lowers the energy.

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
    result : scipy.optimize.OptimizeResult or None
        Where the last run ended, for `negcurv.smallest_eigenpairs`. Its ``x`` is the flat positions
        of `atoms`, and its counts are those of the final check.

    Raises
    ------
    ValueError
        For what seeks a saddle point, such as a nudged elastic band or ``MirrorForce``, and for a
        cell filter's mask that is not symmetric, or that fixes an axis under ``constant_volume``.

    Warns
    -----
    RuntimeWarning
        If a run cannot go on, or if its verdict is "inconclusive".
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
        self._descent: Steps | None = None  # To drop the generator ends its run.
        # Before ASE's constructor, which deletes an old trajectory.
        if restart is not None:
            raise ValueError("NegCurv has no restart file. Start from the trajectory's last image")
        self.maxstep = self.defaults["maxstep"] if maxstep is None else maxstep
        self._limit()
        _refuse_unsupported(atoms)
        resolve(check_curvature=check_curvature, seed=seed)
        self.result: OptimizeResult | None = None
        #: Where the last step ended, and where the last check ran and for which `fmax`.
        self._reached: _Situation | None = None
        self._checked: tuple[_Situation, float] | None = None
        self._ending = _OUT_OF_STEPS
        super().__init__(atoms, None, logfile, trajectory, append_trajectory, **kwargs)
        if seed is None:  # Every rank runs the optimizer, and all must take the same steps.
            seed = broadcast(np.random.SeedSequence().entropy, comm=self.comm)
        self._check_options = {"check_curvature": check_curvature, "seed": seed}

    @property
    def second_order(self) -> str:
        """The verdict, as from `negcurv.minimize`. It is "unchecked" once the atoms change."""
        holds = self._checked and self._checked[0].setup == _setup(self.atoms)
        return self.result.second_order if holds and self.result else "unchecked"

    def step(self) -> None:
        """Move the atoms to the next iterate. That may take several force calls."""
        _refuse_unsupported(self.atoms)
        self._checked, self._ending, geometry = None, _OUT_OF_STEPS, Geometry(self.atoms)
        if not geometry.is_feasible():
            self._descent = None
            return geometry.satisfy()
        if not self._situation().matches(self._reached):
            self._descent = None
        try:
            self._descend()
        except BaseException:
            self._descent = None
            geometry.restore()
            raise
        self._reached = self._situation()

    def gradient_converged(self, gradient: Array) -> bool:
        """Say whether the forces are below `fmax`, and the curvature check finds nothing lower."""
        if not (super().gradient_converged(gradient) and Geometry(self.atoms).is_feasible()):
            if self.nsteps >= self.max_steps:
                self._note_unfinished()
            return False
        last, fmax = self._checked or (None, None)
        if not (fmax == self.fmax and self._situation().matches(last)):
            self._check()
        assert self.result is not None
        if self.result.second_order == "inconclusive":
            warnings.warn(self.result.message, RuntimeWarning, stacklevel=2)
        return self.result.status is not Status.CALLBACK

    def close(self) -> None:
        """Let go of the files and of what the optimizer has learnt."""
        self._descent = None
        super().close()

    def _descend(self) -> None:
        # A run that has failed would fail again. One that has succeeded had an earlier fmax.
        ending = next(self._descent) if self._descent else Status.SUCCESS
        if ending in (Status.SUCCESS, Status.MAXITER):
            # ASE's test on fmax ends the descent, before this tolerance on each component can.
            options = resolve(gtol=(self.fmax or 0) / 2, check_curvature=False, **self._limit())
            self._descent = _iterate(Chart(self.atoms), options)
            ending = next(self._descent)
        if ending is None:
            return
        self._descent = None
        if ending is Status.SUCCESS and not self.fmax:
            return  # `step` was called by itself, where no force is left.
        cause = _FAILURES.get(ending, f"no step lowers the energy or the forces. {_INACCURATE}")
        self._ending = ending or Status.STALLED, f"NegCurv cannot go on: {cause}."
        self.max_steps = self.nsteps  # Ends ASE's loop.
        warnings.warn(self._ending[1], RuntimeWarning, stacklevel=3)

    def _check(self) -> None:
        """Run the solver where its gradient test holds, so that any step it takes is an escape."""

        def stop(x: Array) -> None:
            raise StopIteration

        _refuse_unsupported(self.atoms)
        self._descent, self._checked, chart = None, None, Chart(self.atoms)
        # The forces that are left give a rigid rotation a curvature of about their size over a bond
        # length, of either sign. To follow it would gain nothing, and never end.
        shift = self.optimizable.gradient_norm(chart(chart.origin)[1]) / _BOND_LENGTH
        options = {"gtol": self.fmax, "callback": stop} | self._check_options | self._limit()
        result = _solve(chart, shift, **options)
        if result.get("curvature_tolerance") is not None:
            result.curvature_tolerance += shift
        result.hess_inv = _solve(chart, gtol=self.fmax, maxiter=0, check_curvature=False).hess_inv
        if result.status is Status.CALLBACK:
            self._descent = _escape(chart, result.x)
            result.message = "The atoms are at a saddle point. The next step goes to result.x."
        elif result.second_order == "inconclusive" or not result.success:
            cause = _DOUBTS.get(result.inconclusive_cause, _INACCURATE)
            if len(getattr(atoms_of(self.atoms), "constraints", ())) > 1:
                cause += ". Constraints that undo each other do this too, so list FixInternals last"
            result.second_order = "inconclusive"
            result.message = (
                "The forces are below fmax, but the curvature check is inconclusive, so this may be"
                f" a saddle point. {cause}."
            )
        # This also leaves the calculator with the results that ase.io.write saves.
        self._reached = self._situation()
        self.result, self._checked = result, (self._reached, self.fmax)

    def _note_unfinished(self) -> None:
        self._checked = None
        self.result = _solve(Chart(self.atoms), gtol=0, maxiter=0, check_curvature=False)
        self.result.update(success=False, status=self._ending[0], message=self._ending[1])

    def _limit(self) -> dict[str, Any]:
        if not self.maxstep > 0:
            raise ValueError(f"maxstep must be positive, not {self.maxstep!r}")
        # The solver limits each of an atom's three components.
        return {"norm": np.inf, "max_step": self.maxstep / math.sqrt(3)}

    def _situation(self) -> "_Situation":
        gradient = self.optimizable.get_gradient()
        values = np.hstack([gradient, self.optimizable.get_value(), self.maxstep])
        return _Situation(_setup(self.atoms), values)


class _Situation(NamedTuple):
    """All that a step or a verdict rests on, by which a change from outside is noticed."""

    setup: list[Any]
    values: Array

    def matches(self, other: "_Situation | None") -> bool:
        if other is None or self.setup != other.setup:
            return False
        # A calculator that runs again may give other last digits.
        return np.allclose(self.values, other.values, rtol=0, atol=1e-9)


def _setup(target: Any) -> list[Any]:
    """Return what defines the energy and the allowed steps. It takes no force call."""
    if (atoms := atoms_of(target)) is None:
        return target.__ase_optimizable__().get_x().tolist()
    arrays = [atoms.numbers, atoms.positions, atoms.cell.array, atoms.pbc]
    arrays += [getattr(target, name) for name in _FILTER_SETTINGS if hasattr(target, name)]
    setup = [atoms.calc, *(np.asarray(array).tobytes() for array in arrays)]
    for constraint in atoms.constraints:
        try:
            setup.append(pickle.dumps(constraint.todict()))
        except Exception:  # A user's own constraint need not describe itself.
            setup.append(constraint)
    return setup


def _iterate(chart: Chart, options: Options) -> Steps:
    """Move the atoms through the iterates of a run."""
    budget = Budget(space := Space(chart.origin.size))
    objective = Objective(chart, True, (), space, budget)
    run = Run(objective, make_hessian(None, None, (), objective, space, budget), options)
    for _ in run.iterate(chart.origin.copy):
        chart.advance(run.user_x())
        yield None
    yield run.result().status


def _escape(chart: Chart, u: Array) -> Steps:
    chart.advance(u)
    yield from (None, Status.SUCCESS)


def _solve(chart: Chart, shift: float = 0.0, **options: Any) -> OptimizeResult:
    """Minimize from the chart's origin, with `shift` added to the Hessian's diagonal."""

    def shifted(u: Array) -> tuple[Any, Array]:
        (f, gradient), step = chart(u), u - chart.origin
        # In the calculator's own types, which tell its precision.
        pull = (shift * step).astype(gradient.dtype)
        return f + float(pull @ step) / 2, gradient + pull

    # As bounds, fixed coordinates add no eigenvalues of 0.
    sides = (np.where(chart.fixed, chart.origin, side) for side in (-np.inf, np.inf))
    return minimize(shifted, chart.origin, jac=True, bounds=Bounds(*sides), **options)


def _refuse_unsupported(target: Any) -> None:
    constraints = getattr(atoms_of(target), "constraints", [])
    climbs = [c for c in constraints if isinstance(c, MirrorForce | MirrorTorque)]
    # Nudged elastic bands and the dimer method. Importing them is slow.
    if any(kind.__module__.startswith("ase.mep") for kind in type(target).__mro__):
        climbs.append(target)
    if climbs:
        raise ValueError(
            f"NegCurv cannot honour {type(climbs[0]).__name__}, whose forces lead to a saddle point"
            " and are not the gradient of an energy. Use ASE's FIRE or BFGS"
        )
    if not isinstance(target, UnitCellFilter):
        return
    if not np.array_equal(target.mask, target.mask.T):
        raise ValueError(
            "NegCurv cannot honour a mask that is not symmetric: the filter shows the stress of one"
            " shear and applies the other. Give the mask as six Voigt components"
        )
    if target.constant_volume and 0 < np.count_nonzero(target.mask.diagonal()) < 3:
        raise ValueError(
            "NegCurv cannot honour constant_volume with a mask that fixes an axis: the filter's"
            " forces then vanish only where the volume has relaxed. Drop one of the two"
        )
