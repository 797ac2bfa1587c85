"""Ceilings on the default's calls, and proof that each of its main rules is needed to meet them."""

import numpy as np
import pytest
from scipy.optimize import Bounds

import negcurv
from negcurv.directions.truncation import Truncation
from negcurv.problems import load, names

# Calls of f, g and the product, with the check. Rounding moves long runs by tens of per cent, so
# each is 1.5 times what was measured, plus 10.
CEILINGS = {
    "BRYBND": 118,
    "COSINE": 140,
    "CURLY10": 178,
    "CURLY20": 229,
    "CURLY30": 337,
    "DIXMAANA": 50,
    "DIXMAANE": 197,
    "DQRTIC": 43,
    "EIGENALS": 326,
    "FLETCHCR": 12220,
    "FMINSURF": 710,
    "FREUROTH": 98,
    "GENROSE": 7118,
    "MANCINO": 55,
    "MSQRTALS": 8774,
    "MSQRTBLS": 9958,
    "NCB20B": 361,
    "NONDIA": 56,
    "NONDQUAR": 133,
    "POWER": 173,
    "SCHMVETT": 55,
    "SINQUAD": 194,
    "SPARSINE": 1631,
    "SPMSRTLS": 179,
    "SROSENBR": 76,
    "TESTQUAD": 46,
    "TRIDIA": 38,
    "VAREIGVL": 1901,
    "beale": 70,
    "biggs-exp6": 481,
    "box-3d": 106,
    "brown-badly-scaled": 124,
    "brown-dennis": 89,
    "chebyquad": 80,
    "cube": 149,
    "extended-powell": 140,
    "extended-rosenbrock": 187,
    "gaussian": 41,
    "gulf": 158,
    "helical-valley": 131,
    "penalty-1": 286,
    "penalty-2": 85,
    "powell-badly-scaled": 601,
    "scaled-cube-1e4": 523,
    "scaled-cube-1e6": 1886,
    "scaled-rosenbrock-1e4": 535,
    "scaled-rosenbrock-1e6": 2119,
    "trigonometric": 167,
    "variably-dimensioned": 79,
    "watson": 142,
    "wood": 368,
    "matrix-completion": 1072,
    "robust-regression": 253,
}

# The least f where it is not 0, as L-BFGS-B finds it from the same start.
LEAST = {
    "COSINE": -999,
    "CURLY10": -100316.29,
    "CURLY20": -100316.29,
    "CURLY30": -100316.29,
    "DIXMAANA": 1,
    "DIXMAANE": 1,
    "FMINSURF": 1,
    "FREUROTH": 121469.7101,
    "GENROSE": 1,
    "NCB20B": 1676.01122,
    "SCHMVETT": -2994,
    "brown-dennis": 85822.20163,
    "penalty-1": 7.08765e-5,
    "penalty-2": 2.93661e-4,
    "trigonometric": 6.86186e-6,
    "watson": 2.28767e-3,
    "matrix-completion": 49.28151855,
    "robust-regression": 1873.5062,
}

# Luck decides which of many minima a run reaches, and at what cost. So these are ceilings on the
# medians over five nearby starts: of the calls, as above, and of f, above every minimum seen.
MANY_MINIMA = {
    "BROYDN7D": (348, 440),
    "CHAINWOO": (4128, 200),
    "CRAGGLVY": (118, 340),
    "GENHUMPS": (4500, 1e-6),
    "NONCVXUN": (747, 2330),
    "NONCVXU2": (1770, 2320),
    "ginzburg-landau": (765, 27),
    "lennard-jones": (1494, -835),
}

# The forcing term and the radius matter where CG runs are long, as they are with no preconditioner.
PLAIN_CEILINGS = {"brown-badly-scaled": 67, "TESTQUAD": 1232, "FMINSURF": 4139}

# n, the lower and upper bounds as patterns that repeat, the ceiling, and L-BFGS-B's least f.
BOUNDED = {
    "obstacle": (10_000, None, 358, 1.962983738),
    "nonnegative-factorization": (500, None, 325, 2.57742084),
    "DIXMAANE": (1500, ([0.1, -9], 9), 171, 4.802145833),
    "DQRTIC": (1000, (0, 500), 63, 6.281291667e12),
    "FMINSURF": (1024, ([1, -9, -9], 9), 270, 1.99710005),
    "POWER": (1000, ([0.1, -9, -9], 9), 130, 2794480.589),
    "SROSENBR": (1000, (-2, [0.5, 2, 2, 2]), 97, 62.5),
    "TESTQUAD": (1000, ([0.1, -9, -9], 9), 52, 832500.4451),
    "TRIDIA": (1000, (0.01, 9), 52, 50.04645772),
    "watson": (6, (0, 1), 102, 0.01376993834),
}


def cost(result):
    return result.nfev + result.njev + result.nhev


def solve(name, ceiling, n=None, **options):
    problem = load(name, n, source="builtin")
    return negcurv.solve(problem, gtol=1e-5, max_products=ceiling + 1, **options)


def assert_within(result, ceiling, least):
    assert (result.success, result.second_order) == (True, "verified"), result.message
    assert cost(result) <= ceiling
    # At a singular minimizer, a gradient of 1e-5 leaves about 1e-6 of f.
    assert result.fun <= least + 5e-6 + 1e-8 * abs(least)


def exceeds(name, ceiling, **options):
    result = solve(name, ceiling, **options)
    return not result.success or cost(result) > ceiling


def runs_from_around(problem, x, size, count):
    starts = (x + size * np.random.default_rng(k).standard_normal(problem.n) for k in range(count))
    results = [negcurv.solve(problem, gtol=1e-5, x0=x0) for x0 in starts]
    assert all(result.second_order == "verified" for result in results)
    return np.median([cost(r) for r in results]), np.median([r.fun for r in results])


def test_every_built_in_problem_has_a_ceiling():
    assert {*CEILINGS, *MANY_MINIMA, *BOUNDED} == set(names())


@pytest.mark.parametrize("name", CEILINGS)
def test_the_default_stays_under_its_ceiling(name):
    assert_within(solve(name, CEILINGS[name]), CEILINGS[name], LEAST.get(name, 0))


@pytest.mark.parametrize("name", MANY_MINIMA)
def test_among_many_minima_the_median_run_does(name):
    problem = load(name, source="builtin")
    calls, f = runs_from_around(problem, problem.x0, 1e-3, 5)
    assert calls <= MANY_MINIMA[name][0] and f <= MANY_MINIMA[name][1]


@pytest.mark.parametrize(
    ("name", "minimizer", "least", "ceiling"), [("CHAINWOO", 1, 1, 61), ("GENHUMPS", 0, 0, 160)]
)
def test_so_does_a_run_from_the_basin_of_the_global_minimum(name, minimizer, least, ceiling):
    calls, f = runs_from_around(load(name, source="builtin"), minimizer, 0.02, 3)
    assert calls <= ceiling and f <= least + 1e-6


@pytest.mark.parametrize("name", BOUNDED)
def test_a_run_with_bounds_stays_under_its_ceiling(name):
    n, patterns, ceiling, least = BOUNDED[name]
    options = {"bounds": Bounds(*(np.resize(side, n) for side in patterns))} if patterns else {}
    result = solve(name, ceiling, n, **options)
    assert_within(result, ceiling, least)
    assert result.active_mask.any()


@pytest.mark.parametrize("name", PLAIN_CEILINGS)
def test_plain_cg_stays_under_its_ceiling(name):
    ceiling = PLAIN_CEILINGS[name]
    assert_within(solve(name, ceiling, preconditioner=None), ceiling, LEAST.get(name, 0))


def test_the_check_refactors_a_singular_hessian_with_its_shift():
    # At this minimizer H all but vanishes, and its own factor would leave the check 3,000 products.
    result = negcurv.solve(load("NONDQUAR", source="builtin"))
    assert result.second_order == "verified" and cost(result) <= 200


def test_a_run_goes_back_to_lbfgs_where_products_do_not_pay():
    # Along this valley L-BFGS is slow, but Newton-CG to the end would cost over 3,000.
    assert_within(solve("GENROSE", 2298, 300, preconditioner="lbfgs"), 2298, 1)


@pytest.mark.parametrize("rule", ["_update_forcing", "_update_radius"])
def test_without_a_truncation_rule_some_problem_passes_its_ceiling(rule, monkeypatch):
    monkeypatch.setattr(Truncation, rule, lambda *_: None)
    assert any(exceeds(*case, preconditioner=None) for case in PLAIN_CEILINGS.items())


def test_without_a_preconditioner_some_problem_passes_its_ceiling():
    cheapest_first = sorted(CEILINGS, key=CEILINGS.get)
    assert any(exceeds(name, CEILINGS[name], preconditioner=None) for name in cheapest_first)


@pytest.mark.parametrize(("n", "least"), [(100, 32.26991), (1000, 336.42315), (5000, 1688.21531)])
def test_a_longer_newton_step_does_not_throw_a_settled_variable_over_a_pole(n, least):
    # The last variable of CRAGGLVY is nearly quadratic, and lies beside a pole of the tangent.
    assert solve("CRAGGLVY", 200, n).fun == pytest.approx(least)


@pytest.mark.parametrize("n", [2000, 5000])
def test_a_search_ends_at_once_where_the_terms_of_f_have_cancelled(n):
    def fun(x):
        return np.sum((x[:-1] ** 2 + x[-1] ** 2) ** 2 - 4 * x[:-1] + 3)

    def jac(x):
        squares = x[:-1] ** 2 + x[-1] ** 2
        return np.append(4 * squares * x[:-1] - 4, 4 * x[-1] * squares.sum())

    result = negcurv.minimize(fun, np.ones(n), jac=jac, gtol=1e-9)
    assert result.success and result.nfev <= result.nit + 10


def test_a_band_whose_steps_are_cut_far_back_is_soon_given_up():
    # The length of a ray through a graded medium, whose points are free to slide along it.
    def length(x):
        points = np.vstack([[0, 0], x.reshape(-1, 2), [100, 100]])
        slowness, chords = 1 / (1 + 0.01 * points[:, 1]), np.diff(points, axis=0)
        lengths, means = np.hypot(*chords.T), (slowness[1:] + slowness[:-1]) / 2
        g = -np.diff(chords * (means / lengths)[:, None], axis=0)
        g[:, 1] -= 0.005 * slowness[1:-1] ** 2 * (lengths[1:] + lengths[:-1])
        return lengths @ means, g.ravel()

    x0 = np.repeat(np.linspace(0, 100, 513)[1:-1], 2)
    steps = negcurv.minimize(length, x0, jac=True, maxiter=16).history["preconditioner"].tolist()
    assert 1 <= steps.count("banded") <= 3 and steps[-1] == "lbfgs"
