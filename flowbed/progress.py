"""The hooks through which a run reports its progress and its warnings."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any


def report(step: Callable[[str], None] | None, sent: int, packets: int) -> None:
    """Call `step`, if given, with a line that says what share of the packets has been simulated."""
    if step:
        step(f"simulating: {sent / packets:.0%} of {packets:,} packets")


class Progress:
    """Receives a run's progress and warnings.

    The Python API uses this base class, which issues Python warnings and shows no progress. The
    `flowbed` command uses a subclass that writes to the terminal.
    """

    def warn(self, texts: Iterable[str]) -> None:
        """Report each distinct warning once."""
        for text in dict.fromkeys(texts):
            warnings.warn(text, stacklevel=4)

    @contextlib.contextmanager
    def jobs(self, total: int | None) -> Iterator[Callable[[bool], None]]:
        """Yield a function to call after each job of a sweep.

        The function's argument says whether the job's result was reused from an earlier sweep.
        `total` is None if the number of jobs is not known in advance.
        """
        reused: list[bool] = []
        yield reused.append
        if any(reused):
            text = f"{sum(reused)} of {len(reused)} simulations were reused from an earlier sweep"
            self.note(f"{text}; --fresh runs them again")

    def step(self, text: str) -> None:
        """Receive a line of progress. Trace readers and the simulator call this method often."""

    def note(self, text: str) -> None:
        """Tell the user something that is not a warning about the result."""
        warnings.warn(text, stacklevel=5)

    @contextlib.contextmanager
    def live(self, switch: str, duration_s: float) -> Iterator[Callable[[dict[str, Any]], None]]:
        """Yield a function to call with each status report of a live run."""
        yield lambda status: None
