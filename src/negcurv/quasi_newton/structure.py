"""The choice of a spectral or Kronecker initial matrix, by how well it predicts new pairs.

The score of P on a pair that it has not seen is log (sᵀP⁻¹s yᵀPy / (sᵀy)²), which is 0 if y is a
multiple of P⁻¹s. The kernels score the diagonal in the same way.
"""

import math
from collections.abc import Iterator
from typing import TypeAlias

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.quasi_newton.families import DENSE_SIDE, Kronecker, Spectral
from negcurv.quasi_newton.folds import grid_fold, matrix_fold
from negcurv.quasi_newton.pairs import Pairs
from negcurv.tuning import Tuning

Shapes: TypeAlias = tuple[tuple[int, ...], ...]

# Pairs are taken in batches of about this many entries, which spares both calls and memory.
_BATCH = 1 << 16
# The most pairs that a trial replays.
_REPLAYED = 24


class BlockDiagonal:
    """A P of one `family` that follows the pairs, with a block for each array in `shapes`.

    Attributes
    ----------
    lead : float
        By how much its score is below the diagonal's, as a weighted mean over recent pairs.
    seen : int
        The count of pairs up to which it has learnt.
    """

    def __init__(self, family: str, shapes: Shapes, pairs: Pairs, seen: int):
        self.family, self._pairs, self.seen, self.lead = family, pairs, seen, 0.0
        blocks = _blocks(family, shapes)
        ends = np.cumsum([block.size for block in blocks]).tolist()
        self._blocks = [(b, slice(end - b.size, end)) for b, end in zip(blocks, ends, strict=True)]
        self._unit, self._weight = pairs.state.ratio, 0.0

    def learn(self, until: int, scored: bool = True) -> None:
        """Score the pairs up to the count `until`, and add them to the sums."""
        pairs, recency = self._pairs, self._pairs.state.recency
        batch, ring = max(1, _BATCH // pairs.state.n), pairs.state.slots
        while (count := min(batch, until - self.seen, ring - self.seen % ring)) > 0:
            slots, ratios, curvatures, diagonal_scores = pairs.between(self.seen, self.seen + count)
            decay = (self.seen / (self.seen + count)) ** recency
            self.seen += count
            weights = (np.arange(self.seen - count + 1, self.seen + 1) / self.seen) ** recency
            ratios, scores = ratios / self._unit, -2 * np.log(curvatures)
            for side, rows in enumerate(pairs.rows[:, slots[0] : slots[-1] + 1]):
                scales = weights / curvatures * (1 / ratios if side else ratios)
                parts = [b.learn(side, rows[:, part], scales, decay) for b, part in self._blocks]
                scores += np.log(np.sum(parts, axis=0, dtype=float))
            if scored:
                self._weight = decay * self._weight + weights.sum()
                self.lead += weights @ (diagonal_scores - scores - self.lead) / self._weight

    def fit(self) -> None:
        """Fit P to the sums."""
        try:
            for block, _ in self._blocks:
                block.fit()
        except (np.linalg.LinAlgError, ValueError):
            self.lead = math.nan

    def apply(self, v: Array) -> None:
        """Replace `v` by Pv."""
        for block, part in self._blocks:
            block.apply(v[part])


class Structure:
    """Holds trials ever more rarely, and keeps the winner for as long as it leads the diagonal.

    Attributes
    ----------
    winner : BlockDiagonal or None
        The initial matrix, unless that is diagonal.
    scale : float
        Its yᵀPy over the diagonal's, at its last fit.
    next_trial : float
        The count of pairs at which `update` has work even without a winner.
    """

    def __init__(self, pairs: Pairs, shapes: Shapes, tuning: Tuning):
        self._pairs, self._shapes, self._tuning = pairs, shapes, tuning
        self.winner: BlockDiagonal | None = None
        # A trial waits until the steps have cost about as much as it will. The sweeps of both grow
        # with n, but a trial's calls alone take as long as sweeps over a sixteenth of a batch.
        first = tuning.first_trial * min(1 + _BATCH // 16 // pairs.state.n, 4)
        self._is_flat = len(shapes) == 1 and max(shapes[0]) == pairs.state.n
        due = {"spectral": first, "kronecker": tuning.first_matrix_fold if self._is_flat else first}
        self._due = {family: due[family] for family in due if family in tuning.families}
        self.scale, self.next_trial = math.nan, first / 2
        self._idle: np.ndarray | None = None
        self._active = 0
        # The best form in each family's last trial, if it showed promise, for the next trial.
        self._promising: dict[str, Shapes] = {}

    @np.errstate(all="ignore")
    def update(self, holds_trials: bool = True) -> None:
        """Take in the newest pair."""
        c, tuning, winner = self._pairs.state, self._tuning, self.winner
        is_trial = holds_trials and c.added >= self.next_trial
        # Unlike the diagonal, a winner is fitted in Python, so it waits twice as long.
        wait = 0 if is_trial else min(2 * tuning.refit * c.added, c.slots)
        if winner and c.added - winner.seen >= wait:
            winner.learn(c.added)
            winner.fit()
        if winner and not winner.lead > -tuning.handicap:
            self.winner, self._due[winner.family] = None, 2 * c.added
            self.next_trial = min(self._due.values())
        del winner
        if is_trial:
            self._find_idle()
            for family, due in self._due.items():
                if c.added >= due:
                    self._due[family] = c.added * self._hold_trial(family)
            self.next_trial = min(self._due.values(), default=math.inf)
        if self.winner and self.winner.seen == c.added:
            y = self._pairs.newest_change()
            self.winner.apply(image := y.astype(float))
            self.scale = (
                float(np.einsum("i,i", y, image)) / c.y_d_y if 0 < c.y_d_y < math.inf else math.nan
            )
            if not 0 < self.scale < math.inf:
                self.winner = None

    def apply(self, v: Array) -> None:
        """Replace `v` by Pv, where P is the winner but for the idle variables."""
        assert self.winner is not None
        if self._idle is None:
            self.winner.apply(v)
            return
        idle, d = self._idle, self._pairs.diagonal
        own = v[idle] * d[idle] * self.scale
        v[idle] = 0.0
        self.winner.apply(v)
        v[idle] = own

    def _find_idle(self) -> None:
        # A winner would drag along the variables that f ignores, so they keep the diagonal. But if
        # activity spreads, as from a boundary, it saves most by moving them before their turn.
        idle = self._pairs.idle()
        before, self._active = self._active, idle.size - int(idle.sum())
        spreads = before and 2 * self._active > 3 * before
        self._idle = idle if idle.any() and not spreads else None

    def _hold_trial(self, family: str) -> int:
        """Try a family's forms, and return the growth of the run before its next trial."""
        c, tuning, winner = self._pairs.state, self._tuning, self.winner
        if winner and winner.family == family:
            return 4
        needed = winner.lead + tuning.handicap if winner else tuning.least_lead
        del winner
        # Dense factors gain much from more pairs, and a spectrum little.
        is_dense = family == "kronecker"
        replayed = min(c.count, _REPLAYED if is_dense else _REPLAYED // 2)
        # No score is below 0, so no lead can exceed the diagonal's score.
        if replayed < 3 or self._pairs.between(c.added - replayed // 3, c.added)[3].max() <= needed:
            return 2
        leads: dict[Shapes, float] = {}
        for form in self._forms(family, leads):
            if form in leads:
                continue
            # The entrant is fitted to the older two thirds of the pairs, and scored on the rest.
            candidate = BlockDiagonal(family, form, self._pairs, c.added - replayed)
            candidate.learn(c.added - replayed // 3, scored=False)
            candidate.fit()
            candidate.learn(c.added)
            if candidate.lead > needed:
                candidate.fit()
                if candidate.lead > needed:
                    self.winner, needed = candidate, candidate.lead
            leads[form] = -math.inf if math.isnan(candidate.lead) else candidate.lead
            del candidate
        lead = max(leads.values(), default=-math.inf)
        # A spectrum with no grid in sight merely ties with the diagonal, which is no promise.
        margin = tuning.handicap / 2 if is_dense else tuning.least_lead * (len(leads) > 1)
        if lead > -margin:
            self._promising[family] = max(leads, key=leads.__getitem__)
            return 4 if self.winner else 2
        return 4 if is_dense or lead > -tuning.handicap else 16

    def _forms(self, family: str, leads: dict[Shapes, float]) -> Iterator[Shapes]:
        """Yield the entrants one by one, since the `leads` of the first decide on the later."""
        c, shapes, is_spectral = self._pairs.state, self._shapes, family == "spectral"
        if family in self._promising:
            yield self._promising.pop(family)
        if is_spectral and len(shapes) == 1:
            yield ((c.n,),)
        if not self._is_flat:
            yield shapes
        # On a grid the spectrum of the flat vector scores nearly as well as that of the true fold.
        is_hopeless = is_spectral and max(leads.values()) < -self._tuning.handicap / 2
        if is_hopeless or not (self._is_flat and self._tuning.folds):
            return
        recent = max(1, min(c.count, _BATCH // c.n, _REPLAYED // 6))
        pairs = self._pairs.rows[:, self._pairs.between(c.added - recent, c.added)[0]]
        if fold := grid_fold(pairs) if is_spectral else matrix_fold(pairs):
            yield (fold,)
            # Cubes, and square grids that have several components.
            layers, rest = divmod(fold[0], fold[1])
            if is_spectral and layers > 1 and not rest:
                yield ((layers, fold[1], fold[1]),)


def _blocks(family: str, shapes: Shapes) -> list[Spectral | Kronecker]:
    if family == "spectral":
        return list(map(Spectral, shapes))
    # Each dense factor takes four matrices. Together they may take a vector, or a few batches.
    sides = [side for shape in shapes for side in ((*shape, 1)[0], math.prod(shape[1:]))]
    limit, allowed = DENSE_SIDE, max(sum(map(math.prod, shapes)), 16 * _BATCH)
    while limit > 1 and sum(4 * side * side for side in sides if side <= limit) > allowed:
        limit //= 2
    return [Kronecker(shape, limit) for shape in shapes]
