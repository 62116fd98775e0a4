"""The state of a running program: its match-action tables, registers, counters and meters."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from flowbed.bmv2 import Meter
from flowbed.embedded.expressions import Expressions, Json, UnsupportedError

_MAX_PRIORITY = (1 << 31) - 1


class KeyField(NamedTuple):
    """One match field of a table. BMv2 implements an optional match as a ternary one."""

    kind: str
    width: int
    mask: int
    """The bits that take part in the match. A key such as `field & 0xf0` leaves some out."""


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

    def __init__(self, fields: list[KeyField], size: int, default: MatchEntry) -> None:
        self.fields = fields
        self.size = size
        self.default = default
        self.initial_default = default
        self.is_const = False
        """Whether the P4 program lists the entries, in which case BMv2 lets nobody change them."""
        self.entries: dict[Match, MatchEntry] = {}
        self._by_mask: dict[int, dict[int, list[MatchEntry]]] = {}

    def match(self, pairs: Sequence[tuple[int, int]], priority: int) -> Match:
        """Return a match, given each field's value and mask, or a range field's two bounds."""
        value = mask = shift = 0
        ranges = []
        for (kind, width, used), (first, second) in zip(
            self.fields[::-1], pairs[::-1], strict=True
        ):
            if kind == "range":
                ranges.append(((1 << width) - 1 << shift, first << shift, second << shift))
            else:
                value |= (first & used) << shift
                mask |= second << shift
            shift += width
        return Match(value, mask, priority, tuple(ranges))

    def pairs(self, match: Match) -> list[tuple[int, int]]:
        """Split a match into the pairs from which `match` made it."""
        shift = 0
        ranges = iter(match.ranges)
        pairs = []
        for kind, width, _ in reversed(self.fields):
            first, second = next(ranges)[1:] if kind == "range" else (match.value, match.mask)
            ones = (1 << width) - 1
            pairs.append((first >> shift & ones, second >> shift & ones))
            shift += width
        return pairs[::-1]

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


@dataclass
class ProgramState:
    """The tables, registers, counters, meters and digests of a running program."""

    tables: dict[str, MatchTable] = field(default_factory=dict)
    registers: dict[str, list[int]] = field(default_factory=dict)
    counters: dict[str, list[list[int]]] = field(default_factory=dict)
    """Each element of a counter is a list of its packets and its bytes."""
    meters: dict[str, list[Meter | None]] = field(default_factory=dict)
    digests: list[tuple[str, tuple[int, ...]]] = field(default_factory=list)
    """The digests that the program has generated and the device has not yet taken."""


def initial_state(program: Json, names: Expressions) -> ProgramState:
    """Return a program's state before its first packet."""
    state = ProgramState()
    for pipeline in program["pipelines"]:
        if pipeline.get("action_profiles"):
            raise UnsupportedError("action profiles and selectors")
        for table in pipeline["tables"]:
            state.tables[table["name"]] = _initial_table(table, names)
    for array in program["register_arrays"]:
        state.registers[array["name"]] = [0] * array["size"]
    for array in program["counter_arrays"]:
        if not array["is_direct"]:
            state.counters[array["name"]] = [[0, 0] for _ in range(array["size"])]
    for array in program["meter_arrays"]:
        if not array["is_direct"]:
            state.meters[array["name"]] = [None] * array["size"]
    return state


def _initial_table(definition: Json, names: Expressions) -> MatchTable:
    """Return a table with its default entry, and with the entries that the P4 program lists."""

    def entry_for(action: Json) -> MatchEntry:
        return MatchEntry(action["action_id"], tuple(int(v, 16) for v in action["action_data"]))

    fields = []
    for part in definition["key"]:
        kind = part["match_type"]
        if kind not in ("exact", "lpm", "ternary", "range"):
            raise UnsupportedError(f"{kind} matches (table {definition['name']})")
        width = names.width({"type": "field", "value": part["target"]})
        if kind == "lpm" and width % 8:  # BMv2 mishandles the prefixes of such a field.
            raise UnsupportedError(f"an LPM field of {width} bits, which is not a multiple of 8")
        fields.append(KeyField(kind, width, int(part["mask"] or "-1", 16) & (1 << width) - 1))
    table_class = RangeTable if any(each.kind == "range" for each in fields) else MatchTable
    table = table_class(fields, definition["max_size"], entry_for(definition["default_entry"]))
    table.is_const = "entries" in definition
    has_priorities = any(each.kind in ("ternary", "range") for each in fields)
    for listed in definition.get("entries", ()):
        pairs = list(map(_listed_pair, fields, listed["match_key"]))
        # In the JSON the lowest number wins, and in P4Runtime the highest.
        priority = _MAX_PRIORITY - listed["priority"] if has_priorities else 0
        table.add(table.match(pairs, priority), entry_for(listed["action_entry"]))
    return table


def _listed_pair(key_field: KeyField, listed: Json) -> tuple[int, int]:
    """Convert one field of a const entry to the pair that `MatchTable.match` takes."""
    ones = (1 << key_field.width) - 1
    if key_field.kind == "range":
        return int(listed["start"], 16) & ones, int(listed["end"], 16) & ones
    if key_field.kind == "lpm":
        mask = ones ^ ones >> listed["prefix_length"]
    else:
        mask = int(listed.get("mask", "-1"), 16) & ones
    return int(listed["key"], 16) & mask, mask
