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

_Reader = Callable[[p4d.P4Data, dict[str, int]], None]
"""Decodes one P4 value, and stores its fields in the dict."""


def _struct_reader(spec: p4t.P4StructTypeSpec, types: p4t.P4TypeInfo, prefix: str) -> _Reader:
    readers = [_reader(member.type_spec, types, prefix + member.name) for member in spec.members]

    def read(data: p4d.P4Data, fields: dict[str, int]) -> None:
        members = data.struct.members
        if len(members) != len(readers):
            raise ValueError(f"a digest has {len(members)} fields instead of {len(readers)}")
        for reader, member in zip(readers, members, strict=True):
            reader(member, fields)

    return read


def _reader(spec: p4t.P4DataTypeSpec, types: p4t.P4TypeInfo, name: str) -> _Reader:
    """Return the reader of a field. Raise TypeError if its values are not integers."""
    kind = str(spec.WhichOneof("type_spec"))
    if kind == "struct":
        return _struct_reader(types.structs[spec.struct.name], types, f"{name}.")
    if kind == "new_type":
        new_type = types.new_types[spec.new_type.name]
        if new_type.HasField("original_type"):
            return _reader(new_type.original_type, types, name)
        kind = "bitstring" if new_type.translated_type.sdn_bitwidth else "string"
    if kind == "bitstring" and spec.bitstring.HasField("varbit"):
        kind = "varbit"
    if kind not in ("bitstring", "bool", "serializable_enum", "enum"):
        raise TypeError(f"its field {name!r} has the type {kind}")
    signed_bits = spec.bitstring.int.bitwidth
    members = [each.name for each in types.enums[spec.enum.name].members] if kind == "enum" else []

    def read(data: p4d.P4Data, fields: dict[str, int]) -> None:
        sent_as = data.WhichOneof("data")
        if sent_as in ("bitstring", "enum_value"):  # BMv2 sends every type as a bit string.
            value = int.from_bytes(getattr(data, sent_as))
            if signed_bits:  # BMv2 sends the two's complement, without its leading zero bytes.
                value &= (1 << signed_bits) - 1
                value -= value >> signed_bits - 1 << signed_bits
        elif sent_as == "bool":
            value = int(data.bool)
        elif sent_as == "enum" and data.enum in members:
            value = members.index(data.enum)
        else:
            raise ValueError(f"the digest's field {name!r} is not a {kind}")
        fields[name] = value

    return read


class DigestFormat:
    """Decodes the digests of one struct. A nested struct's fields are named as in `key.src`."""

    def __init__(self, digest: p4i.Digest, types: p4t.P4TypeInfo) -> None:
        """Raise InputError if a field cannot be given to a policy as an integer."""
        self.name = digest.preamble.name
        spec = digest.type_spec
        try:
            if not spec.HasField("struct"):
                raise TypeError("it is not a struct")
            self._read = _struct_reader(types.structs[spec.struct.name], types, "")
        except TypeError as error:
            raise InputError(
                f"the digest {self.name} cannot be given to a policy, because {error}; "
                "use a struct of bit<N>, int<N>, bool and enum fields"
            ) from None

    def decode(self, data: p4d.P4Data) -> dict[str, int]:
        """Return one digest's fields by name. Raise ValueError if the digest is malformed."""
        fields: dict[str, int] = {}
        self._read(data, fields)
        return fields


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
