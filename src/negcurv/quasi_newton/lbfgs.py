"""The L-BFGS matrix as the rest of the solver sees it."""

import math
import weakref
from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.memory import MemoryPlan
from negcurv.backend.resumable import State
from negcurv.backend.space import LEAST_SQUARE, Space
from negcurv.evaluation.box import Box, Mask, without
from negcurv.evaluation.objective import Point
from negcurv.krylov.inverse import IDENTITY, Inverse
from negcurv.options import Options
from negcurv.quasi_newton.bounded import BoundedSteps
from negcurv.quasi_newton.pairs import Initial, Pairs, Sums
from negcurv.quasi_newton.spheres import Groups, find_groups, keep_norms, on_tangents
from negcurv.quasi_newton.structure import Structure

#: A step s, its slope and its norm. Then x + s and the 1-norm of the way there, if these are known.
UnitTrial: TypeAlias = tuple[Array, float, float, Array | None, float]


class Lbfgs:
    """Learns H from the steps of a run, after any `saved` ones. The `plan` must allow a pair."""

    def __init__(
        self, space: Space, plan: MemoryPlan, options: Options, box: Box | None, saved: State | None
    ):
        self._space, self._tuning, shapes = space, options.tuning, options.shapes
        fits = shapes and sum(map(math.prod, shapes)) == space.n
        self._shapes = tuple(filter(math.prod, shapes)) if fits else ((space.n,),)
        self._pairs = pairs = Pairs(space, plan, options.threads, self._tuning)
        if saved:
            pairs.load(saved)
        self._bounded = BoundedSteps(space, box, pairs) if box else None
        self._structure: Structure | None = None
        if plan.structured and space.n >= self._tuning.least_size and not space.distributed:
            self._structure = Structure(pairs, self._shapes, self._tuning)
            if saved:
                self._structure.update()
        self._groups: list[Groups] | None = None
        # Returns the gradient whose products with the pairs are known, if that is still alive.
        self._known: Callable[[], Array | None] | None = None
        # The last step waits to be taken in by the call that gives the next.
        self._waiting: tuple[Array, Array, Array, Array] | None = None

    def update(self, old: Point, new: Point, holds_trials: bool = True) -> None:
        """Take in an accepted step. One along which f does not curve upwards gives no pair."""
        pairs = self._up_to_date() if self._waiting else self._pairs
        if self._groups is None:
            searches = self._tuning.keeps_norms and not self._space.distributed
            self._groups = find_groups((new, old), self._shapes) if searches else []
        if self._groups:
            self._x = new.x
        structure = self._structure
        if structure and not structure.winner:
            is_due = holds_trials and pairs.state.added + 1 >= structure.next_trial
            structure = structure if is_due else None
        if pairs.ahead and not (structure or self._groups or self._bounded):
            self._waiting = old.x, old.g, new.x, new.g
            return
        before, after = self._bounded.on_face(old, new) if self._bounded else (old.g, new.g)
        self._known = weakref.ref(new.g) if pairs.add(old.x, before, new.x, after) else None
        if structure and self._known:
            structure.update(holds_trials)

    def unit_step(self, point: Point) -> UnitTrial | None:
        """Return the step, if there is one. Mostly one compiled call gives it, and its end too."""
        pairs, waiting = self._pairs, self._waiting
        if waiting and waiting[3] is point.g:
            self._waiting = self._known = None
            (slope, square), (s, end), c = pairs.add_and_step(*waiting), pairs.ahead, pairs.state
            if c.count and -math.inf < slope < 0 and LEAST_SQUARE < square < math.inf:
                return s, slope, math.sqrt(square), end.copy(), c.distance
        found = self.step(point, s := np.empty(point.x.size))
        return (s, *found, None, 0.0) if found else None

    def step(self, point: Point, out: Array) -> tuple[float, float] | None:
        """Put the feasible step in `out`, and return its slope and norm, if there is one."""
        pairs = self._up_to_date() if self._waiting else self._pairs
        if not pairs.state.count:
            return None
        bounded, g = self._bounded, point.g
        known = self._known is not None and self._known() is g
        if bounded:
            if not known:
                self._known = None
                bounded.on_face(point, point)
            g = bounded.gradient
        sums = None
        if self._groups or (self._structure and self._structure.winner):
            sums = self._structured_step(point, g, out, known)
        if sums is None:
            sums = pairs.multiply(g, out, None, True, known)
            if bounded:
                sums = bounded.solve(point.x, out, sums, self._tuning.slight_change)
        slope, square = sums
        norm = math.sqrt(square) if LEAST_SQUARE < square < math.inf else self._space.norm(out)
        return (slope, norm) if -math.inf < slope < 0 and norm < math.inf else None

    def inverse(self, active: Mask | None = None, for_check: bool = False) -> Inverse:
        """Return M⁻¹ for CG, at any scale, and zero on the `active` variables.

        It holds until the next `update`. Steps never enter a null space of H, but the check does.
        A diagonal would spread that cluster of eigenvalues, so there it needs a clear lead over I.
        """
        pairs = self._up_to_date()
        if not pairs.state.count:
            return IDENTITY
        initial = self._initial(active)
        if for_check and not initial:
            initial = pairs.identity(self._tuning.clear_lead)

        def multiply(r: Array) -> Array:
            z = np.empty(r.size)
            pairs.multiply(np.ascontiguousarray(r, float), z, initial, False)
            return z

        whole: Callable[[Array], Array] = multiply
        totals = None
        if self._space.distributed:
            whole = pairs.split_product(totals := np.zeros(2))
        elif self._groups:
            whole = on_tangents(self._groups, self._x, multiply, initial.scale if initial else 1.0)

        def on_face(r: Array) -> Array:
            return without(active, whole(without(active, r)))

        return Inverse(external=whole if active is None else on_face, name="lbfgs", totals=totals)

    def diagonal_inverse(self, active: Mask | None) -> Inverse | None:
        """Return the initial matrix alone as M⁻¹, unless it has more structure than a diagonal."""
        pairs = self._up_to_date()
        if self._groups or self._initial(active):
            return None
        if pairs.state.scalar or not pairs.state.count:
            return IDENTITY
        diagonal = pairs.diagonal if active is None else without(active, pairs.diagonal)
        return Inverse(external=lambda r: diagonal * r, name="diagonal")

    def state(self, copy: bool = True) -> State:
        """Return the pairs and their diagonal, as plain arrays."""
        pairs = self._up_to_date()
        return pairs.save(copy) if pairs.state.count else {}

    def close(self) -> None:
        """Stop the threads."""
        self._pairs.close()

    def _up_to_date(self) -> Pairs:
        if step := self._waiting:
            self._known = weakref.ref(step[3]) if self._pairs.add(*step) else None
            self._waiting = None
        return self._pairs

    def _initial(self, active: Mask | None) -> Initial | None:
        structure = self._structure
        if not (structure and structure.winner):
            return None
        apply = structure.apply

        def on_face(v: Array) -> None:
            assert active is not None
            np.putmask(v, active, 0.0)
            apply(v)
            np.putmask(v, active, 0.0)

        return Initial(apply if active is None else on_face, structure.scale)

    def _structured_step(self, point: Point, g: Array, out: Array, known: bool) -> Sums | None:
        """Return the slope and square of a step that uses structure, unless the box spoils it."""
        bounded, space, slight = self._bounded, self._space, self._tuning.slight_change
        initial = self._initial(bounded.binding if bounded else None)
        sums = self._pairs.multiply(g, out, initial, True, known)
        if self._groups:
            if not keep_norms(self._groups, point, out, slight):
                self._groups = []
                return None
            sums = space.dot(g, out), space.dot(out, out)
        found = bounded.project(point.x, out, sums, 10 * slight) if bounded else sums
        return found if found and found[0] < 0 else None
