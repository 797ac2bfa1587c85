"""Which sizes a SIF file can have, and the parameters that give each."""

import math
from bisect import bisect_left
from collections.abc import Iterable, Mapping
from fractions import Fraction
from functools import cache, partial
from itertools import chain

import numpy as np

from negcurv.problems.cutest.cards import Undecodable, parse
from negcurv.problems.cutest.outline import Outline, declarations, has_constraints, outline
from negcurv.problems.cutest.sif import LARGEST_INTEGER, SifFile
from negcurv.problems.errors import ProblemError
from negcurv.problems.parameters import Parameters

# n is taken to be a cubic in the size parameter if it is one on these values, or on the next odd
# ones. They are small, since a mesh in three dimensions grows fast.
_SAMPLES = range(6, 16, 2)
# A large size is checked on a stand-in with about this many variables. That is beyond the widest
# band (30) and the longest table of data (50) in CUTEst's unconstrained problems.
_STAND_IN = 60
_PERIOD = 12  # the stand-in has the same remainders by 2, 3, 4 and 6


class FileSizes:
    """The sizes of one file, as its size parameter k varies and the `given` parameters are held.

    Attributes
    ----------
    parameter : str or None
        The name of k, if the file has one.
    bounded, constrained : bool
        Whether the problem has bounds, and other constraints, going by a small instance.

    Raises
    ------
    Undecodable
        If the file's declarations cannot be read.
    """

    def __init__(self, sif: SifFile, given: Mapping[str, float] | None = None) -> None:
        self._sif, self._given = sif, dict(given or {})
        self._cards = parse(sif.lines)
        self._declarations = declarations(self._cards)
        self._count = cache(partial(self._variables, whole=False))
        self._whole = cache(partial(self._variables, whole=True))
        self._ratios: dict[str, Fraction] = {}
        self.parameter: str | None = None
        listed = {key: sif.listed(key) for key in sif.kinds if key not in self._given}
        listed = {key: values for key, values in listed.items() if values}
        small = {key: min(values[-1], _SAMPLES[0]) for key, values in listed.items()}
        base = self._outline(small)
        self.bounded = base.bounded
        self.constrained = base.has_integers or has_constraints(self._cards)
        growth = {key: self._outline(small | {key: 2 * small[key] + 2}).n for key in listed}
        sizing = [key for key in listed if growth[key] > base.n]
        if sizing:
            self._choose_parameter(listed, sizing)
        if not self.constrained and (not sizing or self._elements_add_variables()):
            self._declarations = declarations(self._cards, uses=True)
            self._count.cache_clear()

    def _choose_parameter(self, listed: dict[str, list[int]], sizing: list[str]) -> None:
        self.parameter = max(sizing, key=lambda key: (len(listed[key]), listed[key][-1]))
        own = listed.pop(self.parameter)
        # Another parameter follows k if the file lists a value of it for each value of k, and it
        # is another side of the mesh or a constant multiple of k.
        for key, values in listed.items():
            ratios = {Fraction(value, k) for value, k in zip(values, own, strict=False)}
            if len(values) == len(own) and (key in sizing or len(ratios) == 1 < len(own)):
                self._ratios[key] = Fraction(values[-1], own[-1])

    def _elements_add_variables(self) -> bool:
        """Tell whether the file uses undeclared variables at all sizes, not only at small ones."""
        k = self._stand_in(self._default(), self._small())
        added = self._whole(k) - self.n_of(k)
        return 0 < added <= self._whole(k + self._period()) - self.n_of(k + self._period())

    def default_n(self) -> int:
        """Return the size that the file has as it stands."""
        k = self._default()
        small = self.parameter and k == self._stand_in(k, self._small())
        return max(self.n_of(k), self._whole(k) if small else 0)

    def values(self, k: int) -> Parameters:
        """Return the parameters to set for this k, the given ones included."""
        if self.parameter is None:
            return dict(self._given)
        following = {key: math.ceil(ratio * k) for key, ratio in self._ratios.items()}
        changed = {key: v for key, v in following.items() if v != self._sif.default(key)}
        return {self.parameter: k, **changed, **self._given}

    def n_of(self, k: int) -> int:
        """Return the number of free variables for this k."""
        if self.parameter is None or k <= _SAMPLES[-1] + 1:
            return self._count(k)
        counts = np.array([self._count(sample + k % 2) for sample in _SAMPLES])
        *differences, fourth = (int(np.diff(counts, order)[0]) for order in range(len(counts)))
        if fourth:
            return self._count(k)
        steps = (k - _SAMPLES[0]) // 2  # Newton's forward formula
        return sum(math.comb(steps, order) * each for order, each in enumerate(differences))

    def at_least(self, n: int) -> int | None:
        """Return the valid k with the fewest variables that are at least `n`."""
        first = self._first_reaching(n)
        # A file may need k to reach another of its parameters.
        starts = [first, *(value for value in self._others() if value > first)]
        found = self._first_valid(k for start in starts for k in range(start, start + _STAND_IN))
        return found if found and self.n_of(found) >= n else None

    def at_most(self, n: int) -> int | None:
        """Return the valid k with the most variables that are at most `n`."""
        last = self._first_reaching(n + 1) - 1
        small = min(last, self._small() + _PERIOD)
        found = self._first_valid(chain(range(last, last - _PERIOD, -1), range(small, 0, -1)))
        return found if found and self.n_of(found) <= n else None

    def values_for(self, n: int) -> Parameters:
        """Return the parameters that give `n` variables, or raise an error with the nearest."""
        above = self.at_least(n)
        if above and self.n_of(above) == n:
            return self.values(above)
        nearest = [f"n = {self.n_of(k)}" for k in (self.at_most(n), above) if k]
        advice = f"Try {' or '.join(nearest)}." if nearest else "Check its other parameters."
        raise ProblemError(f"{self._sif.name} cannot have n = {n}. {advice}")

    def _first_reaching(self, n: int) -> int:
        if self.parameter is None:
            return 1 if self.n_of(1) >= n else 2
        high = 2
        while self.n_of(high) < n and high < LARGEST_INTEGER:
            high *= 2
        return 1 + bisect_left(range(1, high), n, key=self.n_of)

    def _first_valid(self, candidates: Iterable[int]) -> int | None:
        return next((k for k in candidates if k > 0 and self._is_valid(k)), None)

    def _is_valid(self, k: int) -> bool:
        if self.parameter is None:
            return k == 1
        if not self._sif.allows(self.parameter, k):
            return False
        # A file may need more variables than the stand-in has, but not more than its default or a
        # few times another of its parameters.
        needs = (0, self._default(), 4 * max(self._others(), default=0))
        stand_ins = (self._stand_in(k, max(need, self._small())) for need in needs)
        return any(self._whole(each) == self.n_of(each) > 0 for each in stand_ins)

    def _default(self) -> int:
        return self._sif.default(self.parameter) if self.parameter else 1

    def _others(self) -> list[int]:
        """Return the values of the integer parameters that do not vary with k, in order."""
        held = [key for key in self._sif.kinds if key not in (self.parameter, *self._ratios)]
        keys = filter(self._sif.listed, held if self.parameter else ())
        return sorted(int(self._given.get(key, self._sif.default(key))) for key in keys)

    def _small(self) -> int:
        return self._first_reaching(_STAND_IN)

    def _period(self) -> int:
        return _PERIOD if self._small() > _PERIOD else 2

    def _stand_in(self, k: int, least: int) -> int:
        """Return the first value from `least` up with the remainders of k, or k if that is less."""
        return min(k, least + (k - least) % self._period())

    def _outline(self, values: Mapping[str, float], *, whole: bool = False) -> Outline:
        cards = self._cards if whole else self._declarations
        return outline(cards, {**values, **self._given}, whole=whole)

    def _variables(self, k: int, *, whole: bool) -> int:
        try:
            if whole:  # Bounds that run out of data show long before the groups are all read.
                outline(self._declarations, self.values(k), whole=True)
            return self._outline(self.values(k), whole=whole).n
        except Undecodable:
            return 0
