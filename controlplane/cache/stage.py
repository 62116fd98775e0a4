"""The flow cache as a stage of the controller. It sits at the switches' end of the control channel.

The cache keeps each valid rule that leaves a table. When the rule's flow misses again, the cache
supplies the flow's rules and writes them on each switch's fast path, which bypasses the control
channel. No other stage of a miss knows of the cache, and the controller builds no cache if
`cache.entries` is 0.
"""

from collections import Counter
from functools import partial
from typing import Final

from controlplane.cache.flowcache import ElephantDetector, FlowCache
from controlplane.context import Context
from controlplane.flow import DST, Flow
from controlplane.messages import ANY_PORT, DISCARD, Key, PacketIn, key_of
from controlplane.setup.intake import FlowSetup, RuleSource
from controlplane.table.records import FlowHistory, InstalledRule
from controlplane.table.switch import Switch
from controlplane.table.usage import Polled
from controlplane.writes.writer import WriteWatcher

IDLE_SCAN_S: Final = 10.0
"""The interval between scans for cache entries that have been idle too long."""


class CacheStage(RuleSource):
    """Connects the flow cache to the switches' tables, and supplies the rules on a cache hit."""

    def __init__(self, context: Context, switches: dict[str, Switch]) -> None:
        settings = context.settings
        self.store = FlowCache(settings.cache, settings.seed)
        self.lookups: Counter[tuple[bool, bool]] = Counter()
        """The number of lookups for flows that have had a rule before, by (is elephant, was hit).
        """
        self._elephants = ElephantDetector(settings.cache, settings.table.history)
        self._context = context
        self._switches = switches
        self._swept_s = 0.0
        for switch in switches.values():
            switch.table.elephants = self._elephants.known
            switch.table.on_retire = partial(self._keep, switch.name)
            switch.usage.on_polled = partial(self._classify, switch)

    def holds(self, event: PacketIn, flow: Flow) -> bool:
        """Return whether the switch that missed has a cached rule for the flow's current path."""
        switch = self._switches[event.switch]
        history = switch.adapter.histories.get(flow)
        if not (switch.connected and history and history.installs):
            return False
        path = self._context.routes.path(event.switch, event.port, event.flow[DST])
        if path is None:
            return False
        return self.store.holds(event.switch, key_of(event.port, path.first.label, flow))

    def claim(self, setup: FlowSetup, now_s: float) -> bool:
        """Take over a flow setup if its rule is still cached, and return whether it was."""
        cached = self.store.get(setup.switch.name, setup.key, now_s)
        self.lookups[setup.key.flow in self._elephants.known, cached is not None] += 1
        if cached is None:
            return False
        self._context.counters.cache_hits += 1
        setup.source = self
        setup.permit = cached.port != DISCARD
        return True

    def count_miss(self, setup: FlowSetup) -> None:
        """Count a cache miss, if the flow has had a rule before."""
        if setup.history.installs:
            self.lookups[setup.key.flow in self._elephants.known, False] += 1

    def install(
        self, switch: Switch, key: Key, history: FlowHistory, setup: FlowSetup, now_s: float
    ) -> None:
        """Install the switch's cached rule. A switch that has none cached gets no rule."""
        if cached := self.store.get(switch.name, key, now_s):
            store_from = switch.writer.backlog
            timeout_s = cached.timeout_s
            switch.table.install(key, history, setup.path, setup.permit, timeout_s, "cache")
            if switch.writer.is_prompt(now_s):  # Otherwise the rule takes its turn in the writer.
                switch.fast_path.take(store_from)

    def watch(self, switch: Switch, key: Key, watcher: WriteWatcher, now_s: float) -> bool:
        """Return whether the rule waits for the fast path. If so, tell `watcher` when it is done.

        The packet waits for no other rule. If the switch has no rule when the packet arrives, the
        packet misses there.
        """
        return switch.fast_path.when_written(key, watcher.on_done)

    def _keep(self, switch: str, rule: InstalledRule, now_s: float) -> None:
        """Cache a valid rule that has left its table."""
        # Keep the timeout that the policy gave, before any cap for a handover.
        timeout_s = rule.history.timeout_s or rule.timeout_s
        elephant = rule.key.flow in self._elephants.known
        self.store.put(switch, rule.key, rule.action.port, timeout_s, elephant, now_s)

    def _classify(self, switch: Switch, hits: list[Polled], now_s: float) -> None:
        """Classify flows as elephants or mice at their edge switch, and update the rules' marks."""
        for rule, _, size in hits:
            # A flow is measured at its ingress switch. A megaflow's packets may enter at many
            # switches, so a megaflow is measured at its single egress switch.
            port = rule.key.label if rule.key.port == ANY_PORT else rule.key.port
            if (switch.name, port) in self._context.topology.host_at:
                action = rule.action
                heavy = self._elephants.count(rule.key.flow, size, now_s)
                elephant = heavy and action.port != DISCARD
                if elephant != action.elephant and switch.table.holds(rule):
                    switch.table.rewrite(rule, action._replace(elephant=elephant))

    def sweep(self, now_s: float) -> None:
        """Drop the idle cache entries, if the time for a scan has come."""
        if now_s - self._swept_s >= IDLE_SCAN_S:
            self._swept_s = now_s
            self.store.drop_idle(now_s)
