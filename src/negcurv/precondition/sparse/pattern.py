"""A pattern, ordered and coloured so that a few products give its values."""

import math
from typing import Any

import numpy as np
from scipy.sparse import csr_array, eye_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from negcurv.backend.compiled import kernel
from negcurv.backend.resumable import Resumable

# A row is dense if it has this many times the mean number of entries, and over √n.
_DENSE_ROW = 10


class Pattern(Resumable):
    """The lower triangle of a symmetric pattern, by columns, each with its diagonal first.

    The order is reverse Cuthill-McKee with the dense rows last. It leaves few entries in each
    column, and suits an incomplete factor. The variables in one column differ in colour, which is
    what substitution needs (Coleman and Moré, 1984).

    Parameters
    ----------
    nonzeros : sparse matrix of bool
        The entries, on either side of the diagonal or on both.
    coloured : bool, optional
        False spares the colouring, which only the reading of values from products needs.

    Attributes
    ----------
    order : ndarray
        The variable at each place.
    starts, rows : ndarray
        Column j has its entries in ``rows[starts[j] : starts[j + 1]]``, in rising order.
    colour : ndarray
        The colour of each place.
    sparse_rows : int
        The places before the dense rows.
    bandwidth : int
        The half-width of the band that holds those.
    """

    _kept = "n", "order", "starts", "rows", "colour", "colours", "sparse_rows", "bandwidth"

    def __init__(self, nonzeros: Any, coloured: bool = True):
        self.n = n = nonzeros.shape[0]
        graph = csr_array(nonzeros + nonzeros.T + eye_array(n, dtype=bool, format="csr"))
        dense = np.diff(graph.indptr) > max(_DENSE_ROW * graph.nnz / n, math.sqrt(n))
        others = np.flatnonzero(~dense).astype(np.int32)
        inner = graph[others][:, others] if dense.any() else graph
        order = others[reverse_cuthill_mckee(inner, symmetric_mode=True)]
        self.order = np.concatenate([order, np.flatnonzero(dense)], dtype=np.int32)
        self.sparse_rows = others.size
        del inner, order, others

        place = np.empty(n, dtype=np.int32)
        place[self.order] = np.arange(n, dtype=np.int32)
        i, j = np.repeat(place, np.diff(graph.indptr)), place[graph.indices]
        del graph
        below = i >= j
        i, j = i[below], j[below]
        self.bandwidth = int(np.max(i - j, where=i < self.sparse_rows, initial=0))
        by_rows = csr_array((np.ones(i.size, dtype=bool), (i, j)), shape=(n, n))
        del i, j
        by_columns = by_rows.tocsc()
        self.starts, self.rows = _index_arrays(by_columns)
        self.colour = np.full(n, n, dtype=np.int32)
        taken = np.full(n + 1, -1, dtype=np.int32)
        if coloured:
            _colour(self.starts, self.rows, *_index_arrays(by_rows), self.colour, taken)
        self.colours = int(self.colour.max()) + 1

    def nonzeros(self) -> Any:
        """Return the entries in the variables' own order, on one side of the diagonal each."""
        places = self.order[self.rows], np.repeat(self.order, np.diff(self.starts))
        return csr_array((np.ones(self.rows.size, dtype=bool), places), shape=(self.n, self.n))


def _index_arrays(matrix: Any) -> tuple[Any, Any]:
    # One type of index, so that each kernel is compiled once.
    return matrix.indptr.astype(np.int64), matrix.indices.astype(np.int32, copy=False)


@kernel
def _colour(starts: Any, rows: Any, row_starts: Any, columns: Any, colour: Any, taken: Any) -> None:
    # From the last place to the first, each takes the least colour that its columns leave free.
    for i in range(colour.size - 1, -1, -1):
        for e in range(row_starts[i], row_starts[i + 1]):
            j = columns[e]
            for other in range(starts[j], starts[j + 1]):
                taken[colour[rows[other]]] = i
        free = 0
        while taken[free] == i:
            free += 1
        colour[i] = free
