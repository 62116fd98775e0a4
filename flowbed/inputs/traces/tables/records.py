"""Reads tables that have one flow record in each row, and warns of implausible records."""

import re
import socket
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from statistics import median

from controlplane.errors import InputError
from controlplane.flow import ICMP, TCP, UDP, Flow, is_ipv4
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.expansion import Expansion, FlowRecord
from flowbed.inputs.traces.tables import parsers
from flowbed.inputs.traces.tables.columns import MAX_VALUE_CHARS, Columns
from flowbed.inputs.traces.tables.endpoints import EndpointParser, ports
from flowbed.inputs.traces.tables.packetlist import overhead
from flowbed.inputs.traces.tables.times import RowTiming

MAX_RECORDS = 20_000_000
MAX_DURATION_S = 366 * 86_400

_ICMPV6 = 58
_UNKNOWN = 255
_CLOSED = re.compile(r"SF|S[23]|SHR?|REJ|RST\w*|FIN|CLO|closed|(?=.*[FR])[A-Z._]++")
_ANSWERED = re.compile(r"CON|FIN|CLO|RST|ACC|EST|ECO|(?=.*_\w)\w++")
_SPLIT = "records give one count for both directions, which is split in halves"
_UNTIMED = "records have no duration, so their packets are put 1 ms apart"
_NAMELESS = "rows have no addresses, and are left out"
_SKIPPED = "rows say SKIPDATA, so the log lacks some traffic"
_STRANGE = f"rows name an unknown protocol, and are taken as protocol {_UNKNOWN} without ports"
_UNCOUNTED = "rows have no count of packets, and are left out"
_UNSIZED = "records have no count of bytes, so their packets' lengths are made up"
_GUESSED = "rows have ports but no protocol, and are taken as TCP"
_PORTLESS = "records of TCP or UDP have no ports, so their flows are merged"

_CHECKED_RECORDS = 10_000
"""The number of records at the top of a table that are checked for plausibility."""
_MIN_SAMPLES = 4
_LONG_GAP_S = 60.0
"""Flow exporters end a record after an idle timeout, which is seldom longer than this."""
_LONGEST_BYTES = 65_535
_SHORTEST_BYTES = 20
_FASTEST_PPS = 1e8


def are_records(table: Columns) -> bool:
    """Return whether the table holds flow records rather than a packet list.

    A column such as `pkt` may be a packet's serial number instead of a count. Such a column
    therefore indicates flow records only if there is also a duration, an end or a byte count.
    """
    indexes = table.indexes
    vague = indexes["packets"] and table.names[indexes["packets"][0]] in ("pkt", "pkts", "packets")
    if vague and not indexes["packets_back"] and not indexes["packets_both"]:
        return bool(
            indexes["duration"] or indexes["end"] or (indexes["bytes"] and "pkt" not in table.names)
        )
    return bool(indexes["packets"] or indexes["packets_both"])


@lru_cache(maxsize=1024)
def _protocol(text: str) -> int | None:
    """Parse a protocol, falling back on the system's protocol names. Return None if unknown."""
    try:
        known = parsers.protocol(text)
        return socket.getprotobyname(text.lower()) if known is None else known
    except OSError:
        return None


class FlowRecordReader:
    """Turns each row into a flow record, and expands the records into packets at the end."""

    name = "flow records"
    row_meaning = "a flow record, whose packets are spaced evenly over its duration"
    fields = frozenset(
        "time end duration now uptime src dst protocol src_port dst_port packets packets_back "
        "packets_both bytes bytes_back bytes_both rate direction state fins resets flags tos "
        "status observer rule sampling_rate only".split()
    )
    """The fields that this reader uses."""

    def __init__(self, first: Columns, out: TraceBuilder) -> None:
        options = out.options
        dialect = first.dialect
        self.timing = RowTiming(first, options)
        self.bytes = options.bytes or dialect.bytes or "ip"
        self._out = out
        self._expansion = Expansion(out)
        self._ends = EndpointParser(
            bool(dialect.names if options.names is None else options.names), True
        )
        self._twelve_hour = (options.hours or dialect.hours) == 12
        self._checks = _RecordChecks(self.timing)
        self._records = 0
        self._notes: Counter[str] = Counter()

    def _flow(self, row: Columns) -> Flow | str:
        """Return the row's flow or, if the row is not IP traffic, a label such as `ARP`."""
        name = row.text("protocol")[:MAX_VALUE_CHARS].lower()
        if name == "man":
            return "Argus's own records"
        if not_ip := parsers.non_ip_protocol(name, row.dialect.ethertypes):
            return not_ip
        if (addresses := self._ends.addresses(row)) is None:
            self._notes[_SKIPPED] += row.text("status") == "SKIPDATA"
            self._notes[_NAMELESS] += not (row.text("src") or row.text("status"))
            return row.text("status")[:20] or "not IP"
        if name in ("", "unknown_transport", "unas"):
            protocol: int | None = TCP if not name and row.text("src_port") else 0
            self._notes[_GUESSED] += bool(protocol and row.indexes["protocol"])
        else:
            protocol = row.read("protocol", _protocol)
        if protocol is None:
            self._notes[_STRANGE] += 1
            protocol = _UNKNOWN
        if protocol == ICMP and not is_ipv4(addresses[0]):
            protocol = _ICMPV6
        # For other protocols, the port columns hold ICMP types and the like.
        if protocol not in (TCP, UDP):
            return Flow.of(*addresses, protocol)
        if not (row.text("src_port") and row.text("dst_port")):
            self._notes[_PORTLESS] += 1
        return Flow.of(*addresses, protocol, *ports(row))

    def _counts(self, row: Columns, flow: Flow) -> tuple[int, int, int, int]:
        """Return the forward packets, reverse packets, forward bytes and reverse bytes.

        If the row gives only a sum for both directions, the row's `direction` and `state` fields
        decide how the sum is split between them.
        """
        fwd_packets = row.read("packets", parsers.count)
        rev_packets = row.read("packets_back", parsers.count) if row.indexes["packets_back"] else 0
        fwd_bytes = row.read("bytes", parsers.count)
        rev_bytes = row.read("bytes_back", parsers.count) if row.indexes["bytes_back"] else 0
        if not (row.indexes["packets_both"] or row.indexes["bytes_both"]):
            return fwd_packets, rev_packets, fwd_bytes, rev_bytes
        both = row.read("packets_both", parsers.count)
        total = row.read("bytes_both", parsers.count)
        if row.text("bytes_both") and not row.text("bytes_back"):
            rev_bytes = max(total - fwd_bytes, 0) if row.text("bytes") else -1
        if row.text("packets"):
            rev_packets = rev_packets if row.text("packets_back") else max(both - fwd_packets, 0)
        elif both:
            arrow = row.text("direction")
            answered = "<" in arrow or (
                flow.protocol == TCP and _ANSWERED.fullmatch(row.text("state"))
            )
            if rev_bytes > 0 or (answered and (rev_bytes < 0 or not total)):
                rev_packets = (
                    both if "<" in arrow and ">" not in arrow and not fwd_bytes else both // 2
                )
                self._notes[_SPLIT] += 0 < rev_packets < both
            fwd_packets = both - rev_packets
        if rev_bytes < 0:
            rev_bytes = total * rev_packets // max(fwd_packets + rev_packets, 1)
            fwd_bytes = total - rev_bytes
        return fwd_packets, rev_packets, fwd_bytes, rev_bytes

    @staticmethod
    def _closed(row: Columns) -> bool:
        """Return whether the row's flags, counters or state show a FIN or a reset."""
        flags = row.text("flags")
        if flags[:1].isdigit():
            return bool(row.read("flags", parsers.short) & 0x05)
        counted = bool(row.text("fins").strip("0.,") or row.text("resets").strip("0.,"))
        state = flags or row.text("state")
        return counted or (state != "REQ" and bool(_CLOSED.fullmatch(state)))

    def _record(self, row: Columns, flow: Flow, counts: tuple[int, int, int, int]) -> FlowRecord:
        """Build the row's record. Its duration is -1 if the row gives none."""
        start = self.timing.start_time(row)
        duration_s = self.timing.duration_s(row, start, counts[0] + counts[1])
        if duration_s is not None and not -0.001 <= duration_s <= MAX_DURATION_S:
            raise row.error(
                f"the record lasts {duration_s:,.0f} s, which is not between 0 and a year; "
                "correct the row, or give --set read.duration_unit=UNIT"
            )
        return FlowRecord(
            *self.timing.absolute(row, start),
            -1 if duration_s is None else max(duration_s, 0),
            *counts,
            overhead(self.bytes, flow),
            row.read("tos", parsers.byte) if row.indexes["tos"] else 0,
            flow.protocol == TCP and self._closed(row),
        )

    def add(self, row: Columns) -> None:
        self._records += 1
        if self._records > MAX_RECORDS:
            raise InputError(f"{self._out.name}: more than the limit of {MAX_RECORDS:,} records")
        if isinstance(flow := self._flow(row), str):
            self._out.leave_out(flow)
        else:
            self._take(row, flow, self._counts(row, flow))

    def _take(self, row: Columns, flow: Flow, counts: tuple[int, int, int, int]) -> None:
        """Store one row's record. Subclasses override this for rows that depend on each other."""
        if not (packets := counts[0] + counts[1]):
            self._notes[_UNCOUNTED] += not (row.text("packets") or row.text("packets_both"))
            self._out.leave_out("no packets")
            return
        if row.indexes["bytes"] and not (counts[2] or row.text("bytes") or row.text("bytes_both")):
            self._notes[_UNSIZED] += bool(counts[0])
        record = self._record(row, flow, counts)
        self._checks.note(row, flow, record)
        if record.duration_s < 0:
            self._notes[_UNTIMED] += packets > 2
            record = record._replace(duration_s=(packets - 1) / 1000)
        if refusal := self._expansion.add(flow, record):
            raise row.error(refusal)

    def _expand(self) -> str:
        """Turn the records into packets.

        Return a clause to append to the warning about modelled times. The clause says how records
        with the same start time were spread out, and is empty if they were not.
        """
        clock = self.timing.start
        unsure = self._twelve_hour and clock.dated and not (clock.saw_am_pm or clock.saw_24_hour)
        if unsure and self._expansion.unwrap_noon():
            self._out.warn(
                "the times are on a 12-hour clock without AM or PM, and are assumed to pass "
                "noon; if they do not, give --set read.hours=24"
            )
        self._expansion.finish(clock.step_s)
        unit = {0: "", 1: "second", 60: "minute"}[int(clock.step_s)]
        return (
            f", and records that start in the same {unit} are spread evenly over that {unit}"
            if unit
            else ""
        )

    def finish(self) -> None:
        """Add the packets and the warnings to the trace."""
        modelled = (
            "the file holds flow records, so the times between packets are modelled: each "
            f"record's packets are spaced evenly over its duration{self._expand()}. Real packets "
            "come in bursts, so the results are approximate"
        )
        notes = (f"{count:,} {text}" for text, count in self._notes.items() if count)
        warnings = (*self.timing.start.warnings(), *self._checks.warnings())
        for warning in (*warnings, modelled, *notes, *self._ends.warnings()):
            self._out.warn(warning)


class _RecordChecks:
    """Looks for signs that records were misread, such as a wrong unit or running totals."""

    def __init__(self, timing: RowTiming) -> None:
        self._timing = timing
        self._records: list[FlowRecord] = []
        self._latest: dict[tuple[Flow, str], FlowRecord] = {}
        self._first_observers: dict[Flow, str] = {}
        self._grown_from_one_start = False
        self._grown = self._fallen = self._seen_twice = self._disagree = 0
        self._observers = ""

    def note(self, row: Columns, flow: Flow, record: FlowRecord) -> None:
        """Collect evidence from one record."""
        if len(self._records) >= _CHECKED_RECORDS:
            return
        self._records.append(record)
        observer = row.text("observer")
        self._observers = row.header("observer")
        self._seen_twice += self._first_observers.setdefault(flow, observer) != observer
        before = self._latest.get((flow, observer))
        if before and "delta" not in row.header("packets").lower():
            grown = (
                record.fwd_packets + record.rev_packets > before.fwd_packets + before.rev_packets
                and record.duration_s >= before.duration_s
            )
            self._grown += grown
            self._grown_from_one_start |= (
                grown
                and (record.seconds, record.fraction) == (before.seconds, before.fraction)
                and record.duration_s > before.duration_s + 2 * self._timing.start.step_s
            )
            self._fallen += (
                record.fwd_packets < before.fwd_packets or record.duration_s < before.duration_s
            )
        self._latest[flow, observer] = record
        if row.text("end") and row.text("duration"):
            span_s = self._timing.until_end_s(row, self._timing.start_time(row))
            slack_s = 2 + self._timing.start.step_s + record.duration_s / 10
            self._disagree += span_s is not None and abs(span_s - record.duration_s) > slack_s

    def _impossible_duration(self) -> str:
        """Return why the durations are implausible, or an empty string if they are plausible."""
        timed = [r for r in self._records if r.duration_s > 0 and r.fwd_packets + r.rev_packets > 1]
        if self._disagree > len(self._records) / 5:
            return "they are not the time from start to end"
        if len(timed) < _MIN_SAMPLES:
            return ""
        gap_s = median(r.duration_s / (r.fwd_packets + r.rev_packets - 1) for r in timed)
        median_s = median(r.duration_s for r in timed)
        starts_s = [r.seconds for r in self._records]
        too_long = gap_s > _LONG_GAP_S or median_s > max(5 * (max(starts_s) - min(starts_s)), 300)
        if too_long or gap_s < 1 / _FASTEST_PPS:
            return f"the median record lasts {median_s:,.4g} s, with {gap_s:,.3g} s between packets"
        return ""

    def warnings(self) -> Iterator[str]:
        enough = self._grown >= _MIN_SAMPLES or self._grown_from_one_start
        if enough and self._fallen <= self._grown / 5:
            yield (
                "a flow's count only grows from row to row, as running totals do, but each row "
                "is counted in full; if the counts are totals, give --set read.rows=totals"
            )
        if self._seen_twice:
            yield (
                f"flows are reported by more than one `{self._observers}`, and every report is "
                "counted; if one observer sees all flows, keep only its rows with --set "
                f"'read.only={{{self._observers}: VALUE}}'"
            )
        if cause := self._impossible_duration():
            yield (
                f"the durations look wrong: {cause}; check their unit, and give --set "
                "read.duration_unit=UNIT or read.time_unit=UNIT"
            )
        sized = [r for r in self._records if r.fwd_packets and r.fwd_bytes]
        size = median(
            [r.fwd_bytes / r.fwd_packets + r.overhead for r in sized] or [_SHORTEST_BYTES]
        )
        if not _SHORTEST_BYTES <= size <= _LONGEST_BYTES:
            yield (
                f"the usual packet has {size:,.0f} bytes, which is implausible; check which "
                "columns are read as packets and bytes"
            )
