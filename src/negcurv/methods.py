"""The methods: each pairs a step rule with its paper's choices."""

import functools
import importlib
from typing import Any, NamedTuple


class MethodSettings(NamedTuple):
    """One row of the table. `directions` and `checks_curvature` apply under the preset alone."""

    #: The step rule, as module.Class in `negcurv.steps`. Listing methods then loads no solver.
    rule: str
    memory: int
    directions: str
    checks_curvature: bool
    #: Whether its line search keeps the pairs of L-BFGS sound, so that it can take their step.
    quasi_newton: bool = False
    #: Whether its rule can accept a step that a bound has cut short.
    takes_bounds: bool = False


METHODS = {
    "adaptive": MethodSettings(
        "adaptive.Adaptive", 0, "krylov", False, quasi_newton=True, takes_bounds=True
    ),
    "curvilinear": MethodSettings(
        "curve.Curvilinear", 0, "krylov", False, quasi_newton=True, takes_bounds=True
    ),
    "armijo": MethodSettings("curve.CurveRule", 10, "bunch-parlett", True, takes_bounds=True),
    "goldstein": MethodSettings("bracket.Goldstein", 6, "bunch-parlett", False),
    "wolfe": MethodSettings("bracket.Wolfe", 6, "bunch-parlett", False),
    "mukai-polak": MethodSettings("mukai_polak.MukaiPolak", 0, "eigen", True),
}

#: The direction finders that factor all of H.
DENSE_FINDERS = "bunch-parlett", "eigen"
FINDERS = ("krylov", *DENSE_FINDERS)


@functools.cache
def load_rule(path: str) -> Any:
    """Return the class that a row's `rule` names."""
    module, name = path.split(".")
    return getattr(importlib.import_module(f"negcurv.steps.{module}"), name)
