"""``negcurv solve``: one method on one problem."""

import sys
from collections.abc import Sequence
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path
from typing import Any, NoReturn

import click

from negcurv.cli import common, solve_view
from negcurv.cli.common import BadCall
from negcurv.cli.solve_run import RunSoFar
from negcurv.cli.wording import CHECKS, Wording
from negcurv.experiments.text import one_line

_FILE = click.Path(dir_okay=False, path_type=Path)
_RESULT_FIELDS = (
    *("success", "status", "message", "fun", "gnorm", "nit", "nfev", "njev", "nhev"),
    *("nhev_check", "ncg", "curvature_found", "curvature_used", "second_order"),
    *("inconclusive_cause", "curvature_tolerance"),
)


def _parse_params(_context: Any, _parameter: Any, pairs: Sequence[str]) -> dict[str, float]:
    params: dict[str, float] = {}
    for pair in pairs:
        name, _, value = (part.strip() for part in pair.partition("="))
        if name in params:
            raise click.BadParameter(f"{name!r} is given twice.")
        with suppress(ValueError):
            params[name] = float(value)
            params[name] = int(value)  # SIF tells integer parameters from real ones
        if not name or name not in params:
            raise click.BadParameter(f"{pair!r} is not NAME=NUMBER, as in N=500.")
    return params


def _parse_scale(_context: Any, _parameter: Any, text: str | None) -> float | Path | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return Path(str(text))


@click.command(short_help="Minimize one problem.")
@click.argument("name")
@click.option("--n", type=int, help="The number of variables.")
@click.option(
    "--param",
    "params",
    multiple=True,
    callback=_parse_params,
    metavar="K=V",
    help="A SIF parameter of the problem. Repeat it for more.",
)
@common.source_option()
@click.option(
    "--method",
    default="adaptive",
    metavar="NAME",
    help="adaptive (the default), curvilinear, armijo, goldstein, wolfe or mukai-polak.",
)
@common.preset_option
@click.option("--directions", metavar="NAME", help="krylov (the default), bunch-parlett or eigen.")
@click.option(
    "--memory", type=int, help="Past values of f that a nonmonotone rule looks back over."
)
@click.option(
    "--preconditioner",
    type=click.Choice(["auto", "none", "lbfgs", "banded", "sparse"], case_sensitive=False),
    help="For CG (auto).",
)
@click.option("--gtol", type=float, help="Stop when the norm of the gradient is at most this.")
@click.option("--norm", type=click.Choice(["2", "inf"]), help="The norm for that test (2).")
@click.option(
    "--x-scale",
    callback=_parse_scale,
    metavar="NUMBER|FILE",
    help="The typical size of the variables, or of each one.",
)
@click.option(
    "--max-step", type=float, help="The furthest that a trial point lies from its iterate."
)
@click.option(
    "--check",
    "check_curvature",
    type=click.Choice(list(CHECKS), case_sensitive=False),
    help="The search for negative curvature at the end (full, unless a preset says otherwise).",
)
@click.option(
    "--seed", type=click.IntRange(min=0), metavar="N", help="For the solver's random numbers (0)."
)
@click.option("--maxfun", type=int, help="A budget of evaluations of f.")
@click.option("--maxiter", type=int, help="A budget of iterations.")
@click.option("--max-time", type=float, metavar="SECONDS", help="A budget of time.")
@click.option("--max-products", type=int, help="A budget of Hessian products.")
@click.option("--max-vectors", type=int, help="A budget of memory, in vectors of length n.")
@click.option("--x0", type=_FILE, help="Start from this point: .npy or text.")
@click.option("--output", type=_FILE, help="Save x, also on Ctrl-C: .npy, or text as .txt or .csv.")
@click.option(
    "--checkpoint", type=_FILE, help="Save the run here as it goes. The same command resumes it."
)
@click.option("--plot", type=_FILE, help="Draw the convergence, as .png, .pdf or .svg.")
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else.")
def solve(
    name: str,
    n: int | None,
    params: dict[str, float],
    source: str,
    x0: Path | None,
    output: Path | None,
    plot: Path | None,
    as_json: bool,
    **given: Any,
) -> None:
    """Minimize the problem NAME, such as CURLY10, model.py or MINE.SIF.

    A Python file defines x0 and fun, and may define jac, hessp, hess and bounds.
    """
    options = _keywords(given)
    reword = _wording(name, output, [x0, plot, given["checkpoint"], given["x_scale"]])
    run = RunSoFar(keep_best=output is not None)
    with ExitStack() as until_saved:
        with (
            solve_view.progress(run.describe, lambda: run.compiling),
            solve_view.plain_warnings(reword),
            redirect_stdout(sys.stderr),
        ):
            import negcurv
            import negcurv.api  # now, so that importing SciPy is not timed as solving
            from negcurv.cli import solve_files, vectors
            from negcurv.experiments.stopwatch import Stopwatch

            until_saved.enter_context(solve_view.compile_notice())
            solve_files.check_destinations(output, plot, given["checkpoint"])
            with Stopwatch(run.note_compiling):
                problem = _load(name, n, source, params)
            if output and vectors.is_text(output) and problem.x0.dtype.kind == "c":
                raise BadCall(f"--output {output}: complex variables are saved only as .npy.")
            if x0:
                options["x0"] = vectors.read_vector("--x0", x0, problem.x0)
            if isinstance(scale := options.get("x_scale"), Path):
                options["x_scale"] = vectors.read_vector("--x-scale", scale, problem.x0.real)
            options |= getattr(problem, "keywords", {})
            run.start = options.get("x0", problem.x0)
            watch = Stopwatch(run.note_compiling)
            result: Any = None
            until_saved.enter_context(run.catching_signals())
            try:
                with watch, run.interruptible():
                    result = negcurv.solve(problem, callback=run.observe, **options)
            except (Exception, SystemExit) as error:
                _fail(error, Path(name), reword, run, output)
        if result is None:
            result, plot = run.partial_result(negcurv.Status.CALLBACK), None
            if output and output.exists() and not run.has_iterate:
                output = None  # An earlier answer is worth more than the start.

        fields = {"problem": problem.name, "n": int(problem.n), "source": problem.source}
        fields |= {"method": options["method"].lower(), "preset": options.get("preset")}
        fields["seconds"] = watch.seconds
        fields |= {field: _plain(result.get(field)) for field in _RESULT_FIELDS}
        if not (as_json and result["success"]):
            fields["message"] = reword(result["message"])
        saved = []
        try:
            if output:
                vectors.save_vector(output, result["x"])
                saved.append(str(output))
            until_saved.close()
            if plot:
                solve_files.save_plot(plot, result)
                saved.append(str(plot))
        finally:  # a full disk must not take the figures with it
            if as_json:
                click.echo(solve_view.as_json(fields))
            else:
                solve_view.print_summary(fields, result.get("history"), watch.compiling, saved)
    sys.exit(0 if result["success"] else 1)


def _keywords(given: dict[str, Any]) -> dict[str, Any]:
    """Return the library's keywords: only those given, so that a preset decides the rest."""
    options = {key: value for key, value in given.items() if value is not None}
    conversions: dict[str, Any] = {
        "preconditioner": lambda name: None if name == "none" else name,
        "norm": float,
        "check_curvature": CHECKS.get,
        "checkpoint": str,
    }
    return options | {key: to(options[key]) for key, to in conversions.items() if key in options}


def _wording(name: str, output: Path | None, others: list[Any]) -> Wording:
    flags = {str(option.name): option.opts[0] for option in solve.params}
    not_keywords = ("name", "n", "params", "source", "output", "plot", "as_json")
    return Wording(
        {keyword: flag for keyword, flag in flags.items() if keyword not in not_keywords},
        model=Path(name).name if name.lower().endswith(".py") else None,
        output=str(output) if output else None,
        verbatim=[str(path) for path in (output, *others) if isinstance(path, Path)],
    )


def _fail(
    error: BaseException, model: Path, reword: Wording, run: RunSoFar, output: Path | None
) -> NoReturn:
    """Save what a run had reached when it raised `error`, and report that."""
    from negcurv.cli import vectors
    from negcurv.problems.user_code import fault

    if output and run.has_iterate:
        try:
            vectors.save_vector(output, run.partial_result(0)["x"])
            click.echo(one_line(f"The best point so far is saved in {output}."), err=True)
        except BadCall as failure:
            failure.show()
    if in_file := fault(error, model):
        raise BadCall(in_file) from error
    if isinstance(error, ValueError | TypeError | MemoryError):
        raise BadCall(reword(str(error)) or "Out of memory.") from error
    raise error


def _load(name: str, n: int | None, source: str, params: dict[str, float]) -> Any:
    from negcurv import problems
    from negcurv.problems.errors import ProblemError
    from negcurv.problems.user_files import is_file_name, load_file

    try:
        if is_file_name(name):
            problem = load_file(Path(name), n, params)
        else:
            problem = problems.load(name, n, source=source, params=params or None)
    except (ProblemError, MemoryError) as error:
        raise BadCall(error) from error
    common.show_notes(problem.notes)
    return problem


def _plain(value: Any) -> Any:
    return value.item() if hasattr(value, "item") else value
