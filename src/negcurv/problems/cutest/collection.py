"""The problems of the installed collection that negcurv takes, and the sizes they can have."""

import re
from pathlib import Path
from typing import NamedTuple

from negcurv.problems.cutest import installation
from negcurv.problems.cutest.cards import Undecodable
from negcurv.problems.cutest.scaling import FileSizes
from negcurv.problems.cutest.sif import SifFile
from negcurv.problems.errors import ProblemError
from negcurv.problems.parameters import Parameters

_CLASSIFICATION = re.compile(rb"^\*\s*classification\s+([A-Z][A-Z][RI]\d\S*)", re.I | re.M)
_HEAD = 16_000  # bytes that hold a file's opening comments
# Unconstrained, fixed variables only, and bounds. The file itself tells which of these it is.
_CANDIDATES = "UXB"


class Listed(NamedTuple):
    """A problem at one size, with the SIF parameters that give it."""

    name: str
    n: int
    params: Parameters
    size_parameter: str | None
    classification: str | None
    bounded: bool


def solvable(min_n: int | None = None, max_n: int | None = None) -> list[Listed]:
    """List the problems with no constraint but bounds that can have a size in this range.

    Nothing is compiled. Each has its least valid size from `min_n` up. Without `min_n` it has the
    file's own size, or the greatest up to `max_n` if that is less.
    """
    found = (_listed(path, min_n, max_n) for _, path in sorted(installation.files().items()))
    return [problem for problem in found if problem]


def _listed(path: Path, min_n: int | None, max_n: int | None) -> Listed | None:
    try:
        with path.open("rb") as file:
            match = _CLASSIFICATION.search(file.read(_HEAD))
        classification = match[1].decode("latin-1") if match else None
        if classification and classification[1].upper() not in _CANDIDATES:
            return None
        scaling = FileSizes(SifFile(path))
    except (OSError, ProblemError, Undecodable):
        return None
    if scaling.constrained:
        return None
    k = scaling.at_least(min_n or scaling.default_n())
    if max_n and not min_n and (k is None or scaling.n_of(k) > max_n):
        k = scaling.at_most(max_n)
    if k is None or (max_n and scaling.n_of(k) > max_n):
        return None
    size = scaling.n_of(k), scaling.values(k), scaling.parameter
    return Listed(path.stem, *size, classification, scaling.bounded)
