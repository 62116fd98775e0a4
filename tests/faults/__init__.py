"""A seeded simulation with every stage on, a faulty control channel, restarts and tampering.

`python -m tests.faults [wildcard] [install] [device] [FIRST] END` runs those seeds, on every core.
One seed in twenty has a policy that calls `Table.install` from every hook, and one in eight has a
device with random limits. With `install` or `device`, every seed has.
"""

from tests.faults.invariants import InvariantChecker


def check(seed, wildcard=False, installs=False, device=False):
    """Run one seed, assert every invariant, and return the last controller's counters."""
    return InvariantChecker(seed, wildcard, installs, device).run()
