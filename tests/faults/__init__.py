"""A seeded simulation with every stage on, a faulty control channel, restarts and tampering.

`python -m tests.faults [wildcard] [FIRST] END` runs those seeds, on every core.
"""

from tests.faults.invariants import InvariantChecker


def check(seed, wildcard=False):
    """Run one seed, assert every invariant, and return the last controller's counters."""
    return InvariantChecker(seed, wildcard).run()
