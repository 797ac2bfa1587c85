"""H as a band with a few full rows, read off from products and then factored.

Row i of a band's array holds the matrix's entries from column i - width to column i.
"""

import math

import numpy as np

from negcurv.backend.compiled import EPS, Array, light_kernel
from negcurv.evaluation.box import Mask
from negcurv.evaluation.budget import Budget
from negcurv.hessian.forms import FromAction
from negcurv.hessian.operator import Hessian
from negcurv.krylov.inverse import Inverse, solve_band
from negcurv.precondition.bandwidth import BandStructure
from negcurv.precondition.dense import decouple_dense
from negcurv.precondition.estimate import Estimate, fill_empty_rows, probe_vector


def colours(hessian: Hessian, width: int) -> int:
    """Return how many products with probes reveal a band.

    Symmetry nearly halves the number (Powell and Toint, 1979), but hands each row's error on to
    the next, and needs all the rows in one place.
    """
    direct = hessian.space.distributed or hessian.noise * hessian.space.size > 1e-3
    return 2 * width + 1 if direct else width + 1


def band_cost(hessian: Hessian, shape: BandStructure) -> int:
    """Return the cost of measuring and factoring a band, in products."""
    return colours(hessian, shape.width) + len(shape.border) + shape.width**2 // 32


class Band(Estimate):
    """The part of H within `shape`. Entries that couple two processes are left out."""

    _kept = "_entries", "_columns", "_corner", "_colours", "cost"

    def __init__(self, hessian: Hessian, shape: BandStructure):
        self._hessian, self._width = hessian, shape.width
        self._colours = colours(hessian, shape.width)
        self._border = list(shape.border)
        self._entries, self._factor = np.zeros((2, hessian.space.n, shape.width + 1))
        self._columns, self._rows = np.empty((2, len(shape.border), hessian.space.n))
        self._corner = np.zeros((len(shape.border), len(shape.border)))
        self._inverse = Inverse(band=self._factor, name="banded")
        self.cost = band_cost(hessian, shape)

    def measure(self) -> None:
        hessian, border, entries = self._hessian, self._border, self._entries
        n, offset, width, step = len(entries), hessian.space.offset, self._width, self._colours
        for colour in range(step):
            first = (colour - offset) % step
            probe = np.zeros(n)
            probe[first::step] = 1.0
            for j in border:
                probe[j] = 0.0
            _scatter(hessian.product(probe), first, step, entries)
        for k, j in enumerate(border):
            unit = np.zeros(n)
            unit[j] = 1.0
            self._columns[k] = hessian.product(unit)
            # Marks the entries that belong to the border.
            entries[j] = np.inf
            for below in range(1, min(width + 1, n - j)):
                entries[j + below, width - below] = np.inf
        _separate(entries, step == width + 1)
        if border:
            self._corner = self._columns[:, border]
            self._columns[:, border] = 0.0

    def operator(self) -> Hessian | None:
        space = self._hessian.space
        return None if space.distributed else FromAction(self._product, space, Budget(space))

    def _product(self, v: Array) -> Array:
        _add_product(self._entries, 1.0, v, image := np.zeros(v.size))
        if border := self._border:
            image += np.einsum("i,ij", v[border], self._columns)
            image[border] += np.einsum("ij,j", self._columns, v) + self._corner @ v[border]
        return image

    def error(self, draw: int) -> float:
        space, width = self._hessian.space, self._width
        v = probe_vector(space, draw)
        if space.distributed:
            v[:width] = v[max(space.n - width, 0) :] = 0.0
        for j in self._border:
            v[j] = 0.0
        image = self._hessian.product(v)
        for j in self._border:
            image[j] = 0.0
        size = space.norm(image)
        _add_product(self._entries, -1.0, v, image)
        return space.norm(image) / (size + 1e-300)

    def factor(self, shift: float, active: Mask | None = None, work: float = 0) -> Inverse:
        entries, width = self._entries, self._width
        if active is not None:
            entries = entries.copy()
            entries[active, :width], entries[active, width] = 0.0, np.abs(entries[active, width])
            for back in range(1, width + 1):
                entries[back:, width - back][active[:-back]] = 0.0
        sizes = np.empty(len(entries))
        _row_sizes(entries, sizes)
        fill_empty_rows(sizes)
        self._make_definite(lambda multiple: _factor(entries, shift, multiple, sizes, self._factor))
        return self._with_border(shift, sizes.max(), active) if self._border else self._inverse

    @np.errstate(all="ignore")
    def _with_border(self, shift: float, size: float, active: Mask | None) -> Inverse:
        # With B the band, A the columns and S = corner - Aᵀ B⁻¹ A, block elimination gives
        # H⁻¹ = B⁻¹ + Wᵀ S⁻¹ W, where W = [Aᵀ B⁻¹, -I].
        border, rows, schur = self._border, self._rows, self._corner.copy()
        columns = self._columns
        if active is not None:
            columns = np.where(active[border, None] | active, 0.0, columns)
            schur = decouple_dense(schur, active[border])
        for j in border:
            self._factor[j] = 0.0
        for k, j in enumerate(border):
            solve_band(self._factor.reshape(-1), self._width, columns[k], rows[k])
            schur[k] -= [self._hessian.space.dot(rows[k], column) for column in columns]
            schur[k, k] += shift
            rows[k, j] = -1.0
        values, vectors = np.linalg.eigh(schur if np.isfinite(schur).all() else np.eye(len(schur)))
        self.modified |= values.min() <= 0
        values = np.maximum(np.abs(values), EPS * max(size, np.abs(self._corner).max()))
        return self._inverse._replace(low_rank=rows, core=(vectors / values) @ vectors.T)


@light_kernel
def _scatter(product: Array, first: int, step: int, entries: Array) -> None:
    width = entries.shape[1] - 1
    for back in range(width + 1):
        for i in range(first + back, product.size, step):
            entries[i, width - back] = product[i]


@light_kernel
def _separate(entries: Array, overlapping: bool) -> None:
    # With overlapping probes, each entry still holds one from above the diagonal, which by symmetry
    # stands in a later row.
    n, width = len(entries), entries.shape[1] - 1
    for i in range(n - 1, -1, -1):
        for k in range(width + 1):
            value = entries[i, k]
            if not abs(value) < math.inf or i + k < width:
                value = 0.0
            elif overlapping and k < width and i + k + 1 < n:
                value -= entries[i + k + 1, width - k - 1]
            entries[i, k] = value


@light_kernel
def _row_sizes(entries: Array, sizes: Array) -> None:
    width = entries.shape[1] - 1
    for i in range(sizes.size):
        sizes[i] = own = abs(entries[i, width])
        for j in range(max(i - width, 0), i):
            entry, other = abs(entries[i, j - i + width]), abs(entries[j, width])
            if entry > min(own, other):
                sizes[i] = max(sizes[i], entry * (entry / max(entry, other)))
                sizes[j] = max(sizes[j], entry * (entry / max(entry, own)))


@light_kernel
def _add_product(entries: Array, sign: float, v: Array, image: Array) -> None:
    width = entries.shape[1] - 1
    for i in range(v.size):
        total = entries[i, width] * v[i]
        for k in range(max(width - i, 0), width):
            total += entries[i, k] * v[i - width + k]
            image[i - width + k] += entries[i, k] * (sign * v[i])
        image[i] += sign * total


@light_kernel
def _factor(entries: Array, shift: float, multiple: float, sizes: Array, factor: Array) -> bool:
    # L D Lᵀ in the layout of `Inverse.band`, or False at the first negative pivot.
    width = entries.shape[1] - 1
    if width <= 1:
        # Without the inner loops, this is twice as fast.
        inverse = 0.0
        for i in range(len(entries)):
            below = entries[i, 0] if width else 0.0
            pivot = entries[i, width] + shift + multiple * sizes[i] - below * (below * inverse)
            floor = EPS * sizes[i]
            if not pivot >= -floor:
                return False
            factor[i, 0] = below * inverse
            factor[i, width] = inverse = 1.0 / max(pivot, floor)
        return True
    for i in range(len(entries)):
        row, low = factor[i], max(width - i, 0)
        for k in range(low, width):
            known, earlier = row[low:k], factor[i - width + k, low + width - k :]
            total = entries[i, k]
            for m in range(known.size):
                total -= known[m] * earlier[m]
            row[k] = total
        pivot, floor = entries[i, width] + shift + multiple * sizes[i], EPS * sizes[i]
        for k in range(low, width):
            multiplier = row[k] * factor[i - width + k, width]
            pivot -= row[k] * multiplier
            row[k] = multiplier
        if not pivot >= -floor:
            return False
        row[width] = 1.0 / max(pivot, floor)
    return True
