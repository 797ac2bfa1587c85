"""The pattern of H, found from products whatever the order of the variables.

Every column has a tag. A probe is a random v on one bucket of columns, with y = Hv and
z = H(tag ∘ v), less what the known entries explain. If row i has one unknown entry in the bucket,
zᵢ/yᵢ is the tag of its column j, and yᵢ/vⱼ is its value. Taking that entry and its mirror out of
the stored probes may leave a single unknown elsewhere. A false match is an error like any other,
which a later probe finds and cancels. Compare Griewank and Mitev (2002).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array

from negcurv.backend.compiled import Array, kernel
from negcurv.hessian.operator import Hessian
from negcurv.precondition.estimate import probe_vector

# One column in this many is sampled, which tells densities apart up to a few hundred.
_SAMPLING = 64
# The chance that a row with several unknown entries passes for a row with one.
_FALSE_MATCH = 1e-4
# A search is of use if it can see entries this small beside their row.
_COARSEST = 1e-3
# Entries this small beside their row are not worth finding.
_FINEST = 1e-9
_MAX_DIGITS = 3
# More stored probes than this cost more work than the products that they save.
_MAX_STORED = 64
# Vectors for one entry in every row: in the list, and while that becomes a pattern.
_LISTED, _CONVERTED = 2, 3.5
# Vectors for the tags, the rows' sizes and the buckets.
_OWN_VECTORS = 3
# A search that is stuck still serves, if no more than this share of the rows is unexplained.
_UNEXPLAINED = 0.01
# Rounds that find nothing, each with twice the buckets, after which a search is stuck.
_PATIENCE = 3


class Tags(NamedTuple):
    """How columns are told apart. Each digit of a tag costs a product for each probe."""

    digits: int
    base: int
    #: How far from a whole number a digit may come out.
    tolerance: float
    #: The least entry, beside its row, whose digits come out that well.
    resolution: float


def choose_tags(n: int, noise: float) -> Tags | None:
    """Return the shortest tags that products with this relative error can read, if any."""
    for digits in range(1, _MAX_DIGITS + 1):
        base, tolerance = math.ceil(n ** (1 / digits)), _FALSE_MATCH ** (1 / digits)
        # `noise` is a bound, many times the usual error.
        resolution = noise / 25 * base / tolerance
        if resolution <= _COARSEST:
            return Tags(digits, base, tolerance, max(resolution, _FINEST))
    return None


def estimate_density(hessian: Hessian, draw: int) -> float:
    """Return about how many entries a row of H has, or n if a few columns reach every row."""
    n, random = hessian.space.n, np.random.default_rng(draw)
    count = max(n // _SAMPLING, 1)
    v = np.zeros(n)
    v[random.choice(n, count, replace=False)] = random.uniform(1, 2, count)
    image = np.abs(hessian.product(v), out=v)
    missed = np.count_nonzero(image <= hessian.noise * image.max()) / n
    return max(math.log(missed) / math.log1p(-count / n), 1.0) if missed and count < n else n


def expected_cost(density: float, tags: Tags) -> float:
    """Return about how many products a search takes. The constants are fitted to meshes."""
    return (tags.digits + 1) * (1.25 * density + 12)


class PatternSearch:
    """One search at the Hessian's current point, in `vectors` vectors of memory.

    `density` is the expected number of entries in a row.
    """

    def __init__(self, hessian: Hessian, tags: Tags, density: float, vectors: int, draw: int):
        n = hessian.space.n
        self._hessian, self._tags, self._density, self._draw = hessian, tags, density, draw
        self._random = np.random.default_rng(draw)
        self._label = self._random.permutation(n).astype(np.int32)
        self._column = np.argsort(self._label).astype(np.int32)
        self._size = np.zeros(n)

        # Each probe holds v, y, and a z for each digit. The first is a test on all the columns.
        width, left = tags.digits + 2, vectors - _OWN_VECTORS
        needed = _LISTED * 1.2 * (density / 2 + 0.5)  # With a margin for a wrong `density`.
        wanted = min(3 + 2 * density, _MAX_STORED)
        slots = int(max(min((left - needed) / width, left / 2 / width, wanted), 2))
        self._probes = np.empty((n, slots, width))
        self._used = np.zeros((n, slots), dtype=bool)
        allowed = min((left - slots * width) / _LISTED, left / _CONVERTED)
        capacity = int(n * max(min(allowed, 4 * density + 4), 0))
        self._places = np.empty((capacity, 2), dtype=np.int32)
        self._values = np.empty(capacity)
        self._found = self._made = 0

    @np.errstate(all="ignore")
    def run(self, max_products: float) -> Any:
        """Return a matrix with each entry of H on one side of the diagonal, or None."""
        n, unknown, idle = self._size.size, self._density, 0
        self._probe(np.ones(n, dtype=bool))
        while (unexplained := self._is_nonzero(0)).any() and idle < _PATIENCE:
            # Fuller buckets save few products, and long chains of subtraction lose accuracy.
            buckets = max(round(unknown), 2) << idle
            max_products -= buckets * (self._tags.digits + 1)
            if max_products < 0 or self._found == self._values.size:
                break
            before = self._found
            if buckets == 2:
                self._probe(self._one_of_each_pair())
                unknown = self._deal(buckets, 1)
            else:
                unknown = self._deal(buckets, buckets)
            idle = idle + 1 if self._found == before else 0
        return self._matrix() if unexplained.mean() <= _UNEXPLAINED else None

    def _deal(self, buckets: int, count: int) -> float:
        """Probe `count` random buckets, and estimate the entries left in an unexplained row."""
        bucket = self._random.integers(buckets, size=self._size.size, dtype=np.int16)
        occupied = np.zeros_like(bucket)
        for k in range(count):
            if not self._is_nonzero(0).any():
                return 0.0
            occupied += self._is_nonzero(self._probe(bucket == k))
        # Entries fall into buckets by Poisson's law.
        occupied = occupied[self._is_nonzero(0)]
        return -buckets * math.log1p(-occupied.sum() / (count * occupied.size + count))

    def _one_of_each_pair(self) -> Any:
        # The last unknowns are mostly Hᵢᵢ, Hᵢⱼ and Hⱼⱼ, and a probe must hold i without j. This
        # number is Hᵢⱼ vᵢ vⱼ (tagⱼ - tagᵢ) in row i, and its negative in row j.
        v, y, z = self._probes[:, 0, :3].T
        return v * (z - self._digit(0) * y) > 0

    def _probe(self, columns: Any) -> int:
        # The first probe stays, and the others take turns.
        slots = self._probes.shape[1]
        slot = 1 + (self._made - 1) % (slots - 1) if self._made else 0
        self._made += 1
        probe, v = self._probes[:, slot], probe_vector(self._hessian.space, self._draw + self._made)
        v *= columns
        probe[:, 0] = v
        probe[:, 1] = self._hessian.product(v)
        np.maximum(self._size, np.abs(probe[:, 1]), out=self._size)
        for k in range(self._tags.digits):
            probe[:, 2 + k] = self._hessian.product(v * self._digit(k))
        self._used[:, slot] = False
        store = self._probes, self._used, self._size, np.zeros(v.size, bool)
        tags = self._label, self._column, *self._tags[1:]
        entries = self._places, self._values, self._found
        self._found = _decode(store, slot, min(self._made, slots), tags, entries)
        return slot

    def _digit(self, k: int) -> Any:
        return self._label // self._tags.base**k % self._tags.base + 1

    def _is_nonzero(self, slot: int) -> Any:
        return np.abs(self._probes[:, slot, 1]) > self._tags.resolution * self._size

    def _matrix(self) -> Any:
        del self._probes
        size, found = self._size, self._found
        matrix = coo_array((self._values[:found], self._places[:found].T), (size.size,) * 2).tocsr()
        del self._values, self._places
        # What is left of a false match and its correction is rounding.
        floor = np.repeat(size, np.diff(matrix.indptr))
        np.minimum(floor, size[matrix.indices], out=floor)
        floor *= self._tags.resolution
        matrix.data = np.abs(matrix.data, out=matrix.data) > floor
        matrix.eliminate_zeros()
        return matrix


@kernel
def _subtract(
    probes: Array, first: int, last: int, i: int, j: int, value: float, label: int, base: int
) -> None:
    # Takes H[i, j] out of row i. Column j has this label, whose digits are its tags.
    for k in range(1, probes.shape[2]):
        weight = value
        if k > 1:
            weight *= label % base + 1
            label //= base
        for slot in range(first, last):
            probes[i, slot, k] -= weight * probes[j, slot, 0]


@kernel
def _decode(store: tuple, newest: int, stored: int, tags: tuple, entries: tuple) -> int:
    # Adds every entry that the newest probe uncovers, and returns how many are then known.
    probes, used, size, changed = store
    label, column, base, tolerance, resolution = tags
    places, values, found = entries
    n, zero = size.size, np.int64(0)
    for e in range(found):
        row, j = np.int64(places[e, 0]), np.int64(places[e, 1])
        _subtract(probes, newest, newest + 1, row, j, values[e], label[j], base)
        if row != j:
            _subtract(probes, newest, newest + 1, j, row, values[e], label[row], base)
    before, first_pass = -1, True
    while found > before:
        before = found
        for i in range(n):
            if not (first_pass or changed[i]):
                continue
            first, last = (0, stored) if changed[i] else (newest, newest + 1)
            changed[i] = False
            for slot in range(first, last):
                y = probes[i, slot, 1]
                if used[i, slot] or not abs(y) > resolution * size[i]:
                    continue
                code = 0.0
                for k in range(probes.shape[2] - 1, 1, -1):
                    tag = probes[i, slot, k] / y
                    digit = np.rint(tag)
                    matches = abs(tag - digit) <= tolerance and 1 <= digit <= base
                    code = code * base + digit - 1 if matches else math.nan
                if not code < n:
                    continue
                j = np.int64(column[int(code)])
                if probes[j, slot, 0] == 0:
                    continue
                if found == values.size:
                    return found
                values[found] = value = y / probes[j, slot, 0]
                places[found, 0], places[found, 1] = max(i, j), min(i, j)
                found += 1
                _subtract(probes, zero, stored, i, j, value, label[j], base)
                if i != j:
                    _subtract(probes, zero, stored, j, i, value, label[i], base)
                # Once used, it must not bring back a false match that has been cancelled.
                used[i, slot] = changed[i] = changed[j] = True
        first_pass = False
    return found
