import time


def wait_for(condition, timeout_s=30):
    """The condition's first true value."""
    give_up_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < give_up_s, f"still not so after {timeout_s} s"
        time.sleep(0.01)
    return value
