"""Bend a rod of length 1 until its ends are 0.6 apart: two equality constraints on 200 angles.

This is the augmented Lagrangian method of Nocedal and Wright, Section 17.3.
"""

import numpy as np

import negcurv

n, end = 200, np.array([0.6, 0.0])


def constraints(angles):
    """Return c, which must be 0, and its Jacobian."""
    cos, sin = np.cos(angles), np.sin(angles)
    return np.array([cos.mean(), sin.mean()]) - end, np.array([-sin, cos]) / n


def penalized(angles, multipliers, penalty):
    bends, (c, jacobian) = np.diff(angles), constraints(angles)
    f = n * (bends @ bends) / 2 - multipliers @ c + penalty * (c @ c) / 2
    g = -n * np.diff(bends, prepend=0, append=0) + (penalty * c - multipliers) @ jacobian
    return f, g


# The straight rod is a saddle of the first penalized function.
angles, multipliers, penalty, violation = np.zeros(n), np.zeros(2), 100.0, np.inf
warm = negcurv.WarmStart()
for _ in range(30):
    args = multipliers, penalty
    result = negcurv.minimize(penalized, angles, args, jac=True, warm_start=warm)
    if not result.success:
        raise RuntimeError(result.message)
    angles, c = result.x, constraints(result.x)[0]
    multipliers = multipliers - penalty * c
    before, violation = violation, np.linalg.norm(c)
    print(f"violation {violation:.1e}, {result.njev} gradients, {result.second_order}")
    if violation <= 1e-6:
        break
    if violation > before / 4:
        penalty *= 10
else:
    raise RuntimeError("The constraints are not met. They may be infeasible.")
print(f"The ends are pressed together by a force of {-multipliers[0]:.3f}.")
