"""Tests of the user's derivatives during a run."""

import itertools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import Space
from negcurv.evaluation.box import Mask
from negcurv.evaluation.noise import DEVIATIONS, Noise, measure_noise
from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.derivatives import WRONG_SIGN, compare
from negcurv.options import Stream
from negcurv.result import Halt, Status
from negcurv.solver.setting import Setting

# A relative error this large is a fault, and not a sloppy but usable derivative.
_GROSS_ERROR = 0.02
# The most entries that a message names.
_NAMED = 10


class Fault(NamedTuple):
    """The ending that names a fault, and whether the product still `approximates` the true one."""

    halt: Halt
    approximates: bool = False


def audit(setting: Setting, point: Point, with_products: bool) -> Fault | None:
    """Return the fault, if g or the products plainly disagree with differences."""
    objective, space, noise = setting.objective, setting.objective.space, setting.schedule.noise
    hessian, random = setting.hessian if with_products else None, setting.streams[Stream.AUDIT]
    atol = max(setting.harmless_error(), _GROSS_ERROR * point.gnorm / math.sqrt(space.size))
    if hessian is None and (
        objective.differenced or _trapezoid_holds(objective, point, random, noise, atol)
    ):
        return None
    verdict = compare(objective, hessian, point, random, _GROSS_ERROR, atol, noise)
    if not (verdict.ok or noise.holds_at(point.f, 0.0)):
        # Nothing is blamed for what noise explains.
        noise = measure_noise(objective, point, random, math.inf)
        verdict = compare(objective, hessian, point, random, _GROSS_ERROR, atol, noise)
    if verdict.ok:
        return None
    cause, zero = verdict.message.rstrip("."), point.g == 0
    if verdict.culprit != "gradient" or not 0 < space.total(int(zero.sum())) < space.size:
        approximates = verdict.culprit == "product" and verdict.product_error < WRONG_SIGN
        return Fault(Halt(Status.BAD_DERIVATIVES, cause), approximates)

    def is_right(tested: Mask) -> bool:
        return compare(objective, None, point, random, _GROSS_ERROR, atol, noise, ~tested).ok

    if not is_right(~zero):
        return Fault(Halt(Status.BAD_DERIVATIVES, cause))
    cause += ". Only entries that are exactly 0 are wrong"
    if not space.distributed:  # Each rank knows only its own entries.
        wrong = list(
            itertools.islice(_wrong_entries(np.flatnonzero(zero), zero.size, is_right), _NAMED + 1)
        )
        cause += ": " + ", ".join(map(str, wrong[:_NAMED])) + ", ..." * (len(wrong) > _NAMED)
    remedy = "To freeze variables, give them equal bounds. Otherwise run negcurv.check_derivatives"
    return Fault(Halt(Status.BAD_DERIVATIVES, cause, remedy))


def _trapezoid_holds(
    objective: Objective, point: Point, random: np.random.Generator, noise: Noise, atol: float
) -> bool:
    """Say whether g predicts the change in f over one short random step, which takes one call."""
    if not (found := random_neighbour(objective, point, random, 2 * EPS ** (1 / 3))):
        return False
    space, (ahead, step) = objective.space, found
    error = 10 * objective.value_precision * abs(point.f) + DEVIATIONS * noise.in_value(point.f)
    return abs(trapezoid_error(space, point, ahead, step)) <= atol * space.norm(step) + error


def random_neighbour(
    objective: Objective,
    point: Point,
    random: np.random.Generator,
    length: float,
    moved: Mask | bool = True,
) -> tuple[Point, Array] | None:
    """Return a point at about this relative `length` and the step to it, if f and g are finite."""
    x, box = point.x, objective.box
    step = random.uniform(-length / 2, length / 2, x.size)
    step += np.copysign(length / 2, step)
    step *= objective.sizes.at(x)
    step *= moved
    ahead = objective.probe(box.project(x + box.inwards(x, step, 1.0)) if box else x + step)
    if not (math.isfinite(ahead.f) and objective.differentiate_probe(ahead)):
        return None
    return ahead, np.subtract(ahead.x, x, out=step)


def trapezoid_error(space: Space, old: Point, new: Point, step: Array) -> float:
    return new.f - old.f - 0.5 * (space.dot(old.g, step) + space.dot(new.g, step))


def _wrong_entries(suspects: np.ndarray, n: int, is_right: Callable[[Mask], bool]) -> Iterator[int]:
    """Find the wrong ones among the `suspects` by bisection."""
    if not suspects.size or is_right(np.isin(np.arange(n), suspects)):
        return
    if suspects.size == 1:
        yield int(suspects[0])
        return
    for half in np.array_split(suspects, 2):
        yield from _wrong_entries(half, n, is_right)
