"""How a table's headings and rows are laid out in a file. Nothing here knows what they mean."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

LONGER = "[]"
"""Ends the heading of a column that counts the objects of a list, whose first alone is given."""


class Row(NamedTuple):
    headings: tuple[str, ...]
    cells: Sequence[str]
    line: int


Lacks = Callable[[tuple[str, ...], Sequence[str]], Sequence[str]]
"""Given headings and perhaps a row, it names the roles that are needed and are not there."""
