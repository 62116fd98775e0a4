"""Notices flow records that cannot be what they were taken for."""

from collections.abc import Iterator
from statistics import median

from controlplane.flow import Flow
from flowbed.inputs.traces.expansion import Record
from flowbed.inputs.traces.tables.columns import Columns
from flowbed.inputs.traces.tables.timing import Timing

LOOKED_AT = 10_000
"""The records from the top that are checked."""
_FEW = 4
_LONG_GAP_S = 60.0
"""An exporter ends a record at a silence that is seldom longer."""
_LONGEST_BYTES = 65_535
_SHORTEST_BYTES = 20
_FASTEST_PPS = 1e8


class RecordChecks:
    def __init__(self, timing: Timing) -> None:
        self._timing = timing
        self._records: list[Record] = []
        self._latest: dict[Flow, tuple[Record, str]] = {}
        self._grown = self._fallen = self._seen_twice = self._disagree = 0
        self._observers = ""

    def note(self, row: Columns, flow: Flow, record: Record) -> None:
        if len(self._records) >= LOOKED_AT:
            return
        self._records.append(record)
        observer = row.text("observer")
        self._observers = row.heading("observer")
        if flow in self._latest:
            before, other = self._latest[flow]
            self._seen_twice += observer != other
            self._grown += record.there > before.there and record.duration_s >= before.duration_s
            self._fallen += record.there < before.there or record.duration_s < before.duration_s
        self._latest[flow] = record, observer
        if row.text("duration"):
            span_s = self._timing.until_end_s(row, self._timing.begins(row))
            slack_s = 2 + self._timing.start.step_s + record.duration_s / 10
            self._disagree += span_s is not None and abs(span_s - record.duration_s) > slack_s

    def _impossible_duration(self) -> str:
        timed = [r for r in self._records if r.duration_s > 0 and r.there + r.back > 1]
        if self._disagree > len(self._records) / 5:
            return "they are not the time from start to end"
        if len(timed) < _FEW:
            return ""
        gap_s = median(r.duration_s / (r.there + r.back - 1) for r in timed)
        usual_s = median(r.duration_s for r in timed)
        starts_s = [r.seconds for r in self._records]
        too_long = gap_s > _LONG_GAP_S or usual_s > max(5 * (max(starts_s) - min(starts_s)), 300)
        if too_long or gap_s < 1 / _FASTEST_PPS:
            return f"the usual record lasts {usual_s:,.4g} s, with {gap_s:,.3g} s between packets"
        return ""

    def warnings(self) -> Iterator[str]:
        if self._grown >= _FEW and self._fallen <= self._grown / 5:
            yield (
                "where a flow comes again its count only grows, as running totals do, and each row "
                "is counted in full; if they are totals, give --set read.rows=totals"
            )
        if self._seen_twice:
            yield (
                f"flows are reported by more than one `{self._observers}`, and each report counts; "
                f"if one sees them all, keep it with --set 'read.only={{{self._observers}: VALUE}}'"
            )
        if cause := self._impossible_duration():
            yield (
                f"its durations look wrong: {cause}; "
                "check their unit, and give --set read.duration_unit=UNIT or read.time_unit=UNIT"
            )
        sized = [r for r in self._records if r.there and r.sent]
        size = median([r.sent / r.there + r.overhead for r in sized] or [_SHORTEST_BYTES])
        if not _SHORTEST_BYTES <= size <= _LONGEST_BYTES:
            yield f"its usual packet has {size:,.0f} bytes; check the columns of packets and bytes"
