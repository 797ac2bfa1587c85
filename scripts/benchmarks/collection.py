"""The one-page summary of the costs on a set of problems, with peers run now or earlier."""

import csv
import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from negcurv.experiments.peers import PEERS
from negcurv.experiments.profiles import COST_AND_SECONDS, Cost, profiles
from negcurv.experiments.published import same_minimum
from negcurv.experiments.ratios import Runs, mean, ratios
from negcurv.experiments.report import Block, Cell, Column, Report, Table
from negcurv.experiments.studies import benchmark, comparison
from negcurv.experiments.studies.benchmark import LARGE, OURS
from negcurv.experiments.studies.common import Scope, Study
from negcurv.experiments.studies.comparison import COST, SECONDS, WITH_CHECK
from negcurv.experiments.tasks import Outcome, Outcomes

_WORST_SHOWN = 6


def read_costs(path: Path, sizes: Mapping[str, int | None]) -> Runs:
    """Read the peers' costs on the problems of `sizes`. An empty cell is a failure."""
    stored: dict[str, dict[str, Outcome]] = defaultdict(dict)
    with path.open(encoding="utf-8", newline="") as file:
        try:
            rows = {row["problem"]: row for row in csv.DictReader(file)}
            for problem, n in sizes.items():
                row = rows[problem]
                if n is not None and int(row["n"]) != n:
                    raise ValueError(f"{problem} has n = {row['n']} there, and {n} here")
                for peer in filter(row.__contains__, PEERS):
                    cost = float(row[peer]) if row[peer] else None
                    if cost is not None and not 0 < cost < math.inf:
                        raise ValueError(f"{problem} has a cost of {cost}")
                    stored[peer][problem] = Outcome("STORED", bool(cost), first_pass_cost=cost)
        except KeyError as error:
            raise ValueError(
                f"{path} is no table of costs for this set: it lacks {error}."
            ) from None
        except (TypeError, ValueError, csv.Error) as error:
            raise ValueError(f"{path} is no table of costs for this set: {error}.") from None
    return stored


def _costs(stem: str, runs: Runs, peers: Sequence[str]) -> Table:
    """Return the table that `read_costs` reads."""
    rows = [
        [
            problem,
            ours.n,
            *(runs[p][problem].cost if runs[p][problem].solved else None for p in peers),
        ]
        for problem, ours in runs[OURS].items()
    ]
    columns = [Column(title, ".10g") for title in ("problem", "n", *peers)]
    return Table(f"{stem}-costs", "The peers' costs", columns, rows, long=True)


def ends_as_low(peer: Outcome, ours: Outcome) -> bool:
    """Say whether a peer's run may be compared with ours. A stored one has no f, and always may."""
    return peer.fun is None or ours.fun is None or peer.fun < ours.fun or same_minimum(peer, ours)


def _ratios(runs: Runs, peers: Sequence[str], cost: Cost) -> dict[str, float]:
    """Return negcurv's cost over the least among the `peers` that end as low."""
    ours = runs[OURS]
    counted = {
        peer: {
            problem: run if ends_as_low(run, ours[problem]) else replace(run, solved=False)
            for problem, run in runs[peer].items()
        }
        for peer in peers
    }
    return ratios({OURS: ours, **counted}, OURS, peers, cost)


def _cells(runs: Runs, side: Sequence[str]) -> list[Cell]:
    solved = sum(any(runs[solver][problem].solved for solver in side) for problem in runs[OURS])
    if OURS in side:
        return [f"{solved} of {len(runs[OURS])}", None, None]
    return [solved, *(mean(_ratios(runs, side, cost).values()) for cost in (COST, WITH_CHECK))]


def _ratio_table(runs: Runs, peers: Sequence[str], by_size: bool) -> Table:
    titles = ["Solver", "Solved", "Cost", "With the check"]
    parts = [runs]
    if by_size:
        titles += [f"Solved, n ≥ {LARGE}", *titles[2:]]
        large = [problem for problem, run in runs[OURS].items() if (run.n or 0) >= LARGE]
        parts.append({solver: {p: row[p] for p in large} for solver, row in runs.items()})
    sides = {solver: [solver] for solver in (OURS, *peers)}
    if len(peers) > 1:
        sides["The best peer on each"] = list(peers)
    rows = [
        [label, *(cell for part in parts for cell in _cells(part, side))]
        for label, side in sides.items()
    ]
    return Table(None, "negcurv over each peer", [Column(t, ".2f") for t in titles], rows)


def _losses(runs: Runs, peers: Sequence[str], live: Runs) -> str:
    failed = {problem: run for problem, run in runs[OURS].items() if not run.solved}
    sentences = []
    if failed:
        statuses = sorted(run.status for run in failed.values())
        counts = (f"{statuses.count(status)} {status}" for status in dict.fromkeys(statuses))
        sentences.append(f"negcurv's failures are {', '.join(counts)}.")
    if theirs := [p for p in failed if any(runs[peer][p].solved for peer in peers)]:
        sentences.append(f"Of those, a peer solves {', '.join(theirs)}.")
    found = sorted(_ratios(runs, peers, COST).items(), key=lambda item: -item[1])
    if lost := [f"{problem} ({ratio:.1f})" for problem, ratio in found if ratio > 1]:
        sentences.append(
            f"negcurv's cost over the cheapest peer's is above 1 on {len(lost)} of {len(found)}, "
            f"and is highest on {', '.join(lost[:_WORST_SHOWN])}."
        )
    marks = [comparison.minima(live, problem) for problem in live[OURS]]
    if any(marks):
        higher, lowest = (sum(m.get(OURS) == word for m in marks) for word in ("higher", "lowest"))
        sentences.append(
            "Where it and the peers that ran end at different minima, its own is the lowest on"
            f" {lowest} and is not on {higher}."
        )
    return " ".join(sentences)


def summary_study(name: str, scope: Scope, peers: Sequence[str], stored: Runs) -> Study:
    """Return the summary of the set `name`. Peers that are not run come from `stored`."""
    grid, stem = benchmark.grid_and_stem(name, scope, peers)

    def report(outcomes: Outcomes) -> Report:
        live = {k: v for k, v in grid.runs(outcomes).items() if k == OURS or k in PEERS}
        runs = {**stored, **live}
        rivals = [peer for peer in PEERS if peer in runs]
        panels = {k: v for k, v in COST_AND_SECONDS.items() if v is not SECONDS}
        in_step = {solver: list(runs[solver].values()) for solver in (OURS, *rivals)}
        blocks: list[Block] = [
            _ratio_table(runs, rivals, by_size=name in benchmark.COLLECTIONS),
            _losses(runs, rivals, live),
            profiles(f"{stem}-summary", in_step, panels),
            _costs(stem, runs, rivals),
        ]
        failed = sum(not run.solved for run in runs[OURS].values())
        return Report(f"{stem}-summary", f"Summary of {benchmark.SETS[name]}", blocks, failed)

    return Study(grid.tasks, report)
