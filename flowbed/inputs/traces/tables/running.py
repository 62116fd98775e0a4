"""Rows that continue earlier ones: a rule's running totals, and a flow's counts for a period.

They may come in any order and in several files, so they are turned into records at the very end.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator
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


class Report(NamedTuple):
    at_s: float
    record: Record
    state: str


Reports = dict[Flow, dict[str, list[Report]]]
"""By flow, and by who observed it."""


def _over(record: Record, start_s: float, end_s: float) -> Record:
    return record._replace(seconds=start_s // 1, fraction=start_s % 1, duration_s=end_s - start_s)


def _since(old: Record, new: Record) -> Record:
    return new._replace(
        there=new.there - old.there,
        back=max(new.back - old.back, 0),
        sent=max(new.sent - old.sent, 0),
        returned=max(new.returned - old.returned, 0),
    )


def _drift_s(before: Report, now: Report) -> float | None:
    """How far apart two reports put a rule's start. None if they are of different rules."""
    old, new = before.record, now.record
    if new.there < old.there or new.duration_s < old.duration_s:
        return None
    if new.duration_s < 0:
        return 0.0
    drift_s = abs((now.at_s - before.at_s) - (new.duration_s - old.duration_s))
    if now.at_s == before.at_s and drift_s and new.duration_s - old.duration_s < 1:
        return None  # both are in one poll
    return drift_s if drift_s <= SAME_START_S else None


def _increments(reports: list[Report]) -> Iterator[Record]:
    """A flow may have had several rules in a switch, in turn or at once."""
    rules: list[Report] = []
    for now in reports:
        drifts = [(_drift_s(rule, now), i) for i, rule in enumerate(rules)]
        if known := [(drift_s, -i) for drift_s, i in drifts if drift_s is not None]:
            before = rules.pop(-min(known)[1])
            yield _over(_since(before.record, now.record), before.at_s, now.at_s)
        else:
            yield _over(now.record, now.at_s - max(now.record.duration_s, 0), now.at_s)
        rules = [*rules[-7:], now] if now.record.duration_s >= 0 else [now]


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
        """Each switch on a path counts the same packets, so the one that saw most is taken."""
        expansion, repeated = Expansion(self._out), 0
        while self.reports:
            flow, observers = self.reports.popitem()
            repeated += len(observers) > 1
            each = (
                list(self._records_of(sorted(reports, key=attrgetter("at_s"))))
                for reports in observers.values()
            )
            for record in max(each, key=lambda records: sum(r.there + r.back for r in records)):
                if refusal := expansion.add(flow, record):
                    raise InputError(f"{self._out.name}: {refusal}")
        expansion.finish(0)
        if repeated:
            self._out.warn(f"{repeated:,} flows are reported by several switches, and count once")


class Totals(Records):
    row_is = "a rule's running totals; what they grew by is spaced evenly since its last poll"
    _records_of = staticmethod(_increments)

    def __init__(self, first: Columns, out: TraceBuilder) -> None:
        super().__init__(first, out)
        gathered = out.at_end.setdefault(self.row_is, _Gathered(out, self._records_of))
        assert isinstance(gathered, _Gathered)
        self._reports = gathered.reports

    def _take(self, row: Columns, flow: Flow, counts: tuple[int, int, int, int]) -> None:
        record = self._record(row, flow, counts)
        report = Report(record.seconds + record.fraction, record, row.text("state"))
        self._reports[flow][row.text("observer")].append(report)

    def _expand(self) -> str:
        return ", which is the time since the flow was last reported"


class Periods(Totals):
    row_is = "a flow's counts since its last row; a flow that has none is one packet"
    _records_of = staticmethod(_periods)
