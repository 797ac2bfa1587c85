"""The search for the steps of differences, on functions whose Hessian is known."""

import numpy as np
import pytest

from negcurv.backend.space import Space
from negcurv.evaluation.box import Box
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective
from negcurv.hessian.differenced import FromGradients, Steps
from negcurv.hessian.step_search import Aim, search_along_vector, search_by_column

X = np.array([0.3, -0.7, 1.1])


def at(jac, x=X, fun=np.sum, box=None):
    objective = Objective(fun, jac, (), space := Space(x.size), Budget(space), box)
    objective.differentiate(point := objective.at(x))
    return objective, point, np.random.default_rng(0)


def diagonal(objective, point, steps):
    hessian = FromGradients(objective, True, steps)
    hessian.move_to(point.x, point.g)
    return hessian.columns(np.arange(point.x.size)).diagonal()


def sleepy():
    """Return sinh as an inner solve would give it, which keeps an answer that is nearly right."""
    last = np.sinh(X)

    def jac(x):
        if np.abs(np.sinh(x) - last).max() > 1e-4:
            last[:] = np.sinh(x)
        return last + x

    return jac


def noisy():
    random = np.random.default_rng(1)
    return lambda x: np.sinh(x) + x + 1e-6 * random.normal(size=3)


@pytest.mark.parametrize("by_column", [False, True])
@pytest.mark.parametrize(
    ("make", "accuracy"),
    [
        (lambda: lambda x: np.sinh(x) + x, 1e-9),
        (lambda: lambda x: np.sinh(x).round(6) + x, 1e-3),
        (lambda: lambda x: np.sinh(x.astype(np.float32)) + x, 1e-4),
        (noisy, 1e-3),
        (sleepy, 1e-4),
    ],
    ids=["exact", "six decimals", "a term in float32", "noisy", "inner solve"],
)
def test_the_steps_give_the_hessian_and_know_their_error(make, accuracy, by_column):
    objective, point, random = at(make())
    if by_column:
        lengths, errors = search_by_column(objective, point, random)
        steps = Steps(lengths, errors.max())
    else:
        steps = search_along_vector(objective, point, random)
    error = np.abs(diagonal(objective, point, steps) / (np.cosh(X) + 1) - 1).max()
    assert error < accuracy and error < 10 * steps.error < 100 * accuracy


@pytest.mark.parametrize("has_gradient", [True, False])
def test_each_variable_finds_its_own_size(has_gradient):
    units = np.array([1e-30, 1.0, 1e12])
    jac = (lambda x: np.tanh(x / units) / units) if has_gradient else None
    objective, point, random = at(
        jac, X * units, lambda x: np.logaddexp(x / units, -x / units).sum()
    )
    lengths, errors = search_by_column(objective, point, random)
    assert (lengths / units < 0.01).all() and (lengths / units > 1e-8).all() and errors.max() < 1e-5


def test_a_thorough_search_finds_the_long_steps_of_a_quadratic():
    objective, point, random = at(lambda x: 3 * x - 1)
    assert search_along_vector(objective, point, random).error > 1e-11
    assert search_along_vector(objective, point, random, Aim.THOROUGH).error < 1e-14


def test_the_search_keeps_to_the_bounds():
    box, seen = Box(X - [1e-9, 0, 1], X + np.array([1e-3, 0, 1])), []
    objective, point, random = at(lambda x: seen.append(x) or np.sinh(x), box=box)
    steps = search_along_vector(objective, point, random)
    search_by_column(objective, point, random)
    assert diagonal(objective, point, steps) == pytest.approx(np.cosh(X) * [1, 0, 1], rel=1e-6)
    assert not any(box.count_outside(x) for x in seen)
