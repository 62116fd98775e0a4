"""Checks the wildcard key on a live switch against the ACL and against the simulator.

The switch must deny exactly the packets that the ACL denies, and miss as often as simulated.
"""

from benchmarks.targets import apart, data, flowbed, judge, run

SETS = "acl1_100", "acl1_1K", "fw1_1K", "acl1_10K"


def _both(rules: str, *options: object) -> tuple[int, int]:
    """Compare the packet-ins, and return the packets denied in the simulator and live."""
    acl = f"--set=acl.file={data(f'classbench/{rules}')}", "--set=acl.file_action=alternate"
    options = *options, *acl, "--key=wildcard", "--policy=lru"
    simulated = flowbed("sim", *options)
    live = flowbed("run", *options)
    apart(
        f"{rules}, {live['scenario']['name']}, on {live['engine']}", simulated, live, "packet_ins"
    )
    return simulated["dropped"].get("denied", 0), live["dropped"].get("denied", 0)


def main() -> None:
    for name in SETS:
        trace = data(f"classbench/{name}_trace")
        # The last column is the first rule that matches, and every second rule denies.
        expected = sum(int(line.split()[-1]) % 2 == 0 for line in trace.read_text().splitlines())
        counts = _both(name, "--trace", trace, "--table-size=500", "--set=read.rate_pps=1000")
        for where, denied in zip(("simulated", "live"), counts, strict=True):
            judge(
                f"{name}: denied {where}, difference from {expected:,}",
                abs(denied - expected),
                at_most=0,
            )
    univ1 = "--trace", data("captures/univ1.pcap.gz"), "--duration=30", "--table-size=100"
    _both("fw1_1K", *univ1, "--slow=2")


if __name__ == "__main__":
    run(main)
