"""Reads the times of rules' last hits from a switch's register, through the CPU port."""

import asyncio
import math
import time
from collections.abc import Callable, Sequence

SLOTS = 32
"""In one query, as in p4src/ageing.p4."""
_CELL_BYTES = 6
_AT_ONCE = 8  # queries, which share a queue of 64 with the misses
_RETRY_S, _TRIES = 0.5, 5
_OFFSET_WINDOW_S = 5.0


class SwitchTime:
    """Turns a switch's timestamps into the monotonic clock's, by its quickest recent message."""

    def __init__(self) -> None:
        self._offset_s = self._next_offset_s = math.inf
        self._renew_s = 0.0

    def heard(self, time_us: int) -> float:
        """Learn from a message that has just come, and return when it was stamped."""
        now_s = time.monotonic()
        offset_s = now_s - time_us / 1e6
        if offset_s < self._next_offset_s:
            self._next_offset_s = offset_s
            self._offset_s = min(self._offset_s, offset_s)
        if now_s > self._renew_s:  # two machines' clocks drift
            self._offset_s, self._next_offset_s = self._next_offset_s, offset_s
            self._renew_s = now_s + _OFFSET_WINDOW_S
        return time_us / 1e6 + self._offset_s

    def monotonic_s(self, time_us: int) -> float:
        return time_us / 1e6 + self._offset_s if time_us else -math.inf


class Hits:
    def __init__(self, send: Callable[[list[bytes]], None]) -> None:
        self.time = SwitchTime()
        self._send = send
        self._waiting: dict[bytes, asyncio.Future[bytes]] = {}
        self._queries = 0
        self._turn = asyncio.Lock()

    def on_answer(self, payload: bytes) -> None:
        """The query's number follows the cells, and comes back untouched."""
        answer = self._waiting.get(payload[SLOTS * _CELL_BYTES :])
        if answer and not answer.done():
            answer.set_result(payload)

    async def read(self, slots: Sequence[int]) -> list[float]:
        """When each slot was last hit, by the monotonic clock. Raises TimeoutError."""
        times_s: list[float] = []
        for start in range(0, len(slots), SLOTS * _AT_ONCE):
            async with self._turn:
                times_s += await self._ask(slots[start : start + SLOTS * _AT_ONCE])
        return times_s[: len(slots)]

    async def _ask(self, slots: Sequence[int]) -> list[float]:
        queries, self._waiting = [], {}
        for start in range(0, len(slots), SLOTS):
            self._queries += 1
            number = self._queries.to_bytes(8)
            cells = b"".join([slot.to_bytes(_CELL_BYTES) for slot in slots[start : start + SLOTS]])
            queries.append(cells.ljust(SLOTS * _CELL_BYTES, b"\0") + number)
            self._waiting[number] = asyncio.get_running_loop().create_future()
        answers = list(self._waiting.values())
        for _ in range(_TRIES):
            self._send([q for q, answer in zip(queries, answers, strict=True) if not answer.done()])
            if not (await asyncio.wait(answers, timeout=_RETRY_S))[1]:
                return [
                    self.time.monotonic_s(int.from_bytes(payload[at : at + _CELL_BYTES]))
                    for payload in (answer.result() for answer in answers)
                    for at in range(0, SLOTS * _CELL_BYTES, _CELL_BYTES)
                ]
        raise TimeoutError("no packet comes up from its CPU port")
