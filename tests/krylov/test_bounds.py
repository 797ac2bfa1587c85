"""The kernels' tests again, with numba checking every index."""

import os
import subprocess
import sys
from pathlib import Path


def test_no_kernel_indexes_out_of_bounds(tmp_path):
    here = Path(__file__)
    folders = [here.parents[1] / name for name in ("krylov", "directions", "precondition")]
    # The long runs of plain CG reach no kernel that the short ones miss.
    targets = [*folders, f"--ignore={here}", "-k", "not calls_of_plain_cg"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *targets],
        # The cache does not know of the flag, so checked code must not mix with the usual kind.
        env=os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
        timeout=900,
    )
    assert done.returncode == 0, done.stdout + done.stderr
    assert any(tmp_path.rglob("*.nbc"))
