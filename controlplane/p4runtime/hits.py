"""Reads rules' last-hit times from a switch's `last_hit` register, through the CPU port.

Each rule has a slot, which is its index in that register. A query is a packet-out with 32 slot
numbers, followed by a sequence number. The switch replaces each slot number with the time of that
slot's last hit, and returns the packet as a packet-in.
"""

import asyncio
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

SLOTS = 32
"""The number of slots in one query, as in p4src/ageing.p4."""
_ELEMENT_BYTES = 6
_MAX_IN_FLIGHT = 8
"""The limit on queries in flight. Queries and table misses share the switch's 64-packet queue."""
_RETRY_S = 0.5
_TRIES = 5


class HitTimes(NamedTuple):
    """The time of a read and the last-hit times that it found, all by the switch's clock."""

    read_s: float
    hits_s: list[float]
    """The time for each slot, or minus infinity if the slot was never hit."""


class HitReader:
    """Sends one switch's queries, matches the responses to them, and resends lost queries."""

    def __init__(self, send: Callable[[list[bytes]], None], slow: float) -> None:
        """Times are divided by `slow`, the factor by which the run is slowed down."""
        self._send = send
        self._us_per_s = 1e6 * slow
        self._waiting: dict[bytes, asyncio.Future[bytes]] = {}
        self._queries = self._read_us = 0
        self._lock = asyncio.Lock()

    def on_response(self, payload: bytes, time_us: int) -> None:
        """Match a response to its query, by the sequence number that follows the times."""
        response = self._waiting.get(payload[SLOTS * _ELEMENT_BYTES :])
        if response and not response.done():
            response.set_result(payload)
            self._read_us = time_us

    async def read(self, slots: Sequence[int]) -> HitTimes:
        """Return the last-hit times of these slots. Raises TimeoutError if the switch is silent."""
        hits_us: list[int] = []
        async with self._lock:
            for start in range(0, len(slots) or 1, SLOTS * _MAX_IN_FLIGHT):
                hits_us += await self._query(slots[start : start + SLOTS * _MAX_IN_FLIGHT])
        hits_s = [us / self._us_per_s if us else -math.inf for us in hits_us[: len(slots)]]
        return HitTimes(self._read_us / self._us_per_s, hits_s)

    async def _query(self, slots: Sequence[int]) -> list[int]:
        """Send a batch of queries, and return the times in microseconds, 32 for each query."""
        queries = []
        self._waiting = {}
        for start in range(0, len(slots) or 1, SLOTS):
            self._queries += 1
            sequence_number = self._queries.to_bytes(8)
            elements = b"".join(
                [slot.to_bytes(_ELEMENT_BYTES) for slot in slots[start : start + SLOTS]]
            )
            queries.append(elements.ljust(SLOTS * _ELEMENT_BYTES, b"\0") + sequence_number)
            self._waiting[sequence_number] = asyncio.get_running_loop().create_future()
        responses = list(self._waiting.values())
        for _ in range(_TRIES):
            self._send(
                [q for q, response in zip(queries, responses, strict=True) if not response.done()]
            )
            _, unanswered = await asyncio.wait(responses, timeout=_RETRY_S)
            if not unanswered:
                return [
                    int.from_bytes(payload[offset : offset + _ELEMENT_BYTES])
                    for payload in (response.result() for response in responses)
                    for offset in range(0, SLOTS * _ELEMENT_BYTES, _ELEMENT_BYTES)
                ]
        raise TimeoutError("the switch sends no packet-ins from its CPU port")
