"""Figures as text."""

import math

from flowbed.results.summary.evidence import Cell, Estimate, estimate, is_share


class Number(str):
    """A figure as text, which is aligned as numbers are."""


def written(value: float, figure: str) -> str:
    """What is not quite 0 does not look like it."""
    if is_share(figure):
        return f"{value:.1%}" if not 0 < abs(value) < 0.001 else f"{100 * value:.1g}%"
    places = 1 if "_ms" in figure else 0
    return f"{value:.1g}" if 0 < abs(value) < 10**-places else f"{value:,.{places}f}"


def with_interval(found: Estimate, figure: str) -> str:
    """One that had to be cut to what is possible is given by its ends."""
    text = written(found.mean, figure)
    (low, high) = found.ends
    if math.isclose(low, high, abs_tol=1e-9):
        return text
    if math.isclose(found.mean - low, high - found.mean, rel_tol=0.01):
        return f"{text} ± {written((high - low) / 2, figure)}"
    return f"{text} ({written(low, figure)} to {written(high, figure)})"


def marked(cell: Cell, text: str) -> Number:
    return Number(f"≈{text}" if cell[0].get("sample") else text)


def number(cell: Cell, figure: str, interval: bool = True) -> Number:
    found = estimate(cell, figure)
    if math.isnan(found.mean):
        return Number("")
    return marked(cell, with_interval(found, figure) if interval else written(found.mean, figure))
