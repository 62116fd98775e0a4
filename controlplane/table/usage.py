"""Tracks the hits on one switch's rules, from polls and digests, and tells the policy of them."""

from collections.abc import Callable, Iterable, Sequence
from operator import attrgetter

from controlplane.context import Context
from controlplane.messages import Key, Reading, TableId
from controlplane.table.flowtable import FlowTable
from controlplane.table.records import InstalledRule
from controlplane.writes.writer import Writer

Polled = tuple[InstalledRule, int, int]
"""A rule that was hit since the previous poll, with its new packets and bytes."""


class PollFindings:
    """The rules that one read shows to be hit or overdue. The hits' times are read later."""

    def __init__(self, lost_before_s: float) -> None:
        self.hits: list[Polled] = []
        self.overdue: list[InstalledRule] = []
        """The rules that have had no new hits, and should have expired by now."""
        self.lost_before_s = lost_before_s
        """A rule that timed out before this time should have had its idle-timeout notification."""


class HitTracker:
    """Turns one switch's counters into its rules' hit counts and its policy's callbacks."""

    def __init__(self, table: FlowTable, writer: Writer, context: Context) -> None:
        self.hears_each_hit = bool(context.engine.last_hit and table.hooks.watches_hits)
        """Whether the engine reports every hit as it happens, which needs ideal timing."""
        self.polled: Sequence[Polled] = ()
        """The rules that were hit since the previous poll. It is empty outside `on_tick`."""
        self.poll_requested = self.ranks_set = False
        self.on_polled: Callable[[list[Polled], float], None] | None = None
        """Called with the hits of each read. The flow cache uses it to find elephants."""
        self._table = table
        self._hooks = table.hooks
        self._writer = writer
        self._context = context
        self._hits: list[Polled] = []
        """The hits that the current poll has found so far. A poll may take several reads."""

    def examine(self, readings: Iterable[Reading], lost_before_s: float) -> PollFindings:
        """Find the rules that have new hits, and the rules whose expiry is overdue.

        A rule that was being written during the read is skipped, because its reading may be out of
        date.
        """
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
            elif new < 0:  # The entry was written again, so its counters have restarted.
                rule.polled_packets = packets
                rule.polled_bytes = size
            elif action == rule.action:
                found.overdue.append(rule)
        return found

    def learn(self, found: PollFindings, last: bool, now_s: float) -> None:
        """Update the rules from a read, tell the policy of the hits, and expire overdue rules.

        Call this once the times of the hits have been read from the `last_hit` register.

        `last` says whether this read ends the poll.
        """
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
        """Call the policy's `on_tick`, and rank all rules again unless the policy has done so."""
        self.ranks_set = self.poll_requested = False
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
        """Record one hit as it happens. Only a simulation with ideal timing can report one."""
        if rule := self._table.rules.get(key):
            rule.last_hit_s = now_s
            if rule.record.announced_packets:
                rule.record.discount(1, length)
                rule.polled_packets += 1  # The next poll must not count the packet either.
                rule.polled_bytes += length
                return
            rule.packets += 1
            rule.bytes += length
            if self._hooks.on_hit:
                self._hooks.on_hit(rule, 1, now_s)
            if self._hooks.rank and self._table.holds(rule):
                self._table.rerank(rule)

    def on_closed(self, keys: Sequence[Key], now_s: float) -> None:
        """Tell the policy of the rules that have matched a TCP FIN or RST."""
        self._context.costs.closes(len(keys), now_s)
        self._context.counters.digests += len(keys)
        for key in keys:
            if self._hooks.on_close and (rule := self._table.rules.get(key)):
                self._hooks.on_close(rule, now_s)
