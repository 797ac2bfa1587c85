"""The words for each way in which a run can succeed or stall."""

import functools
from typing import Any, NamedTuple

from negcurv.evaluation.noise import Noise
from negcurv.evaluation.objective import Objective, Point
from negcurv.krylov.check import Cause, Inconclusive, Verified
from negcurv.result import Halt, Status
from negcurv.solver import stopping
from negcurv.solver.examination import Examination
from negcurv.solver.findings import value_error
from negcurv.solver.newton_step import gradient_noise
from negcurv.solver.setting import Setting
from negcurv.solver.stopping import Reason
from negcurv.steps.line_function import Obstacle

_REASONS = {
    Reason.GTOL: "The gradient norm is at most gtol",
    Reason.SMALL_CHANGE: "The last step was within ftol or xtol",
    Reason.ZERO_GRADIENT: "The gradient is zero",
    Reason.NEGLIGIBLE_STEP: "The gradient norm is at most 1e-5, Newton's step is negligible",
    Reason.SMALL_GAIN: "The gradient norm is at most 1e-5, f has settled to eight digits",
    Reason.RUNNING_OFF: "f has all but ceased to fall",
    Reason.NOISE: "Nothing more can be gained within {noise}",
}
_VERDICTS = {
    "verified": ", and the check found no negative curvature.",
    "screened": ", and the quick check met no negative curvature, though it may have missed some.",
    "inconclusive": ", but the curvature check could not decide, so this may be a saddle point. ",
    "unchecked": ". Curvature was not checked, so this may be a saddle point.",
}
_CAUSES = {
    Cause.BUDGET: "It ran out of time, calls or products: raise the budgets.",
    Cause.ITERATION_LIMIT: "It reached its limit of iterations: give a preconditioner.",
    Cause.NOISY_PRODUCTS: "The Hessian products are too noisy: give exact derivatives, in float64.",
    Cause.UNCONFIRMED_CURVATURE: "It met negative curvature, along which f did not fall enough.",
    Cause.DEGENERATE_BOUNDS: "It met negative curvature, which a bound with a multiplier of about"
    " zero blocks.",
}
_RUNNING_OFF = (
    "Some variables are running off to infinity, as with separable data. A penalty or bounds would"
    " give f a minimizer."
)
WRONG_PRODUCTS = (
    "The Hessian products do not match differences of the gradient, so they are not those of the"
    " true Hessian, and differences were used instead."
)
INFINITE_PRODUCTS = (
    "The Hessian products were not finite, so differences of the gradient were used instead."
)
AT_SADDLE = "The iteration budget ran out at a saddle point"
_USE_BOUNDS = "If that is the edge of the domain, give it as bounds"
_OBSTACLES = {
    Obstacle.KINK: (
        Status.STALLED,
        "The run stalled at a kink: f is not smooth here, as where it has abs, max or ReLU",
        "Smooth the kinks, or use a method for nonsmooth functions",
    ),
    Obstacle.JUMP: (
        Status.STALLED,
        "The run stalled at a jump in f, as where it returns a penalty",
        _USE_BOUNDS,
    ),
    Obstacle.NONFINITE_VALUE: (
        Status.NONFINITE,
        "The function value (fun) is not finite even after the shortest step",
        _USE_BOUNDS,
    ),
    Obstacle.NONFINITE_GRADIENT: (
        Status.NONFINITE,
        "The gradient (jac) is not finite even after the shortest step",
        _USE_BOUNDS,
    ),
    Obstacle.MINUS_INFINITY: (
        Status.UNBOUNDED,
        "The function seems unbounded below: f fell to -inf",
        None,
    ),
}


class Ending(NamedTuple):
    """How a run ended."""

    status: Status
    message: str
    second_order: str = "unchecked"
    cause: Cause | None = None
    tolerance: float | None = None

    def fields(self, notes: list[str]) -> dict[str, Any]:
        """Return the fields of the result, with the `notes` added to the message."""
        return {
            "success": self.status is Status.SUCCESS,
            "status": self.status,
            "message": " ".join([self.message, *notes]),
            "second_order": self.second_order,
            "inconclusive_cause": self.cause and self.cause.value,
            "curvature_tolerance": self.tolerance,
        }


def describe_noise(objective: Objective, point: Point, noise: Noise) -> str:
    """Return the noise at `point` in words."""
    deviations = gradient_noise(objective, point, noise)
    in_f = max(noise.value, value_error(objective, point, noise))
    in_g = 0.0 if deviations is None else objective.space.norm(deviations)
    return f"the noise or rounding error (about {in_f:.0e} in f and {in_g:.0e} in the gradient)"


def success(examination: Examination, objective: Objective, noise: Noise) -> Ending:
    """Return the first-order test that held, and the verdict on curvature."""
    evidence, policy = examination.evidence, examination.policy
    in_words = functools.partial(describe_noise, objective, examination.point, noise)
    reason, verdict = stopping.reason(evidence, policy), evidence.verdict
    assert reason is not None
    label, cause = stopping.second_order(verdict, policy), None
    message = _REASONS[reason].format(noise=in_words() if reason is Reason.NOISE else "")
    message += _VERDICTS[label]
    if isinstance(verdict, Inconclusive) and not stopping.is_screened(verdict, policy):
        cause = verdict.cause
        message += _CAUSES[cause]
    if reason is Reason.RUNNING_OFF:
        message += f" {_RUNNING_OFF}"
    if policy.fits_gradient and reason is not Reason.NOISE:
        message += f" Differences of f allowed for {in_words()}."
    tolerance = verdict.tolerance if isinstance(verdict, Verified) else None
    return Ending(Status.SUCCESS, message, label, cause, tolerance)


def stall(examination: Examination, setting: Setting) -> Halt:
    """Return the likely cause of a stall, and its cure."""
    point, newton = examination.point, examination.evidence.newton
    schedule, tuning = setting.schedule, setting.options.tuning
    obstacle, noise = schedule.progress.obstacle, None
    if schedule.is_in_noise(point) or (newton and newton.near_noise):
        noise = describe_noise(setting.objective, point, schedule.noise)
    running_off = point.gnorm > tuning.runaway_gradient * schedule.first_gnorm
    if obstacle not in (None, Obstacle.KINK):
        return Halt(*_OBSTACLES[obstacle])
    if setting.is_coarse(point) and (noise or obstacle is None):
        return Halt(Status.STALLED, "Differences of f are too coarse to resolve gtol", "Pass jac")
    if noise:
        cause = f"The run stalled: the gradient is lost in {noise}"
        return Halt(Status.STALLED, cause, "Raise gtol or leave it out, or compute f more exactly")
    if running_off:
        cause = "The run stalled while the gradient grew, so f may be unbounded below"
        return Halt(Status.STALLED, cause, "Add a penalty or bounds for the variables that run off")
    return Halt(*_OBSTACLES[obstacle]) if obstacle else Halt(Status.STALLED)
