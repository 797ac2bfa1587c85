#!/usr/bin/env python3
"""Switch off each rule of the default in turn, and compare the costs. No time is measured."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from typing import Any, NamedTuple
from unittest.mock import patch

import click

from benchmarks import ablation
from benchmarks.models import catalog
from negcurv import tuning
from negcurv.precondition.structure import Form
from negcurv.solver import stopping

# The sets that each kind of rule can affect.
PAIRS = "table3", "small", "models", "large", "bounded"
INITIAL_MATRIX = "models", "large"
FACTORS = "table3", "small", "meshes"
PATTERNS = "shuffled", "small", "meshes"
CG = "plain", "small"
ENDING = "small-whole", "hard", "fits"
LONG_ENDING = *ENDING, "table3-whole"
CHECK = *LONG_ENDING, "saddles", "bifurcations"
VERDICT = "small-whole", "saddles", "bifurcations"
NOISE = *ENDING, "noisy"
#: These take minutes for each row, so they run only when they are named.
SLOW_SETS = "large", "bounded"


class _NoDenseForm:
    """Stands in for `Form` in the strategy, which then treats a dense H as any pattern."""

    BAND, DENSE = Form.BAND, None


class Rule(NamedTuple):
    """A heuristic, the sets that it can affect, and the patch that switches it off."""

    name: str
    sets: Sequence[str]
    off: AbstractContextManager


def tuned(**values: Any) -> AbstractContextManager:
    """Return a patch of the default's constants."""
    return patch.object(tuning, "DEFAULT", replace(tuning.DEFAULT, **values))


def without_family(name: str) -> AbstractContextManager:
    """Return a patch that takes one family of initial matrices from L-BFGS."""
    return tuned(families=tuple(f for f in tuning.DEFAULT.families if f != name))


def returning(name: str, value: Any = None) -> AbstractContextManager:
    """Return a patch that makes a function of the package do nothing but return `value`."""
    return patch(f"negcurv.{name}", lambda *_, **__: value)


def deciding_with(**facts: Any) -> AbstractContextManager:
    """Return a patch that overrides some of the evidence that the stopping rules see."""

    def decide(evidence: stopping.Evidence, policy: stopping.Policy) -> stopping.Action:
        return stopping.decide(replace(evidence, **facts), policy)

    return patch("negcurv.solver.examination.decide", decide)


RULES = [
    Rule("quasi-Newton steps", PAIRS, returning("directions.descent.Descent._quasi_newton_pair")),
    Rule("products when those are slow", FACTORS, tuned(slow_steps=math.inf)),
    Rule("a step across a valley", ("small", "small-whole"), tuned(valley_steps=math.inf)),
    Rule("more than 10 pairs", PAIRS, patch("negcurv.backend.memory._MAX_PAIRS", 10)),
    Rule("conjugate pairs", PAIRS, tuned(asymmetry=0.0)),
    Rule("the diagonal under the pairs", PAIRS, without_family("diagonal")),
    Rule("its shrinkage towards I", PAIRS, tuned(chance_variance=0.0)),
    Rule("its weight on recent steps", PAIRS, tuned(recency=0.0)),
    Rule("the limit on its change", ("table3", "small", "large"), tuned(largest_change=1e30)),
    Rule("a spectral initial matrix", INITIAL_MATRIX, without_family("spectral")),
    Rule("a Kronecker initial matrix", INITIAL_MATRIX, without_family("kronecker")),
    Rule("folds of a flat vector", INITIAL_MATRIX, tuned(folds=False)),
    Rule("a clear lead for such a matrix", INITIAL_MATRIX, tuned(least_lead=0.0)),
    Rule("steps that keep norms", ("large",), tuned(keeps_norms=False)),
    Rule("a second solve on the box", ("hard", "bounded"), tuned(slight_change=math.inf)),
    Rule("the search for a band", FACTORS, returning("precondition.structure.detect_band")),
    Rule(
        "the search for a pattern",
        PATTERNS,
        returning("precondition.structure.Factors._sparse_candidates", []),
    ),
    Rule(
        "an earlier search in a slow run", PATTERNS, tuned(slow_run_wait=tuning.DEFAULT.search_wait)
    ),
    Rule("reuse of an old factor", FACTORS, tuned(stale_step_cost=math.inf)),
    Rule(
        "a late turn to a dense factor",
        ("small",),
        patch("negcurv.directions.strategy.Form", _NoDenseForm),
    ),
    Rule("no CG after an exact factor", FACTORS, returning("directions.descent.pair_from_factor")),
    Rule("giving up a poor factor", FACTORS, returning("directions.descent.Descent._judge_factor")),
    Rule("products from a band's factor", FACTORS, returning("precondition.band.Band.operator")),
    Rule(
        "the adaptive forcing term",
        CG,
        returning("directions.truncation.Truncation._update_forcing"),
    ),
    Rule("a final residual near gtol", CG, tuned(final_residual=0.0)),
    Rule("the radius", CG, returning("directions.truncation.Truncation._update_radius")),
    Rule("forward search, Newton step", (*CG, "table3"), tuned(newton_forward=(math.inf, 3.0))),
    Rule("forward search, quasi-Newton", FACTORS, tuned(quasi_newton_forward=(math.inf, 10.0))),
    Rule("a gain of 1e-12 at the end, not 1e-6", ENDING, tuned(negligible_gain=1e-6)),
    Rule(
        "a bound on the cost of the last digits",
        (*LONG_ENDING, "singular"),
        deciding_with(overdue=False),
    ),
    Rule("the end of an exponential tail", (*ENDING, "separable"), tuned(tail_steps=math.inf)),
    Rule("the return to a lower point", (*ENDING, "frequencies"), deciding_with(lower_point=False)),
    Rule("Newton's steps after a stall", NOISE, deciding_with(newton_recovery=False)),
    Rule("more than one stall", NOISE, tuned(max_stalls=1)),
    Rule("audits during a run", LONG_ENDING, tuned(first_audit=math.inf)),
    Rule("the measure of noise", NOISE, returning("evaluation.noise._best_ray")),
    Rule("the margin on noise", NOISE, tuned(noise_margin=1.0)),
    Rule("short searches in noise", (*NOISE, "gtol-0"), tuned(max_trials_in_noise=math.inf)),
    Rule(
        "fitted differences of g",
        (*NOISE, "bifurcations", "distant"),
        returning("second_order.curvature.Curvature.doubts_differences", False),
    ),
    Rule("all of a small H", ENDING, returning("second_order.curvature.Curvature._dense_limit", 0)),
    Rule("a clear lead for the diagonal", ("small", *CHECK), tuned(clear_lead=0.0)),
    Rule("scaling of small rows", CHECK, tuned(small_row=0.0)),
    Rule(
        "reorthogonalization",
        ("small-whole", "saddles"),
        patch("negcurv.second_order.krylov.reorthogonalized", lambda inverse, _: inverse),
    ),
    Rule(
        "the search below the tolerance",
        VERDICT,
        patch("negcurv.second_order.krylov.KrylovModel._look_below", lambda _, found, *__: found),
    ),
    Rule(
        "trials of faint curvature on f",
        VERDICT,
        returning("second_order.trial.Trials.along_curvature"),
    ),
    Rule(
        "trials of what H does not resolve",
        NOISE,
        returning("second_order.trial.Trials.minimize_along"),
    ),
    Rule("the test of the products", VERDICT, deciding_with(products_tested=True)),
    Rule("sizes from the iterate", ENDING, returning("solver.examination.sizes_at")),
    Rule("a miss in 1,000, not in 10", CHECK, patch("negcurv.krylov.check.MISS_PROBABILITY", 0.1)),
]


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("sets", nargs=-1, type=click.Choice(ablation.SETS))
@click.option("--rule", "words", multiple=True, help="Only the rules whose names hold this text.")
def main(sets: Sequence[str], words: Sequence[str]) -> None:
    """Print a Markdown table for SETS, or for all but `large` and `bounded`.

    Those two and `models` need the `models` extra. A cell is the cost without the rule over the
    cost with it, and is empty where the rule is not tried.
    """
    rules = [rule for rule in RULES if not words or any(word in rule.name for word in words)]
    sets = sets or [name for name in ablation.SETS if name not in SLOW_SETS]
    columns = [name for name in sets if any(name in rule.sets for rule in rules)]
    if not columns:
        raise click.UsageError("No rule of that name is tried on those sets.")
    try:
        cases = {name: ablation.load(name) for name in columns}
    except catalog.MissingPackage as error:
        raise click.ClickException(str(error)) from error
    default = {name: [case(ablation.BUDGET) for case in cases[name]] for name in cases}

    def compare(name: str) -> str:
        budgets = map(ablation.budget_after, default[name])
        runs = [case(budget) for case, budget in zip(cases[name], budgets, strict=True)]
        return ablation.cell(runs, default[name])

    click.echo(f"| Switched off | {' | '.join(cases)} |\n| --- |{' ---: |' * len(cases)}")
    click.echo(
        f"| nothing: the mean cost | {' | '.join(map(ablation.summary, default.values()))} |"
    )
    for rule in rules:
        if not cases.keys().isdisjoint(rule.sets):
            with rule.off:
                cells = [compare(name) if name in rule.sets else "" for name in cases]
            click.echo(f"| {rule.name} | {' | '.join(cells)} |")


if __name__ == "__main__":
    main()
