"""A matrix that stands for H: how it is tested, and how it is made positive definite."""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numba
import numpy as np

from negcurv.backend.compiled import Array, kernel
from negcurv.backend.resumable import Resumable
from negcurv.backend.space import Space
from negcurv.evaluation.box import Mask
from negcurv.hessian.operator import Hessian
from negcurv.krylov.inverse import Inverse

# The first multiple to try, as in Lin and Moré (1999), and the least that is tried later.
_FIRST, _LEAST = 1e-3, 1e-12
_GROWTH = 4
# No entry exceeds the sizes of its row and column, so only NaN can need more.
_MOST = 1e12


class Estimate(Resumable, ABC):
    """A matrix of fixed pattern, whose values come from products.

    Attributes
    ----------
    cost : int
        What new values and a new factor cost, reckoned in products.
    complete : bool
        Whether the last factor dropped no entry.
    modified : bool
        Whether the last factor had to be made positive definite.
    """

    cost: int
    complete, modified = True, False
    _needed = 0.0

    def operator(self) -> Hessian | None:
        """Return the entries as an operator whose products cost no call, if they are all here."""
        return None

    @abstractmethod
    def measure(self) -> None:
        """Read the entries at the Hessian's current point."""

    @abstractmethod
    def error(self, draw: int) -> float:
        """Return the relative error of the entries, in one more product at most."""

    @abstractmethod
    def factor(self, shift: float, active: Mask | None = None, work: float = 0) -> Inverse:
        """Return the inverse of H + `shift` I, shifted further if that is not positive definite.

        The `active` variables are cut off from the rest, so the factor solves on their face and a
        new face costs no product. The run's `work` so far, in products, may justify a dearer one.
        """

    def _make_definite(self, factorize: Callable[[float], bool]) -> None:
        """Call `factorize` with growing multiples of each row's size, to add to the diagonal.

        After 0 they start a little below the last one that was needed.
        """
        multiple = 0.0
        while not factorize(multiple) and multiple < _MOST:
            multiple = _GROWTH * multiple or max(self._needed / _GROWTH or _FIRST, _LEAST)
            self._needed = multiple
        self.modified = multiple > 0


def fill_empty_rows(sizes: Array) -> Array:
    """Give rows without entries the largest size, in place.

    The size of row i is the largest of |Hᵢᵢ| and Hᵢⱼ² / max(|Hⱼⱼ|, |Hᵢⱼ|). Where H is positive
    definite that is its diagonal, so the shift does not depend on the units of the variables.
    """
    np.copyto(sizes, sizes.max(initial=0.0) or 1.0, where=sizes < 1e-290)
    return sizes


def probe_vector(space: Space, draw: int) -> Array:
    """Return entries between 1 and 2 in size, with random signs; others for another `draw`.

    They depend only on each variable's global index.
    """
    v = np.empty(space.n)
    _fill(v, space.offset + draw * space.size)
    return v


@kernel
def _fill(v: Array, first: int) -> None:
    word = numba.uint64
    for i in range(v.size):
        # The constants are those of Steele, Lea and Flood's SplitMix64.
        z = word(first + i + 1) * word(0x9E3779B97F4A7C15)
        z = (z ^ (z >> word(30))) * word(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> word(27))) * word(0x94D049BB133111EB)
        value = numba.int32(z >> word(32)) / 2.0**31
        v[i] = value + (1.0 if value >= 0 else -1.0)
