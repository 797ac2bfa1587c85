"""Models whose stationary point turns from a minimizer into a saddle at a load of 1."""

from collections.abc import Callable

import numpy as np
from scipy.fft import dct, idct

from benchmarks.verdicts.saddle_judge import EXACT, INEXACT, VALUES_ONLY, Bifurcation, Family
from negcurv.backend.compiled import Array


def _laplacian(u: Array, side: int, dimensions: int) -> Array:
    """Return the second differences of -u on a grid that is held at 0 around its edge."""
    grid = u.reshape((side,) * dimensions)
    parts = [np.diff(grid, 2, axis, prepend=0, append=0) for axis in range(dimensions)]
    return -np.sum(parts, axis=0).ravel()


def _pitchfork(x0: Array, stiffness: Callable, weight: float) -> Bifurcation:
    """Return ½ uᵀKu + weight Σ ((u² - 1)² - 1) / 4, where u = x - x0."""
    return Bifurcation(
        x0,
        lambda x: (u := x - x0) @ stiffness(u) / 2 + np.sum(weight * u * u * (u * u - 2)) / 4,
        lambda x: stiffness(u := x - x0) + weight * u * (u * u - 1),
        lambda x, v: stiffness(v) + weight * (3 * (x - x0) ** 2 - 1) * v,
    )


def column(n: int, load: float) -> Bifurcation:
    """The angles of a clamped column's n segments, under a multiple of Euler's load."""
    h, force = 1 / n, load * np.pi**2 / 4

    def bend(t: Array) -> Array:
        return -np.diff(np.diff(t, prepend=0), append=0) / h

    return Bifurcation(
        np.zeros(n),
        lambda t: t @ bend(t) / 2 + force * h * np.cos(t).sum(),
        lambda t: bend(t) - force * h * np.sin(t),
        lambda t, v: bend(v) - force * h * np.cos(t) * v,
    )


def phase_field(side: int, load: float) -> Bifurcation:
    """Allen and Cahn's energy on a square, about a uniform composition of one half."""
    weight = load * 2 * (np.pi / (side + 1)) ** 2
    return _pitchfork(np.full(side**2, 0.5), lambda u: _laplacian(u, side, 2), weight)


def long_range(n: int, load: float) -> Bifurcation:
    """A fractional Laplacian, whose matrix is dense."""
    symbol = (np.arange(n) + 1.0) ** 1.5 * 20 / n
    return _pitchfork(
        np.zeros(n), lambda u: idct(symbol * dct(u, norm="ortho"), norm="ortho"), load * 20 / n
    )


def separable(n: int, load: float) -> Bifurcation:
    """Independent wells, of which only the softest bifurcates."""
    stiffness = np.r_[1, np.linspace(3, 20, n - 1)]
    return _pitchfork(np.full(n, 2.0), lambda u: stiffness * u, load)


def rotated(n: int, load: float) -> Bifurcation:
    """The same stiffnesses in a random basis."""
    Q = np.linalg.qr(np.random.default_rng(n).normal(size=(n, n)))[0]
    K = Q * np.r_[1, np.linspace(3, 20, n - 1)] @ Q.T
    return _pitchfork(np.linspace(-3, 5, n), lambda u: K @ u, load)


def liquid_crystal(side: int, load: float) -> Bifurcation:
    """Fréedericksz's transition in a cube of 10 µm. The angles start at π/2, and f is in joules."""
    elastic, width = 1e-11, 1e-5
    unit = elastic * width / (side + 1)
    field = load * 12 * np.sin(np.pi / (2 * side + 2)) ** 2

    def bend(u: Array) -> Array:
        return _laplacian(u, side, 3)

    return Bifurcation(
        np.full(side**3, np.pi / 2),
        lambda t: unit * ((u := t - np.pi / 2) @ bend(u) - field * np.sum(np.cos(t) ** 2)) / 2,
        lambda t: unit * (bend(t - np.pi / 2) + field * np.sin(2 * t) / 2),
        lambda t, v: unit * (bend(v) + field * np.cos(2 * t) * v),
        gain=1e-3 * elastic * width,
    )


def superconducting_ring(n: int, load: float) -> Bifurcation:
    """Eckhaus's instability of a current with three windings. Its phase is a flat direction."""
    h, windings = 2 * np.pi / n, 3
    mu, q = (3 * windings**2 - 0.5) / load, 2 * np.sin(windings * h / 2) / h
    angles = windings * h * np.arange(n)

    def linear(x: Array) -> Array:
        z = x.reshape(n, 2)
        return ((2 * z - np.roll(z, 1, 0) - np.roll(z, -1, 0)) / h - h * mu * z).ravel()

    def dot(x: Array, y: Array) -> Array:
        return np.repeat((x * y).reshape(n, 2).sum(axis=1), 2)

    return Bifurcation(
        np.sqrt(mu - q * q) * np.column_stack([np.cos(angles), np.sin(angles)]).ravel(),
        lambda x: x @ linear(x) / 2 + h * dot(x, x) @ (x * x) / 4,
        lambda x: linear(x) + h * dot(x, x) * x,
        lambda x, v: linear(v) + h * (dot(x, x) * v + 2 * dot(x, v) * x),
    )


def wrinkled_plate(side: int, load: float) -> Bifurcation:
    """A compressed plate on a stiffening foundation. Deflections are in metres, and near 1 mm."""
    h, foundation, thickness = 1 / (side + 1), 1e4, 1e-3
    line = (2 * np.sin(np.pi * h * np.arange(1, side + 1) / 2) / h) ** 2
    modes = np.add.outer(line, line)
    pressure, cubic = load * np.min(modes + foundation / modes), foundation / thickness**2

    def linear(w: Array) -> Array:
        curvature = _laplacian(w, side, 2) / h**2
        return _laplacian(curvature, side, 2) / h**2 - pressure * curvature + foundation * w

    return Bifurcation(
        np.zeros(side**2),
        lambda w: h * h * (w @ linear(w) / 2 + cubic * np.sum(w**4) / 4),
        lambda w: h * h * (linear(w) + cubic * w**3),
        lambda w, v: h * h * (linear(v) + 3 * cubic * w * w * v),
        gain=1e-3 * foundation * thickness**2,
    )


def zigzag_chain(n: int, load: float) -> Bifurcation:
    """Beads on compressed springs, in a channel. They start on its axis, unevenly spaced."""
    stiffness, channel = 10.0, 8.0
    rest = 1 + load * channel / (stiffness * 4 * np.cos(np.pi / (2 * n + 2)) ** 2)
    across = np.tile([0.0, channel], n)

    def bonds(x: Array, end: float) -> Array:
        return np.diff(x.reshape(n, 2), axis=0, prepend=[[0, 0]], append=[[end, 0]])

    def f(x: Array) -> float:
        lengths = np.linalg.norm(bonds(x, n + 1), axis=1)
        return (stiffness * np.sum((lengths - rest) ** 2) + across @ (x * x)) / 2

    def g(x: Array) -> Array:
        b = bonds(x, n + 1)
        tension = b * (1 - rest / np.linalg.norm(b, axis=1, keepdims=True))
        return across * x - stiffness * np.diff(tension, axis=0).ravel()

    def hessp(x: Array, v: Array) -> Array:
        b, d = bonds(x, n + 1), bonds(v, 0)
        r = np.linalg.norm(b, axis=1, keepdims=True)
        change = d * (1 - rest / r) + rest * b * np.sum(b * d, axis=1, keepdims=True) / r**3
        return across * v - stiffness * np.diff(change, axis=0).ravel()

    even = np.column_stack([np.arange(1.0, n + 1), np.zeros(n)]).ravel()
    shifts = np.random.default_rng(n).uniform(-0.2, 0.2, 2 * n) * (across == 0)
    return Bifurcation(even, f, g, hessp, start=even + shifts)


def ordering_alloy(n: int, load: float) -> Bifurcation:
    """The mean-field free energy of n occupancies of one half. It is defined only in (0, 1)."""
    J = np.random.default_rng(n).normal(size=(n, n))
    J = J + J.T - 2 * np.diag(J.diagonal())
    J *= 4 * load / np.linalg.eigvalsh(J)[-1]
    return Bifurcation(
        np.full(n, 0.5),
        lambda p: p @ np.log(p) + (1 - p) @ np.log(1 - p) - (p - 0.5) @ J @ (p - 0.5) / 2,
        lambda p: np.log(p) - np.log(1 - p) - J @ (p - 0.5),
        lambda p, v: v / (p * (1 - p)) - J @ v,
    )


#: The solver's rules were developed on these.
TUNED = [
    Family(column, (200, 2000, 20_000), EXACT),
    Family(phase_field, (20, 150), EXACT),
    Family(long_range, (256, 4096), EXACT),
    Family(separable, (3, 15, 400), INEXACT),
    Family(rotated, (3, 15, 400), INEXACT),
    Family(separable, (2, 6), VALUES_ONLY),
    Family(rotated, (2, 6), VALUES_ONLY),
]
#: These were written after the rules, and fixed before any of them was run.
HELD_OUT = [
    Family(liquid_crystal, (6, 28), EXACT),
    Family(superconducting_ring, (128, 2048), EXACT),
    Family(wrinkled_plate, (16, 64), EXACT),
    Family(zigzag_chain, (4, 150), EXACT | INEXACT),
    Family(ordering_alloy, (5, 200), EXACT | INEXACT),
    Family(zigzag_chain, (2,), VALUES_ONLY),
    Family(ordering_alloy, (4,), VALUES_ONLY),
]
