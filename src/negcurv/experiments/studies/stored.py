"""The reports that a set of stored records can give."""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from negcurv.experiments.peers import for_benchmark
from negcurv.experiments.records import RunRecord, environment_digest
from negcurv.experiments.report import Report
from negcurv.experiments.studies import (
    benchmark,
    comparison,
    gould,
    han_sun_dang,
    verdict,
    zhou_sun,
)
from negcurv.experiments.studies.common import Scope, Study
from negcurv.experiments.tasks import Instance, Outcome, Outcomes, Solver

_NOT_RUN = Outcome(comparison.NOT_RUN)


def by_environment(records: Sequence[RunRecord]) -> dict[str, list[RunRecord]]:
    """Group `records` by the digest of their software and machine."""
    groups = defaultdict(list)
    for record in records:
        groups[environment_digest(record.environment)].append(record)
    return groups


def reports(records: Sequence[RunRecord]) -> list[Report]:
    """Return the papers' tables and benchmarks that `records` fill, then all runs side by side."""
    current = _of_latest_files(records)
    outcomes = {record.task: record.outcome for record in current}
    made = {report.name: report for report in _known_reports(outcomes)}
    problems, solvers = _problem_labels(outcomes), _solver_labels(outcomes)
    cells = {(solvers[r.task.solver], problems[r.task.problem]): r.outcome for r in current}
    runs = {
        solver: {problem: cells.get((solver, problem), _NOT_RUN) for problem in problems.values()}
        for solver in solvers.values()
    }
    limits = " or ".join(f"{limit:g}" for limit in sorted({task.time_limit for task in outcomes}))
    notes = [f"The time limit was {limits} s."]
    if older := len(records) - len(cells):
        notes.append(
            f"Left out, since a later run or an edited file replaced them: {older} records."
        )
    return [*made.values(), comparison.report("report", runs, " ".join(notes))]


def _of_latest_files(records: Sequence[RunRecord]) -> list[RunRecord]:
    problems = {record.task.problem.name: record.task.problem.digest for record in records}
    solvers = {record.task.solver.method: record.task.solver.digest for record in records}
    return [
        record
        for record in records
        if record.task.problem.digest == problems[record.task.problem.name]
        and record.task.solver.digest == solvers[record.task.solver.method]
    ]


def _known_reports(outcomes: Outcomes) -> Iterator[Report]:
    makers: list[Callable[[Scope], Study]] = [verdict.study, zhou_sun.study, han_sun_dang.study]
    makers[:0] = [lambda scope, t=table: gould.study(t, scope) for table in gould.METHODS]  # type: ignore[misc]
    solvers = {task.solver for task in outcomes}
    for name in benchmark.SETS:
        suitable = for_benchmark(name.endswith("bounded"))
        if peers := [peer for peer in suitable if Solver(peer) in solvers]:
            makers.append(partial(benchmark.study, name, peers=peers))
    for source, limit in dict.fromkeys((task.problem.source, task.time_limit) for task in outcomes):
        for make in makers:
            tasks = make(Scope(source, limit)).tasks
            lacking = {task.problem.name for task in tasks if task not in outcomes}
            if whole := sorted({task.problem.name for task in tasks} - lacking):
                yield make(Scope(source, limit, whole)).report(outcomes)


def _problem_labels(outcomes: Outcomes) -> dict[Instance, str]:
    """Name each problem, with whichever settings tell it from others of that name."""
    loaded = {task.problem: run for task, run in outcomes.items() if run.n is not None}
    traits: dict[Instance, dict[str, Any]] = {}
    for problem in dict.fromkeys(task.problem for task in outcomes):
        used = loaded.get(problem, problem)
        traits[problem] = {"n": used.n, "source": used.source, **problem.params}
        traits[problem] |= {"scale": problem.start_scale, "shuffled": problem.shuffle_seed}
        traits[problem] |= {"perturbed": problem.perturb_seed, "rounded": problem.rounding_seed}
        traits[problem]["edition"] = "paper" if problem.paper_edition else None
    namesakes: dict[str, list[Mapping[str, Any]]] = defaultdict(list)
    for problem, own in traits.items():
        namesakes[problem.name].append(own)
    labels = {}
    for problem, own in traits.items():
        others = namesakes[problem.name]
        telling = [
            k for k, v in own.items() if v is not None and any(o.get(k) != v for o in others)
        ]
        labels[problem] = " ".join([problem.name, *(f"{key}={own[key]}" for key in telling)])
    return labels


def _solver_labels(outcomes: Outcomes) -> dict[Solver, str]:
    solvers = dict.fromkeys(task.solver for task in outcomes)
    return {
        solver: solver.label
        + " compiled"
        * (not solver.python_callbacks and replace(solver, python_callbacks=True) in solvers)
        for solver in solvers
    }
