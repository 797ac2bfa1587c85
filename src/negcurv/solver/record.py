"""The history and the counts of a run, in the user's variables. Nothing here steers it."""

import math
from typing import Any, Protocol

from scipy.optimize import OptimizeResult

from negcurv.backend.compiled import Array
from negcurv.directions.pair import DescentPair, Step
from negcurv.directions.sources import LABELS
from negcurv.evaluation.objective import Objective, Point


class Units(Protocol):
    """The user's variables, where `x_scale` makes them differ from the solver's."""

    unit: Array
    weights: Array

    def restore(self, result: OptimizeResult) -> OptimizeResult: ...


class Record:
    """What the result says of the way to its point.

    Attributes
    ----------
    history : list of tuple
        The rows of ``result.history``.
    notes : list of str
        Sentences to add to the message.
    """

    def __init__(self, objective: Objective, order: float, units: Units | None):
        self._objective, self._order, self.units = objective, order, units
        self._is_plain = units is None and order == 2
        self.history: list[tuple] = []
        self.notes: list[str] = []
        self.ncg = self.curvature_found = self.curvature_used = 0

    @property
    def nit(self) -> int:
        """The iterations so far."""
        return len(self.history) - 1

    def norm(self, g: Array) -> float:
        """Return the norm that the user asked for, of a gradient in the solver's variables."""
        return self._objective.space.norm_of(g / self.units.unit if self.units else g, self._order)

    def gnorm(self, point: Point) -> float:
        """Return that norm of the projected gradient."""
        if self._is_plain:
            return point.gnorm
        space, box = self._objective.space, self._objective.box
        if self.units is None:
            order = self._order
            return (
                box.projected_norm(point.x, point.g, space, order)
                if box
                else space.norm_of(point.g, order)
            )
        return self.norm(box.projected_gradient(point.x, point.g) if box else point.g)

    def add_start(self, point: Point) -> None:
        """Add the row for the start."""
        self.history.append((point.f, self.gnorm(point), 0, "", 0.0, math.nan, "", ""))

    def add_step(self, pair: DescentPair, step: Step) -> float:
        """Add the row for a step, and return the norm of the new gradient."""
        new, direction, ritz = step.point, "s", math.nan
        gnorm = new.gnorm if self._is_plain else self.gnorm(new)
        if pair.d:
            self.curvature_found += 1
            self.curvature_used += step.uses_d
            ritz = pair.d.curvature
            if step.uses_d:
                direction = "s+d" if step.uses_s else "d"
        self.history.append((new.f, gnorm, pair.ncg, direction, step.alpha, ritz, *pair.labels))
        return gnorm

    def add_unit_step(self, new: Point) -> float:
        """Do the same for a quasi-Newton step with α = 1."""
        gnorm = new.gnorm if self._is_plain else self.gnorm(new)
        self.history.append((new.f, gnorm, 0, "s", 1.0, math.nan, *LABELS))
        return gnorm

    def result(self, point: Point, **more: Any) -> OptimizeResult:
        """Return `point` with the counts so far."""
        objective = self._objective
        result = OptimizeResult(
            x=point.x.copy(),
            fun=point.f,
            jac=(point.g if point.given_g is None else point.given_g).copy(),
            gnorm=self.gnorm(point),
            nit=self.nit,
            nfev=objective.nfev,
            njev=objective.njev,
            nhev=objective.budget.products,
            nhev_check=objective.budget.check_products,
            ncg=self.ncg,
            curvature_found=self.curvature_found,
            curvature_used=self.curvature_used,
            **more,
        )
        if objective.box:
            result.active_mask = objective.box.active_mask(point.x, point.g)
        return self.units.restore(result) if self.units else result
