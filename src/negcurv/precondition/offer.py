"""What a run offers to the tests at a stationary point: a preconditioner and CG's workspace."""

from enum import Enum, auto
from typing import NamedTuple, Protocol

from negcurv.backend.compiled import Array
from negcurv.backend.space import Space
from negcurv.evaluation.box import Mask, without
from negcurv.evaluation.objective import Point
from negcurv.krylov.cg import ConjugateGradient
from negcurv.krylov.inverse import Inverse, apply_inverse
from negcurv.krylov.rules import CGResult


class Origin(Enum):
    """Where a preconditioner comes from."""

    #: L-BFGS, or with no pairs the identity.
    PAIRS = auto()
    USER = auto()
    #: A factor that dropped entries or needed a larger shift than was asked for.
    INEXACT_FACTOR = auto()
    COMPLETE_FACTOR = auto()


class Preconditioner(NamedTuple):
    """M⁻¹ on the free variables, and the CG iterations after which a better one may be due."""

    inverse: Inverse
    origin: Origin
    limit: float
    #: It changes whenever M does.
    version: int


class Preconditioners(Protocol):
    """The part of `negcurv.directions.descent.Descent` that an examination uses."""

    @property
    def cost(self) -> float:
        """The steps and products that this problem has cost so far."""

    @property
    def cg(self) -> ConjugateGradient: ...

    def improve(
        self, point: Point, active: Mask | None, shift: float = 0.0, spent: int | None = None
    ) -> None: ...

    def current(
        self, point: Point, active: Mask | None, spent: int | None = None
    ) -> Preconditioner: ...

    def record(self, run: CGResult) -> bool: ...

    def release(self) -> None: ...


def on_free_variables(inverse: Inverse, active: Mask | None, space: Space) -> Inverse:
    """Return P M⁻¹ P, where P zeroes the `active` variables."""
    if active is None:
        return inverse

    def projected(r: Array) -> Array:
        return without(active, apply_inverse(inverse, without(active, r), space))

    return Inverse(external=projected, name=inverse.name)
