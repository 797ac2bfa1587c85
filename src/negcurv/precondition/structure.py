"""Probes for structure in H, and the factor that it allows. `directions/strategy.py` says when."""

import math
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from negcurv.backend.memory import MemoryPlan
from negcurv.backend.resumable import Resumable, State
from negcurv.evaluation.box import Mask
from negcurv.hessian.operator import Hessian
from negcurv.krylov.inverse import Inverse
from negcurv.precondition.band import Band, band_cost
from negcurv.precondition.bandwidth import BandStructure, detect_band
from negcurv.precondition.dense import Dense, dense_cost
from negcurv.precondition.density import choose_tags, estimate_density, search_cost
from negcurv.precondition.estimate import Estimate
from negcurv.precondition.sparsity import stored_entries

if TYPE_CHECKING:
    from negcurv.precondition.sparse.pattern import Pattern

# A matrix that reproduces a random product to this relative error is all of H that matters.
_MAX_ERROR = 1e-3
# A search is given up at this many times its expected cost.
_OVERRUN = 3


class Form(Enum):
    """How H is stored."""

    BAND = auto()
    KNOWN_PATTERN = auto()
    UNKNOWN_PATTERN = auto()
    DENSE = auto()


class Candidate(NamedTuple):
    """A form that H may have. Costs are in products."""

    form: Form
    #: The cost of the first factor, with any search for its pattern, and of each later one.
    first_cost: float
    cost: float
    band: BandStructure | None = None
    #: The entries in a row of a pattern.
    density: float = 0.0

    def state(self) -> State:
        """Return the fields as plain values."""
        return self._asdict() | {"form": self.form.name}

    @classmethod
    def from_state(cls, state: State) -> "Candidate":
        """Return the candidate that gave `state`."""
        band = state["band"] and BandStructure(state["band"][0], tuple(state["band"][1]))
        return cls(Form[state["form"]], state["first_cost"], state["cost"], band, state["density"])


class Factors(Resumable):
    """Finds, measures and factors a banded, sparse or small H.

    Parameters
    ----------
    choice : {"auto", "banded", "sparse"}
        The forms to consider.
    sparsity : sparse matrix or None
        The user's pattern.

    Attributes
    ----------
    pattern : Pattern or None
        It outlives each factor, and only grows.
    estimate : Estimate or None
        The values of H, as they were last measured.
    """

    _kept = "_probes", "_finds_bands"

    def __init__(self, hessian: Hessian, plan: MemoryPlan, choice: str, sparsity: Any):
        self._hessian, self._plan, self._given = hessian, plan, sparsity
        self._finds_patterns = choice != "banded" and not hessian.space.distributed
        self._finds_bands = choice != "sparse" or not self._finds_patterns
        self._probes, self._measured, self._shift = 0, False, 0.0
        self.pattern: Pattern | None = None
        self.estimate: Estimate | None = None
        self._factor: tuple[Inverse, Mask | None] | None = None

    def probe(self, any_pattern: bool) -> Candidate | None:
        """Return the cheapest form that one or two products suggest.

        Unless `any_pattern`, an unknown one is considered only in place of a wide band.
        """
        hessian, found = self._hessian, []
        self._probes += 1
        if self._finds_bands and (band := detect_band(hessian, self._probes - 1, self._plan.band)):
            cost = band_cost(hessian, band)
            found.append(Candidate(Form.BAND, cost, cost, band))
        # A wide band may be mostly zeros, as on a grid.
        wanted = found[0].cost > 2 * _pattern_cost(3) if found else any_pattern or self._is_known()
        if self._finds_patterns and wanted:
            found += self.dense_candidates() + self._sparse_candidates()
        # A factor is renewed a few times.
        return min(found, key=lambda one: one.first_cost + _OVERRUN * one.cost, default=None)

    def dense_candidates(self) -> list[Candidate]:
        """Return the dense form, if H and its factor fit in memory. It takes no product."""
        n = self._hessian.space.n
        fits = self._finds_patterns and 2 * n + 2 <= self._plan.factor
        return [Candidate(Form.DENSE, dense_cost(n), dense_cost(n))] if fits else []

    def measure(self, candidate: Candidate, tested: bool, draw: int) -> bool:
        """Read H at its current point, and say whether it has the candidate's form.

        Old patterns are `tested` against one more product, as new ones always are.
        """
        self._factor, self._measured = None, False
        if self.estimate is None:
            self.estimate, tested = self._allocate(candidate, draw), True
        if self.estimate is None:
            return False
        self.estimate.measure()
        tested = tested or self.estimate.always_tested
        self._measured = not tested or self.estimate.error(draw) <= _MAX_ERROR
        return self._measured

    def factor(self, shift: float, active: Mask | None, work: float) -> Estimate:
        """Factor H + `shift` I on the free variables, unless the last factor serves.

        A new face needs a new one. So does another `shift`, since the factor of a singular H does
        not precondition H + εI.
        """
        assert self.estimate is not None
        if self._factor is None or shift != self._shift or self._differs(active, self._factor[1]):
            self._factor, self._shift = None, shift
            self._factor = self.estimate.factor(shift, active, work), active
        return self.estimate

    @property
    def inverse(self) -> Inverse:
        """The inverse that `factor` last gave."""
        assert self._factor is not None
        return self._factor[0]

    def release(self) -> None:
        """Drop the values and their factor."""
        self.estimate = self._factor = None

    def discard(self, candidate: Candidate) -> None:
        """Drop the factor. A band that has failed gives way to patterns, if these are allowed."""
        self.release()
        if candidate.form is Form.BAND and self._finds_patterns:
            self._finds_bands = False

    def state(self) -> State:
        """Return the pattern, and H's values unless their measurement was cut short."""
        return super().state() | {
            "pattern": self.pattern and self.pattern.state(),
            "allocated": self.estimate is not None,
            "values": self.estimate.state() if self.estimate and self._measured else None,
        }

    def resume(self, state: State, candidate: Candidate | None) -> bool:
        """Go on from a `state`, and say whether it had values, which are factored on demand."""
        self.restore(state)
        if state.get("pattern"):
            from negcurv.precondition.sparse.pattern import Pattern

            self.pattern = Pattern.__new__(Pattern)
            self.pattern.restore(state["pattern"])
        if candidate and state.get("allocated"):
            self.estimate = self._empty_estimate(candidate)
            if values := state.get("values"):
                self.estimate.restore(values)
                self._measured = True
        return self._measured

    def _differs(self, a: Mask | None, b: Mask | None) -> bool:
        if a is None or b is None:
            return a is not b
        return self._hessian.space.any(not np.array_equal(a, b))

    def _is_known(self) -> bool:
        return self._given is not None or self._hessian.sparsity is not None

    def _fits(self, density: float) -> bool:
        # A pattern with its values takes 1.5 vectors for each entry of a row, and a factor 10 more.
        return 1.5 * density + 10 <= self._plan.factor

    def _sparse_candidates(self) -> list[Candidate]:
        hessian, n = self._hessian, self._hessian.space.n
        tags = choose_tags(n, hessian.noise)
        if self._is_known():
            density = (hessian.sparsity if self._given is None else self._given).nnz / n
            form, first_cost = Form.KNOWN_PATTERN, _pattern_cost(density)
        elif tags and self._fits(1) and search_cost(1, tags) < dense_cost(n):
            density = estimate_density(hessian, self._probes)
            form, first_cost = Form.UNKNOWN_PATTERN, search_cost(density, tags)
        else:
            return []
        candidate = Candidate(form, first_cost, _pattern_cost(density), None, density)
        return [candidate] if self._fits(density) and density < n else []

    def _allocate(self, candidate: Candidate, draw: int) -> Estimate | None:
        hessian = self._hessian
        if candidate.form in (Form.BAND, Form.DENSE):
            return self._empty_estimate(candidate)
        # This loads SciPy's graph routines, and compiles kernels.
        from negcurv.precondition.sparse.pattern import Pattern

        if candidate.form is Form.UNKNOWN_PATTERN or not self._is_known():
            nonzeros = self._search(candidate, draw)
        else:
            nonzeros = stored_entries(hessian.sparsity) if self._given is None else self._given
        self._given = None
        if nonzeros is None:
            return None
        if self.pattern is not None:
            nonzeros, self.pattern = nonzeros + self.pattern.nonzeros(), None
        pattern = Pattern(nonzeros)
        if not self._fits(2 * pattern.rows.size / pattern.n - 1):
            return None
        self.pattern = pattern
        return self._empty_estimate(candidate)

    def _empty_estimate(self, candidate: Candidate) -> Estimate:
        if candidate.band is not None:
            return Band(self._hessian, candidate.band)
        if candidate.form is Form.DENSE:
            return Dense(self._hessian)
        from negcurv.precondition.sparse.matrix import SparseMatrix

        assert self.pattern is not None
        return SparseMatrix(self._hessian, self.pattern, self._plan.factor)

    def _search(self, candidate: Candidate, draw: int) -> Any:
        from negcurv.precondition.sparse.search import PatternSearch

        hessian, n = self._hessian, self._hessian.space.n
        if (tags := choose_tags(n, hessian.noise)) is None:
            return None
        stored = 0 if self.pattern is None else self.pattern.rows.size // (2 * n) + 3
        search = PatternSearch(hessian, tags, candidate.density, self._plan.factor - stored, draw)
        return search.run(_OVERRUN * candidate.first_cost)


def _pattern_cost(density: float) -> float:
    """Return the products for new values on a pattern: one for each colour, and one for a test."""
    return math.ceil(density / 2 + 2)
