"""Tables III and IV of Gould, Lucidi, Roma and Toint (2000), beside ours."""

from collections.abc import Sequence
from dataclasses import replace

from negcurv.experiments import published
from negcurv.experiments.published import count, figure, read_table, same_minimum
from negcurv.experiments.report import Cell, Column, ManualPage, Pair, Report, Table
from negcurv.experiments.studies.common import Scope, Study, describe_sources, list_failures, tally
from negcurv.experiments.tasks import REPEATS, Instance, Outcome, Outcomes, Solver, Task

METHODS = {"table3": "adaptive", "table4": "curvilinear"}
OTHER_FUNCTION = "another function"
#: The counts by which a row is judged.
COUNTS = ("njev", "nfev", "ncg")
# A count is close to the published one within this part of it.
_CLOSE = 0.25
# The sections of the manual that explain rows far from the paper. Rounding explains the others.
_EXPLAINED = {
    "problems-with-many-minima": ("BROYDN7D", "CHAINWOO", "NONCVXUN", "NONCVXU2"),
    "the-matrix-square-roots": ("MSQRTALS", "MSQRTBLS"),
    "where-cg-ends": ("CURLY20", "FREUROTH", "SPARSINE", "SPMSRTLS", "VAREIGVL"),
}

COLUMNS = {
    "njev": Column("NG"),
    "nfev": Column("NF"),
    "ncg": Column("CG-it"),
    "seconds": Column("Time", ".3f"),
    "fun": Column("F", ".4e"),
    "curvature_used": Column("d used"),
    "curvature_found": Column("d found"),
}
TITLES = {"table3": "Table III: the adaptive method", "table4": "Table IV: the curvilinear search"}


def published_runs(table: str) -> dict[str, Outcome]:
    """Return the rows of "table3" or "table4" by problem, in the form of our own outcomes."""
    return {
        row["problem"]: Outcome(
            status="SUCCESS" if row["ng"] else "MAX_TIME",
            solved=bool(row["ng"]),
            n=int(row["n"]),
            fun=figure(row["f"]),
            seconds=figure(row["seconds"]),
            njev=count(row["ng"]),
            nfev=count(row["nf"]),
            ncg=count(row["cg_iterations"]),
            curvature_used=count(row["d_used"]),
            curvature_found=count(row["d_found"]),
        )
        for row in read_table(table)
    }


def tasks_of(table: str, scope: Scope) -> dict[str, Task]:
    """Return the runs of "table3" or "table4" by problem."""
    solver = Solver(METHODS[table], {"preset": "paper"})
    return {
        name: Task(
            Instance(name, row.n, scope.source, paper_edition=True),
            solver,
            scope.time_limit,
            REPEATS,
        )
        for name, row in published_runs(table).items()
        if scope.keeps(name)
    }


def within(ours: Outcome, paper: Outcome, fields: Sequence[str], part: float = 0.0) -> bool:
    """Say whether both solved one function, with the named counts within `part` of the paper's."""
    if not (ours.solved and paper.solved) or ours.papers_function is False:
        return False
    pairs = ((getattr(ours, field), getattr(paper, field)) for field in fields)
    return all(abs(our - their) <= part * their for our, their in pairs)


def mark(ours: Outcome, paper: Outcome) -> str:
    """Say how our run stands to the published one."""
    if not ours.solved:
        return published.FAILED
    if ours.papers_function is False:
        return OTHER_FUNCTION
    if not paper.solved:
        return published.PAPER_FAILED
    if not same_minimum(ours, paper):
        return published.ANOTHER_MINIMUM
    if within(ours, paper, COUNTS):
        return published.SAME_COUNTS
    return published.SAME_MINIMUM


def explanation(name: str, ours: Outcome, paper: Outcome) -> ManualPage | None:
    """Return where the manual explains a row, if it is far from the published one."""
    if ours.papers_function is False:
        return ManualPage("docs/cutest.md#editions")
    if within(ours, paper, COUNTS, _CLOSE) and same_minimum(ours, paper):
        return None
    sections = (section for section, names in _EXPLAINED.items() if name in names)
    # Any other failure is not a known one, and the table of failures gives its reason.
    section = next(sections, "ranges-under-rounding" if ours.solved else None)
    return ManualPage(f"docs/reproduce.md#{section}") if section else None


def paired(first: Outcome, second: Outcome, fields: list[str]) -> list[Cell]:
    """Return the named figures of two runs, side by side."""
    return [Pair(getattr(first, field), getattr(second, field)) for field in fields]


def study(table: str, scope: Scope) -> Study:
    """Return the study that reproduces "table3" or "table4"."""
    tasks, paper = tasks_of(table, scope), published_runs(table)

    def report(outcomes: Outcomes) -> Report:
        ours = {name: outcomes[task] for name, task in tasks.items()}
        marks = {name: mark(run, paper[name]) for name, run in ours.items()}
        rows = [
            [name, paper[name].n, *paired(run, paper[name], list(COLUMNS)), marks[name]]
            for name, run in ours.items()
        ]
        columns = [Column("Problem"), Column("n"), *COLUMNS.values(), Column("Mark")]
        data = Table(table, "Ours and the published figures", columns, rows)
        pages = {name: explanation(name, run, paper[name]) for name, run in ours.items()}
        linked = [[*row, page or ""] for row, page in zip(rows, pages.values(), strict=True)]
        see = Column("Explained in", shown="files")

        def agreeing(fields: Sequence[str], part: float = 0.0) -> int:
            return sum(within(run, paper[name], fields, part) for name, run in ours.items())

        summary = (
            f"Of {len(ours)} rows: {tally(marks.values())}. NG equals the published figure on "
            f"{agreeing(['njev'])}, and NF as well on {agreeing(['njev', 'nfev'])}. NG, NF and "
            f"CG-it are all within {_CLOSE:.0%} of the published figures on "
            f"{agreeing(COUNTS, _CLOSE)}. “Same counts” means NG, NF and CG-it, and the same "
            "minimum. Counts move with the processor's rounding, in short runs too."
        )
        if far := [name for name, page in pages.items() if page]:
            summary += (
                f" Far from the paper: {', '.join(far)}. In {table}.md, each of these rows names "
                "the section of the manual that explains it."
            )
        blocks = [
            f"Our runs use method {METHODS[table]} with preset paper. "
            f"{describe_sources(ours.items())} The paper's figures are as published by Gould, "
            "Lucidi, Roma and Toint (2000), with seconds on their IBM RISC System/6000.",
            replace(data, columns=[*columns, see], rows=linked, data=data),
            summary,
            *list_failures((name, METHODS[table], run) for name, run in ours.items()),
        ]
        failures = sum(not run.solved for run in ours.values())
        return Report(table, TITLES[table], blocks, failures)

    return Study(list(tasks.values()), report)
