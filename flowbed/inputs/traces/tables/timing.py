"""When a row begins and how long it lasts, from whichever columns tell."""

import re

from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.tables import cells
from flowbed.inputs.traces.tables.columns import Columns
from flowbed.inputs.traces.tables.times import Clock, Time, amount, number
from flowbed.inputs.traces.tables.units import PER_SECOND

_UPTIME_WRAPS_S = (1 << 32) / 1000
_NO_END = re.compile(r"0+([.,]0*)?|.*\b(0000-00|1970|1969)\b(?<![.,]\d{4}).*")
"""As pmacct writes one that it does not know."""
_SINCE_1973_S = 10**8


class Timing:
    def __init__(self, first: Columns, options: ReadOptions) -> None:
        dates, self._rough = options.dates or first.dialect.dates, first.dialect.rough
        self.start = Clock(first.unit("time"), dates, not self._rough)
        self._end = Clock(first.unit("end"), dates, False)
        self._now = Clock(None, dates)
        self.stated_unit = first.unit("duration")
        """That of durations, if anything gives one."""
        self.duration_unit = self.stated_unit or "s"
        self._by_rate = self._rough and not options.duration_unit

    def _time(self, row: Columns, role: str, clock: Clock) -> Time:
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
        uptime_s = row.read("uptime", cells.count) / 1000
        self.start.step_s = 0.0
        return seconds, fraction - _unwrapped(uptime_s - sum(start))

    def until_end_s(self, row: Columns, start: Time) -> float | None:
        if not (text := row.text("end")) or (start[0] > _SINCE_1973_S and _NO_END.fullmatch(text)):
            return None
        seconds, fraction = self._time(row, "end", self._end)
        span_s = (seconds - start[0]) + (fraction - start[1])
        return _unwrapped(span_s) if row.of["uptime"] else span_s

    def duration_s(self, row: Columns, start: Time, packets: int) -> float | None:
        """None if the row does not say."""
        if not (text := row.text("duration")):
            return self.until_end_s(row, start)
        value = row.read("duration", amount)
        if "duration" in row.parts:
            part_s = _part_s(row, "duration")
            return value + part_s if part_s < 1 else part_s
        if self._by_rate and value > 0:  # versions of one tool differ, and its rate shows which
            rate = number(text) if (text := row.text("rate"))[:1].isdigit() else None
            in_seconds = rate and abs(sum(rate) * value - packets) < 0.01 * packets
            self.duration_unit = "s" if in_seconds else self.stated_unit or "s"
        elif ":" in text:
            return value
        return (max(value, 0) if self._rough else value) / PER_SECOND[self.duration_unit]

    def units(self) -> dict[str, str]:
        return {"time": self.start.unit, "end": self._end.unit, "duration": self.duration_unit}


def _part_s(row: Columns, role: str) -> float:
    text, unit = row.row[place := row.parts[role]], row.units[place] or "s"
    try:
        return 0.0 if text in cells.EMPTY else cells.count(text) / PER_SECOND[unit]
    except ValueError as error:
        raise row.error(f"{row.headings[place].lower()} {text[:60]!r}: {error}") from None


def _unwrapped(span_s: float) -> float:
    """Between two uptimes, which start again after 49 days."""
    return (span_s + _UPTIME_WRAPS_S / 2) % _UPTIME_WRAPS_S - _UPTIME_WRAPS_S / 2
