"""How a run tells of itself. The command replaces this with what it shows in a terminal."""

import contextlib
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any


def report(step: Callable[[str], None] | None, sent: int, packets: int) -> None:
    if step:
        step(f"simulating: {sent / packets:.0%} of {packets:,} packets")


class Progress:
    def warn(self, texts: Iterable[str]) -> None:
        for text in dict.fromkeys(texts):
            warnings.warn(text, stacklevel=4)

    @contextlib.contextmanager
    def cells(self, total: int | None) -> Iterator[Callable[[bool], None]]:
        """Gives what to call after each cell, with whether it was reused."""
        reused: list[bool] = []
        yield reused.append
        if any(reused):
            text = f"{sum(reused)} of {len(reused)} cells were reused from an earlier sweep"
            self.note(f"{text}; --fresh runs them again")

    def step(self, text: str) -> None:
        """Called often, while reading and simulating."""

    def note(self, text: str) -> None:
        warnings.warn(text, stacklevel=5)

    @contextlib.contextmanager
    def live(self, switch: str, duration_s: float) -> Iterator[Callable[[dict[str, Any]], None]]:
        """Gives what to call with each status of a live run."""
        yield lambda status: None
