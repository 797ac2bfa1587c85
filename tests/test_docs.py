"""Runs the examples of the README and the docs, and follows their links."""

import ast
import re
import runpy
import shlex
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest

from negcurv.problems import cutest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
OPTIONAL = "jax|torch|mpi4py|ase|statsmodels|sklearn"


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def with_blocks(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


def lacks(code):
    if code.startswith("# needs CUTEst") and not cutest.names():
        return "CUTEst"
    used = re.findall(rf"(?:^from |^import |negcurv\.|from_)({OPTIONAL})\b", code, re.M)
    return next((name for name in used if not find_spec(name)), None)


def names_in(code):
    """Return the names that `code` defines, and those that it takes from earlier examples."""
    defined, read = set(), set()
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Name):
            (read if isinstance(node.ctx, ast.Load) else defined).add(node.id)
        elif isinstance(node, ast.alias):
            defined.add(node.asname or node.name.partition(".")[0])
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.arg):
            defined.add(node.arg)
    return defined, read - defined


def runnable(examples):
    """Return those that lack no package and build on none that does, and what the others lack."""
    kept, missing, known, lost = [], set(), set(), set()
    for code in examples:
        defined, needed = names_in(code)
        if (package := lacks(code)) or needed & lost:
            missing.add(package)
            lost |= defined - known
        else:
            kept.append(code)
            known |= defined
            lost -= defined
    return kept, sorted(missing - {None})


def run(arguments, folder):
    done = subprocess.run([sys.executable, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


@with_blocks("python")
def test_python_examples_run(page, tmp_path):
    examples, missing = runnable(blocks(page, "python"))
    (tmp_path / "page.py").write_text("\n".join(examples), "utf-8")
    run(["page.py"], tmp_path)
    if missing:
        pytest.skip(f"The other examples ran, but {' and '.join(missing)} is not installed")


def test_the_tutorial_shows_what_its_code_prints_and_draws(tmp_path):
    pytest.importorskip("matplotlib")
    script = runpy.run_path(str(ROOT / "scripts" / "update_tutorial.py"))
    fresh, stored = script["run"](tmp_path), script["stored_labels"]()
    advice = "Run python scripts/update_tutorial.py"
    assert script["PAGE"].read_text("utf-8") == fresh.page, advice
    assert (tmp_path / "tutorial.png").exists() and stored["code"] == fresh.digest, advice
    # Rounding changes the count from machine to machine, but not this much.
    assert 1 / 2 < int(stored["iterations"]) / fresh.result.nit < 2, advice
    # What the page claims, which an update must not turn into a failure.
    assert fresh.result.second_order == "verified" and "False\n" not in fresh.page
    assert fresh.result.history["gnorm"][0] == 0
    assert fresh.result.history["direction"][1].endswith("d")


@with_blocks("console")
def test_commands_run(page, tmp_path):
    commands = re.findall(r"^\$ negcurv (.*)", "".join(blocks(page, "console")), re.M)
    assert commands
    for command in commands:
        run(["-m", "negcurv", *shlex.split(command, comments=True)], tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            slugs = [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]
            assert anchor in slugs, f"{path}#{anchor}"
