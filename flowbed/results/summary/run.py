"""One run as rows: for the terminal and the notebook."""

from typing import Any

from flowbed.results.result import Result
from flowbed.results.summary.numbers import marked, number

_COUNTS = (
    "decisions",
    "in_flight",
    "repeat_misses",
    "bypasses",
    "evictions",
    "expiries",
    "drop_flows",
    "write_requests",
)


def _stretch(result: Result) -> str:
    start_s = result.get("start_s", 0)
    warm_up_s = result.get("warm_up_s", 0)
    since = f" from {start_s + warm_up_s:,.6g} s" * bool(start_s or warm_up_s)
    after = f", after a warm-up of {warm_up_s:,.6g} s" * bool(warm_up_s)
    return f"{result['duration_s']:,.1f} s{since}{after}"


def _share(delivered: int, packets: int) -> str:
    """Only a delivery of every packet reads as 100%, and a run without packets has no share."""
    if not packets:
        return ""
    share = delivered / packets
    return f" ({min(share, 0.9999) if delivered < packets else share:.2%})"


def _sources(result: Result) -> list[tuple[str, object]]:
    rows: list[tuple[str, object]] = []
    for i, source in enumerate(result["sources"]):
        if result["sources"][1:] and "packet_ins" in source:
            ins, dropped, loss = (
                number([result], f"sources.{i}.{key}") for key in ("packet_ins", "dropped", "loss")
            )
            figures = f"{ins} packet-ins, {dropped} dropped ({loss})"
            rows.append((f"source {i}, {source['kind']}", figures))
        if "pair" in source:
            median = f", median {source['median_rtt_ms']:.2f} ms" if source["answered"] else ""
            answered = f"{source['answered']} of {source['packets']} answered{median}"
            rows.append(("ping {} to {}".format(*source["pair"]), answered))
    if (prompt := result.get("prompt")) and prompt["packets"]:
        delivered = f"{prompt['delivered']:,} of {prompt['packets']:,} packets delivered"
        rows.append(("sent from the prompt", delivered))
    return rows


def summary(result: Result) -> list[tuple[str, object]]:
    def count(figure: str) -> str:
        return number([result], figure)

    modes = dict.fromkeys(result["series"]["load_mode"])
    timing = f", {result['timing']} timing" if result["timing"] else ""
    connections = f" and {count('connections')} connections" if "connections" in result else ""
    flows = f" in {count('flows')} flows{connections}"
    if (prompt := result.get("prompt")) and prompt["packets"]:  # its flows are not counted
        flows = f", the scenario's{flows}" if result["flows"] else ""
    rows: list[tuple[str, object]] = [
        ("engine", f"{result['engine']}{timing}" + (" (partial)" if result["partial"] else "")),
        ("policy", result["policy"] + (f" ({label})" if (label := result.get("label")) else "")),
        *([("evicts by", result["eviction"])] if "eviction" in result else []),
        ("duration", _stretch(result)),
        ("packets", count("packets") + flows),
        ("delivered", count("delivered") + _share(result["delivered"], result["packets"])),
        *((f"dropped: {reason}", count(f"dropped.{reason}")) for reason in result["dropped"]),
        *((name.replace("_", " "), count(name)) for name in ("packet_ins", *_COUNTS)),
        (
            f"occupancy of {result['watch']}",
            f"mean {count('mean_occupancy')}, peak {count('peak_occupancy')} "
            f"of {result['table_size']:,}",
        ),
        ("load modes", ", ".join(modes)),
    ]
    if result.get("hit_share") is not None:
        shares = f"{count('hit_share')} of packets, {count('byte_hit_share')} of bytes"
        rows += [("hit share", shares), ("peak installs a second", count("peak_installs_per_s"))]
    if sample := result.get("sample"):
        rows.insert(
            1, ("sample", f"{100 * sample['fraction']:g}%: ≈ is an estimate, ± its 95% interval")
        )
    if len(switches := result.get("switches", {})) > 1:
        peak = marked([result], f"{switches[name := fullest(result)]['peak_occupancy']:,}")
        rows.append(("fullest switch", f"{name}, peak {peak} of {switches[name]['table_size']:,}"))
    if "miss_delay_ms" in result:
        delays = (f"{k} {count(f'miss_delay_ms.{k}')}" for k in result["miss_delay_ms"])
        rows.append(("miss delay, ms", ", ".join(delays)))
        rows.append(
            (
                "control channel",
                f"{count('control_messages')} messages, {count('control_bytes')} bytes",
            )
        )
    if result.get("reply_rules"):
        rows.append(
            ("reply rules", f"{count('reply_rules')}, {result['reply_hit_share']:.0%} used")
        )
    for name in ("mice", "elephants") if result["cache"] else ():
        if (rate := result["cache"][name]["hit_rate"]) is not None:
            rows.append((f"cache hits, {name}", f"{rate:.1%}"))
    return rows + _sources(result)


def fullest(result: Result) -> str:
    switches: dict[str, Any] = result["switches"]
    return max(
        switches,
        key=lambda name: [
            switches[name][f"{k}_occupancy"] / switches[name]["table_size"]
            for k in ("peak", "mean")
        ],
    )
