"""The words of ``--methods``: NAME or FILE.py:FUNCTION, each with any number of :OPTION=VALUE."""

import inspect
import math
import re
import sys
from collections.abc import Sequence
from contextlib import redirect_stdout, suppress
from pathlib import Path
from typing import Any

from negcurv.api import minimize
from negcurv.cli.common import BadCall, match
from negcurv.experiments import user_runs
from negcurv.experiments.peers import PEERS, is_installed, settings_of
from negcurv.experiments.tasks import Solver
from negcurv.methods import METHODS
from negcurv.options import resolve
from negcurv.problems import user_code
from negcurv.problems.errors import ProblemError

_OWN_FILE = re.compile(r"(.*\.py)(?::(.*))?", re.I)
_CONSTANTS = {"none": None, "true": True, "false": False}
# The comparison sets these, or they cannot be written as text.
_NOT_OPTIONS = {"fun", "x0", "args", "jac", "hess", "hessp", "method", "callback", "comm", "disp"}
_NOT_OPTIONS |= {"bounds", "constraints", "hess_sparsity", "unknown"}
_NOT_OPTIONS |= {"checkpoint", "warm_start"}  # A timed repeat must start afresh.
_STOPPING = ("gtol", "tol", "ftol", "xtol", "norm", "max_time")


def solvers(words: Sequence[str], preset: str | None, callbacks: bool) -> dict[str, Solver]:
    """Return the solvers by label. With `callbacks`, negcurv gets counting Python functions."""
    with redirect_stdout(sys.stderr):
        parsed = [_parse(word) for word in words]
    # Beside another library's solver, ours gets the same callbacks, or times would not compare.
    alike = callbacks or any(solver.method not in METHODS for solver in parsed)
    chosen: dict[str, Solver] = {}
    for solver in parsed:
        label = solver.label
        if solver.method in METHODS:
            options = {"preset": preset, **solver.options} if preset else solver.options
            _check_ours(solver.method, options)
            solver = Solver(solver.method, options, alike)
        if chosen.setdefault(label, solver) != solver:
            raise BadCall(f"Two different files give the method {label}. Rename one of them.")
    return chosen


def _parse(word: str) -> Solver:
    if own := _OWN_FILE.fullmatch(word):
        path, (name, *pairs) = Path(own[1]), (own[2] or "").split(":")
        if not name or "=" in name:
            raise BadCall(f"Name the solver's function too, as in {own[1]}:solver.")
        options = _options(word, pairs)
        try:
            digest = user_code.digest(path)
            user_runs.load_solver(path, name, options)
        except ProblemError as error:
            raise BadCall(error) from error
        return Solver(f"{path.name}:{name}", options, digest=digest, path=str(path.absolute()))
    name, *pairs = word.split(":")
    name = match(name, [*METHODS, *PEERS], "a method")
    if not is_installed(name):
        raise BadCall(f"{name} needs the bench extra: pip install 'negcurv[bench]'.")
    ours = [key for key in inspect.signature(minimize).parameters if key not in _NOT_OPTIONS]
    known = settings_of(name) if name in PEERS else ours
    options = _options(word, pairs)
    return Solver(name, {match(k, known, f"an option of {name}"): v for k, v in options.items()})


def _options(word: str, pairs: Sequence[str]) -> dict[str, Any]:
    options: dict[str, Any] = {}
    for pair in pairs:
        key, equals, text = pair.partition("=")
        if not (key and equals and text) or key in options:
            raise BadCall(f"In {word!r}, give each option once, as in adaptive:memory=5.")
        if key.lower() in _STOPPING:
            raise BadCall(f"{word!r} cannot set {key}: all methods stop by the same test.")
        value: Any = _CONSTANTS.get(text.lower(), text)
        with suppress(ValueError):
            value = float(text)
            value = int(text)
        if isinstance(value, float) and not math.isfinite(value):
            raise BadCall(f"{key} in {word!r} must be finite.")
        options[key] = value
    return options


def _check_ours(method: str, options: Any) -> None:
    try:
        resolve(method=method, **options)
    except (TypeError, ValueError) as error:
        raise BadCall(f"In the options of {method}: {error}") from error
