"""H at the answer as a matrix, with the error of each row, and its inverse."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.hessian.differenced import Steps
from negcurv.hessian.operator import Hessian
from negcurv.hessian.scaled import reduced
from negcurv.hessian.step_search import RATIO, usual_step
from negcurv.precondition.dense import row_sizes
from negcurv.precondition.shift import fill_empty_rows
from negcurv.second_order.answer import INDEFINITE, SINGULAR, VANISHING, AtAnswer

Action = Callable[[Array], Array]

#: Curvature counts if it is this many times its estimated error.
MARGIN = 10
#: Newton's step leaves less than this part of the curvature only near a singular minimizer. For
#: xᵖ it leaves ((p - 2) / (p - 1))^(p - 2), which is at most a half.
LASTING = 0.6
#: Better steps are sought while an eigenvalue's estimated error is above this part of it.
ACCURACY = 1e-3


class Solver(NamedTuple):
    """A generalized inverse G of H, in the solver's variables."""

    solve: Action
    #: Returns bᵀG b, which may cost less than G b.
    form: Callable[[Array], float]
    #: The null space of H, in rows. G is zero for variables that f does not depend on.
    null: Array


class WholeHessian:
    """H on the free variables, from one product for each.

    Attributes
    ----------
    matrix : ndarray
        H, made symmetric.
    scale : ndarray
        For all the variables, the diagonal of the S for which S H S has rows of size 1.
    errors : ndarray
        The error in each row of S H S.
    """

    @np.errstate(all="ignore")
    def __init__(self, at: AtAnswer, steps: Steps | None):
        self._at, self._steps, free = at, steps, at.free
        measured = (hessian := at.products(steps)).columns(free)
        self.matrix = (measured + measured.T) / 2
        sizes = row_sizes(self.matrix)
        self.errors, zero = np.full(free.size, hessian.noise / MARGIN), sizes < 1e-290
        self.scale = np.ones(at.x.size)
        self.scale[free] = scale = fill_empty_rows(sizes) ** -0.5
        if steps:
            # A shorter difference shows the error in each entry of g, beside its own step's effect.
            v = steps.lengths * at.random.choice([-1.0, 1.0], at.x.size)
            shorter = at.products(Steps(steps.lengths / RATIO, steps.error)).product(v)[free]
            gaps = np.abs(shorter - v[free] @ measured) / (sizes * steps.lengths[free])
            self.errors = np.where(zero, EPS, np.fmin(np.maximum(gaps, steps.error), 1.0))
        # Rows that are nothing but error would spoil the others.
        self._flat = zero | (MARGIN * self.errors > 1)
        scale = np.where(self._flat, 0.0, scale)
        skew = np.abs((measured - self.matrix) * scale * scale[:, None]).max(axis=1)
        self.errors = np.maximum(self.errors, skew)
        self._kept, scale = free[~self._flat], scale[~self._flat]
        scaled = self.matrix[np.ix_(~self._flat, ~self._flat)] * scale * scale[:, None]
        self._values, self._vectors = np.linalg.eigh(scaled)
        self._doubts = MARGIN * self.errors[~self._flat] @ self._vectors**2
        self._doubts += free.size * EPS * np.abs(self._values).max(initial=0.0)

    @property
    def is_accurate(self) -> bool:
        """Whether every eigenvalue stands well clear of its error."""
        clear = self._doubts < MARGIN * ACCURACY * np.abs(self._values)
        return bool(clear.all() and MARGIN * self.errors.max() <= 1)

    def solver(self, pseudo: bool) -> Solver:
        """Return the inverse. Raise LinAlgError if H is indefinite, or singular unless `pseudo`."""
        at, (roots, flaws) = self._at, self._split
        for kind, rows in flaws.items():
            if len(rows) and (kind == INDEFINITE or not pseudo):
                rows = rows / np.linalg.norm(rows, axis=1)[:, None]
                raise at.no_inverse(kind, np.linalg.norm(rows, axis=0))
        roots, null = roots * self.scale, np.vstack(list(flaws.values())) * self.scale
        return Solver(lambda b: (roots @ b) @ roots, lambda b: np.sum((roots @ b) ** 2), null)

    @functools.cached_property
    def _split(self) -> tuple[Array, dict[str, Array]]:
        """The rows W for which WᵀW inverts S H S where it can, and the directions that are left."""
        at, values, doubts = self._at, self._values, self._doubts
        vectors = np.zeros((values.size, at.x.size))
        vectors[:, self._kept] = self._vectors.T
        flat = 1.0 * (at.free[self._flat, None] == np.arange(at.x.size))
        null = np.vstack([flat, vectors[np.abs(values) <= doubts]])
        up, down = (
            vectors[clear] / np.abs(values[clear, None]) ** 0.5
            for clear in (values > doubts, values < -doubts)
        )
        fading = np.empty((0, at.x.size))
        if at.answer.success and len(up):
            now = reduced(at.products(self._steps), at.active, self.scale)
            ahead = after_newton_step(at, self._steps, self.scale, lambda b: (up @ b) @ up)
            u = at.random.normal(size=len(up)) @ up
            if len(down) or fading_direction(now, ahead, lambda b: (up @ b) @ up, u) is not None:
                later = np.array([ahead.product(row) for row in up]) @ up.T
                shares, turn = np.linalg.eigh((later + later.T) / 2)
                # Off a curved valley of minimizers, H has eigenvalues of the order of ‖g‖.
                lasts = np.array([row @ ahead.product(row) < -LASTING for row in down], bool)
                fading = np.vstack([turn.T[shares < LASTING] @ up, down[~lasts]])
                up, down = turn.T[shares >= LASTING] @ up, down[lasts]
        return up, {INDEFINITE: down, SINGULAR: null, VANISHING: fading}


def read_whole(at: AtAnswer) -> WholeHessian:
    """Read H, with ever dearer searches for the steps of differences until it is accurate."""
    best = last = WholeHessian(at, at.usual_steps if at.differenced else None)
    for by_column, scaled in ((False, True), (True, False), (True, True)):
        if best.is_accurate or not at.differenced:
            break
        last = WholeHessian(at, at.search(by_column, last.scale if scaled else None))
        best = min(best, last, key=lambda whole: np.log(whole.errors).sum())
        if best.errors.max() < 100 * usual_step(at.objective) ** 2:
            break
    return best


def after_newton_step(at: AtAnswer, steps: Steps | None, scale: Array, solve: Action) -> Hessian:
    """Return S H S one Newton step on, where `solve` inverts S H S at the answer."""
    move = -scale * solve(scale * at.point_for(steps).g)
    return reduced(at.products(steps, move), at.active, scale)


def fading_direction(now: Hessian, ahead: Hessian, solve: Action, u: Array) -> Array | None:
    """Return a direction whose curvature does not last, by the power method from a random `u`."""
    # All but one start in 400 hold this much of any direction, in the norm of H.
    least = 0.003
    for _ in range(4):
        change = now.product(u) - ahead.product(u)
        least *= 1 - LASTING
        if not (0 < np.abs(change).max() < np.inf and (u := solve(change)) @ change > least**2):
            return None
    return u if u @ ahead.product(u) < LASTING * (u @ now.product(u)) else None
