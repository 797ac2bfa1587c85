"""A matrix that stands for H."""

from abc import ABC, abstractmethod

from negcurv.backend.resumable import Resumable
from negcurv.evaluation.box import Mask
from negcurv.hessian.operator import Hessian
from negcurv.krylov.inverse import Inverse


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
    always_tested : bool
        Whether new values are tested even while CG gives no cause for doubt.
    """

    cost: int
    complete = True
    modified = always_tested = False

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

        The `active` variables are cut off from the rest. The run's `work` so far, in products, may
        justify a dearer factor.
        """
