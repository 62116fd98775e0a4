"""Rows that continue earlier ones: a rule's running totals, and a flow's counts for a period.

They may come in any order and in several files, so they are turned into records at the very end.
"""

import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

from controlplane.errors import InputError
from controlplane.flow import Flow
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.expansion import Expansion, Record
from flowbed.inputs.traces.tables.columns import Columns
from flowbed.inputs.traces.tables.records import Records

SAME_START_S = 2.0
"""Two polls give one rule's start this far apart at most, as their times are not the switch's."""
_MOST_RULES = 256
_OF_THE_START = re.compile(r"(?i)start|first|begin|stime")


class Report(NamedTuple):
    at_s: float
    record: Record
    state: str
    rule: str
    """What tells apart the rules of one flow, if anything does."""


Reports = dict[Flow, dict[str, list[Report]]]
"""By flow, and by who observed it."""


def _over(record: Record, start_s: float, end_s: float) -> Record:
    return record._replace(seconds=start_s // 1, fraction=start_s % 1, duration_s=end_s - start_s)


def _span_s(record: Record) -> tuple[float, float]:
    start_s = record.seconds + record.fraction
    return start_s, start_s + record.duration_s


def _since(old: Record, new: Record) -> Record:
    return new._replace(
        there=new.there - old.there,
        back=max(new.back - old.back, 0),
        sent=max(new.sent - old.sent, 0),
        returned=max(new.returned - old.returned, 0),
    )


def _distance(before: Report, now: Report) -> float | None:
    """How unlike two reports of one rule they are. None if they cannot be that."""
    old, new = before.record, now.record
    if before.rule != now.rule or new.there < old.there or new.duration_s < old.duration_s:
        return None
    if now.at_s == before.at_s:  # a row that is repeated, or two rules in one poll
        return 0.0 if (new.there, new.duration_s) == (old.there, old.duration_s) else None
    if new.duration_s < 0:
        return new.there - old.there
    # A rule that came since the last poll would have started later by at least the old one's age.
    drift_s = abs((now.at_s - before.at_s) - (new.duration_s - old.duration_s))
    return drift_s if drift_s < max(SAME_START_S, 0.9 * old.duration_s) else None


def _increments(reports: list[Report]) -> Iterator[Record]:
    """A flow may have had several rules in a switch, in turn or at once."""
    rules: list[Report] = []
    for _, poll in groupby(reports, attrgetter("at_s")):
        for now in sorted(poll, key=lambda report: -report.record.there):
            distances = [(_distance(rule, now), -i) for i, rule in enumerate(rules)]
            if known := [(distance, i) for distance, i in distances if distance is not None]:
                before = rules.pop(-min(known)[1])
                yield _over(_since(before.record, now.record), before.at_s, now.at_s)
            else:
                yield _over(now.record, now.at_s - max(now.record.duration_s, 0), now.at_s)
            rules = [*rules[-_MOST_RULES:], now]
        # Without ages, a rule that has gone could be taken for a new one.
        rules = [
            r for r in rules if r.record.duration_s >= 0 or r.at_s == now.at_s or r.rule != now.rule
        ]


def _once(observed: list[list[Record]]) -> list[Record]:
    """Each switch on a path counts the same packets. So the one that saw most is taken, and the
    others only before and after it, as when the flow moves.
    """
    kept: list[Record] = []
    for records in sorted(observed, key=lambda own: -sum(r.there + r.back for r in own)):
        first_s = min((_span_s(record)[0] for record in kept), default=math.inf)
        last_s = max((_span_s(record)[1] for record in kept), default=math.inf)
        for record in (record for record in records if record.there + record.back):
            start_s, end_s = _span_s(record)
            if end_s < first_s - SAME_START_S or (
                start_s >= last_s and end_s > last_s + SAME_START_S
            ):
                kept.append(record)
    return kept


def _periods(reports: list[Report]) -> Iterator[Record]:
    """A row without counts opens a flow. If none with counts follows, it stands for one packet."""
    opened: Report | None = None
    since_s: float | None = None
    for now in reports:
        if packets := now.record.there + now.record.back:
            start_s = now.at_s - (packets - 1) / 1000 if since_s is None else since_s
            yield _over(now.record, start_s, now.at_s)
            opened = None
        elif now.state not in ("C", "E"):
            if opened:
                yield _over(opened.record._replace(there=1), opened.at_s, opened.at_s)
            opened = now
        since_s = None if now.state == "E" else now.at_s
    if opened:
        yield _over(opened.record._replace(there=1), opened.at_s, opened.at_s)


class _Gathered:
    def __init__(
        self, out: TraceBuilder, records_of: Callable[[list[Report]], Iterator[Record]]
    ) -> None:
        self.reports: Reports = defaultdict(lambda: defaultdict(list))
        self._out, self._records_of = out, records_of

    def __call__(self) -> None:
        expansion, repeated = Expansion(self._out), 0
        while self.reports:
            flow, observers = self.reports.popitem()
            repeated += len(observers) > 1
            in_order = (sorted(reports, key=attrgetter("at_s")) for reports in observers.values())
            for record in _once([list(self._records_of(reports)) for reports in in_order]):
                if refusal := expansion.add(flow, record):
                    raise InputError(f"{self._out.name}: {refusal}")
        expansion.finish(0)
        if repeated:
            self._out.warn(f"{repeated:,} flows are reported from several places, and count once")


class Totals(Records):
    row_is = "a rule's running totals; what they grew by is spaced evenly since its last poll"
    _records_of = staticmethod(_increments)

    def __init__(self, first: Columns, out: TraceBuilder) -> None:
        super().__init__(first, out)
        gathered = out.at_end.setdefault(self.row_is, _Gathered(out, self._records_of))
        assert isinstance(gathered, _Gathered)
        self._reports = gathered.reports
        self._dated_by_start = bool(first.of["end"] or _OF_THE_START.search(first.heading("time")))

    def _take(self, row: Columns, flow: Flow, counts: tuple[int, int, int, int]) -> None:
        record = self._record(row, flow, counts)
        at_s = record.seconds + record.fraction + self._dated_by_start * max(record.duration_s, 0)
        report = Report(at_s, record, row.text("state"), row.text("rule"))
        self._reports[flow][row.text("observer")].append(report)

    def _expand(self) -> str:
        return ", which is the time since the flow was last reported"


class Periods(Totals):
    row_is = "a flow's counts since its last row; a flow that has none is one packet"
    _records_of = staticmethod(_periods)
