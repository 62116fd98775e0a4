"""A run's progress and warnings, on standard error."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from flowbed.progress import Progress

_SWITCH_NAMES = {"bmv2": "BMv2 (simple_switch_grpc)", "embedded": "the embedded switch"}
_QUIET_S = 5.0


class TerminalProgress(Progress):
    def __init__(self, bar: bool = True, chose_switch: bool = False) -> None:
        self.warnings: list[str] = []
        """Kept for the end, where they are not scrolled away."""
        self._bar = bar
        self._chose_switch = chose_switch
        self._due_s = time.monotonic() + _QUIET_S
        self._shown = False

    def warn(self, texts: Iterable[str]) -> None:
        self.warnings += texts

    def step(self, text: str) -> None:
        """Once it has taken a while: a line that is rewritten in a terminal, or some in a log."""
        if (now_s := time.monotonic()) >= self._due_s:
            terminal = sys.stderr.isatty()
            self._due_s = now_s + (0.2 if terminal else _QUIET_S)
            self._shown = terminal
            print(
                f"\x1b[K{text}\r" if terminal else f"{text}\n", end="", file=sys.stderr, flush=True
            )

    def clear(self) -> None:
        if self._shown:
            print("\x1b[K", end="", file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        print(text, file=sys.stderr)

    @contextlib.contextmanager
    def cells(self, total: int | None) -> Iterator[Callable[[bool], None]]:
        from flowbed.cli.display import counting

        with super().cells(total) as tally, counting("simulating", total) as step:

            def on_done(reused: bool) -> None:
                tally(reused)
                step()

            yield on_done

    @contextlib.contextmanager
    def live(self, switch: str, duration_s: float) -> Iterator[Callable[[dict[str, Any]], None]]:
        from flowbed.cli.display import live_view

        absent = switch == "embedded" and not self._chose_switch
        why = ", since simple_switch_grpc is not installed" if absent else ""
        self.note(f"Running on {_SWITCH_NAMES[switch]}{why}.")
        with live_view(duration_s) if self._bar else super().live(switch, duration_s) as show:
            yield show
