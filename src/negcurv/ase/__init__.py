"""An optimizer for the Atomic Simulation Environment that does not stop at saddle points."""

import re

try:
    import ase
except ModuleNotFoundError as error:
    if error.name != "ase":
        raise
    raise ModuleNotFoundError(
        "negcurv.ase needs ASE: pip install 'negcurv[ase]'", name="ase"
    ) from error

# The check hangs on hooks in ASE's loop that have changed between versions, and could be skipped.
if [int(part) for part in re.findall(r"\d+", ase.__version__)[:2]] < [3, 30]:
    raise ImportError(
        f"negcurv.ase needs ASE 3.30 or later, not {ase.__version__}: pip install --upgrade ase"
    )

from negcurv.ase.optimizer import NegCurv

__all__ = ["NegCurv"]
