"""The short way through a quasi-Newton step gives the run that the general search gives."""

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy.optimize import Bounds, rosen, rosen_der

import negcurv
from negcurv.directions.descent import Descent
from negcurv.solver.record import Record


def noisy(x):
    return rosen(x) + 1e-9 * np.sin(1e9 * x.sum())


def walled(x):
    return rosen(x) if x[0] < 0.9 else np.nan


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (rosen, {}),
        (rosen, {"bounds": Bounds(-2, [0.5, 2, 2] * 4), "norm": np.inf}),
        (rosen, {"x_scale": np.geomspace(0.1, 10, 12), "gtol": 1e-3}),
        (rosen, {"memory": 5, "maxiter": 30}),
        (rosen, {"maxfun": 30}),
        (rosen, {"ftol": 1e-4}),
        (rosen, {"return_all": True}),
        (noisy, {}),
        (walled, {}),
    ],
)
def test_both_ways_call_f_at_the_same_points(fun, options, monkeypatch):
    def run():
        points = []
        result = negcurv.minimize(
            lambda x: points.append(x) or fun(x), np.full(12, -1.2), jac=rosen_der, **options
        )
        return result, points

    taken, add = [], Record.add_unit_step
    monkeypatch.setattr(Record, "add_unit_step", lambda *a: taken.append(None) or add(*a))
    short, points = run()
    monkeypatch.setattr(Descent, "next_from_pairs", lambda _: False)
    general, expected = run()
    assert len(taken) >= 10
    assert_array_equal(points, expected)
    assert (short.message, short.njev) == (general.message, general.njev)
    assert_array_equal(short.x, general.x)
    assert short.history.tobytes() == general.history.tobytes()
