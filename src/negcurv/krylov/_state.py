"""The struct that Python and the kernels share during a CG run.

Letters, here and in the kernels: b is the gradient of the model at 0, r its gradient at s,
z = M⁻¹r, p the conjugate direction, rho = r·z, and T the Lanczos tridiagonal.
"""

import ctypes
from enum import IntEnum

from negcurv.backend.structs import Address, accessor


class Stage(IntEnum):
    """What a run does next. It waits for its driver at PRODUCT, SOLVE and DONE; the rest sweep."""

    START, PRODUCT, CURVATURE, RESIDUAL, SOLVE, PROJECT, DIRECTION, FINISH, DONE = range(9)
    # Faults of a product: the shape or type of its result, and writing to its argument.
    WRONG_LENGTH, OVERWROTE_P = -1, -2


class Base(IntEnum):
    """The kind of B in M⁻¹ = B⁻¹ + Wᵀ C W."""

    SCALAR, BAND, EXTERNAL = range(3)


#: Places in the array of inner products. W·r starts at the last. Only the newest numba can index
#: with an enum.
P_HP, P_P, HP_HP, S_S, S_P, B_S, R_R, R_Z, W_R = range(9)
#: The most rows of W.
MAX_RANK = 128


class CGRun(ctypes.Structure):
    """Kernels get its address alone, because each array argument costs as much as a sweep."""

    # Vectors.
    b: Address
    s: Address
    r: Address
    z: Address
    p: Address
    d: Address
    v: Address  # what the product gets: p, or a copy that it may overwrite
    u: Address  # the previous Lanczos vector, after a breakdown
    x: Address
    x_copy: Address  # what the product gets for x, or 0 if that is x itself
    always_checks_x: int
    n: int
    sums: Address

    # The preconditioner.
    base: int
    gamma: float  # B⁻¹, if that is a scalar
    band: Address
    width: int
    band_solver: Address  # the kernel for this width
    low_rank: Address  # W
    rank: int
    core: Address  # C
    weights: Address  # C W r

    # The fields of `CGRules`.
    tolerance: float
    max_iterations: int
    radius: float
    ritz_tolerance: float
    keeps_first_term: int
    shift: float
    builds_s: int
    ritz_fraction: float

    # The CG recurrence.
    stage: int
    exit: int
    k: int
    products: int
    scale: float  # r starts as scale * b, so that squares stay in range
    rho: float
    beta: float
    pivot: float  # pᵀHp / rho
    alpha: float  # s gains alpha * p
    r_weight: float  # r becomes r_weight * r + hp_weight * Hp + u_weight * u
    hp_weight: float
    u_weight: float
    terms: int  # in s
    r_r: float
    b_s: float
    s_s: float
    s_hs: float

    # The Lanczos process.
    diagonal: Address
    off_diagonal: Address
    next_diagonal: float  # the part of T's next diagonal entry that is known already
    t_norm: float  # the largest entry of T
    theta: float  # the leftmost Ritz value
    ritz_values: Address  # theta after each iteration, or NaN while it was not needed
    ritz_order: int  # d comes from the leading block of T with this many rows,
    ritz_value: float  # whose leftmost eigenpair is this
    eigenvector: Address
    basis: Address
    basis_size: int
    indefinite: int
    lanczos_steps: int  # iterations since CG broke down
    second_pass: int


#: In a kernel, the `CGRun` at an address.
state_at = accessor(CGRun)
