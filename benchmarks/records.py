"""Measures the error in packet-ins when flow records are used in place of their capture."""

import warnings

import numpy as np

import flowbed
from benchmarks.targets import OUT, data, run

POLICIES = "fixed:timeout=1", "lru", "adaptive", "2q", "predictive"
SIZES = 500, 1000, 2000


def as_records(trace: flowbed.Trace, idle_s: float) -> str:
    """Return the CSV records that an exporter with this idle timeout would write, as in nfdump."""
    packets = trace.packets.take(np.argsort(trace.packets.flow, kind="stable"))
    new = np.append(True, (np.diff(packets.flow) != 0) | (np.diff(packets.time_s) > idle_s))
    starts = np.flatnonzero(new)
    ends = np.append(starts[1:], packets.size)
    sizes = np.add.reduceat(packets.length.astype(int) - 14, starts)
    flags = np.bitwise_or.reduceat(packets.tcp_flags, starts)
    rows = ["ts,td,sa,da,pr,sp,dp,ipkt,ibyt,flg"]
    for start, end, size, flag in zip(starts, ends, sizes, flags, strict=True):
        flow = trace.flows[packets.flow[start]]
        first_s = packets.time_s[start]
        key = f"{flow.src},{flow.dst},{flow.protocol},{flow.src_port},{flow.dst_port}"
        times = f"{first_s:.3f},{packets.time_s[end - 1] - first_s:.3f}"
        rows.append(f"{times},{key},{end - start},{size},{flag}")
    return "\n".join(rows) + "\n"


def main() -> None:
    warnings.simplefilter("ignore")  # flow records warn that packet times are modelled
    OUT.mkdir(parents=True, exist_ok=True)
    traces = {"capture": flowbed.read_trace(data("captures/univ1.pcap.gz"))}
    for idle_s in (1, 15):
        (path := OUT / "records.csv").write_text(as_records(traces["capture"], idle_s))
        traces[f"records, idle {idle_s} s"] = flowbed.read_trace(path)
    true: dict[tuple[int, str], int] = {}
    for name, trace in traces.items():
        results = flowbed.compare(trace=trace, policy=POLICIES, table_size=SIZES, timing="ideal")
        for size in SIZES:
            ranked = sorted((r.packet_ins, r.policy) for r in results if r.table_size == size)
            errors = (
                f"{p} {n:,} ({n / true.setdefault((size, p), n) - 1:+.0%})" for n, p in ranked
            )
            print(f"       {name}, {size:,} entries: {', '.join(errors)}")


if __name__ == "__main__":
    run(main)
