"""The common style of all figures, and how a figure is saved as SVG, PNG and PDF."""

import io
import re
import string
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.font_manager import FontEntry, FontProperties, findfont, fontManager, get_font
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, NullFormatter
from matplotlib.transforms import offset_copy

from flowbed.inputs.textfile import make_folder, write_atomically
from flowbed.results.summary.intervals import Estimate

KINDS = "svg", "png", "pdf"
COLUMN_IN = 3.4
"""Every figure is as wide as one column of a paper, which is this many inches."""

# Colour-blind readers can tell Okabe and Ito's colours apart. In greyscale, the dashes and the
# markers tell the lines apart.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9", "#7f7f7f", "#8c6d31")
_MARKERS = "osD^vP<X>"
_DASHES = (
    "-",
    (0, (4, 2)),
    (0, (1, 1.5)),
    (0, (5, 1.5, 1, 1.5)),
    (0, (2, 2)),
    (0, (8, 2)),
    (0, (3, 1, 1, 1, 1, 1)),
)
_HATCHES = ("", "////", "....", "xxxx", "\\\\\\\\", "----")
_LEGEND_LETTERS = 66
"""The number of characters that fit in one line of a legend."""

# These settings apply only while drawing, so that a notebook's own figures keep their style.
_LOOK: Any = {
    "text.parse_math": False,  # A label with $ in it is plain text.
    "svg.hashsalt": "flowbed",
    "pdf.fonttype": 42,  # Publishers refuse Type 3 fonts.
    "font.size": 8,
    "legend.fontsize": 7.5,
    "legend.columnspacing": 1.0,
    "legend.handletextpad": 0.3,
    "legend.handlelength": 2.6,
    "lines.linewidth": 1.2,
    "hatch.linewidth": 0.5,
}
_SAVING: Any = {
    "svg": {"metadata": {"Date": None}},
    "png": {"dpi": 300, "pil_kwargs": {"compress_level": 3}},
    "pdf": {"metadata": {"CreationDate": None}},
}
_DEFAULT_FONT = Path(mpl.get_data_path(), "fonts", "ttf", "DejaVuSans.ttf")
_SMALL_FONT_CHARACTERS = frozenset(string.printable + "\N{MINUS SIGN}")


def look() -> AbstractContextManager[None]:
    """Return a context in which Matplotlib draws in the report's style."""
    return mpl.rc_context(_LOOK)


@cache
def _small_font() -> str:
    """Register a copy of DejaVu Sans that has only the ASCII characters, and return its name.

    Matplotlib parses and subsets the whole font file for each PDF that it writes. With the full
    font, that takes as long as everything else in a report together.
    """
    from fontTools import subset

    options = subset.Options(
        glyph_names=True, legacy_kern=True, notdef_outline=True, recommended_glyphs=True
    )
    options.drop_tables += ["FFTM", "GDEF", "GPOS", "GSUB", "MATH"]
    subsetter = subset.Subsetter(options)
    subsetter.populate(unicodes=map(ord, _SMALL_FONT_CHARACTERS))
    file = io.BytesIO()
    with subset.load_font(str(_DEFAULT_FONT), options) as font:
        subsetter.subset(font)
        font.save(file)
    path = Path(mpl.get_cachedir(), f"flowbed-ascii-{mpl.__version__}.ttf")
    write_atomically(path, file.getvalue())
    fontManager.ttflist.append(FontEntry(str(path), name=path.stem, weight=400, size="scalable"))
    return path.stem


def _font_settings(figure: Figure) -> Any:
    """Return Matplotlib settings that select the ASCII-only font.

    The settings are empty if the figure needs other characters, or if the user has set a font.
    """
    texts: list[Text] = figure.findobj(Text)
    characters = {character for text in texts for character in text.get_text()}
    is_default = Path(findfont(FontProperties())).resolve() == _DEFAULT_FONT.resolve()
    if is_default and characters <= _SMALL_FONT_CHARACTERS:
        return {"font.sans-serif": [_small_font()]}
    return {}


def _fix_layout(figure: Figure) -> None:
    """Place the axes and their labels once. Matplotlib would place them again for each format."""
    if engine := figure.get_layout_engine():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")
            engine.execute(figure)
            for axes in figure.axes:
                for axis in (axes.xaxis, axes.yaxis):
                    axis.get_tightbbox()  # This moves the label next to the tick labels.
                    to_axes = axis.label.get_transform() + axes.transAxes.inverted()
                    axis.set_label_coords(*to_axes.transform(axis.label.get_position()))
        figure.set_layout_engine(None)


class _Figure(Figure):
    """A figure that a notebook can show even if pyplot has not been imported."""

    def _repr_png_(self) -> bytes:
        return Plot("", "", self).render("png", dpi=170)


class Plot(NamedTuple):
    """A figure with its caption, and the name of its files without their extension."""

    name: str
    caption: str
    figure: Figure
    leads: bool = False
    """Whether the report shows the figure at once, instead of folding it away."""

    def render(self, kind: str, **options: Any) -> bytes:
        """Return the figure as a file of one format, such as PNG."""
        file = io.BytesIO()
        with look(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph")  # The report has one warning for all glyphs.
            self.figure.savefig(file, format=kind, **options)
        return file.getvalue()

    def save(self, folder: Path, kinds: Sequence[str] = KINDS) -> bytes:
        """Write the figure into a folder in each of these formats, and return its SVG."""
        make_folder(folder)
        with look(), mpl.rc_context(_font_settings(self.figure)):
            _fix_layout(self.figure)
            files = {kind: self.render(kind, **_SAVING[kind]) for kind in {"svg", *kinds}}
        for kind in kinds:
            write_atomically(folder / f"{self.name}.{kind}", files[kind])
        return files["svg"]


def style(i: int) -> dict[str, Any]:
    """Return the style of the i-th line.

    Each line is thinner than the earlier lines and has a smaller open marker, so that overlapping
    lines all stay visible.
    """
    return {
        "color": _COLOURS[i % len(_COLOURS)],
        "linestyle": _DASHES[i % len(_DASHES)],
        "linewidth": max(1.7 - 0.2 * i, 0.9),
        "marker": _MARKERS[i % len(_MARKERS)],
        "markersize": max(6.5 - 0.8 * i, 3),
        "markerfacecolor": "none",
        "markeredgewidth": 0.8,
    }


def bar_style(i: int) -> dict[str, Any]:
    """Return the style of the i-th series of bars."""
    fill = _COLOURS[i % len(_COLOURS)]
    return {
        "color": fill,
        "hatch": _HATCHES[i % len(_HATCHES)],
        "edgecolor": "black",
        "linewidth": 0.4,
    }


def undrawable(text: str) -> str:
    """Return the characters in `text` for which the figures' font has no glyph."""
    font = get_font(findfont(FontProperties()))
    return "".join(dict.fromkeys(c for c in text if not font.get_char_index(ord(c))))


def wrapped(label: str, letters: int) -> str:
    """Break a label after spaces, commas and colons into lines of about `letters` characters."""
    lines = [""]
    for piece in re.findall(rf"[^ ,:]{{0,{letters}}}[ ,:]?", label):
        if lines[-1].strip() and len(lines[-1] + piece.rstrip()) > letters:
            lines.append("")
        lines[-1] += piece
    return "\n".join(line.rstrip() for line in lines)


def axis_title(label: str, letters: int) -> str:
    """Wrap an axis label that is too long, preferably before a word such as "per"."""
    if len(label) <= letters or "\n" in label:
        return label
    lines = re.split(r" (?=per |relative to |minus |with )", label, maxsplit=1)
    return "\n".join(wrapped(line, letters) for line in lines)


def _tick(axis: Axis, value: float, _: object) -> str:
    """Write a tick label, in millions if a linear axis reaches a million."""
    millions = axis.get_scale() == "linear" and max(axis.get_view_interval()) >= 1e6
    return f"{value / 1e6:,.10g} M" if millions and value else f"{value:,.10g}"


def as_percentages(axis: Axis, sign: str = "") -> None:
    """Label an axis of ratios in percent. With `sign="+"`, positive values have a plus sign."""
    axis.set_major_formatter(
        FuncFormatter(lambda ratio, _: f"{100 * ratio:{sign},.6g}%" if abs(ratio) > 1e-12 else "0%")
    )


def new_axes(x_label: str, y_label: str, *, log_x: bool = False, log_y: bool = False) -> Axes:
    """Return the axes of a new figure in the report's style."""
    axes = _Figure(figsize=(COLUMN_IN, 2.2), layout="constrained").subplots()
    axes.set(
        xlabel=axis_title(x_label, 56),
        ylabel=axis_title(y_label, 28),
        xscale="log" if log_x else "linear",
        yscale="log" if log_y else "linear",
    )
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25, linewidth=0.5)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(FuncFormatter(partial(_tick, axis)))
        axis.set_minor_formatter(NullFormatter())
    return axes


def _figure_of(axes: Axes) -> Figure:
    figure = axes.get_figure()
    assert isinstance(figure, Figure)
    return figure


def finish(name: str, caption: str, axes: Axes) -> Plot:
    """Start a linear y axis at 0, put the legend above the axes, and return the plot."""
    figure = _figure_of(axes)
    if axes.get_yscale() == "linear":
        axes.set_ylim(0, axes.get_ylim()[1] * 1.03)
    entries = [
        pair for each in figure.axes for pair in zip(*each.get_legend_handles_labels(), strict=True)
    ]
    if entries:
        labels = [wrapped(label, _LEGEND_LETTERS - 14) for _, label in entries]
        columns = max(1, min(3, _LEGEND_LETTERS // (max(map(len, labels)) + 7)))
        handles = [handle for handle, _ in entries]
        figure.legend(handles, labels, loc="outside upper center", ncols=columns, frameon=False)
        rows = -(-sum(1 + label.count("\n") for label in labels) // columns)
        figure.set_figheight(figure.get_figheight() + 0.16 * rows)  # The legend needs space too.
    return Plot(name, caption, figure)


def error_bars(found: Sequence[Estimate]) -> list[list[float]] | None:
    """Return the intervals as Matplotlib's lower and upper errors, or None if there are none."""
    if not any(each.interval for each in found):
        return None
    return [[abs(each.ends[side] - each.mean) for each in found] for side in (0, 1)]


def draw_estimates(
    axes: Axes,
    xs: Sequence[float],
    found: Sequence[Estimate],
    look: Mapping[str, Any],
    place: float,
) -> None:
    """Draw a line through the means, with a bar for each interval.

    `place`, from -1 to 1, shifts the error bars sideways, so that the bars of different lines do
    not cover each other.
    """
    means = [each.mean for each in found]
    axes.plot(xs, means, **look)
    if errors := error_bars(found):
        bars = axes.errorbar(xs, means, errors, fmt="none", ecolor=look["color"], elinewidth=0.7)
        for bar in bars.lines[2]:
            bar.set_transform(
                offset_copy(axes.transData, _figure_of(axes), 3.5 * place, units="points")
            )


def place_of(i: int, count: int) -> float:
    """Return the sideways shift of the i-th of `count` lines, for `draw_estimates`."""
    return (2 * i + 1) / count - 1


def lines(
    name: str,
    caption: str,
    labels: tuple[str, str],
    series: Mapping[str, Iterable[Sequence[float]]],
    **scales: bool,
) -> Plot:
    """Plot a line through the points of each series. `labels` names the x and y axes."""
    with look():
        axes = new_axes(labels[0], labels[1], **scales)
        for i, (label, points) in enumerate(series.items()):
            axes.plot(*zip(*points, strict=True), label=label, **style(i))
        return finish(name, caption, axes)
