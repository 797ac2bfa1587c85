"""A report as Markdown, CSV and pictures in a folder, or as text on a terminal."""

import csv
import io
import warnings
from collections.abc import Iterator, Sequence
from importlib.util import find_spec
from pathlib import Path

from rich.console import Console
from rich.table import Table as Grid
from rich.text import Text

from negcurv.experiments import latex, text
from negcurv.experiments.files import atomic_write, write_text
from negcurv.experiments.report import Cell, Column, ManualPage, Pair, Picture, Report, Table, Value

_STYLES = {"same counts": "green", "another minimum": "yellow", "higher": "yellow", "failed": "red"}


def can_draw() -> bool:
    """Tell whether matplotlib is installed."""
    return find_spec("matplotlib") is not None


def write_report(report: Report, folder: Path, footer: str) -> list[Path]:
    """Write `report` into `folder`, without pictures if matplotlib is absent. Return the files."""
    page = folder / f"{report.name}.md"
    paths, parts = [page], [f"# {text.markdown(report.title)}"]
    for block in report.blocks:
        if isinstance(block, str):
            parts.append(text.markdown(block))
        elif isinstance(block, Table):
            parts += [to_markdown(block, _way_to_clone(folder))] if block.rows else []
            if block.name:
                paths.append(folder / f"{block.name}.csv")
                write_text(paths[-1], to_csv(block.data or block))
        elif can_draw():
            kinds = ("png", "pdf") if report.for_print else ("png",)
            pictures = [folder / f"{block.name}.{kind}" for kind in kinds]
            _save(block, pictures)
            paths += pictures
            parts.append(f"![{text.markdown(block.title)}]({pictures[0].name})")
    if report.for_print:
        tables = [b for b in report.blocks if isinstance(b, Table) and b.name and b.rows]
        paths.append(folder / f"{report.name}.tex")
        write_text(paths[-1], latex.document([to_latex(table) for table in tables]))
    write_text(page, "\n\n".join([*parts, text.markdown(footer)]) + "\n")
    return paths


def _way_to_clone(folder: Path) -> str | None:
    """Return the relative path from `folder` up to the clone with the manual, if it lies in one."""
    clone, folder = Path(__file__).resolve().parents[3], folder.resolve()
    if folder.is_relative_to(clone) and (clone / "docs" / "reproduce.md").exists():
        return "../" * len(folder.relative_to(clone).parts)
    return None


def _save(picture: Picture, paths: Sequence[Path]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(layout="constrained")
    picture.draw(figure)
    for path in paths:
        with atomic_write(path) as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # from a solver's name
            figure.savefig(file, format=path.suffix[1:], dpi=130)


def _show(value: Value, column: Column) -> str:
    if value is None:
        return "-"
    return format(value, column.format) if isinstance(value, float) else text.one_line(str(value))


def _values(cell: Cell) -> Sequence[Value]:
    return cell if isinstance(cell, Pair) else (cell,)


def _is_text(table: Table, index: int) -> bool:
    values = [value for row in table.rows for value in _values(row[index])]
    return any(isinstance(v, str) for v in values) and not any(isinstance(v, float) for v in values)


def to_markdown(table: Table, clone: str | None = None) -> str:
    """Return `table` under its heading, with the halves of a pair side by side.

    Given the way to the `clone`, pages of the manual become links.
    """

    def show(value: Value, column: Column) -> str:
        if isinstance(value, ManualPage) and clone is not None:
            return f"[{value.rpartition('#')[2].replace('-', ' ')}]({clone}{value})"
        return text.markdown(_show(value, column))

    table = table.without("csv")
    indices = range(len(table.columns))
    lines = [
        [text.markdown(column.title) for column in table.columns],
        ["---" if _is_text(table, index) else "---:" for index in indices],
    ]
    for row in table.rows:
        lines.append(
            [
                " / ".join(show(value, column) for value in _values(cell))
                for cell, column in zip(row, table.columns, strict=True)
            ]
        )
    heading = f"## {text.markdown(table.title)}\n\n"
    if any(map(table.paired, indices)):
        heading += f"Pairs read: {text.markdown(' / '.join(table.sides))}.\n\n"
    return heading + "\n".join(f"| {' | '.join(line)} |" for line in lines)


def to_latex(table: Table) -> str:
    """Return `table` with the columns that a terminal shows, which also fit on a page."""
    table = table.without("csv", "files")
    lines = [[column.title for column in table.columns]]
    for row in table.rows:
        cells = zip(row, table.columns, strict=True)
        lines.append(
            [" / ".join(_show(v, column) for v in _values(cell)) for cell, column in cells]
        )
    return latex.table(table.title, lines, [_is_text(table, i) for i in range(len(table.columns))])


def to_csv(table: Table) -> str:
    """Return `table` at full precision, with a column for each half of a pair."""
    paired = [table.paired(index) for index in range(len(table.columns))]
    header = [
        Pair(*(f"{column.title} ({side})" for side in table.sides)) if pair else column.title
        for column, pair in zip(table.columns, paired, strict=True)
    ]
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    for row in [header, *table.rows]:
        writer.writerow(
            text.spreadsheet(value) if isinstance(value, str) else value
            for cell, pair in zip(row, paired, strict=True)
            for value in (*_values(cell), None)[: 1 + pair]
        )
    return output.getvalue()


def print_report(report: Report, console: Console) -> None:
    """Show `report` on `console`, apart from its pictures and its long tables."""
    console.print(Text(text.one_line(report.title), style="bold underline"), end="\n\n")
    for block in report.blocks:
        if isinstance(block, str):
            console.print(Text(text.one_line(block)), end="\n\n")
        elif isinstance(block, Table) and block.rows and not block.long:
            print_table(block, console)


def print_table(table: Table, console: Console) -> None:
    """Show `table` with the halves of a pair on two lines, in parts if it is too wide.

    Words wrap, but no figure is ever cut.
    """
    table = table.without("csv", "files")
    indices = range(len(table.columns))
    titles = [Text(text.one_line(column.title)) for column in table.columns]
    left = [_is_text(table, index) for index in indices]
    cells = [[_stack(row[i], table.columns[i]) for row in table.rows] for i in indices]
    fixed = 1  # the leading columns that every part repeats
    if any(map(table.paired, indices)):
        fixed = next(filter(table.paired, indices)) + 1
        titles.insert(fixed - 1, Text())
        left.insert(fixed - 1, True)
        cells.insert(fixed - 1, [_stack(Pair(*table.sides), Column("")) for _ in table.rows])
    least = [
        max((len(word) for cell in (title, *column) for word in cell.plain.split()), default=1)
        for title, column in zip(titles, cells, strict=True)
    ]
    console.print(Text(text.one_line(table.title), style="bold"))
    for part in _parts(least, fixed, console.width):
        spare = console.width - sum(least[i] + 1 for i in part) + 1
        gap = 2 if spare >= len(part) else 1
        spare -= (gap - 1) * (len(part) - 1)
        widths = {i: least[i] for i in part}
        for headings in (False, True):  # room goes to the cells first, from the left
            for i in part:
                lines = [titles[i].plain] if headings else _lines(cells[i])
                extra = max(0, min(spare, max(map(len, lines), default=0) - widths[i]))
                widths[i], spare = widths[i] + extra, spare - extra
        grid = Grid.grid(padding=(0, gap, 0, 0))
        grid.show_header = True
        for i in part:
            grid.add_column(
                titles[i],
                justify="left" if left[i] else "right",
                width=widths[i],
                overflow="fold",
                header_style="bold",
            )
        for row in zip(*(cells[i] for i in part), strict=True):
            grid.add_row(*row)
        console.print(grid)
        console.print()


def _lines(cells: Sequence[Text]) -> list[str]:
    return [line for cell in cells for line in cell.plain.splitlines()]


def _stack(cell: Cell, column: Column) -> Text:
    lines = [_show(value, column) for value in _values(cell)]
    styles = (_STYLES.get(lines[0], ""), "dim")
    return Text("\n").join(Text(line, style) for line, style in zip(lines, styles, strict=False))


def _parts(widths: Sequence[int], fixed: int, limit: int) -> Iterator[list[int]]:
    part = list(range(fixed))
    for index in range(fixed, len(widths)):
        if len(part) > fixed and sum(widths[i] + 1 for i in part) + widths[index] > limit:
            yield part
            part = list(range(fixed))
        part.append(index)
    yield part
