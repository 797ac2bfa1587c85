"""`NegCurv` beside ASE's own BFGS, with EMT."""

import importlib
import io
import threading

import numpy as np
import pytest

pytest.importorskip("ase")

from ase import Atoms
from ase.build import add_adsorbate, bulk, fcc100
from ase.calculators.emt import EMT
from ase.constraints import FixAtoms, FixBondLength, FixConstraint, FixedLine, FixInternals
from ase.filters import FrechetCellFilter
from ase.io import read, write
from ase.optimize import BFGS
from ase.utils.abc import Optimizable
from ase.vibrations import Vibrations

import negcurv
from negcurv.ase import NegCurv
from negcurv.krylov.check import Cause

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


def test_maxstep_is_read_at_every_step():
    atoms = cluster()
    atoms.positions *= 1.3
    run = NegCurv(atoms, logfile=None)
    run.run(steps=1)
    run.maxstep, before = 0.01, atoms.get_positions()
    run.run(steps=1)
    assert 0 < np.linalg.norm(atoms.positions - before, axis=1).max() <= 0.01 + 1e-12


def sheared():
    atoms = bulk("Cu", a=3.75, cubic=True)
    atoms.set_cell(atoms.cell @ [[1, 0.08, 0], [0.08, 1.08, 0], [0, 0, 1]], scale_atoms=True)
    atoms.rattle(0.03)
    return atoms


def stretched():
    atoms = bulk("Cu", a=3.7, cubic=True)
    atoms.set_cell(atoms.cell * [1.02, 1, 0.98], scale_atoms=True)
    return atoms


def alloy():
    atoms = bulk("Cu", cubic=True) * (2, 2, 2)
    atoms.symbols[[1, 7, 12]] = "Au"
    del atoms[20]
    atoms.set_constraint(FixAtoms([0]))
    return atoms


@pytest.mark.parametrize("system", [sheared, stretched, alloy])
@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_a_constant_volume_is_kept_and_is_no_fault_of_the_forces(system):
    (atoms := system()).calc = EMT()
    volume = atoms.get_volume()
    run = NegCurv(FrechetCellFilter(atoms, constant_volume=True), logfile=None)
    assert run.run(fmax=0.01, steps=100) and run.second_order == "verified"
    assert atoms.get_volume() == pytest.approx(volume, rel=1e-9)


def test_a_relaxed_scan_moves_to_each_value_even_where_no_force_asks_for_it():
    relaxed(NegCurv, atoms := cluster())
    run = NegCurv(atoms, logfile=None)
    for length in 2.4, 2.41, 3.0:
        atoms.set_constraint(FixInternals(bonds=[[length, [0, 1]]]))
        assert run.run(fmax=0.01, steps=100) and run.second_order == "verified"
        assert atoms.get_distance(0, 1) == pytest.approx(length, abs=1e-6)
    assert atoms.get_potential_energy() < 4.9


def test_a_bond_may_get_another_length_in_place():
    run = NegCurv(atoms := cluster(bond := FixBondLength(0, 1)), logfile=None)
    assert run.run(fmax=0.01)
    bond.bondlengths = [2.7]
    assert run.run(fmax=0.01, steps=100) and atoms.get_distance(0, 1) == pytest.approx(2.7)


def test_constraints_that_contradict_each_other_are_refused():
    class Restless(FixConstraint):
        def adjust_positions(self, atoms, new):
            new[0] += 0.01

    atoms = cluster(Restless())
    with pytest.raises(ValueError, match="all the constraints hold"):
        NegCurv(atoms, logfile=None).run()
    np.testing.assert_array_equal(atoms.positions, cluster().positions)


CHANGES = {
    "released": lambda slab: slab.set_constraint(FixAtoms(range(4))),
    "removed in place": lambda slab: slab.constraints.pop(),
    "changed in place": lambda slab: setattr(slab.constraints[1], "index", np.array([0])),
    "moved": lambda slab: slab.translate([1e-3, 0, 0]),
    "another element": lambda slab: slab.symbols.__setitem__(8, "Au"),
    "another calculator": lambda slab: setattr(slab, "calc", EMT()),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_verdict_is_dropped_when_the_atoms_or_constraints_change(change):
    slab = adatom("bridge")
    slab.set_constraint([FixAtoms(range(4)), FixedLine(8, [0, 0, 1])])
    run = NegCurv(slab, logfile=None)
    assert run.run(fmax=0.01) and run.second_order == "verified"
    first, bridge = run.result, slab.get_potential_energy()
    assert run.run(fmax=0.01) and run.result is first
    CHANGES[change](slab)
    assert run.second_order == "unchecked"
    assert run.run(fmax=0.01) and run.second_order == "verified" and run.result is not first
    if change in list(CHANGES)[:3]:
        assert slab.get_potential_energy() < bridge - 0.3


def test_a_verdict_is_dropped_when_the_filter_changes():
    (atoms := stretched()).calc = EMT()
    run = NegCurv(cell := FrechetCellFilter(atoms, constant_volume=True), logfile=None)
    assert run.run(fmax=0.01) and run.second_order == "verified"
    cell.constant_volume = False
    assert run.second_order == "unchecked"


@pytest.mark.parametrize("steps", [0, 2, 200])
@pytest.mark.parametrize("kind", [lambda atoms: atoms, FrechetCellFilter], ids=["atoms", "cell"])
def test_a_saved_file_has_the_final_energy_and_forces(kind, steps, tmp_path):
    (atoms := sheared()).calc = EMT()
    NegCurv(kind(atoms), logfile=None).run(fmax=0.01, steps=steps)
    write(tmp_path / "final.traj", atoms)
    saved, atoms.calc = read(tmp_path / "final.traj").calc.results, EMT()
    assert saved["energy"] == pytest.approx(atoms.get_potential_energy(), abs=1e-12)
    np.testing.assert_allclose(saved["forces"], atoms.get_forces(), atol=1e-12)


def test_the_result_gives_the_softest_modes_of_the_free_atoms(tmp_path):
    slab = adatom("hollow")
    run = NegCurv(slab, logfile=None)
    assert run.result is None
    assert not run.run(fmax=1e-3, steps=1) and run.result.status is negcurv.Status.MAXITER
    assert run.run(fmax=1e-3) and run.result.success
    result = run.result
    assert result.fun == slab.get_potential_energy()
    np.testing.assert_array_equal(result.x, slab.positions.ravel())
    vibrations = Vibrations(slab, range(4, 9), name=tmp_path / "vib", delta=1e-3)
    vibrations.run()
    exact = np.linalg.eigvalsh(vibrations.get_vibrations().get_hessian_2d())
    # The result outlasts changes to the atoms, and using it changes nothing.
    slab.set_constraint()
    slab.rattle(0.1)
    before = slab.get_positions()
    assert negcurv.smallest_eigenpairs(result, 3)[0] == pytest.approx(exact[:3], rel=1e-3)
    assert np.array_equal(slab.positions, before) and not slab.constraints


class Altered(EMT):
    def __init__(self, forces, energy=lambda e: e):
        super().__init__()
        self.alter = forces, energy

    def calculate(self, *args):
        super().calculate(*args)
        results, (forces, energy) = self.results, self.alter
        results["forces"] = forces(results["forces"])
        results["energy"] = results["free_energy"] = energy(results["energy"])


def test_forces_with_six_decimals_leave_the_bridge():
    slab = adatom("bridge")
    slab.calc = Altered(lambda f: f.round(6), lambda e: round(e, 8))
    assert relaxed(NegCurv, slab, 0.02) < relaxed(BFGS, adatom("hollow")) + 0.01


@pytest.mark.parametrize("cause", [*(cause.value for cause in Cause), None])
def test_an_inconclusive_check_warns_in_ases_words_at_every_run(cause, monkeypatch):
    def doubting(*args, **options):
        result = negcurv.minimize(*args, **options)
        doubt = {"second_order": "inconclusive", "inconclusive_cause": cause}
        result.update(doubt if cause else {"success": False}, message="Raise gtol.")
        return result

    monkeypatch.setattr("negcurv.ase.optimizer.minimize", doubting)
    run = NegCurv(cluster(), logfile=None)
    for _ in range(2):
        with pytest.warns(RuntimeWarning, match="below fmax, but .* inconclusive") as caught:
            assert run.run(fmax=0.01) and run.second_order == "inconclusive"
        assert len(caught) == 1 and "gtol" not in str(caught[0].message)


@pytest.mark.parametrize(
    ("forces", "cause"), [(lambda f: -f, "not the gradient"), (lambda f: f * np.nan, "not finite")]
)
def test_wrong_forces_end_the_run_with_their_cause(forces, cause):
    (atoms := cluster()).calc = Altered(forces)
    run = NegCurv(atoms, logfile=None)
    with pytest.warns(RuntimeWarning, match=f"cannot go on.*{cause}"):
        assert not run.run(fmax=0.01, steps=100)
    assert not run.result.success and cause in run.result.message


def test_an_optimizable_of_the_users_own():
    class Wells(Optimizable):
        x = np.array([0.0, 0.5, 2.0])
        ndofs, iterimages = (lambda self: 3), (lambda self: iter(()))

        def get_x(self):
            return self.x.copy()

        def set_x(self, x):
            self.x = x

        def get_value(self):
            return np.sum((self.x**2 - 1) ** 2)

        def get_gradient(self):
            return 4 * self.x * (self.x**2 - 1)

    run = NegCurv(wells := Wells(), logfile=None)
    assert run.run(fmax=1e-4, steps=100) and run.second_order == "verified"
    assert abs(wells.x) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize("version", ["3.22.1", "3.29.0b1", "3.4"])
def test_an_old_ase_is_refused(version, monkeypatch):
    monkeypatch.setattr("ase.__version__", version)
    with pytest.raises(ImportError, match=f"needs ASE 3.30 or later, not {version}"):
        importlib.reload(negcurv.ase)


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
