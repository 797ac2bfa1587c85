"""Six fits, written before `negcurv.least_squares`, which is not tuned on them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import fft, sparse
from scipy.sparse.linalg import LinearOperator
from scipy.spatial import KDTree

from negcurv.backend.compiled import Array


class Fit(NamedTuple):
    """The arguments that SciPy's `least_squares` and ours share."""

    fun: Callable[[Array], Array]
    x0: Array
    jac: Callable[[Array], Any]
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    loss: str = "linear"
    f_scale: float = 1.0


def _sparse_rows(n: int, *columns: np.ndarray) -> Callable[..., Any]:
    """Return a function from blocks of values to J. Each block has as many entries in each row."""
    lengths = np.concatenate([np.full(len(block), block.shape[1]) for block in columns])
    starts = np.r_[0, lengths.cumsum()].astype(np.int32)
    indices = np.concatenate([block.ravel() for block in columns]).astype(np.int32)

    def build(*values: Array) -> Any:
        data = np.concatenate([block.ravel() for block in values])
        return sparse.csr_array((data, indices.copy(), starts.copy()), shape=(lengths.size, n))

    return build


def pose_graph() -> Fit:
    """A robot's 2,000 poses in the plane from odometry and loop closures, a few of them false."""
    random, count = np.random.default_rng(21), 2000
    heading = np.cumsum(random.normal(0.06, 0.08, count))
    truth = np.c_[np.cos(heading).cumsum(), np.sin(heading).cumsum(), heading]
    close = KDTree(truth[:, :2]).query_pairs(2.0, output_type="ndarray")
    close = close[close[:, 1] - close[:, 0] > 20]
    close = close[np.lexsort(close.T)]
    close = close[random.permutation(len(close))[:1200]]
    i, j = np.r_[np.c_[np.arange(count - 1), np.arange(1, count)], close].T
    sigma = np.array([0.02, 0.02, 0.002])

    def relative(poses: Array) -> Array:
        dx, dy, turn = (poses[j] - poses[i]).T
        c, s = np.cos(poses[i, 2]), np.sin(poses[i, 2])
        return np.c_[c * dx + s * dy, c * dy - s * dx, turn]

    seen = relative(truth) + sigma * random.normal(size=(i.size, 3))
    false = count - 1 + np.flatnonzero(random.random(len(close)) < 0.02)
    seen[false, :2] += random.normal(0, 1, (false.size, 2))
    angle = truth[0, 2] + np.r_[0, seen[: count - 1, 2].cumsum()]
    moves = (seen[: count - 1, 0] + 1j * seen[: count - 1, 1]) * np.exp(1j * angle[:-1])
    path = truth[0, 0] + 1j * truth[0, 1] + np.r_[0, moves.cumsum()]
    columns = np.c_[3 * i[:, None] + np.arange(3), 3 * j[:, None] + np.arange(3)]
    build = _sparse_rows(3 * count, np.repeat(columns, 3, axis=0), np.arange(3)[:, None])

    def fun(x: Array) -> Array:
        errors = (relative(x.reshape(-1, 3)) - seen) / sigma
        return np.r_[errors.ravel(), (x[:3] - truth[0]) / sigma]

    def jac(x: Array) -> Any:
        poses = x.reshape(-1, 3)
        (u, v, _), c, s = relative(poses).T, np.cos(poses[i, 2]), np.sin(poses[i, 2])
        zero, one = np.zeros(i.size), np.ones(i.size)
        rows = [[-c, -s, v, c, s, zero], [s, -c, -u, -s, c, zero], [zero, zero, -one] + [zero] * 2]
        rows[2].append(one)
        return build(np.transpose(rows, (2, 0, 1)) / sigma[:, None], 1 / sigma)

    return Fit(fun, np.c_[path.real, path.imag, angle].ravel(), jac, loss="huber", f_scale=2.0)


def sensors() -> Fit:
    """The places of 3,000 sensors in a square, from ranges to neighbours and 60 surveyed ones."""
    random, count, sigma = np.random.default_rng(22), 3000, 0.2
    truth = random.uniform(0, 500, (count, 2))
    neighbours = KDTree(truth).query(truth, 11)[1][:, 1:]
    pairs = np.c_[np.repeat(np.arange(count), 10), neighbours.ravel()]
    i, j = np.unique(np.sort(pairs), axis=0).T
    ranges = np.linalg.norm(truth[i] - truth[j], axis=1) + random.normal(0, sigma, i.size)
    columns = np.c_[2 * i, 2 * i + 1, 2 * j, 2 * j + 1]
    build = _sparse_rows(2 * count, columns, np.arange(120)[:, None])

    def fun(x: Array) -> Array:
        places = x.reshape(-1, 2)
        errors = np.linalg.norm(places[i] - places[j], axis=1) - ranges
        return np.r_[errors, x[:120] - truth[:60].ravel()] / sigma

    def jac(x: Array) -> Any:
        apart = x.reshape(-1, 2)[i] - x.reshape(-1, 2)[j]
        apart /= sigma * np.linalg.norm(apart, axis=1, keepdims=True)
        return build(np.c_[apart, -apart], np.full(120, 1 / sigma))

    drift = 6 * np.sin(truth[:, ::-1] / 90) + random.normal(0, 0.3, truth.shape)
    return Fit(fun, np.clip(truth + drift, 0, 500).ravel(), jac, (0.0, 500.0))


def oscillator(n: int = 10_000) -> Fit:
    """The path and three constants of a forced Duffing oscillator, from its noisy positions."""
    random, steps, h = np.random.default_rng(23), n // 2 - 1, 0.05
    force, path = np.cos(1.2 * h * np.arange(steps)), np.zeros((steps, 2))
    kicks = random.normal(0, [0.001, 0.01], (steps, 2))
    for k in range(steps - 1):
        q, p = path[k]
        p += h * (-0.3 * p + q - q**3 + 0.5 * force[k])
        path[k + 1] = kicks[k] + (q + h * p, p)
    seen = path[:, 0] + random.normal(0, 0.1, steps)
    now, constants = 2 * np.arange(steps - 1)[:, None], 2 * steps + np.arange(3)
    pushed = np.c_[now + np.array([0, 1, 3]), np.tile(constants, (steps - 1, 1))]
    observed = 2 * np.arange(steps)[:, None]
    build = _sparse_rows(2 * steps + 3, now + np.array([0, 2, 3]), pushed, observed)

    def fun(x: Array) -> Array:
        (q, p), (damping, linear, cubic) = x[:-3].reshape(-1, 2).T, x[-3:]
        push = -damping * p + linear * q - cubic * q**3 + 0.5 * force
        moves, pushes = np.diff(q) - h * p[1:], np.diff(p) - h * push[:-1]
        return np.r_[moves / 0.001, pushes / 0.01, (q - seen) / 0.1]

    def jac(x: Array) -> Any:
        (q, p), (damping, linear, cubic) = x[:-5].reshape(-1, 2).T, x[-3:]
        one = np.ones(steps - 1)
        by_state = h * (3 * cubic * q * q - linear), (h * damping - 1) * one, one
        pushes = np.column_stack([*by_state, h * p, -h * q, h * q**3])
        return build(np.outer(one, [-1, 1, -h]) / 0.001, pushes / 0.01, np.full(steps, 10.0))

    return Fit(fun, np.r_[np.c_[seen, np.zeros(steps)].ravel(), 0.1, 0.5, 0.5], jac)


def diffraction() -> Fit:
    """Thirty pseudo-Voigt peaks on a sloping background, in counts. J is dense."""
    random, peaks = np.random.default_rng(24), 30
    angle = np.linspace(10, 80, 3000)[:, None]
    centres = np.linspace(13, 77, peaks) + random.uniform(-0.8, 0.8, peaks)
    heights, widths = random.lognormal(7, 1, peaks), random.uniform(0.1, 0.3, peaks)

    def parts(x: Array) -> tuple[Array, ...]:
        height, centre, width, share = x[:-2].reshape(4, peaks)
        z = (angle - centre) / width
        return height, width, share, z, 1 / (1 + z * z), np.exp(-np.log(2) * z * z)

    def model(x: Array) -> Array:
        height, _, share, _, lorentz, gauss = parts(x)
        return (gauss + share * (lorentz - gauss)) @ height + x[-2] + x[-1] * angle[:, 0]

    counts = random.poisson(model(np.r_[heights, centres, widths, random.random(peaks), 200, -1]))
    weight = 1 / np.sqrt(counts)

    def jac(x: Array) -> Array:
        height, width, share, z, lorentz, gauss = parts(x)
        slope = 2 * z * height / width * (share * lorentz**2 + (1 - share) * np.log(2) * gauss)
        shape, by_share = gauss + share * (lorentz - gauss), height * (lorentz - gauss)
        return weight[:, None] * np.c_[shape, slope, slope * z, by_share, angle**0, angle]

    guessed = centres + random.normal(0, 0.05, peaks)
    x0 = np.r_[np.full(peaks, 1000.0), guessed, np.repeat([0.2, 0.5], peaks), 100, 0]
    lower = np.r_[np.repeat([0, 10, 0.02, 0], peaks), -np.inf, -np.inf]
    upper = np.r_[np.repeat([np.inf, 80, 1, 1], peaks), np.inf, np.inf]
    return Fit(lambda x: weight * (model(x) - counts), x0, jac, (lower, upper))


def phase_retrieval() -> Fit:
    """A real image of 96² pixels from the moduli of four coded transforms. J is an operator."""
    random, k = np.random.default_rng(25), 96
    u, v = np.meshgrid(*[np.linspace(-1, 1, k)] * 2)
    image = 1 + np.cos(5 * u * v) * (u * u + v * v < 0.7) + 0.5 * (abs(u - 0.2) < 0.1)
    masks = np.exp(2j * np.pi * random.random((4, k, k)))

    def waves(x: Array) -> Any:
        return fft.fft2(masks * x.reshape(k, k), norm="ortho")

    seen = abs(waves(image)) + random.normal(0, 0.05, masks.shape)

    def jac(x: Array) -> LinearOperator:
        phase = waves(x)
        phase /= abs(phase)

        def forward(change: Array) -> Array:
            return (phase.conj() * waves(change)).real.ravel()

        def backward(w: Array) -> Array:
            back = fft.ifft2(phase * w.reshape(masks.shape), norm="ortho")
            return (masks.conj() * back).real.sum(0).ravel()

        return LinearOperator((seen.size, k * k), forward, backward, dtype=float)

    return Fit(lambda x: (abs(waves(x)) - seen).ravel(), np.ones(k * k), jac, loss="soft_l1")


def tomography() -> Fit:
    """An attenuation of 64² pixels, which may not be negative, from transmitted counts."""
    random, k, views = np.random.default_rng(26), 64, 40
    u, v = (a.ravel() for a in np.meshgrid(*[np.linspace(-1, 1, k)] * 2))
    body = 0.02 * (u * u + 1.5 * v * v < 0.7) + 0.03 * ((u - 0.3) ** 2 + v * v < 0.04)
    turns, bins = np.linspace(0, np.pi, views, endpoint=False)[:, None], 3 * k // 2
    place = (u * np.cos(turns) + v * np.sin(turns)) * (k - 1) / 2 + bins / 2
    ray, share = place.astype(int) + bins * np.arange(views)[:, None], place % 1
    places = np.r_[ray, ray + 1].ravel(), np.tile(np.arange(k * k), 2 * views)
    rays = sparse.csr_array((np.r_[1 - share, share].ravel(), places), (views * bins, k * k))
    line, eye = sparse.csr_array(np.diff(np.eye(k), axis=0)), sparse.eye_array(k)
    smooth = 150 * sparse.vstack([sparse.kron(line, eye), sparse.kron(eye, line)], format="csr")
    root = np.sqrt(random.poisson(1e4 * np.exp(-rays @ body)))
    rays_back, smooth_back = rays.T.tocsr(), smooth.T.tocsr()

    def fun(x: Array) -> Array:
        return np.r_[2 * (100 * np.exp(rays @ x / -2) - root), smooth @ x]

    def jac(x: Array) -> LinearOperator:
        slope = -100 * np.exp(rays @ x / -2)

        def forward(change: Array) -> Array:
            return np.r_[slope * (rays @ change.ravel()), smooth @ change.ravel()]

        def backward(w: Array) -> Array:
            on_rays, on_edges = np.split(w.ravel(), [root.size])
            return rays_back @ (slope * on_rays) + smooth_back @ on_edges

        return LinearOperator((root.size + smooth.shape[0], k * k), forward, backward, dtype=float)

    return Fit(fun, np.full(k * k, 0.005), jac, (0.0, np.inf))


FITS: dict[str, Callable[[], Fit]] = {
    "pose graph": pose_graph,
    "sensors": sensors,
    "oscillator": oscillator,
    "diffraction": diffraction,
    "phase retrieval": phase_retrieval,
    "tomography": tomography,
}
