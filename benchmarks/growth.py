"""Checks that the controller's time grows linearly with its work, and its memory stays flat."""

import gc
import time
import tracemalloc

import flowbed
from benchmarks.targets import judge, run
from flowbed.inputs.traces.trace import Packets


def _far_controller_s(rate_pps: int) -> float:
    """Return the CPU time for a flood through tables that turn over within one round trip."""
    scenario = {
        "topology": "linear,2",
        "control_delay_s": 0.25,
        "queue": {"service_rate_per_s": None},
        "traffic": [{"kind": "flood", "rate_pps": rate_pps}],
    }
    start_s = time.process_time()
    flowbed.simulate(scenario, policy="lru", table_size=rate_pps * 3 // 20, duration=3)
    return time.process_time() - start_s


def _wildcard_bytes(changes: int) -> int:
    """Return the peak memory of a run with the wildcard key and that many changes of the ACL."""
    rules = [{"action": "deny", "src_port": port} for port in range(1, 2000, 2)]
    rules += [
        {"action": "deny", "dst_port": 10 + i, "at_s": (i + 1) / changes} for i in range(changes)
    ]
    flows = [flowbed.Flow.of("192.0.2.1", "192.0.2.2", 17, 7 * i, 9) for i in range(200)]
    packets = Packets.of([i / 500 for i in range(600)], [i % 200 for i in range(600)], 100)
    trace = flowbed.Trace("made", "made", packets.size, packets, flows)
    gc.collect()
    tracemalloc.start()
    flowbed.simulate(trace=trace, key="wildcard", policy="lru", set={"acl.rules": rules})
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    return peak


def main() -> None:
    _far_controller_s(20)  # The first run pays for the imports.
    small_s, large_s = map(_far_controller_s, (300, 3000))
    judge(
        "250 ms control delay: time for ten times the flows, ratio", large_s / small_s, at_most=15
    )
    _wildcard_bytes(1)
    few, many = map(_wildcard_bytes, (15, 150))
    judge(
        "wildcard rules: memory for ten times the ACL changes, ratio",
        many / few,
        at_most=1.5,
    )


if __name__ == "__main__":
    run(main)
