"""The rules in a modelled switch."""

from controlplane import messages as m


class Cell:
    """Where a hit leaves its time."""

    __slots__ = ("hit_s",)

    def __init__(self, hit_s: float) -> None:
        self.hit_s = hit_s


class Volume:
    def __init__(self) -> None:
        self.packets = self.bytes = 0

    def add(self, packets: int, size: int) -> None:
        self.packets += packets
        self.bytes += size


class Entry:
    __slots__ = ("action", "bytes", "cell", "key", "packets", "switch", "users")

    def __init__(self, switch: str, key: m.Key, action: m.Action, cell: Cell) -> None:
        self.switch = switch
        self.key = key
        self.action = action
        self.cell = cell
        self.packets = self.bytes = 0
        self.users: list[int] = []
        """The flows whose short cut goes through this entry."""


Shortcuts = list[list[Entry] | None]
"""For each flow, the entries that its packets hit, if they hit all the way."""
