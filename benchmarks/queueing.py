"""Checks that queueing a request costs about the same with 10,000 switches as with 20."""

import random
from functools import partial

from benchmarks.targets import best_times_s, judge, run
from controlplane.queueing.fairqueue import FairQueue
from controlplane.settings import QueueOptions

REQUESTS = 200_000


def _serve(queue: FairQueue[int], arrivals: list[tuple[str, int]]) -> None:
    for i, (switch, port) in enumerate(arrivals):
        queue.push(switch, port, i)
        if i % 4:  # a quarter more arrive than are served, so the buffer stays full
            queue.pop()


def main() -> None:
    jobs = []
    rng = random.Random(1)
    for count in (20, 10_000):
        switches = [f"s{i}" for i in range(count)]
        arrivals = [
            ("s0", 1) if rng.random() < 0.5 else (rng.choice(switches), rng.randint(1, 4))
            for _ in range(REQUESTS)
        ]
        jobs.append(partial(_serve, FairQueue[int](QueueOptions(room=1000), switches), arrivals))
    few_s, many_s = best_times_s(*jobs)
    each_us = many_s / REQUESTS * 1e6
    judge(
        f"time per request with 10,000 switches ({each_us:.1f} µs) / with 20",
        many_s / few_s,
        at_most=1.2,
    )


if __name__ == "__main__":
    run(main)
