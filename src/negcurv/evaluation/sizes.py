"""The size of each variable, to which differences, probes and the first step are relative."""

from typing import NamedTuple

import numpy as np

from negcurv.backend.compiled import EPS, Array
from negcurv.backend.space import Space

# Differences lose little to a size that is wrong by less than this factor.
_CLEARLY_SMALL = 1e-2


class Sizes(NamedTuple):
    """The size of variable i is |xᵢ| plus its typical size, as in Dennis and Schnabel (1983).

    Each field is a number for all variables, or has an entry for each.
    """

    typical: Array | float = 1.0
    #: Where a fit has shortened the step of a difference, the factor. It shrinks the size too.
    factor: Array | None = None
    #: Where a fit has lengthened it, that step. It is 0 for the other variables.
    least_steps: Array | None = None

    def unfitted(self, x: Array) -> Array:
        """Return the sizes at `x` as they were before any fit, in a new array."""
        sizes = np.abs(x)
        sizes += self.typical
        return sizes

    def at(self, x: Array) -> Array:
        """Return the sizes at `x`, in a new array."""
        sizes = self.unfitted(x)
        if self.factor is not None:
            sizes *= self.factor
        return sizes

    def steps(self, x: Array, relative: float) -> Array:
        """Return the steps of differences at `x`, which are usually `relative` to the sizes."""
        steps = self.at(x)
        steps *= relative
        if self.least_steps is not None:
            np.maximum(steps, np.maximum(self.least_steps, 8 * EPS * np.abs(x)), out=steps)
        return steps

    def with_steps(self, x: Array, relative: float, steps: Array) -> "Sizes":
        """Return the sizes that give these `steps` at `x`."""
        ratios = steps / (relative * self.unfitted(x))
        return Sizes(self.typical, np.minimum(ratios, 1.0), np.where(ratios > 1, steps, 0.0))


@np.errstate(all="ignore")
def sizes_at(x: Array, f: float, diagonal: Array, old: Sizes, space: Space) -> Sizes | None:
    """Return sizes that suit the iterate `x`, where H has this `diagonal`, unless the `old` do.

    A variable is no larger than a change in it that changes f as much as the large variables do, or
    by all of f. Where both tend to 0 with x, nothing says how large a variable is.
    """
    changes = diagonal * x * x
    change = space.total(float(changes[np.abs(x) > _CLEARLY_SMALL].sum()))
    if not 0 <= f <= space.size * space.total(float(changes.sum())):
        change = max(change, abs(f))
    typical = np.minimum(np.sqrt(change / diagonal), 1.0)
    ratios = (np.abs(x) + typical) / old.unfitted(x)
    wrong = (typical > 0) & (diagonal > 0) & (np.minimum(ratios, 1 / ratios) < _CLEARLY_SMALL)
    return Sizes(np.where(wrong, typical, old.typical)) if space.any(bool(wrong.any())) else None


def initial_sizes(x: Array, f: float, g: Array | None) -> Sizes:
    """Lower the typical size of each variable that is small at the start.

    A small xᵢ may be a large variable that is near 0. Given `g`, it counts as small only if a small
    change in it would change f by all of f. One that is 0 with no slope, as on a plane of symmetry,
    is taken to be like most of the others.
    """
    lengths = np.abs(x)
    if not lengths.min(initial=1.0) < _CLEARLY_SMALL:
        return Sizes()
    if g is not None:
        with np.errstate(all="ignore"):
            np.maximum(lengths, np.abs(f / g), out=lengths)
    small = (lengths > 0) & (lengths < _CLEARLY_SMALL)
    if not small.any():
        return Sizes()
    typical = np.where(small, lengths, 1.0)
    if g is not None and (unknown := (x == 0) & (g == 0)).any():
        typical[unknown] = np.median(typical[~unknown])
    return Sizes(typical)
