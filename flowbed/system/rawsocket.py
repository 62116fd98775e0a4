"""Whole Ethernet frames on one interface."""

import contextlib
import socket
import struct

_ETH_P_ALL, _ETH_P_LOOP = 3, 0x60
_PACKET_STATISTICS, _SO_TIMESTAMPNS = 6, 35
_SOL_PACKET, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 263, 8, 23
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 32 << 20
_VLAN_VALID, _TPID_VALID = 0x10, 0x40
_AUXDATA = struct.Struct("IIIHHHH")


def _open(name: str, option: tuple[int, int]) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)  # deaf until it is bound
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except PermissionError:  # in a user namespace, net.core.rmem_max is the most
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    sock.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
    sock.setsockopt(*option, 1)
    sock.bind((name, _ETH_P_ALL))
    sock.setblocking(False)
    return sock


def open_interface(name: str) -> socket.socket:
    """For what comes in."""
    return _open(name, (_SOL_PACKET, _PACKET_IGNORE_OUTGOING))


def open_tap(name: str) -> socket.socket:
    """For both directions, with their times."""
    return _open(name, (socket.SOL_SOCKET, _SO_TIMESTAMPNS))


def deafen(sock: socket.socket) -> None:
    """What it has heard so far can still be read."""
    with contextlib.suppress(OSError):
        sock.bind((sock.getsockname()[0], _ETH_P_LOOP))


def overflowed(sock: socket.socket) -> int:
    """The frames for which it had no room."""
    _, dropped = struct.unpack("II", sock.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
    return int(dropped)


def _tagged(frame: bytes, auxdata: bytes) -> bytes:
    """With the VLAN tag that the kernel took off put back."""
    status, _, _, _, _, tag, kind = _AUXDATA.unpack(auxdata)
    if status & _VLAN_VALID:
        kind = kind if status & _TPID_VALID else 0x8100
        return frame[:12] + struct.pack("!HH", kind, tag) + frame[12:]
    return frame


def receive(sock: socket.socket) -> bytes | None:
    """The next frame. None if none waits."""
    try:
        frame, extras, _, _ = sock.recvmsg(65_536, 64)
    except OSError:  # also what a link going down gives, once
        return None
    return _tagged(frame, extras[0][2])


def receive_timed(sock: socket.socket) -> tuple[bytes, int, int] | None:
    """The same from a tap, with the seconds and nanoseconds at which it passed."""
    try:
        frame, extras, _, _ = sock.recvmsg(65_531, 128)
    except OSError:
        return None
    by_level = {level: data for level, _, data in extras}
    seconds, nanoseconds = struct.unpack("ll", by_level[socket.SOL_SOCKET])
    return _tagged(frame, by_level[_SOL_PACKET]), seconds, nanoseconds
