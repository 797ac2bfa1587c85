"""`checkpoint`: legs that add up to one run, kills, and files that must be refused."""

import functools
import itertools
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from resume.models import Grid, Logistic, cost, in_legs
from scipy.optimize import Bounds, rosen, rosen_der

import negcurv
from negcurv import Status
from negcurv.cli import main
from negcurv.methods import METHODS
from negcurv.resume import archive, checkpoint

HERE = Path(__file__).parent


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.npz"


def builtin(name):
    return functools.partial(negcurv.solve, negcurv.problems.load(name, source="builtin"))


def rosenbrock(x0=(-1.2, 1.0, -1.2, 1.0), fun=rosen, **options):
    return negcurv.minimize(fun, x0, **{"jac": rosen_der} | options)


SOLVES = {
    "band": lambda: builtin("CURLY10"),
    "pattern": lambda: Grid(30).solve,
    "pairs": lambda: Logistic(100).solve,
    "bounds": lambda: functools.partial(Grid(30).solve, bounds=Bounds(0.0, 0.9)),
    "scaled": lambda: functools.partial(Grid(20).solve, x_scale=3.0, exact=False),
}


@pytest.mark.parametrize("budget", [{"maxiter": 4}, {"maxfun": 10}], ids=str)
@pytest.mark.parametrize("name", SOLVES)
def test_legs_add_up_to_about_one_run(name, budget, path):
    solve = SOLVES[name]()
    whole, legs = solve(), in_legs(solve, checkpoint=path, **budget)
    assert len(legs) > 2
    # A budget of calls may end inside the final tests.
    cut = "maxfun" in budget and legs[-1].inconclusive_cause == "budget"
    assert legs[-1].second_order == "verified" or cut
    assert legs[-1].fun == pytest.approx(whole.fun, rel=1e-8)
    # Each leg evaluates its first point again.
    assert sum(map(cost, legs)) <= 1.3 * cost(whole) + len(legs)
    for before, leg in itertools.pairwise(legs):
        assert len(leg.history) == leg.nit + 1 <= budget.get("maxiter", 10) + 1
        assert leg.history["fun"][0] == before.fun

    again = solve(checkpoint=path)
    assert again.second_order == "verified" and again.nit == 0
    assert np.array_equal(again.x, legs[-1].x) and again.nfev <= 5


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("preset", [None, "paper"])
def test_every_method_finishes_in_legs(method, preset, path):
    legs = in_legs(rosenbrock, 100, checkpoint=path, maxiter=3, method=method, preset=preset)
    assert np.linalg.norm(rosen_der(legs[-1].x)) <= 1e-5


def test_a_budget_too_small_for_the_search_does_not_stop_all_progress(path):
    grid = Grid(30)
    legs = in_legs(grid.solve, 30, checkpoint=path, max_products=12, gtol=1e-7)
    assert legs[-1].fun == pytest.approx(grid.solve().fun)


@pytest.mark.filterwarnings("ignore:No jac was given")
def test_legs_without_a_gradient_keep_the_sizes_of_the_start(path):
    size = np.array([1e-6, 1.0, 1e-4])
    solve = functools.partial(rosenbrock, -size, lambda x: rosen(x / size), jac=None)
    legs = in_legs(solve, 60, checkpoint=path, maxiter=5)
    np.testing.assert_allclose(legs[-1].x, size, rtol=1e-3)


def test_the_stopping_test_compares_with_the_first_start(path):
    # f falls to zero, so only its fall from x0 can make a gain negligible.
    def solve(**options):
        return negcurv.minimize(
            lambda x: np.sum(x**4), [1.0, 2.0], jac=lambda x: 4 * x**3, **options
        )

    assert sum(leg.nit for leg in in_legs(solve, 40, checkpoint=path, maxiter=2)) <= solve().nit + 2


def test_a_call_may_also_start_from_the_last_result(path):
    result = rosenbrock(checkpoint=path, maxiter=4)
    assert "The run is saved" in result.message
    for _ in range(rosenbrock().nit // 4 + 3):
        result = rosenbrock(result.x, checkpoint=path, maxiter=4)
    assert result.success and "saved" not in result.message


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("options", [{}, {"x_scale": 3.0, "bounds": Bounds(-0.9, 2)}], ids=str)
def test_a_script_that_goes_on_from_result_x_can_be_rerun_from_any_call(dtype, options, path):
    solve = functools.partial(rosenbrock, maxiter=3, checkpoint=path, **options)
    starts = [np.full(10, -1.0)]
    for _ in range(3):
        starts.append((last := solve(starts[-1])).x.astype(dtype))
    for start in starts[::-1] + starts:
        before, last = last, solve(start)
        assert last.history["fun"][0] == before.fun
    refused(path, "another x0", x0=starts[1] + 1e-3, **options)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX permissions")
@pytest.mark.parametrize("mode", [0o600, 0o666, 0o440], ids=oct)
def test_a_checkpoint_keeps_its_permissions(mode, path, monkeypatch):
    rosenbrock(checkpoint=path, maxiter=3)
    (plain := path.with_name("plain")).touch()
    assert path.stat().st_mode == plain.stat().st_mode
    path.chmod(mode)
    if os.geteuid() == 0:
        os.chown(path, 1234, 5678)
    (link := path.with_name("link.npz")).symlink_to(path)
    before, drafts = path.stat(), []
    monkeypatch.setattr(os, "fsync", lambda file: drafts.append(os.fstat(file)))
    rosenbrock(checkpoint=link, maxiter=3)
    assert drafts and link.is_symlink()
    for new in *drafts, path.stat():
        assert (new.st_mode, new.st_uid, new.st_gid) == (before[0], before.st_uid, before.st_gid)


def test_a_verdict_is_never_taken_from_the_file(path):
    def solve(**options):
        return negcurv.minimize(
            lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2,
            [0.0, 1.0],
            jac=lambda x: [4 * x[0] * (x[0] ** 2 - 1), 2 * x[1]],
            checkpoint=path,
            **options,
        )

    assert solve(check_curvature=False).fun == pytest.approx(1)
    assert solve().fun == pytest.approx(0, abs=1e-10)


@pytest.mark.filterwarnings("ignore:No jac was given")
def test_other_options_shapes_and_a_warm_start_may_join(path):
    grid, warm = Grid(12), negcurv.WarmStart()
    changes = {}, {"x_scale": 8.0}, {"preconditioner": "sparse"}, {"maxcor": 2}, {"exact": False}
    legs = [grid.solve(checkpoint=path, maxiter=2, warm_start=warm, **one) for one in changes]
    last = grid.solve(checkpoint=os.fspath(path), return_all=True, warm_start=warm)
    assert [leg.history["fun"][0] for leg in [*legs[1:], last]] == [leg.fun for leg in legs]
    assert np.array_equal(last.allvecs[0], legs[-1].x)
    assert last.fun == pytest.approx(grid.solve().fun)

    path.unlink()
    target = np.arange(6).reshape(2, 3) * (1 + 2j)
    solve = functools.partial(
        negcurv.minimize,
        lambda z: np.sum(np.cosh(abs(z - target) / 9)),
        np.zeros((2, 3), complex),
        checkpoint=path,
    )
    np.testing.assert_allclose(in_legs(solve, 30, maxiter=2)[-1].x, target, atol=1e-3)


@pytest.mark.parametrize("ending", [StopIteration, KeyboardInterrupt, ZeroDivisionError])
def test_the_last_iterate_is_saved_however_the_run_ends(ending, path):
    seen = []

    def stop(x):
        seen.append(x)
        if len(seen) == 7:
            raise ending

    if ending is StopIteration:
        assert rosenbrock(checkpoint=path, callback=stop).status is Status.CALLBACK
    else:
        with pytest.raises(ending):
            rosenbrock(checkpoint=path, callback=stop)
    assert np.array_equal(rosenbrock(checkpoint=path, maxiter=0).x, seen[-1])


def test_ctrl_c_inside_any_product_leaves_a_file_that_resumes(path):
    grid = Grid(12)
    solve = functools.partial(grid.solve, preconditioner="sparse")
    whole = solve()
    for last in range(0, whole.nhev, 4):
        calls = iter(range(last))

        def hessp(x, v, load, calls=calls):
            if next(calls, None) is None:
                raise KeyboardInterrupt
            return grid.hessp(x, v, load)

        with pytest.raises(KeyboardInterrupt):
            solve(checkpoint=path, hessp=hessp)
        result = solve(checkpoint=path)
        assert result.second_order == "verified" and result.fun == pytest.approx(whole.fun)
        assert cost(result) <= 1.3 * cost(whole)
        path.unlink()


def test_saving_takes_a_small_share_of_the_time(path, monkeypatch):
    clock, saves = [0.0], []

    def write(*_):
        clock[0] += 1.0
        saves.append(clock[0])

    def fun(x):
        clock[0] += 5.0
        return rosen(x)

    monkeypatch.setattr(checkpoint, "perf_counter", lambda: clock[0])
    monkeypatch.setattr(archive, "write", write)
    rosenbrock(np.full(30, -1.2), fun, checkpoint=path)
    assert 5 < len(saves) <= 0.02 * clock[0] + 2
    assert np.diff(saves).max() < 120


# It saves at every iteration, so that most kills come during a write. Forking spares the imports.
KILLER = """
import os, random, signal, sys, time
import negcurv.resume.checkpoint
from resume.models import Grid

path, grid = sys.argv[1], Grid(12)
negcurv.resume.checkpoint.Checkpoint.__call__ = negcurv.resume.checkpoint.Checkpoint.save
options = {"checkpoint": path, "preconditioner": None, "exact": False}
answer = grid.solve(**options).fun
os.remove(path)
random.seed(0)
values = []
for _ in range(25):
    ready, tell = os.pipe()
    if not (child := os.fork()):
        grid.solve(callback=lambda x: (os.write(tell, b"."), time.sleep(1e-4)), **options)
        os._exit(0)
    os.close(tell)
    os.read(ready, 1)
    time.sleep(random.uniform(0, 0.005))
    os.kill(child, signal.SIGKILL)
    os.waitpid(child, 0)
    values.append(grid.solve(maxiter=0, check_curvature=False, **options).fun)
    assert len(values) < 2 or values[-1] <= values[-2] + 1e-12, values
    if values[-1] < answer + 1e-6:
        os.remove(path)
        values.clear()
result = grid.solve(**options)
assert result.second_order == "verified" and abs(result.fun - answer) < 1e-8
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_kills_at_random_moments_lose_neither_the_file_nor_the_way(path):
    command = [sys.executable, "-c", KILLER, str(path)]
    done = subprocess.run(command, cwd=HERE.parent, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert os.listdir(path.parent) == [path.name]


def refused(path, match, **options):
    before = path.read_bytes()
    with pytest.raises(ValueError, match=match):
        rosenbrock(checkpoint=path, **options)
    assert path.read_bytes() == before and os.listdir(path.parent) == [path.name]


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"x0": [-1.2, 1.0]}, "it has n = 4, not 2"),
        ({"x0": [-1.2, 1.0, -1.2, 1.001]}, "it started from another x0"),
        ({"bounds": Bounds(-5, 5)}, "its bounds differ"),
        ({"fun": lambda x: 1.0001 * rosen(x)}, "f at the saved point was"),
        ({"fun": lambda x: np.nan}, "f at the saved point was"),
    ],
)
def test_a_file_of_another_problem_is_refused(options, cause, path):
    rosenbrock(checkpoint=path, maxiter=5)
    refused(path, f"is of another problem: {cause}", **options)


def test_rounding_and_noise_do_not_make_another_problem(path):
    random = np.random.default_rng(0)
    rosenbrock(checkpoint=path, maxiter=5)
    rosenbrock(fun=lambda x: rosen(x) * (1 + 1e-13), checkpoint=path, maxiter=1)
    for _ in range(10):
        noisy = rosenbrock(
            fun=lambda x: rosen(x) + 1e-5 * random.standard_normal(), checkpoint=path, maxiter=1
        )
        assert noisy.nit == 1


def test_a_damaged_or_foreign_file_is_refused(path):
    rosenbrock(checkpoint=path, maxiter=5)
    good, members = path.read_bytes(), dict(np.load(path, allow_pickle=False))
    for content in b"", b"my notes", good[:-30], good[: len(good) // 2]:
        path.write_bytes(content)
        refused(path, "is damaged")
    for change in {"x": members["x"] + 1}, {"header": np.array([{}])}:
        np.savez(path, **members | change)
        refused(path, "is damaged")
    np.savez(path, x=np.ones(4))
    refused(path, "is not a checkpoint")
    np.savez(path, format=2)
    refused(path, "has format 2")

    # Some bytes of a zip file mean nothing, so a flipped one may also be harmless.
    path.write_bytes(good)
    expected = rosenbrock(checkpoint=path, maxiter=1).x
    for place in np.random.default_rng(0).integers(len(good), size=60):
        damaged = bytearray(good)
        damaged[place] ^= 0x10
        path.write_bytes(damaged)
        try:
            assert np.array_equal(rosenbrock(checkpoint=path, maxiter=1).x, expected)
        except ValueError as error:
            assert "is damaged" in str(error) and path.read_bytes() == damaged


def test_a_failed_write_warns_once_and_keeps_the_old_file(path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    with pytest.warns(RuntimeWarning, match="could not be written: No such file"):
        assert rosenbrock(checkpoint=path / "absent" / "run.npz").success
    rosenbrock(checkpoint=path, maxiter=5)
    before = path.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.warns(RuntimeWarning, match="No space left") as caught:
        assert rosenbrock(checkpoint=path).success
    assert len(caught) == 1 and path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


def test_what_is_no_file_name_is_refused_and_a_bad_start_saves_nothing(path):
    with pytest.raises(TypeError, match="checkpoint must be a path, not bool"):
        rosenbrock(checkpoint=True)
    for folder in path.parent, "":
        with pytest.raises(ValueError, match="must name a regular file"):
            rosenbrock(checkpoint=folder)
    assert rosenbrock(fun=lambda x: np.nan, checkpoint=path).status is Status.NONFINITE
    assert not path.exists()


def test_an_unbounded_problem_stays_so(path):
    for _ in range(12):
        result = negcurv.minimize(lambda x: -x @ x, [1.0], jac=lambda x: -2 * x, checkpoint=path)
        assert result.status is Status.UNBOUNDED


def chain(**options):
    """The problem of format-1.npz, which holds pairs, a pattern and values. Never change it."""
    order = np.arange(24) * 7 % 24  # This order is its own inverse.
    return rosenbrock(
        np.tile([-1.25, 1.0], 12),
        lambda x: rosen(x[order]),
        jac=lambda x: rosen_der(x[order])[order],
        hess_sparsity=(np.eye(24) + np.eye(24, k=1))[order][:, order],
        **options,
    )


def test_a_file_of_format_1_always_opens(path):
    shutil.copy(HERE / "format-1.npz", path)
    with np.load(path, allow_pickle=False) as file:
        assert file["format"] == 1 and "run.descent.factors.values.values" in file
        saved = file["x"]
    result = chain(checkpoint=path, return_all=True)
    assert np.array_equal(result.allvecs[0], saved) and result.second_order == "verified"
    assert np.linalg.norm(result.jac) <= 1e-5


def test_the_command_resumes_and_refuses(path):
    def command(name, *more):
        call = ["solve", name, "--source", "builtin", "--checkpoint", str(path), "--json", *more]
        return CliRunner().invoke(main, call, catch_exceptions=False)

    whole = builtin("CURLY10")()
    for _ in range(whole.nit // 4 + 3):
        done = command("CURLY10", "--maxiter", "4")
    assert done.exit_code == 0 and json.loads(done.stdout)["fun"] == pytest.approx(whole.fun)
    before, other = path.read_bytes(), command("COSINE")
    assert other.exit_code == 2 and "is of another problem" in other.stderr
    assert path.read_bytes() == before
