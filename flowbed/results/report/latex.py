"""The main table for LaTeX. It needs no package."""

from collections.abc import Sequence

from flowbed.results.summary.numbers import Number
from flowbed.results.summary.tables import Table

_COLUMNS = {
    "traffic": "Traffic",
    "policy": "Policy",
    "size": "Entries",
    "packet-ins": "Packet-ins",
    "hit share": "Hit share",
    "p99, ms": "Delay p99 (ms)",
    "loss": "Loss",
    "control bytes": "Control bytes",
}
"""Those that a page has room for."""
_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*-!?"},  # which could join what is beside them
        **dict.fromkeys(map(chr, [*range(32), 127]), " "),
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        '"': r"\texttt{\char34}",
        "±": r"$\pm$",
        "≈": r"$\approx$",
    }
)


def _line(cells: Sequence[object]) -> str:
    texts = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
    return " & ".join(text.translate(_ESCAPES) for text in texts) + r" \\"


def tabular(table: Table, note: str) -> str:
    """The traffic is named only where there are several."""
    shown = [heading for heading in _COLUMNS if heading in table.headings]
    if len({row[0] for row in table.rows}) < 2:
        shown.remove("traffic")
    rows = [[row[table.headings.index(heading)] for heading in shown] for row in table.rows]
    sides = "".join("r" if isinstance(cell, (int, Number)) else "l" for cell in rows[0])
    lines = [
        f"% {note}",
        rf"\begin{{tabular}}{{{sides}}}",
        r"\hline",
        " & ".join(_COLUMNS[heading] for heading in shown) + r" \\",
        r"\hline",
        *map(_line, rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
