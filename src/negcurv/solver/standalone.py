"""The examination of a point that another loop has found, without a `Run`."""

from typing import NamedTuple

from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.operator import Hessian
from negcurv.krylov.check import Inconclusive, NegativeCurvature, Verified
from negcurv.options import Options, Streams
from negcurv.precondition.offer import Preconditioners
from negcurv.second_order.trial import Trials
from negcurv.solver import stopping
from negcurv.solver.examination import Examination
from negcurv.solver.record import Record
from negcurv.solver.schedule import Schedule
from negcurv.solver.setting import Setting
from negcurv.solver.start import search_limits
from negcurv.solver.stopping import Action


class Checked(NamedTuple):
    """The fields of a result that the check sets, or else a `lower` point to go on from."""

    second_order: str = "unchecked"
    inconclusive_cause: str | None = None
    curvature_tolerance: float | None = None
    lower: Point | None = None


def check_minimizer(
    objective: Objective,
    hessian: Hessian,
    point: Point,
    options: Options,
    preconditioners: Preconditioners,
) -> Checked:
    """Check the curvature at a `point` that has its gradient, and has passed the caller's test."""
    schedule, record = Schedule(objective, point, options), Record(objective, options.norm, None)
    streams = Streams(options, objective.space.offset)
    limits = search_limits(objective, point, options, None)
    setting = Setting(
        objective, hessian, preconditioners, schedule, record, options, streams, limits
    )
    examination = Examination(setting, point)
    evidence = examination.evidence
    evidence.small_change = evidence.audited = evidence.products_tested = True
    while examination.advance() is Action.FOLLOW_NEGATIVE_CURVATURE:
        verdict = examination.evidence.verdict
        assert isinstance(verdict, NegativeCurvature)
        trials = Trials(objective, limits, point, examination.least_gain(True))
        if lower := verdict.lower or trials.along_curvature(verdict.d):
            return Checked(lower=lower)
        examination.note_no_gain()
    verdict = examination.evidence.verdict
    return Checked(
        stopping.second_order(verdict, examination.policy),
        verdict.cause.value if isinstance(verdict, Inconclusive) else None,
        verdict.tolerance if isinstance(verdict, Verified) else None,
    )
