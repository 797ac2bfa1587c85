"""``negcurv solve``."""

import contextlib
import json
import os
import pty
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
from click.testing import CliRunner

import negcurv
from negcurv.cli import main, solve_view
from negcurv.cli.solve_view import as_json
from negcurv.methods import FINDERS, METHODS


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def solve(*arguments, name="COSINE"):
    call = ["solve", name, "--source", "builtin", *arguments]
    return CliRunner().invoke(main, call, catch_exceptions=False)


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.fixture
def never_solves(monkeypatch):
    monkeypatch.setattr(negcurv, "solve", lambda *_, **__: pytest.fail("it should not start"))


def test_the_summary_names_the_problem_its_source_and_the_minimum():
    result = solve()
    assert result.exit_code == 0
    assert result.stdout.startswith("COSINE, n = 1000, built in; method adaptive\nSolved.")
    assert "-999" in result.stdout
    assert result.stderr in ("", f"{solve_view._COMPILING}\n")


def test_the_summary_says_which_method_ran_and_names_the_preset_on_the_papers_problems():
    default, paper = (" ".join(solve(*more).stdout.split()) for more in ([], ["--preset=paper"]))
    assert "negcurv's own settings" in default and "quasi-Newton" in default
    assert "--preset paper runs the published method" in default
    assert "the settings of its paper" in paper and "runs the published" not in paper
    assert " Newton" in paper and "quasi-Newton" not in paper
    assert "--preset" not in solve(name="beale").stdout
    assert strict(solve("--json", "--preset=paper").stdout)["preset"] == "paper"


def test_a_piped_run_says_once_that_it_compiles_and_only_if_it_does(tmp_path):
    solve()
    assert solve().stderr == ""
    (tmp_path / "model.py").write_text(
        "import numba\n"
        "x0 = [3.0]\n"
        "fun = numba.njit(lambda x: x[0] * x[0])\n"
        "twice = numba.njit(lambda t: 2 * t)\n"
        "jac = lambda x: [twice(x[0])]\n"
    )
    result = solve("--json", name="model.py")
    assert strict(result.stdout)["success"] and result.stderr.count("Compiling") == 1


def test_json_holds_what_the_library_returns():
    fields = strict(solve("--json", "--n", "50", "--preset", "paper").stdout)
    problem = negcurv.problems.load("COSINE", 50, source="builtin")
    expected = negcurv.solve(problem, preset="paper")
    scalars = {name: value for name, value in expected.items() if np.ndim(value) == 0}
    assert {name: fields[name] for name in scalars} == scalars
    assert (fields["problem"], fields["n"], fields["source"]) == ("COSINE", 50, "builtin")
    assert fields["seconds"] > 0


def test_json_has_no_nan():
    assert strict(as_json({"fun": float("nan"), "gnorm": np.inf})) == {"fun": None, "gnorm": None}


def test_each_flag_reaches_the_solver(monkeypatch):
    real, seen = negcurv.solve, {}

    def spy(problem, callback, **options):
        seen.update(options)
        return real(problem)

    monkeypatch.setattr(negcurv, "solve", spy)
    flags = "--method armijo --directions eigen --memory 0 --preconditioner none --gtol 1e-3"
    solve(*f"{flags} --maxiter 7 --max-time 9 --max-products 80 --max-vectors 20".split())
    assert seen == {
        **{"method": "armijo", "directions": "eigen", "memory": 0, "preconditioner": None},
        **{"gtol": 1e-3, "maxiter": 7, "max_time": 9, "max_products": 80, "max_vectors": 20},
    }


@pytest.mark.parametrize(
    ("flags", "passed"),
    [
        ("", {}),
        ("--check full --seed 0", {"check_curvature": True, "seed": 0}),
        ("--check quick --seed 7", {"check_curvature": "quick", "seed": 7}),
        ("--check none --checkpoint run.npz", {"check_curvature": False, "checkpoint": "run.npz"}),
    ],
)
def test_the_check_the_seed_and_the_checkpoint_are_passed_only_if_given(monkeypatch, flags, passed):
    real, seen = negcurv.solve, {}
    monkeypatch.setattr(negcurv, "solve", lambda p, callback, **o: seen.update(o) or real(p))
    assert solve(*flags.split()).exit_code == 0
    assert seen == {"method": "adaptive", **passed}


def test_a_refused_checkpoint_is_a_bad_call(monkeypatch):
    def refuse(problem, checkpoint, **_):
        raise ValueError(f"checkpoint is of another problem: {checkpoint}")

    monkeypatch.setattr(negcurv, "solve", refuse)
    result = solve("--checkpoint", "my gtol run.npz")
    assert result.exit_code == 2
    assert result.stderr == "Error: --checkpoint is of another problem: my gtol run.npz\n"


@pytest.mark.parametrize(
    ("verdict", "cause", "line"),
    [
        ("screened", None, "screened: a short search"),
        ("inconclusive", "noise", "inconclusive (noise)"),
    ],
)
def test_the_summary_explains_a_lesser_verdict(monkeypatch, verdict, cause, line):
    real, fields = negcurv.solve, {"second_order": verdict, "inconclusive_cause": cause}
    fields["curvature_tolerance"] = None
    monkeypatch.setattr(negcurv, "solve", lambda problem, **_: real(problem) | fields)
    assert line in solve().stdout
    assert strict(solve("--json").stdout).items() >= fields.items()


@pytest.mark.parametrize("budget", ["--maxiter 1", "--maxfun 2", "--max-time 1e-9"])
@pytest.mark.parametrize("form", ["", "--json"])
def test_a_spent_budget_is_named_by_its_flag(budget, form):
    text = solve(*f"{budget} {form}".split()).stdout
    assert budget.split()[0] in text
    assert "result." not in text and "max_time" not in text


def test_a_spent_budget_exits_with_1():
    result = solve("--maxiter", "1", "--json")
    assert result.exit_code == 1
    assert strict(result.stdout)["status"] == negcurv.Status.MAXITER


@pytest.mark.parametrize(
    ("name", "arguments", "hint"),
    [
        ("CURLY1O", [], "CURLY10"),
        ("[/red]\x1b[2J", [], "[/red]"),
        ("MSQRTALS", ["--n", "1000"], "1024"),
        ("COSINE", ["--n", "-1"], "-1"),
        ("COSINE", ["--n", str(10**14)], ""),
        ("COSINE", ["--method", "wolf"], "wolfe"),
        ("COSINE", ["--gtol", "nan"], "gtol"),
        ("COSINE", ["--maxiter", "-1"], "maxiter"),
        ("COSINE", ["--param", "N"], "NAME=NUMBER"),
        ("COSINE", ["--param", "N=5", "--param", "N=6"], "twice"),
    ],
)
def test_a_mistake_exits_with_2_and_a_hint(name, arguments, hint):
    result = solve(*arguments, "--json", name=name)
    assert (result.exit_code, result.stdout) == (2, "")
    assert hint in result.stderr
    assert "\x1b" not in result.stderr


def test_a_saved_point_restarts_at_the_minimum():
    first = strict(solve("--output", "x.npy", "--json").stdout)
    again = strict(solve("--x0", "x.npy", "--output", "x.npy", "--json").stdout)
    assert (again["nit"], again["fun"]) == (0, first["fun"])
    assert os.listdir() == ["x.npy"]


def ctrl_c():
    raise KeyboardInterrupt


def terminate():
    signal.raise_signal(signal.SIGTERM)


def hang_up():
    signal.raise_signal(signal.SIGHUP)


def terminate_where_exceptions_are_ignored():
    with contextlib.suppress(KeyboardInterrupt):
        terminate()


def terminate_inside_numba():
    terminate_where_exceptions_are_ignored()
    raise SystemError("returned a result with an exception set")


@pytest.mark.parametrize(
    "interrupt",
    [ctrl_c, terminate, hang_up, terminate_where_exceptions_are_ignored, terminate_inside_numba],
)
def test_an_interruption_saves_the_best_point(monkeypatch, interrupt):
    real, iterates = negcurv.solve, []

    def interrupted(problem, callback, **options):
        def observe(intermediate_result):
            iterates.append((intermediate_result.fun, intermediate_result.x.copy()))
            callback(intermediate_result)
            if len(iterates) == 2:
                interrupt()

        return real(problem, callback=observe, **options)

    monkeypatch.setattr(negcurv, "solve", interrupted)
    result = solve("--output", "x.npy", "--json")
    fields = strict(result.stdout)
    assert (result.exit_code, fields["success"], fields["fun"]) == (1, False, iterates[-1][0])
    assert len(iterates) <= 3
    assert np.array_equal(np.load("x.npy"), iterates[-1][1])
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL


def test_an_interruption_before_the_first_step_keeps_an_earlier_answer(monkeypatch):
    np.save("x.npy", [7.0])
    monkeypatch.setattr(negcurv, "solve", lambda *_, **__: ctrl_c())
    assert solve("--output", "x.npy").exit_code == 1
    assert np.load("x.npy").tolist() == [7]


def test_x_is_saved_when_the_terminal_closes(tmp_path):
    (tmp_path / "model.py").write_text(
        "import signal\n"
        "x0 = [3.0]\n"
        "def fun(x):\n"
        "    if abs(x[0]) < 2:\n"
        "        print('waiting')\n"
        "        signal.pause()\n"
        "    return x[0] ** 4\n"
        "jac = lambda x: 4 * x**3\n"
    )
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "negcurv", "solve", "model.py", "--max-step", "0.2"]
    streams = {"stdout": terminal, "stderr": terminal, "env": os.environ | {"TERM": "xterm"}}
    with subprocess.Popen([*command, "--output", "x.txt"], **streams) as run:
        os.close(terminal)
        shown = b""
        while b"waiting" not in shown:
            shown += os.read(reader, 4096)
        os.close(reader)
        while not os.path.exists("x.txt") and run.poll() is None:
            run.send_signal(signal.SIGHUP)
            time.sleep(0.001)
    assert 2 <= np.loadtxt("x.txt") < 3


def test_a_slow_load_and_a_slow_run_print_lines_into_a_file(tmp_path, monkeypatch):
    monkeypatch.setattr(solve_view, "_FIRST_PAUSE", 0.01)
    monkeypatch.setattr(solve_view, "_LONGEST_PAUSE", 0.01)
    (tmp_path / "model.py").write_text(
        "import sys, time\n"
        "def wait_for(word):\n"
        "    for _ in range(5000):\n"
        "        if word in sys.stderr.buffer.getvalue():\n"
        "            return\n"
        "        time.sleep(0.002)\n"
        "wait_for(b'loading')\n"
        "x0 = [3.0]\n"
        "fun = lambda x: x[0] ** 4\n"
        "jac = lambda x: (abs(x[0]) < 0.1 and wait_for(b'products')) or 4 * x**3\n"
    )
    result = solve("--json", name="model.py")
    assert strict(result.stdout)["success"]
    assert " s: loading" in result.stderr and " s: iteration" in result.stderr


class Trap:
    def __reduce__(self):
        return os.mkdir, ("unpickled",)


@pytest.mark.parametrize(
    ("content", "hint"),
    [
        (np.array([Trap()]), "not a whole .npy file"),
        (np.ones(3), "n = 1000"),
        (np.ones((10, 100)), "shape"),
        (np.ones(1000, complex), "real numbers"),
        (np.full(1000, np.nan), "NaN"),
        (b"1.0 2.0\n", "has 2 numbers"),
        (b"\x93NUMPY\1\0", "not a whole .npy file"),
        (None, "Cannot read"),
    ],
)
def test_a_bad_start_is_refused_and_never_unpickled(tmp_path, never_solves, content, hint):
    if isinstance(content, bytes):
        (tmp_path / "x.npy").write_bytes(content)
    elif content is not None:
        np.save("x.npy", content)
    result = solve("--x0", "x.npy")
    assert result.exit_code == 2
    assert hint in result.stderr
    assert not os.path.exists("unpickled")


@pytest.mark.parametrize(
    "arguments",
    [
        "--output absent/x.npy",
        "--plot absent/p.png",
        "--plot p.doc",
        "--plot p.png --output p.png",
        "--checkpoint absent/run.npz",
        "--checkpoint x.npy --output ./x.npy",
    ],
)
def test_a_bad_destination_is_refused_before_solving(never_solves, arguments):
    assert solve(*arguments.split()).exit_code == 2
    assert os.listdir() == []


def test_a_missing_plot_extra_is_reported_before_solving(never_solves, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    result = solve("--plot", "p.png")
    assert result.exit_code == 2
    assert "negcurv[plot]" in result.stderr


def test_plot_writes_a_picture(tmp_path):
    pytest.importorskip("matplotlib")
    assert solve("--plot", "p.png").exit_code == 0
    assert (tmp_path / "p.png").read_bytes().startswith(b"\x89PNG")


def test_progress_goes_to_a_terminal_and_leaves_json_alone():
    reader, terminal = pty.openpty()
    command = [sys.executable, "-m", "negcurv", "solve", "COSINE", "--source", "builtin", "--json"]
    environment = os.environ | {"TERM": "xterm", "TTY_INTERACTIVE": "1"}
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=terminal, env=environment) as run:
        os.close(terminal)
        shown = b""
        with contextlib.suppress(OSError):  # how Linux ends a terminal's output
            while chunk := os.read(reader, 4096):
                shown += chunk
        assert strict(run.stdout.read())["success"]
    os.close(reader)
    assert b"iteration" in shown


def test_help_names_every_method_and_direction_finder():
    text = "".join(solve("--help").stdout.split())
    assert [name for name in (*METHODS, *FINDERS) if name not in text] == []
