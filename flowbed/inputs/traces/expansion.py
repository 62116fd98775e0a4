"""Turns flow records into packets, spaced evenly over each record's duration."""

from array import array
from typing import NamedTuple

import numpy as np

from controlplane.flow import TCP, Flow
from flowbed.inputs.traces.builder import MAX_PACKETS, TOO_MANY, TraceBuilder
from flowbed.inputs.traces.trace import KEY, Array, reversed_keys

REPLY_AFTER_S = 0.0005
"""The first packet in the reverse direction follows the first forward packet by this long."""
_CHUNK = 1 << 19
_FIN = 0x01
_ACK = 0x10
_DEFAULT_LENGTH = 100
_DAY_S = 86_400


class FlowRecord(NamedTuple):
    """The time and counts of one flow record.

    The forward direction is from source to destination.
    """

    seconds: float
    fraction: float
    """The record starts at `seconds + fraction`."""
    duration_s: float
    fwd_packets: int
    rev_packets: int
    fwd_bytes: int
    rev_bytes: int
    overhead: int
    """The number of header bytes per packet that `fwd_bytes` and `rev_bytes` do not include."""
    tos: int
    closed: bool
    """Whether the TCP connection ended, in which case its last packets get a FIN."""


class Expansion:
    """Stores flow records compactly, and adds their packets to a trace in `finish`."""

    def __init__(self, out: TraceBuilder) -> None:
        self._out = out
        self._packets = out.packets
        self._flows = bytearray()
        self._values = array("d")
        out.modelled = True

    def add(self, flow: Flow, record: FlowRecord) -> str:
        """Store a record. Return the reason if the record is refused, or else an empty string."""
        self._packets += record.fwd_packets + record.rev_packets
        # Sampling happens after expansion, so even a sampled trace needs a limit on the work.
        if self._packets * max(self._out.share, 0.05) > MAX_PACKETS:
            return f"the records so far expand to {TOO_MANY}"
        self._flows += flow
        self._values.extend(record)
        return ""

    def _records(self) -> Array:
        return np.frombuffer(self._values, [(name, float) for name in FlowRecord._fields])

    def unwrap_noon(self) -> bool:
        """Correct times from a 12-hour clock without AM or PM, and return whether any moved.

        Each day's times are arranged in a 12-hour circle, and the day's traffic is taken to start
        after the longest gap. For example, 11:00 and 01:00 become 11:00 and 13:00.
        """
        seconds = self._records()["seconds"]
        moved = False
        order = np.argsort(seconds, kind="stable")
        days, firsts = np.unique(seconds[order] // _DAY_S, return_index=True)
        for day, on_it in zip(days, np.split(order, firsts)[1:], strict=True):
            dial_s = seconds[on_it] % (_DAY_S / 2)
            times_s = np.unique(dial_s)
            first_s = times_s[np.diff(times_s, prepend=times_s[-1] - _DAY_S / 2).argmax()]
            unwrapped_s = day * _DAY_S + dial_s + (dial_s < first_s) * _DAY_S / 2
            moved |= bool(np.ptp(unwrapped_s - seconds[on_it]))
            seconds[on_it] = unwrapped_s
        return moved

    def finish(self, step_s: float) -> None:
        """Add the packets of all the records to the trace.

        If start times are known only to `step_s`, the records that share a start are spread evenly
        over that step, in file order.
        """
        if not self._flows:
            return
        records = self._records()
        keys = np.frombuffer(self._flows, KEY)
        if step_s:
            order = np.argsort(records["seconds"], kind="stable")
            _, first, counts = np.unique(records["seconds"][order], True, return_counts=True)
            rank = np.arange(len(order)) - np.repeat(first, counts)
            records["fraction"][order] = rank / np.repeat(counts, counts) * step_s
        self._expand(records, keys, False)
        self._expand(records, reversed_keys(keys), True)

    def _expand(self, records: Array, keys: Array, reverse: bool) -> None:
        """Add the packets of one direction of every record."""
        counts = records["rev_packets" if reverse else "fwd_packets"].astype(int)
        ends = np.cumsum(counts)
        for start in range(0, int(ends[-1]), _CHUNK):
            number = np.arange(start, min(start + _CHUNK, ends[-1]))
            which = np.searchsorted(ends, number, "right")
            record = records[which]
            count = counts[which]
            i = number - ends[which] + count
            duration_s = record["duration_s"]
            after_s = duration_s * i / np.maximum(count - 1, 1)
            # A reply is sent after its request. If the record has just one packet in each
            # direction, the reply is sent at the record's end.
            if reverse:
                lone = (count == 1) & (record["fwd_packets"] == 1)
                wait_s = np.minimum(REPLY_AFTER_S * (record["fwd_packets"] > 0), duration_s)
                after_s = np.where(lone, duration_s, np.maximum(after_s, wait_s))
            size = record["rev_bytes" if reverse else "fwd_bytes"]
            length = size * (i + 1) // count - size * i // count + record["overhead"]
            length = np.where((size > 0) | (record["overhead"] > 14), length, _DEFAULT_LENGTH)
            ending = (i == count - 1) & (record["closed"] > 0)
            flags = (keys["protocol"][which] == TCP) * (_ACK | _FIN * ending)
            self._out.add(
                record["seconds"],
                record["fraction"] + after_s,
                keys[which],
                length,
                record["tos"],
                flags,
            )
