"""The smallest eigenpairs of a large H, by Davidson's method.

It restarts with the last two sets of Ritz vectors (Stathopoulos and Saad, 1998). SciPy's LOBPCG
can be kept quiet only by changing the warning filters of the whole process.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from negcurv.backend.compiled import EPS, Array
from negcurv.hessian.operator import Hessian
from negcurv.second_order.answer import INACCURATE, AtAnswer
from negcurv.second_order.whole import MARGIN

#: The vectors of the basis for each pair.
BASIS = 4
# In a tight cluster the vectors converge slowly, so after this many iterations the values must do.
_PATIENCE, _MAX_ITERATIONS = 150, 5000


def graded_eigh(matrix: Array) -> tuple[Array, Array]:
    """Return the eigenvalues, and the eigenvectors in rows."""
    # With its large entries first, the QR algorithm keeps the small eigenvalues of a graded matrix.
    order = np.argsort(-np.abs(matrix.diagonal()))
    values, vectors = eigh((matrix + matrix.T)[np.ix_(order, order)] / 2, driver="ev")
    return values, vectors[np.argsort(order)].T


def lowest_pairs(
    at: AtAnswer,
    operator: Hessian,
    inverse_at: Callable[[float], Callable[[Array], Array]],
    scale: Array,
    error: float,
    k: int,
) -> tuple[Array, Array]:
    """Return the `k` smallest eigenvalues of `operator`, and their vectors in rows.

    `scale` brings its rows to size 1, where products have this `error`. It is 0 for the variables
    that are left out. ``inverse_at(shift)`` preconditions the operator plus `shift` I.
    """
    block, used, n, count = k + 1, scale > 0, scale.size, 0
    basis, images = np.empty((2, BASIS * block, n))
    new, previous = scale * at.random.normal(size=(block, n)), np.empty((0, 0))
    inverse = inverse_at(error / scale.max() ** 2)
    for iteration in range(1, _MAX_ITERATIONS):
        for w in new:
            for _ in range(2):
                w -= (basis[:count] @ w) @ basis[:count]
                w /= at.space.norm(w) or 1.0
            if w.any() and np.abs(basis[:count] @ w).max(initial=0.0) < 1e-10:
                basis[count], images[count], count = w, operator.product(w) * used, count + 1
        if not np.isfinite(projected := basis[:count] @ images[:count].T).all():
            raise at.not_finite()
        values, weights = (part[:block] for part in graded_eigh(projected))
        vectors = weights[:k] @ basis[:count]
        residuals = weights[:k] @ images[:count] - values[:k, None] * vectors
        norms, scaled = np.linalg.norm(residuals, axis=1), np.abs(vectors[:, used] / scale[used])
        # The terms that cancel in each product set the least residual that it can show.
        least = max(error, 100 * EPS) * np.linalg.norm(scaled, axis=1)
        enough = 1e-7 * np.abs(values[:k])
        if iteration > _PATIENCE:
            least = max(MARGIN * error, 1e-10) * n**0.5 * scaled.max(axis=1)
            # Products that disagree with each other show it in the skew part.
            skew = np.linalg.norm(weights[:k] @ (projected - projected.T), axis=1)
            enough = np.maximum(1e-4 * np.abs(values[:k]), MARGIN * skew)
        left = norms > enough
        left &= np.linalg.norm(residuals * scale, axis=1) > least
        if not left.any():
            return values[:k], vectors
        if iteration > 2 and iteration.bit_count() == 1:
            # Just below the wanted eigenvalues, the inverse sets them furthest apart from the rest.
            inverse = inverse_at(max(norms[0], values[-1] - values[0]) - values[0])
        new = np.array([inverse(r) * used for r in residuals[left]])
        if count + k > len(basis):
            earlier = np.pad(previous, ((0, 0), (0, count - previous.shape[1])))
            kept = np.linalg.qr(np.vstack([weights, earlier]).T)[0].T
            for rows in (basis, images):
                rows[: len(kept)] = kept @ rows[:count]
            weights, count = weights @ kept.T, len(kept)
        previous = weights
    raise at.no_inverse(INACCURATE, residuals[left][0] * scale)
