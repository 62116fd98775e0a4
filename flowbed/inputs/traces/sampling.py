"""Samples traffic by rule: a hash picks a fraction of the rules, and all their packets are kept.

The caching literature calls this spatial sampling.
"""

from typing import NamedTuple

import numpy as np

from controlplane.flow import Flow
from controlplane.key import KeyShape
from flowbed.inputs.traces.trace import KEY, Array, Packets, keys_of

_ONES = (1 << 64) - 1


def _mix(value: Array) -> Array:
    """Scramble 64-bit values with the finaliser of SplitMix64."""
    value = (value ^ value >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ value >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return np.asarray(value ^ value >> np.uint64(31))


def _mask(bits: int) -> np.uint64:
    """Return a 64-bit prefix mask. `bits` is clamped to the range from 0 to 64."""
    return np.uint64(_ONES << 64 - min(max(bits, 0), 64) & _ONES)


class Sampler(NamedTuple):
    """Selects a `fraction` of the flows by hashing the fields that the rule key `shape` matches."""

    fraction: float
    seed: int
    shape: KeyShape

    def hashes(self, keys: Array) -> Array:
        """Hash each flow.

        Flows that one rule covers get the same hash. If the rule key treats source and destination
        alike, a flow and its reverse flow also get the same hash.
        """
        if not len(keys):
            return np.zeros(0, np.uint64)
        shape = self.shape
        keys = np.ascontiguousarray(keys)
        words = np.ndarray((len(keys), 4), ">u8", keys, strides=(KEY.itemsize, 8)).astype(np.uint64)
        salt = _mix(np.array([self.seed + 1], np.uint64))
        ports = keys["ports"].astype(np.uint64)
        ends = []
        for i, port in enumerate((ports >> np.uint64(16), ports & np.uint64(0xFFFF))):
            high = words[:, 2 * i]
            low = words[:, 2 * i + 1]
            if not shape.whole_addresses:
                four = (high == 0) & (low >> np.uint64(32) == 0xFFFF)
                high = high & np.where(four, _mask(shape.ipv4[i]), _mask(shape.ipv6[i]))
                low = low & np.where(four, _mask(shape.ipv4[i] - 64), _mask(shape.ipv6[i] - 64))
            port = port >> np.uint64(16 - shape.transport[1 + i])
            ends.append(_mix(_mix(_mix(high + salt) + low) + port))
        protocol = keys["protocol"].astype(np.uint64) >> np.uint64(8 - shape.transport.protocol)
        return _mix(ends[0] + (ends[1] if shape.reversible else _mix(ends[1])) + protocol)

    def keeps(self, keys: Array) -> Array:
        """Return whether each flow is in the sample."""
        return self.hashes(keys) <= np.uint64(min(int(self.fraction * 2**64), _ONES))

    def thin(self, packets: Packets, flows: list[Flow]) -> tuple[Packets, Array]:
        """Return the sampled packets with their flows renumbered, and each flow's old number."""
        keep = self.keeps(keys_of(flows))
        kept = packets.take(keep[packets.flow])
        numbers = (np.cumsum(keep) - 1).astype(np.int32)
        return kept._replace(flow=numbers[kept.flow]), np.flatnonzero(keep)
