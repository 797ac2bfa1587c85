"""What a checkpoint knows of H in one `x_scale` must not steer a run in another."""

import numpy as np
import pytest
from resume.models import Grid, cost


@pytest.mark.parametrize("preconditioner", ["lbfgs", "banded"])
def test_a_checkpoint_from_other_units_costs_about_as_much_as_its_point(preconditioner, tmp_path):
    grid, path = Grid(12, scrambled=False, well=1.0), tmp_path / "run.npz"
    scale = 10 ** np.random.default_rng(0).uniform(-3, 3, grid.x0.size)
    options = {"preconditioner": preconditioner}
    steps = 30 if preconditioner == "lbfgs" else 2
    paused = grid.solve(checkpoint=path, x_scale=scale, maxiter=steps, **options)
    assert not paused.success
    afresh, resumed = grid.solve(x0=paused.x, **options), grid.solve(checkpoint=path, **options)
    assert resumed.success and resumed.fun == pytest.approx(afresh.fun)
    assert cost(resumed) <= 1.6 * cost(afresh)
