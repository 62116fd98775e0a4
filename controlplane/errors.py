"""The two exceptions that a user sees as a message, and helpers that word such messages.

Neither exception is ever shown as a traceback.
"""

import difflib
import traceback
from collections.abc import Iterable
from typing import Any


class InputError(ValueError):
    """The user's input is invalid. The message names the file, the place and the cause."""


class MissingDigestError(InputError):
    """A policy listens to a digest that this run cannot give it."""


class RunError(Exception):
    """A run started but could not be completed."""

    result: Any = None
    """The partial result that was measured before the failure, or None."""


def explain(error: BaseException) -> str:
    """Describe an exception from a user's code in one line.

    The description ends with the file and line of the traceback's last frame in the user's file.
    """
    frames = traceback.extract_tb(error.__traceback__)
    if len(frames) < 2:  # The call itself failed, for example because of a missing parameter.
        return f"{type(error).__name__}: {error}"
    frame = [inner for inner in frames if inner.filename == frames[1].filename][-1]
    return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"


def suggest(name: str, known: Iterable[str]) -> str:
    """Return a hint for an unknown name: the most similar known name, or else a list of them."""
    names = list(known)
    if close := difflib.get_close_matches(name, names, n=1):
        return f"did you mean {close[0]!r}?"
    if not names:
        return "there are none"
    return "choose from " + ", ".join(names[:20]) + (", ..." if len(names) > 20 else "")
