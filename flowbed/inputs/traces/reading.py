"""How a table was read, as `flowbed trace info` shows it."""

from dataclasses import dataclass, field


@dataclass
class Reading:
    dialect: str
    row: str = ""
    """What a row was taken to be."""
    columns: dict[str, str] = field(default_factory=dict)
    """The heading of each role that was filled."""
    units: dict[str, str] = field(default_factory=dict)
    """By role."""
    unused_columns: list[str] = field(default_factory=list)
