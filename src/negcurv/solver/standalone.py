"""The examination of a point that another loop has found, without a `Run`."""

from typing import NamedTuple

from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.operator import Hessian
from negcurv.krylov.check import Inconclusive, NegativeCurvature, Verified
from negcurv.options import Options, Streams
from negcurv.precondition.offer import Preconditioners
from negcurv.solver import stopping
from negcurv.solver.examination import Examination, Setting
from negcurv.solver.record import Record
from negcurv.solver.schedule import Schedule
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
    setting = Setting(objective, hessian, preconditioners, schedule, record, options, streams)
    examination = Examination(setting, point)
    examination.evidence.small_change = examination.evidence.audited = True
    while examination.advance() is Action.FOLLOW_NEGATIVE_CURVATURE:
        verdict = examination.evidence.verdict
        assert isinstance(verdict, NegativeCurvature)
        step = verdict.d.vector / objective.relative_length(verdict.d.vector, point.x)
        for halvings in range(12):
            trial = objective.probe(point.x + step / 2**halvings)
            if point.f - trial.f > max(examination.least_gain(), schedule.value_noise(point.f)):
                return Checked(lower=trial)
        examination.note_outcome(Action.FOLLOW_NEGATIVE_CURVATURE, False)
    verdict = examination.evidence.verdict
    return Checked(
        stopping.second_order(verdict, examination.policy),
        verdict.cause.value if isinstance(verdict, Inconclusive) else None,
        verdict.tolerance if isinstance(verdict, Verified) else None,
    )
