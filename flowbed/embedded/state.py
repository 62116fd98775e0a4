"""What a running program keeps: tables, counters, meters and registers."""

from dataclasses import dataclass, field
from typing import Any

from flowbed.bmv2.meter import Meter


@dataclass(slots=True)
class Entry:
    action: int
    data: tuple[int, ...]
    priority: int = 0
    packets: int = 0
    bytes: int = 0
    hit_s: float = 0.0
    timeout_s: float = 0.0
    notified: bool = False
    written: Any = None
    """As the controller wrote it, for reading back."""


class Table:
    """Keys are the fields' bits joined into one number. Entries are grouped by their mask."""

    def __init__(self, size: int, default: Entry) -> None:
        self.size = size
        self.default = default
        self.entries: dict[tuple[int, int, int], Entry] = {}
        """By value, mask and priority."""
        self._by_mask: dict[int, dict[int, list[Entry]]] = {}

    def add(self, key: tuple[int, int, int], entry: Entry) -> None:
        self.entries[key] = entry
        rivals = self._by_mask.setdefault(key[1], {}).setdefault(key[0], [])
        rivals.append(entry)
        rivals.sort(key=lambda rival: -rival.priority)

    def remove(self, key: tuple[int, int, int]) -> None:
        entry = self.entries.pop(key)
        values = self._by_mask[key[1]]
        values[key[0]] = [rival for rival in values[key[0]] if rival is not entry]
        if not values[key[0]]:
            del values[key[0]]
        if not values:
            del self._by_mask[key[1]]

    def lookup(self, key: int, length: int, now_s: float) -> Entry:
        best = None
        for mask, values in self._by_mask.items():
            if (rivals := values.get(key & mask)) and (
                not best or rivals[0].priority > best.priority
            ):
                best = rivals[0]
        if best is None:
            return self.default
        best.packets += 1
        best.bytes += length
        best.hit_s = now_s
        return best


@dataclass
class State:
    tables: dict[str, Table] = field(default_factory=dict)
    registers: dict[str, list[int]] = field(default_factory=dict)
    counters: dict[str, list[list[int]]] = field(default_factory=dict)
    """Packets and bytes, in each cell."""
    meters: dict[str, list[Meter | None]] = field(default_factory=dict)
    digests: list[tuple[str, tuple[int, ...]]] = field(default_factory=list)
    """Generated, and not yet taken by the server."""
