"""The settings of a run: checked, with the method's and the preset's defaults filled in."""

import difflib
import functools
import math
import numbers
from collections.abc import Collection
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from negcurv import tuning
from negcurv.methods import FINDERS, METHODS
from negcurv.tuning import Tuning

DIRECTIONS = tuple(FINDERS)
PRECONDITIONERS = ("auto", "lbfgs", "banded", "sparse")
#: The most variables for which H may be built as a matrix.
DENSE_LIMIT = 2000
#: Vectors of length n that any run needs.
LEAST_VECTORS = 14


class Default:
    """The value of a keyword that was not given, where None has a meaning of its own."""

    def __repr__(self) -> str:
        return "<the preset's>"


DEFAULT: Any = Default()


class Stream(IntEnum):
    """The uses of random numbers, each of which has a stream of its own."""

    CHECK, AUDIT, NOISE = range(3)


# Sets our streams apart from a user's, whether seeded directly or spawned from the same seed.
_SPAWN_KEY = int.from_bytes(b"negc")


class _Seed(ISeedSequence):
    """A seed that keeps the state it has generated. Mixing it anew is much of a small solve."""

    def __init__(self, seed: int | None, stream: int, offset: int):
        sequence = np.random.SeedSequence(seed, spawn_key=(_SPAWN_KEY, stream, offset))
        self._generate = functools.cache(sequence.generate_state)

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> np.ndarray:
        return self._generate(n_words, dtype)


_kept_seed = functools.lru_cache(_Seed)


class Options(NamedTuple):
    """See `negcurv.minimize`."""

    method: str
    #: The preset, as the settings and constants that it stands for.
    tuning: Tuning
    directions: str
    memory: int
    gtol: float
    #: Whether success also needs the test without units, because the user gave no tolerance.
    unit_free: bool
    norm: float
    max_step: float
    maxfun: float
    check_curvature: bool
    preconditioner: Any
    hess_sparsity: Any
    maxiter: float | None
    max_time: float
    max_products: float
    max_vectors: int | None
    threads: int
    seed: Any
    ftol: float | None = None
    xtol: float | None = None
    maxcor: int | None = None
    maxls: int | None = None
    #: Whether the curvature check has the small budget of check_curvature="quick".
    quick_check: bool = False
    #: SciPy's `eps`, for each of the solver's variables. At most one of the two steps is set.
    difference_step: np.ndarray | None = None
    #: SciPy's `finite_diff_rel_step`, likewise.
    relative_difference_step: np.ndarray | None = None
    #: The shapes of the arrays that lie one after another in this rank's flat real vector.
    shapes: tuple[tuple[int, ...], ...] = ()

    def generator(self, stream: Stream, offset: int = 0) -> np.random.Generator:
        """Return random numbers from the seed, for the variables from `offset` on."""
        seed = self.seed
        if isinstance(seed, np.random.Generator):
            seed = int(seed.integers(2**63))
        sequence: Any = (_Seed if seed is None else _kept_seed)(seed, int(stream), offset)
        return np.random.Generator(np.random.PCG64(sequence))


def resolve(
    *,
    method: Any = "adaptive",
    preset: Any = None,
    directions: Any = None,
    memory: Any = None,
    gtol: Any = None,
    tol: Any = None,
    norm: Any = 2,
    max_step: Any = None,
    maxfun: Any = None,
    check_curvature: Any = None,
    preconditioner: Any = DEFAULT,
    hess_sparsity: Any = None,
    maxiter: Any = None,
    max_time: Any = None,
    max_products: Any = None,
    max_vectors: Any = None,
    threads: Any = None,
    seed: Any = 0,
    ftol: Any = None,
    xtol: Any = None,
    maxcor: Any = None,
    maxls: Any = None,
) -> Options:
    """Check the keywords of `minimize`. Those that were given win over the preset."""
    method = _choice("method", "adaptive" if method is None else method, METHODS)
    row = METHODS[method]
    paper = preset is not None and bool(_choice("preset", preset, ("paper",)))
    if directions is None:
        directions = row.directions if paper else "krylov"
    directions = _choice("directions", directions, DIRECTIONS)

    preconditioner = _preconditioner(preconditioner, paper, directions)
    checks, quick = _curvature_check(check_curvature, row.checks_curvature or not paper)
    if max_vectors is None and paper and preconditioner is None:
        max_vectors = LEAST_VECTORS
    if not isinstance(seed, np.random.Generator):
        seed = _count("seed", seed, None)
    if not (max_step := _amount("max_step", max_step, math.inf)):
        raise ValueError("max_step must be positive, not 0")

    return Options(
        method,
        tuning.PAPER if paper else tuning.DEFAULT,
        directions,
        _count("memory", memory, row.memory),
        _amount("gtol", gtol, _amount("tol", tol, 1e-5)),
        gtol is None and tol is None and not paper,
        _norm(norm),
        max_step,
        _limit("maxfun", maxfun, math.inf, 1),
        checks,
        preconditioner,
        hess_sparsity,
        _limit("maxiter", maxiter, None),
        _amount("max_time", max_time, math.inf),
        _limit("max_products", max_products, math.inf),
        _count("max_vectors", max_vectors, None, LEAST_VECTORS),
        _count("threads", threads, 0, 1),
        seed,
        _amount("ftol", ftol, None),
        _amount("xtol", xtol, None),
        _count("maxcor", maxcor, None, 1),
        _count("maxls", maxls, None, 1),
        quick,
    )


def suggest(word: str, known: Collection[str]) -> str:
    """Return a sentence that names the nearest of the `known` words, if one is near."""
    near = difflib.get_close_matches(word, list(known), 1)
    return f" Did you mean {near[0]!r}?" if near else ""


def _preconditioner(given: Any, paper: bool, directions: str) -> Any:
    if given is DEFAULT:
        return None if paper else "auto"
    if given is None:
        return None
    if isinstance(given, str):
        given = _choice("preconditioner", given, PRECONDITIONERS)
        if given == "auto":
            return given
    elif not any(hasattr(given, name) for name in ("__call__", "matvec", "__len__")):
        raise TypeError("preconditioner must be a name, None, an operator, or a function of x")
    if directions != "krylov":
        raise ValueError(f"preconditioner needs directions='krylov', not {directions!r}")
    return given


def _curvature_check(given: Any, default: bool) -> tuple[bool, bool]:
    """Return whether curvature is checked, and whether the check is the quick one."""
    if given is None:
        return default, False
    if isinstance(given, str) and given.lower() == "quick":
        return True, True
    if not isinstance(given, numbers.Integral | np.bool_):
        raise TypeError(f"check_curvature must be True, False or 'quick', not {given!r}")
    return bool(given), False


def _norm(given: Any) -> float:
    if (norm := _amount("norm", given, 2.0, -math.inf)) not in (2, math.inf):
        raise ValueError(f"norm must be 2 or numpy.inf, not {norm!r}")
    return norm


def _choice(name: str, value: Any, known: Collection[str]) -> str:
    if isinstance(value, str) and value.lower() in known:
        return value.lower()
    listed = ", ".join(map(repr, known))
    raise ValueError(f"{name} must be one of {listed}, not {value!r}.{suggest(str(value), known)}")


def _amount(name: str, value: Any, default: Any, least: float = 0) -> Any:
    if value is None:
        return default
    # The test for an abstract class is slow, so the usual types come first.
    kind = type(value)
    if (
        kind is not float
        and kind is not int
        and (kind is bool or not isinstance(value, numbers.Real))
    ):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not value >= least:  # type: ignore[operator]
        raise ValueError(f"{name} must be at least {least}, not {value!r}")
    return float(value) if not isinstance(value, int) or value < 1e300 else math.inf


def _count(name: str, value: Any, default: Any, least: int = 0) -> Any:
    if value is None:
        return default
    if not (_amount(name, value, None, least).is_integer() or isinstance(value, int)):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(value)


def _limit(name: str, value: Any, default: Any, least: int = 0) -> Any:
    if value is None:
        return default
    return math.inf if _amount(name, value, 0) == math.inf else _count(name, value, default, least)
