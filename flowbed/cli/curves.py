"""`flowbed curves`."""

import gc
import json
from pathlib import Path
from typing import Annotated, Any

from typer import Option

import flowbed
from flowbed.cli import options as o
from flowbed.cli.terminal import Terminal


@o.flags(["key", "sample", "seed", "duration", "decapsulate"])
def curves(
    trace: o.Trace = None,
    table_size: Annotated[list[int] | None, Option(metavar="N", help="A size for lru.")] = None,
    timeout: Annotated[list[float] | None, Option(metavar="S", help="A timeout for fixed.")] = None,
    packets: Annotated[list[int] | None, Option(metavar="N", help="A threshold.")] = None,
    threshold_timeout: Annotated[float, Option(metavar="S", help="That of threshold.")] = 30.0,
    settings: o.Set = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the page and the CSV go.")] = Path(
        "results/curves"
    ),
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Give the misses at every table size, idle timeout and threshold, from one pass.

    The figures are exact for ideal timing. --table-size, --timeout and --packets may repeat, and
    are otherwise picked from the traffic.
    """
    gc.disable()  # the process is short, and nearly all that it makes lives to the end
    terminal = Terminal()
    flags |= {"table_size": table_size, "timeout": timeout, "packets": packets}
    flags |= {"threshold_timeout": threshold_timeout, "set": o.settings_of(settings)}
    try:
        found = flowbed.curves(trace=trace, out=out, progress=terminal, **flags)
    finally:
        terminal.clear()
    gc.freeze()
    if as_json:
        print(json.dumps(dict(found)))
    else:
        _show(found)
    for warning in terminal.warnings:
        terminal.note(f"warning: {warning}")
    terminal.note(f"Wrote {out / 'curves.html'}")


def _show(found: "flowbed.Curves") -> None:
    from flowbed.cli.display import show_table
    from flowbed.studies.curves import notes, short_tables

    for table in short_tables(found):
        show_table(*table, 0)
        print()
    print("\n".join(notes(found)))
