#!/usr/bin/env python3
"""Count the calls of negcurv, SciPy's solvers and CG_DESCENT. It needs the `bench` extra."""

from collections.abc import Iterator, Sequence
from pathlib import Path

import click

from benchmarks import collection
from negcurv.cli import batch, common
from negcurv.experiments.peers import PEERS, for_benchmark, is_installed
from negcurv.experiments.ratios import Runs
from negcurv.experiments.studies import benchmark
from negcurv.experiments.studies.common import Scope, Study

# The whole collection has some 1700 runs, and many of them fail only when the time is up.
TIME_LIMITS = dict.fromkeys(benchmark.SETS, 60.0) | dict.fromkeys(benchmark.COLLECTIONS, 4.0)


def parse_peers(text: str | None, quiet: bool) -> list[str]:
    """Return the peers that `text` lists, or all that are installed."""
    installed = [peer for peer in PEERS if is_installed(peer)]
    if text is None:
        if len(installed) < len(PEERS) and not quiet:
            click.echo("CG_DESCENT is left out: pip install 'negcurv[bench]' adds it.", err=True)
        return installed
    words = [] if text == "none" else [word.strip() for word in text.split(",")]
    for word in words:
        if word not in installed:
            raise click.UsageError(f"No peer {word!r} is here. Choose from {', '.join(installed)}.")
    return [peer for peer in installed if peer in words]


def stored_costs(folder: Path, name: str, scope: Scope) -> Runs:
    """Return the peers' costs on the set `name` that an earlier run wrote into `folder`."""
    stem = benchmark.grid_and_stem(name, scope, [])[1]
    sizes = {problem: instance.n for problem, instance in benchmark.instances(name, scope).items()}
    try:
        return collection.read_costs(folder / f"{stem}-costs.csv", sizes)
    except (OSError, ValueError) as error:
        raise click.UsageError(str(error)) from error


@click.command(context_settings={"help_option_names": ["-h", "--help"]})
@click.argument("sets", nargs=-1, type=click.Choice(list(benchmark.SETS)))
@common.source_option("builtin")
@common.problems_option("Only these problems.")
@click.option("--perturbed", is_flag=True, help="Run negcurv alone, from perturbed starts.")
@click.option(
    "--time-limit", type=common.Seconds(), help="The limit for each run (60, or 4 for CUTEst)."
)
@click.option("--peers", "chosen", help="Run only these peers, joined by commas, or `none`.")
@click.option(
    "--reuse",
    type=click.Path(exists=True, file_okay=False, path_type=Path),
    help="A folder with an earlier peers-SET-costs.csv, for the costs of peers that do not run.",
)
@click.option(
    "--jobs", type=click.IntRange(1), default=1, help="Runs at a time. Keep 1 when times matter."
)
@common.out_option("build/peers")
def main(
    sets: Sequence[str],
    source: str,
    problems: list[str],
    perturbed: bool,
    time_limit: float | None,
    chosen: str | None,
    reuse: Path | None,
    jobs: int,
    out: Path,
) -> None:
    """Run the chosen sets, or all but CUTEst's two. peers-SET-summary.md has the main figures.

    Runs recorded in --out are reused: for figures from one sitting, name a new folder.
    """
    peers = parse_peers(chosen, quiet=perturbed)
    names = dict.fromkeys(
        sets or [name for name in benchmark.SETS if name not in benchmark.COLLECTIONS]
    )
    source = batch.resolve_source(source)
    if names.keys() & benchmark.COLLECTIONS:
        batch.resolve_source("cutest")  # refuses if it is not installed

    if reuse and out.exists() and reuse.samefile(out):
        raise click.UsageError(f"This run would overwrite the costs in {reuse}. Change --out.")

    def scope(name: str, only: Sequence[str] = ()) -> Scope:
        return Scope(source, time_limit or TIME_LIMITS[name], only)

    def studies(name: str, scope: Scope) -> Iterator[Study]:
        if perturbed:
            yield benchmark.perturbed_study(name, scope)
        elif benchmark.instances(name, scope):
            if set(peers) & set(for_benchmark(name.endswith("bounded"))):
                yield benchmark.study(name, scope, peers)
            stored = stored_costs(reuse, name, scope) if reuse else {}
            yield collection.summary_study(name, scope, peers, stored)

    batch.check_problems(problems, (benchmark.study(name, scope(name), []) for name in names))
    batch.execute([s for name in names for s in studies(name, scope(name, problems))], out, jobs)


if __name__ == "__main__":
    main()
