import inspect
import math

import numpy as np
import pytest
from contract.cases import COSINES, Q, Spy, assert_same_run

import negcurv
from negcurv.methods import METHODS
from negcurv.options import resolve


@pytest.mark.parametrize(
    ("name", "value", "error"),
    [
        ("method", "newton", ValueError),
        ("method", 3, ValueError),
        ("preset", "fast", ValueError),
        ("directions", "cholesky", ValueError),
        ("preconditioner", "jacobi", ValueError),
        ("preconditioner", 2.0, TypeError),
        ("memory", -1, ValueError),
        ("memory", 1.5, ValueError),
        ("gtol", -1e-5, ValueError),
        ("gtol", math.nan, ValueError),
        ("gtol", "1e-5", TypeError),
        ("tol", -1, ValueError),
        ("check_curvature", "no", TypeError),
        ("maxiter", 2.5, ValueError),
        ("maxiter", True, TypeError),
        ("max_time", -1, ValueError),
        ("max_products", math.nan, ValueError),
        ("max_vectors", 3, ValueError),
        ("ftol", -1, ValueError),
        ("xtol", "small", TypeError),
        ("maxcor", 0, ValueError),
        ("maxls", 1.5, ValueError),
        ("eps", 0, ValueError),
        ("finite_diff_rel_step", np.ones(999), ValueError),
        ("threads", 0, ValueError),
        ("seed", -1, ValueError),
        ("seed", "0", TypeError),
        ("callback", 1, TypeError),
        ("comm", "world", TypeError),
        ("jac", np.ones(2), TypeError),
        ("jac", "exact", TypeError),
        ("hess", np.eye(2), TypeError),
        ("hessp", np.eye(2), TypeError),
    ],
    ids=str,
)
def test_a_bad_option_is_named_before_any_call(name, value, error):
    with pytest.raises(error, match=f"^{name} must"):
        negcurv.solve(Spy(Q, 0).case, **{name: value})


@pytest.mark.parametrize(
    "options",
    [
        {"maxiter": 1e4, "max_products": np.int32(1000), "max_time": np.float32(600)},
        {"maxiter": math.inf, "max_products": math.inf, "max_time": math.inf},
        {"maxiter": 10**400, "seed": 2**2000, "memory": 10**30, "max_vectors": 10**30},
        {"method": "Adaptive", "check_curvature": np.True_, "threads": 1000},
        {"ftol": 0, "xtol": 0, "check_curvature": "quick", "disp": None},
        {"method": None, "a_keyword_of_a_later_scipy": None},
    ],
)
def test_unusual_values_that_make_sense_are_accepted(options):
    assert negcurv.solve(Q, **options).success


@pytest.mark.parametrize(
    ("options", "meant"),
    [({"max_iter": 5}, "maxiter"), ({"hesp": len}, "hessp"), ({"method": "wolf"}, "wolfe")],
)
def test_a_misspelling_gets_a_suggestion(options, meant):
    with pytest.raises((TypeError, ValueError), match=f"Did you mean '{meant}'"):
        negcurv.solve(Q, **options)


@pytest.mark.parametrize("method", METHODS)
def test_keywords_win_over_the_preset(method):
    given = {"directions": "krylov", "memory": 3, "check_curvature": True, "preconditioner": "auto"}
    options = resolve(method=method, preset="paper", **given)
    assert {name: getattr(options, name) for name in given} == given
    default = resolve(method=method)
    assert (default.directions, default.check_curvature, default.gtol) == ("krylov", True, 1e-5)


def test_options_that_do_not_go_together_are_refused():
    with pytest.raises(ValueError, match="preconditioner needs directions='krylov'"):
        negcurv.solve(Q, directions="eigen", preconditioner="lbfgs")
    with pytest.raises(ValueError, match=r"n = 2001 > 2000.*krylov"):
        negcurv.solve(Spy(COSINES.start(*[0] * 2001), 0).case, directions="eigen")


def test_the_seed_decides_which_way_a_maximum_is_left():
    case = COSINES.start(*[0] * 30)
    assert_same_run(negcurv.solve(case), negcurv.solve(case, seed=0))
    assert_same_run(*(negcurv.solve(case, seed=np.random.default_rng(5)) for _ in range(2)))
    ends = {tuple(np.sign(negcurv.solve(case, seed=seed).x)) for seed in (0, 1, None, None)}
    assert len(ends) == 4


def test_the_signature_shows_the_defaults_that_are_used():
    shown = inspect.signature(negcurv.minimize).parameters
    assert resolve(**{name: parameter.default for name, parameter in shown.items()}) == resolve()
