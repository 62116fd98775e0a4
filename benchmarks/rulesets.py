"""Times the loading of a large firewall, and the refusal of one that flattens past the limit."""

import contextlib
import random
import tempfile
from pathlib import Path

from benchmarks.targets import best_times_s, judge, run
from controlplane.errors import InputError
from flowbed.inputs.rules import load

CHAINS = 90


def _firewall(rules: int, every_chain_calls_all: bool = False) -> str:
    """Return an iptables rule set with negations, sets of ports, returns and nested jumps."""
    draw = random.Random(1)
    lines = ["*filter", ":FORWARD DROP [0:0]", *(f":C{n} - [0:0]" for n in range(CHAINS))]
    lines += [f"-A FORWARD -d 10.{n}.0.0/16 -j C{n}" for n in range(CHAINS)]
    for number in range(rules - CHAINS):
        chain = number % CHAINS
        negation = "! " if draw.random() < 0.05 else ""
        match = f"{negation}-s 172.{draw.randrange(16, 32)}.{draw.randrange(256)}.0/24"
        ports = ",".join(map(str, draw.sample(range(1, 1024), draw.randint(1, 3))))
        match += f" -p tcp -m multiport --dports {ports}"
        target = draw.choices(["ACCEPT", "DROP", "RETURN", f"C{CHAINS - 1}"], [45, 45, 5, 5])[0]
        if chain == CHAINS - 1:
            target = "ACCEPT"
        elif every_chain_calls_all and number % 7 == 0:
            match = f"! -s 192.0.{draw.randrange(256)}.0/24"
            target = f"C{draw.randrange(chain + 1, CHAINS)}"
        lines.append(f"-A C{chain} {match} -j {target}")
    return "\n".join([*lines, "COMMIT", ""])


def _refuse(path: Path) -> None:
    with contextlib.suppress(InputError):
        load(path)
        raise AssertionError(f"{path} was not refused")


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        small, large, explosive = (Path(folder, name) for name in ("small", "large", "explosive"))
        small.write_text(_firewall(1000))
        large.write_text(_firewall(5000))
        explosive.write_text(_firewall(5000, every_chain_calls_all=True))
        small_s, large_s, refusal_s = best_times_s(
            lambda: load(small), lambda: load(large), lambda: _refuse(explosive)
        )
    judge(f"5,000 rules in 90 chains ({large_s:.2f} s) / 1,000", large_s / small_s, at_most=10)
    judge(f"refusing 5,000 rules ({refusal_s:.2f} s) / loading", refusal_s / large_s, at_most=10)


if __name__ == "__main__":
    run(main)
