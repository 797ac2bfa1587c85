"""`--passed-list FILE` lets a second run, with more packages, take only what the first left.

The file names the tests that passed, not those that were skipped. So a test that could not even be
collected the first time is still run.
"""

from pathlib import Path


def pytest_addoption(parser):
    advice = "leave out the tests that this file names, and add to it those that pass"
    # It stays a string, since an older pytest-xdist cannot send a Path to its workers.
    parser.addoption("--passed-list", metavar="FILE", help=advice)


def pytest_collection_modifyitems(config, items):
    path = config.getoption("passed_list")
    if path and Path(path).exists():
        passed = set(Path(path).read_text("utf-8").splitlines())
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in passed])
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter, config):
    # Only the controlling process of pytest-xdist has every report.
    if (path := config.getoption("passed_list")) and not hasattr(config, "workerinput"):
        with open(path, "a", encoding="utf-8") as file:
            file.writelines(f"{test.nodeid}\n" for test in terminalreporter.stats.get("passed", ()))
