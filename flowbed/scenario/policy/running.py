"""Keeps one run of a user's policy apart from the next."""

import contextlib
import random
from collections.abc import Iterator

import numpy as np


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the generators that a policy may use without asking, and leave them as they were."""
    state = random.getstate()
    random.seed(seed)
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, state)
        stack.callback(np.random.set_state, np.random.get_state())
        np.random.seed([seed >> 32, seed & 0xFFFFFFFF])
        yield
