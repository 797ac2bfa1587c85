"""The parts of a run that an examination uses, and what they can tell without an iterate."""

from typing import NamedTuple

from negcurv.evaluation.objective import Objective
from negcurv.hessian.operator import Hessian
from negcurv.options import Options, Streams
from negcurv.precondition.offer import Preconditioners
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
