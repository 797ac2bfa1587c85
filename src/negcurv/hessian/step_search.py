"""The search for the steps at which central differences give the most accurate products.

Steps are tried on a ladder, and the one whose product the next shorter one best confirms wins.
Variables that are fixed in the objective's box do not move.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import Space
from negcurv.evaluation.box import Mask, without
from negcurv.evaluation.fitting import Fit
from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.differenced import FromGradients, Steps
from negcurv.tuning import DEFAULT

#: The ratio of one step to the next. If it were whole, mere rounding could agree exactly.
RATIO = math.exp(1.5)
# The longest step, over the variable's size.
_LONGEST = 0.25
# Products that agree this well do not do so by chance, so the search ends once they get worse.
_CONFIRMED = 1e-3
# A change or an error below this part of a quantity hardly shows in it.
_HARDLY = 0.03


def usual_step(objective: Objective) -> float:
    """Return the relative step that balances rounding and truncation. Its square is the error."""
    if objective.differenced:
        return objective.value_precision ** (1 / 4)
    return objective.precision ** (1 / 3)


def search_along_vector(
    objective: Objective,
    point: Point,
    random: np.random.Generator,
    thorough: bool = False,
    even: bool = False,
    in_noise: bool = False,
) -> Steps:
    """Return the best multiple of the variables' sizes. It usually takes 8 calls of `jac`.

    The error is that of H in units of those sizes. A `thorough` search does not settle for the
    usual error, which long steps beat by far where f is nearly quadratic. One for a gradient that
    is known to be `in_noise` settles for two digits.
    """
    space, sizes = objective.space, _sizes(objective, point.x, even)
    pressed = _pressed(objective, point)
    v = without(pressed, sizes * random.choice([-1.0, 1.0], space.n))

    def measure(step: float) -> Array:
        return without(pressed, sizes * _product(objective, point, step * sizes, v))

    noisy = in_noise or not _is_repeatable(objective, point, v)
    step, error = _Ladder(objective, noisy, thorough, in_noise).climb(measure, 1e4 * EPS)
    return Steps(step * sizes, error)


@np.errstate(all="ignore")
def fit_products(
    objective: Objective,
    point: Point,
    random: np.random.Generator,
    noise: Array | None,
    in_doubt: bool,
) -> Fit:
    """Return sizes for a run's products, from a search if the steps in use do not hold.

    They must stand clear of the `noise` in g, and if `in_doubt` a longer step must confirm them.
    One that leaves its variable's slope unchanged is taken relative to |f / gᵢ| instead. That is
    the variable's true size, if the slope then still hardly changes.
    """
    x, g, box, space = point.x, point.g, objective.box, objective.space
    pressed, relative = _pressed(objective, point), objective.relative_step()

    def change_over(lengths: Array) -> Array:
        step = without(pressed, np.copysign(lengths, -g))
        ahead = objective.probe_gradient(x + (box.inwards(x, step, 2.0) if box else step))
        return without(pressed, np.abs(ahead - g))

    steps, error = objective.steps(x), objective.difference_error
    change = change_over(steps)
    in_noise = noise is not None and space.any(bool((noise > _HARDLY * change)[~pressed].any()))
    if in_doubt and not in_noise:
        gap = change_over(RATIO * steps) / RATIO - change
        in_doubt = not space.norm(gap * steps) < _CONFIRMED * space.norm(change * steps)
    if in_noise or in_doubt:
        found = search_along_vector(objective, point, random, in_noise=in_noise)
        # Long steps across kinks agree roughly too, so only noise excuses a rough agreement.
        if found.error < (DEFAULT.largest_product_error if in_noise else _CONFIRMED):
            # Where g has the error ε, central steps are ε^(1/3) and err by ε^(2/3). Forward ones
            # are √ε, and err by that. Measured noise does more harm than truncation, though.
            shorter = 1.0 if in_noise else found.error**0.25
            change *= shorter * found.lengths / steps
            steps, error = shorter * found.lengths, found.error / shorter
    longer = relative * np.abs(point.f / g)
    short = ~pressed & (change <= 1e4 * objective.precision * np.abs(g))
    short &= (steps < longer) & (longer < math.inf)
    if space.any(bool(short.any())):
        short &= change_over(np.where(short, longer, 0.0)) < _HARDLY * np.abs(g)
    return Fit(objective.sizes.with_steps(x, relative, np.where(short, longer, steps)), error)


def search_for_check(
    objective: Objective, point: Point, random: np.random.Generator, noisy: bool
) -> Steps:
    """Do that search, and if the products are `noisy` first with one step for all variables.

    Noise spoils the guesses at sizes, and one short step holds back all the others.
    """
    if not noisy:
        return search_along_vector(objective, point, random)
    even = search_along_vector(objective, point, random, even=True)
    if even.error <= 3 * _CONFIRMED:
        return even
    return min(even, search_along_vector(objective, point, random), key=lambda steps: steps.error)


def search_by_column(
    objective: Objective, point: Point, random: np.random.Generator, thorough: bool = False
) -> tuple[Array, Array]:
    """Return each variable's own best step, and its error, which is 1 if no step is confirmed.

    A step is judged by the diagonal entry of H. Without `jac`, it is for differences of f too.
    """
    space, box, sizes = objective.space, objective.box, _sizes(objective, point.x)
    v = sizes * random.choice([-1.0, 1.0], space.n)
    ladder = _Ladder(objective, not _is_repeatable(objective, point, v), thorough)
    lengths, errors = usual_step(objective) * sizes, np.zeros(space.n)

    def measure(unit: Array, step: float) -> Array:
        if objective.differenced:
            axis = objective.axis(point.x.copy(), point.f, i := int(unit.argmax()))
            return np.array([axis.difference(step * sizes[i]).curvature])
        return _product(objective, point, step * sizes, unit)[unit > 0]

    for j in range(space.size):
        own = np.arange(space.offset, space.offset + space.n) == j
        if space.any(bool((own & ~box.fixed if box else own).any())):
            # A variable may be far smaller than its size was taken to be.
            share = space.norm(point.x[own] / sizes[own])
            shortest = max(1e4 * EPS * share, 1e-100) if share else 1e-20
            step, errors[own] = ladder.climb(functools.partial(measure, 1.0 * own), shortest)
            lengths[own] = step * sizes[own]
    return lengths, errors


class _Ladder:
    """Relative steps that are the usual one times a power of `RATIO`, which is their rung."""

    def __init__(self, objective: Objective, noisy: bool, thorough: bool, rough: bool = False):
        self._space: Space = objective.space
        self._usual, self._noisy = usual_step(objective), noisy
        self._enough = 10 * EPS if thorough else 10 * _CONFIRMED if rough else 100 * self._usual**2
        # The rungs beyond the longest step, and those that may pass without a gain.
        self._extra_rungs, self._misses = (10, 2) if thorough else (0, 0)

    @np.errstate(all="ignore")
    def climb(self, measure: Callable[[float], Array], shortest: float) -> tuple[float, float]:
        """Return the step at which `measure` changes least, and that relative change."""
        usual, space = self._usual, self._space
        measured = functools.lru_cache(4)(lambda rung: measure(usual * RATIO**rung))

        @functools.cache
        def distance(rung: int) -> float:
            longer, shorter = measured(rung), measured(rung - 1)
            gap, size = (space.norm_of(each, math.inf) for each in (longer - shorter, longer))
            return gap / size if gap < size else 1.0

        def change(rung: int) -> float:
            # Two noisy values may agree by chance. A rung lower, noise is `RATIO` times as large.
            found = distance(rung)
            return found if found <= 100 * usual**2 else max(found, distance(rung - 1) / RATIO)

        bottom, top = (int(math.log(step / usual, RATIO)) for step in (shortest, _LONGEST))
        # An inner solve that starts from its last answer ignores short steps, which then agree.
        first = top if self._noisy else 0
        best, least, sudden = first, change(first), None
        for way, last in ((-1, bottom), (1, top + self._extra_rungs)):
            for rung in range(first + way, last + way, way):
                # Steps pass the variable's size only on the way to a more exact, confirmed value.
                if least <= self._enough or (rung > top and least > _CONFIRMED):
                    break
                found = change(rung)
                # Truncation fades by degrees. Sudden agreement may mean that a term of f is lost.
                if way < 0 and found < _CONFIRMED and distance(rung + 1) > 0.1:
                    sudden = rung
                    break
                # Among the many short steps, some rough agreement is bound to come by chance.
                if found < least and (rung >= 0 or found < 10 * _CONFIRMED):
                    best, least = rung, found
                elif least < _CONFIRMED and (way < 0 or rung - max(best, first) > self._misses):
                    break
        if sudden is not None and least > 10 * _CONFIRMED and not self._noisy:
            best, least = sudden, change(sudden)
        return usual * RATIO**best, max(least, min(usual**2, self._enough))


def _sizes(objective: Objective, x: Array, even: bool = False) -> Array:
    sizes = objective.sizes.unfitted(x) if even else objective.sizes.at(x)
    if even:
        sizes[:] = math.exp(
            objective.space.total(float(np.log(sizes).sum())) / objective.space.size
        )
    if box := objective.box:
        np.minimum(sizes, box.upper - box.lower, out=sizes, where=~box.fixed)
    return sizes


def _pressed(objective: Objective, point: Point) -> Mask:
    """Return the variables that are pressed on a bound, whose rows need not be finite."""
    box = objective.box
    return box.binding(point.x, point.g) if box else np.zeros(point.x.size, bool)


def _product(objective: Objective, point: Point, lengths: Array, v: Array) -> Array:
    hessian = FromGradients(objective, True, Steps(lengths, 0.0))
    hessian.move_to(point.x, point.g)
    return hessian.product(v)


@np.errstate(all="ignore")
def _is_repeatable(objective: Objective, point: Point, v: Array) -> bool:
    """Say whether a short step along `v` gives the same change before and after a long one."""
    space, usual, far = objective.space, usual_step(objective), _LONGEST / RATIO
    if objective.box:
        v = objective.box.inwards(point.x, v, _LONGEST)

    def change(step: float) -> Array:
        if objective.differenced:
            return np.array([objective.probe(point.x + step * v).f - point.f])
        return np.where(v == 0, 0.0, v * (objective.probe_gradient(point.x + step * v) - point.g))

    _, before, _, after = (change(step) for step in (0.0, usual, far, usual))
    return not space.norm(after - before) > 100 * usual**2 * space.norm(before)
