"""The search for the steps at which central differences give the most accurate products.

Steps are tried on a ladder, and the one whose product the next shorter one best confirms wins.
Variables that are fixed in the objective's box do not move.
"""

import functools
import math
from collections.abc import Callable
from enum import Enum, auto

import numpy as np

from negcurv.backend.compiled import EPS, Array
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
# These reach a variable that is about a million times as large as it was taken to be.
_LENGTHENINGS = 5


class Aim(Enum):
    """The agreement for which a search settles."""

    #: Two digits, for a gradient that is known to be noisy.
    ROUGH = auto()
    #: About the error of the usual step.
    USUAL = auto()
    #: The best. Long steps beat the usual error by far where f is nearly quadratic.
    THOROUGH = auto()


def usual_step(objective: Objective) -> float:
    """Return the relative step that balances rounding and truncation. Its square is the error."""
    if objective.differenced:
        return objective.value_precision ** (1 / 4)
    return objective.precision ** (1 / 3)


def search_along_vector(
    objective: Objective,
    point: Point,
    random: np.random.Generator,
    aim: Aim = Aim.USUAL,
    sizes: Array | None = None,
) -> Steps:
    """Return the best multiple of `sizes`, or of the variables' own. It usually takes 8 gradients.

    The error is that of H in units of those sizes.
    """
    sizes = _within_box(objective, objective.sizes.at(point.x) if sizes is None else sizes)
    pressed = _pressed(objective, point)
    v = without(pressed, sizes * random.choice([-1.0, 1.0], sizes.size))

    def measure(step: float) -> Array:
        return without(pressed, sizes * _product(objective, point, step * sizes, v))

    noisy = aim is Aim.ROUGH or not _is_repeatable(objective, point, v)
    step, error = _climb(objective, measure, 1e4 * EPS, noisy, aim)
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
    One that leaves its variable's slope unchanged is lengthened.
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
        found = search_along_vector(objective, point, random, Aim.ROUGH if in_noise else Aim.USUAL)
        # Long steps across kinks agree roughly too, so only noise excuses a rough agreement.
        if found.error < (DEFAULT.largest_product_error if in_noise else _CONFIRMED):
            # Where g has the error ε, central steps are ε^(1/3) and err by ε^(2/3). Forward ones
            # are √ε, and err by that. Measured noise does more harm than truncation, though.
            shorter = 1.0 if in_noise else found.error**0.25
            change *= shorter * found.lengths / steps
            steps, error = shorter * found.lengths, found.error / shorter
    if in_noise and noise is not None:
        # One search serves all variables, so one whose size is far too small is still in noise.
        lost, longer = ~pressed & (noise > _HARDLY * change_over(steps)), steps
        for _ in range(_LENGTHENINGS):
            if space.any(bool(lost.any())):
                longer = RATIO**2 * longer
                clear = lost & (noise < _HARDLY * change_over(lost * longer))
                steps, lost = np.where(clear, longer, steps), lost & ~clear
    unchanged = ~pressed & (change <= 1e4 * objective.precision * np.abs(g))
    longer = DEFAULT.long_step * objective.sizes.at(x)
    if space.any(bool((short := unchanged & (steps < longer)).any())):
        # A slope that changes much over a long step, but not over a short one, is rounded.
        change = change_over(short * longer)
        short &= (change > _HARDLY * np.abs(g)) & (change * longer > EPS * abs(point.f))
        if space.any(bool(short.any())):
            steps, error = np.where(short, longer, steps), max(error, _CONFIRMED)
        unchanged &= ~short
    longer = relative * np.abs(point.f / g)
    if space.any(bool((short := unchanged & (steps < longer) & (longer < math.inf)).any())):
        # If the slope still hardly changes, |f / gᵢ| is the variable's true size.
        short &= change_over(np.where(short, longer, 0.0)) < _HARDLY * np.abs(g)
        steps = np.where(short, longer, steps)
    return Fit(objective.sizes.with_steps(x, relative, steps), error)


def search_for_check(
    objective: Objective, point: Point, random: np.random.Generator, noisy: bool
) -> Steps:
    """Do that search, and if the products are `noisy` first with one step for all variables.

    Noise spoils the guesses at sizes, and one short step holds back all the others.
    """
    if not noisy:
        return search_along_vector(objective, point, random)
    logarithms, space = np.log(objective.sizes.unfitted(point.x)), objective.space
    mean = math.exp(space.total(float(logarithms.sum())) / space.size)
    even = search_along_vector(objective, point, random, sizes=np.full(space.n, mean))
    spread = space.norm_of(np.log(objective.sizes.at(point.x) / mean), math.inf)
    if even.error <= 3 * _CONFIRMED or spread < math.log(RATIO):  # The rungs would be the same.
        return even
    return min(even, search_along_vector(objective, point, random), key=lambda steps: steps.error)


def search_by_column(
    objective: Objective, point: Point, random: np.random.Generator, aim: Aim = Aim.USUAL
) -> tuple[Array, Array]:
    """Return each variable's own best step, and its error, which is 1 if no step is confirmed.

    A step is judged by the diagonal entry of H. Without `jac`, it is for differences of f too.
    All the variables must be in one process.
    """
    x, box, sizes = point.x, objective.box, _within_box(objective, objective.sizes.at(point.x))
    noisy = not _is_repeatable(objective, point, sizes * random.choice([-1.0, 1.0], x.size))
    lengths, errors = usual_step(objective) * sizes, np.zeros(x.size)

    def measure(i: int, step: float) -> Array:
        if objective.differenced:
            axis = objective.axis(x.copy(), point.f, i)
            return np.array([axis.difference(step * sizes[i]).curvature])
        return _product(objective, point, step * sizes, np.eye(1, x.size, i)[0])[[i]]

    for i in np.flatnonzero(~box.fixed).tolist() if box else range(x.size):
        # A variable may be far smaller than its size was taken to be.
        shortest = max(1e4 * EPS * abs(x[i] / sizes[i]), 1e-100) if x[i] else 1e-20
        step, errors[i] = _climb(objective, functools.partial(measure, i), shortest, noisy, aim)
        lengths[i] = step * sizes[i]
    return lengths, errors


@np.errstate(all="ignore")
def _climb(
    objective: Objective, measure: Callable[[float], Array], shortest: float, noisy: bool, aim: Aim
) -> tuple[float, float]:
    """Return the relative step at which `measure` changes least, and that relative change.

    Each step is the usual one times a power of `RATIO`, which is its rung.
    """
    usual, space = usual_step(objective), objective.space
    enough = {Aim.ROUGH: 10 * _CONFIRMED, Aim.USUAL: 100 * usual**2, Aim.THOROUGH: 10 * EPS}[aim]
    # The rungs beyond the longest step, and those that may pass without a gain.
    extra_rungs, misses = (10, 2) if aim is Aim.THOROUGH else (0, 0)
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
    first = top if noisy else 0
    best, least, sudden = first, change(first), None
    for way, last in ((-1, bottom), (1, top + extra_rungs)):
        for rung in range(first + way, last + way, way):
            # Steps pass the variable's size only on the way to a more exact, confirmed value.
            if least <= enough or (rung > top and least > _CONFIRMED):
                break
            found = change(rung)
            # Truncation fades by degrees. Sudden agreement may mean that a term of f is lost.
            if way < 0 and found < _CONFIRMED and distance(rung + 1) > 0.1:
                sudden = rung
                break
            # Among the many short steps, some rough agreement is bound to come by chance.
            if found < least and (rung >= 0 or found < 10 * _CONFIRMED):
                best, least = rung, found
            elif least < _CONFIRMED and (way < 0 or rung - max(best, first) > misses):
                break
            # Once products are lost in rounding or in noise, shorter steps can show no more.
            if way < 0 and (not space.norm(measured(rung - 1)) or (noisy and 10 * least < found)):
                break
    if sudden is not None and least > 10 * _CONFIRMED and not noisy:
        best, least = sudden, change(sudden)
    return usual * RATIO**best, max(least, min(usual**2, enough))


def _within_box(objective: Objective, sizes: Array) -> Array:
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
