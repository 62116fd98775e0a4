"""`--events`: writes a CSV row for each of the controller's events as it happens."""

import contextlib
import math
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from typing import TextIO

from controlplane.errors import InputError, RunError
from controlplane.flow import DST, SRC, Flow, ip_of
from controlplane.key import KeyShape
from controlplane.megaflow import Megaflow
from flowbed.results.result import FORMULA_STARTS

HEADER = "time_s,switch,event,reason,src,dst,protocol,src_port,dst_port,timeout_s"
MASK_HEADER = ",src_mask,dst_mask,protocol_mask,src_port_mask,dst_port_mask"
LAST_HEADER = ",class,load"


@lru_cache(maxsize=1 << 16)
def _address(packed: bytes) -> str:
    return str(ip_of(packed))


def _mask_fields(flow: Flow) -> str:
    """Return the extra CSV fields of a wildcard match, or nothing for an exact match."""
    if not isinstance(flow, Megaflow):
        return ""
    mask = flow.mask
    return f",{mask.src},{mask.dst},{mask.protocol},{mask.src_port},{mask.dst_port}"


def _text_field(text: str) -> str:
    """Return a CSV field for a text that may hold a user's name for a mode or a group."""
    if text.startswith(FORMULA_STARTS):
        text = f"'{text}"
    if any(character in text for character in ',"\r\n'):
        return '"' + text.replace('"', '""') + '"'
    return text


class EventLog:
    """The callback for the events of flows, with `announce` for the other events.

    Rows are buffered until a flush.
    """

    def __init__(self, path: Path, file: TextIO, wildcard: bool) -> None:
        self._no_flow = "," * (7 + wildcard * MASK_HEADER.count(","))
        """The empty fields between `reason` and `load`, in a row that has no flow."""
        self._path = path
        self._file = file

    def __call__(
        self,
        now_s: float,
        switch: str,
        event: str,
        reason: str,
        flow: Flow,
        timeout_s: float | None,
        class_name: str,
        load: float,
    ) -> None:
        timeout = "" if timeout_s is None or timeout_s == math.inf else timeout_s
        try:  # No field needs quoting, because a switch's name has only letters, digits and _.
            self._file.write(
                f"{now_s:.6f},{switch},{event},{reason},{_address(flow[SRC])},"
                f"{_address(flow[DST])},{flow.protocol},{flow.src_port},{flow.dst_port},{timeout}"
                f"{_mask_fields(flow)},{class_name},{load:.6g}\n"
            )
        except OSError as error:
            raise self._failure(error) from None

    def announce(
        self, now_s: float, switch: str, event: str, reason: str, load: float | None
    ) -> None:
        """Write the row of an event that has no flow."""
        load_field = "" if load is None else f"{load:.6g}"
        try:
            self._file.write(
                f"{now_s:.6f},{switch},{event},{_text_field(reason)}{self._no_flow},{load_field}\n"
            )
        except OSError as error:
            raise self._failure(error) from None

    def flush(self) -> None:
        try:
            self._file.flush()
        except OSError as error:
            raise self._failure(error) from None

    def close(self) -> None:
        try:
            self._file.close()
        except OSError as error:
            raise self._failure(error) from None

    def _failure(self, error: OSError) -> RunError:
        return RunError(f"{self._path}: cannot write: {error.strerror}")


@contextlib.contextmanager
def event_log(path: Path | None, key: KeyShape) -> Iterator[EventLog | None]:
    """Open the event log at `path` and write its header. Without a path, yield None."""
    if path is None:
        yield None
        return
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("w", encoding="utf-8", errors="backslashreplace")
        print(HEADER + MASK_HEADER * key.wildcard + LAST_HEADER, file=file, flush=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
    with contextlib.closing(EventLog(path, file, key.wildcard)) as log:
        yield log
