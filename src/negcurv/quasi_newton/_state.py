"""The struct that Python and the kernels share.

S and Y hold the steps and the changes of gradient, each pair in a slot of a ring. Each s and y is
stored divided by its 1-norm, and `ratios` keeps the quotient of the two norms. R is the triangle
of SᵀY in order of age, E its diagonal times those ratios, and γP the initial matrix. The two-loop
recursion then gives the inverse Hessian times v as γ (r + Sβ), where

    α = R⁻¹ Sᵀv,    r = P (v - Yα),    β = R⁻ᵀ (Eα / γ - Yᵀr).

Unlike the compact form this needs no YᵀPY, so P may change at any time, at no cost.
"""

import ctypes
from enum import IntEnum
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic

from negcurv.backend.structs import Address, accessor


class Sweep(IntEnum):
    """The next sweep over the variables. The driver takes over at the last two."""

    # Taking in a step: its sums, the new pair, and in two sweeps a new diagonal D.
    MEASURE, STORE, LOGARITHMS, RESCALE = range(4)
    # A product: Sᵀv, then v - Yα, then Yᵀr, and last r + Sβ.
    PROJECT, SUBTRACT, GATHER, COMBINE = range(4, 8)
    INITIAL, DONE = 8, 9


#: The sums of a sweep begin with this many of its own. Then come two rows, one entry for each slot.
OWN_SUMS = 8
#: Sweeps take so many pairs at a time, which doubles their speed.
GROUP = 4
#: Variables that stay in cache while the pairs pass over them.
TILE = 8192


class PairData(ctypes.Structure):
    """Everything but the pairs themselves, whose type varies."""

    n: int
    size: int  # over all processes
    stage: int
    sums: Address
    scratch: Address

    # The tables, whose rows have an entry for each slot, and then zeros up to a whole group.
    width: int
    ratios: Address
    scores: Address  # of the diagonal, before it saw the pair
    s_v: Address  # for the newest gradient
    alpha: Address  # -α
    beta: Address
    triangle: Address  # R
    inverse: Address  # R⁻¹

    # The arguments. A step goes from x to out, and its new gradient is v.
    x: Address
    g: Address
    v: Address
    out: Address
    scale: float  # of out
    external: int  # whether the driver applies P

    # The ring.
    slots: int
    count: int
    added: int
    newest: int
    previous: int

    # The newest step. Its pair is s_scale s - s_weight p and likewise y, for the previous (p, q).
    s_scale: float
    y_scale: float
    s_weight: float
    y_weight: float
    ratio: float
    curvature: float  # of the pair
    unit: float  # of all ratios, which keeps them in range
    # γ is `secant` over yᵀPy, both from the step before it was made conjugate.
    secant: float
    y_y: float
    y_d_y: float
    gamma: float

    # D, and the weighted sums of s² / sᵀy and y² / sᵀy that it is fitted to.
    diagonal: Address
    s_squares: Address
    y_squares: Address
    s_mean: float
    y_mean: float
    decay: float
    mean_logarithm: float
    power: float
    fitted_at: int
    advantage: float  # how much better than I it has predicted the pairs
    scalar: int  # whether I serves in its place

    # The results of a product.
    slope: float
    square: float
    distance: float  # the 1-norm of a step, once it is rounded to x

    # See `Tuning`.
    asymmetry: float
    recency: float
    chance_variance: float
    largest_change: float
    refit: float
    least_lead: float  # that D needs over I


#: In a kernel, the `PairData` at an address.
state_at = accessor(PairData)


@intrinsic
def _part(_context: Any, rows: Any, _side: Any, _slot: Any, _lo: Any, _hi: Any) -> Any:
    vector = rows.copy(ndim=1)

    def generate(context: Any, builder: Any, _signature: Any, values: Any) -> Any:
        whole = context.make_array(rows)(context, builder, values[0])
        side, slot, lo, hi = values[1:]
        slots, n = (builder.extract_value(whole.shape, axis) for axis in (1, 2))
        last = builder.sub(slots, slots.type(1))
        slot = builder.select(builder.icmp_signed("<", slot, last), slot, last)
        first = builder.add(builder.mul(builder.add(builder.mul(side, slots), slot), n), lo)
        # The other fields stay null, so the view owns no memory.
        view, length = context.make_array(vector)(context, builder), builder.sub(hi, lo)
        view.data, view.itemsize = builder.gep(whole.data, [first]), whole.itemsize
        view.nitems, view.shape = length, builder.insert_value(view.shape, length, 0)
        view.strides = builder.insert_value(view.strides, whole.itemsize, 0)
        return view._getvalue()

    return vector(rows, *[numba.int64] * 4), generate


def _interpreted_part(rows: np.ndarray, side: int, slot: int, lo: int, hi: int) -> np.ndarray:
    return rows[int(side), min(slot, rows.shape[1] - 1), lo:hi]


#: In a kernel, ``rows[side, slot, lo:hi]``, which as a slice takes far longer to compile. The last
#: slot stands in for those beyond it.
part: Any = _interpreted_part if numba.config.DISABLE_JIT else _part
