"""The settings of a run: checked, with the method's and the preset's defaults filled in."""

import difflib
import functools
import math
import numbers
from collections.abc import Collection
from enum import IntEnum
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from negcurv import tuning
from negcurv.methods import FINDERS, METHODS
from negcurv.tuning import Tuning

Keywords: TypeAlias = dict[str, Any]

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


class Streams(dict[Stream, np.random.Generator]):
    """The random numbers of one run. Each stream is seeded when it is first used."""

    def __init__(self, options: Options, offset: int):
        self._options, self._offset = options, offset

    def __missing__(self, stream: Stream) -> np.random.Generator:
        return self.setdefault(stream, self._options.generator(stream, self._offset))


def resolve(**given: Any) -> Options:
    """Check those arguments of `minimize` that are settings. What is given wins over the preset."""
    method = _choice(given, "method", METHODS, "adaptive")
    row = METHODS[method]
    paper = _choice(given, "preset", ("paper",)) is not None
    directions = _choice(given, "directions", DIRECTIONS, row.directions if paper else "krylov")
    preconditioner = _preconditioner(given, None if paper else "auto", directions)
    checks, quick = _curvature_check(given, row.checks_curvature or not paper)
    vectors = LEAST_VECTORS if paper and preconditioner is None else None
    gtol = _amount(given, "gtol", _amount(given, "tol"))
    if not isinstance(seed := given.get("seed", 0), np.random.Generator):
        seed = _count(given, "seed", seed)
    if not (max_step := _amount(given, "max_step", math.inf)):
        raise ValueError("max_step must be positive, not 0")
    if (norm := _amount(given, "norm", 2.0, least=-math.inf)) not in (2, math.inf):
        raise ValueError(f"norm must be 2 or numpy.inf, not {norm!r}")

    return Options(
        method=method,
        tuning=tuning.PAPER if paper else tuning.DEFAULT,
        directions=directions,
        memory=_count(given, "memory", row.memory),
        gtol=1e-5 if gtol is None else gtol,
        unit_free=gtol is None and not paper,
        norm=norm,
        max_step=max_step,
        maxfun=_limit(given, "maxfun", math.inf, least=1),
        check_curvature=checks,
        preconditioner=preconditioner,
        hess_sparsity=given.get("hess_sparsity"),
        maxiter=_limit(given, "maxiter"),
        max_time=_amount(given, "max_time", math.inf),
        max_products=_limit(given, "max_products", math.inf),
        max_vectors=_count(given, "max_vectors", vectors, least=LEAST_VECTORS),
        threads=_count(given, "threads", 0, least=1),
        seed=seed,
        ftol=_amount(given, "ftol"),
        xtol=_amount(given, "xtol"),
        maxcor=_count(given, "maxcor", least=1),
        maxls=_count(given, "maxls", least=1),
        quick_check=quick,
    )


def suggest(word: str, known: Collection[str]) -> str:
    """Return a sentence that names the nearest of the `known` words, if one is near."""
    near = difflib.get_close_matches(word, list(known), 1)
    return f" Did you mean {near[0]!r}?" if near else ""


def _preconditioner(given: Keywords, default: str | None, directions: str) -> Any:
    if (value := given.get("preconditioner", DEFAULT)) is DEFAULT:
        return default
    if value is None:
        return None
    if isinstance(value, str):
        value = _choice(given, "preconditioner", PRECONDITIONERS)
        if value == "auto":
            return value
    elif not any(hasattr(value, name) for name in ("__call__", "matvec", "__len__")):
        raise TypeError("preconditioner must be a name, None, an operator, or a function of x")
    if directions != "krylov":
        raise ValueError(f"preconditioner needs directions='krylov', not {directions!r}")
    return value


def _curvature_check(given: Keywords, default: bool) -> tuple[bool, bool]:
    """Return whether curvature is checked, and whether the check is the quick one."""
    if (value := given.get("check_curvature")) is None:
        return default, False
    if isinstance(value, str) and value.lower() == "quick":
        return True, True
    if not isinstance(value, numbers.Integral | np.bool_):
        raise TypeError(f"check_curvature must be True, False or 'quick', not {value!r}")
    return bool(value), False


def _choice(given: Keywords, name: str, known: Collection[str], default: Any = None) -> Any:
    if (value := given.get(name)) is None:
        return default
    if isinstance(value, str) and value.lower() in known:
        return value.lower()
    listed = ", ".join(map(repr, known))
    raise ValueError(f"{name} must be one of {listed}, not {value!r}.{suggest(str(value), known)}")


def _amount(given: Keywords, name: str, default: Any = None, least: float = 0) -> Any:
    if (value := given.get(name)) is None:
        return default
    # The test for an abstract class is slow, so the usual types come first.
    kind = type(value)
    if kind not in (float, int) and (kind is bool or not isinstance(value, numbers.Real)):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not value >= least:  # type: ignore[operator]
        raise ValueError(f"{name} must be at least {least}, not {value!r}")
    return float(value) if not isinstance(value, int) or value < 1e300 else math.inf


def _count(given: Keywords, name: str, default: Any = None, least: int = 0) -> Any:
    if (value := given.get(name)) is None:
        return default
    if not (_amount(given, name, least=least).is_integer() or isinstance(value, int)):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(value)


def _limit(given: Keywords, name: str, default: Any = None, least: int = 0) -> Any:
    return math.inf if _amount(given, name) == math.inf else _count(given, name, default, least)
