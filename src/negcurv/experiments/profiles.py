"""Performance profiles (Dolan and Moré, 2002) and data profiles (Moré and Wild, 2009)."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import attrgetter
from typing import Any, TypeAlias

import numpy as np

from negcurv.backend.compiled import Array
from negcurv.experiments.report import Picture
from negcurv.experiments.tasks import Outcome
from negcurv.experiments.text import one_line

Cost: TypeAlias = Callable[[Outcome], float | None]

COST_AND_SECONDS: dict[str, Cost] = {
    "Cost, in gradients": attrgetter("cost"),
    "With check, in gradients": attrgetter("cost_with_check"),
    "Time, in seconds": attrgetter("typical_seconds"),
}

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
_COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
_LEGEND_WIDTH = 120  # characters across a figure
_DASHES = ("-", "--", "-.", ":")


def budgets(runs: Mapping[str, Sequence[Outcome]], cost: Cost) -> dict[str, Array]:
    """Return what each solver needs on each problem: infinite for a failure."""
    return {
        solver: np.array([cost(run) if run.solved else math.inf for run in row], float).clip(1e-9)
        for solver, row in runs.items()
    }


def performance_ratios(runs: Mapping[str, Sequence[Outcome]], cost: Cost) -> dict[str, Array]:
    """Return each solver's cost over the least cost on each problem: infinite for a failure."""
    costs = np.array(list(budgets(runs, cost).values()))
    ratios = np.full_like(costs, math.inf)
    np.divide(costs, costs.min(axis=0), out=ratios, where=np.isfinite(costs))
    return dict(zip(runs, ratios, strict=True))


def profiles(
    name: str, runs: Mapping[str, Sequence[Outcome]], costs: Mapping[str, Cost]
) -> Picture:
    """Return a picture with one profile per cost. `runs` holds each solver's outcomes, in step."""
    panels = {title: performance_ratios(runs, cost) for title, cost in costs.items()}
    draw = partial(_draw, panels, "within this factor of the best solver", 2)
    return Picture(name, "Performance profiles", draw)


def data_profiles(
    name: str, runs: Mapping[str, Sequence[Outcome]], costs: Mapping[str, Cost]
) -> Picture:
    """Return a picture of the share of problems that each solver solves within a budget."""
    panels = {title: budgets(runs, cost) for title, cost in costs.items()}
    return Picture(name, "Data profiles", partial(_draw, panels, "within this budget", 10))


def _draw(panels: Mapping[str, Mapping[str, Array]], xlabel: str, base: int, figure: Any) -> None:
    figure.set_size_inches(max(9.6, 3.7 * len(panels)), 4.2)
    row = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (title, values) in zip(row, panels.items(), strict=True):
        _draw_panel(axes, values, base)
        axes.set(title=title, xlabel=xlabel)
    row[0].set_ylabel(f"share of the {next(iter(values.values())).size} problems solved")
    longest = max(map(len, values))
    columns = max(1, min(len(values), 6, _LEGEND_WIDTH // (longest + 6)))
    # Blanks are replaced afterwards: matplotlib drops a label that starts with an underscore.
    blanks = [" "] * len(values)
    legend = figure.legend(
        row[0].lines, blanks, loc="outside lower center", ncols=columns, frameon=False
    )
    for entry, label in zip(legend.get_texts(), values, strict=True):
        entry.set(text=one_line(label)[:_LEGEND_WIDTH], parse_math=False)


def _draw_panel(axes: Any, values: Mapping[str, Array], base: int) -> None:
    finite = [np.sort(row[np.isfinite(row)]) for row in values.values()]
    left = min((row[0] for row in finite if row.size), default=1.0)
    left = float(base) ** math.floor(math.log(left, base))  # so that two ticks are always in view
    right = 1.2 * max(row.max(initial=base * left) for row in finite)
    for index, (row, whole) in enumerate(zip(finite, values.values(), strict=True)):
        fractions = np.arange(row.size + 1) / whole.size
        axes.step(
            [left, *row, right],
            [*fractions, fractions[-1]],
            where="post",
            color=_COLOURS[index % len(_COLOURS)],
            linestyle="-" if index == 0 else _DASHES[1 + (index - 1) % 3],
            linewidth=2.4 if index == 0 else 1.6,
            zorder=3 if index == 0 else 2,
        )
    axes.set_xscale("log", base=base)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_minor_formatter("")
    axes.yaxis.set_major_formatter("{x:.0%}")
    axes.set(xlim=(left, right), ylim=(0, 1.02))
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)
