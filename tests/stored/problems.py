"""The calls that wrote the files in this folder, with version 0.3.0. Never change them.

``python tests/stored/problems.py FOLDER`` writes such files with the installed version.
"""

import pickle
import sys
from pathlib import Path

import numpy as np

import negcurv

N = 48
# Under this order, neighbours in the chain lie far apart in x.
SCATTERED = np.arange(N) * 7 % N
MEMORIES = {
    "band": {"preconditioner": "banded"},
    "sparse": {"preconditioner": "sparse", "order": SCATTERED},
    "pairs": {"preconditioner": "lbfgs"},
}


def chain(load=1.0, x0=None, order=None, **options):
    """Minimize the energy of a chain of stiffening springs, clamped at both ends."""
    order = np.arange(N) if order is None else order
    stretch = np.diff(np.eye(N)[order], axis=0, prepend=0, append=0)
    force = load * np.cos(np.arange(N)) / 10 + load / N

    def fun(x):
        strain = stretch @ x
        return np.sum(strain**2 / 2 + strain**4 / 4) - force @ x[order]

    def jac(x):
        strain = stretch @ x
        return (strain + strain**3) @ stretch - force @ np.eye(N)[order]

    def hessp(x, v):
        return ((1 + 3 * (stretch @ x) ** 2) * (stretch @ v)) @ stretch

    x0 = np.zeros(N) if x0 is None else x0
    return negcurv.minimize(fun, x0, jac=jac, hessp=hessp, **options)


def complex_matrix():
    """Return the result for a complex matrix, whose layout its `hess_inv` takes along."""
    target = np.array([[1 + 2j, 3], [-1j, -4]])
    return negcurv.minimize(
        lambda z: np.sum(np.abs(z - target) ** 2),
        np.zeros((2, 2), complex),
        jac=lambda z: 2 * (z - target),
        return_all=True,
    )


def write(folder):
    results = {"flat": chain(bounds=[(None, 4.0)] * N), "complex": complex_matrix()}
    (folder / "results.pkl").write_bytes(pickle.dumps(results))
    for name, options in MEMORIES.items():
        warm = negcurv.WarmStart()
        x = chain(warm_start=warm, **options).x
        (folder / f"warm-{name}.pkl").write_bytes(pickle.dumps({"warm": warm, "x": x}))
        steps = 40 if name == "pairs" else 2
        chain(checkpoint=folder / f"checkpoint-{name}.npz", maxiter=steps, **options)


if __name__ == "__main__":
    write(Path(sys.argv[1]))
