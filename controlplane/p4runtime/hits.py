"""Reads the times of rules' last hits from a switch's register, through the CPU port."""

import asyncio
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

SLOTS = 32
"""In one query, as in p4src/ageing.p4."""
_CELL_BYTES = 6
_AT_ONCE = 8  # queries, which share a queue of 64 with the misses
_RETRY_S = 0.5
_TRIES = 5


class Stamps(NamedTuple):
    """By the switch's clock."""

    read_s: float
    hits_s: list[float]
    """Minus infinity for a slot that was never hit."""


class HitReader:
    def __init__(self, send: Callable[[list[bytes]], None], slow: float) -> None:
        """In a run that is `slow`, each second of the stamps stands for that many real ones."""
        self._send = send
        self._us_per_s = 1e6 * slow
        self._waiting: dict[bytes, asyncio.Future[bytes]] = {}
        self._queries = self._read_us = 0
        self._turn = asyncio.Lock()

    def on_answer(self, payload: bytes, time_us: int) -> None:
        """The query's number follows the cells, and comes back untouched."""
        answer = self._waiting.get(payload[SLOTS * _CELL_BYTES :])
        if answer and not answer.done():
            answer.set_result(payload)
            self._read_us = time_us

    async def read(self, slots: Sequence[int]) -> Stamps:
        """Raises TimeoutError."""
        hits_us: list[int] = []
        async with self._turn:
            for start in range(0, len(slots) or 1, SLOTS * _AT_ONCE):
                hits_us += await self._ask(slots[start : start + SLOTS * _AT_ONCE])
        hits_s = [us / self._us_per_s if us else -math.inf for us in hits_us[: len(slots)]]
        return Stamps(self._read_us / self._us_per_s, hits_s)

    async def _ask(self, slots: Sequence[int]) -> list[int]:
        queries = []
        self._waiting = {}
        for start in range(0, len(slots) or 1, SLOTS):
            self._queries += 1
            number = self._queries.to_bytes(8)
            cells = b"".join([slot.to_bytes(_CELL_BYTES) for slot in slots[start : start + SLOTS]])
            queries.append(cells.ljust(SLOTS * _CELL_BYTES, b"\0") + number)
            self._waiting[number] = asyncio.get_running_loop().create_future()
        answers = list(self._waiting.values())
        for _ in range(_TRIES):
            self._send([q for q, answer in zip(queries, answers, strict=True) if not answer.done()])
            _, unanswered = await asyncio.wait(answers, timeout=_RETRY_S)
            if not unanswered:
                return [
                    int.from_bytes(payload[at : at + _CELL_BYTES])
                    for payload in (answer.result() for answer in answers)
                    for at in range(0, SLOTS * _CELL_BYTES, _CELL_BYTES)
                ]
        raise TimeoutError("no packet comes up from its CPU port")
