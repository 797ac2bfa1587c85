"""`NegCurv` on several ranks."""

from pathlib import Path

import pytest
from mpi import test_ranks

pytestmark = test_ranks.pytestmark


def test_ranks_agree_with_a_fresh_seed():
    pytest.importorskip("ase")
    assert test_ranks.launch(2, Path(__file__).with_name("ase_ranks.py")).count("done") == 2
