"""The records of finished runs: one line of JSON each, in one file per software and machine."""

import hashlib
import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, fields, is_dataclass
from functools import cache
from pathlib import Path
from typing import Any, get_args, get_origin, get_type_hints

from filelock import FileLock

from negcurv.experiments.environment import describe, sif_digest
from negcurv.experiments.files import check_writable, write_text
from negcurv.experiments.tasks import Outcome, Task
from negcurv.methods import METHODS

FORMAT = 2

_hints = cache(get_type_hints)
_OF_A_SOLVED_RUN = ("fun", "gnorm", "seconds", "nfev", "njev", "nhev")
_OF_OUR_SOLVED_RUN = (*_OF_A_SOLVED_RUN, "ncg", "curvature_found", "curvature_used")
_AMOUNTS = ("seconds", "median_seconds", "first_pass_cost")
_FAULTS_SHOWN = 5
# These say more about the day than about the run, so the next call tries again.
TRIED_AGAIN = ("ERROR", "KILLED")


class RecordError(ValueError):
    """Records cannot be used. The message names the file and says what to do."""


@dataclass(frozen=True)
class RunRecord:
    """A run's settings, the SIF files that it read, where it was made, and how it ended."""

    task: Task
    sif: str | None
    environment: dict[str, Any]
    outcome: Outcome


def read_records(path: Path) -> list[RunRecord]:
    """Read and check a file of records.

    Raises
    ------
    RecordError
        If the file is unreadable, or a line is damaged or in a format newer than `FORMAT`.
    """
    records, faults = [], []
    for number, line in enumerate(_read_lines(path), 1):
        if not line.strip():
            continue
        try:
            records.append(_record(json.loads(line), path))
        except RecordError:
            raise
        except KeyError as error:
            faults.append(f"line {number}: {error} is missing")
        except json.JSONDecodeError as error:
            faults.append(f"line {number}: it is not one whole JSON object (column {error.colno})")
        except (ValueError, TypeError, OverflowError, RecursionError) as error:
            faults.append(f"line {number}: {error}")
    if faults:
        raise _damaged(path, faults)
    return records


def _damaged(path: Path, faults: list[str]) -> RecordError:
    if len(faults) > _FAULTS_SHOWN:
        faults = [*faults[:_FAULTS_SHOWN], f"and {len(faults) - _FAULTS_SHOWN} more"]
    remedy = "Each line is one run. Delete the damaged lines, or the file, to repeat those runs."
    return RecordError("\n  ".join([f"{path} is damaged:", *faults]) + f"\n{remedy}")


def _read_lines(path: Path) -> list[str]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise RecordError(f"Cannot read {path}: {error.strerror}.") from error
    # An editor may have added a byte-order mark, or changed the ends of lines.
    try:
        text = content.decode(json.detect_encoding(content))
    except UnicodeDecodeError as error:
        number = content.count(b"\n", 0, error.start) + 1
        raise _damaged(path, [f"line {number}: it is not {error.encoding.upper()} text"]) from error
    return text.replace("\r\n", "\n").replace("\r", "\n").removesuffix("\n").split("\n")


def _record(data: Any, path: Path) -> RunRecord:
    version = data.get("format") if isinstance(data, dict) else None
    if isinstance(version, bool) or not (isinstance(version, int | float) and version >= 1):
        raise ValueError("it has no format version")
    if version > FORMAT:
        raise RecordError(
            f"{path} has records of format {version}, and this negcurv reads formats up to "
            f"{FORMAT}. Upgrade negcurv, or choose another folder with --out."
        )
    if version < 2:
        data = _from_format_1(data)
    settings = data["settings"]
    task, outcome = _typed(Task, settings, "settings"), _typed(Outcome, data["outcome"], "outcome")
    if outcome.solved:
        for name in _OF_OUR_SOLVED_RUN if task.solver.method in METHODS else _OF_A_SOLVED_RUN:
            if getattr(outcome, name) is None:
                raise ValueError(f"{name!r} cannot be null in a solved run")
    sif = _typed(str | None, settings["sif"], "sif")
    return RunRecord(task, sif, _typed(dict, data["environment"], "environment"), outcome)


def _from_format_1(data: dict[str, Any]) -> dict[str, Any]:
    """Return a record of format 1 in format 2, which only adds keys."""
    settings = {**data["settings"], "first_pass": False}
    settings["problem"] = {
        **settings["problem"],
        "rounding_seed": None,
        "params": {},
        "digest": None,
    }
    settings["solver"] = {**settings["solver"], "digest": None}
    added = {"median_seconds": None, "passes": None, "differenced": False, "first_pass_cost": None}
    return {**data, "settings": settings, "outcome": {**data["outcome"], **added}}


def _typed(kind: Any, value: Any, name: str) -> Any:
    """Return `value`, the JSON under the key `name`, as the type `kind`."""
    if is_dataclass(kind) and isinstance(kind, type) and isinstance(value, dict):
        keys = [field.name for field in fields(kind) if field.compare]  # all but the paths
        return kind(**{key: _typed(_hints(kind)[key], value[key], key) for key in keys})
    kinds = (dict,) if get_origin(kind) is Mapping else get_args(kind) or (kind,)
    # Tools that rewrite JSON do not keep 1 and 1.0 apart.
    if type(value) is int and float in kinds:
        value = float(value)
    elif type(value) is float and int in kinds and value.is_integer():
        value = int(value)
    if (
        type(value) not in kinds
        or (type(value) is int and not 0 <= value < 2**63)
        or (type(value) is float and not math.isfinite(value))
        or (name in _AMOUNTS and (value or 0) < 0)
    ):
        raise ValueError(f"{name!r} cannot be {json.dumps(value)[:40]}")
    return value


def environment_digest(environment: Mapping[str, Any]) -> str:
    """Return the name by which the records of this software and machine are filed."""
    return hashlib.sha256(json.dumps(environment, sort_keys=True).encode()).hexdigest()[:12]


class Store:
    """The records in `folder` that were made by this software on this kind of machine."""

    def __init__(self, folder: Path) -> None:
        self.environment = describe()
        self.path = folder / f"records-{environment_digest(self.environment)}.jsonl"

    def prepare(self) -> None:
        """Make the folder, and raise `OSError` if it cannot take records."""
        self.path.parent.mkdir(parents=True, exist_ok=True)
        check_writable(self.path)

    def load(self, tasks: Iterable[Task]) -> dict[Task, Outcome]:
        """Return the outcomes of those `tasks` that have a record, or raise `RecordError`."""
        records = read_records(self.path) if self.path.exists() else []
        known = {
            (record.task, record.sif): record.outcome
            for record in reversed(records)
            if record.environment == self.environment and record.outcome.status not in TRIED_AGAIN
        }
        found = {task: known.get((task, sif_digest(task.problem))) for task in tasks}
        return {task: outcome for task, outcome in found.items() if outcome is not None}

    def save(self, task: Task, outcome: Outcome) -> None:
        """Add the record of `task`, atomically. Other commands may be adding theirs."""
        settings = {**task.to_json(), "sif": sif_digest(task.problem)}
        del settings["problem"]["path"], settings["solver"]["path"]
        data = {
            "format": FORMAT,
            "settings": settings,
            "outcome": asdict(outcome),
            "environment": self.environment,
        }
        line = json.dumps(data, separators=(",", ":"), allow_nan=False)
        # A kill could tear an appended line, so the file is replaced whole.
        with FileLock(self.path.with_name(".records.lock")):
            lines = _read_lines(self.path) if self.path.exists() else []
            lines = [other for other in lines if other and other != line]  # the same error again
            write_text(self.path, "\n".join([*lines, line, ""]))
