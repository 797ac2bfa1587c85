"""Matrices of prescribed spectrum, dense answers for them, and the solver's parts set on them."""

import numba
import numpy as np

from negcurv.backend.space import Space
from negcurv.directions.dense import DenseFinder
from negcurv.directions.descent import Descent
from negcurv.evaluation.budget import Budget
from negcurv.evaluation.objective import Objective, Point
from negcurv.hessian.forms import FromProduct
from negcurv.krylov.cg import ConjugateGradient
from negcurv.krylov.inverse import IDENTITY, Inverse
from negcurv.krylov.rules import CGRules
from negcurv.options import Streams, resolve
from negcurv.second_order.curvature import Curvature

N = 40
CONVEX = np.linspace(1, 30, N)
INDEFINITE = np.linspace(-10, 30, N) + 0.3
INVERSES = ("none", "external", "diagonal", "tridiagonal", "band", "low rank", "band+rank")


def with_spectrum(values, seed=0):
    q = np.linalg.qr(normal(len(values), len(values), seed=seed)).Q
    matrix = q * values @ q.T
    return (matrix + matrix.T) / 2


def normal(*shape, seed=1):
    return np.random.default_rng(seed).standard_normal(shape)


def python_product(x, v, matrix):
    return matrix @ v


@numba.njit
def compiled_product(x, v, matrix):
    out = np.empty(v.size)
    for i in range(v.size):
        out[i] = 0.0
        for j in range(v.size):
            out[i] += matrix[i, j] * v[j]
    return out


class Bench:
    """The operator for a constant Hessian, at a point whose gradient is `g`."""

    def __init__(self, matrix, g, product=python_product):
        space = Space(g.size)
        self.g, self.budget = g, Budget(space)
        self.hessian = FromProduct(product, (matrix,), space, self.budget)
        self.objective = Objective(
            lambda x: x @ (g + matrix @ x / 2), lambda x: g + matrix @ x, (), space, self.budget
        )
        self.point = point = Point(np.zeros(g.size), 0.0)
        point.g, point.gnorm, point.has_gradient = g, space.norm(g), True

    def krylov(self, stored=0, threads=1):
        self.hessian.move_to(self.point.x, self.g)
        return ConjugateGradient(self.hessian, stored, threads)

    def run(self, limit, inverse=IDENTITY, tolerance=0.0, krylov=None, **rules):
        """Return the workspace after one run, whose result becomes `self.result`."""
        krylov = krylov or self.krylov()
        self.result = krylov.run(
            self.g, self.point.gnorm, inverse, CGRules(tolerance, limit, **rules)
        )
        return krylov

    def finder(self, kind, preset="paper", **options):
        return DenseFinder(self.hessian, resolve(preset=preset, directions=kind, **options))

    def descent(self, preset="paper", **options):
        return Descent(self.objective, self.hessian, resolve(preset=preset, **options))

    def check(self, preset=None, **options):
        """Return the verdict of the curvature check, as the loop first asks for it."""
        descent, options = self.descent(preset, **options), resolve(preset=preset, **options)
        parts = self.objective, self.hessian, self.point, options, descent, Streams(options, 0)
        curvature = Curvature(*parts, options.gtol, stalled=False)
        return curvature.check(self.point, strict=True)


def make_inverse(kind, n=N):
    """Return an `Inverse`, and the same M⁻¹ as a matrix."""
    if kind == "none":
        return IDENTITY, np.eye(n)
    fields, dense = {"gamma": 0.3}, 0.3 * np.eye(n)
    width = {"diagonal": 0, "tridiagonal": 1, "band": 3, "band+rank": 2}.get(kind)
    if kind == "external":
        dense = with_spectrum(np.linspace(0.5, 2, n), seed=2)
        fields = {"external": dense.dot}
    elif width is not None:
        band, lower = 0.2 * normal(n, width + 1, seed=3), np.eye(n)
        band[:, width] = np.linspace(0.5, 2, n)
        for j in range(width):
            lower += np.diag(band[width - j :, j], j - width)
        fields, dense = {"band": band}, np.linalg.inv(lower / band[:, width] @ lower.T)
    if "rank" in kind:
        rows, core = normal(3, n, seed=4) / n**0.5, with_spectrum([-0.05, 0.5, 1])
        fields |= {"low_rank": rows, "core": core}
        dense = dense + rows.T @ core @ rows
    return Inverse(**fields), dense


def lanczos(matrix, b, k, inverse=None):
    """Return an M-orthonormal basis V of the Krylov space, by Householder's QR, and VᵀHV."""
    root = np.eye(b.size) if inverse is None else np.linalg.cholesky(inverse)
    q = np.linalg.qr((root.T @ b)[:, None]).Q
    for _ in range(k - 1):
        q = np.linalg.qr(np.column_stack([q, root.T @ matrix @ root @ q[:, -1]])).Q
    basis = root @ q
    return basis, basis.T @ matrix @ basis


def positive_terms(basis, t, b):
    """Return the sum of those terms of CG's solution that have positive curvature."""
    s = np.zeros_like(b)
    for j in range(1, len(t) + 1):
        # The last column of a leading block's inverse is conjugate to the space before it.
        y = np.linalg.inv(t[:j, :j])[:, -1]
        if y[-1] > 0:
            p = basis[:, :j] @ y
            s -= (b @ p) / y[-1] * p
    return s


def assert_parallel(a, b, tolerance=1e-8):
    a, b = a / np.linalg.norm(a), b / np.linalg.norm(b)
    assert min(np.linalg.norm(a - b), np.linalg.norm(a + b)) < tolerance
