"""Hessian products by the first method that works, and at worst by differences of gradients."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective
from negcurv.hessian.differenced import FromGradients
from negcurv.interop.function import Function
from negcurv.problems.problem import quiet

DIFFERENCES = "differences of gradients"


class Unsupported(Exception):
    """The library cannot differentiate the function in this way. The message says why."""


class Method(NamedTuple):
    """A way to make products: ``linearize(x)`` returns the function from v to H(x) v."""

    name: str
    linearize: Callable[[Array], Callable[[Array], Array]]


class Notes:
    """What the user is told, once: with the problem if it is known by then, or else as it comes."""

    def __init__(self, *said: str):
        self._said = list(said)
        self._closed = False

    def say(self, note: str) -> None:
        """Add `note`, unless it has been said."""
        if note not in self._said:
            self._said.append(note)
            if self._closed:
                warnings.warn(note, RuntimeWarning, stacklevel=2)

    def close(self) -> tuple[str, ...]:
        """Return the notes so far. Later ones become warnings."""
        self._closed = True
        return tuple(self._said)


@dataclass
class _Linearization:
    x: Array
    apply: Callable[[Array], Array] | None = None
    tested: bool = False


class AutodiffProducts:
    """The two halves of a `Linearized` product, which fall back along a list of `methods`.

    A method that is unsupported is dropped for good, and with none left a product is NaN. The
    solver then takes its own differences, which keep to the bounds. Other callers get `mended`.
    """

    def __init__(self, function: Function, methods: list[Method], notes: Notes):
        self.function, self.methods, self.notes = function, methods, notes

    def like(self, function: Function, methods: list[Method]) -> "AutodiffProducts":
        """Return the products of another `function`, without the methods that have failed here."""
        working = {method.name for method in self.methods}
        kept = [each for each in methods if each.name in working]
        return AutodiffProducts(function, kept, self.notes)

    def try_at(self, x: Array) -> None:
        """Make one product at `x`, to find the method that works."""
        self.product(x, np.ones(x.size), x, self.prepare(x))

    def prepare(self, x: Array) -> _Linearization:
        """Return the state at `x`, which the first product there fills."""
        return _Linearization(x)

    def product(self, x: Array, v: Array, out: Array, state: _Linearization) -> Array:
        """Return H v in a new array, whose type shows its precision."""
        reason, methods = None, self.methods
        while methods:
            try:
                state.apply = apply = state.apply or methods[0].linearize(state.x)
                image = apply(v)
                break
            except Unsupported as fault:
                reason, state.apply = reason or str(fault), None
                self.methods = methods = methods[1:]
        if reason:
            chosen = methods[0].name if methods else DIFFERENCES
            self.notes.say(f"Hessian products are made by {chosen}, because {reason}")
        if not methods:
            return np.full(v.size, np.nan, self.function.shown)
        # One test for each point will do, since infinity times any entry of v is not finite.
        if not state.tested and not _is_finite(image) and _is_finite(v):
            self._note_not_finite(state.x)
        state.tested = True
        return image

    def mended(self, x: Array, v: Array, image: Array) -> Array:
        """Return the product `image`, or a difference of gradients if only that is finite."""
        if _is_finite(image):
            return image
        function, space = self.function, Space(x.size)
        objective = Objective(function.value, function.gradient, (), space, Budget(space))
        hessian = FromGradients(objective, central=True)
        hessian.move_to(x, objective.gradient(x))
        difference = hessian.product(v).astype(image.dtype)
        return difference if _is_finite(difference) else image

    def _note_not_finite(self, x: Array) -> None:
        # The cause is most often a norm or a power at exactly 0.
        if _is_finite(self.function.gradient(x)):
            self.notes.say(
                f"Hessian products are made by {DIFFERENCES} where the exact one is not finite but"
                " the gradient is."
            )


def first_line(error: BaseException) -> str:
    """Return the kind of `error` and the start of its message, as the end of a sentence."""
    line = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
    return f"{type(error).__name__}: {line[:160]}."


@quiet
def _is_finite(values: Array) -> bool:
    # An inner product is the quickest pass, but it can overflow.
    return math.isfinite(values @ values) or bool(np.isfinite(values).all())
