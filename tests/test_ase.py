"""`NegCurv` beside ASE's own BFGS, with EMT."""

import io
import threading

import numpy as np
import pytest

pytest.importorskip("ase")

from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength, FixedLine, FixedPlane
from ase.filters import FrechetCellFilter, StrainFilter, UnitCellFilter
from ase.io import read
from ase.optimize import BFGS

from negcurv.ase import NegCurv

BOTH = pytest.mark.parametrize("optimizer", [BFGS, NegCurv])


def adatom(site):
    slab = fcc100("Cu", (2, 2, 2), vacuum=6)
    add_adsorbate(slab, "Cu", 2.0, site)
    slab.set_constraint(FixAtoms(mask=slab.get_tags() == 2))
    slab.calc = EMT()
    return slab


def cluster(*constraints):
    positions = [(0, 0, 0), (2.6, 0, 0), (1.2, 2.3, 0.1), (1.3, 0.9, 2.4)]
    return Atoms("Cu4", positions, calculator=EMT(), constraint=list(constraints))


def largest_force(atoms):
    return np.linalg.norm(atoms.get_forces(), axis=1).max()


def relaxed(optimizer, atoms, fmax=0.01, **options):
    assert optimizer(atoms, logfile=None, **options).run(fmax=fmax, steps=200)
    assert largest_force(atoms) < fmax
    return atoms.get_potential_energy()


def test_an_adatom_leaves_the_bridge_on_which_bfgs_stays():
    hollow, theirs, ours = relaxed(BFGS, adatom("hollow")), adatom("bridge"), adatom("bridge")
    start = ours.get_positions()
    assert relaxed(BFGS, theirs) > hollow + 0.2
    assert theirs.positions[-1, :2] == pytest.approx(start[-1, :2], abs=1e-6)
    optimizer = NegCurv(ours, logfile=None)
    assert optimizer.run(fmax=0.01, steps=200) and optimizer.second_order == "verified"
    assert ours.get_potential_energy() == pytest.approx(hollow, abs=1e-3)
    half_spacing = ours.cell[0, 0] / 4
    assert np.linalg.norm((ours.positions - start)[-1, :2]) == pytest.approx(half_spacing, abs=0.05)
    np.testing.assert_array_equal(ours.positions[:4], start[:4])
    # It also leaves from the saddle itself, unless the check is off.
    assert relaxed(NegCurv, theirs, check_curvature=False) > hollow + 0.2
    assert relaxed(NegCurv, theirs) == pytest.approx(hollow, abs=1e-3)


@BOTH
def test_log_trajectory_and_observers_over_repeated_runs(optimizer, tmp_path):
    atoms, log, seen, even = cluster(), io.StringIO(), [], []
    with optimizer(atoms, logfile=log, trajectory=tmp_path / "a.traj", maxstep=0.05) as run:
        run.attach(lambda: seen.append(atoms.get_potential_energy()))
        run.attach(lambda: even.append(run.nsteps), interval=2)
        assert not run.run(fmax=0.01, steps=2) and run.nsteps == 2
        assert run.run(fmax=0.1) and run.run(fmax=1e-4) and run.converged()
        steps = run.nsteps
        assert run.run(fmax=1e-4) and run.nsteps == steps
    images, lines = read(tmp_path / "a.traj", ":"), log.getvalue().splitlines()[1:]
    assert [image.get_potential_energy() for image in images] == seen
    assert [int(line.split()[1]) for line in lines] == list(range(steps + 1))
    assert [float(line.split()[3]) for line in lines] == pytest.approx(seen, abs=1e-6)
    assert even == list(range(0, steps + 1, 2))
    np.testing.assert_array_equal(images[-1].positions, atoms.positions)
    moves = np.diff([image.positions for image in images], axis=0)
    assert np.linalg.norm(moves, axis=2).max() <= 0.05 + 1e-12


def test_irun_and_short_runs_take_the_steps_of_one_run():
    whole, lazy, legs = cluster(), cluster(), cluster()
    relaxed(NegCurv, whole)
    forces = [(done, largest_force(lazy)) for done in NegCurv(lazy, logfile=None).irun(fmax=0.01)]
    assert [done for done, _ in forces] == [False] * (len(forces) - 1) + [True]
    assert forces[0][1] == largest_force(cluster()) and forces[-1][1] < 0.01
    run = NegCurv(legs, logfile=None)
    assert any(run.run(fmax=0.01, steps=1) for _ in forces)
    for atoms in (lazy, legs):
        np.testing.assert_array_equal(atoms.positions, whole.positions)


def test_atoms_that_are_moved_between_steps_go_on_from_there():
    atoms = cluster()
    run = NegCurv(atoms, logfile=None)
    run.attach(lambda: atoms.translate([10, 0, 0]), interval=-2)
    assert run.run(fmax=0.01, steps=100) and atoms.positions[:, 0].min() > 9


@pytest.mark.parametrize(
    ("constraint", "kept"),
    [
        (lambda: FixBondLength(0, 1), lambda atoms: atoms.get_distance(0, 1)),
        (lambda: FixedLine([0, 1], [0, 0, 1]), lambda atoms: atoms.positions[:2, :2]),
        (lambda: FixedPlane([0, 1], [1, 0, 0]), lambda atoms: atoms.positions[:2, 0]),
    ],
    ids=["bond", "line", "plane"],
)
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_constraints_hold(constraint, kept):
    atoms = cluster(constraint())
    assert relaxed(NegCurv, atoms, 1e-3) <= relaxed(BFGS, cluster(constraint()), 1e-3) + 1e-4
    assert kept(atoms) == pytest.approx(kept(cluster()), abs=1e-9)


@pytest.mark.parametrize("kind", [FrechetCellFilter, UnitCellFilter, StrainFilter])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_cell_filters(kind):
    volumes = []
    for optimizer in (BFGS, NegCurv):
        atoms = bulk("Cu", a=3.75)
        atoms.calc = EMT()
        relaxed(optimizer, kind(atoms), 1e-3)
        volumes.append(atoms.get_volume())
    assert volumes[1] == pytest.approx(volumes[0], rel=1e-3)


def test_a_calculators_error_leaves_the_last_iterate_and_the_run_can_go_on():
    class Failing(EMT):
        calls = 0

        def calculate(self, *args):
            assert threading.current_thread() is threading.main_thread()
            self.calls += 1
            if self.calls == 4:
                raise OSError("no licence")
            super().calculate(*args)

    atoms, seen = cluster(), []
    atoms.calc = Failing()
    run = NegCurv(atoms, logfile=None)
    run.attach(lambda: seen.append(atoms.get_positions()))
    with pytest.raises(OSError, match="no licence"):
        run.run(fmax=0.01)
    np.testing.assert_array_equal(atoms.positions, seen[-1])
    assert run.run(fmax=0.01, steps=100)


def test_an_fmax_below_rounding_ends_with_a_warning():
    atoms = cluster()
    atoms.symbols = "CuAgAuNi"  # With symmetry, the forces can vanish exactly.
    with pytest.warns(RuntimeWarning, match="cannot go on"):
        assert not NegCurv(atoms, logfile=None).run(fmax=1e-30, steps=1000)


def test_a_run_starts_no_thread():
    before, run = set(threading.enumerate()), NegCurv(cluster(), logfile=None)
    assert not run.run(steps=1) and set(threading.enumerate()) <= before


@pytest.mark.parametrize("options", [{"restart": "a.json"}, {"maxstep": 0}, {"seed": -1}], ids=str)
def test_a_bad_option_spares_the_old_trajectory(options, tmp_path):
    (old := tmp_path / "a.traj").write_text("old")
    with pytest.raises(ValueError, match=next(iter(options))):
        NegCurv(cluster(), trajectory=old, **options)
    assert old.read_text() == "old"
