"""The control socket of a live run, through which other processes inspect and steer the run.

`flowbed rules`, `flowbed status`, the Mininet prompt and `flowbed.testbed` are its clients. A
client sends one line of JSON, `[request, *arguments]`, and gets one JSON object back. The socket is
in the run's private folder, so only the run's own user can reach it.
"""

import asyncio
import contextlib
import json
import socket
from collections.abc import AsyncIterator, Awaitable, Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from controlplane.errors import InputError, RunError

SOCKET = "control-"
"""No switch's name has a hyphen, so this file name cannot clash with a switch's socket."""
TIMEOUT_S = 120

Handlers = Mapping[str, Callable[..., Awaitable[object]]]
"""A function for each request, by name. An InputError or RunError is raised again in the client."""


async def _respond(
    handlers: Handlers, reader: asyncio.StreamReader, writer: asyncio.StreamWriter
) -> None:
    with contextlib.closing(writer), contextlib.suppress(ConnectionError):
        if not (line := await reader.readline()):
            return
        request, *arguments = json.loads(line)
        response: dict[str, object]
        try:
            response = {"value": await handlers[request](*arguments)}
        except (InputError, RunError) as error:
            response = {"error": str(error), "bad_input": isinstance(error, InputError)}
        writer.write(json.dumps(response).encode())
        await writer.drain()


@contextlib.asynccontextmanager
async def serving(folder: Path, handlers: Handlers) -> AsyncIterator[None]:
    """Serve the requests of `ask` for the duration of the block."""
    server = await asyncio.start_unix_server(partial(_respond, handlers), folder / SOCKET)
    with contextlib.closing(server):
        yield


def ask(folder: Path, request: str, *arguments: object, timeout_s: float | None = TIMEOUT_S) -> Any:
    """Send a request to the run in `folder`, and return the run's response."""
    try:
        with socket.socket(socket.AF_UNIX) as connection:
            connection.settimeout(timeout_s)
            connection.connect(str(folder / SOCKET))
            connection.sendall(json.dumps([request, *arguments]).encode() + b"\n")
            with connection.makefile("rb") as file:
                response = json.load(file)
    except (OSError, ValueError):
        raise RunError("the testbed does not respond; has the run ended?") from None
    if "error" in response:
        raise (InputError if response["bad_input"] else RunError)(response["error"])
    return response["value"]
