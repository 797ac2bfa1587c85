"""A sample of the two judges in scripts/bench_verdicts.py, and that they can find fault."""

import numpy as np
import pytest
from scipy.optimize import OptimizeResult

import negcurv
from benchmarks.verdicts import bifurcations, fit_families, fit_judge, saddle_judge


def sample(families):
    """Return every fifth of the cases of each first size. They run through all loads and forms."""
    return list(saddle_judge.cases(f._replace(sizes=f.sizes[:1]) for f in families))[::5]


FITS = {
    name: make
    for name, make in (fit_families.TUNED | fit_families.HELD_OUT).items()
    if name in ("Arrhenius", "power law", "Hill", "normal", "Gumbel", "diode", "Weibull")
}


@pytest.mark.parametrize("case", sample(bifurcations.TUNED), ids=str)
def test_a_saddle_is_left_and_a_minimizer_verified(case):
    assert saddle_judge.judge(case)[0] == ("left" if case.load > 1 else "verified")


@pytest.mark.parametrize("case", sample(bifurcations.HELD_OUT), ids=str)
def test_no_held_out_saddle_is_verified(case):
    assert saddle_judge.judge(case)[0] != "falsely verified"


def test_no_fit_ends_in_a_false_success_or_a_false_failure():
    cases = list(fit_judge.cases(FITS, [0]))[::2]
    outcomes = {str(case): fit_judge.judge(case, maxfun=2000)[0] for case in cases}
    assert not {name: outcome for name, outcome in outcomes.items() if "false" in outcome}
    assert list(outcomes.values()).count("solved") >= 0.7 * len(cases)


@pytest.mark.parametrize("family", bifurcations.TUNED + bifurcations.HELD_OUT)
@pytest.mark.parametrize("load", [0.8, 1.1])
def test_each_family_bifurcates_at_a_load_of_one(family, load):
    model = family.build(min(family.sizes[0], 128), load)
    x = model.stationary
    values = np.linalg.eigvalsh([model.hessp(x, v) for v in np.eye(x.size)])
    assert np.abs(model.g(x)).max() <= 1e-12 * values[-1]
    assert (values[0] < -1e-12 * values[-1]) == (load > 1)


def test_the_judges_catch_a_solver_that_stays_at_its_start(monkeypatch):
    def stay(fun, x0, **_):
        counts = dict.fromkeys(["nfev", "njev", "nhev"], 1)
        return OptimizeResult(x=x0, fun=fun(x0), success=True, second_order="verified", **counts)

    monkeypatch.setattr(negcurv, "minimize", stay)
    saddle = saddle_judge.SaddleCase(bifurcations.zigzag_chain, 4, 1.1, "with hessp")
    assert saddle_judge.judge(saddle)[0] == "falsely verified"
    assert fit_judge.judge(next(fit_judge.cases(FITS, [0])))[0] == "false success"


@pytest.mark.parametrize("seed", [5010, 5014, 5015])
def test_the_rounding_of_a_parabola_in_calendar_years_is_measured_at_the_answer(seed):
    for case in fit_judge.cases(fit_families.TUNED, [seed]):
        if case.name.startswith("parabola in years"):
            assert fit_judge.judge(case)[0] == "solved", str(case)


def test_a_crawl_along_a_curved_valley_is_not_taken_for_running_off():
    name = "equation of state, seed 3000, far, jac"
    case = next(case for case in fit_judge.cases(fit_families.TUNED, [3000]) if str(case) == name)
    assert fit_judge.judge(case, maxfun=4000)[0] != "false success"
