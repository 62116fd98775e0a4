"""Writes a table as a LaTeX `tabular` that needs no package."""

import re
import unicodedata
from collections.abc import Sequence

from flowbed.results.metrics import Better, Metric
from flowbed.results.summary.tables import Number, ResultTable, Winner, paper_columns

_ROW_HEADERS = {"traffic": "Traffic", "policy": "Policy", "size": "Entries", "source": "Source"}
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
"""A column with a longer text than this many characters is set as a paragraph, which wraps."""
_LONG_HEADER = 18
"""A header with more characters than this wraps."""
_ESCAPES = str.maketrans(
    {
        **{sign: f"\\{sign}" for sign in "&%$#_{}"},
        **{sign: f"{{{sign}}}" for sign in "[]*-!?"},  # LaTeX could join these to a neighbour.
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
    """Return the LaTeX for one character.

    An accented Greek letter, or a variant such as the micro sign, is built from its base letter.
    """
    letter, *marks = list(sign if sign in _MATH else unicodedata.normalize("NFKD", sign))
    if letter not in _MATH or not _GREEK_MARKS.keys() >= set(marks):
        return sign.translate(_ESCAPES)
    math = _MATH[letter]
    for mark in marks:
        math = _GREEK_MARKS[mark] % math
    return f"${math}$"


def _escaped(text: str) -> str:
    """Return the LaTeX for a text. LaTeX takes no combining accents, so they are composed first."""
    return "".join(map(_character, unicodedata.normalize("NFC", text)))


def _field(field: object) -> str:
    text = _escaped(f"{field:,}" if isinstance(field, int) else str(field))
    if isinstance(field, Number):
        text = text.replace("{-}", "$-$")
    return rf"\textbf{{{text}}}" if isinstance(field, Winner) else text


def _line(fields: Sequence[object]) -> str:
    return " & ".join(map(_field, fields)) + r" \\"


def _alignment(column: Sequence[object]) -> str:
    if isinstance(column[0], (int, Number)):
        return "r"
    return "l" if max(len(str(field)) for field in column) <= _LONG_LABEL else "p{4.5cm}"


def _header(metric: Metric, is_chosen: bool) -> str:
    """Return a header such as "Delay p99 (ms)". A chosen metric's arrow points to better values."""
    label = metric.latex_label or metric.label
    if not metric.key.startswith("policy_metrics.") and not re.match(r"p\d|\S+\.", label):
        label = label[0].upper() + label[1:]
    unit = f" ({metric.time_unit})" if metric.time_unit else ""
    arrow = r" $\uparrow$" if metric.better is Better.HIGHER else r" $\downarrow$"
    text = re.sub(r"(?<=\w)\{-\}", "-", _escaped(label)) + unit + arrow * is_chosen
    if len(label + unit) <= _LONG_HEADER:
        return text
    return rf"\parbox[b]{{2.6cm}}{{\raggedleft\strut {text}\strut}}"


def tabular(table: ResultTable, note: str, chosen: Sequence[Metric] = ()) -> str:
    """Return the table as a LaTeX `tabular`, with `note` as a comment above it.

    The Traffic column appears only if the rows cover more than one workload or capture.
    """
    metrics = paper_columns(chosen, "sources" if "source" in table.headings else "")
    headers = _ROW_HEADERS | {m.header: _header(m, m in chosen) for m in metrics}
    shown = [heading for heading in headers if heading in table.headings]
    if len({row[0] for row in table.rows}) < 2:
        shown.remove("traffic")
    rows = [[row[table.headings.index(heading)] for heading in shown] for row in table.rows]
    alignments = "".join(map(_alignment, zip(*rows, strict=True)))
    lines = [
        f"% {note}",
        rf"\begin{{tabular}}{{{alignments}}}",
        r"\hline",
        " & ".join(headers[heading] for heading in shown) + r" \\",
        r"\hline",
        *map(_line, rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"
