"""Decodes the digests that policies listen to, and paces their delivery.

A P4 program can send a digest for every packet, which is far more than a policy in Python can
handle. Digests therefore wait in a bounded queue, still encoded, and the policies' callbacks get a
bounded share of the controller's time. Packet-ins never wait behind that queue.
"""

import asyncio
import time
from collections import deque
from collections.abc import Callable

from finsy.proto import p4d, p4i, p4t

from controlplane import messages as m
from controlplane.counters import Counters
from controlplane.errors import InputError

MAX_QUEUED = 8192
"""The limit on one switch's digests that wait for the policy. Further digests are dropped."""
HOLD_S = 0.005
"""Each digest waits this long, in real time. A switch sends a digest before the packet-in of the
same packet, and the policy can install a rule only for a flow whose packet-in has come.
"""
TIME_SLICE_S = 0.001
"""Digests are delivered for this long, in real time, before other events get their turn."""
MAX_TIME_SHARE = 0.5
"""The fraction of real time that decoding digests and calling their callbacks may take."""


class DigestFormat:
    """Decodes the digests of one struct. `P4Layout` has checked that every field is a bit<N>."""

    def __init__(self, digest: p4i.Digest, types: p4t.P4TypeInfo) -> None:
        self.name = digest.preamble.name
        if not digest.type_spec.HasField("struct"):
            raise InputError(f"the digest {self.name} must be a struct, to name its fields")
        self._names = [each.name for each in types.structs[digest.type_spec.struct.name].members]

    def decode(self, data: p4d.P4Data) -> dict[str, int]:
        """Return one digest's fields by name. Raise ValueError if the digest is malformed."""
        values = [each.bitstring for each in data.struct.members if each.HasField("bitstring")]
        if len(values) != len(self._names):
            raise ValueError(f"it has {len(values)} bit strings instead of {len(self._names)}")
        return dict(zip(self._names, map(int.from_bytes, values), strict=True))


class DigestPacer:
    """Queues the digest lists of all switches, and delivers their digests a few at a time."""

    def __init__(self, deliver: Callable[[m.Digests], None], counters: Counters) -> None:
        self._deliver = deliver
        self._counters = counters
        self._lists: deque[tuple[float, m.Digests]] = deque()
        """The queued lists, each with the monotonic time at which it is due."""
        self._queued: dict[str, int] = {}
        """The number of queued digests of each switch."""
        self._timer: asyncio.TimerHandle | None = None
        self._resume_s = 0.0
        """The monotonic time before which no digest is delivered."""

    def put(self, event: m.Digests) -> None:
        """Queue as many of a list's digests as fit, and count the others as dropped."""
        queued = self._queued.get(event.switch, 0)
        kept = min(event.count, MAX_QUEUED - queued)
        self._counters.digests_dropped += event.count - kept
        if kept:
            self._queued[event.switch] = queued + kept
            part = m.Digests(event.switch, event.name, kept, event.items)
            self._lists.append((time.monotonic() + HOLD_S, part))
            self._schedule()

    def close(self) -> None:
        """Stop delivering, and count the digests that are still queued as dropped."""
        self._counters.digests_dropped += sum(self._queued.values())
        self._queued.clear()
        self._lists.clear()

    def _schedule(self) -> None:
        if self._lists and self._timer is None:
            due_s, _ = self._lists[0]
            wait_s = max(due_s, self._resume_s) - time.monotonic()
            self._timer = asyncio.get_running_loop().call_later(wait_s, self._run_slice)

    def _run_slice(self) -> None:
        self._timer = None
        began_s = time.monotonic()
        while self._lists and time.monotonic() - began_s < TIME_SLICE_S:
            due_s, first = self._lists[0]
            if due_s > time.monotonic():
                break
            first.count -= 1
            self._queued[first.switch] -= 1
            if not first.count:
                self._lists.popleft()
            if (fields := next(first.items, None)) is not None:
                self._deliver(m.Digests(first.switch, first.name, 1, iter([fields])))
        self._resume_s = began_s + (time.monotonic() - began_s) / MAX_TIME_SHARE
        self._schedule()
