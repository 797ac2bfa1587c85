"""Which numbers of variables a problem can have."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

from negcurv.problems.errors import ProblemError


@dataclass(frozen=True)
class SizeRange:
    """The sizes ``n_of(k)`` for k from `least` to `most` by `stride`; `n_of` is increasing.

    `parameter` is the name of k in the problem's SIF file, if it has one.
    """

    words: str
    least: int
    n_of: Callable[[int], int] = int
    parameter: str | None = None
    most: int | None = None
    stride: int = 1

    def within(self, min_n: int | None, max_n: int | None, default: int) -> int | None:
        """Return the least size from `min_n` up, or the nearest to `default`, up to `max_n`."""
        wanted = min_n or min(default, max_n or default)
        valid = range(
            self.least, (self.most or max(wanted, self.least) + self.stride) + 1, self.stride
        )
        place = bisect_left(valid, wanted, key=self.n_of)
        nearest = valid[place : place + 1] if min_n else valid[max(place - 1, 0) : place + 1]
        return max((n for n in map(self.n_of, nearest) if n <= (max_n or n)), default=None)

    def index_of(self, name: str, n: int) -> int:
        """Return the k that gives `n` variables, or raise an error with the nearest sizes."""
        last = self.most or max(n, self.least) + self.stride
        valid = range(self.least, last + 1, self.stride)
        place = bisect_left(valid, n, key=self.n_of)
        if place < len(valid) and self.n_of(valid[place]) == n:
            return valid[place]
        nearest = " or ".join(f"n = {self.n_of(k)}" for k in valid[max(place - 1, 0) : place + 1])
        raise ProblemError(f"{name} cannot have n = {n} (sizes: {self.words}). Try {nearest}.")


def at_least(least: int, parameter: str | None = "N") -> SizeRange:
    """Return every size from `least` up."""
    return SizeRange(f"{least} or more" if least > 1 else "any", least, parameter=parameter)


def between(least: int, most: int) -> SizeRange:
    """Return every size from `least` to `most`."""
    return SizeRange(f"{least} to {most}" if most > least else f"{least} only", least, most=most)


def multiples(
    step: int, parameter: str | None = None, least: int = 1, most: int | None = None
) -> SizeRange:
    """Return the sizes ``step * k``."""
    words = "even" if step == 2 else f"multiples of {step}"
    words += f" from {step * least}" if least > 1 else ""
    words += f" up to {step * most}" if most else ""
    return SizeRange(words, least, lambda k: step * k, parameter, most)


def squares(least: int, parameter: str | None = None) -> SizeRange:
    """Return the sizes k²."""
    return SizeRange(f"squares from {least**2}", least, lambda k: k * k, parameter)
