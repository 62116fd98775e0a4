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
    """Shows the progress of a command, and collects its warnings.

    `bar` says whether a live run shows the live view, which would disturb a prompt. `chose_switch`
    says whether the user named the switch, in which case there is no need to explain the choice.
    `caption` says what to watch for, and the live view shows it at its top.
    """

    def __init__(self, bar: bool = True, chose_switch: bool = False, caption: str = "") -> None:
        self.warnings: list[str] = []
        """The warnings, which the command prints last so that they do not scroll out of sight."""
        self._show_view = bar
        self._caption = caption
        self._chose_switch = chose_switch
        self._next_step_s = time.monotonic() + _QUIET_S
        self._line_shown = False

    def warn(self, texts: Iterable[str]) -> None:
        self.warnings += texts

    def step(self, text: str) -> None:
        """Show a line of progress, once the command has run for a few seconds.

        In a terminal the line is rewritten in place. A log gets a new line every few seconds.
        """
        if (now_s := time.monotonic()) >= self._next_step_s:
            terminal = sys.stderr.isatty()
            self._next_step_s = now_s + (0.2 if terminal else _QUIET_S)
            self._line_shown = terminal
            print(
                f"\x1b[K{text}\r" if terminal else f"{text}\n", end="", file=sys.stderr, flush=True
            )

    def clear(self) -> None:
        """Erase the line that `step` left in the terminal."""
        if self._line_shown:
            print("\x1b[K", end="", file=sys.stderr, flush=True)

    def note(self, text: str) -> None:
        print(text, file=sys.stderr)

    @contextlib.contextmanager
    def jobs(self, total: int | None) -> Iterator[Callable[[bool], None]]:
        from flowbed.cli.display import counting

        with super().jobs(total) as record, counting("simulating", total) as step:

            def on_done(reused: bool) -> None:
                record(reused)
                step()

            yield on_done

    @contextlib.contextmanager
    def live(self, switch: str, duration_s: float) -> Iterator[Callable[[dict[str, Any]], None]]:
        from flowbed.cli.liveview import live_view

        absent = switch == "embedded" and not self._chose_switch
        why = ", since simple_switch_grpc is not installed" if absent else ""
        self.note(f"Running on {_SWITCH_NAMES[switch]}{why}.")
        with live_view(self._caption, events_only=not self._show_view) as show:
            yield show
