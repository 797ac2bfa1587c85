"""`args` that change, and bounds in the form of the variables."""

import pickle

import numpy as np
import pytest
from scipy.optimize import Bounds

import negcurv

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def distance(x, centre=1.0):
    return ((x - centre) ** 2).sum()


def test_solve_takes_args_that_the_problem_did_not_have(make):
    problem = make(distance, [0.0])
    assert negcurv.solve(problem, args=(2.0,)).x == pytest.approx([2])
    assert negcurv.solve(problem, args=3).x == pytest.approx([3])
    assert negcurv.solve(problem).x == pytest.approx([1])
    loaded = pickle.loads(pickle.dumps(problem.with_args((4.0,))))
    assert loaded.fun([0]) == 16 and loaded.with_args((5.0,)).fun([0]) == 25


def test_jax_compiles_nothing_for_new_values(jax):
    traces = []

    def ridge(w, weight, data, repeats):
        traces.extend([1] * isinstance(w, jax.core.Tracer))
        misfit = sum(((data["a"] @ w - 1) ** 2).sum() for _ in range(repeats))
        return misfit + weight * w @ w

    def exact(weight, a, repeats):
        return np.linalg.solve(repeats * a.T @ a + weight * np.eye(2), repeats * a.sum(0))

    a, b = np.random.default_rng(0).normal(size=(2, 3, 2))
    problem = negcurv.from_jax(ridge, np.zeros(2), args=(0.1, {"a": a, "name": "fit"}, 1))
    made = len(traces)
    for weight, matrix in [(0.2, a), (np.float64(0.3), b), (2, b.astype("f4"))]:
        args = weight, {"a": matrix, "name": "fit"}, 1
        result = negcurv.solve(problem, args=args, gtol=1e-12)
        assert result.x == pytest.approx(exact(weight, matrix.astype("f8"), 1), abs=1e-11)
        assert result.success and len(traces) == made
    # Another shape, or another integer that steers the trace, is compiled once.
    for weight in (0.1, 0.2):
        made = len(traces)
        result = negcurv.solve(problem, args=(weight, {"a": b[:2]}, 2), gtol=1e-12)
        assert result.x == pytest.approx(exact(weight, b[:2], 2), abs=1e-11)
    assert len(traces) == made
    assert negcurv.solve(problem).x == pytest.approx(exact(0.1, a, 1), abs=1e-5)


def test_jax_args_may_steer_control_flow(jax):
    problem = negcurv.from_jax(lambda x, c: distance(x, c if c > 0 else 0.5), [0.0], args=(2.0,))
    assert [problem.fun([0]), problem.with_args((-1.0,)).fun([0])] == [4, 0.25]


#: An argument, a weight that Python computes from it, and another value. At x0 no weight shows.
PYTHON_USES = {
    "key": (1, lambda k: {"w1": 1.0, "w2": 3.0}[f"w{k}"], 2),
    "numpy key": (np.int64(1), lambda k: {"1": 1.0, "2": 3.0}.get(str(k), 0.0), np.int64(2)),
    "attribute": (2, lambda k: k.bit_length(), 9),
    "type": (3, lambda k: 2.0 if isinstance(k, int) else 0.0, 4),
    "power": (0, lambda k: 10**-k, 1),
    "overflow": (2, lambda k: k**20 / 1e19, 10),
    "flag": (True, lambda on: 1.0 if on is True else 0.0, False),
    "sum of flags": (True, lambda on: on + on, False),
}


@pytest.mark.parametrize("use", PYTHON_USES)
def test_jax_integers_and_flags_mean_what_they_do_in_python(jax, use):
    first, weight, second = PYTHON_USES[use]
    problem = negcurv.from_jax(lambda x, k: distance(x) + weight(k) * x @ x, [0.0], args=(first,))
    assert problem.fun([1]) == pytest.approx(weight(first))
    assert problem.with_args((second,)).fun([1]) == pytest.approx(weight(second))


def test_jax_an_integer_can_name_a_leaf(jax):
    start = {"w0": np.ones(2), "w1": np.zeros(2)}
    problem = negcurv.from_jax(lambda p, k: distance(p[f"w{k}"]) + distance(p["w0"], 0), start, 1)
    assert negcurv.solve(problem).fun < 1e-10


def test_jax_compiles_nothing_for_an_integer_that_is_a_weight_or_an_index(jax):
    traces = []

    def fun(x, weight, index):
        traces.extend([1] * isinstance(x, jax.core.Tracer))
        return distance(x) + weight * x[index] ** 2

    problem = negcurv.from_jax(fun, np.zeros(2), args=(1, 0))
    made = len(traces)
    assert negcurv.solve(problem, args=(3, 1)).x == pytest.approx([1, 0.25], abs=1e-5)
    assert len(traces) == made


def test_args_reach_the_derivatives_given_to_solve(make):
    problem, seen = make(lambda x, w: w * distance(x), np.zeros(3), args=(1.0,)), []
    derivatives = {
        "jac": lambda x, w: seen.append(w) or 2 * w * (x - 1),
        "hess": lambda x, w: seen.append(w) or 2 * w * np.eye(3),
        "hessp": lambda x, v, w: seen.append(w) or 2 * w * v,
    }
    for name, derivative in derivatives.items():
        for weight, options in (1.0, {}), (2.0, {"args": (2.0,)}):
            seen.clear()
            assert negcurv.solve(problem, **options, **{name: derivative}).success
            assert set(seen) == {weight}
    # One that holds its own values is called as it was written.
    assert negcurv.solve(problem, args=(2.0,), hessp=lambda x, v: 4 * v).success
    assert negcurv.solve(problem, hessp=lambda x, v, h=2: h * v).second_order == "verified"


@pytest.mark.parametrize("transformation", ["grad", "jit", "vmap"])
def test_solve_under_a_transformation_of_jax_says_so(jax, transformation):
    problem = negcurv.from_jax(distance, np.zeros(2), args=(1.0,))
    calls = [
        lambda c: negcurv.solve(problem, args=(c,)),
        lambda c: negcurv.solve(problem, x0=c * np.ones(2)),
        lambda c: negcurv.solve(negcurv.from_jax(distance, np.zeros(2), args=(c,))),
        lambda c: negcurv.solve(negcurv.from_jax(distance, {"x": c})),
        lambda c: negcurv.solve(negcurv.from_jax(lambda x: distance(x, c), np.zeros(2))),
    ] + [lambda c: negcurv.solve(problem)] * (transformation == "jit")
    for call in calls:
        with pytest.raises(TypeError, match=f"cannot be traced by .*jax.{transformation}"):
            getattr(jax, transformation)(call)(np.ones(2) if transformation == "vmap" else 1.0)
    assert negcurv.solve(problem).x == pytest.approx([1, 1])


def test_a_closure_takes_args_with_or_without_its_module(torch):
    line = torch.nn.Linear(1, 1, bias=False).double()
    for fun in (
        lambda centre: distance(line.weight, centre),
        lambda module, centre: distance(module.weight, centre),
        lambda module, centre=1: distance(module.weight, centre),
    ):
        problem = negcurv.from_torch(fun, line, args=(2.0,))
        assert negcurv.solve(problem).x == pytest.approx([2])
        assert negcurv.solve(problem, args=(3.0,)).x == pytest.approx([3])


def test_bounds_as_pytrees(jax):
    def loss(p):
        return distance(p["b"], 9) + distance(p["a"]["w"], 9) + abs(p["a"]["z"] - 9 + 9j) ** 2

    start = {"b": np.zeros(2), "a": {"z": 0j, "w": np.zeros((1, 2))}, "name": "fit"}
    problem = negcurv.from_jax(loss, start)
    assert problem.shapes == ((1, 2), (2,), (2,))
    upper = problem.flatten({"b": [1, 2], "a": {"z": 3, "w": np.inf}, "name": None})
    assert upper.tolist() == [np.inf, np.inf, 3, 3, 1, 2]
    assert problem.flatten({"b": 1, "a": 2, "name": 0}).tolist() == [2, 2, 2, 2, 1, 1]
    result = negcurv.solve(problem, bounds=Bounds(problem.flatten(-1), upper))
    found = problem.unflatten(result.x)
    assert result.success and found["b"].tolist() == [1, 2] and found["a"]["z"] == 3 - 1j
    np.testing.assert_array_equal(problem.flatten(found), result.x)
    for tree, cause in [
        ({"b": 0}, "structure"),
        (start | {"b": np.zeros(3)}, r"x0\['b'\] must be"),
        (start | {"b": None}, r"x0\['b'\] is None"),
    ]:
        with pytest.raises(ValueError, match=cause):
            problem.flatten(tree)


def test_one_array_flattens_to_its_own_shape(make):
    problem = make(lambda z: (abs(z - 2) ** 2).sum(), np.zeros((2, 3), complex))
    assert problem.shapes == ((2, 3, 2),)
    np.testing.assert_array_equal(problem.flatten(1), np.full((2, 3), 1 + 1j), strict=True)


@pytest.mark.parametrize("precision", ["float", "double"])
def test_a_module_with_bounds(torch, precision):
    line, seen = getattr(torch.nn.Linear(2, 1), precision)(), []
    torch.nn.init.zeros_(line.weight), torch.nn.init.zeros_(line.bias)
    line.frozen = torch.nn.Parameter(torch.ones(1), requires_grad=False)

    def closure():
        seen.append([*line.weight[0].tolist(), line.bias.item()])
        return distance(line.weight, torch.tensor([-3, 0.5])) + distance(line.bias, 3)

    problem = negcurv.from_torch(closure, line)
    assert problem.shapes == ((1, 2), (1,))
    upper = problem.flatten({"bias": 2, "weight": torch.ones(1, 2)})
    assert upper.tolist() == problem.flatten([1, 2]).tolist() == [1, 1, 2]
    assert problem.flatten([1, 2, 7]).tolist() == [1, 1, 2]
    np.testing.assert_array_equal(problem.flatten(line.state_dict()), problem.x0)
    result = negcurv.solve(problem, bounds=Bounds(problem.flatten(0), upper))
    assert result.success and result.x == pytest.approx([0, 0.5, 2], abs=1e-4)
    assert np.min(seen) >= 0 and (np.max(seen, axis=0) <= upper).all()
    with pytest.raises(ValueError, match="no value for bias"):
        problem.flatten({"weight": 0})
