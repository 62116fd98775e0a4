"""Reads rows that depend on earlier rows: a rule's running totals, or a flow's counts per period.

Such rows may come in any order and in several files. Each row is therefore stored as a *report*,
and the reports are turned into flow records only after the last file.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import groupby, pairwise
from operator import attrgetter
from typing import NamedTuple

from controlplane.errors import InputError
from controlplane.flow import Flow
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.expansion import Expansion, FlowRecord
from flowbed.inputs.traces.tables.columns import Columns
from flowbed.inputs.traces.tables.records import FlowRecordReader

SAME_START_S = 2.0
"""The tolerance within which two polls must agree on when a rule was installed.

Polls disagree because their timestamps come from the poller, and not from the switch.
"""
_MAX_RULES = 256
_RESOLUTIONS_S = 1.0, 0.1, 0.01
_START_HEADER = re.compile(r"(?i)start|first|begin|stime")


class _Report(NamedTuple):
    """One row, which gives a flow's counters at time `at_s`."""

    at_s: float
    record: FlowRecord
    state: str
    rule: str
    """An identifier that distinguishes the rules of one flow, or an empty string."""
    has_start: bool | None
    """Whether the row's time is the flow's start and not the time of a poll, or None if unknown."""


_Reports = dict[Flow, dict[str, list[_Report]]]
"""The reports by flow, and then by the switch or exporter that observed the flow."""


def _with_span(record: FlowRecord, start_s: float, end_s: float) -> FlowRecord:
    """Return the record with a new start and end."""
    return record._replace(seconds=start_s // 1, fraction=start_s % 1, duration_s=end_s - start_s)


def _span_s(record: FlowRecord) -> tuple[float, float]:
    """Return the record's start and end."""
    start_s = record.seconds + record.fraction
    return start_s, start_s + record.duration_s


def _difference(old: FlowRecord, new: FlowRecord) -> FlowRecord:
    """Return the record `new`, with only the packets and bytes that it has gained since `old`."""
    return new._replace(
        fwd_packets=new.fwd_packets - old.fwd_packets,
        rev_packets=max(new.rev_packets - old.rev_packets, 0),
        fwd_bytes=max(new.fwd_bytes - old.fwd_bytes, 0),
        rev_bytes=max(new.rev_bytes - old.rev_bytes, 0),
    )


def _mismatch(before: _Report, now: _Report) -> float | None:
    """Score whether two reports describe the same rule. A lower score is a better match.

    Return None if the reports must describe different rules.
    """
    old = before.record
    new = now.record
    if before.rule != now.rule or not _has_grown(old, new) or new.duration_s < old.duration_s:
        return None
    if now.at_s == before.at_s:  # This is a repeated row, or two rules in one poll.
        return (
            0.0 if (new.fwd_packets, new.duration_s) == (old.fwd_packets, old.duration_s) else None
        )
    if new.duration_s < 0:
        return new.fwd_packets - old.fwd_packets
    # One rule's age grows by the time between the polls. If a new rule has replaced the old one,
    # the age falls short by at least the old rule's age.
    drift_s = abs((now.at_s - before.at_s) - (new.duration_s - old.duration_s))
    return drift_s if drift_s < max(SAME_START_S, 0.9 * old.duration_s) else None


def _resolution_s(reports: list[_Report]) -> float:
    """Return the coarsest step that divides every report's time, or 0 for a finer clock."""
    for step_s in _RESOLUTIONS_S:
        if all(abs(math.remainder(report.at_s, step_s)) < 1e-5 for report in reports):
            return step_s
    return 0.0


def _has_grown(old: FlowRecord, new: FlowRecord) -> bool:
    """Return whether neither count of packets has fallen."""
    return new.fwd_packets >= old.fwd_packets and new.rev_packets >= old.rev_packets


def _follows(old: FlowRecord, new: FlowRecord, step_s: float) -> bool:
    """Return whether `new` can be a poll of `old`'s rule within one clock tick of `step_s`."""
    return _has_grown(old, new) and new.duration_s - old.duration_s < 1.5 * step_s


def _last_polls(reports: list[_Report], warn: Callable[[str], None]) -> list[_Report]:
    """Where a coarse clock gives several polls of one rule the same time, keep only the last.

    Without a `rule` column, rows with the same time could also be two rules in one poll. The gaps
    between the flow's polls decide. If some gap is only one clock tick, polling is fast enough to
    repeat a time, so the rows count as one rule. Otherwise they count as separate rules.
    """
    gaps_s = [later.at_s - earlier.at_s for earlier, later in pairwise(reports)]
    step_s = 0.0 if all(gaps_s) else _resolution_s(reports)
    if all(gaps_s) or not (step_s or reports[0].has_start):
        return reports
    polled_fast = any(0 < gap_s < 1.5 * step_s for gap_s in gaps_s)

    def order(report: _Report) -> tuple[float, str, float, int]:
        # Without rule ages, only the file's order tells a counter reset from growth.
        record = report.record
        return (
            report.at_s,
            report.rule,
            record.duration_s,
            record.fwd_packets * (record.duration_s >= 0),
        )

    kept: list[_Report] = []
    for now in sorted(reports, key=order):
        before = kept[-1] if kept else None
        same_time = before and (before.at_s, before.rule) == (now.at_s, now.rule)
        same_start = before and now.has_start and before.record[:2] == now.record[:2]
        if before and same_time and same_start and _has_grown(before.record, now.record):
            kept.pop()
        elif before and same_time and _follows(before.record, now.record, step_s):
            if not now.rule and before.record != now.record:
                taken = "polls of one rule" if polled_fast else "separate rules"
                warn(
                    f"some rows of one flow have the same time, and are taken as {taken}; export "
                    "finer times, or name a column that tells rules apart with "
                    "--set read.columns.rule=COLUMN"
                )
            if now.rule or polled_fast:
                kept.pop()
        kept.append(now)
    return kept


def _warn_of_doubts(reports: list[_Report], warn: Callable[[str], None]) -> None:
    """Warn if one flow's reports do not behave as running totals with ages do."""
    for before, now in pairwise(reports):
        old = before.record
        new = now.record
        same_start = now.has_start and before.rule == now.rule and old[:2] == new[:2]
        if same_start and new.duration_s > old.duration_s and not _has_grown(old, new):
            warn(
                "a flow's count falls although its start stays the same, so the counts may not "
                "be running totals; if each row has only new packets, give --set read.rows=records"
            )
        later = now.has_start is None and now.at_s > before.at_s and before.rule == now.rule
        grown = new.duration_s > old.duration_s and _has_grown(old, new)
        if later and grown and _mismatch(before, now) is None:
            warn(
                "some rows have larger counts and durations than their flow's previous row, but "
                "imply another start, and are counted in full as new rules; if a column has the "
                "flow's start, give --set read.columns.time=COLUMN"
            )


def _increments(reports: list[_Report], warn: Callable[[str], None], /) -> Iterator[FlowRecord]:
    """Turn one switch's running totals for a flow into a record for each poll interval.

    The flow may have had several rules in the switch, in turn or at once. Each report continues the
    rule whose previous report matches best. If none matches, the report starts a new rule.
    """
    _warn_of_doubts(reports, warn)
    rules: list[_Report] = []
    for _, poll in groupby(_last_polls(reports, warn), attrgetter("at_s")):
        for now in sorted(poll, key=lambda report: -report.record.fwd_packets):
            mismatches = [(_mismatch(rule, now), -i) for i, rule in enumerate(rules)]
            if known := [(mismatch, i) for mismatch, i in mismatches if mismatch is not None]:
                before = rules.pop(-min(known)[1])
                yield _with_span(_difference(before.record, now.record), before.at_s, now.at_s)
            else:
                yield _with_span(now.record, now.at_s - max(now.record.duration_s, 0), now.at_s)
            rules = [*rules[-_MAX_RULES:], now]
        # Without rule ages, a new rule could be mistaken for one that has gone, so forget the rules
        # that this poll lacks.
        rules = [
            r for r in rules if r.record.duration_s >= 0 or r.at_s == now.at_s or r.rule != now.rule
        ]


def _without_duplicates(observed: list[list[FlowRecord]]) -> list[FlowRecord]:
    """Merge the records of one flow from several switches, so that each packet counts once.

    Every switch on a path counts the same packets. So all the records of the switch that saw the
    most packets are kept. Another switch's records are kept only if they fall before or after the
    time already covered, as happens when the flow changes path.
    """
    kept: list[FlowRecord] = []
    first_s = math.inf
    last_s = -math.inf
    for records in sorted(
        observed, key=lambda own: -sum(r.fwd_packets + r.rev_packets for r in own)
    ):
        known = len(kept)
        for record in (record for record in records if record.fwd_packets + record.rev_packets):
            start_s, end_s = _span_s(record)
            if end_s < first_s - SAME_START_S or (
                start_s >= last_s and end_s > last_s + SAME_START_S
            ):
                kept.append(record)
        for start_s, end_s in map(_span_s, kept[known:]):
            first_s = min(first_s, start_s)
            last_s = max(last_s, end_s)
    return kept


def _periods(reports: list[_Report], _warn: Callable[[str], None], /) -> Iterator[FlowRecord]:
    """Turn one exporter's per-period counts for a flow into records.

    A row without counts marks the start of a flow. If no row with counts follows, the flow is given
    one packet. Azure uses the state `C` for a flow that continues, and `E` for a flow that ends.
    """
    opened: _Report | None = None
    since_s: float | None = None
    ends_s: dict[str, float] = {}
    for now in reports:
        if now.has_start and now.rule and now.record.duration_s >= 0:
            # The row gives the flow's start, which is also the start of its first period.
            start_s = max(_span_s(now.record)[0], ends_s.get(now.rule, -math.inf))
            ends_s[now.rule] = now.at_s
            yield _with_span(now.record, start_s, now.at_s)
        elif packets := now.record.fwd_packets + now.record.rev_packets:
            start_s = now.at_s - (packets - 1) / 1000 if since_s is None else since_s
            yield _with_span(now.record, start_s, now.at_s)
            opened = None
        elif now.state not in ("C", "E"):
            if opened:
                yield _with_span(opened.record._replace(fwd_packets=1), opened.at_s, opened.at_s)
            opened = now
        since_s = None if now.state == "E" else now.at_s
    if opened:
        yield _with_span(opened.record._replace(fwd_packets=1), opened.at_s, opened.at_s)


def _times_are_starts(flows: _Reports) -> bool:
    """Return whether a time column with a vague header, such as `ts`, holds each flow's start.

    As a flow's duration grows from row to row, a start stays the same, but a poll's time moves on.
    """
    votes = 0
    for reports in (reports for observers in flows.values() for reports in observers.values()):
        for before, now in pairwise(sorted(reports, key=lambda r: (r.at_s, r.record.duration_s))):
            aged_s = now.record.duration_s - before.record.duration_s
            if now.has_start is None and aged_s > 0 and _mismatch(before, now) is not None:
                votes -= 1
            elif now.has_start is None and aged_s > 0 and now.at_s == before.at_s:
                same_rule = before.rule == now.rule and _has_grown(before.record, now.record)
                votes += same_rule and (aged_s >= SAME_START_S or now.at_s % 1 > 0)
    return votes > 0


def _dated_by_start(report: _Report) -> _Report:
    """Return the report with its time taken as the flow's start, if that was left open."""
    if report.has_start is not None:
        return report
    return report._replace(at_s=report.at_s + max(report.record.duration_s, 0), has_start=True)


class _ReportCollector:
    """Collects the reports from all the files of a trace.

    Calling the collector turns the reports into packets, and adds the packets to the trace.
    """

    def __init__(
        self,
        out: TraceBuilder,
        records_of: Callable[[list[_Report], Callable[[str], None]], Iterator[FlowRecord]],
    ) -> None:
        self.reports: _Reports = defaultdict(lambda: defaultdict(list))
        self.step_s = math.inf
        """The resolution of the flows' starts, over which flows with the same start are spread."""
        self._out = out
        self._records_of = records_of

    def __call__(self) -> None:
        expansion = Expansion(self._out)
        repeated = 0
        warnings: set[str] = set()
        are_starts = _times_are_starts(self.reports)
        while self.reports:
            flow, observers = self.reports.popitem()
            if are_starts:
                observers = {o: list(map(_dated_by_start, own)) for o, own in observers.items()}
            repeated += len(observers) > 1
            in_order = (sorted(reports, key=attrgetter("at_s")) for reports in observers.values())
            observed = [list(self._records_of(reports, warnings.add)) for reports in in_order]
            for record in _without_duplicates(observed):
                if refusal := expansion.add(flow, record):
                    raise InputError(f"{self._out.name}: {refusal}")
        expansion.finish(self.step_s)
        for warning in sorted(warnings):
            self._out.warn(warning)
        if repeated:
            self._out.warn(
                f"{repeated:,} flows are reported by several observers, and are counted once"
            )


class TotalsReader(FlowRecordReader):
    """Reads rows that hold a rule's running totals, as polled OpenFlow statistics do."""

    row_meaning = (
        "a rule's running totals, whose new packets are spaced evenly since the previous poll"
    )
    _records_of = staticmethod(_increments)

    def __init__(self, first: Columns, out: TraceBuilder) -> None:
        super().__init__(first, out)
        collector = out.at_end.setdefault(self.row_meaning, _ReportCollector(out, self._records_of))
        assert isinstance(collector, _ReportCollector)
        self._collector = collector
        self._has_start: bool | None = None
        if first.indexes["end"] or _START_HEADER.search(first.header("time")):
            self._has_start = True
        elif first.dialect.rows in ("totals", "periods"):
            self._has_start = False
        self._keyed_by_start = first.indexes["rule"] == first.indexes["time"]

    def _take(self, row: Columns, flow: Flow, counts: tuple[int, int, int, int]) -> None:
        record = self._record(row, flow, counts)
        at_s = record.seconds + record.fraction
        if self._has_start:
            at_s += max(record.duration_s, 0)
        if row.text("duration") and row.text("end"):
            # The time may be when the row was logged. The end and the duration give the true start.
            late_s = self.timing.until_end_s(row, self.timing.start_time(row))
            if late_s is not None and late_s <= 0 < record.duration_s - SAME_START_S:
                at_s += late_s - record.duration_s
                record = _with_span(record, at_s - record.duration_s, at_s)
        report = _Report(at_s, record, row.text("state"), row.text("rule"), self._has_start)
        self._collector.reports[flow][row.text("observer")].append(report)

    def _expand(self) -> str:
        step_s = self.timing.start.step_s if self._keyed_by_start else 0
        self._collector.step_s = min(self._collector.step_s, step_s)
        return ", which is the time since the flow was last reported"


class PeriodsReader(TotalsReader):
    """Reads rows that hold a flow's counts since its previous row, as Azure's flow logs do."""

    row_meaning = "a flow's counts since its previous row; a flow without counts is one packet"
    _records_of = staticmethod(_periods)

    def __init__(self, first: Columns, out: TraceBuilder) -> None:
        super().__init__(first, out)
        if "totalcount" in (header := first.header("packets")).lower():
            out.warn(
                f"{header[:60]!r} is a running total in IPFIX, but each row is counted in full; "
                "give --set read.rows=totals"
            )
