"""Every solver is counted alike, stopped by the same test, and checked afterwards."""

from dataclasses import replace

import numba
import numpy as np
import pytest
from scipy.optimize import OptimizeResult, minimize

from negcurv import problems
from negcurv.experiments import measure as measuring
from negcurv.experiments.counting import Counted
from negcurv.experiments.measure import measure
from negcurv.experiments.peers import PEERS, is_installed
from negcurv.experiments.ratios import ratios
from negcurv.experiments.render import to_markdown
from negcurv.experiments.stopwatch import Stopwatch
from negcurv.experiments.studies import benchmark, comparison
from negcurv.experiments.studies.common import Scope
from negcurv.experiments.tasks import Instance, Outcome, Solver, Task

INSTALLED = [
    pytest.param(peer, marks=pytest.mark.skipif(not is_installed(peer), reason="not installed"))
    for peer in PEERS
]


def run(method, name="DIXMAANE", time_limit=60.0, **settings):
    return measure(Task(Instance(name), Solver(method, **settings), time_limit))


@pytest.mark.parametrize("peer", INSTALLED)
def test_a_peer_stops_soon_after_the_gradient_test_holds(peer):
    problem, norms = problems.load("DIXMAANE", source="builtin"), []

    def jac(x):
        norms.append(np.linalg.norm(g := problem.jac(x)))
        return g

    result = PEERS[peer](Counted(replace(problem, jac=jac)), 1e-5, 60.0)
    assert np.linalg.norm(problem.jac(result.x)) <= 1e-5
    # A trial point of the last line search may pass before the iterate does.
    assert min(norms[:-3]) > 1e-5


@pytest.mark.parametrize("peer", INSTALLED)
def test_a_peer_that_runs_out_of_time_keeps_its_counts(peer):
    outcome = run(peer, time_limit=1e-9)
    assert (outcome.solved, outcome.status) == (False, "MAX_TIME")
    assert outcome.nfev > 0


def test_l_bfgs_b_goes_on_when_f_no_longer_shows_progress():
    weights = np.linspace(1, 100, 50)
    problem = problems.Problem(
        "offset",
        50,
        np.ones(50),
        "builtin",
        lambda x: 1e9 + x @ (weights * x) / 2,
        weights.__mul__,
        None,
    )
    usual = minimize(
        problem.fun, problem.x0, jac=problem.jac, method="L-BFGS-B", options={"ftol": 0, "gtol": 0}
    )
    ours = PEERS["L-BFGS-B"](Counted(problem), 1e-5, 60.0)
    assert np.linalg.norm(ours.jac) <= 1e-5 < np.linalg.norm(usual.jac)


def test_the_stopping_test_adds_no_call():
    problem = problems.load("DIXMAANE", source="builtin")
    outcome = run("Newton-CG")
    plain = minimize(
        problem.fun,
        problem.x0,
        jac=problem.jac,
        hessp=problem.hessp,
        method="Newton-CG",
        options={"xtol": 0, "maxiter": outcome.nit},
    )
    assert (outcome.nfev, outcome.njev, outcome.nhev) == (plain.nfev, plain.njev, plain.nhev)


def test_a_claim_of_success_is_checked(monkeypatch):
    def boast(problem, gtol, time_limit):
        return OptimizeResult(x=problem.x0, success=True, message="Done.")

    monkeypatch.setitem(measuring._OTHER_SOLVERS, "boast", boast)
    assert not run("boast").solved


def test_negcurv_reports_the_calls_that_its_callbacks_count():
    options = {"preset": "paper", "check_curvature": True}
    own = run("adaptive", "DIXMAANA", options=options)
    counted = run("adaptive", "DIXMAANA", options=options, python_callbacks=True)
    assert own.solved and own.nhev_check > 0
    assert (own.nfev, own.njev, own.nhev) == (counted.nfev, counted.njev, counted.nhev)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="nothing compiles")
def test_the_stopwatch_pauses_for_the_compiler_only(monkeypatch):
    double, events = numba.njit(lambda x: 2 * x), []
    with Stopwatch(events.append) as first:
        double(1.0)
    with Stopwatch() as second:
        double(1.0)
    assert events[0] and not events[-1]
    assert first.compiling > 0 == second.compiling


def spent(calls, check=0, solved=True):
    return Outcome("", solved, nfev=calls, njev=0, nhev=check, nhev_check=check, seconds=1.0)


def test_a_failure_is_left_out_of_ratios_and_charged_only_in_the_released_columns():
    runs = {
        "ours": {"A": spent(10, check=15), "B": spent(40), "C": spent(7, solved=False)},
        "quick": {"A": spent(1, solved=False), "B": spent(10), "C": spent(70)},
        "steady": {"A": spent(20), "B": spent(80), "C": spent(70)},
    }
    assert ratios(runs, "ours", ["quick"], comparison.COST) == {"B": 4}
    assert ratios(runs, "ours", ["steady"], comparison.WITH_CHECK) == {"A": 2, "B": 0.5}
    assert ratios(runs, "ours", ["quick", "steady"], comparison.COST) == {"A": 0.5, "B": 4}
    table = comparison.totals("t", runs, ["quick", "steady"])
    ours = dict(zip((column.title for column in table.columns), table.data.rows[0], strict=True))
    assert (ours["Solved"], ours["Calls"], ours["Check"]) == (2, 120, 15)
    assert ours["Calls / best"] == pytest.approx(2 ** (1 / 3))
    assert ours["Cost ratio"] == pytest.approx(2 ** (1 / 2))
    assert "Calls" not in to_markdown(table)


def test_the_unit_of_cost_is_the_gradient():
    exact = Outcome("", nfev=14, njev=10, nhev=30, nhev_check=5)
    assert (exact.cost, exact.cost_with_check) == (37, 42)
    by_differences = replace(exact, njev=40, differenced=True)
    assert (by_differences.cost, by_differences.cost_with_check) == (37, 42)
    assert Outcome("", nfev=3, njev=10, nhev=0).cost == 10


@pytest.mark.parametrize("method", ["adaptive", *INSTALLED])
def test_a_first_pass_ends_the_cost_at_the_first_small_gradient(method, monkeypatch):
    problem, calls = problems.load("DIXMAANA", 30, source="builtin"), []

    def noting(kind):
        def call(*arguments):
            value = getattr(problem, kind)(*arguments)
            calls.append("pass" if kind == "jac" and np.linalg.norm(value) <= 1e-5 else kind)
            return value

        return call

    noted = replace(problem, **{kind: noting(kind) for kind in ("fun", "jac", "hessp")})
    monkeypatch.setattr(measuring, "_load", lambda instance: (noted, None))
    outcome = measure(Task(Instance(""), Solver(method, {}, True), 60.0, first_pass=True))
    before = calls[3 : calls.index("pass")]  # three calls warm the problem up
    f, g, products = before.count("fun"), before.count("jac") + 1, before.count("hessp")
    assert outcome.solved
    assert outcome.cost == g + products + max(0, f - g) / 2
    assert (outcome.cost_with_check > outcome.cost) == (method == "adaptive")


def test_the_time_is_a_median_and_the_least_is_kept_beside_it(monkeypatch):
    real = measuring._timed_passes
    monkeypatch.setattr(measuring, "_timed_passes", lambda *a: (real(*a)[0], [9.0, 1.0, 2.0]))
    outcome = run("trust-ncg", "DIXMAANA")
    assert (outcome.seconds, outcome.typical_seconds, outcome.passes) == (1, 2, 3)


def test_a_rounding_seed_moves_the_start_in_its_last_digits():
    plain, first, second = (
        measuring._load(Instance("GENROSE", 50, rounding_seed=seed))[0].x0 for seed in (None, 0, 1)
    )
    assert 5e-15 < np.abs(first / plain - 1).max() < 1.1e-14
    assert not np.array_equal(first, second)


def test_the_benchmark_lists_the_problems_where_negcurv_loses():
    study = benchmark.study("table3", Scope("builtin", 1.0, ["COSINE", "POWER"]), list(PEERS))

    def outcome(task):
        if task.solver.method == "adaptive":
            return spent(50 if task.problem.name == "POWER" else 5)
        return Outcome("CRASHED") if task.solver.method == "L-BFGS-B" else spent(10)

    report = study.report({task: outcome(task) for task in study.tasks})
    tables = {block.name: block for block in report.blocks if hasattr(block, "rows")}
    assert [row[:3] for row in tables["peers-table3-losses"].rows] == [["POWER", 5, "Newton-CG"]]
    assert any("5.00 on POWER" in block for block in report.blocks if isinstance(block, str))
    assert report.failures == 0
