"""Records how a table was read. Pickled traces refer to `Reading` by this module's name."""

from dataclasses import dataclass, field


@dataclass
class Reading:
    """How a table was interpreted, as `flowbed trace info` shows it."""

    dialect: str
    row: str = ""
    """A description of what one row was taken to be."""
    columns: dict[str, str] = field(default_factory=dict)
    """The column header that supplied each field."""
    units: dict[str, str] = field(default_factory=dict)
    """The unit of each field that has one."""
    unused_columns: list[str] = field(default_factory=list)
