"""Records how a sweep was asked for, so that its report can give the command that repeats it."""

import json
import os
import shlex
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from controlplane.errors import InputError
from flowbed.flags import FLAGS
from flowbed.inputs.textfile import parse_document, write_atomically
from flowbed.scenario.builder import listed, plain

_FILE = ".sweep.json"
_LEFT_OUT = "metric", "out", "progress", "workers", "scheduler", "fresh"
"""The arguments that change no result. The metrics are recorded separately."""


class Request(NamedTuple):
    """The command or Python call of a sweep, without its metrics, and the values of `--metric`."""

    command: str = ""
    metrics: Sequence[str] = ()

    def with_metrics(self, metrics: Sequence[str]) -> str:
        """Return the command or call that repeats the sweep and judges it by these metrics."""
        if not (self.command and metrics):
            return self.command
        if self.command.startswith("flowbed."):
            return f"{self.command[:-1]}, metric={list(metrics)!r})"
        return " ".join([self.command, *(f"--metric {shlex.quote(each)}" for each in metrics)])

    def save(self, folder: Path) -> None:
        write_atomically(folder / _FILE, json.dumps(self._asdict()) + "\n")


def saved_request(folder: Path) -> Request:
    """Return the request saved in a folder, or an empty one if the folder has none."""
    path = folder / _FILE
    try:
        request = Request(**json.loads(path.read_bytes()))
        if all(isinstance(text, str) for text in (request.command, *request.metrics)):
            return request
    except FileNotFoundError:
        return Request()
    except (OSError, ValueError, TypeError, RecursionError):
        pass
    raise InputError(f"{path}: cannot read the sweep's command and metrics; remove this file")


class _NoCommandError(Exception):
    """An argument, such as a `Policy` instance, cannot be written on a command line."""


def _word(value: Any) -> str:
    if isinstance(value, os.PathLike):
        return os.fsdecode(value)
    if isinstance(value, str | int | float) or hasattr(value, "dtype"):
        return str(plain(value))
    raise _NoCommandError


def _values_text(values: Sequence[Any]) -> str:
    """Write values with commas between them. Texts are quoted if YAML would misread one."""
    words = (v if isinstance(v, str) else json.dumps(v) for v in values)
    text = ",".join(words)
    try:
        if parse_document(f"[{text}]", "") == values:
            return text
    except InputError:
        pass
    return ",".join(map(json.dumps, values))


def _each(value: Any) -> list[Any]:
    if isinstance(value, Iterator):  # The sweep has already consumed the values.
        raise _NoCommandError
    return listed(value)


def _flag_values(name: str, value: Any) -> Iterator[str]:
    """Yield the text for each use of a flag."""
    if not isinstance(value, Mapping):
        yield from map(_word, _each(value))
    elif name == "policy":
        raise _NoCommandError
    else:
        for option, own in value.items():
            values = [own] if name in ("set", "limit") else _each(own)
            yield f"{option}={_values_text(plain(values))}"


def _words(arguments: Mapping[str, Any]) -> Iterator[str]:
    for name, value in arguments.items():
        flag = f"--{name.replace('_', '-')}"
        if name == "scenario":
            yield _word(value)
        elif isinstance(value, bool):
            yield from [flag] if value else ["--set", f"{FLAGS[name].option}=false"]
        else:
            for text in _flag_values(name, value):
                yield from [f"{flag}={text}"] if text.startswith("-") else [flag, text]


def command_of(function: str, arguments: Mapping[str, Any]) -> str:
    """Return the shell command that equals a call of the API, or else the call itself."""
    given = {
        name: value
        for name, value in arguments.items()
        if name not in _LEFT_OUT and value is not None
    }
    try:
        return shlex.join(["flowbed", function, *_words(given)])
    except _NoCommandError:
        keywords = (f"{name}={value!r}" for name, value in given.items())
        return f"flowbed.{function}({', '.join(keywords)})"
