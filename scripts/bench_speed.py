#!/usr/bin/env python3
"""Time whole default runs beside the fastest peer on each problem. It needs the `bench` extra."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import click

from benchmarks.collection import ends_as_low
from benchmarks.markdown import show_table
from negcurv.cli import batch, common
from negcurv.experiments.measure import measure
from negcurv.experiments.peers import for_benchmark, is_installed
from negcurv.experiments.published import same_minimum
from negcurv.experiments.ratios import mean
from negcurv.experiments.studies import benchmark
from negcurv.experiments.studies.common import Scope
from negcurv.experiments.tasks import Instance, Outcome, Solver, Task

# Each set is one of `benchmark.SETS`, from this source.
SETS = {
    "table3-cutest": ("table3", "cutest"),
    "table3": ("table3", "builtin"),
    "shuffled": ("shuffled", "builtin"),
    "others": ("cutest", "cutest"),
    "bounded": ("cutest-bounded", "cutest"),
}
OURS, USUAL_PEER = Solver("adaptive", python_callbacks=True), "L-BFGS-B"
# The most timed runs of a solver. `measure` makes three at least, unless one takes over a second.
REPEATS = 10
# A peer cannot be the fastest if its first run takes this many times the least time so far.
HOPELESS = 3
# Luck decides if rounding errors in the start change negcurv's cost by this part.
LUCK = 0.1
PERTURBED_STARTS = 4


class Race(NamedTuple):
    """negcurv's run from one start, and those of the peers that ended as low."""

    ours: Outcome
    peers: dict[str, Outcome]

    def ratio(self, peers: Iterable[str]) -> float | None:
        """Return negcurv's time over the least among `peers`, if one of them counts."""
        times = [self.peers[peer].seconds or math.inf for peer in peers if peer in self.peers]
        return self.ours.seconds / min(times) if times and self.ours.seconds else None


def race(instance: Instance, peers: Sequence[str], limit: float) -> Race:
    """Run each solver once, to warm it and to see where it ends. Then time those that count."""

    def run(solver: Solver, seconds: float, repeats: int = 1) -> Outcome:
        return measure(Task(instance, solver, seconds, repeats))

    if not (ours := run(OURS, limit)).solved:
        return Race(ours, {})
    first_runs, least = {}, math.inf
    for peer in peers:
        try:
            outcome = run(Solver(peer), min(limit, HOPELESS * least))
        except ValueError:
            continue  # SciPy's solvers raise this at a gradient that is not finite.
        if outcome.solved and outcome.seconds and ends_as_low(outcome, ours):
            first_runs[peer], least = outcome.seconds, min(least, outcome.seconds)
    timed = [p for p in first_runs if p == USUAL_PEER or first_runs[p] <= HOPELESS * least]
    ours = run(OURS, math.inf, REPEATS) if timed else ours
    return Race(ours, {peer: run(Solver(peer), math.inf, REPEATS) for peer in timed})


def luck_decides(instance: Instance, first: Race, limit: float) -> bool:
    """Say whether a peer ended lower, or rounding errors in the start change negcurv's run."""
    rounded = measure(Task(replace(instance, rounding_seed=1), OURS, limit))
    costs = (run.cost_with_check or math.inf for run in (first.ours, rounded))
    return not (
        all(same_minimum(first.ours, run) for run in (rounded, *first.peers.values()))
        and math.isclose(*costs, rel_tol=LUCK)
    )


def races(instance: Instance, peers: Sequence[str], limit: float) -> list[Race]:
    """Return the race from the given start, and where luck decides from perturbed ones too."""
    found = [race(instance, peers, limit)]
    if found[0].peers and luck_decides(instance, found[0], limit):
        seeds = range(1, PERTURBED_STARTS + 1)
        found += [race(replace(instance, perturb_seed=seed), peers, limit) for seed in seeds]
    return found


def median_ratio(found: Sequence[Race], peers: Sequence[str]) -> float | None:
    ratios = [ratio for each in found if (ratio := each.ratio(peers))]
    return statistics.median(ratios) if ratios else None


def problems_of(name: str, only: Sequence[str]) -> dict[str, Instance]:
    """Return a set's problems. Of CUTEst's, these are the large ones that are not in Table III."""
    whole, source = SETS[name]
    scope = Scope(batch.resolve_source(source), math.inf, only)
    chosen = benchmark.instances(whole, scope)
    if whole not in benchmark.COLLECTIONS:
        return chosen
    papers = benchmark.instances("table3", scope)
    return {k: v for k, v in chosen.items() if (v.n or 0) >= benchmark.LARGE and k not in papers}


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("sets", nargs=-1, required=True, type=click.Choice(list(SETS)))
@common.problems_option("Only these problems.")
@common.time_limit_option(4.0)
def main(sets: Sequence[str], problems: list[str], time_limit: float) -> None:
    """Print a line for each problem, and then a table with a row for each of the SETS.

    `others` and `bounded` are CUTEst's other problems with n ≥ 900, without and with bounds.
    """
    rows = []
    for name in sets:
        peers = list(filter(is_installed, for_benchmark(name == "bounded")))
        # The likeliest winners go first, which cuts the other runs short.
        peers.sort(key=lambda peer: (peer != USUAL_PEER, peer != "CG_DESCENT"))
        chosen, fastest, usual, solved = problems_of(name, problems), {}, [], 0
        for problem, instance in chosen.items():
            found = races(instance, peers, time_limit)
            solved += found[0].ours.solved
            if ratio := median_ratio(found, peers):
                fastest[problem] = ratio
            usual.append(median_ratio(found, [USUAL_PEER]))
            shown = f"{ratio:.2f}" if ratio else "no peer" if found[0].ours.solved else "failed"
            click.echo(f"{problem:12}{shown:>8}{'  median' * (len(found) > 1)}", err=True)
        lost = sorted((p for p in fastest if fastest[p] > 1), key=lambda p: -fastest[p])
        rows.append(
            [
                *(name, f"{solved} of {len(chosen)}", len(fastest), mean(fastest.values())),
                *(mean(filter(None, usual)), len(lost)),
                ", ".join(f"{problem} ({fastest[problem]:.1f})" for problem in lost[:3]),
            ]
        )
    formats = {"Set": "", "Solved": "", "Compared": "", "Over the fastest peer": ".2f"}
    formats |= {f"Over {USUAL_PEER}": ".2f", "Slower on": "", "Worst": ""}
    show_table("negcurv's time for a whole run", formats, rows)


if __name__ == "__main__":
    main()
