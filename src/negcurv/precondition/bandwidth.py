"""A guess at the shape of H, from one product."""

from typing import NamedTuple

import numpy as np

from negcurv.hessian.operator import Hessian

# Enough columns to see every one of a repeating block.
_WINDOW = 12
_MAX_FULL_ROWS = 4


# Pickled warm starts name this class and its module.
class BandStructure(NamedTuple):
    """A band of half-width `width`, and the full rows and columns listed in `border`."""

    width: int
    border: tuple[int, ...] = ()


def detect_band(hessian: Hessian, attempt: int, max_rows: int) -> BandStructure | None:
    """Return the shape that a few neighbouring columns suggest, if it fits in `max_rows` rows.

    Each `attempt` looks at other columns.
    """
    space = hessian.space
    max_width = min(max_rows - 1, space.size // 4)
    if max_width < 0:
        return None
    length = min(_WINDOW, max(space.size // 4, 1))
    # Multiples of the golden ratio spread evenly.
    first = int((space.size - length) * ((0.5 + 0.618034 * attempt) % 1)) - space.offset
    last = first + length - 1
    v = np.zeros(space.n)
    window = np.arange(max(first, 0), min(last + 1, space.n))
    v[window] = np.sqrt(window + (2.0 - first))  # Unequal, so that columns do not cancel.
    image = hessian.product(v)
    rows = np.flatnonzero(np.abs(image, out=v) > hessian.noise * space.norm(image))
    if space.total(rows.size) > length + 2 * max_width + _MAX_FULL_ROWS:
        return None
    # Only the outermost rows can bound the band, or go to its border.
    outer = {*rows[: _MAX_FULL_ROWS + 1].tolist(), *rows[-_MAX_FULL_ROWS - 1 :].tolist()}
    distances = sorted(((max(first - row, row - last, 0), row) for row in outer), reverse=True)
    distances.append((0, 0))

    if space.distributed:
        shape = BandStructure(int(space.largest(distances[0][0])))
    else:
        # A row goes to the border if that narrows the band by more than it costs.
        costs = [width + 3 * k for k, (width, _) in enumerate(distances[: _MAX_FULL_ROWS + 1])]
        full = costs.index(min(costs))
        shape = BandStructure(distances[full][0], tuple(row for _, row in distances[:full]))
    return shape if shape.width + len(shape.border) <= max_width else None
