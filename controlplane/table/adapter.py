"""The policy adapter, which tells one switch's policy of each miss and checks the answers."""

import math
from collections import OrderedDict

from controlplane.context import Context
from controlplane.flow import Flow
from controlplane.messages import PacketIn
from controlplane.policy import Miss
from controlplane.table.flowtable import FlowTable
from controlplane.table.records import FlowHistory


class PolicyAdapter:
    """Keeps one switch's flow histories, and builds the `Miss` that its policy is given."""

    def __init__(self, table: FlowTable, context: Context) -> None:
        self.histories: OrderedDict[Flow, FlowHistory] = OrderedDict()
        """The flows' histories, least recently seen first."""
        self._by_own_flow: dict[Flow, list[Flow]] | None = None
        """The keys of `histories`, by the flow that policies see. `seen_as` first builds it."""
        self._table = table
        self._hooks = table.hooks
        self._context = context
        self._own_flow = context.engine.own_flow
        self._limit = context.settings.table.history
        classes = context.settings.classes
        self._class_of = classes.index_by_tos()
        self._factors = [*(each.factor for each in classes.named), classes.default_factor]

    def history(self, flow: Flow, now_s: float) -> FlowHistory:
        """Return a flow's history, which is created if need be, and mark it as recently seen."""
        history = self.histories.get(flow)
        if history is None:
            own = self._own_flow(flow) if self._own_flow else flow
            history = self.histories[flow] = FlowHistory(own, now_s)
            index = self._by_own_flow
            if index is not None:
                index.setdefault(own, []).append(flow)
            if len(self.histories) > self._limit:
                oldest, forgotten = self.histories.popitem(last=False)
                if index is not None:
                    index[forgotten.flow].remove(oldest)
                    if not index[forgotten.flow]:
                        del index[forgotten.flow]
        else:
            self.histories.move_to_end(flow)
        return history

    def seen_as(self, own: Flow) -> list[Flow]:
        """Return the remembered flows, with the testbed's addresses, that policies see as `own`."""
        if self._own_flow is None:
            history = self.histories.get(own)
            return [history.flow] if history else []
        if self._by_own_flow is None:
            self._by_own_flow = {}
            for flow, each in self.histories.items():
                self._by_own_flow.setdefault(each.flow, []).append(flow)
        return self._by_own_flow.get(own, [])

    def note_miss(self, event: PacketIn, flow: Flow, port: int, now_s: float) -> FlowHistory:
        """Add a miss to the flow's history, and call the policy's `on_miss`.

        `flow` is what the rule is to match. `port` is the ingress port at this switch, which may be
        downstream of the switch that sent `event`.
        """
        history = self.history(flow, now_s)
        history.saw(1, now_s)
        history.class_index = self._class_of[event.tos]
        history.port = port
        if self._hooks.on_miss:
            self._hooks.on_miss(self._miss(history, event, now_s))
        return history

    def wants_reply(self, history: FlowHistory, event: PacketIn, now_s: float) -> bool:
        """Ask the policy whether the packet's reverse flow should get rules too."""
        if (ask := self._hooks.wants_reply) is None:
            return False
        answer = ask(self._miss(history, event, now_s))
        try:
            return bool(answer)
        except ValueError:
            what = f"gave {answer!r} from wants_reply: the answer must be True or False"
            raise self._hooks.failure(what) from None

    def timeout_s(
        self, history: FlowHistory, event: PacketIn, now_s: float, reply: bool = False
    ) -> float | None:
        """Ask the policy for a new rule's idle timeout. Return None if it wants no rule.

        With `reply`, the rule is for the reverse of the event's flow, and `history` belongs to that
        reverse flow.
        """
        timeout_s = math.inf
        if ask := self._hooks.timeout_s:
            miss = self._miss(history, event, now_s)
            if reply:
                miss.reply = True
                miss.upstream = False
            if (answer := ask(miss)) is None:
                if not reply:
                    self.note_bypass(history, "policy")
                return None
            try:
                if not answer > 0:
                    raise TypeError
                timeout_s = float(answer)
            except (TypeError, ValueError, OverflowError):
                what = (
                    f"gave the timeout {answer!r}: a timeout must be above 0, or None for no rule"
                )
                raise self._hooks.failure(what) from None
        history.timeout_s = timeout_s
        history.installs += 1
        return timeout_s

    def note_bypass(self, history: FlowHistory, reason: str) -> None:
        """Count and log a packet that is forwarded without a rule."""
        self._context.counters.bypasses += 1
        history.miss_reason = "bypassed"
        self._table.log("bypass", reason, history)

    def note_drop(self, event: PacketIn, history: FlowHistory, reason: str) -> None:
        """Count a dropped packet, and tell the engine and the policy. Every drop comes here."""
        context = self._context
        context.breakdown.dropped[reason] += 1
        if context.on_drop:
            context.on_drop(event.packet, reason)
        if self._hooks.on_drop:
            self._hooks.on_drop(self._miss(history, event, context.now_s), reason)

    def _miss(self, history: FlowHistory, event: PacketIn, now_s: float) -> Miss:
        index = history.class_index
        load = self._table.load
        factor = self._factors[index]
        miss = Miss(history.flow, now_s, load, index, factor, history, history.port)
        miss.length = event.length
        miss.tcp_flags = event.tcp_flags
        miss.upstream = event.switch != self._table.switch
        return miss
