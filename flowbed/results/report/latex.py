"""A table for LaTeX. It needs no package."""

from collections.abc import Sequence

from flowbed.results.summary.numbers import Number
from flowbed.results.summary.tables import Table

_COLUMNS = {
    "traffic": "Traffic",
    "policy": "Policy",
    "size": "Entries",
    "source": "Source",
    "packet-ins": "Packet-ins",
    "dropped": "Dropped",
    "hit share": "Hit share",
    "p99, ms": "Delay p99 (ms)",
    "loss": "Loss",
    "control bytes": "Control bytes",
}
"""Those that a page has room for."""
_GREEK = "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi".split()
_SYMBOLS = {
    **dict(zip("αβγδεζηθικλμνξ", _GREEK, strict=True)),
    **dict(zip("πρστυφχψω", "pi rho sigma tau upsilon phi chi psi omega".split(), strict=True)),
    **dict(zip("ΓΔΘΛΠΣΦΩ", "Gamma Delta Theta Lambda Pi Sigma Phi Omega".split(), strict=True)),
    **dict(zip("±≈≤≥≠∞", "pm approx leq geq neq infty".split(), strict=True)),
}
_LONG_LABEL = 24
"""Letters, beyond which the column of policies is a paragraph."""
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
        **{sign: f"$\\{name}$" for sign, name in _SYMBOLS.items()},
    }
)


def _line(cells: Sequence[object]) -> str:
    texts = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
    return " & ".join(text.translate(_ESCAPES) for text in texts) + r" \\"


def _side(column: Sequence[object]) -> str:
    if isinstance(column[0], (int, Number)):
        return "r"
    return "l" if max(len(str(cell)) for cell in column) <= _LONG_LABEL else "p{4.5cm}"


def tabular(table: Table, note: str) -> str:
    """The traffic is named only where there are several."""
    shown = [heading for heading in _COLUMNS if heading in table.headings]
    if len({row[0] for row in table.rows}) < 2:
        shown.remove("traffic")
    rows = [[row[table.headings.index(heading)] for heading in shown] for row in table.rows]
    sides = "".join(map(_side, zip(*rows, strict=True)))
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
