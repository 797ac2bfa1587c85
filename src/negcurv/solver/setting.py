"""The parts of a run that an examination uses, and what they can tell together."""

from typing import NamedTuple

import numpy as np

from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.operator import Hessian
from negcurv.options import Options, Streams
from negcurv.precondition.offer import Preconditioners
from negcurv.solver.findings import least_gain, value_error
from negcurv.solver.record import Record
from negcurv.solver.schedule import Schedule
from negcurv.steps.line_function import Limits


class Setting(NamedTuple):
    """The parts of a run that an examination uses."""

    objective: Objective
    hessian: Hessian
    preconditioners: Preconditioners
    schedule: Schedule
    record: Record
    options: Options
    streams: Streams
    limits: Limits

    def harmless_error(self) -> float:
        """Return the error in g that does no harm: gtol, unless the default one dwarfs a tiny f."""
        options, schedule = self.options, self.schedule
        scale = max(schedule.first_gnorm, abs(schedule.progress.first)) if options.unit_free else 1
        return options.gtol * (min(1.0, scale) or 1.0)

    def steers_by_products(self) -> bool:
        """Say whether the steps have made a product for every other one of them."""
        budget = self.objective.budget
        return budget.products - budget.check_products > self.record.nit / 2

    def is_coarse(self, point: Point) -> bool:
        """Say whether the gradient comes from differences whose error is above `gtol`."""
        objective = self.objective
        if not objective.differenced:
            return False
        errors = 0.5 * value_error(objective, point, self.schedule.noise) / objective.steps(point.x)
        if box := objective.box:
            errors[box.binding(point.x, point.g)] = 0.0
        return self.record.norm(errors) > self.options.gtol or objective.difference_error >= 1

    def is_small_change(self, old: Point, new: Point) -> bool:
        """Say whether a step meets `ftol`, or as in Newton-CG its mean change meets `xtol`."""
        space, units, xtol = self.objective.space, self.record.units, self.options.xtol
        if old.f - new.f <= least_gain(new, self.options):
            return True
        if xtol is None:
            return False
        change = np.abs(new.x - old.x) * (units.unit if units else 1.0)
        return space.total(float(change.sum())) / space.size <= xtol
