"""Steps for differences of f, fitted to the function at an iterate."""

from typing import NamedTuple

import numpy as np

from negcurv.evaluation.differences import Difference, fit_step, is_confirmed
from negcurv.evaluation.objective import Objective, Point
from negcurv.evaluation.sizes import Sizes


class Fit(NamedTuple):
    """New sizes, and the relative error of a Hessian product that takes its steps from them."""

    sizes: Sizes
    error: float
    #: Without `jac`, the differences of f that these steps gave.
    differences: list[Difference] | None = None


def steps_are_confirmed(objective: Objective, point: Point, noise: float) -> bool:
    """Say whether one shorter difference of f confirms each slope that the run relies on."""
    x, box, precision = point.x.copy(), objective.box, objective.value_precision
    active = box.binding(x, point.g) if box else np.zeros(x.size, bool)
    return all(
        (active[i] and start.has_clear_slope())
        or is_confirmed(objective.axis(x, point.f, i), start, noise, precision)
        for i, start in enumerate(_differences_at(objective, point))
    )


def _differences_at(objective: Objective, point: Point) -> list[Difference]:
    assert point.curvatures is not None
    rows = np.column_stack([point.g, point.curvatures, objective.steps(point.x)])
    return [Difference(*row) for row in rows.tolist()]


def fit_to_values(objective: Objective, point: Point, noise: float, negligible: float) -> Fit:
    """Fit the steps of differences of f, whose error at `point` is `noise`.

    The error is 1 if along some variable f is no parabola, by more than a `negligible` change.
    """
    x, box, precision = point.x.copy(), objective.box, objective.value_precision
    fitted, unexplained = _differences_at(objective, point), 0.0
    for i in np.flatnonzero(~box.fixed).tolist() if box else range(x.size):
        fitted[i], left = fit_step(objective.axis(x, point.f, i), fitted[i], noise, precision)
        if left > unexplained and not (box and box.binding(x, point.g)[i]):
            unexplained = left
    steps = np.array([difference.step for difference in fitted])
    signals = [signal for one in fitted if (signal := one.second_difference()) > 8 * noise]
    error = noise * len(signals) / sum(signals) if signals else 0.0
    sizes = objective.sizes.with_steps(x, objective.relative_step(), steps)
    return Fit(sizes, 1.0 if unexplained > negligible else error, fitted)
