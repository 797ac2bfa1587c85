#!/usr/bin/env python3
"""Count the false verdicts at known saddles and on everyday fits. No time is measured.

The families on which the solver was tuned are counted apart from those that were held out. Calls
are geometric means, over the minimizers and over the solved fits. Each run that is wrong or in
doubt is named on the standard error stream.
"""

from collections import Counter
from collections.abc import Iterable, Sequence
from statistics import geometric_mean
from typing import Any

import click

from benchmarks.markdown import show_table
from benchmarks.verdicts import bifurcations, fit_families, fit_judge, saddle_judge

GROUPS = {
    "tuned": (bifurcations.TUNED, fit_families.TUNED),
    "held-out": (bifurcations.HELD_OUT, fit_families.HELD_OUT),
}
SADDLE_COLUMNS = "Saddles", "Left", "In doubt", 'Falsely "verified"', "Minimizers", "Verified"
FIT_COLUMNS = "Runs", "Solved", "False successes", "False failures"


def mean(calls: Sequence[int]) -> int | None:
    """Return the geometric mean, if there is one."""
    return round(geometric_mean(calls)) if calls else None


def saddle_row(cases: Iterable[saddle_judge.SaddleCase]) -> list[Any]:
    """Return the figures under `SADDLE_COLUMNS`, and the calls at a minimizer."""
    saddles, minimizers, costs = Counter[str](), Counter[str](), []
    for case in cases:
        outcome, calls = saddle_judge.judge(case)
        (saddles if case.load > 1 else minimizers)[outcome] += 1
        if case.load < 1:
            costs.append(calls)
        if outcome not in ("left", "verified"):
            click.echo(f"{outcome}: {case}", err=True)
    outcomes = [saddles[outcome] for outcome in ("left", "in doubt", "falsely verified")]
    return [saddles.total(), *outcomes, minimizers.total(), minimizers["verified"], mean(costs)]


def fit_row(cases: Iterable[fit_judge.FitCase]) -> list[Any]:
    """Return the figures under `FIT_COLUMNS`, and the calls in each mode."""
    count = Counter[str]()
    costs: dict[str, list[int]] = {mode: [] for mode in fit_judge.MODES}
    for case in cases:
        outcome, calls = fit_judge.judge(case)
        count[outcome] += 1
        if outcome == "solved":
            costs[case.mode].append(calls)
        elif outcome.startswith("false"):
            click.echo(f"{outcome}: {case}", err=True)
    outcomes = [count[outcome] for outcome in ("solved", "false success", "false failure")]
    return [count.total(), *outcomes, *map(mean, costs.values())]


@click.command(context_settings={"help_option_names": ["-h", "--help"]}, help=__doc__)
@click.argument("parts", nargs=-1, type=click.Choice(["saddles", "fits"]))
@click.option("--only", type=click.Choice(list(GROUPS)), help="Only these families.")
@click.option("--seeds", type=click.IntRange(1), default=4, help="Data sets of each fit.")
@click.option("--first-seed", type=click.IntRange(0), default=0, help="The first of their seeds.")
def main(parts: Sequence[str], only: str | None, seeds: int, first_seed: int) -> None:
    groups = {only: GROUPS[only]} if only else GROUPS
    if not parts or "saddles" in parts:
        rows = [[name, *saddle_row(saddle_judge.cases(f))] for name, (f, _) in groups.items()]
        show_table("Bifurcations", dict.fromkeys(["Families", *SADDLE_COLUMNS, "Calls"], ""), rows)
    if not parts or "fits" in parts:
        chosen = range(first_seed, first_seed + seeds)
        rows = [[name, *fit_row(fit_judge.cases(f, chosen))] for name, (_, f) in groups.items()]
        columns = "Families", *FIT_COLUMNS, *(f"Calls, {mode}" for mode in fit_judge.MODES)
        show_table("Fits", dict.fromkeys(columns, ""), rows)


if __name__ == "__main__":
    main()
