"""Shows a run as it happens, for `flowbed run` and `flowbed status --watch`.

A terminal gets the panels that `dashboard.py` draws, and a pipe or a log gets plain lines.
"""

import contextlib
import locale
import math
import os
import shutil
import signal
import sys
import tempfile
import textwrap
import threading
import time
from collections.abc import Callable, Iterator
from operator import itemgetter
from typing import TextIO

from rich.console import Console
from rich.control import Control

from flowbed.cli.dashboard import Status, event_text, render, status_phrases
from flowbed.results.summary.tables import printable

REDRAW_S = 0.5
"""The least time between two frames."""


class _PlainLines:
    """Writes a line of numbers every few seconds, and a line for each notable event."""

    EVENTS_PER_INTERVAL = 5

    def __init__(self, file: TextIO, caption: str, events_only: bool) -> None:
        self._file = file
        self._caption = caption
        self._events_only = events_only
        self._serial = 0
        self._interval = 0
        self._kinds_in_interval: list[str] = []
        self._omitted = 0

    def show(self, status: Status) -> None:
        view = status["view"]
        if self._caption:
            self._write(textwrap.fill(printable(self._caption), 80))
            self._caption = ""
        for entry in sorted(view["feed"], key=itemgetter("serial")):
            if entry["serial"] > self._serial:
                self._serial = entry["serial"]
                self._show_event(entry["first"])
        interval_s = 2 if (view["duration_s"] or math.inf) <= 20 else 5
        if (interval := int(status["time_s"] // interval_s)) > self._interval:
            self._interval = interval
            self._kinds_in_interval.clear()
            omitted = [f"(events left out: {self._omitted:,})"] * bool(self._omitted)
            self._omitted = 0
            if not self._events_only:
                self._write(
                    "  ".join([f"{status['time_s']:5.1f} s", *status_phrases(status), *omitted])
                )

    def _show_event(self, entry: Status) -> None:
        kind = entry["event"]
        # At a prompt, the starting mode is no news, and the user has changed the link.
        if self._events_only and (
            kind in ("batch", "link", "full", "cache") or not entry["time_s"]
        ):
            return
        shown = self._kinds_in_interval
        if kind in shown and (self._events_only or len(shown) >= self.EVENTS_PER_INTERVAL):
            self._omitted += 1
        else:
            shown.append(kind)
            self._write(f"{entry['time_s']:5.1f} s  {event_text(entry)}")

    def _write(self, line: str) -> None:
        with contextlib.suppress(OSError):  # The run goes on if nothing reads its log any more.
            print(line, file=self._file, flush=True)


class _FullScreen:
    """Draws on the terminal's alternate screen, which leaves the scrollback as it was."""

    def __init__(self, file: TextIO, caption: str) -> None:
        self._console = Console(file=file, markup=False, highlight=False, emoji=False)
        self._descriptor = file.fileno()
        self._caption = caption
        # In the C locale Python writes UTF-8, although the terminal may not understand it.
        encodings = file.encoding, locale.getencoding()
        self._ascii_only = not all(name.lower().startswith("utf") for name in encodings)
        self._drawn: tuple[Status, int, int] | None = None
        self._drawn_s = -math.inf

    def show(self, status: Status) -> None:
        with contextlib.suppress(OSError):  # The terminal may be gone.
            width, height = os.get_terminal_size(self._descriptor)
            wanted = status, width or 80, height or 24
            if wanted != self._drawn and time.monotonic() >= self._drawn_s + REDRAW_S:
                self._drawn_s = time.monotonic()
                if _in_foreground(self._descriptor):
                    self._draw(*wanted)

    def _draw(self, status: Status, width: int, height: int) -> None:
        console = self._console
        console.size = width, height
        frame = render(status, width, height, self._caption, self._ascii_only)
        entering = self._drawn is None
        self._drawn = status, width, height
        with console:  # One write for the whole frame avoids flicker.
            if entering:
                console.control(Control.alt_screen(True), Control.show_cursor(False))
            console.control(Control.home())
            console.print(frame, end="", soft_wrap=True)

    def leave(self) -> None:
        """Give the terminal its normal screen and its cursor back."""
        if self._drawn is not None:
            # This bypasses Rich, whose buffer may hold half a frame after an interrupt.
            codes = f"\x1b[0m{Control.alt_screen(False)}{Control.show_cursor(True)}"
            with contextlib.suppress(OSError):
                os.write(self._descriptor, codes.encode())
            self._drawn = None

    def suspend(self, *_: object) -> None:
        """Handle Ctrl-Z. The view returns when the job is in the foreground again."""
        self.leave()
        os.kill(os.getpid(), signal.SIGSTOP)


def _in_foreground(descriptor: int) -> bool:
    try:
        return os.tcgetpgrp(descriptor) == os.getpgrp()
    except OSError:  # The terminal does no job control for this process.
        return True


def _can_redraw() -> bool:
    """Return whether standard error is a terminal that the view may take over."""
    dumb = os.environ.get("TERM", "dumb").lower() in ("dumb", "unknown", "")
    return sys.stderr.isatty() and os.isatty(2) and not dumb and _in_foreground(2)


@contextlib.contextmanager
def _other_output_held() -> Iterator[TextIO]:
    """Yield the terminal, and hold back all other output to standard error until the block ends.

    The next frame would otherwise erase that output, such as what a user's policy prints.
    """
    sys.stderr.flush()
    with (
        tempfile.TemporaryFile() as held,
        open(os.dup(2), "w", encoding=sys.stderr.encoding, errors="replace") as terminal,
    ):
        try:
            os.dup2(held.fileno(), 2)
            yield terminal
        finally:
            sys.stderr.flush()
            os.dup2(terminal.fileno(), 2)
            held.seek(0)
            with contextlib.suppress(OSError):
                shutil.copyfileobj(held, terminal.buffer)


@contextlib.contextmanager
def live_view(caption: str = "", events_only: bool = False) -> Iterator[Callable[[Status], None]]:
    """Yield a function that shows a status on standard error. Call it a few times a second.

    A terminal gets the full view, and anything else gets plain lines. With `events_only`, there is
    just a plain line for a few notable events, so that a prompt in the same terminal stays usable.
    """
    if events_only or not _can_redraw():
        yield _PlainLines(sys.stderr, caption, events_only).show
        return
    with _other_output_held() as terminal, contextlib.ExitStack() as stack:
        screen = _FullScreen(terminal, caption)
        if threading.current_thread() is threading.main_thread():
            on_stop = signal.signal(signal.SIGTSTP, screen.suspend)
            stack.callback(signal.signal, signal.SIGTSTP, on_stop)
            on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
            stack.callback(signal.signal, signal.SIGTERM, on_terminate)
        stack.callback(screen.leave)
        yield screen.show
