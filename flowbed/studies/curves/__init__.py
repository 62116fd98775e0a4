"""`flowbed curves`: every table size, idle timeout and threshold, from one pass."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from flowbed.results.content import Content
from flowbed.results.summary.tables import html_table
from flowbed.studies.curves.tables import notes, short_tables

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Curves(Content):
    """Each key of `--json` is an item. `size`, `timeout` and `threshold` are lists of points."""

    def __init__(self, content: dict[str, Any]) -> None:
        super().__init__(content)
        self.size = content["size"]
        self.timeout = content["timeout"]
        self.threshold = content["threshold"]
        self.warnings = content["warnings"]

    def figures(self) -> "dict[str, Figure]":
        from flowbed.studies.curves.page import plots

        return {plot.name: plot.figure for plot in plots(self._content)}

    def report(self, folder: str | PathLike[str]) -> Path:
        """Write the page, `curves.csv` and `curves.json` there, and return the page's path."""
        from flowbed.studies.curves.page import write_page

        return write_page(self._content, Path(folder))

    def __repr__(self) -> str:
        return f"<Curves of {self['traffic']}, for ideal timing>"

    def _repr_html_(self) -> str:
        lines = html_table((), [[note] for note in notes(self._content)])
        return lines + "".join(html_table(*table) for table in short_tables(self._content))
