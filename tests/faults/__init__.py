"""A seeded simulation with every stage on, a bad control channel, restarts and tampering.

`python -m tests.faults [FIRST] END` runs those seeds, on every core.
"""

from tests.faults.judge import Judge


def check(seed):
    """Returns the last controller's counters."""
    return Judge(seed).run()
