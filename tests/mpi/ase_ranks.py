"""ASE runs its optimizer on every rank, so all must take the same steps, with any seed."""

from mpi4py import MPI

# isort: split
# ASE uses MPI only if mpi4py came first.
import numpy as np
from ase.build import add_adsorbate, fcc100
from ase.calculators.emt import EMT

from negcurv.ase import NegCurv

slab = fcc100("Cu", (2, 2, 2), vacuum=6)
add_adsorbate(slab, "Cu", 2.0, "bridge")
slab.calc = EMT()
assert NegCurv(slab, logfile=None, seed=None).run(fmax=0.01, steps=100)
assert np.array_equal(*MPI.COMM_WORLD.allgather(slab.positions))
print("done")
