"""The look of every figure."""

import io
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from flowbed.inputs.textfile import make_folder, write_atomically

KINDS = "svg", "png"

# Okabe and Ito's colours, which stay apart for colour-blind readers; the markers do in grey.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7f7f7f", "#8c6d31")
_MARKERS = "osD^vP<X>"

# Only while drawing, since a notebook's own figures must keep their look.
_LOOK: Any = {
    "text.parse_math": False,  # a name with $ in it is still a name
    "svg.hashsalt": "flowbed",
    "font.size": 9,
}


def look() -> AbstractContextManager[None]:
    return mpl.rc_context(_LOOK)


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it, even before pyplot has been imported."""
        return Plot("", "", self).render("png", dpi=130)


class Plot(NamedTuple):
    name: str
    caption: str
    figure: Figure

    def svg(self) -> bytes:
        return self.render("svg", metadata={"Date": None})

    def render(self, kind: str, **options: Any) -> bytes:
        file = io.BytesIO()
        with look():
            self.figure.savefig(file, format=kind, **options)
        return file.getvalue()

    def save(self, folder: Path, kinds: Sequence[str] = KINDS) -> bytes:
        """Write it in these kinds of file, and return the SVG."""
        make_folder(folder)
        svg = self.svg()
        for kind in kinds:
            data = svg if kind == "svg" else self.render(kind, dpi=200)
            write_atomically(folder / f"{self.name}.{kind}", data)
        return svg


def style(i: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[i % len(_COLOURS)],
        "marker": _MARKERS[i % len(_MARKERS)],
        "markersize": 4,
    }


def new_axes(x_label: str, y_label: str, *, log_x: bool = False, log_y: bool = False) -> Axes:
    axes = _Figure(figsize=(5.6, 3.6), layout="constrained").subplots()
    axes.set(
        xlabel=x_label,
        ylabel=y_label,
        xscale="log" if log_x else "linear",
        yscale="log" if log_y else "linear",
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
        axis.set_minor_formatter(NullFormatter())
    return axes


def finish(name: str, caption: str, axes: Axes) -> Plot:
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    if axes.get_yscale() == "linear":
        axes.set_ylim(bottom=0)
    if labels := [label for each in figure.axes for label in each.get_legend_handles_labels()[1]]:
        columns = max(1, min(3, 66 // (max(map(len, labels)) + 5)))
        figure.legend(loc="outside upper center", ncols=columns, frameon=False)
        more_rows = max((len(labels) - 1) // columns - 1, 0)  # which must not squash the axes
        figure.set_figheight(figure.get_figheight() + 0.22 * more_rows)
    return Plot(name, caption, figure)


def lines(
    name: str,
    caption: str,
    labels: tuple[str, str],
    series: Mapping[str, Iterable[Sequence[float]]],
    **scales: bool,
) -> Plot:
    """A line through the points of each series."""
    with look():
        axes = new_axes(labels[0], labels[1], **scales)
        for i, (label, points) in enumerate(series.items()):
            axes.plot(*zip(*points, strict=True), label=label, **style(i))
        return finish(name, caption, axes)
