"""The values of H on a pattern, and the choice of their factor."""

import math
from typing import Any

import numpy as np

from negcurv.backend.compiled import EPS, Array, kernel
from negcurv.evaluation.box import Mask
from negcurv.hessian.operator import Hessian
from negcurv.krylov.inverse import Inverse
from negcurv.precondition.estimate import Estimate, fill_empty_rows, probe_vector
from negcurv.precondition.sparse.complete import CompleteFactor, FactorSize, guess_size, predict
from negcurv.precondition.sparse.incomplete import IncompleteFactor
from negcurv.precondition.sparse.pattern import Pattern

# A CG iteration is reckoned at this many of a factorization's operations for each entry of H.
# A compiled stencil takes fewer, and most users' products take many more.
_PRODUCT_WORK = 4
# Values that change R by a factor c were read with about c² times the products' error. The first
# are read again for their accuracy, and later ones only if they would fail their test.
_FIRST_CHANGE, _LATER_CHANGE, _MOST_READS = 1e4, 1e6, 3


class SparseMatrix(Estimate):
    """H on `pattern`, in `vectors` vectors of memory.

    It is stored as R H R, where R is diagonal and brings every row to size 1. Substitution hands
    each row's error on to others, which in H's own units could swamp the small rows.
    """

    _kept = "_values", "_scale", "_scaled"

    def __init__(self, hessian: Hessian, pattern: Pattern, vectors: int):
        self._hessian, self._pattern = hessian, pattern
        n, entries = pattern.n, pattern.rows.size
        self._values, self._scale = np.zeros(entries), np.ones(n)
        self._bytes = 8 * n * vectors - 12 * entries - 24 * n
        self._product_work = _PRODUCT_WORK * (2 * entries + n)
        self._factor: IncompleteFactor | CompleteFactor = IncompleteFactor(pattern, self._bytes)
        self._complete_size: FactorSize | None = None
        self._scaled, self.cost = False, pattern.colours + 1

    def measure(self) -> None:
        for _ in range(_MOST_READS):
            change = self._read()
            limit, self._scaled = _LATER_CHANGE if self._scaled else _FIRST_CHANGE, True
            if not change > limit:
                break

    def error(self, draw: int) -> float:
        space, pattern = self._hessian.space, self._pattern
        v = probe_vector(space, draw)
        image = self._product(v)
        size = space.norm(image)
        _subtract_product(pattern.starts, pattern.rows, self._values, v, image)
        return space.norm(image) / (size + 1e-300)

    def factor(self, shift: float, active: Mask | None = None, work: float = 0) -> Inverse:
        operations, pattern, values = 0.0, self._pattern, self._values
        if active is not None:
            _decouple(pattern.starts, pattern.rows, active[pattern.order], values := values.copy())

        def factorize(multiple: float) -> bool:
            nonlocal operations
            diagonal = shift * self._scale**2 + (multiple + 100 * EPS)
            succeeded = self._factor.factorize(values, diagonal)
            if self._complete_factor_pays(work):
                del self._factor
                self._factor = CompleteFactor(pattern)
                succeeded = self._factor.factorize(values, diagonal)
            operations += self._factor.work
            return succeeded

        self._make_definite(factorize)
        self.complete = self._factor.complete
        self.cost = pattern.colours + 1 + int(operations / self._product_work)
        return self._factor.inverse(self._scale)

    def _complete_factor_pays(self, work: float) -> bool:
        def affordable(size: FactorSize) -> bool:
            return size.bytes <= self._bytes and size.work <= work * self._product_work

        if self._factor.complete:
            return False
        if self._complete_size is None and affordable(guess_size(self._pattern)):
            self._complete_size = predict(self._pattern, self._bytes)
        return self._complete_size is not None and affordable(self._complete_size)

    def _product(self, v: Array) -> Array:
        order, given = self._pattern.order, np.empty(v.size)
        given[order] = v * self._scale
        image = self._hessian.product(given).take(order, out=given, mode="clip")
        image *= self._scale
        return image

    @np.errstate(all="ignore")
    def _read(self) -> float:
        """Read the values, and return by how much that has changed the ratios within R."""
        pattern, values = self._pattern, self._values
        layout = pattern.starts, pattern.rows
        sizes = np.zeros(pattern.n)
        for k in range(pattern.colours):
            _scatter(*layout, pattern.colour, k, self._product(pattern.colour == k), values, sizes)
        _substitute(*layout, pattern.colour, self._scale, values, sizes)
        change = np.sqrt(fill_empty_rows(sizes), out=sizes) * self._scale
        self._scale = np.reciprocal(sizes, out=sizes)
        _rescale(*layout, self._scale, values)
        return change.max() / change.min()


@kernel
def _scatter(
    starts: Any, rows: Any, colour: Any, k: int, image: Array, values: Array, sizes: Array
) -> None:
    for j in range(image.size):
        sizes[j] += abs(image[j])
        for e in range(starts[j], starts[j + 1]):
            if colour[rows[e]] == k:
                values[e] = image[j] if abs(image[j]) < math.inf else 0.0


@kernel
def _substitute(
    starts: Any, rows: Any, colour: Any, scale: Array, values: Array, sizes: Array
) -> None:
    # An entry of column i still holds those of its colour above the diagonal, which by symmetry
    # stand in earlier columns. Leaves H in its own units, and the sizes of its rows.
    for j in range(sizes.size):
        for e in range(starts[j], starts[j + 1]):
            i = rows[e]
            # A row that was zero in every product must not be given the others' rounding error.
            if sizes[i] == 0 or sizes[j] == 0:
                values[e] = 0.0
            if i != j:
                for other in range(starts[i], starts[i + 1]):
                    if colour[rows[other]] == colour[j]:
                        values[other] -= values[e]
                        break
            values[e] /= scale[i] * scale[j]
    sizes[:] = 0.0
    for j in range(sizes.size):
        for e in range(starts[j], starts[j + 1]):
            i, entry = rows[e], abs(values[e])
            if entry > 0:
                sizes[i] = max(sizes[i], entry * (entry / max(entry, abs(values[starts[j]]))))
                sizes[j] = max(sizes[j], entry * (entry / max(entry, abs(values[starts[i]]))))


@kernel
def _rescale(starts: Any, rows: Any, scale: Array, values: Array) -> None:
    for j in range(scale.size):
        for e in range(starts[j], starts[j + 1]):
            values[e] = values[e] * scale[j] * scale[rows[e]]


@kernel
def _decouple(starts: Any, rows: Any, active: Mask, values: Array) -> None:
    for j in range(active.size):
        for e in range(starts[j], starts[j + 1]):
            if active[j] or active[rows[e]]:
                values[e] = 1.0 if rows[e] == j else 0.0


@kernel
def _subtract_product(starts: Any, rows: Any, values: Array, v: Array, image: Array) -> None:
    for j in range(v.size):
        image[j] -= values[starts[j]] * v[j]
        for e in range(starts[j] + 1, starts[j + 1]):
            image[j] -= values[e] * v[rows[e]]
            image[rows[e]] -= values[e] * v[j]
