"""Draws one status of a live run (see `flowbed/live/status.py`) as panels, and keeps no state.

header and caption
the watched table's occupancy        the other tables
packet-ins      hit ratio            batch sizes      flow cache
the controller's queues              the feed of events
"""

import math
import textwrap
from bisect import bisect_left
from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

from rich.cells import cell_len
from rich.text import Text

from flowbed.results.summary.tables import printable

Status = dict[str, Any]

MIN_WIDTH = 60
MIN_HEIGHT = 18
"""A smaller terminal shows the numbers without the panels."""
WINDOW_S = 60
"""The charts of a run that has no fixed end show this much of its past."""

_BLOCKS = " ▁▂▃▄▅▆▇█"
_TO_ASCII = str.maketrans("▁▂▃▄▅▆▇█▔─━│╭╮╰╯├└▲…", "__..::##--=|++++|`^~")
_MODE_COLOURS = "green", "yellow", "red", "magenta", "blue", "cyan"
_EVENT_COLOURS = {
    "handover": "cyan",
    "link": "red",
    "batch": "blue",
    "split": "red",
    "merge": "green",
    "throttle": "magenta",
    "full": "red",
    "cache": "yellow",
}
_EVENT_TEXTS = {
    "mode": "{switch} entered mode {reason}",
    "handover": "handover: {reason}",
    "link": "link {reason}",
    "batch": "{switch} got a batch of {reason} updates",
    "split": "the queue of {reason} split",
    "merge": "the queue of {reason} merged",
    "throttle": "port {reason}",
    "full": "the table of {switch} filled up",
    "cache": "the flow cache had its first hit",
}
_COUNT_LABELS = {
    "evictions": "evicted",
    "pruned": "pruned",
    "drop_flows": "refused",
    "bypasses": "bypassed",
    "expiries": "expired",
}


class _PanelContent(NamedTuple):
    """What a panel shows. The title goes into its top border, and the note into its bottom one."""

    title: Text | str
    lines: Sequence[Text]
    note: Text | str = ""


_Panel = Callable[[Status, int, int], _PanelContent]
"""Takes a status, and the width and height inside the panel's borders."""


# Drawing.


def _fitted(text: Text, width: int) -> Text:
    """Return a copy of the text that is cut or padded to this width."""
    text = text.copy()
    text.truncate(width, overflow="ellipsis", pad=True)
    return text


def _border(corners: str, label: Text | str, width: int) -> Text:
    text = Text.assemble(label)
    text.truncate(width - 6, overflow="ellipsis")
    if text:
        text = Text.assemble(" ", text, " ")
    rest = "─" * (width - 3 - text.cell_len)
    return Text.assemble((f"{corners[0]}─", "dim"), text, (rest + corners[1], "dim"))


def _framed(panel: _Panel, status: Status, width: int, height: int) -> list[Text]:
    title, lines, note = panel(status, width - 4, height - 2)
    padded = [*lines, *[Text()] * height][: height - 2]
    return [
        _border("╭╮", Text.assemble(title, style="bold"), width),
        *(Text.assemble(("│ ", "dim"), _fitted(line, width - 4), (" │", "dim")) for line in padded),
        _border("╰╯", note, width),
    ]


def _band(panels: dict[_Panel, int], status: Status, width: int, height: int) -> list[Text]:
    """Draw panels side by side. Each panel's value is its share of the width."""
    widths = [width * share // sum(panels.values()) for share in panels.values()]
    widths[0] += width - sum(widths)
    frames = [_framed(p, status, w, height) for p, w in zip(panels, widths, strict=True)]
    return [Text.assemble(*parts) for parts in zip(*frames, strict=True)]


def _bars(
    values: Sequence[float], top: float, height: int, colours: Sequence[str], ceiling: bool = False
) -> list[Text]:
    """Draw a column for each value. With `ceiling`, also draw a line at the height of `top`."""
    eighths = [math.ceil(8 * height * value / top) if top else 0 for value in values]
    lines = []
    for row in reversed(range(height)):
        line = Text()
        run = ""
        run_style = ""
        for level, colour in zip(eighths, colours, strict=True):
            block = _BLOCKS[min(max(level - 8 * row, 0), 8)]
            style = colour
            if block == " " and ceiling and row == height - 1:
                block = "▔"
                style = "dim red"
            if style != run_style:  # Rich's time goes with the number of styled spans.
                line.append(run, run_style)
                run = ""
                run_style = style
            run += block
        lines.append(line.append(run, run_style))
    return lines


def _time_range_s(status: Status) -> tuple[float, float]:
    """Return the times at the left and right edges of every chart."""
    now_s = status["time_s"]
    if duration_s := status["view"]["duration_s"]:
        return 0.0, max(duration_s, now_s)
    return max(now_s - WINDOW_S, 0.0), max(now_s, WINDOW_S)


def _points_by_column(status: Status, values: Sequence[float], width: int) -> list[int | None]:
    """Return the index of the history's point that each column shows, or None for the future.

    A column that spans several points shows the highest.
    """
    times_s = status["view"]["history"]["time_s"]
    start_s, end_s = _time_range_s(status)
    step_s = (end_s - start_s) / width
    edges = [bisect_left(times_s, start_s + column * step_s) for column in range(width + 1)]
    return [
        max(range(first, max(end, first + 1)), key=values.__getitem__)
        if first < len(times_s)
        else None
        for first, end in pairwise(edges)
    ]


def _chart(
    status: Status, key: str, width: int, height: int, colour: str, top: float | None = None
) -> list[Text]:
    """Draw one of the history's series. By default its peak fills the height."""
    values = [value or 0 for value in status["view"]["history"][key]]
    shown = [0 if i is None else values[i] for i in _points_by_column(status, values, width)]
    return _bars(shown, top or max(shown), height, [colour] * width)


def _mode_colour(status: Status, mode: str | None) -> str:
    modes = status["view"]["modes"]
    return _MODE_COLOURS[modes.index(mode) % len(_MODE_COLOURS)] if mode in modes else "cyan"


def _percent(ratio: float | None) -> str:
    return "-" if ratio is None else f"{ratio:.1%}"


def _what_fits(parts: Sequence[str], width: int) -> str:
    """Join the first of the parts, and as many of the others as fit."""
    while len(parts) > 1 and cell_len(", ".join(parts)) > width:
        parts = parts[:-1]
    return ", ".join(parts)


# The panels.


def _time_axis(status: Status, width: int) -> Text:
    """Label the ends of a chart, and mark each handover."""
    start_s, end_s = _time_range_s(status)
    end = f"{end_s:,.0f} s"
    axis = Text(f"{start_s:,.0f} s".ljust(width - len(end)) + end, "dim")
    for time_s in status["view"]["handovers_s"]:
        if start_s <= time_s < end_s:
            column = int(width * (time_s - start_s) / (end_s - start_s))
            axis = Text.assemble(axis[:column], ("▲", "bold cyan"), axis[column + 1 :])
    return axis


def _watched_table(status: Status, width: int, height: int) -> _PanelContent:
    view = status["view"]
    table = view["tables"][0]
    switch = status["switches"][table["name"]]
    size = switch["size"]
    title = Text(f"{table['name']}: {table['entries']:,} of {size:,} entries")
    if mode := switch["load_mode"]:
        title.append("  ").append(f" {printable(mode)} ", f"reverse {_mode_colour(status, mode)}")
    margin = len(f"{size:,}") + 1
    points = _points_by_column(status, table["history"], width - margin)
    entries = [0 if i is None else table["history"][i] for i in points]
    modes = [None if i is None else view["history"]["mode"][i] for i in points]
    bars = _bars(entries, size, height - 1, [_mode_colour(status, m) for m in modes], ceiling=True)
    labels = {height - 2: "0", 0: f"{size:,}"}
    lines = [
        Text.assemble((labels.get(row, "").rjust(margin - 1) + " ", "dim"), line)
        for row, line in enumerate([*bars, _time_axis(status, width - margin)])
    ]
    legend = [
        Text.assemble(("█ ", _mode_colour(status, name)), printable(name)) for name in view["modes"]
    ]
    if view["handovers_s"]:
        legend.append(Text.assemble(("▲ ", "bold cyan"), "handover"))
    while legend and Text("  ").join(legend).cell_len > width - 2:
        legend.pop()
    return _PanelContent(title, lines, Text("  ").join(legend))


def _other_tables(status: Status, width: int, height: int) -> _PanelContent:
    switches = status["switches"]
    fullest = {table["name"]: table for table in status["view"]["tables"][1 : height + 1]}
    tables = [fullest[name] for name in switches if name in fullest]  # Rows keep their order.
    modes = [printable(switches[table["name"]]["load_mode"] or "") for table in tables]
    name_width = min(max(map(len, fullest)), width // 3) + 1
    widest_mode = max(map(cell_len, [*modes, *status["view"]["modes"]]))
    mode_width = min(widest_mode + 1, width // 3) if any(modes) else 0
    chart_width = width - name_width - mode_width - 5
    rows = min(height // len(tables), 4)
    lines: list[Text] = []
    for table, mode in zip(tables, modes, strict=True):
        switch = switches[table["name"]]
        points = _points_by_column(status, table["history"], chart_width)
        entries = [0 if i is None else table["history"][i] for i in points]
        # Neighbouring charts alternate in colour, because they touch when a table is full.
        colour = "blue" if len(lines) // rows % 2 else "cyan"
        *upper, lowest = _bars(entries, switch["size"], rows, [colour] * chart_width)
        lines += [Text.assemble(" " * name_width, line) for line in upper]
        name = _fitted(Text(table["name"]), name_width - 1)
        load = f" {table['entries'] / switch['size']:4.0%}"
        style = _mode_colour(status, switch["load_mode"])
        lines.append(Text.assemble(name, " ", lowest, load, (mode and f" {mode}", style)))
    if hidden := len(switches) - 1 - len(tables):
        return _PanelContent("fullest other tables", lines, f"and {hidden} more")
    return _PanelContent("other tables", lines)


def _packet_ins(status: Status, width: int, height: int) -> _PanelContent:
    rates = status["view"]["history"]["packet_ins_per_s"]
    chart = _chart(status, "packet_ins_per_s", width, height - 1, "magenta")
    numbers = Text(_what_fits([f"{status['packet_ins']:,}", f"now {rates[-1]:,.0f}/s"], width))
    return _PanelContent("packet-ins", [numbers, *chart], f"peak {max(rates):,.0f}/s")


def _hit_ratio(status: Status, width: int, height: int) -> _PanelContent:
    chart = _chart(status, "hit_ratio", width, height - 1, "green", top=1)
    view = status["view"]
    recent = view["history"]["hit_ratio"][-1]
    parts = [_percent(view["hit_ratio"]), *([] if recent is None else [f"now {recent:.0%}"])]
    numbers = Text(_what_fits(parts, width))
    return _PanelContent("hit ratio", [numbers, *chart], f"at {status['watch']}")


def _batch_numbers(batches: Status) -> list[str]:
    mean = batches["updates"] / max(sum(batches["sizes"]), 1)
    return [f"mean {mean:.1f}", f"largest {batches['largest']:,}"]


def _batches(status: Status, width: int, height: int) -> _PanelContent:
    """Draw a histogram of the updates in each write request, in powers of two."""
    batches = status["view"]["batches"]
    most = width // 3
    sizes = [*batches["sizes"], *[0] * (5 - len(batches["sizes"]))]
    labels = [str(1 << i) if i < 10 else f"{1 << i - 10}k" for i in range(len(sizes))]
    if len(sizes) > most or (len(sizes) > 7 and width < 4 * len(sizes)):
        most = min(most, 7)
        sizes[most - 1 :] = [sum(sizes[most - 1 :])]
        labels[most - 1 :] = [f"{labels[most - 1]}+"]
    step = min(width // len(sizes), 8)
    columns = [value for count in sizes for value in [*[count] * (step - 1), 0]]
    bars = _bars(columns, max(sizes), height - 1, ["blue"] * len(columns))
    axis = Text("".join(label.ljust(step) for label in labels), "dim")
    return _PanelContent(
        "batch sizes", [*bars, axis], _what_fits(_batch_numbers(batches), width - 2)
    )


def _cache(status: Status, width: int, height: int) -> _PanelContent:
    cache = status["view"]["cache"]
    ratios = [
        f"{kind} {cache[kind]['hits'] / lookups:.0%}"
        for kind in ("mice", "elephants")
        if (lookups := cache[kind]["hits"] + cache[kind]["misses"])
    ]
    used = f"{cache['entries']:,} of {cache['size']:,} entries"
    lines = [Text(_what_fits([f"{cache['hits']:,} hits", *ratios], width))]
    lines += _chart(status, "cache_hits_per_s", width, height - 1, "yellow")
    note = used if len(used) <= width - 2 else f"{cache['entries']:,} entries"
    return _PanelContent("flow cache", lines, note)


def _kept_queues(queues: Sequence[Any], rows: int) -> set[int]:
    """Choose at most `rows` queues of the tree, and return their `id`s.

    Queues that have split come first, then the deepest and the longest of the other queues. A
    queue is chosen only after its parent.
    """
    kept: set[int] = set()
    candidates = [(queue, 0) for queue in queues]

    def importance(candidate: tuple[Any, int]) -> tuple[bool, bool, int, int]:
        (_, length, children), depth = candidate
        return bool(children), length > 0, depth, length

    while candidates and len(kept) < rows:
        best = max(candidates, key=importance)
        candidates.remove(best)
        queue, depth = best
        kept.add(id(queue))
        candidates += [(child, depth + 1) for child in queue[2]]
    return kept


def _tree_rows(
    queues: Sequence[Any], kept: set[int], indent: str | None = None
) -> Iterator[tuple[str, int, bool]]:
    """Yield each kept queue's name with its branch, its length, and whether it has split."""
    shown = [queue for queue in queues if id(queue) in kept]
    for queue in shown:
        name, length, children = queue
        last = queue is shown[-1]
        branch = "" if indent is None else indent + ("└ " if last else "├ ")
        yield branch + printable(name), length, bool(children)
        below = "" if indent is None else indent + ("  " if last else "│ ")
        yield from _tree_rows(children, kept, below)


def _count_queues(queues: Sequence[Any]) -> int:
    return sum(1 + _count_queues(children) for _, _, children in queues)


def _queues(status: Status, width: int, height: int) -> _PanelContent:
    queue = status["view"]["queue"]
    _, waiting, top = queue["tree"]
    if queue["discipline"] == "fifo":
        top = [("all", waiting, [])]
    limits = [f"{port} to {rate:,}/s" for port, rate in queue["limits"].items()]
    kept = _kept_queues(top, height - bool(limits))
    rows = list(_tree_rows(top, kept))
    name_width = min(max((cell_len(name) for name, _, _ in rows), default=0), width // 2)
    bar_width = width - name_width - 8
    lines = []
    for name, length, has_split in rows:
        bar = ("━" * math.ceil(bar_width * length / max(waiting, 20)), "red")
        label = _fitted(Text(name, "bold" if has_split else ""), name_width)
        lines.append(Text.assemble(label, f" {length:6,} ", ("split", "dim") if has_split else bar))
    if limits:
        lines.append(Text("throttled: " + ", ".join(limits), "magenta"))
    notes = [f"{queue['dropped']:,} dropped"] * bool(queue["dropped"])
    if hidden := _count_queues(top) - len(kept):
        notes.append(f"{hidden} more queue{'s' * (hidden > 1)}")
    title = f"{queue['discipline'].upper()}: {waiting:,} waiting"
    return _PanelContent(title, lines, _what_fits(notes, width - 2))


def event_text(entry: Status) -> str:
    text = _EVENT_TEXTS[entry["event"]].format(switch=entry["switch"], reason=entry["reason"])
    return printable(text)


def _feed(status: Status, width: int, height: int) -> _PanelContent:
    view = status["view"]
    lines = []
    for entry in view["feed"][-height:]:
        colour = _EVENT_COLOURS.get(entry["event"]) or _mode_colour(status, entry["reason"])
        noun = "changes" if entry["event"] == "throttle" else "times"
        repeats = f" ({entry['count']:,} {noun})" * (entry["count"] > 1)
        text = event_text(entry)
        lines.append(
            Text.assemble((f"{entry['time_s']:5.1f} s ", "dim"), (text, colour), (repeats, "dim"))
        )
    counts = [
        f"{n:,} {label}" for key, label in _COUNT_LABELS.items() if (n := view["counts"][key])
    ]
    return _PanelContent("events", lines, _what_fits(counts, width - 2))


def _header(status: Status, width: int) -> Text:
    view = status["view"]
    left = Text.assemble(
        ("flowbed", "bold"),
        "  ",
        (printable(view["policy"]), "bold cyan"),
        f" on {status['engine']}",
    )
    right = Text(" warming up " * view["warming_up"], "yellow")
    if duration_s := view["duration_s"]:
        length = width // 5
        done = min(round(length * status["time_s"] / duration_s), length)
        clock = f" {min(status['time_s'], duration_s):,.0f} of {duration_s:,.0f} s"
        right = Text.assemble(
            right, " ", ("━" * done, "cyan"), ("─" * (length - done), "dim"), clock
        )
    else:
        right = Text.assemble(right, f" {status['time_s']:,.0f} s")
    return Text.assemble(_fitted(left, width - right.cell_len), right)


def status_phrases(status: Status) -> list[str]:
    """Describe a status in a few phrases, for a log or a tiny terminal."""
    view = status["view"]
    table = view["tables"][0]
    switch = status["switches"][table["name"]]
    parts = [f"{table['name']} {table['entries']:,}/{switch['size']:,} entries"]
    if switch["load_mode"]:
        parts.append(f"mode {printable(switch['load_mode'])}")
    parts.append(f"{status['packet_ins']:,} packet-ins")
    if view["hit_ratio"] is not None:
        parts.append(f"hit ratio {_percent(view['hit_ratio'])}")
    if view["counts"]["pruned"]:
        parts.append(f"{view['counts']['pruned']:,} pruned")
    if view["batches"]:
        parts.append("batch size: " + ", ".join(_batch_numbers(view["batches"])))
    if view["cache"]:
        parts.append(f"{view['cache']['hits']:,} cache hits")
    if view["queue"]:
        _, waiting, _ = view["queue"]["tree"]
        parts.append(f"{waiting:,} queued")
    return parts + ["warming up"] * view["warming_up"]


def _dashboard(status: Status, width: int, height: int, caption: str) -> list[Text]:
    view = status["view"]
    most = height - MIN_HEIGHT + 1
    wrapped = textwrap.wrap(printable(caption), width, max_lines=most, placeholder="…")
    lines = [_header(status, width), *map(Text, wrapped)]
    rest = height - len(lines)
    middle = max(rest // 4, 5)
    bottom = rest * 3 // 8 if view["queue"] else min(middle, 9)
    tables: dict[_Panel, int] = {_watched_table: 3}
    if len(view["tables"]) > 1:
        tables[_other_tables] = 2
    charts: dict[_Panel, int] = {_packet_ins: 1, _hit_ratio: 1}
    if view["batches"]:
        charts[_batches] = 1
    if view["cache"]:
        charts[_cache] = 1
    events: dict[_Panel, int] = {_queues: 2, _feed: 3} if view["queue"] else {_feed: 1}
    for panels, rows in ((tables, rest - middle - bottom), (charts, middle), (events, bottom)):
        lines += _band(panels, status, width, rows)
    return lines


def render(
    status: Status, width: int, height: int, caption: str = "", ascii_only: bool = False
) -> Text:
    """Draw a status in exactly `height` lines of `width` columns, with `caption` at the top."""
    if width >= MIN_WIDTH and height >= MIN_HEIGHT:
        lines = _dashboard(status, width, height, caption)
    else:
        lines = list(map(Text, [f"{status['time_s']:,.0f} s", *status_phrases(status)]))
        if (spare := height - len(lines)) > 0:
            lines += _feed(status, width, spare).lines
    lines = [_fitted(line, width) for line in [*lines, *[Text()] * height][:height]]
    frame = Text("\n", no_wrap=True, overflow="crop", end="").join(lines)
    if ascii_only:
        frame.plain = frame.plain.translate(_TO_ASCII).encode("ascii", "replace").decode()
    return frame
