"""ASE's energy and forces as one function and its gradient, around one configuration.

ASE turns the calculator's forces F into A F, and adjusts positions by other rules. So it lets atoms
move where it shows no force, as under ``constant_volume``, and leaves out forces that do work, as
a fixed bond's share of the stress. Here a step s moves the atoms by Aᵀs, and the energy is reckoned
without the work of what ASE leaves out. Its gradient is then the one that `fmax` is tested on.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from ase.calculators.calculator import PropertyNotImplementedError

from negcurv.ase.geometry import Geometry
from negcurv.backend.compiled import Array


class _Sample(NamedTuple):
    """A configuration's value and gradient for the solver, and what the calculator gave there."""

    f: Any
    gradient: Array
    energy: Any
    #: The scaled positions and then the cell, and the gradient of `energy` in those.
    place: Array
    slope: Array


class Chart:
    """A function of the solver's variables u, which stand for steps from the present configuration.

    Attributes
    ----------
    origin : ndarray
        The u of that configuration. Until `advance` is called, it is ASE's own vector.
    fixed : ndarray of bool
        The coordinates that no step changes.
    """

    def __init__(self, target: Any):
        self._geometry = geometry = Geometry(target)
        self.origin, (self.fixed, self._strains) = geometry.x, geometry.freedom()
        sample = self._sample(geometry.optimizable.get_gradient())
        self._base = sample._replace(f=geometry.optimizable.get_value())

    def __call__(self, u: Array) -> tuple[Any, Array]:
        """Return f and its gradient, and leave the atoms where they were."""
        present = Geometry(self._geometry.target)
        try:
            sample = self._visit(u)
        finally:
            present.restore()
        return (sample.f, sample.gradient.copy()) if sample else (math.inf, np.full(u.size, np.nan))

    def advance(self, u: Array) -> None:
        """Move the atoms to `u`, where f is finite, and take later steps from there."""
        sample = self._visit(u)
        assert sample is not None
        self.origin, self._base, self._geometry = u, sample, Geometry(self._geometry.target)

    def _visit(self, u: Array) -> _Sample | None:
        """Move the atoms to `u` and evaluate there, unless a constraint fails so far away."""
        geometry, base, step = self._geometry, self._base, u - self.origin
        if not step.any():
            geometry.restore()
            return base
        try:
            geometry.move(step)
        except (RuntimeError, ValueError):
            return None
        new = self._sample(geometry.optimizable.get_gradient())
        moved = new.place - base.place
        if geometry.atoms:
            moved[:-3] -= np.rint(moved[:-3]) * geometry.atoms.pbc  # Some constraints wrap atoms.
        # By the trapezoid rule, whose error cancels where ASE leaves nothing out.
        shown = (new.gradient + base.gradient) @ step / 2
        left_out = np.vdot(new.slope + base.slope, moved) / 2 - shown
        f = new.energy + (float(base.f) - float(base.energy) - float(left_out))
        return new._replace(f=f)

    def _sample(self, gradient: Array) -> _Sample:
        geometry, atoms = self._geometry, self._geometry.atoms
        if atoms is None:
            energy, x = geometry.optimizable.get_value(), geometry.optimizable.get_x()
            return _Sample(energy, gradient, energy, x, gradient)
        try:
            energy = atoms.get_potential_energy(force_consistent=True, apply_constraint=False)
        except PropertyNotImplementedError:
            energy = atoms.get_potential_energy(apply_constraint=False)
        cell, virial = atoms.cell.complete().array, np.zeros((3, 3))
        if self._strains:
            virial = atoms.get_volume() * atoms.get_stress(voigt=False, apply_constraint=False)
        inverse, forces = np.linalg.inv(cell), atoms.get_forces(apply_constraint=False)
        place = np.vstack([atoms.positions @ inverse, cell])
        slope = np.vstack([-forces @ cell.T, inverse.T @ virial])
        return _Sample(energy, geometry.filtered(gradient), energy, place, slope)
