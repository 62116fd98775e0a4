"""Lets a test wait for a condition instead of sleeping."""

import time


def wait_for(condition, timeout_s=30):
    """Call `condition` until it returns a true value, and return that value."""
    give_up_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_s, f"the condition is still false after {timeout_s} s"
        time.sleep(0.01)
    return value
