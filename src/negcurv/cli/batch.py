"""Run studies for a command: resume, show progress, then print and write the reports."""

import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import closing
from datetime import timedelta
from pathlib import Path

import click
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from negcurv.cli.common import BadCall, console, match, writing
from negcurv.experiments import render, runner
from negcurv.experiments.environment import summarize
from negcurv.experiments.records import RecordError, Store
from negcurv.experiments.report import Report
from negcurv.experiments.studies.common import Study
from negcurv.experiments.tasks import Outcome, Task
from negcurv.experiments.text import one_line
from negcurv.problems import cutest


def resolve_source(source: str) -> str:
    """Return the source that tasks should name: without CUTEst, "auto" is "builtin"."""
    if source == "builtin" or cutest.available():
        return source
    if source == "cutest":
        raise BadCall("CUTEst is not installed. `negcurv doctor` says what is missing.")
    return "builtin"


def check_problems(wanted: Iterable[str], studies: Iterable[Study]) -> None:
    """Refuse a name that none of the whole `studies` runs."""
    known = dict.fromkeys(task.problem.name for study in studies for task in study.tasks)
    for name in wanted:
        match(name, known, "a problem of the chosen sets")


def execute(studies: Sequence[Study], out: Path, jobs: int) -> None:
    """Make the runs that `out` lacks, report, and exit with 0 if all that should succeed did."""
    studies = [study for study in studies if study.tasks]
    tasks = list(dict.fromkeys(task for study in studies for task in study.tasks))
    store = Store(out)
    outcomes: dict[Task, Outcome] = {}
    try:
        with writing(out):
            store.prepare()
            outcomes = store.load(tasks)
            if outcomes:
                _note(
                    f"Reusing {len(outcomes)} of {len(tasks)} runs recorded in {out} with the same "
                    "settings, software and kind of machine. Another --out measures afresh."
                )
            _run_missing(tasks, outcomes, store, jobs)
    except RecordError as error:
        raise BadCall(error) from error
    except KeyboardInterrupt:
        _note(f"Interrupted after {len(outcomes)} of {len(tasks)} runs. The same command resumes.")
        sys.exit(1)

    reports = [study.report(outcomes) for study in studies]
    publish(reports, out, summarize(store.environment))
    sys.exit(1 if any(report.failures for report in reports) else 0)


def publish(reports: Sequence[Report], out: Path, footer: str) -> None:
    """Write `reports` into `out`, and print them."""
    screen = console()
    with writing(out):
        paths = [path for report in reports for path in render.write_report(report, out, footer)]
    for report in reports:
        render.print_report(report, screen)
    screen.print(one_line(footer))
    pages = ", ".join(path.name for path in paths if path.suffix != ".csv")
    screen.print(one_line(f"Wrote to {out}: {pages}, and the tables as CSV."))
    if not render.can_draw():
        _note("Pictures are left out: they need matplotlib (pip install 'negcurv[plot]').")


def _time_left(elapsed: float, done: int, left: int) -> str:
    return f"about {timedelta(seconds=round(elapsed * left / done))} left" if left else "done"


def _note(message: str) -> None:
    click.echo(one_line(message), err=True)


def _run_missing(
    tasks: Sequence[Task], outcomes: dict[Task, Outcome], store: Store, jobs: int
) -> None:
    missing = [task for task in tasks if task not in outcomes]
    # Keep a problem's runs together: it is loaded once, and they are timed under the same load.
    order = {problem: i for i, problem in enumerate(dict.fromkeys(t.problem for t in missing))}
    missing.sort(key=lambda task: order[task.problem])
    live = sys.stderr.isatty()
    progress = Progress(
        BarColumn(12),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}", markup=False),
        console=console(stderr=True),
        transient=True,
        disable=not live,
        refresh_per_second=4,
    )
    with progress, closing(runner.run(missing, store, jobs)) as finished:
        bar = progress.add_task("starting", total=len(tasks), completed=len(outcomes))
        started = time.monotonic()
        for done, (task, outcome) in enumerate(finished, 1):
            outcomes[task] = outcome
            result = "solved" if outcome.solved else "failed"
            line = one_line(f"{task.problem.name} {task.solver.label}: {result}")
            left = _time_left(time.monotonic() - started, done, len(missing) - done)
            progress.update(bar, advance=1, description=f"{left}; {line}")
            if not live:
                _note(f"{len(outcomes)}/{len(tasks)} {line} ({left})")
