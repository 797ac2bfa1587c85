"""Every constraint and filter that ASE ships, beside its BFGS, with EMT."""

import inspect

import numpy as np
import pytest

pytest.importorskip("ase")

import ase.constraints as c
import ase.filters as f
from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc111
from ase.calculators.emt import EMT
from ase.optimize import BFGS

from negcurv.ase import NegCurv

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::DeprecationWarning"),
]


def cluster(*constraints):
    """Unequal masses make ASE's projections oblique."""
    positions = [(0, 0, 0), (2.6, 0, 0), (1.2, 2.3, 0.1), (1.3, 0.9, 2.4)]
    return Atoms("CuAuNiAg", positions, constraint=list(constraints))


def rod():
    positions = [(0, 0, 0), (2.5, 0, 0), (5, 0, 0), (1.4, 2.2, 0.1), (3.9, 2.1, 0.4)]
    return Atoms("CuAuNiAgCu", positions, constraint=c.FixLinearTriatomic([(0, 1, 2)]))


def slab(*constraints):
    atoms = fcc111("Pt", (2, 2, 2), vacuum=6)
    add_adsorbate(atoms, Atoms("CO", [(0, 0, 0), (0.1, 0.05, 1.15)]), 1.9, "ontop")
    atoms.set_constraint(list(constraints))
    return atoms


def crystal(*constraints):
    atoms = bulk("Cu", a=3.85, cubic=True)
    atoms.symbols[0] = "Au"
    atoms.set_cell(atoms.cell @ [[1, 0.04, 0], [0.02, 1.04, 0], [0, 0, 0.98]], scale_atoms=True)
    atoms.rattle(0.05, seed=1)
    atoms.set_constraint(list(constraints))
    return atoms


def compressed():
    atoms = bulk("Cu", a=3.5, cubic=True)
    atoms.set_cell(atoms.cell * [1.02, 1, 0.98], scale_atoms=True)
    return atoms


def supercell(*constraints):
    """It is wide enough for a bond to have one nearest image."""
    atoms = bulk("Cu", a=3.7) * (3, 2, 2)
    atoms.rattle(0.05, seed=3)
    atoms.set_constraint(list(constraints))
    return atoms


def tetragonal(*constraints):
    scaled = [(0, 0, 0.98), (0.5, 0.5, 0.01), (0.5, 0, 0.47), (0, 0.5, 0.47)]
    cell = [3.9, 3.9, 3.7]
    return Atoms(
        "AuCu3", cell=cell, scaled_positions=scaled, pbc=True, constraint=list(constraints)
    )


def symmetric(**options):
    pytest.importorskip("spglib")
    atoms = tetragonal()
    atoms.set_constraint(c.FixSymmetry(atoms, **options))
    return atoms


def heights():
    """The first atom leaves the cell, and the constraint wraps it."""
    rows = ["0", "0", "a", "0.5", "0.5", "b", "0.5", "0", "a - 0.51", "0", "0.5", "a - 0.51"]
    return c.FixScaledParametricRelations.from_expressions(range(4), ["a", "b"], rows)


def lattice():
    rows = ["a", "0", "0", "0", "a", "0", "0", "0", "c"]
    relations = c.FixCartesianParametricRelations
    return relations.from_expressions(range(3), ["a", "c"], rows, use_cell=True)


def pyramid():
    rows = ["0", "0", "0", "a", "0", "0", "0.5*a", "b", "0", "0.5*a", "0.4*b", "h"]
    return c.FixCartesianParametricRelations.from_expressions(range(4), ["a", "b", "h"], rows)


def internals(length, i, j):
    return c.FixInternals(bonds=[[length, [i, j]]])


def distance(i, j):
    return lambda atoms: atoms.get_distance(i, j)


def volume(atoms):
    return atoms.get_volume()


def shape(atoms):
    return atoms.cell.array / volume(atoms) ** (1 / 3)


def shape_of_base(atoms):
    return [*atoms.cell.angles(), atoms.cell[0, 0] / atoms.cell[1, 1]]


def bond(atoms):
    return [*atoms.positions[:2].flat, atoms.get_distance(-2, -1)]


BOTTOM, MODE = c.FixAtoms(range(4)), np.arange(12.0).reshape(4, 3) % 5
#: How to make each system, and what its constraint keeps.
CASES = {
    "atoms": (lambda: cluster(c.FixAtoms([0, 1])), lambda a: a.positions[:2]),
    "cartesian": (lambda: cluster(c.FixCartesian([0, 1], [1, 0, 1])), lambda a: a.positions[:2, 0]),
    "line": (
        lambda: cluster(c.FixedLine([0, 1], [0, 1, 1])),
        lambda a: a.positions[:2] @ [1, 1, -1],
    ),
    "plane": (
        lambda: cluster(c.FixedPlane([0, 1], [2, 1, 0])),
        lambda a: a.positions[:2] @ [2, 1, 0],
    ),
    "mode": (lambda: cluster(c.FixedMode(MODE)), lambda a: np.vdot(MODE, a.positions)),
    "scaled": (lambda: crystal(c.FixScaled([0, 1], [0, 0, 1])), lambda a: a.positions[:2, 2]),
    "scaled, oblique": (
        lambda: crystal(c.FixScaled([0, 1], [1, 0, 0])),
        lambda a: a.get_scaled_positions(False)[:2, 0],
    ),
    "centre": (lambda: cluster(c.FixCom()), lambda a: a.get_center_of_mass()),
    "subset": (lambda: cluster(c.FixSubsetCom([0, 1])), lambda a: a[:2].get_center_of_mass()),
    "bond": (lambda: cluster(c.FixBondLength(0, 1)), distance(0, 1)),
    "bonds": (lambda: cluster(c.FixBondLengths([(0, 1), (1, 2), (0, 2)])), distance(0, 2)),
    "bond on a slab": (lambda: slab(BOTTOM, c.FixBondLength(8, 9)), bond),
    "triatomic": (rod, lambda a: a.get_all_distances()[:3, :3]),
    "scan of a bond": (lambda: cluster(internals(3.0, 0, 1)), distance(0, 1)),
    "scan of an angle": (
        lambda: cluster(c.FixInternals(angles_deg=[[80, [0, 1, 2]]])),
        lambda a: a.get_angle(0, 1, 2),
    ),
    "dihedral and bond": (
        lambda: cluster(c.FixInternals(bonds=[[None, [0, 1]]], dihedrals_deg=[[88, [0, 1, 2, 3]]])),
        lambda a: a.get_dihedral(0, 1, 2, 3),
    ),
    "bond combination": (
        lambda: cluster(c.FixInternals(bondcombos=[[0.3, [[0, 1, 1.0], [2, 3, -1.0]]]])),
        lambda a: a.get_distance(0, 1) - a.get_distance(2, 3),
    ),
    "atoms, then internals": (lambda: cluster(c.FixAtoms([0, 1]), internals(2.9, 2, 3)), bond),
    "internals, then atoms": (lambda: cluster(internals(2.9, 2, 3), c.FixAtoms([0, 1])), bond),
    "spring": (lambda: cluster(c.Hookean(0, 1, 5.0, 2.0)), None),
    "wall": (lambda: cluster(c.FixAtoms([0, 1, 2]), c.Hookean(3, (0, 0, 1, -1.8), 5.0)), None),
    "pull": (lambda: cluster(c.ExternalForce(0, 1, 0.5)), None),
    "cartesian relations": (lambda: cluster(pyramid()), lambda a: a.positions[:3, 2]),
    "scaled relations": (lambda: tetragonal(heights()), lambda a: a.positions[:, :2]),
    "symmetry": (symmetric, lambda a: a.positions[:, :2]),
    "filter": (lambda: f.Filter(cluster(), [2, 3]), lambda a: a.positions[:2]),
    "filter and line": (
        lambda: f.Filter(cluster(c.FixedLine(3, [0, 1, 1])), [2, 3]),
        lambda a: a.positions[3] @ [1, 1, -1],
    ),
    "strain": (lambda: f.StrainFilter(crystal()), lambda a: a.get_scaled_positions(False)),
    "masked strain": (lambda: f.StrainFilter(crystal(), [1, 1, 0, 0, 0, 1]), lambda a: a.cell[2]),
    "bond in a cell": (lambda: f.UnitCellFilter(supercell(c.FixBondLength(0, 4))), distance(0, 4)),
    "exponential": (lambda: f.ExpCellFilter(crystal()), None),
}
FLAT = [1, 1, 0, 0, 0, 1]
CELLS = {
    "pressure": (crystal, {"scalar_pressure": 0.05}, None),
    "mask": (crystal, {"mask": FLAT}, lambda a: a.cell[2]),
    "hydrostatic": (crystal, {"hydrostatic_strain": True}, shape),
    "masked hydrostatic": (
        crystal,
        {"hydrostatic_strain": True, "mask": FLAT},
        lambda a: a.cell[2],
    ),
    "spring": (lambda: crystal(c.Hookean(0, 1, 1.0, 2.0)), {}, None),
    "plane": (lambda: crystal(c.FixedPlane([0, 1], [1, 1, 0])), {}, None),
    "symmetry": (symmetric, {}, shape_of_base),
    "symmetry of the stress alone": (lambda: symmetric(adjust_cell=False), {}, shape_of_base),
    "relations": (lambda: tetragonal(heights(), lattice()), {}, shape_of_base),
}
for name, (system, options, kept) in CELLS.items():
    CASES[f"cell, {name}"] = (lambda s=system, o=options: f.UnitCellFilter(s(), **o)), kept
CASES |= {
    "Frechet, mask": (lambda: f.FrechetCellFilter(crystal(), FLAT), lambda a: a.cell[2]),
    "Frechet, hydrostatic": (
        lambda: f.FrechetCellFilter(crystal(), hydrostatic_strain=True),
        shape,
    ),
    "Frechet, volume": (lambda: f.FrechetCellFilter(crystal(), constant_volume=True), volume),
    # This filter keeps the volume only to first order, as the trace of the deformation.
    "cell, volume": (
        lambda: f.UnitCellFilter(compressed(), constant_volume=True),
        lambda a: (a.cell / compressed().cell.lengths()).trace(),
    ),
}


def relax(optimizer, name):
    target = CASES[name][0]()
    atoms = getattr(target, "atoms", target)
    atoms.calc = EMT()
    run = optimizer(target, logfile=None)
    assert run.run(fmax=2e-3, steps=200)
    assert np.linalg.norm(target.get_forces(), axis=1).max() < 2e-3
    return run, atoms, target.get_potential_energy()


@pytest.mark.parametrize("name", CASES)
def test_it_keeps_what_bfgs_keeps_and_ends_as_low(name):
    (_, theirs, ceiling), (run, ours, energy) = relax(BFGS, name), relax(NegCurv, name)
    assert run.second_order == "verified" and energy < ceiling + 1e-3
    if kept := CASES[name][1]:
        np.testing.assert_allclose(kept(ours), kept(theirs), rtol=0, atol=1e-6)


REFUSED = {
    "MirrorForce": lambda: cluster(c.MirrorForce(0, 1)),
    "MirrorTorque": lambda: f.Filter(cluster(c.MirrorTorque(0, 1, 2, 3)), [0, 1]),
    "NEB": lambda: pytest.importorskip("ase.mep").NEB([cluster()] * 3, method="aseneb"),
    "a mask that is not symmetric": lambda: f.FrechetCellFilter(crystal(), np.tri(3)),
    "constant_volume": lambda: f.UnitCellFilter(
        crystal(), np.diag([1, 1, 0]), constant_volume=True
    ),
}


@pytest.mark.parametrize("name", REFUSED)
def test_what_cannot_be_honoured_is_refused_by_name(name):
    with pytest.raises(ValueError, match=f"cannot honour {name}"):
        NegCurv(REFUSED[name]())


def test_no_constraint_or_filter_of_ases_is_left_out():
    pytest.importorskip("spglib")
    targets = [make() for make, _ in CASES.values()]
    parts = targets + [one for t in targets for one in getattr(t, "atoms", t).constraints]
    tested = {kind.__name__ for part in parts for kind in type(part).__mro__} | set(REFUSED)
    shipped = [getattr(module, name) for module in (c, f) for name in module.__all__]
    assert {kind.__name__ for kind in shipped if inspect.isclass(kind)} <= tested


@pytest.mark.parametrize("bond", [lambda: c.FixBondLength(0, 1), lambda: internals(2.4, 0, 1)])
def test_a_saddle_on_a_curved_constraint_is_left(bond):
    """BFGS keeps the mirror symmetry of a square."""
    energies = []
    for optimizer in BFGS, NegCurv:
        square = 2.4 * np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)])
        atoms = Atoms("Cu2Au2", square, calculator=EMT(), constraint=bond())
        assert optimizer(atoms, logfile=None).run(fmax=0.01, steps=300)
        assert atoms.get_distance(0, 1) == pytest.approx(2.4, abs=1e-6)
        energies.append(atoms.get_potential_energy())
    assert energies[1] < energies[0] - 0.1


def test_the_check_does_not_turn_a_cell_to_change_its_volume():
    _, atoms, _ = relax(NegCurv, "cell, volume")
    assert atoms.get_volume() == pytest.approx(compressed().get_volume(), rel=1e-3)
