"""The settings of a run: checked, with the method's and the preset's defaults filled in."""

import difflib
import functools
import math
from collections.abc import Collection
from enum import IntEnum
from numbers import Integral, Real
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISeedSequence

from negcurv import tuning
from negcurv.methods import FINDERS, METHODS
from negcurv.tuning import Tuning

PRECONDITIONERS = ("auto", "lbfgs", "banded", "sparse")
#: The most variables for which H may be built as a matrix.
DENSE_LIMIT = 2000
#: Vectors of length n that any run needs.
LEAST_VECTORS = 14

# The options that are numbers, each with its least value. A limit is a count or infinity.
_AMOUNTS = dict(gtol=0, tol=0, ftol=0, xtol=0, max_step=0, max_time=0, norm=-math.inf)
_COUNTS = dict(memory=0, seed=0, threads=1, maxcor=1, maxls=1, max_vectors=LEAST_VECTORS)
_LIMITS = dict(maxiter=0, maxfun=1, max_products=0)
_LEAST = _AMOUNTS | _COUNTS | _LIMITS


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
    preconditioner: Any
    check_curvature: bool
    #: Whether the curvature check has the small budget of check_curvature="quick".
    quick_check: bool
    #: Whether success also needs the test without units, because the user gave no tolerance.
    unit_free: bool
    hess_sparsity: Any
    memory: int
    gtol: float
    seed: Any
    max_vectors: int | None = None
    norm: float = 2.0
    max_step: float = math.inf
    maxiter: float | None = None
    maxfun: float = math.inf
    max_time: float = math.inf
    max_products: float = math.inf
    threads: int = 0
    ftol: float | None = None
    xtol: float | None = None
    maxcor: int | None = None
    maxls: int | None = None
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
    method = _choice("method", given.get("method"), METHODS) or "adaptive"
    row, paper = METHODS[method], _choice("preset", given.get("preset"), ("paper",)) is not None
    directions = _choice("directions", given.get("directions"), FINDERS)
    directions = directions or (row.directions if paper else "krylov")
    if (preconditioner := given.get("preconditioner", DEFAULT)) is DEFAULT:
        preconditioner = None if paper else "auto"
    elif preconditioner is not None:
        preconditioner = _preconditioner(preconditioner, directions)
    if (checks := given.get("check_curvature")) is None:
        checks = row.checks_curvature or not paper
    quick = isinstance(checks, str) and checks.lower() == "quick"
    if not (quick or isinstance(checks, bool | Integral | np.bool_)):
        raise TypeError(f"check_curvature must be True, False or 'quick', not {checks!r}")
    seed = given.pop("seed", 0)
    if not (seed is None or isinstance(seed, np.random.Generator)):
        seed = _number("seed", seed)

    numbers = {name: _number(name, given[name]) for name in _LEAST if given.get(name) is not None}
    gtol = numbers.pop("gtol", numbers.pop("tol", None))
    if numbers.get("max_step") == 0:
        raise ValueError("max_step must be positive, not 0")
    if numbers.get("norm") not in (None, 2, math.inf):
        raise ValueError(f"norm must be 2 or numpy.inf, not {numbers['norm']!r}")
    if paper and preconditioner is None:
        numbers.setdefault("max_vectors", LEAST_VECTORS)

    return Options(
        method=method,
        tuning=tuning.PAPER if paper else tuning.DEFAULT,
        directions=directions,
        preconditioner=preconditioner,
        check_curvature=bool(checks),
        quick_check=quick,
        unit_free=gtol is None and not paper,
        hess_sparsity=given.get("hess_sparsity"),
        memory=numbers.pop("memory", row.memory),
        gtol=1e-5 if gtol is None else gtol,
        seed=seed,
        **numbers,
    )


def suggest(word: str, known: Collection[str]) -> str:
    """Return a sentence that names the nearest of the `known` words, if one is near."""
    near = difflib.get_close_matches(word, list(known), 1)
    return f" Did you mean {near[0]!r}?" if near else ""


def _preconditioner(value: Any, directions: str) -> Any:
    if isinstance(value, str):
        value = _choice("preconditioner", value, PRECONDITIONERS)
        if value == "auto":
            return value
    elif not any(hasattr(value, name) for name in ("__call__", "matvec", "__len__")):
        raise TypeError("preconditioner must be a name, None, an operator, or a function of x")
    if directions != "krylov":
        raise ValueError(f"preconditioner needs directions='krylov', not {directions!r}")
    return value


def _choice(name: str, value: Any, known: Collection[str]) -> Any:
    if value is None or (isinstance(value, str) and value.lower() in known):
        return value and value.lower()
    listed = ", ".join(map(repr, known))
    raise ValueError(f"{name} must be one of {listed}, not {value!r}.{suggest(str(value), known)}")


def _number(name: str, value: Any) -> Any:
    # The test for an abstract class is slow, so the usual types come first.
    kind = type(value)
    if kind not in (float, int) and (kind is bool or not isinstance(value, Real)):
        raise TypeError(f"{name} must be a number, not {value!r}")
    if not value >= _LEAST[name]:
        raise ValueError(f"{name} must be at least {_LEAST[name]}, not {value!r}")
    amount = float(value) if not isinstance(value, int) or value < 1e300 else math.inf
    if name in _AMOUNTS or (name in _LIMITS and amount == math.inf):
        return amount
    if not (amount.is_integer() or isinstance(value, int)):
        raise ValueError(f"{name} must be a whole number, not {value!r}")
    return int(value)
