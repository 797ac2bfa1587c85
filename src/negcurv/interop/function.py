"""What each library must provide: the user's variables, and their function with its derivatives."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import accumulate, pairwise
from typing import Any, NamedTuple

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.interop.shapes import Layout, read_start
from negcurv.problems.problem import quiet

DIFFERENCES = "differences of gradients"
# What rounding may do to one operation, in units of eps. It allows for long sums and loops.
_ROUNDINGS = 100
# A few samples can underestimate the scatter of f by this much.
_MARGIN = 10


class Variables:
    """One array or several, end to end in the flat vector.

    Attributes
    ----------
    x0 : ndarray
        Their values at the start, flat.
    names, layouts, slices : list
        Each array's name, its layout, and its place in the flat vector.
    layout : Layout
        That of the problem's own ``x0``: the array's if it is `alone`, and otherwise flat.
    notes : tuple of str
        What the user should be told of them.
    """

    notes: tuple[str, ...] = ()

    def __init__(self, arrays: Sequence[Any], names: Sequence[str], alone: bool):
        read = [read_start(*pair, not alone) for pair in zip(arrays, names, strict=True)]
        if not any(values.size for _, values in read):
            raise ValueError("x0 is empty")
        self.x0: Array = np.concatenate([values for _, values in read])
        self.names = list(names)
        self.layouts = [
            layout if alone or np.ndim(array) else layout._replace(shape=())
            for (layout, _), array in zip(read, arrays, strict=True)
        ]
        ends = accumulate((layout.size for layout in self.layouts), initial=0)
        self.slices = [slice(*pair) for pair in pairwise(ends)]
        self.layout = self.layouts[0] if alone else Layout(self.x0.shape)

    def split(self, x: Array) -> list[np.ndarray]:
        """Return views of `x` in the shapes of the arrays."""
        pairs = zip(self.layouts, self.slices, strict=True)
        return [layout.unflatten(x[where]) for layout, where in pairs]

    def join(self, arrays: Sequence[Any]) -> Array:
        """Return the flat vector of another set of arrays."""
        pairs = zip(self.layouts, arrays, strict=True)
        return np.concatenate([layout.flatten(array, "x0 has") for layout, array in pairs])

    def unflatten(self, x: Array) -> Any:
        """Return `x` in the form that the user gave."""
        raise NotImplementedError

    def values_in(self, tree: Any) -> list[Any]:
        """Return what `tree`, in the form that the user gave, holds for each array."""
        raise NotImplementedError

    def as_start(self, x0: Any) -> Any:
        """Return `x0` flat if it is in the form that the user gave, and otherwise as it is."""
        return x0

    def assign(self, x: Array) -> None:
        """Write `x` into the user's own arrays."""
        raise TypeError("only a problem made from a module or parameters can assign. Use unflatten")


class Unsupported(Exception):
    """The library cannot differentiate the function in this way. The message says why."""


@dataclass
class Linearization:
    """The state of the products at `x`, which the first of them fills."""

    x: Array
    apply: Callable[[Array], Array] | None = None
    tested: bool = False


class OwnValue(NamedTuple):
    """f as the user's own call gives it, and the rounding unit of that call."""

    f: float
    eps: float


class Function:
    """f, g and products for the flat vector.

    We compile the user's function, widen its argument or swap its parameters. Each of these can
    make another function of it, so it is compared with a plain call.

    Attributes
    ----------
    shown : type
        The type of the results, which is float32 if a variable or f is.
    start : tuple
        x0, and f there.
    methods : list of str
        The ways to make products that have not failed, best first.
    notes : list of str
        What the user has been told. Once the function `warns`, each new note is a warning.
    """

    variables: Any
    shown: type
    start: tuple[Array, float]
    methods: list[str]
    notes: list[str]
    warns = False

    def with_args(self, args: tuple) -> "Function":
        """Return the function for other `args`."""
        raise NotImplementedError

    def value(self, x: Array) -> Any:
        """Return f."""
        raise NotImplementedError

    def gradient(self, x: Array) -> Array:
        """Return g."""
        raise NotImplementedError

    def linearize(self, x: Array, method: str) -> Callable[[Array], Array]:
        """Return the function from v to H v. Either may raise `Unsupported`."""
        raise NotImplementedError

    def own_value(self, x: Array) -> OwnValue | None:
        """Call the function as the user would. Return None if it runs only as we call it."""
        raise NotImplementedError

    def perturbed_values(self, x: Array, error: float) -> list[float]:
        """Return samples of f with this relative `error` in each operation, if that can be done."""
        raise NotImplementedError

    def say(self, note: str) -> None:
        """Add `note`, unless it has been said."""
        if note not in self.notes:
            self.notes.append(note)
            if self.warns:
                warnings.warn(note, RuntimeWarning, stacklevel=2)

    def choose_method(self) -> None:
        """Make one product at the start, so that a fallback is announced with the problem."""
        x = self.start[0]
        self.product(x, np.ones(x.size), x, Linearization(x))

    def product(self, x: Array, v: Array, out: Array, state: Linearization) -> Array:
        """Return H v in a new array, whose type shows its precision.

        A method that is unsupported is dropped for good, and with none left the product is NaN.
        """
        reason, methods = None, self.methods
        while methods:
            try:
                state.apply = apply = state.apply or self.linearize(state.x, methods[0])
                image = apply(v)
                break
            except Unsupported as fault:
                reason, state.apply = reason or str(fault), None
                self.methods = methods = methods[1:]
        if reason:
            chosen = methods[0] if methods else DIFFERENCES
            self.say(f"Hessian products are made by {chosen}, because {reason}")
        if not methods:
            return np.full(v.size, np.nan, self.shown)
        # One test for each point will do, since infinity times any entry of v is not finite.
        failed = not state.tested and not is_finite(image) and is_finite(v)
        # The cause is most often a norm or a power at exactly 0.
        if failed and is_finite(self.gradient(state.x)):
            self.say(
                f"Hessian products are made by {DIFFERENCES} where the exact one is not finite but"
                " the gradient is."
            )
        state.tested = True
        return image

    def gap(self, x: Array, f: float, own: OwnValue | None) -> str | None:
        """Return a clause that gives our `f` at `x` and the user's, unless they agree."""
        if own is None or not math.isfinite(f) or not self._differs(x, f, own):
            return None
        return f"a plain call of fun gives {own.f:.9g} where negcurv's gives {f:.9g}"

    @quiet
    def _differs(self, x: Array, f: float, own: OwnValue) -> bool:
        """Say whether rounding cannot explain the gap."""
        eps = float(np.finfo(self.shown).eps)
        if not math.isfinite(own.f):
            return own.eps <= eps  # Otherwise it has overflowed in a narrower type.
        gap, error = abs(own.f - f), _ROUNDINGS * max(own.eps, eps)
        # At a perfect fit, f is the square of the error in residuals as large as the first ones.
        if gap <= error * abs(f) + error**2 * abs(self.start[1]):
            return False
        if samples := self.perturbed_values(x, error):
            scatter = np.abs(np.array(samples) - f).max()
        else:
            sizes = (abs(fx) + abs(self.gradient(at)) @ abs(at) for at, fx in (self.start, (x, f)))
            scatter = error * max(sizes)
        return bool(gap > _MARGIN * max(scatter, error * abs(f)))


def check_value(f: Any, kind: Any, expected: str) -> None:
    """Raise an error unless `f` is one real number, of the library's own `kind` of array."""
    if not isinstance(f, kind):
        raise TypeError(f"fun returned a {type(f).__name__}; expected {expected}")
    if any(length != 1 for length in f.shape):
        raise ValueError(f"fun returned shape {tuple(f.shape)}; expected a scalar")
    if not str(f.dtype).endswith(("float32", "float64")):
        raise TypeError(f"fun returned {f.dtype}; expected a real number of 32 or 64 bits")


def first_line(error: BaseException) -> str:
    """Return the kind of `error` and the start of its message, as the end of a sentence."""
    line = str(error).strip().partition("\n")[0].partition(". ")[0].rstrip(".")
    return f"{type(error).__name__}: {line[:160]}."


@quiet
def is_finite(values: Array) -> bool:
    # An inner product is the quickest pass, but it can overflow.
    return math.isfinite(values @ values) or bool(np.isfinite(values).all())
