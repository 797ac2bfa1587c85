"""H at the answer as a matrix, with the error of each row, and its inverse."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.hessian.differenced import Steps
from negcurv.hessian.step_search import RATIO, usual_step
from negcurv.precondition.dense import row_sizes
from negcurv.precondition.estimate import fill_empty_rows
from negcurv.second_order.answer import INACCURATE, INDEFINITE, SINGULAR, VANISHING, AtAnswer

Action = Callable[[Array], Array]

#: Curvature counts if it is this many times its estimated error.
MARGIN = 10
#: Newton's step leaves less than this part of the curvature only near a singular minimizer. For
#: xᵖ it leaves ((p - 2) / (p - 1))^(p - 2), which is at most a half.
LASTING = 0.6
#: Better steps are sought while an eigenvalue's estimated error is above this part of it.
ACCURACY = 1e-3
# Steps for differences of f that differ by more than this, in S H S, cost the shortest its digits.
_STEP_SPREAD = 30


class GeneralizedInverse(NamedTuple):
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
        The diagonal of the S for which S H S has rows of size 1.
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
        self.scale = scale = fill_empty_rows(sizes) ** -0.5
        if steps:
            gaps = row_errors(at, steps, lambda v: at.spread(v[free] @ measured))[free] / sizes
            self.errors = np.where(zero, EPS, np.fmin(np.maximum(gaps, steps.error), 1.0))
        # Rows that are nothing but error would spoil the others.
        self._flat = zero | (MARGIN * self.errors > 1)
        scale = np.where(self._flat, 0.0, scale)
        skew = np.abs((measured - self.matrix) * scale * scale[:, None]).max(axis=1)
        self.errors = np.maximum(self.errors, skew)
        kept = np.ix_(~self._flat, ~self._flat)
        self._values, vectors = np.linalg.eigh((self.matrix * scale * scale[:, None])[kept])
        self._vectors = np.zeros((len(vectors), free.size))
        self._vectors[:, ~self._flat] = vectors.T
        self._doubts = MARGIN * self._vectors**2 @ self.errors
        self._doubts += free.size * EPS * np.abs(self._values).max(initial=0.0)

    @property
    def is_accurate(self) -> bool:
        """Whether every eigenvalue stands well clear of its error."""
        clear = self._doubts < MARGIN * ACCURACY * np.abs(self._values)
        return bool(clear.all() and MARGIN * self.errors.max() <= 1)

    def solver(self, pseudo: bool) -> GeneralizedInverse:
        """Return the inverse. Raise LinAlgError if H is indefinite, or singular unless `pseudo`."""
        at, (roots, flaws) = self._at, self._split
        for kind, rows in flaws.items():
            if len(rows) and (kind == INDEFINITE or not pseudo):
                rows = rows / np.linalg.norm(rows, axis=1)[:, None]
                raise at.no_inverse(kind, at.spread(np.linalg.norm(rows, axis=0)))
        if np.sum(self._values > 5 * self._doubts) < len(roots) < at.free.size:
            # With no gap above the error, some of what is left out may be real.
            raise at.no_inverse(INACCURATE, at.spread(np.abs(roots).max(axis=0)))
        roots, null = roots * self.scale, np.vstack(list(flaws.values())) * self.scale
        return GeneralizedInverse(
            lambda b: at.spread((roots @ b[at.free]) @ roots),
            lambda b: np.sum((roots @ b[at.free]) ** 2),
            at.spread(null),
        )

    @functools.cached_property
    def _split(self) -> tuple[Array, dict[str, Array]]:
        """The rows W for which WᵀW inverts S H S where it can, and the directions that are left."""
        at, values, vectors, doubts = self._at, self._values, self._vectors, self._doubts
        null = np.vstack([np.eye(at.free.size)[self._flat], vectors[np.abs(values) <= doubts]])
        up, down = (
            vectors[clear] / np.abs(values[clear, None]) ** 0.5
            for clear in (values > doubts, values < -doubts)
        )
        if not (at.answer.success and len(up)):
            return up, {INDEFINITE: down, SINGULAR: null}
        scale, roots = self.scale, up

        def solve(b: Array) -> Array:
            return (roots @ b) @ roots

        step = -scale * solve(scale * at.point_for(self._steps).g[at.free])
        moved = at.products(self._steps, at.spread(step))

        def ahead(v: Array) -> Array:
            return scale * moved.product(at.spread(scale * v))[at.free]

        u = at.random.normal(size=len(up)) @ up
        fades = fading_direction(lambda v: scale * (self.matrix @ (scale * v)), ahead, solve, u)
        if fades is None and not len(down):
            return up, {SINGULAR: null}
        later = np.array([ahead(row) for row in up]) @ up.T
        shares, turn = np.linalg.eigh((later + later.T) / 2)
        up, stays = turn.T @ up, shares >= LASTING
        # Off a curved valley of minimizers, H has eigenvalues of the order of ‖g‖, of either sign.
        lasts = np.array([row @ ahead(row) < -LASTING for row in down], bool)
        fading = np.vstack([up[~stays], down[~lasts]])
        return up[stays], {INDEFINITE: down[lasts], SINGULAR: null, VANISHING: fading}


def read_whole(at: AtAnswer) -> WholeHessian:
    """Read H, with ever dearer searches for the steps of differences until it is accurate."""
    best = last = WholeHessian(at, at.usual_steps if at.differenced else None)
    for by_column, scaled in ((False, True), (True, False), (False, True)):
        if best.is_accurate or not at.differenced:
            break
        steps = at.search(by_column, last.scale if scaled else None)
        last = WholeHessian(at, steps)
        readings = [best, last]
        if at.objective.differenced and not last.is_accurate:
            readings += _read_with_even_steps(at, steps, last.scale)
        best = min(readings, key=lambda whole: np.log(whole.errors).sum())
        # No search does better than the usual error, or than noise that is alike in all rows.
        least = max(usual_step(at.objective) ** 2, steps.error)
        if best.errors.max() < min(100 * least, ACCURACY):
            break
    return best


def _read_with_even_steps(at: AtAnswer, steps: Steps, scale: Array) -> list[WholeHessian]:
    """Read H again if some steps change f so much that their rounding spoils the others' rows."""
    lengths = steps.lengths.copy()
    longest = _STEP_SPREAD * np.min(lengths[at.free] / scale) * scale
    if not (lengths[at.free] > longest).any():
        return []
    lengths[at.free] = np.minimum(lengths[at.free], longest)
    return [WholeHessian(at, Steps(lengths, steps.error))]


def row_errors(at: AtAnswer, steps: Steps, product: Action) -> Array:
    """Return the error that `steps` leave in each diagonal entry of H, going by shorter ones."""
    v = steps.lengths * at.random.choice([-1.0, 1.0], at.x.size)
    longer = product(v)
    shorter = at.products(Steps(steps.lengths / RATIO, steps.error)).product(v)
    at.point_for(steps)
    return np.abs(shorter - longer) / steps.lengths


def fading_direction(now: Action, ahead: Action, solve: Action, u: Array) -> Array | None:
    """Return a direction whose curvature does not last, by the power method from a random `u`."""
    # All but one start in 400 hold this much of any direction, in the norm of H.
    least = 0.003
    for _ in range(4):
        change = now(u) - ahead(u)
        least *= 1 - LASTING
        if not (0 < np.abs(change).max() < np.inf and (u := solve(change)) @ change > least**2):
            return None
    return u if u @ ahead(u) < LASTING * (u @ now(u)) else None
