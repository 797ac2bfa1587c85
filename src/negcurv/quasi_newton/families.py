"""Initial matrices with structure, fitted like the diagonal: to the least Σ sᵀP⁻¹s + yᵀPy.

That is the criterion of Xi-Lin Li's PSGD. Each array of variables gets a block of P. Pairs come in
batches of rows, and are worked on in the precision that they are stored in.
"""

import math

import numpy as np
from scipy.linalg.lapack import dsygvd

from negcurv.backend.compiled import Array
from negcurv.quasi_newton._sweeps import FLOOR

#: A shorter axis is taken to list the components of a field, and not the points of a grid.
LEAST_GRID = 8
#: The largest side of a dense factor, whose fit costs the cube of this.
DENSE_SIDE = 96


class Spectral:
    """Diagonal in the orthonormal cosine transform of the grid's axes."""

    def __init__(self, shape: tuple[int, ...]):
        self.size, self._shape = math.prod(shape), shape
        self._axes = [k - len(shape) for k, side in enumerate(shape) if side >= LEAST_GRID]
        self._sums, self._values = np.zeros((2, *shape), np.float32), np.ones(shape, np.float32)

    def learn(self, side: int, rows: np.ndarray, weights: Array, decay: float) -> np.ndarray:
        """Add weighted `rows` to the sums of their `side`, which first decay: 0 for s, 1 for y.

        Return sᵀP⁻¹s or yᵀPy for each row.
        """
        spectrum = self._transform(rows.reshape(-1, *self._shape).astype(np.float32), 2)
        squares = np.square(spectrum, out=spectrum).reshape(-1, self.size)
        sums = self._sums[side].reshape(-1)
        sums *= decay
        sums += np.einsum("k,ki->i", weights.astype(np.float32), squares)
        return np.einsum("ki,i->k", squares, (self._values if side else 1 / self._values).ravel())

    def fit(self) -> None:
        """Fit P to the sums."""
        if self._sums[0].any() and self._sums[1].any():
            np.sqrt(self._smoothed(self._sums[0]), out=self._values)
            self._values /= np.sqrt(self._smoothed(self._sums[1]))

    def apply(self, v: Array) -> None:
        """Replace `v` by Pv."""
        grid = v.reshape(self._shape)
        spectrum = self._transform(grid, 2)
        spectrum *= self._values
        grid[...] = self._transform(spectrum, 3)

    def _transform(self, grids: np.ndarray, kind: int) -> np.ndarray:
        from scipy.fftpack import dct  # The same transform as in scipy.fft, with less overhead.

        for axis in self._axes:
            grids = dct(grids, kind, None, axis, "ortho", True)
        return grids

    def _smoothed(self, sums: np.ndarray) -> np.ndarray:
        # Over three neighbouring frequencies. A running sum would drown the small in the large.
        for axis in self._axes:
            source, sums = sums.swapaxes(0, axis), sums.copy()
            total = sums.swapaxes(0, axis)
            total[1:] += source[:-1]
            total[:-1] += source[1:]
        return sums + FLOOR * sums.mean()


class _Factor:
    """One factor of a Kronecker product, dense or diagonal, with its inverse and its sums."""

    def __init__(self, side: int, dense: bool, axis: int):
        self.dense, self._axis, self._is_identity = dense, axis, True
        self.matrix = self.inverse = np.eye(side) if dense else np.ones(side)
        self.sums = np.zeros((2, *self.matrix.shape))

    def times(self, blocks: np.ndarray, inverse: bool = False) -> np.ndarray:
        if self._is_identity:
            return blocks
        matrix = (self.inverse if inverse else self.matrix).astype(blocks.dtype, copy=False)
        if self.dense:
            return blocks @ matrix if self._axis else matrix @ blocks
        return blocks * (matrix if self._axis else matrix[:, None])

    def contract(self, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return for each pair, flattened, the sums over the other factor's axis."""
        if not self.dense:
            return np.einsum("kij,kij->kj" if self._axis else "kij,kij->ki", left, right)
        return (left.mT @ right if self._axis else left @ right.mT).reshape(len(left), -1)

    def fit(self, samples: float) -> None:
        """Solve A (Σ Y B Yᵀ) A = Σ S B⁻¹ Sᵀ for this factor A, given the other, B."""
        squares = np.diagonal(self.sums, 0, 1, 2) if self.dense else self.sums
        if not squares.any(axis=1).all():
            return
        squares = squares + FLOOR * squares.mean(axis=1, keepdims=True)
        self._is_identity = False
        if not self.dense:
            self.matrix = np.sqrt(squares[0] / squares[1])
            self.inverse = 1 / self.matrix
            return
        # Few samples say little about the entries off the diagonal.
        side = len(self.matrix)
        of_s, of_y = self.sums * (samples / (samples + side))
        of_s.flat[:: side + 1], of_y.flat[:: side + 1] = squares
        # With Vᵀ of_y V = I and of_s of_y V = VΛ, the solution is V Λ^½ Vᵀ.
        values, vectors, failure = dsygvd(*np.asarray_chkfinite([of_s, of_y]), itype=2)
        if failure:
            raise np.linalg.LinAlgError
        roots = np.maximum(values, FLOOR**2 * values[-1]) ** 0.25
        half, inverse_half = vectors * roots, of_y @ vectors / roots
        self.matrix, self.inverse = half @ half.T, inverse_half @ inverse_half.T


class Kronecker:
    """A ⊗ B, for the first axis and the others. Its methods are those of `Spectral`.

    Sides up to `dense_side` get dense factors.
    """

    def __init__(self, shape: tuple[int, ...], dense_side: int):
        self.size, self._pairs = math.prod(shape), 0.0
        self._shape = rows, columns = (*shape, 1)[0], math.prod(shape[1:])
        self._factors = [
            _Factor(side, 1 < side <= dense_side, axis) for axis, side in enumerate((rows, columns))
        ]

    def learn(self, side: int, rows: np.ndarray, weights: Array, decay: float) -> np.ndarray:
        blocks, (first, second) = rows.reshape(-1, *self._shape), self._factors
        if side:
            self._pairs = decay * self._pairs + len(rows)
        for factor, other in (first, second), (second, first):
            terms = factor.contract(blocks, other.times(blocks, not side))
            factor.sums[side] *= decay
            factor.sums[side] += (weights @ terms).reshape(factor.matrix.shape)
        return terms @ (second.matrix if side else second.inverse).ravel()

    def fit(self) -> None:
        for factor, other_side in zip(self._factors, self._shape[::-1], strict=True):
            factor.fit(self._pairs * other_side)
        # Each fit has corrected the scale of the product, and only one may.
        second = self._factors[1]
        scale = np.exp(np.log(np.diag(second.matrix) if second.dense else second.matrix).mean())
        second.matrix, second.inverse = second.matrix / scale, second.inverse * scale

    def apply(self, v: Array) -> None:
        block, (first, second) = v.reshape(self._shape), self._factors
        block[...] = first.times(second.times(block))
