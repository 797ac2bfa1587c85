"""The compiled entry points that run the recurrence on one thread of one process."""

import functools
from typing import Any

import numba
from numba.extending import is_jitted

from negcurv.backend.compiled import (
    VECTOR,
    Array,
    address_of,
    call_address,
    kernel,
    subroutine,
    view,
)
from negcurv.krylov._recurrence import decide
from negcurv.krylov._state import MAX_RANK, W_R, Base, CGRun, Stage, state_at
from negcurv.krylov._sweeps import restore_x, sweep

_READABLE = VECTOR.copy(readonly=True)


@kernel
def advance(address: int, product: Array) -> int:
    """Go on until the run needs something from outside, and return that stage.

    `product` is Hp if the run was waiting for it, and is otherwise not read.
    """
    c = state_at(address)
    sums = view(c.sums, 0, W_R + MAX_RANK)
    if c.stage == Stage.PRODUCT:
        if product.size != c.n:
            return Stage.WRONG_LENGTH
        c.stage = Stage.CURVATURE
    while True:
        sweep(c, numba.int64(product.ctypes.data), 0, c.n, sums)
        if _next_stage(c, sums):
            return c.stage


@kernel
def next_stage(address: int, sums: Array) -> bool:
    """Act on the complete sums of a sweep. Return whether the run now waits for its driver."""
    return _next_stage(state_at(address), sums)


@subroutine
def _next_stage(c: CGRun, sums: Array) -> bool:
    decide(c, sums)
    if c.stage == Stage.SOLVE and c.base == Base.BAND and c.band_solver:
        band, r, z = view(c.band, 0, c.n * (c.width + 1)), view(c.r, 0, c.n), view(c.z, 0, c.n)
        # Without a call by address, the driver solves.
        if call_address(c.band_solver, numba.boolean, (band, c.width, r, z)):
            c.stage = Stage.PROJECT
    elif (c.stage == Stage.PRODUCT or c.stage == Stage.DONE) and restore_x(
        c, c.stage == Stage.DONE
    ):
        c.stage = Stage.START
    return c.stage == Stage.PRODUCT or c.stage == Stage.SOLVE or c.stage == Stage.DONE


@kernel
def _drive(
    address: int, advance: int, product: int, count: int, x: Array, v: Array, args: tuple
) -> int:
    # Both calls go by address, so this compiles in an instant for each new type of args.
    c, stage = state_at(address), Stage.PRODUCT
    for _ in range(count):
        c.products += 1
        hp = call_address(product, VECTOR, (x, v, *args))
        stage = call_address(advance, numba.int64, (address, hp))
        if stage == Stage.WRONG_LENGTH:
            c.k = hp.size  # For the message.
        if stage != Stage.PRODUCT:
            break
    return stage


@functools.cache
def advance_address() -> int:
    """Compile `advance` for float64 vectors alone: anything else must raise TypeError."""
    if not is_jitted(advance):
        return 0
    signature = (numba.int64, _READABLE)
    advance.compile(signature)
    advance.disable_compile()
    return address_of(advance.overloads[signature])


@functools.cache
def compiled_driver(kinds: tuple) -> Any:
    """Return the loop over products for args of these types, without the cost of dispatch.

    It is None if numba cannot call by address.
    """
    signature = (*[numba.int64] * 4, VECTOR, VECTOR, numba.types.BaseTuple.from_types(kinds))
    # The disk cache pickles types, and a later program may be unable to import a user's own.
    driver = _drive if all(map(_is_portable, kinds)) else _drive_in_memory
    try:
        return driver.compile(signature) if advance_address() else None
    except Exception:
        return None


_drive_in_memory = numba.njit(nogil=True)(getattr(_drive, "py_func", _drive))


def _is_portable(kind: Any) -> bool:
    types = numba.types
    if type(kind) in (types.Tuple, types.UniTuple):
        return all(map(_is_portable, kind))
    if type(kind) is types.Array:
        return _is_portable(kind.dtype)
    return type(kind) in (types.Integer, types.Float, types.Complex, types.Boolean)
