"""The embedded switch's match-action tables."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from flowbed.bmv2 import Meter


class Match(NamedTuple):
    """What identifies an entry in its table.

    A key is the concatenation of the table's match fields, as one integer. `value` and `mask`
    apply to the whole key, and are 0 in the bits of a range field.
    """

    value: int = 0
    mask: int = 0
    priority: int = 0
    ranges: tuple[tuple[int, int, int], ...] = ()
    """For each range field: its mask in the key, and its bounds, shifted to the same position."""


@dataclass(slots=True)
class MatchEntry:
    """A table entry: its action's id and arguments, its direct resources and its idle timeout."""

    action: int
    data: tuple[int, ...]
    priority: int = 0
    packets: int = 0
    bytes: int = 0
    meter: Meter | None = None
    hit_s: float = 0.0
    timeout_s: float = 0.0
    notified: bool = False
    """Whether the latest ageing scan reported this entry."""
    written: Any = None
    """The serialised P4Runtime entry that the controller wrote, which reads return."""


class MatchTable:
    """A match-action table that uses tuple space search, with one dictionary for each mask."""

    def __init__(self, size: int, default: MatchEntry) -> None:
        self.size = size
        self.default = default
        self.initial_default = default
        self.entries: dict[Match, MatchEntry] = {}
        self._by_mask: dict[int, dict[int, list[MatchEntry]]] = {}

    def add(self, match: Match, entry: MatchEntry) -> None:
        # Where entries have no priorities, the longest prefix wins.
        entry.priority = match.priority or match.mask.bit_count()
        self.entries[match] = entry
        candidates = self._by_mask.setdefault(match.mask, {}).setdefault(match.value, [])
        candidates.append(entry)
        candidates.sort(key=lambda other: -other.priority)

    def remove(self, match: Match) -> None:
        entry = self.entries.pop(match)
        values = self._by_mask[match.mask]
        values[match.value] = [other for other in values[match.value] if other is not entry]
        if not values[match.value]:
            del values[match.value]
        if not values:
            del self._by_mask[match.mask]

    def lookup(self, key: int, length: int, now_s: float) -> MatchEntry:
        """Return the best matching entry and count its hit, or return the default entry."""
        best = None
        for mask, values in self._by_mask.items():
            if (candidates := values.get(key & mask)) and (
                not best or candidates[0].priority > best.priority
            ):
                best = candidates[0]
        if best is None:
            return self.default
        best.packets += 1
        best.bytes += length
        best.hit_s = now_s
        return best


class RangeTable(MatchTable):
    """A table with a range field. A lookup tries every entry."""

    def lookup(self, key: int, length: int, now_s: float) -> MatchEntry:
        matching = (
            entry
            for match, entry in self.entries.items()
            if key & match.mask == match.value
            and all(low <= key & mask <= high for mask, low, high in match.ranges)
        )
        best = max(matching, key=lambda entry: entry.priority, default=None)
        if best is None:
            return self.default
        best.packets += 1
        best.bytes += length
        best.hit_s = now_s
        return best
