"""What all studies share."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from negcurv.experiments.report import Block, Column, Report, Table
from negcurv.experiments.tasks import Outcome, Outcomes, Task


@dataclass(frozen=True)
class Scope:
    """The user's choices: where problems come from, which to keep, and the seconds for a run."""

    source: str
    time_limit: float
    problems: Sequence[str] = ()

    def keeps(self, name: str) -> bool:
        """Tell whether the problem `name` is wanted. Naming none means all."""
        return not self.problems or name.lower() in map(str.lower, self.problems)


@dataclass(frozen=True)
class Study:
    """The runs to make, and how their outcomes become a report."""

    tasks: Sequence[Task]
    report: Callable[[Outcomes], Report]


_SOURCES = {
    "builtin": "built in",
    "cutest": "from CUTEst through pycutest",
    "file": "from your own files",
}
# What the messages of SciPy's solvers and of CG_DESCENT mean. Some are codes, and some claim a
# success by a test that is not the comparison's.
_ENDINGS = {
    r"ABNORMAL|Linear search failed|precision loss|line search|Wolfe": "Its line search failed.",
    r"RELATIVE REDUCTION|ROUNDING ERRORS|Converged \(|Unable to progress|terminated successfully"
    r"|Change in function value|not improving|No cost or gradient": "It could not lower f further.",
    r"TOTAL NO\. OF|Max(imum|\.) number of": "It reached its limit on iterations or evaluations.",
    r"NORM OF PROJECTED|Local minimum reached": "Its own gradient test held.",
    r"CG iterations didn't converge": "Its CG iterations did not converge.",
    r"bad approximation": "Its quadratic model predicted no decrease.",
    r"StopIteration|Stopped by user callback|^Stopped\.$": "",
}


def describe_sources(runs: Iterable[tuple[str, Outcome]]) -> str:
    """Say where the named problems came from, and which are not the edition asked for."""
    names: dict[str, dict[str, None]] = {}
    others: dict[str, None] = {}
    for name, outcome in runs:
        if outcome.papers_function is False:
            others[name] = None
        if outcome.source is not None:
            names.setdefault(_SOURCES.get(outcome.source, outcome.source), {})[name] = None
    if not names:
        return "No run got as far as a result."
    most, *rest = sorted(names, key=lambda source: -len(names[source]))
    exceptions = "".join(f", except {', '.join(names[source])} ({source})" for source in rest)
    text = f"The problems are {most}{exceptions}."
    if others:
        text += (
            f" This CUTEst defines another function than the paper's for {', '.join(others)}, so "
            "published figures are not comparable there; --source builtin has the paper's."
        )
    return text


def list_failures(runs: Iterable[tuple[str, str, Outcome]]) -> list[Block]:
    """Return a table of why runs failed, if any did. A run is (problem, solver, outcome)."""
    rows = [(*labels, _reason(run)) for *labels, run in runs if not run.solved]
    columns = [Column(title) for title in ("Problem", "Solver", "Reason")]
    return [Table(None, "Runs that did not succeed", columns, rows)] if rows else []


def _reason(run: Outcome) -> str:
    """Say in words why `run` failed, and in the command's terms: its other keywords are options."""
    if run.status in ("STOPPED", "SUCCESS"):  # The solver ended by itself, and our test fails.
        said = (words for code, words in _ENDINGS.items() if re.search(code, run.message))
        cause = next(said, run.message) if run.status == "STOPPED" else ""
        if run.fun is None or run.gnorm is None:
            return f"It ended outside the bounds, or where f or g is not finite. {cause}".strip()
        return f"It ended at ‖g‖ = {run.gnorm:.1e}, above the tolerance. {cause}".strip()
    words = {"max_time": "--time-limit", "result.x": "the final point"}
    words["gtol"] = "the tolerance (fixed in a comparison)"
    message = run.message
    for keyword, meaning in words.items():
        message = message.replace(keyword, meaning)
    return message


def tally(marks: Iterable[str]) -> str:
    """Return how often each mark occurs, the commonest first."""
    marks = list(marks)
    kinds = sorted(dict.fromkeys(marks), key=lambda mark: -marks.count(mark))
    return ", ".join(f"{marks.count(mark)} {mark}" for mark in kinds)
