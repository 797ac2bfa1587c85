"""Probes for structure in H, and the factor that it allows. `directions/strategy.py` says when."""

import math
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np

from negcurv.backend.memory import MemoryPlan
from negcurv.backend.resumable import Resumable, State
from negcurv.evaluation.box import Mask
from negcurv.hessian.operator import Hessian
from negcurv.krylov.inverse import Inverse
from negcurv.precondition.band import Band, band_cost
from negcurv.precondition.bandwidth import BandStructure, detect_band
from negcurv.precondition.dense import Dense, dense_cost
from negcurv.precondition.estimate import Estimate
from negcurv.precondition.sparse import search
from negcurv.precondition.sparse.matrix import SparseMatrix
from negcurv.precondition.sparse.pattern import Pattern
from negcurv.precondition.user import stored_entries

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
    inverse : Inverse or None
        Their factor, once `factor` has made it.
    """

    _kept = "_probes", "_finds_bands"

    def __init__(self, hessian: Hessian, plan: MemoryPlan, choice: str, sparsity: Any):
        self._hessian, self._plan, self._given = hessian, plan, sparsity
        self._finds_patterns = choice != "banded" and not hessian.space.distributed
        self._finds_bands = choice != "sparse" or not self._finds_patterns
        self._probes, self._measured, self._shift = 0, False, 0.0
        self.pattern: Pattern | None = None
        self.estimate: Estimate | None = None
        self.inverse: Inverse | None = None
        self._active: Mask | None = None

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

        One more product tests that, but for a band that has passed before and is not `tested`.
        """
        self.inverse, self._measured = None, False
        if self.estimate is None:
            self.estimate, tested = self._allocate(candidate, draw), True
        if self.estimate is None:
            return False
        self.estimate.measure()
        tested = tested or candidate.form is not Form.BAND
        self._measured = not tested or self.estimate.error(draw) <= _MAX_ERROR
        return self._measured

    def factor(self, shift: float, active: Mask | None, work: float) -> Estimate:
        """Factor H + `shift` I on the free variables, unless the last factor serves.

        A new face needs a new one. So does another `shift`, since the factor of a singular H does
        not precondition H + εI.
        """
        assert self.estimate is not None
        if self.inverse is None or shift != self._shift or self._is_new_face(active):
            self.inverse, self._shift, self._active = None, shift, active
            self.inverse = self.estimate.factor(shift, active, work)
        return self.estimate

    def release(self) -> None:
        """Drop the values and their factor."""
        self.estimate = self.inverse = None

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
            self.pattern = Pattern.__new__(Pattern)
            self.pattern.restore(state["pattern"])
        if candidate and state.get("allocated"):
            self.estimate = self._empty_estimate(candidate)
            if values := state.get("values"):
                self.estimate.restore(values)
                self._measured = True
        return self._measured

    def _is_new_face(self, active: Mask | None) -> bool:
        if active is None or self._active is None:
            return active is not self._active
        return self._hessian.space.any(not np.array_equal(active, self._active))

    def _is_known(self) -> bool:
        return self._given is not None or self._hessian.sparsity is not None

    def _fits(self, density: float) -> bool:
        # A pattern with its values takes 1.5 vectors for each entry of a row, and a factor 10 more.
        return 1.5 * density + 10 <= self._plan.factor

    def _sparse_candidates(self) -> list[Candidate]:
        hessian, n = self._hessian, self._hessian.space.n
        tags = search.choose_tags(n, hessian.noise)
        if self._is_known():
            density = (hessian.sparsity if self._given is None else self._given).nnz / n
            form, first_cost = Form.KNOWN_PATTERN, _pattern_cost(density)
        elif tags and self._fits(1) and search.expected_cost(1, tags) < dense_cost(n):
            density = search.estimate_density(hessian, self._probes)
            form, first_cost = Form.UNKNOWN_PATTERN, search.expected_cost(density, tags)
        else:
            return []
        candidate = Candidate(form, first_cost, _pattern_cost(density), None, density)
        return [candidate] if self._fits(density) and density < n else []

    def _allocate(self, candidate: Candidate, draw: int) -> Estimate | None:
        hessian = self._hessian
        if candidate.form in (Form.BAND, Form.DENSE):
            return self._empty_estimate(candidate)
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
        assert self.pattern is not None
        return SparseMatrix(self._hessian, self.pattern, self._plan.factor)

    def _search(self, candidate: Candidate, draw: int) -> Any:
        hessian, n = self._hessian, self._hessian.space.n
        if (tags := search.choose_tags(n, hessian.noise)) is None:
            return None
        stored = 0 if self.pattern is None else self.pattern.rows.size // (2 * n) + 3
        vectors, most = self._plan.factor - stored, _OVERRUN * candidate.first_cost
        return search.PatternSearch(hessian, tags, candidate.density, vectors, draw).run(most)


def _pattern_cost(density: float) -> float:
    """Return the products for new values on a pattern: one for each colour, and one for a test."""
    return math.ceil(density / 2 + 2)
