"""The curves' page, with its three plots, and their CSV."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from flowbed.inputs.textfile import make_folder
from flowbed.results import result as stored
from flowbed.results.report import write_csv
from flowbed.results.report.page import Page
from flowbed.results.report.plot import Plot, finish, look, new_axes, style
from flowbed.studies.curves.tables import CURVES, Curve, notes, table_of

_CAPTIONS = {
    "size": "Packet-ins of LRU against the table's size.",
    "timeout": "A longer timeout misses less, and holds more entries.",
    "threshold": "A higher threshold misses more, and holds fewer entries.",
}


def _plot(content: Mapping[str, Any], curve: Curve) -> Plot:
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


def plots(content: Mapping[str, Any]) -> list[Plot]:
    with look():
        return [_plot(content, curve) for curve in CURVES]


def write_page(content: dict[str, Any], folder: Path) -> Path:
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
