from dataclasses import replace

import pytest

from negcurv import tuning


@pytest.fixture
def tune(monkeypatch):
    """Change some constants, for the matrices that are made afterwards."""
    default = tuning.DEFAULT
    return lambda **changes: monkeypatch.setattr(tuning, "DEFAULT", replace(default, **changes))
