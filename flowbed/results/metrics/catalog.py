"""The declaration of every number in a result.

The summary, the tables, the plots, `results.csv`, `--limit`, the scaling of sampled runs and the
reference in docs/results.md are all derived from these declarations. That page also says how to add
a metric. Run `make docs` after a change here.
"""

from collections.abc import Mapping
from typing import Any

from flowbed.results.metrics.schema import Better, Metric, Sampling, Section, Unit, WarmUp

RUN_FIELDS = {
    "format": "The version of the result's format, which is 1.",
    "flowbed": "The version of flowbed that wrote the result.",
    "engine": "`sim`, `embedded` or `bmv2`.",
    "timing": "`bmv2` or `ideal` in the simulator, and null otherwise.",
    "partial": "Whether the run was cut short. Leaving the `--cli` prompt ends a run normally.",
    "error": "Why the run was cut short, or null.",
    "seed": "The seed of the run.",
    "policy": "The policy and its options.",
    "label": "The policy's label, or null.",
    "policy_version": "A hash of the code of a user's own policy, or null.",
    "p4_sha256": "A hash of the P4 sources that a live run loaded, with any extension, or null.",
    "eviction": (
        "How a full table chose a rule to evict. The value is `victim` if the policy's `victim` "
        "method made the choice, and `rank` if its `rank` method did. For the policy `optimal`, "
        "the value is `future`. Otherwise it is the value of the policy's `evict` option."
    ),
    "watch": "The watched switch, whose occupancy and hit ratio the result gives.",
    "start_s": "The value of `--start`.",
    "warm_up_s": "The value of `--warm-up`.",
    "window": (
        "The run's time window, or null. `number` counts from 1, and `of` is the number of "
        "windows. `start_s` and `duration_s` give the time range that all the windows cover "
        "together."
    ),
    "varied": "The options that `compare` varied, with their values in this run.",
    "tuned": (
        "The policy's options that `compare --tune` chose, with their values. Otherwise empty."
    ),
    "tuning": (
        "Only a tuned policy has this key. It records [what was tried](tuning.md#in-the-results)."
    ),
    "sample": (
        "Null, or the `fraction` that `--sample` kept. The counts are then "
        "[estimates](scenarios.md#sampling). `intervals` has the lower and upper bounds of each "
        "count's 95% interval. `errors` has each count's margin of error, which is the larger of "
        "its distances to the two bounds."
    ),
    "size": (
        "Only `flowbed size` writes this key. `limits` has the search's limits, `found` says "
        "whether any table size met them, and `runs` is the number of runs in the search. With "
        "`--sample`, `range` has an optimistic and a pessimistic estimate of the size. The "
        "pessimistic estimate is null if, given the sampling error, no size is sure to meet the "
        "limits."
    ),
    "times_modelled": (
        "Whether some packets come from [flow records](inputs.md#flow-records). A flow record has "
        "no per-packet timestamps, so flowbed models them."
    ),
    "warnings": (
        "Reasons to doubt the result. For example, a sender or switch could not keep up, and the "
        "warning names the `--slow` that would help."
    ),
    "restarts": (
        "The `switch`, `time_s` and `cause` of each switch that died in a live run and was "
        "restarted."
    ),
    "scenario": (
        "The final value of every option. To repeat the run, save this object as a scenario file "
        "in the folder where the command ran. A run whose traffic was a `Trace` made in Python "
        "cannot be repeated this way."
    ),
}
"""The keys that describe the run and measure nothing. Numbers under them are not metrics."""

DROP_REASONS = {
    "denied": "The ACL denied the packet.",
    "no_route": "There was no path to the destination.",
    "table_full": "A table on the path was full, and the policy does not evict.",
    "controller_overloaded": (
        "The controller's queue was full, or too many packets of one flow were waiting for its "
        "rules."
    ),
    "extension": "The [P4 extension](own-p4.md) dropped the packet.",
    "packet_in_limit": "The packet missed beyond the [device](devices.md)'s packet-in limit.",
    "throttled": "The miss meter of the ingress port dropped the packet.",
    "link_down": "The packet was sent over a link that was down.",
    "switch_down": "A switch on the path was down.",
    "still_waiting": "The packet was still in the controller when the run ended.",
    "lost": "The packet disappeared in a live switch or link.",
}


def _count(key: str, label: str, description: str, **fields: Any) -> Metric:
    """Declare a count. By default, lower is better and its sampling error follows the misses'."""
    kind = Unit.COUNT, Better.LOWER, Sampling.LIKE_MISSES, WarmUp.SUBTRACTED
    return Metric(key, label, *kind, description)._replace(**fields)


def _detail(key: str, label: str, description: str, **fields: Any) -> Metric:
    """Declare a count that a sampled run scales up, but gives no interval for."""
    return _count(key, label, description, sampling=Sampling.SCALED, **fields)


def _unscaled(key: str, label: str, description: str, unit: Unit, **fields: Any) -> Metric:
    """Declare a ratio, a time or another value that does not grow with the amount of traffic."""
    kind = unit, Better.LOWER, Sampling.UNSCALED, WarmUp.RESTARTED
    return Metric(key, label, *kind, description)._replace(**fields)


def _delay(
    key: str, label: str, definition: str, summary: bool = True, **fields: dict[str, Any]
) -> list[Metric]:
    """Declare the mean, median, 99th percentile and maximum of a delay.

    `fields` maps a statistic's name, such as `p99`, to further `Metric` fields for that statistic.
    """
    statistics = {"mean": "mean", "p50": "median", "p99": "99th percentile", "max": "maximum"}
    return [
        _unscaled(
            f"{key}.{name}",
            f"{name} {label}",
            f"The {words} of {definition}.",
            Unit.MS,
            summary=summary,
            group=label,
            hide_if_zero=True,
            **fields.get(name, {}),
        )
        for name, words in statistics.items()
    ]


def _total_dropped(owner: Mapping[str, Any]) -> float | None:
    return sum(owner["dropped"].values()) if "dropped" in owner else None


def _loss(result: Mapping[str, Any]) -> float:
    """Compute the loss from the counts, because the first release did not store it."""
    return 1 - result["delivered"] / result["packets"] if result["packets"] else 0.0


def _repeat_decisions(result: Mapping[str, Any]) -> float:
    return int(max(result["repeat_misses"] - result["in_flight"], 0))


# fmt: off
_PACKETS = Section("Packets",
    "Every packet is either delivered or dropped for a named reason.", [
    _unscaled("duration_s", "duration",
        "The length of the run, without its warm-up.",
        Unit.S, better=Better.NEITHER, warm_up=WarmUp.SUBTRACTED),
    _count("packets", "packets",
        "IP packets offered. This equals `delivered` plus the sum of `dropped`.",
        better=Better.NEITHER, sampling=Sampling.LIKE_PACKETS),
    _count("delivered", "delivered",
        "Packets that arrived.", better=Better.NEITHER, sampling=Sampling.LIKE_PACKETS),
    _count("duplicates", "duplicates",
        "Extra copies of packets that arrived.", sampling=Sampling.LIKE_PACKETS),
    _detail("dropped", "dropped",
        "Packets dropped for any reason. The JSON has an object here, with a count for each "
        "reason that occurred.", derive=_total_dropped),
    _unscaled("loss", "loss",
        "The fraction of the packets that did not arrive, for any reason.",
        Unit.RATIO, derive=_loss, table=8, terminal=2, latex=5),
    _detail("dropped.*", "dropped",
        "Packets dropped for one [reason](#drop-reasons).", names=tuple(DROP_REASONS), default=0),
    _count("flows", "flows",
        "Distinct one-way five-tuples among the packets.",
        better=Better.NEITHER, sampling=Sampling.LIKE_FLOWS, warm_up=WarmUp.RESTARTED),
    _count("connections", "connections",
        "Flows, with a flow and its reverse counted once. In a run without a warm-up, this is a "
        "lower bound on the packet-ins of a policy that installs rules for replies.",
        better=Better.NEITHER, sampling=Sampling.LIKE_FLOWS, warm_up=WarmUp.RESTARTED),
])

_CONTROLLER = Section("The controller",
    "Counts are summed over all switches, unless the description names the watched switch.", [
    _count("packet_ins", "packet-ins",
        "Table misses that the switches sent to the controller.",
        summary=True, table=1, terminal=1, latex=1,
        plot="Table misses that were sent to the controller."),
    _count("decisions", "decisions",
        "Packet-ins that needed a decision from the ACL, the router and the policy.",
        summary=True, table=2),
    _count("in_flight", "in-flight misses",
        "Packet-ins of a flow whose rule was already being installed.",
        sampling=Sampling.LIKE_REPEAT_MISSES, summary=True, table=3, hide_if_zero=True),
    _count("cache_hits", "cache hits",
        "Packet-ins that the flow cache answered.",
        better=Better.NEITHER, sampling=Sampling.LIKE_REPEAT_MISSES, table=4, hide_if_zero=True),
    _count("repeat_misses", "repeat misses",
        "Packet-ins of a flow that had missed before. If `--key` is coarser than the five-tuple, "
        "all flows that match the same rule count as one flow.",
        sampling=Sampling.LIKE_REPEAT_MISSES, summary=True, table=5,
        plot="Misses of flows that had missed before."),
    _unscaled("hit_share", "hit ratio",
        "The hit ratio: the fraction of the watched switch's IP packets that did not cause a "
        "table miss. It is computed from the switch's own counters, which return to 0 if the "
        "switch restarts. The value is null if the switch received no packet.",
        Unit.RATIO, better=Better.HIGHER, summary=True, table=6, terminal=3, latex=3,
        plot="The percentage of the packets that passed the watched switch without a miss."),
    _unscaled("byte_hit_share", "byte hit ratio",
        "The hit ratio, counted in bytes.",
        Unit.RATIO, better=Better.HIGHER, summary=True, table=7),
    _unscaled("table_size", "table size",
        "The capacity of the watched switch's flow table. A sampled run gives the full size.",
        Unit.COUNT, better=Better.NEITHER, warm_up=WarmUp.UNAFFECTED),
    _count("mean_occupancy", "mean occupancy",
        "The time-averaged number of rules in the watched switch. A rule counts once the switch "
        "has acknowledged its write.",
        unit=Unit.ENTRIES, warm_up=WarmUp.RESTARTED, table=13, terminal=5),
    _count("peak_occupancy", "peak occupancy",
        "The peak number of acknowledged rules in the watched switch.",
        unit=Unit.ENTRIES, warm_up=WarmUp.RESTARTED),
    _count("installs", "installs", "Rules installed.", summary=True),
    _count("peak_installs_per_s", "peak installs/s",
        "The peak number of rules installed in the watched switch in a sliding window of one "
        "second.", unit=Unit.PER_S, warm_up=WarmUp.RESTARTED, summary=True, table=12),
    _count("installed_ahead", "installed ahead",
        "Rules installed in advance of a handover.", better=Better.NEITHER),
    _count("reply_rules", "reply rules",
        "Rules installed [for a reply](policies.md#replies) before the reply came.",
        better=Better.NEITHER),
    _count("reply_rules_hit", "reply rules hit",
        "Reply rules that were seen to match a packet.",
        better=Better.NEITHER, warm_up=WarmUp.RESTARTED),
    _unscaled("reply_hit_share", "reply rules used",
        "`reply_rules_hit` divided by `reply_rules`, or null if there were no reply rules.",
        Unit.RATIO, better=Better.HIGHER),
    _count("bypasses", "bypasses",
        "Times that a packet was forwarded without a rule, because the policy gave none, the table "
        "was full, or the switch had a long backlog of updates.",
        sampling=Sampling.LIKE_REPEAT_MISSES, summary=True),
    _count("evictions", "evictions",
        "Rules removed to free an entry for another rule.",
        sampling=Sampling.LIKE_REPEAT_MISSES, summary=True, table=11,
        plot="Rules that were removed to free an entry for another rule."),
    _count("expiries", "expiries",
        "Rules removed by their idle or hard timeout.", better=Better.NEITHER, summary=True),
    _count("removals", "removals",
        "Rules that the policy removed of its own accord.", better=Better.NEITHER,
        summary=True, rare=True),
    _count("pruned", "pruned", "Rules removed because their path was gone.", better=Better.NEITHER,
        summary=True, rare=True),
    _count("withdrawn", "invalidated",
        "Rules removed because the ACL changed.", better=Better.NEITHER,
        summary=True, rare=True),
    _count("drop_flows", "drop-flows",
        "Flows refused because a table was full. Refusals of one flow less than 1 s apart count "
        "once.", sampling=Sampling.LIKE_REPEAT_MISSES, summary=True),
    _unscaled("drop_flow_rate", "refusal ratio",
        "`drop_flows` divided by the number of bursts. A burst begins when a flow starts, or when "
        "it resumes after at least 1 s of silence.", Unit.RATIO),
    _count("write_requests", "write requests", "P4Runtime write requests.", summary=True),
    _count("updates_sent", "updates sent", "Updates in the write requests."),
    _count("updates_failed", "updates failed",
        "Updates that a switch refused or never acknowledged."),
    _count("room_refusals", "table-full refusals",
        "Updates that a switch refused because a table was full. Sometimes the table is full only "
        "because an eviction's DELETE has not been applied yet. The INSERT is then retried, "
        "and does not count in `updates_failed`."),
    _count("polls", "polls", "Reads of a flow table.", sampling=Sampling.UNSCALED),
    _count("polls_failed", "polls failed",
        "Polls that a switch refused, or did not answer in time.", sampling=Sampling.UNSCALED),
    _count("entries_read", "entries read", "Entries that the polls read."),
    _count("digests", "digests",
        "Reports, in P4Runtime digests, that a rule matched a TCP FIN or RST.",
        better=Better.NEITHER),
    _detail("digests_delivered", "digests delivered",
        "Digests that reached a policy's [`on_digest`](writing-policies.md#digests) callback.",
        better=Better.NEITHER, summary=True, rare=True),
    _detail("digests_dropped", "digests dropped",
        "Digests that the controller dropped, because they came faster than the policy could take "
        "them.", summary=True, rare=True),
    _count("stale_notices", "stale notifications",
        "Idle-timeout notifications for a rule that was already gone."),
    _count("lost_notices", "lost notifications",
        "Expiries that a poll detected because no idle-timeout notification had arrived."),
    _count("repairs", "repairs",
        "Entries that a poll found missing, altered, or written by another client.",
        summary=True, rare=True),
    _count("adopted", "adopted",
        "Rules that the controller found in a switch on connecting, and kept.",
        better=Better.NEITHER),
    _count("restored", "restored",
        "Rules put back into a switch that had restarted.", better=Better.NEITHER),
    _count("malformed", "malformed",
        "Messages from a switch that were skipped because they were malformed."),
])

_COSTS = Section("Costs",
    "Every engine counts the control channel in the same way, from the sizes of P4Runtime's "
    "messages for IPv4. The counts cover both directions: packet-ins, packet-outs, writes of "
    "rules and idle timers, idle-timeout notifications, polls and digests. Messages between a "
    "switch and its flow cache are not counted. `miss_delay_ms` and `install_delay_ms` are "
    "objects with four statistics each.", [
    *_delay("miss_delay_ms", "miss delay",
        "the time from a packet's miss until the packet leaves that switch",
        p50={"table": 9},
        p99={"table": 10, "terminal": 4, "latex": 4, "short_label": "p99",
             "latex_label": "delay p99",
             "plot": "The 99th percentile of the time that a packet waits after a miss."}),
    *_delay("install_delay_ms", "install delay",
        "the time from the decision on a rule until the switch has applied the rule"),
    _detail("repeat_decisions", "repeat decisions",
        "`repeat_misses` minus `in_flight`, or 0 if the difference is negative. The JSON does not "
        "have this key, which is computed for `results.csv` and `--limit`.",
        warm_up=WarmUp.RESTARTED, derive=_repeat_decisions),
    _count("control_messages", "control messages",
        "Messages on the control channel.", summary=True, table=14),
    _count("control_bytes", "control bytes",
        "Bytes on the control channel.",
        unit=Unit.BYTES, summary=True, table=15, terminal=6, latex=6,
        plot="All traffic on the control channel, including polls."),
])

_POLICY = Section("The policy's own metrics",
    "`policy_metrics` is an object with each name that the policy gave to "
    "[`table.record`](writing-policies.md#recording-your-own-metrics). It is empty if the policy "
    "recorded nothing.", [
    _unscaled("policy_metrics.*", "policy metric",
        "The last value that each switch's policy recorded, summed over the switches.",
        Unit.NUMBER, better=Better.NEITHER, warm_up=WarmUp.UNAFFECTED),
])

def _felt(prefix: str, whose: str) -> list[Metric]:
    """Declare the delays and the reordering of the whole traffic, or of one source."""
    summary = not prefix
    return [
        *_delay(f"{prefix}packet_delay_ms", "packet delay",
            f"the delay that misses added to each of {whose} delivered packets", summary),
        *_delay(f"{prefix}first_packet_delay_ms", "first-packet delay",
            f"that delay for the first packet of each of {whose} flows", summary),
        *_delay(f"{prefix}completion_delay_ms", "completion delay",
            f"how much later each of {whose} connections ended than if nothing had missed",
            summary),
        _detail(f"{prefix}reordered", "reordered packets",
            f"Those of {whose} packets that arrived before an earlier packet of their flow.",
            warm_up=WarmUp.RESTARTED, summary=summary, rare=True),
    ]


_APPLICATIONS = Section("What applications feel",
    "`packet_delay_ms` is the sum of a packet's waits after each miss, over its whole path. It is "
    "0 for a packet that only hit, and does not include link delays. `first_packet_delay_ms` is "
    "the same delay for the first packet of each flow that began after the warm-up. "
    "`completion_delay_ms` is how much later a connection's last packet arrived than if nothing "
    "had missed. A connection is a flow with its reverse flow. Completion means little without "
    "`--replay causal`, because a recorded reply does not wait for its delayed request. Even "
    "causal replay has no retransmissions. Lost packets are left out, so read these metrics "
    "together with `loss`. The packets of your own programs on the hosts are also left out. "
    "`--flows FILE` gives [a row for each flow](#flows).",
    _felt("", "the traffic's"))

_QUANTILES = Section("Distributions of delay",
    "`delay_quantiles` has points of the three distributions above, as lists of equal length. A "
    "list is empty if there was nothing to measure.", [
    _unscaled("delay_quantiles.shares.*", "share",
        "The share of the packets, flows or connections at each point.", Unit.RATIO,
        better=Better.NEITHER, warm_up=WarmUp.UNAFFECTED),
    *(_unscaled(f"delay_quantiles.{name}_ms.*", name.replace("_", " "),
        "The delay that this share does not exceed.", Unit.MS)
      for name in ("packet_delay", "first_packet_delay", "completion_delay")),
], breakdown=True)

_SOURCES = Section("Sources",
    "`sources` is a list with an object for each traffic source, which also names the source's "
    "`kind`. For a ping, the packet-ins, drops and loss include the echo replies.", [
    _detail("sources.*.packets", "packets",
        "Packets that the source sent.", better=Better.NEITHER, table=1, terminal=3),
    _detail("sources.*.delivered", "delivered",
        "The source's packets that arrived.", better=Better.NEITHER),
    _detail("sources.*.packet_ins", "packet-ins",
        "Packet-ins that the source's packets caused.", table=2, terminal=1, latex=1),
    _detail("sources.*.dropped", "dropped",
        "The source's packets that were dropped. The JSON has an object here, with a count for "
        "each reason.", derive=_total_dropped, table=3, latex=2),
    _unscaled("sources.*.loss", "loss",
        "The fraction of the source's packets that did not arrive.",
        Unit.RATIO, table=4, terminal=2, latex=5),
    _detail("sources.*.dropped.*", "dropped",
        "The source's packets that were dropped for one reason. In a live run, a switch counts "
        "its drops by reason but not by source. If flowbed cannot tell which reason applies to "
        "which source, it reports the reason `other`.", names=tuple(DROP_REASONS)),
    *_felt("sources.*.", "the source's"),
])

_PINGS = Section("Pings",
    "A ping source also has the `pair` of hosts, and these metrics.", [
    _unscaled("sources.*.answered", "answered",
        "Echo requests whose reply arrived.", Unit.COUNT, better=Better.HIGHER),
    _unscaled("sources.*.median_rtt_ms", "median RTT",
        "The median round-trip time, or null if no reply arrived.", Unit.MS),
    _unscaled("sources.*.rtts_ms.*", "RTT",
        "The round-trip time of each echo request, or null if its reply did not arrive.", Unit.MS),
], breakdown=True)

_PROMPT = Section("The prompt",
    "`prompt` is null, except with `run --cli`. Packets sent from the prompt also count in "
    "`packets`, `delivered` and `dropped`, but not in `flows`, `connections` or `sources`.", [
    _detail("prompt.packets", "packets",
        "IP packets that programs on the hosts sent.", better=Better.NEITHER),
    _detail("prompt.delivered", "delivered",
        "Packets of those programs that arrived.", better=Better.NEITHER),
], breakdown=True)

_SERIES = Section("Time series",
    "`series` has a list for each metric below, with one value per time step. A step is normally "
    "one second, but a long period without traffic is a single step. The list `mode` names the "
    "mode of the watched switch's policy at each step, and has nulls if the policy has no modes. "
    "The list `load_mode` names the mode that `adaptive` would have at that occupancy, whatever "
    "the policy.", [
    _unscaled("series.time_s.*", "time",
        "The end of the step, measured from the start of the run.", Unit.S, better=Better.NEITHER),
    _detail("series.occupancy.*", "occupancy",
        "The number of acknowledged rules in the watched switch.",
        unit=Unit.ENTRIES, warm_up=WarmUp.RESTARTED),
    _detail("series.active.*", "active entries",
        "Rules of the watched switch that were hit recently. The switch counts them in a "
        "register, which the controller reads and resets once a second.",
        unit=Unit.ENTRIES, better=Better.NEITHER, warm_up=WarmUp.RESTARTED),
    _detail("series.queue.*", "requests queued",
        "Flow setups that were waiting in the controller's queue.", warm_up=WarmUp.RESTARTED),
    _detail("series.packet_ins.*", "packet-ins",
        "Packet-ins during the step.", warm_up=WarmUp.RESTARTED),
    _detail("series.evictions.*", "evictions",
        "Evictions during the step.", warm_up=WarmUp.RESTARTED),
    _detail("series.expiries.*", "expiries",
        "Expiries during the step.", better=Better.NEITHER, warm_up=WarmUp.RESTARTED),
    _detail("series.drop_flows.*", "drop-flows",
        "Flows refused during the step.", warm_up=WarmUp.RESTARTED),
    _detail("series.delivered_bits.*", "delivered",
        "Bits delivered during the step.",
        unit=Unit.BITS, better=Better.NEITHER, warm_up=WarmUp.RESTARTED),
], breakdown=True)

_SWITCHES = Section("Switches and hosts",
    "`switches` and `hosts` have an object for each name. A host appears only if it caused a "
    "flow setup.", [
    _unscaled("switches.*.table_size", "table size",
        "The capacity of the switch's flow table. A sampled run gives the full size.",
        Unit.COUNT, better=Better.NEITHER, warm_up=WarmUp.UNAFFECTED),
    _detail("switches.*.peak_occupancy", "peak occupancy",
        "The peak number of acknowledged rules in the switch.",
        unit=Unit.ENTRIES, warm_up=WarmUp.RESTARTED, table=1),
    _detail("switches.*.mean_occupancy", "mean occupancy",
        "The time-averaged number of acknowledged rules in the switch.",
        unit=Unit.ENTRIES, warm_up=WarmUp.RESTARTED, table=2),
    _detail("switches.*.packet_ins", "packet-ins", "Packet-ins from the switch.", table=3),
    _detail("switches.*.installs", "installs", "Rules installed in the switch.", table=4),
    _detail("switches.*.evictions", "evictions", "Rules evicted from the switch.", table=5),
    _detail("switches.*.expiries", "expiries",
        "Rules that expired in the switch.", better=Better.NEITHER),
    _detail("hosts.*.setups", "flow setups", "Flow setups for the host's packets."),
    _unscaled("hosts.*.p50_ms", "p50 setup time",
        "The median of the time that those setups spent in the controller.", Unit.MS),
    _unscaled("hosts.*.p90_ms", "p90 setup time",
        "The 90th percentile of the time that those setups spent in the controller.", Unit.MS),
    _unscaled("hosts.*.p99_ms", "p99 setup time",
        "The 99th percentile of the time that those setups spent in the controller.", Unit.MS),
], breakdown=True)

_CLASSES = Section("Classes, periods and timeouts",
    "`classes` has an object for each traffic class. `periods` lists the periods between "
    "handovers. `timeouts` lists pairs of a timeout and a count.", [
    _detail("classes.*.packets", "packets", "Packets of the class.", better=Better.NEITHER),
    _detail("classes.*.packet_ins", "packet-ins", "Packet-ins of the class."),
    _detail("classes.*.misses", "misses",
        "Times that a flow of the class needed a new rule in the watched switch. The miss itself "
        "may have happened at an earlier switch on the path."),
    _detail("classes.*.drop_flows", "drop-flows",
        "Flows of the class that were refused because a table was full."),
    _unscaled("periods.*.start_s", "start",
        "The start of the period, measured from the start of the run.",
        Unit.S, better=Better.NEITHER),
    _unscaled("periods.*.end_s", "end",
        "The end of the period, measured from the start of the run.",
        Unit.S, better=Better.NEITHER),
    _detail("periods.*.mean_occupancy", "mean occupancy",
        "The watched switch's mean occupancy in the period.",
        unit=Unit.ENTRIES, warm_up=WarmUp.RESTARTED),
    _detail("periods.*.peak_occupancy", "peak occupancy",
        "The watched switch's peak occupancy in the period.",
        unit=Unit.ENTRIES, warm_up=WarmUp.RESTARTED),
    _detail("periods.*.packet_ins", "packet-ins",
        "Packet-ins in the period.", warm_up=WarmUp.RESTARTED),
    _detail("periods.*.drop_flows", "drop-flows",
        "Flows refused in the period.", warm_up=WarmUp.RESTARTED),
    _detail("periods.*.misses.*", "misses",
        "The `misses` of one class in the period.", warm_up=WarmUp.RESTARTED),
    _detail("periods.*.misses_first_5_s.*", "early misses",
        "The `misses` of one class in the period's first 5 s.", warm_up=WarmUp.RESTARTED),
    _unscaled("timeouts.*.0", "idle timeout",
        "An idle timeout that the policy gave, or null for a rule without one.",
        Unit.S, better=Better.NEITHER),
    _detail("timeouts.*.1", "rules",
        "The number of rules installed in the watched switch with that idle timeout.",
        better=Better.NEITHER, warm_up=WarmUp.RESTARTED),
], breakdown=True)

_BATCHES = Section("Batches and the queue",
    "`batches` describes how updates were merged, and `queue` describes the controller's queue. "
    "The list `queue.throttled_at_end` names the ports that were still throttled when the run "
    "ended.", [
    _detail("batches.merged", "batches",
        "Batches of rule updates that the controller merged into its desired state of the tables.",
        better=Better.NEITHER),
    _detail("batches.updates", "updates merged",
        "Updates in those batches.", better=Better.NEITHER),
    _count("batches.refused.*", "updates refused",
        "Updates that were rejected as invalid when their batch was merged, by reason.",
        sampling=Sampling.UNSCALED),
    _count("batches.acl_rebuilds", "ACL rebuilds",
        "Times that the ACL's classifier was rebuilt.", sampling=Sampling.UNSCALED),
    _unscaled("batches.acl_entries", "ACL entries",
        "The ternary entries that the ACL had at the end.", Unit.COUNT, warm_up=WarmUp.UNAFFECTED),
    _detail("queue.peak_length", "peak queue length",
        "The peak number of flow setups in the queue.", warm_up=WarmUp.RESTARTED),
    _count("queue.splits", "queue splits",
        "Times that multi-layer fair queueing split a long queue into per-switch or per-port "
        "queues.",
        better=Better.NEITHER, sampling=Sampling.UNSCALED),
    _count("queue.merges", "queue merges",
        "Times that split queues merged again.", better=Better.NEITHER, sampling=Sampling.UNSCALED),
    _detail("queue.drops.*", "queue drops", "Requests dropped from the queue, by `switch:port`."),
    _count("queue.throttle_decreases", "throttle decreases",
        "Times that the throttle lowered a port's miss rate.",
        better=Better.NEITHER, sampling=Sampling.UNSCALED),
], breakdown=True)

_CACHE = Section("The flow cache",
    "`cache` is null if the run has no flow cache. Here `*` is `mice` or `elephants`.", [
    _detail("cache.*.lookups", "lookups",
        "Cache lookups for flows that have had a rule before.", better=Better.NEITHER),
    _detail("cache.*.hits", "hits", "Lookups that found a rule.", better=Better.NEITHER),
    _unscaled("cache.*.hit_rate", "cache hit ratio",
        "Hits divided by lookups, or null if there were no lookups.",
        Unit.RATIO, better=Better.HIGHER),
    _detail("cache.decisions_saved", "decisions saved",
        "Packet-ins that the cache answered. This equals `cache_hits`.", better=Better.NEITHER),
    _detail("cache.peak_entries", "peak cached rules",
        "The peak number of rules in the cache.",
        better=Better.NEITHER, warm_up=WarmUp.RESTARTED),
    _detail("cache.evictions", "cache evictions", "Rules evicted from the cache."),
    _count("cache.doublings", "doublings",
        "Times that the cache doubled its buckets.",
        better=Better.NEITHER, sampling=Sampling.UNSCALED),
    _count("cache.halvings", "halvings",
        "Times that the cache halved its buckets.",
        better=Better.NEITHER, sampling=Sampling.UNSCALED),
], breakdown=True)
# fmt: on

SECTIONS = [
    _PACKETS,
    _CONTROLLER,
    _COSTS,
    _APPLICATIONS,
    _POLICY,
    _SOURCES,
    _PINGS,
    _PROMPT,
    _SERIES,
    _SWITCHES,
    _CLASSES,
    _BATCHES,
    _CACHE,
    _QUANTILES,
]
