"""Standard errors and eigenpairs on awkward fits: their accuracy, their cost and their refusals."""

import copy
import functools
import pickle
import threading
import warnings

import numpy as np
import pytest
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.optimize import Bounds
from scipy.special import expit

import negcurv
from negcurv.second_order import davidson

pytestmark = pytest.mark.filterwarnings("ignore:No jac")
EITHER_GRADIENT = pytest.mark.parametrize("has_jac", [True, False])
YEARS = np.arange(1990, 2021.0)


def ripple(n):
    """Return n numbers that look like noise."""
    return np.sin(np.arange(n) ** 2.0)


def errors(result):
    return np.sqrt(result.hess_inv.diagonal())


def errors_of_design(X):
    norms = np.linalg.norm(X, axis=0)
    return np.linalg.norm(np.linalg.pinv(X / norms) / norms[:, None], axis=1)


class Counted:
    def __init__(self, function):
        self.function, self.calls = function, 0

    def __call__(self, *arguments):
        self.calls += 1
        return self.function(*arguments)


def logistic(n, spread=0.0):
    """Return f with g, and H, of a regression with a ridge."""
    random = np.random.default_rng(n)
    X = random.normal(size=(5 * n + 100, n)) + 0.3
    y = random.random(len(X)) < expit(X @ random.normal(size=n) / n**0.5)
    X *= 10 ** random.uniform(-spread, spread, n)

    def both(b):
        z = X @ b
        return np.sum(np.logaddexp(0, z) - y * z) + b @ b / 2, (expit(z) - y) @ X + b

    return both, lambda b: X.T * (expit(X @ b) * expit(-X @ b)) @ X + np.eye(n)


def network(n, parts, links=0):
    """Return f with g, and H, of springs in separate `parts`, each of which is free to move."""
    random, size = np.random.default_rng(1), n // parts
    chain = np.arange(size - 1), np.arange(1, size)
    ends = np.hstack(
        [
            size * p + np.hstack([chain, random.integers(size, size=(2, links))])
            for p in range(parts)
        ]
    )
    count = ends.shape[1]
    D = sparse.csr_array(
        (np.repeat([1.0, -1.0], count), (np.tile(np.arange(count), 2), ends.ravel())), (count, n)
    )
    w, y = 10 ** random.uniform(0, 1, count), random.normal(size=count)

    def both(x):
        d = D @ x
        return w @ (np.logaddexp(d - y, y - d) + d * d / 2), (w * (np.tanh(d - y) + d)) @ D

    return both, lambda x: D.T @ sparse.diags_array(w * (2 - np.tanh(D @ x - y) ** 2)) @ D


def pseudo_variances(hessian, places):
    """Return entries of the diagonal of H⁺, for the H of a `network`."""
    count, labels = sparse.csgraph.connected_components(hessian)
    same = labels[:, None] == labels[places]
    centred = (np.arange(len(labels))[:, None] == places) - same / same.sum(axis=0)
    pinned = np.zeros(len(labels))
    pinned[[np.argmax(labels == part) for part in range(count)]] = 1.0
    solved = sparse.linalg.spsolve((hessian + sparse.diags_array(pinned)).tocsc(), centred)
    return np.sum(centred * solved, axis=0)


# --- Any units ---


@EITHER_GRADIENT
@pytest.mark.parametrize("tells_scale", [False, True])
@pytest.mark.parametrize(
    "units", [[1e-21, 1, 1], [1e15, 1, 1], [1, 1e-9, 1e-9], [1e-30, 1e8, 1e-12]], ids=str
)
def test_the_errors_of_a_peak_do_not_depend_on_its_units(units, has_jac, tells_scale):
    w, units = np.linspace(1, 2, 100), np.array(units, float)

    def peak(b):
        return 10 * b[0] * np.exp(-(((w - b[1]) / b[2]) ** 2) / 2)

    y = peak([1.2, 1.4, 0.11]) + ripple(100)

    def gradient(b):
        u = (w - b[1]) / b[2]
        return np.array([u**0 / b[0], u / b[2], u * u / b[2]]) @ (peak(b) * (peak(b) - y))

    result = negcurv.minimize(
        lambda x: np.sum((peak(x / units) - y) ** 2) / 2,
        units * [1, 1.45, 0.15],
        jac=(lambda x: gradient(x / units) / units) if has_jac else None,
        x_scale=units if tells_scale else None,
    )
    hessian = [gradient(result.x / units + 1e-50j * v).imag / 1e-50 for v in np.eye(3)]
    assert errors(result) / units == pytest.approx(np.linalg.inv(hessian).diagonal() ** 0.5, 1e-3)


@EITHER_GRADIENT
@pytest.mark.parametrize("terms", [2, 3])
def test_a_trend_in_calendar_years(terms, has_jac):
    X, y = np.vander(YEARS, terms), 50 + (YEARS - 2005) / 2 + (YEARS - 2005) ** 2 / 20 + ripple(31)
    jac = (lambda b: (X @ b - y) @ X) if has_jac else None
    start = np.zeros(terms) if has_jac else np.polyfit(YEARS, y, terms - 1)
    result = negcurv.minimize(lambda b: np.sum((X @ b - y) ** 2) / 2, start, jac=jac, maxiter=200)
    assert errors(result) == pytest.approx(errors_of_design(X), rel=0.01)


@pytest.mark.parametrize("terms", [2, 3])
@np.errstate(over="ignore")
def test_counts_in_calendar_years_are_right_or_refused_with_a_cure(terms):
    X, y = np.vander(YEARS, terms), np.round(20 * np.exp((YEARS - 2005) / 30) + 4 * ripple(31))
    result = negcurv.minimize(
        lambda b: np.sum(np.exp(X @ b) - y * (X @ b)),
        np.polyfit(YEARS, np.log(y), terms - 1),
        jac=lambda b: (np.exp(X @ b) - y) @ X,
    )
    try:
        found = errors(result)
    except LinAlgError as error:
        assert terms == 3 and "centre them" in str(error)
    else:
        assert found == pytest.approx(errors_of_design(X * np.exp(X @ result.x / 2)[:, None]), 0.02)


@pytest.mark.parametrize("n", [4, 80])
@pytest.mark.parametrize("flaw", ["noise", "decimals", "float32 under a ridge"])
def test_inexact_gradients(flaw, n):
    (both, hessian), random = logistic(n), np.random.default_rng(0)

    def jac(b):
        if flaw == "noise":
            return both(b)[1] + 1e-6 * random.normal(size=n)
        if flaw == "decimals":
            return both(b)[1].round(6)
        return both(narrow := b.astype(np.float32).astype(float))[1] - narrow + b

    result = negcurv.minimize(lambda b: both(b)[0], np.zeros(n), jac=jac, gtol=1e-3)
    right = np.linalg.inv(hessian(result.x))[0, 0]
    assert result.hess_inv.diagonal(0) == pytest.approx(right, rel=1e-3)


@EITHER_GRADIENT
@pytest.mark.parametrize(("tolerance", "damping"), [(1e-4, 1), (1e-2, 1), (1e-8, 1), (1e-6, 0.5)])
def test_errors_behind_an_inner_solve_that_starts_from_its_last_answer(tolerance, damping, has_jac):
    t = 3 + ripple(40)
    y, a = 1 + 2 * t + np.cos(np.arange(40.0) ** 3), 0.0

    def both(b):
        nonlocal a
        while abs(step := np.mean(y - a - b[0] * t)) > tolerance:
            a += damping * step
        residuals = a + b[0] * t - y
        return residuals @ residuals / 2, np.array([residuals @ t])

    result = negcurv.minimize(both if has_jac else lambda b: both(b)[0], [0], jac=has_jac)
    for _ in range(2):
        assert errors(result) == pytest.approx(1 / np.linalg.norm(t - t.mean()), rel=0.01)


@pytest.mark.parametrize("check_curvature", [True, False])
def test_products_that_stop_gradient_spoils_are_not_used(check_curvature):
    jax = pytest.importorskip("jax")
    random = np.random.default_rng(0)
    inputs = random.normal(size=(50, 2)) + 2
    y = inputs @ [1.0, 2.0] + random.normal(size=50)

    def fun(b):
        r = y - inputs @ b
        return ((r - jax.lax.stop_gradient(r.mean())) ** 2).sum() / 2

    options = {} if check_curvature else {"check_curvature": False, "gtol": 1e-5}
    result = negcurv.solve(negcurv.from_jax(fun, np.zeros(2)), **options)
    assert errors(result) == pytest.approx(errors_of_design(inputs - inputs.mean(0)), rel=1e-3)


@pytest.mark.parametrize("n", [5, 60])
def test_free_variables_just_inside_their_bounds(n):
    both, hessian = logistic(n)
    x, places = negcurv.minimize(both, np.zeros(n), jac=True, gtol=1e-10).x, np.arange(n)
    box = Bounds(x - np.where(places % 3, 1, 1e-8), x + np.where(places % 4, 1, 1e-7))

    def guarded(b):
        assert (box.lb <= b).all() and (b <= box.ub).all()
        return both(b)

    result = negcurv.minimize(guarded, x, jac=True, bounds=box)
    assert result.hess_inv.diagonal(0) == pytest.approx(np.linalg.inv(hessian(x))[0, 0], rel=1e-4)


def test_a_resumed_run_is_not_taken_for_changed_data(tmp_path):
    (both, hessian), options = logistic(5), {"checkpoint": tmp_path / "run.npz", "x_scale": 4.0}
    for maxiter in (2, 100):
        result = negcurv.minimize(both, np.ones(5), jac=True, maxiter=maxiter, **options)
        assert result.hess_inv.todense() == pytest.approx(np.linalg.inv(hessian(result.x)))


def test_cg_gives_a_product_with_the_inverse_to_many_digits():
    both, hessian = logistic(400)

    def hessp(b, v):
        return hessian_at(b.tobytes()) @ v

    hessian_at = functools.lru_cache(1)(lambda raw: hessian(np.frombuffer(raw)))
    result = negcurv.minimize(both, np.zeros(400), jac=True, hessp=(counted := Counted(hessp)))
    counted.calls, v = 0, ripple(400)
    right = np.linalg.solve(hessian(result.x), v)
    assert np.linalg.norm(result.hess_inv @ v - right) < 1e-8 * np.linalg.norm(right)
    assert counted.calls < 200


# --- Cost ---


def binned_likelihood():
    random, z = np.random.default_rng(1), np.linspace(0, 1, 300)
    background, signal = 2000 * np.exp(-4 * z) + 0.5, 30 * np.exp(-(((z - 0.7) / 0.02) ** 2) / 2)
    D = np.array([np.cos(np.pi * k * z + random.random()) / (20 + 4 * k) for k in range(40)]).T
    counts = random.poisson(signal + background * np.exp(D @ random.normal(size=40)))
    control = random.poisson(5 * background)

    def both(x):
        a, factors, b = x[1:41], x[41:], background * np.exp(D @ x[1:41])
        w = 1 - counts / (mean := x[0] * signal + factors * b)
        f = mean - counts * np.log(mean) + 5 * background * factors - control * np.log(factors)
        along_factors = w * b + 5 * background - control / factors
        return f.sum() + a @ a / 2, np.r_[w @ signal, (w * factors * b) @ D + a, along_factors]

    return both, np.r_[1, np.zeros(40), np.ones(300)]


def grid_with_a_ridge():
    order = np.random.default_rng(0).permutation(900)
    line = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(30, 30))
    A, b = 1e3 * sparse.kronsum(line, line, "csr")[order][:, order], 10 * ripple(900)
    return lambda x: (x @ (A @ x / 2 - b) + np.cosh(x).sum(), A @ x - b + np.sinh(x)), np.zeros(900)


@pytest.mark.parametrize(
    "make",
    [
        binned_likelihood,
        grid_with_a_ridge,
        lambda: (logistic(10)[0], np.zeros(10)),
        lambda: (logistic(100, spread=1)[0], np.zeros(100)),
        lambda: (logistic(250)[0], np.zeros(250)),
    ],
    ids=["binned", "grid", "small", "uneven", "dense"],
)
def test_one_standard_error_costs_at_most_three_fits(make):
    both, x0 = make()
    result = negcurv.minimize(counted := Counted(both), x0, jac=True)
    counted.calls = 0
    variance = result.hess_inv.diagonal(0)
    assert counted.calls <= min(3 * result.nfev, 2 * x0.size + 20)
    hessian = [both(result.x + h)[1] - both(result.x - h)[1] for h in 1e-5 * np.eye(x0.size)]
    assert variance == pytest.approx(np.linalg.inv(np.array(hessian) / 2e-5)[0, 0], rel=1e-5)


def test_the_pattern_that_the_run_found_is_not_sought_again():
    both, x0 = grid_with_a_ridge()
    result = negcurv.minimize(counted := Counted(both), x0, jac=True, preconditioner="sparse")
    counted.calls = 0
    result.hess_inv.diagonal([0, 1, 2])
    assert counted.calls < 80


# --- Changed data ---


@EITHER_GRADIENT
@pytest.mark.parametrize(
    ("offset", "before", "after"),
    [
        (1e7, (1, 0.01, 0), (1, 1, 0)),
        (1e7, (1, 0, 0), (3, 0, 0)),
        (0, (1, 0.01, 0), (1, 0.01001, 0)),
        (1, (1, 0, 0), (1, 0, 1e-4)),
    ],
    ids=["ridge under a large f", "weight of a perfect fit", "slight", "constant"],
)
def test_changed_data_is_noticed(offset, before, after, has_jac):
    data = np.array(before, float)

    def jac(x):
        return 2 * data[0] * (x - 1) + 2 * data[1] * x

    result = negcurv.minimize(
        lambda x: offset + data @ [(x[0] - 1) ** 2, x[0] ** 2, 1],
        [0.0],
        jac=jac if has_jac else None,
    )
    for _ in range(2):
        data[:] = after
        with pytest.raises(RuntimeError, match="data or args were changed"):
            result.hess_inv.diagonal()
        data[:] = before
        assert result.hess_inv.diagonal() == pytest.approx(0.5 / sum(before[:2]), rel=1e-3)


def test_the_gradient_shows_a_change_that_f_does_not():
    target = np.ones(3000)
    result = negcurv.minimize(
        lambda x: 1e16 + np.cosh(x - target).sum(), 0.9 * target, jac=lambda x: np.sinh(x - target)
    )
    target[7] = 1.5
    with pytest.raises(RuntimeError, match="jac differs"):
        result.hess_inv.diagonal(7)


def test_a_slight_change_is_noticed_though_noise_makes_the_steps_long():
    random, constant = np.random.default_rng(0), 1.0
    result = negcurv.minimize(
        lambda x: constant + (x - 1) @ (x - 1),
        np.zeros(2),
        jac=lambda x: 2 * (x - 1) + 1e-6 * random.normal(size=2),
    )
    assert result.hess_inv.diagonal() == pytest.approx([0.5, 0.5], rel=1e-3)
    constant += 1e-4
    with pytest.raises(RuntimeError, match="data or args were changed"):
        result.hess_inv.diagonal()


def test_a_user_may_overwrite_the_gradient_in_the_result():
    result = negcurv.minimize(lambda x: x @ x, [1.0, 2.0], jac=lambda x: 2 * x)
    result.jac += 1
    assert result.hess_inv.diagonal() == pytest.approx([0.5, 0.5])


# --- The pseudo-inverse ---


@pytest.mark.parametrize("form", ["hess", "jac", "x_scale"])
@pytest.mark.parametrize(("n", "parts", "links"), [(13, 2, 3), (151, 3, 90), (2102, 3, 0)])
def test_pinv_leaves_out_free_translations_and_unused_variables(n, parts, links, form):
    both, hessian = network(n, parts, links)
    options = {"hess": {"hess": hessian}, "jac": {}, "x_scale": {"x_scale": 4 ** (ripple(n) + 1)}}
    result = negcurv.minimize(both, np.zeros(n), jac=True, check_curvature=False, **options[form])
    with pytest.raises(LinAlgError, match="use pinv"):
        result.hess_inv.diagonal(0)
    pinv, places, matrix = result.hess_inv.pinv, [0, n // 2, n - 1], hessian(result.x)
    assert pinv.diagonal(places) == pytest.approx(pseudo_variances(matrix, places), rel=1e-5)
    image = matrix @ ripple(n)
    assert matrix @ (pinv @ image) == pytest.approx(image, abs=1e-4)
    assert pinv @ np.ones(n) == pytest.approx(np.zeros(n), abs=1e-2)


@pytest.mark.parametrize("gtol", [None, 1e-3])
@pytest.mark.parametrize("side", [3, 32])
def test_pinv_leaves_out_a_rotation_though_the_run_stopped_short(side, gtol):
    places, index = np.indices((side, side)).reshape(2, -1).T, np.arange(side**2).reshape(side, -1)
    pairs = (index[1:], index[:-1]), (index[:, 1:], index[:, :-1]), (index[1:, 1:], index[:-1, :-1])
    a, b = (np.concatenate([pair[end].ravel() for pair in pairs]) for end in (0, 1))
    D = (nodes := sparse.eye_array(side**2, format="csr"))[a] - nodes[b]
    rest = np.linalg.norm(D @ places, axis=1) * (1 + 0.02 * ripple(a.size))

    def both(x):
        lengths = np.linalg.norm(d := D @ x, axis=1)
        return np.sum((lengths - rest) ** 2) / 2, D.T @ (d * (1 - rest / lengths)[:, None])

    result = negcurv.minimize(both, 1.0 * places, jac=True, gtol=gtol, check_curvature=False)
    x = result.x - result.x.mean(0)
    stretch = x * [1, 0]
    turn = x[:, ::-1] * [1, -1]
    stretch -= turn * np.sum(turn * stretch) / np.sum(turn * turn)
    load = (both(result.x + 1e-6 * stretch)[1] - both(result.x - 1e-6 * stretch)[1]) / 2e-6
    assert result.hess_inv.pinv @ (load + turn + 1) == pytest.approx(stretch, abs=0.01 * side)


def test_pinv_is_the_inverse_where_there_is_one_and_refuses_a_saddle():
    result = negcurv.minimize(
        lambda x: x[0] ** 2 + 2 * x[1] ** 2 + x[2],
        [1, 1, 1],
        jac=lambda x: np.array([2 * x[0], 4 * x[1], 1]),
        bounds=[(None, None), (None, None), (0, 1)],
    )
    pinv = result.hess_inv.pinv
    for same in (pinv, pinv.pinv, copy.copy(pinv), copy.deepcopy(pinv)):
        assert same.todense() == pytest.approx(np.diag([0.5, 0.25, 0]))
    with pytest.raises(RuntimeError, match="pickled"):
        pickle.loads(pickle.dumps(pinv)).todense()
    signs = np.array([1.0, -1.0, 0.0])
    saddle = negcurv.minimize(
        lambda x: signs @ x**2, np.zeros(3), jac=lambda x: 2 * signs * x, check_curvature=False
    )
    with pytest.raises(LinAlgError, match="indefinite"):
        saddle.hess_inv.pinv.diagonal()


# --- Eigenpairs ---


@pytest.mark.parametrize("n", [300, 2500])
@pytest.mark.parametrize("decades", [4, 8])
def test_eigenpairs_of_a_singular_diagonal(n, decades):
    d = np.r_[0, np.logspace(0, decades, n - 1)]
    result = negcurv.minimize(lambda x: d @ x**2 / 2, np.zeros(n), jac=lambda x: d * x)
    assert negcurv.smallest_eigenpairs(result, 2)[0] == pytest.approx([0, 1], abs=1e-5)


@pytest.mark.parametrize(("n", "parts", "links"), [(250, 1, 0), (602, 3, 0), (600, 4, 300)])
def test_eigenpairs_of_a_singular_network(n, parts, links):
    both, hessian = network(n, parts, links)
    result = negcurv.minimize(both, np.zeros(n), jac=True, check_curvature=False)
    values, vectors = negcurv.smallest_eigenpairs(result, 7)
    matrix = hessian(result.x).toarray()
    assert values == pytest.approx(np.linalg.eigvalsh(matrix)[:7], rel=1e-6, abs=1e-8)
    assert vectors @ matrix == pytest.approx(values[:, None] * vectors, abs=1e-6)
    assert vectors @ vectors.T == pytest.approx(np.eye(7), abs=1e-10)


def test_a_large_hessian_may_be_zero():
    result = negcurv.minimize(lambda x: 1.0, np.zeros(2100), jac=np.zeros_like)
    assert not (negcurv.smallest_eigenpairs(result, 2)[0].any() or result.hess_inv.pinv.diagonal(3))
    with pytest.raises(LinAlgError, match="singular"):
        result.hess_inv.diagonal(3)


def test_eigenpairs_that_have_not_converged_are_refused(monkeypatch):
    both, _ = network(2100, 1, links=2000)
    result = negcurv.minimize(both, np.zeros(2100), jac=True, check_curvature=False)
    monkeypatch.setattr(davidson, "_MAX_ITERATIONS", 3)
    with pytest.raises(LinAlgError, match="too ill-conditioned"):
        negcurv.smallest_eigenpairs(result, 3)


def test_too_many_eigenpairs_are_refused_at_once():
    jac = Counted(lambda x: 2 * (x - 1))
    result = negcurv.minimize(lambda x: (x - 1) @ (x - 1), np.zeros(200_000), jac=jac)
    jac.calls = 0
    for k in (20_000, 200_000):
        with pytest.raises(MemoryError, match="fewer"):
            negcurv.smallest_eigenpairs(result, k)
    assert jac.calls <= 2


def test_threads_share_a_result_and_leave_the_warning_filters_alone():
    (both, hessian), filters, found = network(400, 1), [], []

    def watched(x):
        filters.append(list(warnings.filters))
        return both(x)

    def use():
        found.append((negcurv.smallest_eigenpairs(result, 2)[0][1], pinv.diagonal(0)))

    result = negcurv.minimize(watched, np.zeros(400), jac=True)
    negcurv.smallest_eigenpairs(copy.deepcopy(result))  # Compiling changes the filters.
    pinv, filters[:], before = result.hess_inv.pinv, [], list(warnings.filters)
    threads = [threading.Thread(target=use) for _ in range(2)]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()
    matrix = hessian(result.x)
    right = np.linalg.eigvalsh(matrix.toarray())[1], pseudo_variances(matrix, [0, 1])[0]
    assert found == [pytest.approx(right, rel=1e-5)] * 2
    assert all(seen == before for seen in (*filters, warnings.filters))


def test_eigenpairs_of_a_large_quartic_are_zero_within_the_error_of_differences():
    centre = np.arange(1.0, 2101)
    result = negcurv.minimize(
        lambda x: np.sum((x - centre) ** 4), np.full(2100, 2.0), jac=lambda x: 4 * (x - centre) ** 3
    )
    largest = 12 * np.max((result.x - centre) ** 2)
    assert np.abs(negcurv.smallest_eigenpairs(result, 2)[0]).max() < 0.01 * largest


@pytest.mark.filterwarnings("ignore:No jac")
@pytest.mark.parametrize("size", [2.1, 2.5, 2.8, 3.1])
def test_long_steps_in_one_variable_do_not_spoil_the_row_of_another(size):
    X = np.vander(YEARS, 3)
    y = 50 + (YEARS - 2005) / 2 + (YEARS - 2005) ** 2 / 20 + size * ripple(31)
    result = negcurv.minimize(lambda b: np.sum((X @ b - y) ** 2) / 2, np.polyfit(YEARS, y, 2))
    assert errors(result) == pytest.approx(errors_of_design(X), rel=0.01)
