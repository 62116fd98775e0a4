"""The result of `flowbed curves`, with its tables, plots and page.

Matplotlib is slow to import, so only the functions that draw import it.
"""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from flowbed.inputs.textfile import make_folder
from flowbed.results import result as stored
from flowbed.results.metrics import metric_of
from flowbed.results.objects import Content
from flowbed.results.summary.tables import Number, ResultTable, html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from flowbed.results.report.plot import Plot

_SHORT_TABLE_ROWS = 7
_COLUMN_FORMATS = {
    "packet_ins": ",.0f",
    "hit_share": ".2%",
    "byte_hit_share": ".2%",
    "installs": ",.0f",
    "mean_occupancy": ",.1f",
    "peak_occupancy": ",.0f",
}


class Curve(NamedTuple):
    """A miss curve: packet-ins against table size, idle timeout or install threshold.

    `key` is the x value's key in each point, and `label` is the label of the x axis.
    """

    name: str
    policy: str
    key: str
    label: str


CURVES = (
    Curve("size", "lru", "entries", "table size, entries"),
    Curve("timeout", "fixed", "timeout_s", "idle timeout, s"),
    Curve("threshold", "threshold", "packets", "threshold, packets"),
)


def table_of(content: Mapping[str, Any], curve: Curve, most: int | None = None) -> ResultTable:
    """Return a curve as a table. If `most` is given, keep at most that many evenly spaced points.

    The last point is always kept.
    """
    points = content[curve.name]
    mark = "≈" * bool(content["sample"])
    step = -(-len(points) // most) if most else 1
    rows: list[list[object]] = []
    for point in points[(len(points) - 1) % step :: step]:
        metrics = (Number(f"{mark}{point[key]:{form}}") for key, form in _COLUMN_FORMATS.items())
        rows.append([Number(f"{point[curve.key]:,.10g}"), *metrics])
    headers = [metric_of(key).header for key in _COLUMN_FORMATS]
    return ResultTable([f"{curve.policy}: {curve.label}", *headers], rows)


def short_tables(content: Mapping[str, Any]) -> list[ResultTable]:
    """Return a table of a few points for each curve, for a terminal or a notebook."""
    return [table_of(content, curve, _SHORT_TABLE_ROWS) for curve in CURVES]


def notes(content: Mapping[str, Any]) -> Iterator[str]:
    """Yield the sentences that describe the traffic and the curves' assumptions."""
    yield (
        f"{content['traffic']}: {content['packets']:,} packets in {content['duration_s']:,.1f} s, "
        f"which need {content['keys']:,} distinct rules with the {content['key']} key."
    )
    yield (
        "These metrics are for ideal timing, in which a rule is installed without delay. A real "
        "switch has more misses, and `flowbed sim` shows how many."
    )
    yield (
        "The timeout and threshold curves assume a table that never fills. The threshold curve "
        f"uses an idle timeout of {content['threshold_timeout_s']:g} s."
    )
    if sample := content["sample"]:
        yield f"The metrics are estimates from {100 * sample['fraction']:g}% of the connections."
    if content["times_modelled"]:
        yield "The traffic comes from flow records, so the packet times are modelled."


_CAPTIONS = {
    "size": "Packet-ins against table size, with LRU eviction.",
    "timeout": "A longer idle timeout causes fewer packet-ins, but uses more table entries.",
    "threshold": "A higher threshold causes more packet-ins, but uses fewer table entries.",
}


def _plot(content: Mapping[str, Any], curve: Curve) -> "Plot":
    from flowbed.results.report.plot import finish, new_axes, style

    points = content[curve.name]
    xs = [point[curve.key] for point in points]
    axes = new_axes(curve.label, "packet-ins", log_x=xs[-1] >= 10 * xs[0])
    axes.minorticks_off()
    axes.plot(xs, [point["packet_ins"] for point in points], label="packet-ins", **style(0))
    if curve.name == "size":
        axes.axhline(
            content["keys"], color="#555555", linestyle=":", label="lower bound: one per rule"
        )
    else:
        right = axes.twinx()
        for i, kind in enumerate(("peak", "mean"), 1):
            entries = [point[f"{kind}_occupancy"] for point in points]
            right.plot(xs, entries, label=f"{kind} entries", **style(i))
        right.set(ylabel="entries", ylim=(0, None))
        right.yaxis.set_major_formatter("{x:,.10g}")
        right.spines["top"].set_visible(False)
    axes.margins(y=0.08)
    return finish(curve.name, f"{_CAPTIONS[curve.name]} Timing is ideal.", axes)


def plots(content: Mapping[str, Any]) -> "list[Plot]":
    from flowbed.results.report.plot import look

    with look():
        return [_plot(content, curve) for curve in CURVES]


def write_page(content: dict[str, Any], folder: Path) -> Path:
    """Write curves.html, curves.csv and curves.json, and return the page's path."""
    from flowbed.results.report import write_csv
    from flowbed.results.report.page import Page

    make_folder(folder)
    stored.save(folder / "curves.json", content)
    head = dict.fromkeys(curve.key for curve in CURVES)
    rows = [{"curve": c.name, **head, **point} for c in CURVES for point in content[c.name]]
    write_csv(rows, folder / "curves.csv")
    page = Page("flowbed curves", folder, "curves.html")
    first, *more = notes(content)
    page.lead(first)
    for note in (*more, *(f"Warning: {text}" for text in content["warnings"])):
        page.note(note)
    page.figures(plots(content), ["svg"])
    for curve in CURVES:
        page.table(*table_of(content, curve), f"By {curve.label.partition(',')[0]}")
    return page.write()


class Curves(Content):
    """The three miss curves that `flowbed.curves` returns.

    `size`, `timeout` and `threshold` are lists of points. A point is a dict of metrics, such as
    `packet_ins`. Every key that `flowbed curves --json` prints is also available as an item.
    """

    def __init__(self, content: dict[str, Any]) -> None:
        super().__init__(content)
        self.size = content["size"]
        self.timeout = content["timeout"]
        self.threshold = content["threshold"]
        self.warnings = content["warnings"]

    def figures(self) -> "dict[str, Figure]":
        """Return a Matplotlib figure for each curve, by the curve's name."""
        return {plot.name: plot.figure for plot in plots(self._content)}

    def report(self, folder: str | PathLike[str]) -> Path:
        """Write curves.html, curves.csv and curves.json to `folder`. Return the page's path."""
        return write_page(self._content, Path(folder))

    def __repr__(self) -> str:
        return f"<Curves of {self['traffic']}, for ideal timing>"

    def _repr_html_(self) -> str:
        lines = html_table((), [[note] for note in notes(self._content)])
        return lines + "".join(html_table(*table) for table in short_tables(self._content))
