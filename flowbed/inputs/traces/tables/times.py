"""Parses times and durations, and works out when each row starts and how long it lasts.

The parsers raise ValueError for a value that they cannot read without guessing.
"""

import calendar
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime
from decimal import Decimal
from functools import lru_cache

from flowbed.inputs.traces.options import FieldName, ReadOptions
from flowbed.inputs.traces.tables import parsers
from flowbed.inputs.traces.tables.columns import MAX_VALUE_CHARS, Columns
from flowbed.inputs.traces.tables.parsers import DECIMAL, GROUPED, PER_SECOND, split_suffix

_EPOCH = 10**8, 10**10  # Plausible seconds since 1970, from 1973 to 2286.
_SPREADSHEET_DAYS = range(32_874, 55_000)  # from 1990 to 2050
_LONG_S = 3600
_LIKELY = range(631_152_000, 4_102_444_800)  # from 1990 to 2100
_DAY_S = 86_400
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()
_SPAN = re.compile(r"(?:(\d+) ?d(?:ays?,?)? )?(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_CLOCK = re.compile(
    r"(?i)(?:(.*?)(?<![ T])[ T]++)?(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*+([ap]m)?\s*+"
    r"(?:([-+]\d\d):?(\d\d)?|([a-z ]*))"
)


Time = tuple[int, float]
"""A time as whole seconds and a fraction, since one float cannot hold a date to the nanosecond."""

_UPTIME_WRAPS_S = (1 << 32) / 1000
_NO_END = re.compile(r"0+([.,]0*)?|.*\b(0000-00|1970|1969)\b(?<![.,]\d{4}).*")
"""Matches the zero or epoch date that pmacct writes for an unknown end time."""
_SINCE_1973_S = 10**8


def _parse_number(text: str) -> tuple[int, float] | None:
    """Return a number's whole part and fraction, or None if the text is not a number."""
    if text and (decimal := DECIMAL.fullmatch(text)):
        fraction = float(f"0.{decimal[2] or 0}")
        return int(decimal[1] or 0), -fraction if text.startswith("-") else fraction
    if grouped := GROUPED.fullmatch(text):
        whole = text[: grouped.start(2) - 1 if grouped[2] else None].replace(grouped[1], "")
        return int(whole), float(f"0.{grouped[2] or 0}")
    if re.fullmatch(r"(?i)\d([.,]\d+)?e[-+]?\d\d?", text):
        value = Decimal(text.replace(",", "."))
        if value >= 10**6 and len(text) < 16 and ("E+" in text or len(text) < 12):
            raise ValueError("a spreadsheet has rounded this value; format the column as a number")
        return int(value), float(value - int(value))
    return None


def _epoch_unit(value: int) -> str | None:
    """Infer the unit of a Unix time from its size. Return None if the value is too small."""
    if value < _EPOCH[0]:
        return None
    if value < _EPOCH[1]:
        return "s"
    for unit, per_second in PER_SECOND.items():
        if _EPOCH[0] <= value // per_second < _EPOCH[1]:
            return unit
    raise ValueError(
        "the unit cannot be told from the number's size; give --set read.time_unit=UNIT"
    )


class TimeParser:
    """Parses one column of times. A value's meaning can depend on the values above it."""

    def __init__(self, dates: str | None, seconds_needed: bool = True) -> None:
        self.step_s = 60.0
        """The resolution of the times so far, in seconds: 60, 1, or 0 if any has a fraction."""
        self.unitless = False
        """Whether the times are small numbers without a stated unit, which are taken as seconds."""
        self.saw_am_pm = False
        self.saw_24_hour = False
        """Whether any time had an hour that only a 24-hour clock has."""
        self.dated = False
        """Whether any time was written like `12:30:00`, with or without a date."""
        self.stated_unit: str | None = None
        """The unit of the column being read, if an option, a header or a dialect gives one."""
        self.small_unit: str | None = None
        """The unit for numbers that have no stated unit and are too small to be Unix times."""
        self._dates = dates
        self._inferred_unit = ""
        self._seconds_needed = seconds_needed
        self._smallest = math.inf
        self._largest = -math.inf
        self._zone: str | None = None
        self._previous_s: int | None = None

    @property
    def unit(self) -> str:
        """The unit in which the times so far were read, as `flowbed trace info` shows it."""
        if self.dated:
            return "date and time"
        if self._inferred_unit in ("", "small"):
            return self.stated_unit or self.small_unit or "s"
        return self.stated_unit or f"{self._inferred_unit} since 1970"

    def time(self, text: str) -> Time:
        """Parse a number with an optional unit, or a time of day with an optional date."""
        digits, own_unit = split_suffix(text) if text[-1:] == "s" else (text, None)
        if value := _parse_number(digits):
            seconds, fraction = self._scaled(value[0], value[1], own_unit or self.stated_unit)
            if self.step_s > 1:
                self.step_s = 1.0
        else:
            seconds, fraction = self._clock_time(text)
        if fraction:
            self.step_s = 0.0
        return seconds, fraction

    def _scaled(self, whole: int, fraction: float, unit: str | None) -> tuple[int, float]:
        """Convert a number to seconds. Without a `unit`, the number's size decides the unit."""
        if unit is None:
            unit = _epoch_unit(whole)
            if self._inferred_unit not in ("", inferred := unit or "small"):
                raise ValueError(
                    "this time differs in magnitude from the times above, so their unit cannot "
                    "be told; correct the row, or give --set read.time_unit=UNIT"
                )
            self._inferred_unit = inferred
            self.unitless = unit is None
            if whole < self._smallest:
                self._smallest = whole
            if whole > self._largest:
                self._largest = whole
        unit = unit or self.small_unit
        if unit == "days":
            seconds, fraction = divmod(round(fraction * _DAY_S, 4), 1)
            return whole * _DAY_S + int(seconds), fraction
        per_second = PER_SECOND[unit or "s"]
        return whole // per_second, (whole % per_second + fraction) / per_second

    def warnings(self) -> Iterator[str]:
        """Yield a warning if numbers that were taken as seconds may be in another unit."""
        if self._inferred_unit == "s" and self.step_s and self._smallest not in _LIKELY:
            year = 1970 + self._smallest // 31_556_952
            yield (
                f"the times are read as seconds, which puts them in {year:.0f}, but they may be a "
                "router's uptime; give --set read.time_unit=s or ms"
            )
        if not self.unitless:
            return
        if self._smallest in _SPREADSHEET_DAYS and self._largest - self._smallest < 30:
            yield (
                "the times are taken as seconds, but may be a spreadsheet's dates; "
                "give --set read.time_unit=s or days"
            )
        elif self.step_s and self._largest > _LONG_S:
            yield (
                f"the times are whole numbers up to {self._largest:,}, and are taken as seconds; "
                "give --set read.time_unit=s, ms, us or ns"
            )

    def _clock_time(self, text: str) -> Time:
        """Parse a time of day, with an optional date and time zone."""
        if not (clock := _CLOCK.fullmatch(text)):
            raise ValueError("not a time: give seconds, or a date and time")
        date, hour, minute, second, digits, half, zone_hours, zone_minutes, zone = clock.groups()
        if second is None and self._seconds_needed:
            raise ValueError("the time has no seconds; format the column to show them")
        if zone and zone != (self._zone or zone):
            raise ValueError(
                f"the time zone was {self._zone} in earlier rows; export UTC or frame.time_epoch"
            )
        self._zone = zone or self._zone
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        if hours > 24 or int(minute) > 59 or int(second or 0) > 60:
            raise ValueError("not a time of day")
        self.saw_am_pm = self.saw_am_pm or bool(half)
        self.dated = True
        self.saw_24_hour |= not half and not 1 <= hours <= 12
        self.step_s = min(self.step_s, 1.0 if second else 60.0)
        sign = (zone_hours or "+")[0]
        zone_s = int(zone_hours or 0) * 3600 + int(sign + (zone_minutes or "0")) * 60
        seconds = hours * 3600 + int(minute) * 60 + int(second or 0) - zone_s
        if date:
            seconds += _day_s(date, self._dates)
        # Without a date, use the day that puts this time nearest to the previous row's time,
        # since midnight may have passed.
        elif self._previous_s is not None:
            seconds += round((self._previous_s - seconds) / _DAY_S) * _DAY_S
        self._previous_s = seconds
        return seconds, float(f"0.{digits or 0}")


@lru_cache(maxsize=1024)
def _day_s(text: str, dates: str | None) -> int:
    """Return the Unix time of a date's midnight. `dates` is the option `read.dates`."""
    numbers = [int(n) for n in re.findall(r"\d+", text)]
    months = [i for i, month in enumerate(_MONTHS, 1) if month in text.lower()]
    if months and len(numbers) == 2:
        (day, year) = numbers if numbers[0] <= 31 else numbers[::-1]
        month = months[0]
    elif len(numbers) != 3:
        raise ValueError("not a date; write it as YYYY-MM-DD")
    elif numbers[0] > 31:
        year, month, day = numbers
    elif numbers[0] > 12 or (
        numbers[1] <= 12 and (dates or "." in text) and dates != "month-first"
    ):
        day, month, year = numbers
    elif numbers[1] > 12 or numbers[0] == numbers[1] or dates:
        month, day, year = numbers
    else:
        raise ValueError(
            "day and month could be either way round; "
            "give --set read.dates=day-first or month-first"
        )
    if year > 9999 or month > 12 or day > 31:
        raise ValueError("not a date; write it as YYYY-MM-DD")
    return calendar.timegm(datetime(year + 2000 * (year < 100), month, day, tzinfo=UTC).timetuple())


def _parse_duration(text: str) -> tuple[float, str | None]:
    """Return a duration's number, and its unit if the text implies one, as in `2s` or `0:00:02`."""
    if text.isascii() and text.replace(".", "", 1).isdigit():
        return float(text), None
    if found := _SPAN.fullmatch(text):
        days, hours, minutes, seconds = (float(p.replace(",", ".")) for p in found.groups("0"))
        return ((days * 24 + hours) * 60 + minutes) * 60 + seconds, "s"
    text, unit = split_suffix(text)
    if re.fullmatch(r"(?i)\d([.,]\d+)?e[-+]?\d\d?", text):
        return float(text.replace(",", ".")), unit
    if (value := _parse_number(text)) is None:
        raise ValueError("not a duration")
    return sum(value), unit


class RowTiming:
    """Finds when each row starts and how long it lasts, from whichever columns the table has."""

    def __init__(self, first: Columns, options: ReadOptions) -> None:
        dates = options.dates or first.dialect.dates
        self._lenient_times = first.dialect.lenient_times
        self.start = TimeParser(dates, not self._lenient_times)
        self._end = TimeParser(dates, False)
        self._now = TimeParser(dates)
        self.duration_unit = first.unit("duration") or "s"
        self._by_rate = self._lenient_times and not options.duration_unit

    def _time(self, row: Columns, field: FieldName, clock: TimeParser) -> Time:
        """Parse one time field of the row, including any separate column for its fraction."""
        # Look up the unit for each row, since rows may supply a field from different columns.
        clock.stated_unit = _header_unit(row, field) if field == "now" else row.unit(field)
        seconds, fraction = row.read(field, clock.time)
        if field in row.fractions and (part_s := _part_s(row, field)):
            clock.step_s = 0.0
            return (seconds, part_s) if part_s < 1 else (int(part_s), part_s % 1)
        return seconds, fraction

    def start_time(self, row: Columns) -> Time:
        """Return the row's start on the exporter's own clock, which may be a router's uptime."""
        return self._time(row, "time", self.start)

    def absolute(self, row: Columns, start: Time) -> Time:
        """Convert a start from uptime to absolute time, if the row has `uptime` and `now`."""
        if not (
            row.indexes["uptime"]
            and row.indexes["now"]
            and row.indexes["now"] != row.indexes["time"]
        ):
            return start
        seconds, fraction = self._time(row, "now", self._now)
        uptime_s = (
            row.read("uptime", parsers.count) / PER_SECOND[_header_unit(row, "uptime") or "ms"]
        )
        self.start.step_s = 0.0
        return seconds, fraction - _unwrapped(uptime_s - sum(start))

    def until_end_s(self, row: Columns, start: Time) -> float | None:
        """Return the time from `start` to the row's end, or None if the row has no end."""
        text = row.text("end")[:MAX_VALUE_CHARS]
        if not text or (start[0] > _SINCE_1973_S and _NO_END.fullmatch(text)):
            return None
        if row.index_of("end") == row.index_of("time"):  # The end stands in for a missing start.
            return None
        self._end.small_unit = self.start.stated_unit
        seconds, fraction = self._time(row, "end", self._end)
        span_s = (seconds - start[0]) + (fraction - start[1])
        return _unwrapped(span_s) if row.indexes["uptime"] else span_s

    def duration_s(self, row: Columns, start: Time, packets: int) -> float | None:
        """Return the row's duration, or None if the row has neither a duration nor an end."""
        if not row.text("duration"):
            return self.until_end_s(row, start)
        value, own_unit = row.read("duration", _parse_duration)
        if "duration" in row.fractions:
            value /= PER_SECOND[own_unit or "s"]
            part_s = _part_s(row, "duration")
            if part_s >= 1:  # The finer column holds the whole duration.
                return part_s
            return value if value % 1 else value + part_s
        unit = own_unit or row.unit("duration") or "s"
        if self._by_rate and value > 0 and not own_unit:
            # CICFlowMeter's unit of duration depends on its version. The packet rate reveals it.
            rate = row.read("rate", _parse_number) if row.text("rate")[:1].isdigit() else None
            if rate and abs(sum(rate) * value - packets) < 0.01 * packets:
                unit = "s"
        if value > 0:
            self.duration_unit = unit
        return (max(value, 0) if self._lenient_times else value) / PER_SECOND[unit]

    def units(self) -> dict[str, str]:
        """Return the unit in which each time field was read."""
        return {"time": self.start.unit, "end": self._end.unit, "duration": self.duration_unit}


def _header_unit(row: Columns, field: str) -> str | None:
    """Return the unit in the header of the column that supplies `field` in this row."""
    index = row.index_of(field)
    return None if index is None else row.units[index]


def _part_s(row: Columns, field: str) -> float:
    """Return a time field's sub-second part, in seconds, from a column like `duration_nsec`."""
    index = row.fractions[field]
    if row.values[index] in parsers.EMPTY:
        return 0.0
    value, own_unit = row.read_at(index, _parse_duration)
    if not 0 <= value <= parsers.MOST:
        header = row.headers[index].lower()
        raise row.error(f"{header} {row.values[index][:60]!r}: not between 0 and {parsers.MOST}")
    return value / PER_SECOND[own_unit or row.units[index] or "s"]


def _unwrapped(span_s: float) -> float:
    """Correct the difference between two uptimes, whose 32-bit counter wraps after 49 days."""
    return (span_s + _UPTIME_WRAPS_S / 2) % _UPTIME_WRAPS_S - _UPTIME_WRAPS_S / 2
