"""The workspace of the CG loop, and the Python side of running it."""

import ctypes
import math
from collections.abc import Callable
from time import perf_counter

import numpy as np
from scipy.linalg.lapack import dstebz

from negcurv.backend.compiled import Array, locate
from negcurv.backend.threads import needs_blocks
from negcurv.evaluation.returned import as_vector
from negcurv.hessian.operator import Hessian
from negcurv.krylov._blocks import BlockRunner
from negcurv.krylov._loop import advance, advance_address, compiled_driver
from negcurv.krylov._state import MAX_RANK, W_R, Base, CGRun, Stage
from negcurv.krylov.inverse import IDENTITY, Inverse, band_solver_address, solve_band
from negcurv.krylov.ritz import CurvatureDirection, combine_basis, orient
from negcurv.krylov.rules import CGExit, CGResult, CGRules

#: Up to this n the Lanczos vectors stay in cache. Beyond, store them only when likely needed.
IN_CACHE = 1 << 15
# Compiled code cannot see Ctrl-C or the clock, so it returns about this often, in seconds,
_RETURN_INTERVAL = 0.02
# and after this many products at the latest, in case they slow down.
_MAX_BATCH = 4096
# Up to this n, looking at x after every product costs less than the call of the product.
_CHEAP_COMPARISON = 256
# Lanczos vectors stay orthogonal enough for T to give dᵀHd, in runs up to this long,
_ORTHOGONAL_ITERATIONS = 30
# if the Ritz value is at least this large beside T.
_CLEAR_RITZ_VALUE = 1e-6

# Looking up a member of an enum takes a noticeable part of an iteration.
_PRODUCT, _DONE, _EXITS = int(Stage.PRODUCT), int(Stage.DONE), tuple(CGExit)


class ConjugateGradient:
    """Runs CG on one Hessian, again and again, in the same memory.

    Parameters
    ----------
    hessian : Hessian
        The operator.
    basis_size : int
        How many Lanczos vectors may be kept, to spare the second pass.
    threads : int
        The most threads to use.

    Attributes
    ----------
    s : ndarray
        Where the step is built. A caller may use it between runs, or in runs that build none.
    """

    def __init__(self, hessian: Hessian, basis_size: int = 0, threads: int = 1):
        self.hessian = self._whole = hessian
        self.space = hessian.space
        self._state = c = CGRun()
        self._address = ctypes.addressof(c)
        self._advance = advance_address()
        c.n = n = self.space.n
        split = needs_blocks(self.space)
        passes_p = split and not (hessian.preserves_arguments or self.space.distributed)
        self._blocks = BlockRunner(c, self.space, threads, passes_p) if split else None
        rows = _aligned_rows(4 if hessian.preserves_arguments or passes_p else 5, n)
        self.s, self._d, self._r, self._p, self._v = *rows[:4], rows[-1]
        c.s, c.d, c.r, c.p, c.v = map(locate, (self.s, self._d, self._r, self._p, self._v))
        self._sums = np.zeros(W_R + 2 * MAX_RANK)
        c.sums = locate(self._sums)
        c.weights = c.sums + 8 * (W_R + MAX_RANK)
        self._basis_size, self._basis = basis_size, np.empty(0)
        self._z: Array | None = None
        self._tridiagonal = np.empty((5, 0))
        self._grow(128)
        self._batch = 1
        self._inverse: Inverse | None = None
        self._b: Array | None = None
        # One rank cannot start a run again alone, so it must never use a changed x.
        c.always_checks_x = self.space.distributed or n <= _CHEAP_COMPARISON

    def run(
        self,
        b: Array,
        norm: float,
        inverse: Inverse,
        rules: CGRules,
        store: bool = True,
        operator: Hessian | None = None,
    ) -> CGResult:
        """Run CG from s = 0, where ‖b‖ = `norm`. With `store`, keep the first Lanczos vectors.

        An `operator` of ours, which leaves its arguments alone, takes the place of H in this run.
        """
        c = self._state
        self.hessian = hessian = self._whole if operator is None else operator
        if inverse is not self._inverse:
            self._use(inverse)
        if store and self._basis_size and not c.basis:
            self._basis = np.empty(self._basis_size * c.n)
            c.basis = locate(self._basis)
        self._b, c.b = b, locate(b)
        # A power of two changes no digit.
        c.scale = scale = math.ldexp(1.0, -max(math.frexp(norm)[1], -1000))
        c.tolerance = rules.tolerance * scale
        c.max_iterations, c.radius, c.ritz_tolerance, c.keeps_first_term = rules[1:5]
        c.shift, c.builds_s, c.ritz_fraction = rules.shift, rules.builds_s, rules.ritz_fraction
        c.basis_size, c.second_pass, c.u = self._basis_size if store else 0, 0, c.d
        if hessian.x_copy is hessian.x:
            c.x_copy = 0
        else:
            c.x, c.x_copy = locate(hessian.x), locate(hessian.x_copy)
        self._iterate()
        return self._result()

    def resume(self, iterations: int) -> CGResult:
        """Go on with a run that met its limit. The count starts anew."""
        c = self._state
        before, c.exit = c.k, CGExit.CONVERGED
        c.max_iterations += iterations
        c.alpha = 0.0  # The last term has joined s.
        self._iterate(Stage.DIRECTION)
        return self._result()._replace(iterations=max(c.k - before, 1))

    def _result(self) -> CGResult:
        c = self._state
        s, residual = self.s if c.terms else None, math.sqrt(c.r_r) / c.scale
        ending = _EXITS[c.exit], c.indefinite > 0, c.lanczos_steps > 0
        return CGResult(s, c.b_s, c.s_hs, math.sqrt(c.s_s), residual, c.k, *ending)

    def ritz_vector(self) -> Array:
        """Return the Ritz vector that the last run's rules choose, with no particular length."""
        c = self._state
        if combine_basis(self._address):
            return self._d
        spare = np.empty(c.n if c.lanczos_steps else 0)
        first_pass = bytes(c)
        c.second_pass, c.max_iterations, c.builds_s, c.u = 1, c.ritz_order, 0, locate(spare)
        self._iterate()
        ctypes.memmove(self._address, first_pass, len(first_pass))
        return self._d

    def curvature_direction(
        self, g: Array, confirm: bool, ceiling: float = 0.0
    ) -> CurvatureDirection | None:
        """Return the Ritz vector of the last run, if its curvature is below `ceiling`.

        A product measures that curvature if T may be wrong about it, and always with `confirm`.
        """
        c, d = self._state, self.ritz_vector()
        clear = c.ritz_value < -max(_CLEAR_RITZ_VALUE, self.hessian.noise**0.5) * c.t_norm
        known = clear and c.ritz_order <= _ORTHOGONAL_ITERATIONS and not confirm
        hd = c.ritz_value if known else self.hessian.product(d)
        return orient(d, hd, g, self.space, ceiling) or self._before_breakdown(g, ceiling)

    def _before_breakdown(self, g: Array, ceiling: float) -> CurvatureDirection | None:
        """Try the last positive definite block of T, since a tiny pivot spoils the rows after it.

        That block is nearly singular, so with a shift its Ritz vector has negative curvature.
        """
        c = self._state
        k, theta = c.k, c.theta
        order = int(np.isnan(self._tridiagonal[2, :k]).sum())
        if not (c.shift and 0 < order < k):
            return None
        c.k = order
        d = self.ritz_vector() if self.leftmost_ritz_value() - c.shift < ceiling else None
        c.k, c.theta = k, theta
        return None if d is None else orient(d, self.hessian.product(d), g, self.space, ceiling)

    def leftmost_ritz_value(self) -> float:
        """Find the leftmost eigenvalue of the last run's T, which a convex run does not track."""
        diagonal, off = self.tridiagonal()
        # SciPy's own wrapper takes longer than LAPACK does, which needs two rows.
        values = dstebz(diagonal, off, 2, 0.0, 0.0, 1, 1, 0.0, "E")[1] if off.size else diagonal
        self._state.theta = values[0]
        return float(self._state.theta)

    def tridiagonal(self) -> tuple[Array, Array]:
        """Return the diagonal and the off-diagonal of the last run's T."""
        k = self._state.k
        return self._tridiagonal[0, :k], self._tridiagonal[1, : k - 1]

    def release(self) -> None:
        """Let go of the operator and the preconditioner of the last run, so they can be freed."""
        self.hessian = self._whole
        self._inverse = self._b = None

    def close(self) -> None:
        """Stop the threads."""
        if self._blocks:
            self._blocks.sweeper.close()

    def _use(self, inverse: Inverse) -> None:
        c, self._inverse = self._state, inverse
        c.gamma, c.base, c.rank = 1.0, Base.SCALAR, 0
        if self._blocks:
            self._blocks.totals = inverse.totals
        if inverse.external is not None:
            c.base = Base.EXTERNAL
        elif inverse.band is not None:
            c.base, c.width = Base.BAND, inverse.band.shape[1] - 1
            c.band, c.band_solver = locate(inverse.band), band_solver_address(c.width)
        if inverse.low_rank is not None and inverse.core is not None:
            c.gamma, c.rank = inverse.gamma, len(inverse.core)
            c.low_rank, c.core = locate(inverse.low_rank), locate(inverse.core)
        if self._z is None and inverse is not IDENTITY:
            self._z = np.empty(c.n)
            c.z = locate(self._z)

    def _grow(self, capacity: int) -> None:
        c, old = self._state, self._tridiagonal
        self._tridiagonal = new = np.empty((5, capacity))
        new[:, : old.shape[1]] = old
        self._capacity = capacity
        # The eigenvector takes the last row too, as scratch.
        c.diagonal, c.off_diagonal, c.ritz_values, c.eigenvector = map(locate, new[:4])

    def _iterate(self, first: Stage = Stage.START) -> None:
        c, hessian = self._state, self.hessian
        step = self._blocks.advance if self._blocks else advance
        compiled = hessian.native and not self._blocks and compiled_driver(hessian.native.kinds)
        c.stage = first
        stage = step(self._address, self._p)
        while stage != _DONE:
            if stage == _PRODUCT:
                if c.k + 1 >= self._capacity:
                    self._grow(4 * self._capacity)
                count = hessian.budget.allow(min(self._batch, self._capacity - c.k - 1))
                stage = self._compiled_products(count) if compiled else self._products(step, count)
                continue
            if stage == Stage.OVERWROTE_P:
                self._v = np.empty(c.n)
                c.v, c.stage = locate(self._v), Stage.START
            else:
                assert self._inverse and self._z is not None
                if self._inverse.external:
                    self._z[:] = self._inverse.external(self._r)
                elif (band := self._inverse.band) is not None:
                    solve_band(band.reshape(-1), c.width, self._r, self._z)
            stage = step(self._address, self._p)
        if c.exit == CGExit.NONFINITE:
            raise hessian.not_finite()

    def _products(self, step: Callable[[int, Array], int], count: int) -> int:
        hessian, address, v = self.hessian, self._address, self._v
        function, x, args, budget = hessian.function, hessian.x_copy, hessian.args, hessian.budget
        if self.space.distributed:
            function, args = hessian.checked, ()
        if not budget.timed:
            self._batch = 1 << 30
        made = 0
        try:
            while made < count:
                made += 1
                product = function(x, v, *args)
                try:
                    plain = type(product) is np.ndarray
                    stage = step(address, product) if plain else Stage.WRONG_LENGTH
                except TypeError:
                    stage = Stage.WRONG_LENGTH
                if stage != _PRODUCT:
                    if stage == Stage.WRONG_LENGTH:
                        stage = step(address, as_vector(product, v.size, hessian.name))
                    if stage != _PRODUCT:
                        break
                del product
        finally:
            budget.products += made
        return stage

    def _compiled_products(self, count: int) -> int:
        c, hessian = self._state, self.hessian
        assert hessian.native is not None
        product, kinds = hessian.native
        drive = compiled_driver(kinds)
        c.products, began = 0, perf_counter()
        stage = drive(
            self._address, self._advance, product, count, hessian.x_copy, self._v, hessian.args
        )
        rate = c.products / (perf_counter() - began + 1e-9)
        self._batch = max(1, min(_MAX_BATCH, int(rate * _RETURN_INTERVAL)))
        hessian.budget.products += c.products
        if stage == Stage.WRONG_LENGTH:
            raise ValueError(f"{hessian.name} returned shape ({c.k},); expected shape ({c.n},)")
        return stage


def _aligned_rows(count: int, n: int) -> list[Array]:
    """Return vectors that start on cache lines, which speeds up the sweeps."""
    stride = n + -n % 8
    block = np.empty(count * stride + 8)
    first = -locate(block) % 64 // 8
    return [block[start : start + n] for start in (first + i * stride for i in range(count))]
