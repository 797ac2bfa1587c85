"""The paper's method as one function takes the steps of preset="paper"."""

import numpy as np
import pytest

import negcurv
from negcurv.paper import adaptive_linesearch


@pytest.mark.parametrize("name", negcurv.problems.names("table3"))
def test_the_counts_and_the_answer_are_those_of_the_preset(name):
    problem = negcurv.problems.load(name, source="builtin")
    plain = adaptive_linesearch(problem.fun, problem.jac, problem.hessp, problem.x0)
    preset = negcurv.solve(problem, preset="paper")
    for field in ("nit", "njev", "nfev", "ncg", "fun"):
        assert plain[field] == preset[field], field
    assert preset.success and np.array_equal(plain.x, preset.x)


def test_a_start_that_is_not_finite_raises():
    with pytest.raises(FloatingPointError, match="iteration 0"):
        adaptive_linesearch(lambda x: np.nan, lambda x: x, lambda x, v: v, np.ones(2))
