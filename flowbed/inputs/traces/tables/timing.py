"""When a row begins and how long it lasts, from whichever columns tell."""

import re

from flowbed.inputs.traces.options import ReadOptions, Role
from flowbed.inputs.traces.tables import cells
from flowbed.inputs.traces.tables.columns import MAX_FIELD, Columns
from flowbed.inputs.traces.tables.times import Clock, Time, amount, number
from flowbed.inputs.traces.tables.units import PER_SECOND

_UPTIME_WRAPS_S = (1 << 32) / 1000
_NO_END = re.compile(r"0+([.,]0*)?|.*\b(0000-00|1970|1969)\b(?<![.,]\d{4}).*")
"""As pmacct writes one that it does not know."""
_SINCE_1973_S = 10**8


class Timing:
    def __init__(self, first: Columns, options: ReadOptions) -> None:
        dates = options.dates or first.dialect.dates
        self._rough = first.dialect.rough
        self.start = Clock(dates, not self._rough)
        self._end = Clock(dates, False)
        self._now = Clock(dates)
        self.duration_unit = first.unit("duration") or "s"
        self._by_rate = self._rough and not options.duration_unit

    def _time(self, row: Columns, role: Role, clock: Clock) -> Time:
        # The unit is that of this row's column, since rows may fill a role from different columns.
        clock.stated_unit = _header_unit(row, role) if role == "now" else row.unit(role)
        seconds, fraction = row.read(role, clock.time)
        if role in row.parts and (part_s := _part_s(row, role)):
            clock.step_s = 0.0
            return (seconds, part_s) if part_s < 1 else (int(part_s), part_s % 1)
        return seconds, fraction

    def begins(self, row: Columns) -> Time:
        """By the row's own clock, which may be a router's uptime."""
        return self._time(row, "time", self.start)

    def absolute(self, row: Columns, start: Time) -> Time:
        if not (row.of["uptime"] and row.of["now"] and row.of["now"] != row.of["time"]):
            return start
        seconds, fraction = self._time(row, "now", self._now)
        uptime_s = row.read("uptime", cells.count) / PER_SECOND[_header_unit(row, "uptime") or "ms"]
        self.start.step_s = 0.0
        return seconds, fraction - _unwrapped(uptime_s - sum(start))

    def until_end_s(self, row: Columns, start: Time) -> float | None:
        text = row.text("end")[:MAX_FIELD]
        if not text or (start[0] > _SINCE_1973_S and _NO_END.fullmatch(text)):
            return None
        self._end.small_unit = self.start.stated_unit
        seconds, fraction = self._time(row, "end", self._end)
        span_s = (seconds - start[0]) + (fraction - start[1])
        return _unwrapped(span_s) if row.of["uptime"] else span_s

    def duration_s(self, row: Columns, start: Time, packets: int) -> float | None:
        """None if the row does not say."""
        if not row.text("duration"):
            return self.until_end_s(row, start)
        value, own_unit = row.read("duration", amount)
        if "duration" in row.parts:
            value /= PER_SECOND[own_unit or "s"]
            part_s = _part_s(row, "duration")
            if part_s >= 1:  # the finer column holds the whole duration
                return part_s
            return value if value % 1 else value + part_s
        unit = own_unit or row.unit("duration") or "s"
        if self._by_rate and value > 0 and not own_unit:
            # Versions of CICFlowMeter differ in their unit, and the packet rate shows which it is.
            rate = row.read("rate", number) if row.text("rate")[:1].isdigit() else None
            if rate and abs(sum(rate) * value - packets) < 0.01 * packets:
                unit = "s"
        if value > 0:
            self.duration_unit = unit
        return (max(value, 0) if self._rough else value) / PER_SECOND[unit]

    def units(self) -> dict[str, str]:
        return {"time": self.start.unit, "end": self._end.unit, "duration": self.duration_unit}


def _header_unit(row: Columns, role: str) -> str | None:
    place = row.place(role)
    return None if place is None else row.units[place]


def _part_s(row: Columns, role: str) -> float:
    place = row.parts[role]
    if row.row[place] in cells.EMPTY:
        return 0.0
    value, own_unit = row.read_at(place, amount)
    if not 0 <= value <= cells.MOST:
        heading = row.headings[place].lower()
        raise row.error(f"{heading} {row.row[place][:60]!r}: not between 0 and {cells.MOST}")
    return value / PER_SECOND[own_unit or row.units[place] or "s"]


def _unwrapped(span_s: float) -> float:
    """Between two uptimes, which start again after 49 days."""
    return (span_s + _UPTIME_WRAPS_S / 2) % _UPTIME_WRAPS_S - _UPTIME_WRAPS_S / 2
