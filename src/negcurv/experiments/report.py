"""What a report is made of, whichever way it is shown."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, NamedTuple, TypeAlias

Value: TypeAlias = str | int | float | None


class Pair(NamedTuple):
    """Two values to be read against each other, such as ours and the published one."""

    first: Value
    second: Value


class ManualPage(str):
    """The path of a page of the manual within a clone, perhaps with an anchor."""


Cell: TypeAlias = Value | Pair


@dataclass(frozen=True)
class Column:
    """A heading, and the format of the floats below it. CSV keeps every digit.

    A column that is `shown` in "files" is left out of the terminal; one in "csv" is only there.
    """

    title: str
    format: str = ".3g"
    shown: Literal["everywhere", "files", "csv"] = "everywhere"


@dataclass(frozen=True)
class Table:
    """Rows of cells.

    `name` is the stem of its CSV file, if it has one, and `sides` names the halves of its pairs.
    A `long` table is left out of the terminal, and one with no rows is not shown at all. Programs
    read the CSV file, so where a reader is shown something else, `data` holds the file's table.
    """

    name: str | None
    title: str
    columns: Sequence[Column]
    rows: Sequence[Sequence[Cell]]
    sides: tuple[str, str] = ("ours", "paper")
    long: bool = False
    data: "Table | None" = None

    def paired(self, index: int) -> bool:
        """Tell whether column `index` holds pairs."""
        return any(isinstance(row[index], Pair) for row in self.rows)

    def without(self, *shown: str) -> "Table":
        """Return the table less its empty columns, and those that are `shown` only so."""
        cells = enumerate(zip(*self.rows, strict=True))
        empty = {i for i, column in cells if set(column) <= {None, ""}}
        kept = [i for i, c in enumerate(self.columns) if c.shown not in shown and i not in empty]
        rows = [[row[index] for index in kept] for row in self.rows]
        return replace(self, columns=[self.columns[index] for index in kept], rows=rows)


@dataclass(frozen=True)
class Picture:
    """A figure, which `draw` puts on an empty matplotlib Figure. `name` is its file's stem."""

    name: str
    title: str
    draw: Callable[[Any], None]


Block: TypeAlias = str | Table | Picture


@dataclass(frozen=True)
class Report:
    """Paragraphs, tables and pictures. `failures` counts the runs that should have succeeded.

    A report `for_print` is also written as LaTeX, and its pictures as PDF.
    """

    name: str
    title: str
    blocks: Sequence[Block]
    failures: int = 0
    for_print: bool = False
