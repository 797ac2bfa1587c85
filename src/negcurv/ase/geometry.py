"""A configuration of atoms, and the steps from it that its constraints and filter allow."""

from typing import Any

import numpy as np
from ase import Atoms
from ase.constraints import FixInternals, FixScaledParametricRelations
from ase.filters import Filter, UnitCellFilter
from ase.stress import full_3x3_to_voigt_6_stress, voigt_6_to_full_3x3_stress

from negcurv.backend.compiled import Array

# In Å: what rounding does to a position, how far from its constraints a configuration may lie,
# and a step that shows what they do.
_ROUNDING, _SATISFIED, _PROBE = 1e-12, 1e-5, 1e-3
_MOST_PASSES = 100


class Geometry:
    """The configuration that `target`, which is atoms or a filter, has now.

    Attributes
    ----------
    atoms : Atoms or None
        None if `target` is an ``Optimizable`` of the user's, of which only `x` is known.
    x : ndarray
        ASE's vector of coordinates.
    """

    def __init__(self, target: Any):
        self.target, self.optimizable = target, target.__ase_optimizable__()
        self.x, self.atoms = self.optimizable.get_x(), atoms_of(target)
        self.constraints = list(self.atoms.constraints) if self.atoms else []
        self._saved = [array.copy() for array in self._arrays()]

    def restore(self) -> None:
        """Put the atoms back to the last digit, so that the calculator need not run again."""
        if self.atoms is None:
            return self.optimizable.set_x(self.x.copy())
        self.atoms.constraints[:] = self.constraints
        for array, saved in zip(self._arrays(), self._saved, strict=True):
            array[:] = saved

    def move(self, step: Array) -> None:
        """Take the allowed part of `step` from this configuration."""
        self.restore()
        if self.atoms is None:
            return self.optimizable.set_x(self.x + step)
        # As a constraint, `adjust_positions` sees a filter's step in Å.
        self.atoms.constraints.insert(0, self)
        try:
            self.optimizable.set_x(self.x + self.filtered(step))
        finally:
            del self.atoms.constraints[0]

    def adjust_positions(self, atoms: Atoms, new: Array) -> None:
        """Apply to the step the transpose of what the constraints do to forces."""
        step, is_last = new - atoms.positions, True
        for constraint in reversed(self.constraints):
            # Hookean and its like add forces. Where a projection is weighted by mass, as for bonds,
            # ASE's adjustment of positions is its transpose.
            adds = hasattr(constraint, "adjust_potential_energy")
            if adds or not _projects_orthogonally(constraint, atoms):
                continue
            before = step.copy()
            constraint.adjust_forces(atoms, step)
            if isinstance(constraint, FixInternals) and not is_last:
                # It also takes out the rigid motion, which would move atoms that are fixed.
                FixInternals().adjust_forces(atoms, internal := before.copy())
                step += before - internal
            is_last = False
        new[:] = atoms.positions + step
        # One pass leaves errors that differences would take for curvature.
        for _ in range(_MOST_PASSES):
            before = new.copy()
            for constraint in self.constraints:
                constraint.adjust_positions(atoms, new)
            if abs(new - before).max() < _ROUNDING:
                break

    def filtered(self, vector: Array) -> Array:
        """Return a step or a gradient without the strains whose stress a cell filter hides."""
        target = self.target
        if not isinstance(target, UnitCellFilter):
            return vector
        # This drops rotations, by which a cell of fixed trace could change its volume.
        voigt = full_3x3_to_voigt_6_stress(vector[-9:].reshape(3, 3))
        for constraint in self.constraints:
            if hasattr(constraint, "adjust_stress"):
                constraint.adjust_stress(self.atoms, voigt)
        mask = target.mask != 0
        strain, axes = voigt_6_to_full_3x3_stress(voigt) * mask, np.eye(3) * mask
        dilation = axes * strain.trace() / max(axes.sum(), 1)
        if target.hydrostatic_strain:
            strain = dilation
        if target.constant_volume:
            strain = strain - dilation
        return np.concatenate([vector[:-9], strain.ravel()])

    def freedom(self) -> tuple[Array, bool]:
        """Return which coordinates no step changes, and whether steps change the cell."""
        try:
            self.move(np.random.default_rng(0).uniform(-_PROBE, _PROBE, self.x.size))
            strains = self.atoms is not None and (self.atoms.cell.array != self._saved[1]).any()
            return abs(self.optimizable.get_x() - self.x) < _ROUNDING, strains
        finally:
            self.restore()

    def is_feasible(self) -> bool:
        """Say whether the constraints hold. In a scan, they ask for new values."""
        try:
            self.move(0 * self.x)
            return abs(self.optimizable.get_x() - self.x).max() < _SATISFIED
        finally:
            self.restore()

    def satisfy(self) -> None:
        """Move the atoms to where the constraints hold."""
        self.move(0 * self.x)
        if not Geometry(self.target).is_feasible():
            self.restore()
            raise ValueError("NegCurv finds no positions at which all the constraints hold")

    def _arrays(self) -> list[Array]:
        """Return what a step changes. A constraint that wraps atoms keeps count of that."""
        if self.atoms is None:
            return []
        wrapping = [c for c in self.constraints if isinstance(c, FixScaledParametricRelations)]
        strain = [self.target.strain] if hasattr(self.target, "strain") else []
        shifts = [constraint.const_shift for constraint in wrapping]
        return [self.atoms.positions, self.atoms.cell.array, *strain, *shifts]


def atoms_of(target: Any) -> Any:
    """Return the atoms behind any filters, or None."""
    while isinstance(target, Filter):
        target = target.atoms
    return target if isinstance(target, Atoms) else None


def _projects_orthogonally(constraint: Any, atoms: Atoms) -> bool:
    """Say whether what `constraint` does to forces is linear and symmetric."""
    u, v = images = np.random.default_rng(0).normal(size=(2, len(atoms), 3))
    images = images.copy()
    for image in images:
        constraint.adjust_forces(atoms, image)
    return abs(np.vdot(u, images[1]) - np.vdot(v, images[0])) < _ROUNDING * u.size
