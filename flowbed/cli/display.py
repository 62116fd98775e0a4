"""What the commands show in a terminal. Progress goes to standard error."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence

from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

_FILE_WIDTH = 300
_COLUMN_GAP = 3


def _console() -> Console:
    """Return a console. Output to a file or a pipe is `_FILE_WIDTH` wide, unless COLUMNS is set."""
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal and not os.environ.get("COLUMNS", "").isdigit():
        console.width = _FILE_WIDTH
    return console


def _text(cell: object) -> str:
    return f"{cell:,}" if isinstance(cell, (int, float)) else str(cell)


def _width(columns: Iterable[Iterable[str]]) -> int:
    """Return the width that a table needs if none of its cells wraps."""
    return sum(max(map(cell_len, column)) + _COLUMN_GAP for column in columns) - 1


def show_table(
    headings: Sequence[str] | None, rows: Iterable[Sequence[object]], text_columns: int = 1
) -> None:
    """Print a table whose first `text_columns` are text and whose other columns are numbers.

    If the table is too wide, the column headers and the text wrap. Numbers never wrap.
    """
    table = Table(
        box=box.SIMPLE_HEAD if headings else None, show_header=bool(headings), show_edge=False
    )
    cells = [list(map(_text, row)) for row in rows]
    columns = list(zip(headings or ["", ""], *cells, strict=True))
    console = _console()
    too_wide = _width(columns) > console.width
    for heading, *_ in columns[:text_columns]:
        table.add_column(heading, overflow="fold")
    for heading, *numbers in columns[text_columns:]:
        width = max(map(cell_len, [*heading.split(), *numbers])) if too_wide else None
        table.add_column(heading, justify="right", overflow="fold", width=width)
    for row in cells:
        table.add_row(*row)
    console.print(table)


def show_by_traffic(
    headings: Sequence[str],
    rows: Sequence[Sequence[object]],
    always: Sequence[str],
    optional: Sequence[str],
) -> None:
    """Print a separate table for each trace or workload. Each row's first value names its traffic.

    Each table has the columns in `always`, and as many of the `optional` ones as fit the terminal.
    """
    console = _console()
    by_traffic: defaultdict[object, list[Sequence[object]]] = defaultdict(list)
    for row in rows:
        by_traffic[row[0]].append(row)
    for traffic, own in by_traffic.items():
        columns = {h: [h, *(_text(row[i]) for row in own)] for i, h in enumerate(headings)}
        shown = [*always, *(heading for heading in optional if heading in columns)]
        while len(shown) > len(always) and _width(map(columns.__getitem__, shown)) > console.width:
            shown.pop()
        if len(by_traffic) > 1:
            console.print(str(traffic))
        show_table(shown, zip(*(columns[heading][1:] for heading in shown), strict=True))
        print()


@contextlib.contextmanager
def counting(what: str, total: int | None) -> Iterator[Callable[[], None]]:
    """Show a progress bar, and yield a function that advances the bar by one."""
    console = Console(stderr=True)
    columns = TextColumn(what), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    # The bar has no refresh thread, because workers are forked while it is shown.
    with Progress(*columns, console=console, auto_refresh=False, redirect_stdout=False) as progress:
        task = progress.add_task(what, total=total)
        yield lambda: progress.update(task, advance=1, refresh=True)
