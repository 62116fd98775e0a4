"""What the commands show in a terminal. Progress goes to standard error."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn
from rich.table import Table

_LOG_EVERY_S = 5


def show_table(
    headings: Sequence[str] | None, rows: Iterable[Sequence[object]], text_columns: int = 1
) -> None:
    table = Table(
        box=box.SIMPLE_HEAD if headings else None, show_header=bool(headings), show_edge=False
    )
    cells = [
        [f"{cell:,}" if isinstance(cell, (int, float)) else str(cell) for cell in row]
        for row in rows
    ]
    for i, heading in enumerate(headings or ["", ""]):
        table.add_column(heading, justify="left" if i < text_columns else "right", overflow="fold")
    for row in cells:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = 300
    console.print(table)


@contextlib.contextmanager
def counting(what: str, total: int | None) -> Iterator[Callable[[], None]]:
    console = Console(stderr=True)
    columns = TextColumn(what), BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    # No thread redraws it, since the workers are forked while it is shown.
    with Progress(*columns, console=console, auto_refresh=False, redirect_stdout=False) as progress:
        task = progress.add_task(what, total=total)
        yield lambda: progress.update(task, advance=1, refresh=True)


@contextlib.contextmanager
def live_view(duration_s: float) -> Iterator[Callable[[dict[str, Any]], None]]:
    """A bar in a terminal, and a line every few seconds in a log."""
    console = Console(stderr=True, markup=False, highlight=False)
    columns = BarColumn(20), TextColumn("{task.description}", markup=False)
    logged_s = 0.0
    with Progress(
        *columns,
        console=console,
        transient=True,
        auto_refresh=False,
        disable=not console.is_terminal,
    ) as progress:
        task = progress.add_task("starting", total=duration_s)

        def show(status: dict[str, Any]) -> None:
            nonlocal logged_s
            table = status["switches"][status["watch"]]
            line = (
                f"{status['time_s']:4.0f} s  {table['flow_entries']:,}/{table['size']:,} entries  "
                f"{table['load_mode']} load  {status['packet_ins']:,} packet-ins"
            )
            progress.update(task, completed=status["time_s"], description=line, refresh=True)
            if not console.is_terminal and status["time_s"] >= logged_s + _LOG_EVERY_S:
                logged_s += _LOG_EVERY_S
                console.print(line)

        yield show
