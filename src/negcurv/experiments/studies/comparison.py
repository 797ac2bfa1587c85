"""Any solvers on any problems: totals, ratios, each run, and profiles."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from negcurv.experiments.profiles import COST_AND_SECONDS, data_profiles, profiles
from negcurv.experiments.published import same_minimum
from negcurv.experiments.ratios import Runs, mean, mean_ratio, ratios
from negcurv.experiments.report import Block, Cell, Column, Report, Table
from negcurv.experiments.studies import call_totals
from negcurv.experiments.studies.common import Study, describe_sources, list_failures
from negcurv.experiments.tasks import REPEATS, Instance, Outcomes, Solver, Task

_FAILS_MORE = "fails more"
LEGEND = (
    "Cost is in gradients: 1 for f and g at a point, ½ for f alone, and 1 for a product. It leaves "
    "out negcurv's curvature check, which “With check” adds. Time is the median of a run's "
    "seconds, the check included. Ratios are geometric means over the problems that both sides "
    "solve. Where leaving out its failures would make a solver look the best, the totals say "
    f"“{_FAILS_MORE}”."
)
NOT_RUN = "NOT_RUN"  # the status of a gap in stored records
_RUNS_ON_A_TERMINAL = 250
COST, WITH_CHECK, SECONDS = COST_AND_SECONDS.values()


def _ratio_columns(runs: Runs) -> list[Column]:
    cost, time = Column("Cost ratio", ".3f"), Column("Time ratio", ".3f")
    return [cost, Column("With check ratio", ".3f", "everywhere" if _checks(runs) else "csv"), time]


def _checks(runs: Runs) -> bool:
    """Say whether any run's cost with the check is another figure than its cost."""
    return any(run.cost_with_check != run.cost for row in runs.values() for run in row.values())


def mean_ratios(runs: Runs, solver: str, rivals: Sequence[str]) -> list[Cell]:
    """Return the cells of `solver` against the best of `rivals`, for each kind of cost."""
    return [mean_ratio(runs, solver, rivals, cost) for cost in COST_AND_SECONDS.values()]


def minima(runs: Runs, problem: str) -> dict[str, str]:
    """Mark each solver of `problem` "lowest" or "higher", if their final values of f differ."""
    solved = {solver: row[problem] for solver, row in runs.items() if row[problem].solved}
    best = min(solved.values(), key=lambda run: run.fun or 0.0, default=None)
    marks = {
        solver: "lowest" if best and (run is best or same_minimum(run, best)) else "higher"
        for solver, run in solved.items()
    }
    return marks if "higher" in marks.values() else {}


def totals(name: str, runs: Runs, rivals: Sequence[str]) -> Table:
    """Return one row a solver, with its mean ratios to the best of `rivals` on each problem."""
    marks = [minima(runs, problem) for problem in next(iter(runs.values()))]
    rows: list[list[Cell]] = [
        [
            solver,
            sum(run.solved for run in row.values()),
            *call_totals.cells(runs, solver, rivals),
            sum(mark.get(solver) == "higher" for mark in marks),
            *mean_ratios(runs, solver, rivals),
        ]
        for solver, row in runs.items()
    ]
    columns = [Column("Solver"), Column("Solved"), *call_totals.COLUMNS]
    columns += [Column("Higher minima", shown="everywhere" if any(marks) else "csv")]
    columns += _ratio_columns(runs)
    best = "solver" if len(rivals) == len(runs) else "peer"
    count = f"{len(marks)} problem{'s' * (len(marks) > 1)}"
    title = f"Totals over {count}, against the best {best} on each"
    data = Table(f"{name}-totals", title, columns, rows)
    return replace(data, rows=_ranked(rows), data=data)


def _ranked(rows: Sequence[list[Any]]) -> list[list[Any]]:
    """Order rows of totals by the number solved and then by cost, so that no failure flatters.

    A solver's ratios leave out its failures. Where one would match or beat those of the solvers
    that solve the most, it is withheld.
    """
    first, most = -len(COST_AND_SECONDS), max(row[1] for row in rows)
    ranked = [list(row) for row in sorted(rows, key=lambda row: (-row[1], row[first] or math.inf))]
    for index in range(first, 0):
        best = min(row[index] or math.inf for row in rows if row[1] == most)
        for row in ranked:
            if row[1] < most and row[index] and round(row[index], 3) <= round(best, 3):
                row[index] = _FAILS_MORE
    return ranked


def head_to_head(name: str, runs: Runs, solver: str, rivals: Sequence[str]) -> Table:
    """Return the mean ratios of `solver` to each of `rivals`, and to the best on each problem."""
    sides = {rival: [rival] for rival in rivals}
    if len(rivals) > 1:
        sides["best of these"] = list(rivals)
    rows = [
        [label, len(ratios(runs, solver, side, COST)), *mean_ratios(runs, solver, side)]
        for label, side in sides.items()
    ]
    columns = [Column("Against"), Column("Both solve"), *_ratio_columns(runs)]
    title = f"{solver} over each of the others, on the problems that both solve"
    data = Table(f"{name}-ratios", title, columns, rows)
    # The totals give the ratio to the best. Failures stand beside the ratios that leave them out.
    shown = [
        [*row[:2], _alone(runs, solver, rival), _alone(runs, rival, solver), *row[2:]]
        for rival, row in zip(rivals, rows, strict=False)
    ]
    alone = [Column("Only the first solves"), Column("Only the other solves")]
    return replace(data, columns=[*columns[:2], *alone, *columns[2:]], rows=shown, data=data)


def _alone(runs: Runs, solver: str, rival: str) -> int | None:
    """Return how many problems `solver` solves and `rival` does not, if there are any."""
    return sum(run.solved > runs[rival][name].solved for name, run in runs[solver].items()) or None


def at_the_same_minimum(name: str, runs: Runs) -> Table:
    """Return the solvers' ratios over only the runs that end at the same value of f.

    A solver that stops early at a saddle, or at its start, is cheap, and would rule the others.
    """
    first, *others = runs
    sides = [(first, rival, [rival]) for rival in others]
    if len(others) > 1:
        sides += [(solver, "best of the others", [*filter(solver.__ne__, runs)]) for solver in runs]
    rows: list[list[Cell]] = []
    for solver, label, rivals in sides:
        found = [
            ratios(runs, solver, rivals, cost, same_minimum=True)
            for cost in COST_AND_SECONDS.values()
        ]
        rows.append([solver, label, len(found[0]), *(mean(each.values()) for each in found)])
    columns = [*map(Column, ("Solver", "Against", "Same minimum")), *_ratio_columns(runs)]
    title = "The same ratios, without the problems where the two end at different minima"
    data = Table(f"{name}-same-minimum", title, columns, rows)
    # A row that leaves out no run would repeat one of `head_to_head`.
    shown = [
        row[1:]
        for rival, row in zip(others, rows, strict=False)
        if row[2] != len(ratios(runs, first, [rival], COST))
    ]
    return replace(data, columns=columns[1:], rows=shown, data=data)


def each_run(name: str, runs: Runs, *, long: bool) -> Table:
    """Return one row a run."""
    rows: list[list[Cell]] = []
    for problem in next(iter(runs.values())):
        marks = minima(runs, problem)
        for solver, row in runs.items():
            run = row[problem]
            products = None if run.nhev is None else run.nhev - (run.nhev_check or 0)
            counts = run.nfev, run.njev, products, run.nhev_check
            result = "solved" if run.solved else "not run" if run.status == NOT_RUN else "failed"
            rows.append([problem, run.n, solver, *counts, run.seconds, run.fun, result])
            rows[-1] += [run.cost, run.cost_with_check, run.typical_seconds, marks.get(solver)]
    columns = [Column(title) for title in ("Problem", "n", "Solver")]
    of_check: Any = "files" if _checks(runs) else "csv"
    columns += [Column(title, shown="files") for title in ("NF", "NG", "Hv")]
    columns += [Column("Check", shown=of_check)]
    columns += [Column("Seconds", shown="csv"), Column("F", ".3e"), Column("Result")]
    columns += [Column("Cost", ".10g"), Column("With check", ".10g", of_check)]
    columns += [Column("Time", ".4f"), Column("Minimum")]
    return Table(f"{name}-runs", "Each run", columns, rows, long=long)


def failures(runs: Runs) -> list[Block]:
    """Return a table of why runs failed, if any did."""
    return list_failures(
        (problem, solver, run)
        for solver in runs
        for problem, run in runs[solver].items()
        if run.status != NOT_RUN
    )


def sources(runs: Runs) -> str:
    """Say where the problems came from."""
    return describe_sources(item for row in runs.values() for item in row.items())


class Grid:
    """Every solver on every problem, each known by a label."""

    def __init__(
        self,
        problems: Mapping[str, Instance],
        solvers: Mapping[str, Solver],
        time_limit: float,
        repeats: int = REPEATS,
        first_pass: bool = False,
    ) -> None:
        self._problems, self._solvers = list(problems), list(solvers)
        self._tasks = {
            (solver, problem): Task(instance, settings, time_limit, repeats, first_pass)
            for problem, instance in problems.items()
            for solver, settings in solvers.items()
        }
        self.tasks = list(self._tasks.values())

    def runs(self, outcomes: Outcomes) -> Runs:
        """Arrange `outcomes` by solver and problem."""
        return {
            solver: {problem: outcomes[self._tasks[solver, problem]] for problem in self._problems}
            for solver in self._solvers
        }


def report(name: str, runs: Runs, note: str = "") -> Report:
    """Return the comparison of all solvers in `runs`."""
    in_step = {solver: list(row.values()) for solver, row in runs.items()}
    every = [run for row in in_step.values() for run in row]
    first, *others = runs
    if any(run.seconds is not None and run.median_seconds is None for run in every):
        note += " Records of format 1 hold no median time, so their least time is shown."
    blocks = [
        f"{sources(runs)} {note}".strip(),
        each_run(name, runs, long=len(every) > _RUNS_ON_A_TERMINAL),
        *failures(runs),
        totals(name, runs, list(runs)),
        *(
            [head_to_head(name, runs, first, others), at_the_same_minimum(name, runs)]
            if others
            else []
        ),
        f"{LEGEND} Where solvers ended at different values of f, each run's minimum is marked "
        "lowest or higher.",
        profiles(name, in_step, COST_AND_SECONDS),
        data_profiles(f"{name}-data", in_step, COST_AND_SECONDS),
    ]
    failed = sum(not run.solved for run in every)
    return Report(name, "Comparison of methods", blocks, failed, for_print=True)


def study(grid: Grid) -> Study:
    """Return the study behind ``negcurv compare``."""
    return Study(grid.tasks, lambda outcomes: report("compare", grid.runs(outcomes)))
