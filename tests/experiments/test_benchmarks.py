"""The benchmarks' own problems and sums, against values worked out apart from them."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import minimize, rosen, rosen_der

import bench_check
import bench_speed
from bench_overhead import CONDITION, Quadratic, theirs
from benchmarks import collection, saddles
from benchmarks.census import race, summary
from negcurv.experiments.render import to_csv
from negcurv.experiments.studies.common import Scope
from negcurv.experiments.tasks import Instance, Outcome


@pytest.mark.parametrize("rotated", [False, True])
def test_the_quadratic_has_its_spectrum_and_ends_with_a_third_on_a_bound(rotated):
    free, boxed = Quadratic(12, False, rotated), Quadratic(12, True, rotated)
    hessian = np.array([free(free.answer + unit)[1] for unit in np.eye(12)])
    assert np.linalg.eigvalsh(hessian) == pytest.approx(np.geomspace(1, CONDITION, 12))
    x = theirs(boxed, 1000).x
    assert x == pytest.approx(boxed.answer, abs=1e-3) and np.sum(x == 0) == 4


@pytest.mark.parametrize("depth", [0.5, 2])
def test_a_saddle_counts_only_beyond_the_tolerance(depth):
    model = saddles.random_spectrum(depth, seed=1)
    for form in model, replace(model, hessp=None):
        assert saddles.is_saddle(form, model.x0) == (depth > 1)
    assert ((True, "left") in bench_check.outcomes(model, seed=0)) == (depth > 1)


def test_the_census_charges_a_call_what_scipy_counts(monkeypatch):
    for limit in ("_SLOW_CALL", "MAX_SECONDS"):  # Compiling, or a busy machine, would exceed them.
        monkeypatch.setattr(race, limit, np.inf)
    x0 = np.array([-1.2, 1.0])
    call, options = race.read_call(race.LBFGSB, rosen, x0, (), rosen_der, None, maxiter=500)
    row = race.race(race.LBFGSB, call, options, set())
    assert row["original"]["cost"] == minimize(rosen, x0, jac=rosen_der, method="L-BFGS-B").nfev
    assert race.race(race.LBFGSB, call, options, {row["key"]}) is None

    stuck = row | {"default": {"cost": 4 * row["default"]["cost"], "status": "cost cap", "f": 1}}
    figures = summary.summarize([row, stuck, row | {"repeats": False}])
    assert figures["defaults"] == pytest.approx(
        2 * row["default"]["cost"] / row["original"]["cost"]
    )
    assert (figures["problems"], figures["never_ends"], figures["higher_f"]) == (2, 1, 1)


def test_stored_costs_enter_the_ratios_and_a_run_that_ends_higher_does_not(tmp_path):
    path, names = tmp_path / "costs.csv", ["COSINE", "POWER"]
    path.write_text("problem,n,L-BFGS-B,CG_DESCENT\nCOSINE,5,1,5\nPOWER,5,1,\n")
    stored = collection.read_costs(path, dict.fromkeys(names, 5))
    study = collection.summary_study("table3", Scope("builtin", 1.0, names), ["L-BFGS-B"], stored)

    def outcome(task):
        cost = 10 if task.solver.method == "adaptive" else 20
        fun = 0.0
        if (task.solver.method, task.problem.name) == ("L-BFGS-B", "COSINE"):
            cost, fun = 1, 1.0
        return Outcome("", True, n=5, fun=fun, gnorm=0.0, nfev=0, njev=cost, nhev=0, seconds=cost)

    table, *_, costs = study.report({task: outcome(task) for task in study.tasks}).blocks
    assert table.rows[1] == pytest.approx(["L-BFGS-B", 2, 0.5, 0.5])
    assert table.rows[2] == pytest.approx(["CG_DESCENT", 1, 2, 2])
    assert table.rows[3] == pytest.approx(["The best peer on each", 2, 1, 1])
    path.write_text(to_csv(costs))
    assert collection.read_costs(path, {"POWER": 5})["L-BFGS-B"]["POWER"].cost == 20
    for sizes, cause in ({"POWER": 6}, "n = 5 there"), ({"TRIDIA": 5}, "lacks 'TRIDIA'"):
        with pytest.raises(ValueError, match=cause):
            collection.read_costs(path, sizes)


@pytest.mark.parametrize(("lowest", "starts", "ratio"), [(1.0, 1, 3.0), (0.0, 5, 5.0)])
def test_a_race_counts_warm_runs_that_end_as_low_and_takes_a_median_among_minima(
    lowest, starts, ratio, monkeypatch
):
    def measure(task):
        ours = 6.0 + 2 * (task.problem.perturb_seed or 0), 1.0
        peers = {"L-BFGS-B": (3.0, 1.0), "CG_DESCENT": (0.1, 2.0), "trust-ncg": (2.0, lowest)}
        seconds, fun = peers.get(task.solver.method, ours)
        cold = task.repeats == 1
        return Outcome("", True, fun=fun, seconds=seconds + cold, nfev=1, njev=1, nhev=0)

    monkeypatch.setattr(bench_speed, "measure", measure)
    peers = ["L-BFGS-B", "CG_DESCENT", "trust-ncg"]
    found = bench_speed.races(Instance("POWER"), peers, 100.0)
    assert (len(found), bench_speed.median_ratio(found, peers)) == (starts, ratio)
