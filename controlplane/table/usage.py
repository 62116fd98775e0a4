"""How one switch's rules are used: what polls and digests show, and what the policy is told."""

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter

from controlplane.context import Context
from controlplane.messages import Key, Reading, TableId
from controlplane.table.flowtable import FlowTable
from controlplane.table.records import InstalledRule
from controlplane.writes.writer import Writer

Polled = tuple[InstalledRule, int, int]
"""A rule that a poll found hit, with its new packets and bytes."""


class PollFindings:
    """What one read shows, before the times of the hits are known."""

    def __init__(self, lost_before_s: float) -> None:
        self.hits: list[Polled] = []
        self.overdue: list[InstalledRule] = []
        self.lost_before_s = lost_before_s
        """A rule that timed out before this should have had its notice."""


class HitTracker:
    def __init__(self, table: FlowTable, writer: Writer, context: Context) -> None:
        self.hears_each_hit = bool(context.engine.last_hit and table.hooks.watches_hits)
        self.polled: Sequence[Polled] = ()
        """During `on_tick`."""
        self.poll_wanted = self.ranks_set = False
        self.on_polled: Callable[[list[Polled], float], None] | None = None
        self._table = table
        self._hooks = table.hooks
        self._writer = writer
        self._context = context
        self._hits: list[Polled] = []  # of the slices so far

    def sift(self, readings: Iterable[Reading], lost_before_s: float) -> PollFindings:
        """Only a rule that was in the switch all through the read is judged by it."""
        found = PollFindings(lost_before_s)
        rules = self._table.rules
        unsure = self._writer.written_during_read(TableId.FLOWS)
        for key, action, packets, size in readings:
            if (rule := rules.get(key)) is None:
                continue
            new = packets - rule.polled_packets
            if not new and rule.idle_from_s + rule.timeout_s > lost_before_s:
                continue
            if key in unsure or self._writer.is_pending(key, rule.sequence):
                continue
            if new > 0:
                found.hits.append((rule, new, size - rule.polled_bytes))
            elif new < 0:  # it has been written again, so its counters have started anew
                rule.polled_packets = packets
                rule.polled_bytes = size
            elif action == rule.action:
                found.overdue.append(rule)
        return found

    def learn(self, found: PollFindings, last: bool, now_s: float) -> None:
        """Once the last hits have been looked up. `last` is whether this read ends the poll."""
        table = self._table
        hits: list[Polled] = []
        for rule, new, size in found.hits:
            if not table.holds(rule):
                continue
            rule.polled_packets += new
            rule.polled_bytes += size
            if rule.record.announced_packets and not self.hears_each_hit:
                new, size = rule.record.discount(new, size)
            if new:
                hits.append((rule, new, size))
            rule.record.saw(new, rule.idle_from_s)
            if rule.unused_reply:
                table.count_reply_hit(rule)
            if not self.hears_each_hit:
                rule.packets += new
                rule.bytes += size
                if rule.idle_from_s > rule.last_hit_s:
                    rule.last_hit_s = rule.idle_from_s
        if (on_hit := self._hooks.on_hit) and not self.hears_each_hit:
            packets = {rule: new for rule, new, _ in hits}
            for rule in sorted(packets, key=attrgetter("last_hit_s")):
                if table.holds(rule):
                    on_hit(rule, packets[rule], now_s)
        for rule in found.overdue:
            if table.holds(rule) and rule.idle_from_s + rule.timeout_s <= found.lost_before_s:
                self._context.counters.lost_notices += 1
                table.time_out(rule)
        if self._hooks.on_tick:
            self._hits += hits
        if last:
            self._end_poll(now_s)
        if self.on_polled:
            self.on_polled(hits, now_s)

    def _end_poll(self, now_s: float) -> None:
        self.ranks_set = self.poll_wanted = False
        if self._hooks.on_tick:
            self.polled = self._hits
            self._hits = []
            self._hooks.on_tick(now_s)
            self.polled = ()
        if (rank := self._hooks.rank) and not self.ranks_set:
            table = self._table
            ranks = {rule: rank(rule) for rule in list(table.rules.values()) if table.holds(rule)}
            rules = list(table.rules.values())
            table.order.place_all(rules, [ranks[rule] for rule in rules])

    def on_hit(self, key: Key, length: int, now_s: float) -> None:
        """One hit as it happens, which only ideal timing can tell of."""
        if rule := self._table.rules.get(key):
            rule.last_hit_s = now_s
            if rule.record.announced_packets:
                rule.record.discount(1, length)
                rule.polled_packets += 1  # so that the next poll does not count the packet either
                rule.polled_bytes += length
                return
            rule.packets += 1
            rule.bytes += length
            if self._hooks.on_hit:
                self._hooks.on_hit(rule, 1, now_s)
            if self._hooks.rank and self._table.holds(rule):
                self._table.rerank(rule)

    def on_closed(self, keys: Sequence[Key], now_s: float) -> None:
        self._context.costs.closes(len(keys), now_s)
        self._context.counters.digests += len(keys)
        for key in keys:
            if self._hooks.on_close and (rule := self._table.rules.get(key)):
                self._hooks.on_close(rule, now_s)
