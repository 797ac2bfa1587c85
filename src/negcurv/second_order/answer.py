"""What a result keeps of its run, and the run's objective and products made again from that."""

import functools
import math
import zlib
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.linalg import LinAlgError

from negcurv.backend.compiled import Array
from negcurv.backend.memory import available_bytes
from negcurv.backend.resumable import State
from negcurv.backend.space import Space
from negcurv.evaluation.arguments import Functions
from negcurv.evaluation.box import Box
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.noise import NO_NOISE
from negcurv.evaluation.objective import Objective, Point
from negcurv.evaluation.sizes import Sizes
from negcurv.hessian.derivatives import products_agree
from negcurv.hessian.differenced import FromGradients, Steps
from negcurv.hessian.forms import make_hessian
from negcurv.hessian.operator import Hessian
from negcurv.hessian.step_search import Aim, search_along_vector, search_by_column
from negcurv.options import Options


def checksum(*arrays: Any) -> int:
    """Return a number that changes when one of the contiguous `arrays` does."""
    total = 0
    for array in arrays:
        total = zlib.crc32(array, total)
    return total


class Posed(NamedTuple):
    """A problem in the solver's variables, which are the user's flat ones divided by `unit`."""

    functions: Functions
    options: Options
    box: Box | None = None
    unit: Array | float = 1.0


class Answer(NamedTuple):
    """The end of a run. `x` is ``result.x`` itself, so a checksum stands in for a copy."""

    pose: Callable[[], Posed]
    x: np.ndarray
    x_checksum: int
    f: float
    #: Whether x is taken for a minimizer, and not for any point.
    success: bool = False
    #: What the run cost, in gradients and products.
    cost: float = 0
    #: The sizes of the solver's variables.
    sizes: Sizes = Sizes()
    #: ``result.jac`` with its checksum, and the start with f there. They show changed data.
    jac: tuple[np.ndarray, int] | None = None
    start: tuple[Array, float] | None = None
    #: The part of the descent's state that helps to precondition H.
    learnt: State | None = None
    name: str = "The Hessian"


class AtAnswer:
    """The objective at the answer, with the variables that are on a bound held fixed.

    Attributes
    ----------
    active : ndarray of bool or None
        Those variables.
    free : ndarray
        The places of the others.
    """

    def __init__(self, answer: Answer, layout: Any):
        self.answer, self._layout, self.random = answer, layout, np.random.default_rng(0)
        self._functions, self.options, box, self.unit = answer.pose()
        self.x = x = layout.flatten(answer.x, "result.x has") / self.unit
        self.active = box.on_bounds(x) if box else None
        self.free = np.flatnonzero(~box.on_bounds(x)) if box else np.arange(x.size)
        box = box and Box(*(np.where(box.on_bounds(x), x, side) for side in (box.lower, box.upper)))
        self.space, (fun, jac, _, _, args) = Space(x.size), self._functions
        self.objective = Objective(fun, jac, args, self.space, Budget(self.space), box)
        self.objective.use_sizes(answer.sizes)
        # The search finds steps far below |x| by itself, and is harder to mislead than the run.
        self.sizes = Sizes(np.minimum(answer.sizes.typical, answer.sizes.at(x)))

    def confirm(self) -> None:
        """Raise an error unless x and the function are still those of the run."""
        answer, objective = self.answer, self.objective
        if checksum(answer.x) != answer.x_checksum:
            raise lost("result.x was changed in place")
        if not math.isfinite(answer.f):
            raise LinAlgError("There is no Hessian at result.x, since f is not finite there")
        self.point = point = objective.at(self.x)
        g, start = None, answer.start
        has_g = not objective.differenced and objective.differentiate(point)
        if has_g and answer.jac and checksum(answer.jac[0]) == answer.jac[1]:
            g = self._layout.flatten(answer.jac[0], "result.jac has") * self.unit
            g = g if self.active is None else np.where(self.active, point.g, g)
        if point.f != answer.f or not (g is None or np.array_equal(point.g, g)):
            self._refuse_changes(answer.f, point, g)
        elif start:
            # A weight on a term that is 0 at the answer shows only away from it.
            if (now := objective.at(start[0] / self.unit)).f != start[1]:
                self._refuse_changes(start[1], now, None)
            objective.at(self.x)  # The user's functions may remember their last call.

    @functools.cached_property
    def differenced(self) -> bool:
        """Whether products come from differences, as there are no others that can be trusted."""
        if not (hessian := self._given_products()).derived:
            return hessian.differenced
        # A run that made no products has not audited them either.
        hessian, point = self.products(None), self.point
        finite = np.isfinite(hessian.product(self.spread(np.ones(self.free.size)))[self.free]).all()
        return not (
            finite and products_agree(self.objective, hessian, point, self.random, NO_NOISE)
        )

    @functools.cached_property
    def usual_steps(self) -> Steps:
        """The steps from the cheapest search."""
        return self.search(False, None, Aim.USUAL)

    def search(self, by_column: bool, scale: Array | None, aim: Aim = Aim.THOROUGH) -> Steps:
        """Return steps for differences. With the free variables' `scale`, they change g alike."""
        objective, sizes = self.objective, self.sizes
        if scale is not None:
            factor, ratios = sizes.at(self.x), sizes.at(self.x)[self.free] / scale
            factor[self.free] = scale * np.minimum(
                ratios, np.quantile(ratios, 0.25, method="lower")
            )
            sizes = Sizes(sizes.typical, factor / sizes.unfitted(self.x))
        objective.use_sizes(sizes)
        if not (by_column or objective.differenced):
            return search_along_vector(objective, self.point, self.random, aim)
        lengths, errors = search_by_column(objective, self.point, self.random, aim)
        confirmed = errors[(errors > 0) & (errors < 1)]
        return Steps(lengths, float(np.median(confirmed)) if confirmed.size else 1.0)

    def point_for(self, steps: Steps | None) -> Point:
        """Return the answer with its gradient. Without `jac`, gradients take `steps` from now."""
        objective, point = self.objective, self.point
        if steps and objective.differenced:
            relative, point = objective.relative_step(), Point(self.x, point.f)
            objective.use_sizes(self.sizes.with_steps(self.x, relative, steps.lengths))
        if not objective.differentiate(point):
            raise self.not_finite()
        return point

    def products(self, steps: Steps | None, move: Array | None = None) -> Hessian:
        """Return H at the answer, or a `move` away if f allows. No `steps` means the user's H."""
        objective, point = self.objective, self.point_for(steps)
        if move is not None:
            x = self.x + move
            moved = objective.probe(objective.box.project(x) if objective.box else x)
            if math.isfinite(moved.f) and objective.differentiate_probe(moved):
                point = moved
        hessian = FromGradients(objective, True, steps) if steps else self._given_products()
        hessian.move_to(point.x, point.g)
        return hessian

    def spread(self, values: Array) -> Array:
        """Return `values` for the free variables, with zeros put in for the others."""
        whole = np.zeros((*values.shape[:-1], self.x.size))
        whole[..., self.free] = values
        return whole

    def not_finite(self) -> LinAlgError:
        """Return the error for derivatives that hold NaN or infinity."""
        return LinAlgError(f"{self.answer.name} is not finite at or beside result.x")

    def no_inverse(self, kind: str, weights: Array) -> LinAlgError:
        """Return the error for an H of this `kind`. It names the variables with large `weights`."""
        layout, weights, names = self._layout, np.abs(weights), []
        large = np.flatnonzero(weights >= weights.max() / 4)
        for index in large[np.argsort(-weights[large].round(12), kind="stable")[:5]]:
            entry, part = divmod(index, 2) if layout.is_complex else (index, 2)
            place = ", ".join(map(str, np.unravel_index(entry, layout.shape)))
            names.append(f"x[{place}]" + (".real", ".imag", "")[part])
        more = f" and {large.size - 5} more" if large.size > 5 else ""
        return LinAlgError(
            f"{self.answer.name} at result.x is {kind}. The variables most involved are"
            f" {', '.join(names)}{more}. {_CURES[kind]}"
        )

    def _given_products(self) -> Hessian:
        _, _, hess, hessp, args = self._functions
        return make_hessian(hess, hessp, args, self.objective, self.space, self.objective.budget)

    @np.errstate(all="ignore")
    def _refuse_changes(self, f: float, point: Point, g: Array | None) -> None:
        """Raise an error if `f` or `g` have changed at `point` by more than their error.

        That is their scatter, and what a step of the differences changes. An inner solve that
        starts from its last answer shows no scatter, but it makes those steps long.
        """
        objective, x, here, allowed = self.objective, self.x, self.point, 0.0
        if math.isfinite(point.f) and objective.differentiate(here):
            step = self.usual_steps.lengths * self.random.choice([-1.0, 1.0], x.size)
            step = objective.box.inwards(x, step, 1.0) if objective.box else step
            moved = objective.probe(x + step)
            if g is not None and objective.differentiate_probe(moved):
                gap, change = (np.linalg.norm(step * (here.g - other)) for other in (g, moved.g))
                if gap > change:
                    raise lost("jac differs at result.x, so its data or args were changed")
            first = self.answer.start[1] if self.answer.start else f
            allowed = min(
                1e-6 * max(abs(f), abs(first)), abs(moved.f - here.f - float(here.g @ step))
            )
            allowed += 100 * np.ptp([point.f, *(objective.at(point.x).f for _ in range(3))])
            allowed += 100 * objective.value_precision * abs(f) + 1e-3 * abs(f - self.answer.f)
        if not abs(point.f - f) <= allowed:
            now = f"fun now returns {point.f!r} where it returned {f!r}"
            raise lost(f"{now}, so its data or args were changed")


SINGULAR, INDEFINITE = "singular within its error", "indefinite"
VANISHING, INACCURATE = "singular at the minimizer nearby", "too ill-conditioned for its products"
_CURES = {
    SINGULAR: "If they are redundant, use pinv or fix some by bounds. If not, centre them, or give"
    " x_scale or more exact derivatives",
    INDEFINITE: "f curves downwards there, so this is no minimizer",
    VANISHING: "If they are redundant, use pinv or fix some by bounds. If not, lower gtol",
    INACCURATE: "Give x_scale, a preconditioner, or more exact derivatives",
}


def refuse_if_no_room(numbers: int, message: str) -> None:
    """Raise MemoryError if this many `numbers` do not fit. Their size goes into the `message`."""
    if 8 * numbers > 2**25 and 8 * numbers > available_bytes():
        raise MemoryError(message.format(f"{numbers / 2**27:,.1f} GiB"))


def lost(what: str) -> RuntimeError:
    """Return the error for a problem that is no longer the run's."""
    return RuntimeError(
        f"The Hessian of this result is lost: {what} after the run. Use hess_inv and"
        " smallest_eigenpairs before such a change, or minimize again"
    )
