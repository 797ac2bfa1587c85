"""What a reader of a comparison is shown, and what stays in its files."""

from dataclasses import replace
from pathlib import Path

import pytest

from negcurv.experiments import render
from negcurv.experiments.report import Table
from negcurv.experiments.studies import comparison, gould
from negcurv.experiments.studies.common import Scope
from negcurv.experiments.tasks import Outcome

ROOT = Path(__file__).parents[2]


def run(cost, f=0.0, failure=None):
    figures = {"fun": f, "seconds": cost / 10, "nfev": cost, "njev": cost, "nhev": 0}
    if failure is None:
        return Outcome("SUCCESS", True, gnorm=0.0, **figures)
    return Outcome("STOPPED", False, failure, gnorm=0.25, **figures)


def shown(**runs):
    """Return the tables that have rows, as a page shows them, by the end of their name."""
    report = comparison.report("c", {k: dict(zip("AB", v, strict=True)) for k, v in runs.items()})
    tables = [block for block in report.blocks if isinstance(block, Table) and block.rows]
    return {(table.name or "c-failures")[2:]: table.without("csv") for table in tables}


def titles(table):
    return [column.title for column in table.columns]


def test_a_solver_that_fails_more_is_never_the_best():
    tables = shown(
        quitter=[run(1), run(1, failure="")],
        slow=[run(80), run(1, failure="")],
        steady=[run(10), run(10)],
    )
    totals = tables["totals"]
    assert [row[:3] for row in totals.rows] == [
        ["steady", 2, pytest.approx(10**0.5)],
        ["quitter", 1, "fails more"],
        ["slow", 1, pytest.approx(80)],
    ]
    assert [row[0] for row in totals.data.rows] == ["quitter", "slow", "steady"]
    assert totals.data.rows[0][-3:] == [1, 1, 1]
    against = dict(zip(titles(tables["ratios"]), tables["ratios"].rows[1], strict=True))
    assert (against["Against"], against["Only the other solves"]) == ("steady", 1)


def test_nothing_shown_is_empty_or_repeats():
    tables = shown(a=[run(1), run(2)], b=[run(3), run(4)], c=[run(5), run(6)])
    assert list(tables) == ["runs", "totals", "ratios"]
    assert titles(tables["totals"]) == ["Solver", "Solved", "Cost ratio", "Time ratio"]
    assert [row[0] for row in tables["ratios"].rows] == ["b", "c"]
    assert not {"Minimum", "Check", "With check"} & set(titles(tables["runs"]))


def test_ratios_at_the_same_minimum_are_shown_where_they_differ():
    tables = shown(a=[run(1), run(2)], b=[run(3, f=1.0), run(4)], c=[run(5), run(6)])
    assert [row[:3] for row in tables["same-minimum"].rows] == [["b", 1, 0.5]]


@pytest.mark.parametrize(
    ("message", "words"),
    [
        ("ABNORMAL: ", " Its line search failed."),
        ("CONVERGENCE: RELATIVE REDUCTION OF F <= FACTR*EPSMCH", " It could not lower f further."),
        ("Optimization terminated successfully.", " It could not lower f further."),
        ("`callback` raised `StopIteration`.", ""),
        ("Out of ideas.", " Out of ideas."),
    ],
)
def test_a_failure_is_explained_in_words(message, words):
    [row] = shown(a=[run(1), run(1, failure=message)])["failures"].rows
    assert row == ["B", "a", f"It ended at ‖g‖ = 2.5e-01, above the tolerance.{words}"]


def test_each_row_far_from_the_paper_links_to_a_section_of_the_manual(tmp_path):
    paper = gould.published_runs("table3")
    study = gould.study("table3", Scope("builtin", 1.0))
    outcomes = {task: paper[task.problem.name] for task in study.tasks}
    assert "Explained in" not in render.to_markdown(study.report(outcomes).blocks[1])

    far = {task: replace(run, ncg=2 * run.ncg) for task, run in outcomes.items()}
    report = study.report(far)
    manual = (ROOT / "docs" / "reproduce.md").read_text("utf-8").lower()
    for row in report.blocks[1].rows:
        page, _, anchor = row[-1].partition("#")
        assert page == "docs/reproduce.md" and f"# {anchor.replace('-', ' ')}\n" in manual
    linked = render.to_markdown(report.blocks[1], "../")
    assert "[where cg ends](../docs/reproduce.md#where-cg-ends)" in linked

    # Outside a clone a link would lead nowhere, and the CSV file keeps its columns.
    render.write_report(report, tmp_path, "")
    assert "| docs/reproduce.md#where-cg-ends |" in (tmp_path / "table3.md").read_text("utf-8")
    assert (tmp_path / "table3.csv").read_text("utf-8").splitlines()[0].endswith(",Mark")
