"""Builds one self-contained HTML page. Every text is escaped when it is added."""

import base64
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from pathlib import Path

from controlplane.errors import InputError
from flowbed.inputs.textfile import write_atomically
from flowbed.results.report.plot import KINDS, Plot
from flowbed.results.summary.tables import html_table

_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
       max-width: 72rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h2 { margin-top: 2.5rem; border-bottom: 1px solid #ddd; }
.lead { font-size: 1.1rem; border-left: 4px solid #0072b2; padding-left: 1rem; }
.note { color: #555; font-size: .9rem; }
.figures { display: grid; gap: 1.5rem; margin-bottom: 1.5rem;
           grid-template-columns: repeat(auto-fill, minmax(min(21rem, 100%), 1fr)); }
figure { margin: 0; } img { width: 100%; } figcaption { color: #555; font-size: .9rem; }
.table { overflow-x: auto; margin: 1.5rem 0; overflow-wrap: normal; }
table { border-collapse: collapse; font-size: .9rem; font-variant-numeric: tabular-nums; }
th, td { padding: .25rem .75rem; border-bottom: 1px solid #e5e5e5;
         text-align: left; vertical-align: top; }
.number { text-align: right; } td.number { white-space: nowrap; }
details { margin: 1rem 0; } details[open] > summary { margin-bottom: 1rem; }
dl { display: grid; grid-template-columns: max-content minmax(0, 1fr); gap: .15rem 1rem;
     font-size: .9rem; }
dt { font-weight: 600; } dd { margin: 0; }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .6rem .8rem; font-size: .85rem; }
summary { font-weight: 600; cursor: pointer; }
"""


_OWN_FILE = re.compile(r"(figures/)?\w[\w.-]*")


class Page:
    """A page, and the figures and tables that are saved beside it.

    A hidden manifest lists the saved files. Writing a page over an earlier one removes the earlier
    page's files that the new page does not use. Files that a user put in the folder stay.
    """

    def __init__(self, title: str, folder: Path, name: str = "report.html") -> None:
        self._folder = folder
        self._name = name
        self._manifest = folder / f".{name}.files"
        self._earlier_files = self._read_manifest()
        self._files: set[str] = set()
        self._parts = [
            '<!doctype html><html lang="en"><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{escape(title)}</title><style>{_STYLE}</style><h1>{escape(title)}</h1>",
        ]

    def _read_manifest(self) -> set[str]:
        try:
            lines = self._manifest.read_text(errors="replace").splitlines()
        except FileNotFoundError:
            return set()
        except OSError as error:
            raise InputError(f"{self._manifest}: {error.strerror}") from None
        return set(filter(_OWN_FILE.fullmatch, lines))

    def _write_manifest(self) -> None:
        names = sorted(self._files | self._earlier_files)
        write_atomically(self._manifest, "".join(f"{name}\n" for name in names))

    def attachment(self, name: str) -> Path:
        """Return the path for a file that belongs to this page.

        The file is added to the manifest before it is written, so that an interrupted report leaves
        no unlisted file behind.
        """
        self._files.add(name)
        self._write_manifest()
        return self._folder / name

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def lead(self, text: str) -> None:
        """Add a highlighted paragraph, such as a verdict."""
        self._parts.append(f'<p class="lead">{escape(text)}</p>')

    def note(self, text: str) -> None:
        """Add a paragraph in small print."""
        self._parts.append(f'<p class="note">{escape(text)}</p>')

    def facts(self, rows: Iterable[tuple[str, str]]) -> None:
        """Add a list of titles, each with a text beside it."""
        items = (f"<dt>{escape(title)}</dt><dd>{escape(text)}</dd>" for title, text in rows)
        self._parts.append(f"<dl>{''.join(items)}</dl>")

    def code(self, text: str) -> None:
        self._parts.append(f"<pre><code>{escape(text)}</code></pre>")

    @contextmanager
    def folded(self, title: str) -> Iterator[None]:
        """Return a context whose additions stay hidden until the reader opens them."""
        self._parts.append(f"<details><summary>{escape(title)}</summary>")
        yield
        self._parts.append("</details>")

    def table(
        self, headings: Sequence[str], rows: Sequence[Sequence[object]], title: str = ""
    ) -> None:
        """Add a table. A table with a title can be folded, and a long one starts folded."""
        table = f'<div class="table">{html_table(headings, rows)}</div>'
        if title:
            shown = " open" * (len(rows) <= 24)
            table = f"<details{shown}><summary>{escape(title)}</summary>{table}</details>"
        self._parts.append(table)

    def figures(self, plots: Iterable[Plot], kinds: Sequence[str] = KINDS) -> None:
        """Add a grid of figures, and save each in `figures/` in the formats that `kinds` names."""
        self._parts.append('<div class="figures">')
        for plot in plots:
            for kind in kinds:
                self.attachment(f"figures/{plot.name}.{kind}")
            svg = plot.save(self._folder / "figures", kinds)
            caption = escape(plot.caption)
            source = f"data:image/svg+xml;base64,{base64.b64encode(svg).decode()}"
            image = f'<img alt="{caption}" src="{source}">'
            self._parts.append(f"<figure>{image}<figcaption>{caption}</figcaption></figure>")
        self._parts.append("</div>")

    def write(self) -> Path:
        """Write the page, remove the earlier page's leftover files, and return the page's path."""
        write_atomically(
            path := self._folder / self._name, "\n".join(self._parts).encode(errors="replace")
        )
        for stale in (self._folder / name for name in self._earlier_files - self._files):
            try:
                stale.unlink(missing_ok=True)
            except OSError as error:
                raise InputError(f"{stale}: cannot remove: {error.strerror}") from None
        self._earlier_files = set()
        self._write_manifest()
        return path
