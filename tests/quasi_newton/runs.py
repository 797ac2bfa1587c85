"""Drives the L-BFGS matrix by hand."""

import numpy as np

from negcurv.backend.memory import plan_memory
from negcurv.backend.space import Space
from negcurv.evaluation.box import Box
from negcurv.evaluation.objective import Point
from negcurv.options import resolve
from negcurv.quasi_newton.lbfgs import Lbfgs


def matrix(n, bounds=None, shapes=(), saved=None, **options):
    space, settings = Space(n), resolve(**options)._replace(shapes=shapes)
    box = bounds and Box(*(np.full(n, side, float) for side in bounds))
    return Lbfgs(space, plan_memory(space, settings), settings, box, saved)


def point(function, x):
    f, g = function(x)
    at = Point(x, f)
    at.g = g
    return at


def quadratic(hessian, b):
    return lambda x: (x @ (hessian @ x) / 2 - b @ x, hessian @ x - b)


def descend(lbfgs, function, x0, steps, rtol=0.0, bounds=(-np.inf, np.inf), first=0.1):
    """Return the iterates of quasi-Newton steps that are halved until f falls."""
    path = [point(function, x0)]
    s, start = np.empty(x0.size), np.abs(path[0].g).max()
    while len(path) <= steps and np.abs((old := path[-1]).g).max() > rtol * start:
        if lbfgs.step(old, s) is None:
            s[:] = -first * (old.g / np.abs(old.g).max())
        while (new := point(function, np.clip(old.x + s, *bounds))).f > old.f + 1e-13 * abs(old.f):
            s /= 2
        lbfgs.update(old, new)
        path.append(new)
    return path


def dense(inverse, n):
    return np.array([inverse.external(unit) for unit in np.eye(n)])


def rotated(eigenvalues, seed=0):
    n = len(eigenvalues)
    rotation = np.linalg.qr(np.random.default_rng(seed).normal(size=(n, n)))[0]
    return rotation * eigenvalues @ rotation.T


def normal(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)
