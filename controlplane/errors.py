"""The two kinds of failure that reach a user as a message, never as a traceback."""

import difflib
import traceback
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause."""


class RunError(Exception):
    """A run that could not be completed."""

    result: Any = None
    """What had been measured by then, if anything."""


def explain(error: BaseException) -> str:
    """A user's exception in one line, with the innermost place in the file that was called."""
    frames = traceback.extract_tb(error.__traceback__)
    if len(frames) < 2:  # the call itself failed, as with too few parameters
        return f"{type(error).__name__}: {error}"
    frame = [inner for inner in frames if inner.filename == frames[1].filename][-1]
    return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"


def suggest(name: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown name: the nearest known one, or a list of them."""
    names = list(known)
    if close := difflib.get_close_matches(name, names, n=1):
        return f"did you mean {close[0]!r}?"
    if not names:
        return "there are none"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
