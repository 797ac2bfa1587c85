"""Products compiled by numba, which the CG loop calls without Python."""

import functools
import gc
import signal
import sys

import numba
import numpy as np
import pytest
from contract.cases import assert_same_run, separable

import negcurv
from negcurv.backend.native import native_form

N = 30
WEIGHTS = np.logspace(0, 3, N)
CASE = separable(
    lambda x: WEIGHTS * (x**2 + x**4),
    lambda x: WEIGHTS * (2 * x + 4 * x**3),
    lambda x: WEIGHTS * (2 + 12 * x * x),
    *[1] * N,
)
IN_PLACE, SHORT, RAISES, NAN = range(1, 5)


@numba.njit
def product(x, v, calls, fault):
    """The product of CASE, which goes wrong in the chosen way from its fifth call on."""
    calls[0] += 1
    fault = fault if calls[0] >= 5 or fault == IN_PLACE else 0
    if fault == RAISES:
        raise ArithmeticError("call", calls[0])
    out = v if fault == IN_PLACE else np.empty(N - (fault == SHORT))
    for i in range(out.size):
        out[i] = np.nan if fault == NAN else WEIGHTS[i] * (2 + 12 * x[i] * x[i]) * v[i]
        if fault == IN_PLACE:
            x[i] = np.nan
    return out


def solve(hessp, *args, **options):
    case = CASE._replace(fun=lambda x, *_: CASE.fun(x), jac=lambda x, *_: CASE.jac(x), hessp=hessp)
    return negcurv.solve(case, args=args, **{"preconditioner": None} | options)


@pytest.fixture
def calls():
    return np.zeros(1, dtype=np.int64)


@pytest.mark.parametrize("fault", [0, IN_PLACE])
def test_the_run_is_that_of_a_python_product(calls, fault):
    result = solve(product, calls, fault)
    assert_same_run(result, solve(CASE.hessp))
    assert result.success and result.nhev == calls[0]


def test_the_loop_stays_out_of_python(calls):
    solve(product, calls, 0)
    entries = []
    sys.setprofile(lambda frame, event, _: entries.append(frame.f_code.co_name))
    try:
        # At so small an n, the final tests would build H with products made from Python.
        result = solve(product, calls, 0, gtol=1e-6, check_curvature=False)
        product(np.ones(N), np.ones(N), calls, 0)
    finally:
        sys.setprofile(None)
    # numba tells the profiler of each call that is made from Python, as it does of the last one.
    assert 0 < entries.count("product") < result.nhev / 10


@pytest.mark.parametrize("most", [1, 7, 40])
def test_the_budget_of_products_holds(calls, most):
    result = solve(product, calls, 0, max_products=most)
    assert (result.status, result.nhev, calls[0]) == (negcurv.Status.MAX_PRODUCTS, most, most)


def test_an_exception_comes_out_and_the_next_solve_works(calls):
    with pytest.raises(ArithmeticError) as caught:
        solve(product, calls, RAISES)
    assert caught.value.args == ("call", 5)
    assert solve(product, calls, 0).success


def test_a_short_product_is_never_read(calls):
    with pytest.raises(ValueError, match=rf"hessp returned shape \({N - 1},\).*\({N},\)"):
        solve(product, calls, SHORT)


def test_nan_ends_the_run_at_once(calls):
    result = solve(product, calls, NAN)
    assert (result.status, result.nhev, calls[0]) == (negcurv.Status.NONFINITE, 5, 5)


def with_default(x, v, factor=12.0):
    out = np.empty((N, 1), dtype=np.float32)
    for i in range(N):
        out[i, 0] = WEIGHTS[i] * (2 + factor * x[i] * x[i]) * v[i]
    return out


def with_signature(x, v, factor):
    for i in range(N):
        v[i] *= WEIGHTS[i] * (2 + factor * x[i] * x[i])
    return v


def as_list(x, v):
    return [WEIGHTS[i] * (2 + 12 * x[i] * x[i]) * v[i] for i in range(N)]


@pytest.mark.parametrize(
    ("build", "args"),
    [
        (lambda: numba.njit(with_default), ()),
        (lambda: numba.njit("f8[:](f8[:], f8[:], f8)")(with_signature), (12,)),
        (lambda: numba.njit(as_list), ()),
    ],
    ids=["default argument and float32 column", "own signature", "list"],
)
def test_other_signatures_and_results_stay_compiled(build, args):
    hessp = build()
    assert native_form(hessp, args) is not None
    result = solve(hessp, *args)
    assert result.success and np.abs(result.x).max() < 1e-5


def test_what_cannot_be_called_by_address_gets_its_error_from_python(calls):
    with pytest.raises(ValueError, match="hessp returned None"):
        solve(numba.njit(lambda x, v: None))
    with pytest.raises(TypeError, match="not enough arguments"):
        solve(product)
    with pytest.raises(numba.TypingError):
        solve(product, calls, object())


@numba.njit
def slow_chain(x, v, calls):
    calls[0] += 1
    out = np.empty(v.size)
    for _ in range(200):
        for i in range(v.size):
            out[i] = 2 * v[i] - (v[i - 1] if i else 0) - (v[i + 1] if i + 1 < v.size else 0)
    return out


def long_run(calls, **options):
    """Check a point at which one CG run would make 20,000 products, of about a millisecond."""

    def jac(x, _):
        return -np.diff(x, 2, prepend=0, append=0)

    return negcurv.minimize(
        lambda x, _: x @ jac(x, _) / 2,
        np.zeros(20_000),
        (calls,),
        jac=jac,
        hessp=slow_chain,
        gtol=0,
        preconditioner=None,
        **options,
    )


@pytest.fixture
def interrupt_in():
    """Return a function that sets Ctrl-C's handler to run after so many seconds of work."""
    if not hasattr(signal, "setitimer"):
        pytest.skip("needs interval timers")
    gc.collect()  # Python drops an exception that is raised in a finalizer, and LLVM has many.
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)
    yield functools.partial(signal.setitimer, signal.ITIMER_VIRTUAL)
    signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    signal.signal(signal.SIGVTALRM, previous)


def test_ctrl_c_ends_a_long_compiled_loop(calls, interrupt_in):
    long_run(calls, max_products=100)  # Enough to load every kernel of the loop.
    with pytest.raises(KeyboardInterrupt):
        interrupt_in(0.1)
        long_run(calls)
    assert 100 < calls[0] < 10_000
    assert solve(product, calls, 0).success


def test_the_time_budget_ends_a_long_compiled_loop(calls):
    long_run(calls, max_products=3)
    result = long_run(calls, max_time=0.1)
    assert result.second_order == "inconclusive" and result.nhev < 10_000


def test_ctrl_c_in_a_compiled_function_that_returns_f_and_g(calls, interrupt_in):
    both = numba.njit(lambda x, calls: (0.0, slow_chain(x, x, calls)))

    def fun(x):
        interrupt_in(0.005)
        return both(x, calls)

    both(np.ones(2), calls)
    with pytest.raises(KeyboardInterrupt):
        negcurv.minimize(fun, np.ones(400_000), jac=True)
