"""Reads a ClassBench trace as traffic. It has a packet's header on each line, and no times."""

import itertools
from collections.abc import Iterator
from typing import IO

import numpy as np

from controlplane.errors import InputError
from controlplane.flow import TCP, UDP, Flow, is_ipv4
from flowbed.inputs.classbench import HEADER, parse_header
from flowbed.inputs.traces.builder import TraceBuilder
from flowbed.inputs.traces.reading import Reading
from flowbed.inputs.traces.tables.layouts.delimited import lines_of
from flowbed.inputs.traces.tables.packetlist import DEFAULT_LENGTH
from flowbed.inputs.traces.trace import keys_of

NAME = "classbench"
DEFAULT_RATE_PPS = 1000.0
_CHUNK_ROWS = 100_000


def _content(line: str) -> str:
    return line.partition("#")[0].strip()


def are_headers(start: str) -> bool:
    lines = map(_content, start[:4096].splitlines())
    return parse_header(next(filter(None, lines), "")) is not None


def _flows(lines: Iterator[str], out: TraceBuilder) -> Iterator[Flow]:
    portless = 0
    for number, line in enumerate(map(_content, lines), 1):
        if not line:
            continue
        if (header := parse_header(line)) is None:
            raise InputError(f"{out.name}, line {number}: a ClassBench trace has {HEADER}")
        src, dst, protocol, src_port, dst_port = header
        if is_ipv4(src) != is_ipv4(dst):
            raise InputError(f"{out.name}, line {number}: it needs two IPv4 or two IPv6 addresses")
        if protocol not in (TCP, UDP):
            portless += bool(src_port or dst_port)
            src_port = dst_port = 0
        yield Flow.of(src, dst, protocol, src_port, dst_port)
    if portless:
        out.warn(f"{portless:,} headers are neither TCP nor UDP, so their ports are taken as 0")


def read_headers(text: IO[str], out: TraceBuilder) -> str:
    """Returns the format's name."""
    out.refuse_options_for_captures()
    rate_pps = out.options.rate_pps or DEFAULT_RATE_PPS
    out.paced = True
    if not out.options.rate_pps:
        out.warn(
            f"a ClassBench trace has no times, so it is sent at {rate_pps:,g} packets a second; "
            "choose with --set read.rate_pps=N"
        )
    for name in out.options.for_tables():
        out.warn(f"read.{name} has no effect on a ClassBench trace")
    flows = _flows(lines_of(text, out.name), out)
    while chunk := list(itertools.islice(flows, _CHUNK_ROWS)):
        times_s = np.arange(out.frames, out.frames + len(chunk)) / rate_pps
        out.frames += len(chunk)
        out.add(times_s // 1, times_s % 1, keys_of(chunk), DEFAULT_LENGTH, 0, 0)
    roles = "src", "dst", "src_port", "dst_port", "protocol"
    columns = {role: str(number) for number, role in enumerate(roles, 1)}
    out.reading = out.reading or Reading("ClassBench", "a packet's header", columns)
    return NAME
