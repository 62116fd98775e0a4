"""The result of `flowbed curves`, and its tables, plots and page."""

from collections.abc import Iterator, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from flowbed.inputs.textfile import make_folder
from flowbed.results import result as stored
from flowbed.results.objects import Content
from flowbed.results.summary.tables import Number, ResultTable, html_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from flowbed.results.report.plot import Plot

_SHORT = 7
_COLUMNS = {
    "packet-ins": ("packet_ins", ",.0f"),
    "hit share": ("hit_share", ".2%"),
    "of bytes": ("byte_hit_share", ".2%"),
    "installs": ("installs", ",.0f"),
    "mean entries": ("mean_occupancy", ",.1f"),
    "peak entries": ("peak_occupancy", ",.0f"),
}


class Curve(NamedTuple):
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
    """With `most`, about that many points, evenly picked, and the last."""
    points = content[curve.name]
    mark = "≈" * bool(content["sample"])
    step = -(-len(points) // most) if most else 1
    rows: list[list[object]] = []
    for point in points[(len(points) - 1) % step :: step]:
        figures = (Number(f"{mark}{point[key]:{form}}") for key, form in _COLUMNS.values())
        rows.append([Number(f"{point[curve.key]:,.10g}"), *figures])
    return ResultTable([f"{curve.policy}: {curve.label}", *_COLUMNS], rows)


def short_tables(content: Mapping[str, Any]) -> list[ResultTable]:
    return [table_of(content, curve, _SHORT) for curve in CURVES]


def notes(content: Mapping[str, Any]) -> Iterator[str]:
    yield (
        f"{content['traffic']}: {content['packets']:,} packets in {content['duration_s']:,.1f} s, "
        f"which need {content['keys']:,} distinct rules by {content['key']}."
    )
    yield (
        "These figures are for ideal timing, where a rule is in place at once. A real switch "
        "misses more: `flowbed sim` shows how much."
    )
    yield (
        "The timeout and the threshold have a table that never fills, and the threshold a timeout "
        f"of {content['threshold_timeout_s']:g} s."
    )
    if sample := content["sample"]:
        yield f"They are estimates, from {100 * sample['fraction']:g}% of the connections."
    if content["times_modelled"]:
        yield "The traffic is from flow records, so its packets' times are modelled."


_CAPTIONS = {
    "size": "Packet-ins of LRU against the table's size.",
    "timeout": "A longer timeout misses less, and holds more entries.",
    "threshold": "A higher threshold misses more, and holds fewer entries.",
}


def _plot(content: Mapping[str, Any], curve: Curve) -> "Plot":
    from flowbed.results.report.plot import finish, new_axes, style

    points = content[curve.name]
    xs = [point[curve.key] for point in points]
    axes = new_axes(curve.label, "packet-ins", log_x=xs[-1] >= 10 * xs[0])
    axes.minorticks_off()
    axes.plot(xs, [point["packet_ins"] for point in points], label="packet-ins", **style(0))
    if curve.name == "size":
        axes.axhline(content["keys"], color="#555555", linestyle=":", label="first packets")
    else:
        right = axes.twinx()
        for i, kind in enumerate(("peak", "mean"), 1):
            entries = [point[f"{kind}_occupancy"] for point in points]
            right.plot(xs, entries, label=f"{kind} entries", **style(i))
        right.set(ylabel="entries", ylim=(0, None))
        right.yaxis.set_major_formatter("{x:,.10g}")
        right.spines["top"].set_visible(False)
    axes.margins(y=0.08)
    return finish(curve.name, f"{_CAPTIONS[curve.name]} Ideal timing.", axes)


def plots(content: Mapping[str, Any]) -> "list[Plot]":
    from flowbed.results.report.plot import look

    with look():
        return [_plot(content, curve) for curve in CURVES]


def write_page(content: dict[str, Any], folder: Path) -> Path:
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
    """Each key of `--json` is an item. `size`, `timeout` and `threshold` are lists of points."""

    def __init__(self, content: dict[str, Any]) -> None:
        super().__init__(content)
        self.size = content["size"]
        self.timeout = content["timeout"]
        self.threshold = content["threshold"]
        self.warnings = content["warnings"]

    def figures(self) -> "dict[str, Figure]":
        return {plot.name: plot.figure for plot in plots(self._content)}

    def report(self, folder: str | PathLike[str]) -> Path:
        """Write the page, `curves.csv` and `curves.json` there, and return the page's path."""
        return write_page(self._content, Path(folder))

    def __repr__(self) -> str:
        return f"<Curves of {self['traffic']}, for ideal timing>"

    def _repr_html_(self) -> str:
        lines = html_table((), [[note] for note in notes(self._content)])
        return lines + "".join(html_table(*table) for table in short_tables(self._content))
