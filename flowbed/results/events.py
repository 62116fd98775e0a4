"""`--events`: a CSV row for each miss, install, bypass and removal, written as it happens."""

import contextlib
import math
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path

from controlplane.context import Log
from controlplane.errors import InputError, RunError
from controlplane.flow import DST, SRC, Flow, ip_of
from controlplane.key import Shape
from controlplane.region import Region

HEADINGS = "time_s,switch,event,reason,src,dst,protocol,src_port,dst_port,timeout_s"
MASK_HEADINGS = ",src_mask,dst_mask,protocol_mask,src_port_mask,dst_port_mask"


@lru_cache(maxsize=1 << 16)
def _address(packed: bytes) -> str:
    return str(ip_of(packed))


def _mask_cells(flow: Flow) -> str:
    if not isinstance(flow, Region):
        return ""
    mask = flow.mask
    return f",{mask.src},{mask.dst},{mask.protocol},{mask.src_port},{mask.dst_port}"


@contextlib.contextmanager
def event_log(path: Path | None, key: Shape) -> Iterator[Log | None]:
    if path is None:
        yield None
        return

    def log(
        now_s: float, switch: str, event: str, reason: str, flow: Flow, timeout_s: float | None
    ) -> None:
        timeout = "" if timeout_s is None or timeout_s == math.inf else timeout_s
        try:  # no cell needs quoting: a switch's name is only letters, digits and _
            file.write(
                f"{now_s:.6f},{switch},{event},{reason},{_address(flow[SRC])},"
                f"{_address(flow[DST])},{flow.protocol},{flow.src_port},{flow.dst_port},{timeout}"
                f"{_mask_cells(flow)}\n"
            )
        except OSError as error:
            raise RunError(f"{path}: cannot write: {error.strerror}") from None

    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        file = path.open("w")
        print(HEADINGS + MASK_HEADINGS * key.wildcard, file=file, flush=True)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
    try:
        yield log
    finally:
        try:
            file.close()
        except OSError as error:
            raise RunError(f"{path}: cannot write: {error.strerror}") from None
