"""Ill-conditioned nonconvex energies on grids, a mesh and a tree, in scrambled order.

Each node holds one variable and each edge is a spring that stiffens as it stretches:

    f(x) = Σ_edges k (d²/2 + d⁴/4) + Σ_nodes (m (x² − 1)²/4 − load x),   d = xᵢ − xⱼ.

The stiffnesses k are log-uniform over four decades. The double wells are weak beside them, so the
Hessian is close to a weighted graph Laplacian, and is indefinite near the start.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import Delaunay

from negcurv.backend.compiled import Array, kernel
from negcurv.problems.problem import Model, Problem

_DECADES = 4
# The depth of a well and the size of a load, beside a median stiffness of 1.
_WELL, _LOAD = 1e-3, 1e-2


def _grid(n: int, dimensions: int) -> Any:
    side = round(n ** (1 / dimensions))
    nodes = np.arange(side**dimensions).reshape((side,) * dimensions)
    lines = [np.moveaxis(nodes, axis, 0) for axis in range(dimensions)]
    return np.hstack([[line[:-1].ravel(), line[1:].ravel()] for line in lines])


def _triangulation(n: int) -> Any:
    corners = Delaunay(np.random.default_rng(0).random((n, 2))).simplices
    sides = np.vstack([corners[:, pair] for pair in ([0, 1], [1, 2], [0, 2])])
    return np.unique(np.sort(sides), axis=0).T.copy()  # Another layout would be compiled anew.


def _tree(n: int) -> Any:
    # Each node hangs from an earlier one, chosen uniformly.
    children = np.arange(1, n)
    return np.array([np.random.default_rng(0).integers(children), children])


#: The edges of each graph for about n nodes, and the n that the benchmark uses.
GRAPHS: dict[str, tuple[Callable[[int], Any], int]] = {
    "grid-2d": (lambda n: _grid(n, 2), 22_500),
    "grid-3d": (lambda n: _grid(n, 3), 13_824),
    "mesh": (_triangulation, 12_000),
    "tree": (_tree, 5_000),
}


def energy(name: str, n: int | None = None) -> Problem:
    """Return the energy on one of the `GRAPHS`.

    Parameters
    ----------
    name : {"grid-2d", "grid-3d", "mesh", "tree"}
    n : int, optional
        About how many variables it has. The default is the benchmark's.

    Returns
    -------
    Problem
    """
    graph, usual = GRAPHS[name]
    edges, random = graph(n or usual), np.random.default_rng(1)
    n = int(edges.max()) + 1
    ends = random.permutation(n).astype(np.uint32)[edges]
    stiffness = 10 ** (_DECADES * (random.random(ends.shape[1]) - 0.5))
    load = _LOAD * random.standard_normal(n)
    model = Model(
        0.1 * random.standard_normal(n),
        lambda x: _value(x, ends, stiffness, load),
        lambda x: _gradient(x, ends, stiffness, load),
        lambda x: (ends, stiffness * (1 + 3 * (x[ends[0]] - x[ends[1]]) ** 2)),
        _product,
    )
    return model.as_problem(name, "builtin")


@kernel
def _value(x: Array, ends: Any, stiffness: Array, load: Array) -> float:
    total = 0.0
    for e in range(stiffness.size):
        square = (x[ends[0, e]] - x[ends[1, e]]) ** 2
        total += stiffness[e] * square * (0.5 + 0.25 * square)
    for i in range(x.size):
        total += _WELL * (x[i] ** 2 - 1) ** 2 / 4 - load[i] * x[i]
    return total


@kernel
def _gradient(x: Array, ends: Any, stiffness: Array, load: Array) -> Array:
    g = np.empty(x.size)
    for i in range(x.size):
        g[i] = _WELL * x[i] * (x[i] ** 2 - 1) - load[i]
    for e in range(stiffness.size):
        d = x[ends[0, e]] - x[ends[1, e]]
        force = stiffness[e] * d * (1 + d * d)
        g[ends[0, e]] += force
        g[ends[1, e]] -= force
    return g


@kernel
def _product(x: Array, v: Array, out: Array, state: tuple) -> Array:
    ends, tangent = state
    for i in range(x.size):
        out[i] = _WELL * (3 * x[i] ** 2 - 1) * v[i]
    for e in range(tangent.size):
        force = tangent[e] * (v[ends[0, e]] - v[ends[1, e]])
        out[ends[0, e]] += force
        out[ends[1, e]] -= force
    return out
