"""Turns flow records into packets, spaced evenly over each record's duration."""

from array import array
from typing import NamedTuple

import numpy as np

from controlplane.flow import TCP, Flow
from flowbed.inputs.traces.builder import MAX_PACKETS, TOO_MANY, TraceBuilder
from flowbed.inputs.traces.trace import KEY, Array, reversed_keys

REPLY_AFTER_S = 0.0005
_CHUNK = 1 << 19
_FIN = 0x01
_ACK = 0x10
_DEFAULT_LENGTH = 100
_DAY_S = 86_400


class FlowRecord(NamedTuple):
    seconds: float
    fraction: float
    duration_s: float
    there: int
    back: int
    """With `there`: its packets."""
    sent: int
    returned: int
    """With `sent`: their bytes."""
    overhead: int
    """What a frame has beyond those."""
    tos: int
    closed: bool


class Expansion:
    def __init__(self, out: TraceBuilder) -> None:
        self._out = out
        self._packets = out.packets
        self._flows = bytearray()
        self._values = array("d")
        out.modelled = True

    def add(self, flow: Flow, record: FlowRecord) -> str:
        """Returns why it is refused, if it is."""
        self._packets += record.there + record.back
        # A sample is drawn from the expanded packets, so even it cannot take any number.
        if self._packets * max(self._out.share, 0.05) > MAX_PACKETS:
            return f"the records so far expand to {TOO_MANY}"
        self._flows += flow
        self._values.extend(record)
        return ""

    def _records(self) -> Array:
        return np.frombuffer(self._values, [(name, float) for name in FlowRecord._fields])

    def unwrap_noon(self) -> bool:
        """For hours from 1 to 12: a day starts after its longest silence. True if any moved."""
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
        """Records whose start is known only to `step_s` are spread over it, in their order."""
        if not self._flows:
            return
        records = self._records()
        keys = np.frombuffer(self._flows, KEY)
        if step_s:
            order = np.argsort(records["seconds"], kind="stable")
            _, first, counts = np.unique(records["seconds"][order], True, return_counts=True)
            place = np.arange(len(order)) - np.repeat(first, counts)
            records["fraction"][order] = place / np.repeat(counts, counts) * step_s
        self._expand(records, keys, False)
        self._expand(records, reversed_keys(keys), True)

    def _expand(self, records: Array, keys: Array, back: bool) -> None:
        counts = records["back" if back else "there"].astype(int)
        ends = np.cumsum(counts)
        for start in range(0, int(ends[-1]), _CHUNK):
            number = np.arange(start, min(start + _CHUNK, ends[-1]))
            which = np.searchsorted(ends, number, "right")
            of = records[which]
            count = counts[which]
            i = number - ends[which] + count
            duration_s = of["duration_s"]
            after_s = duration_s * i / np.maximum(count - 1, 1)
            if back:  # an answer follows its request, and a lone answer to a lone one ends it
                lone = (count == 1) & (of["there"] == 1)
                wait_s = np.minimum(REPLY_AFTER_S * (of["there"] > 0), duration_s)
                after_s = np.where(lone, duration_s, np.maximum(after_s, wait_s))
            size = of["returned" if back else "sent"]
            length = size * (i + 1) // count - size * i // count + of["overhead"]
            length = np.where((size > 0) | (of["overhead"] > 14), length, _DEFAULT_LENGTH)
            ending = (i == count - 1) & (of["closed"] > 0)
            flags = (keys["protocol"][which] == TCP) * (_ACK | _FIN * ending)
            self._out.add(
                of["seconds"], of["fraction"] + after_s, keys[which], length, of["tos"], flags
            )
