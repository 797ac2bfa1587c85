"""The other subcommands, and the benchmark script, from the call to the files."""

import csv
import os
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner

from negcurv.cli import main
from negcurv.cli.problem_list import instances
from negcurv.experiments import render
from negcurv.problems import cutest
from negcurv.problems.catalog import CATALOG

BENCHMARK = Path(__file__).parents[2] / "scripts" / "bench_peers.py"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")


def negcurv(line):
    return CliRunner().invoke(main, line.split(), catch_exceptions=False)


def rows(path):
    return list(csv.DictReader(Path(path).read_text().splitlines()))


def test_help_imports_nothing_heavy():
    program = (
        "import sys, negcurv.cli; print({'numpy', 'numba', 'scipy', 'rich'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"


def test_list_shows_every_built_in_problem():
    result = negcurv("list")
    assert result.exit_code == 0
    assert set(CATALOG) <= set(result.stdout.split())


def test_doctor_agrees_with_the_adapter():
    assert negcurv("doctor").exit_code == (0 if cutest.available() else 1)


@pytest.mark.parametrize(
    ("line", "status", "hint"),
    [
        ("doctor", 1, cutest.GUIDE),
        ("solve COSINE --source cutest", 2, "doctor"),
        ("reproduce table3 --source cutest", 2, "doctor"),
    ],
)
def test_without_cutest_the_way_to_get_it_is_shown(line, status, hint):
    environment = os.environ | {"MASTSIF": "absent"}
    command = [sys.executable, "-m", "negcurv", *line.split()]
    result = subprocess.run(command, capture_output=True, text=True, env=environment)
    assert result.returncode == status
    assert hint in result.stdout + result.stderr
    assert "Traceback" not in result.stderr


def test_reproduce_writes_both_tables_then_checks_its_records(monkeypatch):
    monkeypatch.setattr(render, "can_draw", lambda: False)
    line = "reproduce table3 table4 --source builtin --problems cosine,DQRTIC"
    result = negcurv(line)
    assert result.exit_code == 0
    assert "The problems are built in" in " ".join(result.stdout.split())
    assert "negcurv[plot]" in result.stderr
    assert max(map(len, result.stdout.splitlines())) <= 80
    dqrtic = rows("cutest_runs/table4.csv")[1]
    assert (dqrtic["NG (ours)"], dqrtic["NG (paper)"], dqrtic["Mark"]) == (
        "31",
        "31",
        "same counts",
    )
    assert [row["Problem"] for row in rows("cutest_runs/table1.csv")] == ["COSINE", "Total"]
    assert "No verdict is given" in Path("cutest_runs/adaptive-vs-curvilinear.md").read_text()

    record = next(Path("cutest_runs").glob("records-*.jsonl"))
    record.write_text("{")
    result = negcurv(line)
    assert result.exit_code == 2
    assert f"{record} is damaged" in result.stderr
    assert record.read_text() == "{"


def test_reproduce_runs_the_nonmonotone_papers():
    assert negcurv("reproduce zhou-sun han-sun-dang --problems beale --out out").exit_code == 0
    assert [row["Rule"] for row in rows("out/zhou-sun.csv")] == ["M = 0", "M = 10", "NMLS"]
    marks = {row["M"]: row["Mark"] for row in rows("out/han-sun-dang.csv")}
    assert list(marks) == ["0", "6"]
    assert set(marks.values()) <= {"same f", "both zero"}
    assert float(rows("out/han-sun-dang-ratios.csv")[0]["r"]) > 0


def test_compare_takes_sizes_and_peers():
    line = "compare --source builtin --problems COSINE:20,cosine:30 --methods adaptive,l-bfgs-b"
    assert negcurv(line).exit_code == 0
    runs = rows("cutest_runs/compare-runs.csv")
    assert [(row["n"], row["Solver"], row["Result"]) for row in runs] == [
        (n, solver, "solved") for n in ("20", "30") for solver in ("adaptive", "L-BFGS-B")
    ]


def test_runs_that_all_fail_are_still_reported():
    result = negcurv("reproduce table3 table4 --source builtin --problems COSINE --time-limit 1e-9")
    assert result.exit_code == 1
    assert rows("cutest_runs/table3.csv")[0]["Mark"] == "failed"
    page = Path("cutest_runs/table3.md").read_text()
    assert "| COSINE | adaptive | The time budget ran out." in page
    assert "max_time" not in page and "result.x" not in page


@pytest.mark.parametrize(
    ("line", "hint"),
    [
        ("reproduce table5", "table3"),
        ("reproduce table3 --problems CURLY1O", "CURLY10"),
        ("reproduce table3 --problems ,", "empty"),
        ("reproduce table3 --time-limit nan", "time"),
        ("reproduce table3 --jobs 0", "jobs"),
        ("reproduce table3 --out file/out", "Cannot write"),
        ("compare --problems COSINE --methods wolf", "wolfe"),
        ("compare --problems COSIN", "COSINE"),
        ("compare --problems COSINE:big", "whole number"),
        ("compare --problems MSQRTALS:1000 --source builtin", "1024"),
    ],
)
def test_a_bad_call_is_refused_before_any_run(line, hint):
    Path("file").touch()
    result = negcurv(line)
    assert result.exit_code == 2
    assert hint in result.stderr
    assert os.listdir() == ["file"]


@pytest.mark.parametrize(
    ("arguments", "table", "least"),
    [("shuffled", "peers-shuffled", 6), ("table3 --perturbed", "perturbed-table3", 3)],
)
def test_the_benchmark_runs(arguments, table, least):
    command = [
        sys.executable,
        BENCHMARK,
        *arguments.split(),
        "--problems",
        "DQRTIC",
        "--out",
        "out",
    ]
    subprocess.run(command, check=True, capture_output=True)
    results = [row["Result"] for row in rows(f"out/{table}-runs.csv")]
    assert len(results) >= least
    assert set(results) == {"solved"}


def test_compare_keeps_a_built_in_name_apart_from_cutests(monkeypatch):
    monkeypatch.setattr("negcurv.problems.cutest.names", lambda: ["BEALE"])
    assert list(instances(["beale", "BEALE"], "auto")) == ["beale", "BEALE"]
