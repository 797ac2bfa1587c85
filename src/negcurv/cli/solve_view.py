"""What ``negcurv solve`` shows: its progress during the run, then a summary or JSON."""

import json
import math
import sys
import threading
import time
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from negcurv.cli.common import console
from negcurv.experiments.text import one_line

_SOURCES = {"builtin": "built in", "cutest": "CUTEst", "file": "your file"}
_SECOND_ORDER = {"screened": ": a short search found no negative curvature"}
_COMPILING = "Compiling, which takes long only the first time."
_PRESET_HINT = "This problem is in Gould et al. (2000). --preset paper runs the published method."
# Away from a terminal, the seconds before the first line of progress, and the most between two.
_FIRST_PAUSE, _LONGEST_PAUSE = 4.0, 60.0


@contextmanager
def progress(describe: Callable[[], str], compiling: Callable[[], bool] = bool) -> Iterator[None]:
    """Show `describe()` on standard error: live on a terminal, and elsewhere now and then."""
    with _live_line(describe) if _is_live() else _log_lines(describe, compiling):
        yield


def _is_live() -> bool:
    return sys.stderr.isatty() and console(stderr=True).is_interactive


@contextmanager
def compile_notice() -> Iterator[None]:
    """Where there is no live line, say once that numba compiles. A load from its cache is quiet."""
    from numba.core import event

    class Notice(event.Listener):
        is_due = not _is_live()

        def on_start(self, _event: Any) -> None:
            if self.is_due:
                self.is_due = False
                with suppress(OSError, ValueError):
                    print(_COMPILING, file=sys.stderr, flush=True)

        def on_end(self, _event: Any) -> None:
            pass

    with event.install_listener("numba:compile", Notice()):
        yield


@contextmanager
def _log_lines(describe: Callable[[], str], compiling: Callable[[], bool]) -> Iterator[None]:
    ended, stream, started = threading.Event(), sys.stderr, time.monotonic()

    def log() -> None:
        pause, waited, tick = _FIRST_PAUSE, 0.0, _FIRST_PAUSE / 16
        while not ended.wait(tick):
            waited += 0 if compiling() else tick  # `compile_notice` speaks for that time.
            if waited >= pause:
                with suppress(OSError, ValueError):
                    line = f"{time.monotonic() - started:.0f} s: {one_line(describe())}"
                    print(line, file=stream, flush=True)
                pause, waited = min(1.5 * pause, _LONGEST_PAUSE), 0.0

    thread = threading.Thread(target=log, daemon=True)
    thread.start()
    try:
        yield
    finally:
        ended.set()
        thread.join()


@contextmanager
def _live_line(describe: Callable[[], str]) -> Iterator[None]:
    from rich.live import Live
    from rich.spinner import Spinner
    from rich.text import Text

    spinner = Spinner("dots")

    def frame() -> Spinner:
        spinner.update(text=Text(one_line(describe()), no_wrap=True))
        return spinner

    screen = console(stderr=True)
    line = Live(console=screen, get_renderable=frame, transient=True, refresh_per_second=8)
    line.start(refresh=True)
    try:
        yield
    finally:
        with suppress(OSError):  # The terminal may be gone.
            line.stop()


@contextmanager
def plain_warnings(reword: Callable[[str], str]) -> Iterator[None]:
    """Show the library's warnings as lines of the command's. A model's own keep their place."""
    ours = [Path(__file__).parents[1], Path(click.__file__).parent]  # It warns at its caller.
    usual = warnings.showwarning

    def show(message: Any, category: Any, filename: str, *place: Any, **more: Any) -> None:
        if any(map(Path(filename).is_relative_to, ours)):
            print(f"Warning: {one_line(reword(str(message)))}", file=sys.stderr)
        else:
            usual(message, category, filename, *place, **more)

    with warnings.catch_warnings():
        warnings.showwarning = show  # type: ignore[assignment]
        yield


def as_json(fields: Mapping[str, Any]) -> str:
    """Return `fields` as strict JSON, in which a number that is not finite is null."""

    def strict(value: Any) -> Any:
        return None if isinstance(value, float) and not math.isfinite(value) else value

    return json.dumps({name: strict(value) for name, value in fields.items()}, allow_nan=False)


def print_summary(
    fields: Mapping[str, Any], history: Any, compiling: float, saved: list[str]
) -> None:
    """Show a run in a few lines. A line whose figures are unknown is left out."""
    from rich.table import Table
    from rich.text import Text

    known = {name: value for name, value in fields.items() if value is not None}
    templates = {
        "method": _method(fields),
        "f": "{fun:.10g}",
        "‖g‖": "{gnorm:.2e}",
        "iterations": "{nit}" + _kinds_of_step(history),
        "evaluations": "{nfev} of f, {njev} of g, {nhev} Hessian products",
        "products": "{ncg} CG iterations, {nhev_check} for the curvature check",
        "negative curvature": "{curvature_found} directions found, {curvature_used} used",
        "second order": "{second_order}"
        + _SECOND_ORDER.get(known.get("second_order", ""), "")
        + (", with tolerance {curvature_tolerance:.1e}" if "curvature_tolerance" in known else "")
        + (" ({inconclusive_cause})" if "inconclusive_cause" in known else ""),
        "time": "{seconds:.3g} s"
        + (f", and {compiling:.0f} s to compile" if compiling > 2 else ""),
    }
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="dim", no_wrap=True)
    grid.add_column(overflow="fold")
    for label, template in templates.items():
        try:
            grid.add_row(label, Text(template.format(**known)))
        except KeyError:
            continue
    for path in saved:
        grid.add_row("saved", Text(one_line(path)))

    source = _SOURCES.get(fields["source"], fields["source"])
    heading = f"{fields['problem']}, n = {fields['n']}, {source}; method {fields['method']}"
    state = ("Solved. ", "bold green") if fields["success"] else ("Not solved. ", "bold red")
    screen = console()
    screen.print(Text(one_line(heading), "bold"))
    screen.print(Text.assemble(state, one_line(fields["message"])))
    screen.print(grid)
    if not fields["preset"] and _is_in_the_paper(fields):
        screen.print(Text(_PRESET_HINT))


def _method(fields: Mapping[str, Any]) -> str:
    if fields["preset"]:
        return "{method}, with the settings of its paper (--preset paper)"
    return "{method}, with negcurv's own settings"


def _kinds_of_step(history: Any) -> str:
    """Say what the steps were, since the default need not take a single Newton step."""
    kinds = Counter(map(_kind_of_step, () if history is None else history[1:]))
    counts = ", ".join(f"{count} {kind}" for kind, count in kinds.most_common())
    return counts and f": {counts}"


def _kind_of_step(row: Any) -> str:
    if "d" in row["direction"]:
        return "with negative curvature"
    has_no_hessian = row["cg_exit"] == "no product" and row["preconditioner"] == "lbfgs"
    return "quasi-Newton" if has_no_hessian else "Newton"


def _is_in_the_paper(fields: Mapping[str, Any]) -> bool:
    from negcurv.problems import names

    return fields["source"] != "file" and fields["problem"] in names("table3")
