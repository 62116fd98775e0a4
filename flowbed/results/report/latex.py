"""A table for LaTeX. It needs no package."""

import unicodedata
from collections.abc import Sequence

from flowbed.results.summary.tables import Number, ResultTable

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
_GREEK = {
    "αβγδεζηθικλμ": "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu",
    "νξπρςστυφχψω": "nu xi pi rho varsigma sigma tau upsilon phi chi psi omega",
    "ΓΔΘΛΞΠΣΥΦΨΩ": "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega",
    "ϑϖϱ": "vartheta varpi varrho",
}
_SIGNS = {"±≈≤≥≠∞∆": "pm approx leq geq neq infty Delta"}
_MATH = {
    **{
        sign: f"\\{command}"
        for signs, commands in (_GREEK | _SIGNS).items()
        for sign, command in zip(signs, commands.split(), strict=True)
    },
    # LaTeX has no commands for the Greek letters that look like Latin ones.
    **{
        greek: rf"\mathrm{{{latin}}}"
        for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧ", "ABEZHIKMNOPTX", strict=True)
    },
    "ο": "o",
}
_GREEK_MARKS = {
    "\N{COMBINING GRAVE ACCENT}": r"\grave{%s}",
    "\N{COMBINING ACUTE ACCENT}": r"\acute{%s}",
    "\N{COMBINING MACRON}": r"\bar{%s}",
    "\N{COMBINING BREVE}": r"\breve{%s}",
    "\N{COMBINING DIAERESIS}": r"\ddot{%s}",
    "\N{COMBINING GREEK PERISPOMENI}": r"\tilde{%s}",
    "\N{COMBINING COMMA ABOVE}": r"\mbox{'}%s",
    "\N{COMBINING REVERSED COMMA ABOVE}": r"\mbox{`}%s",
    "\N{COMBINING GREEK YPOGEGRAMMENI}": r"{%s}_\iota",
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
        "\N{MINUS SIGN}": "$-$",
    }
)


def _character(sign: str) -> str:
    """Accented Greek letters, and variants such as the micro sign, are built on their letter."""
    letter, *marks = list(sign if sign in _MATH else unicodedata.normalize("NFKD", sign))
    if letter not in _MATH or not _GREEK_MARKS.keys() >= set(marks):
        return sign.translate(_ESCAPES)
    math = _MATH[letter]
    for mark in marks:
        math = _GREEK_MARKS[mark] % math
    return f"${math}$"


def _escaped(text: str) -> str:
    """LaTeX takes no combining accents, so they are first joined to their letters."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _line(cells: Sequence[object]) -> str:
    texts = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
    return " & ".join(map(_escaped, texts)) + r" \\"


def _side(column: Sequence[object]) -> str:
    if isinstance(column[0], (int, Number)):
        return "r"
    return "l" if max(len(str(cell)) for cell in column) <= _LONG_LABEL else "p{4.5cm}"


def tabular(table: ResultTable, note: str) -> str:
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
