"""A seeded simulation with every stage on, a bad control channel, restarts and tampering.

`python -m tests.faults [wildcard] [FIRST] END` runs those seeds, on every core.
"""

from tests.faults.judge import Judge


def check(seed, wildcard=False):
    """Returns the last controller's counters."""
    return Judge(seed, wildcard).run()
