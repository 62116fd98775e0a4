"""Packet sockets, which send, receive and count whole Ethernet frames on one interface."""

import contextlib
import ctypes
import socket
import struct

_ETH_P_ALL = 3
_ETH_P_LOOP = 0x60
_PACKET_STATISTICS = 6
_SO_TIMESTAMPNS = 35
_SOL_PACKET = 263
_PACKET_AUXDATA = 8
_PACKET_IGNORE_OUTGOING = 23
_SO_RCVBUFFORCE = 33
_SO_ATTACH_FILTER = 26
_BUFFER_BYTES = 32 << 20
_VLAN_VALID = 0x10
_TPID_VALID = 0x40
_AUXDATA = struct.Struct("IIIHHHH")

# Classic BPF, as in linux/filter.h.
_INSTRUCTION = struct.Struct("HBBI")
_LOAD_WORD = 0x20
_LOAD_HALF = 0x28
_JUMP_IF_EQUAL = 0x15
_RETURN = 0x06
_PACKET_TYPE_OFFSET = 0xFFFFF004


def _open(name: str, option: tuple[int, int]) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)  # protocol 0: no frames until bind
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except PermissionError:  # in a user namespace, net.core.rmem_max limits the buffer
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    sock.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
    sock.setsockopt(*option, 1)
    sock.bind((name, _ETH_P_ALL))
    sock.setblocking(False)
    return sock


def open_interface(name: str) -> socket.socket:
    """Open a non-blocking socket that sends frames, and receives incoming frames only."""
    return _open(name, (_SOL_PACKET, _PACKET_IGNORE_OUTGOING))


def open_tap(name: str) -> socket.socket:
    """Open a non-blocking socket that captures frames in and out, with kernel timestamps."""
    return _open(name, (socket.SOL_SOCKET, _SO_TIMESTAMPNS))


def _ip_filter(outgoing: bool, ignored_mac: bytes) -> bytes:
    """Assemble the BPF program for `open_ip_counter`."""
    # Each instruction is an opcode, the jump if true, the jump if false, and an operand.
    direction = ("next", "skip") if outgoing else ("skip", "next")
    program = [
        (_LOAD_WORD, "next", "next", _PACKET_TYPE_OFFSET),
        (_JUMP_IF_EQUAL, *direction, socket.PACKET_OUTGOING),
        (_LOAD_WORD, "next", "next", 0),
        (_JUMP_IF_EQUAL, "next", "over two", int.from_bytes(ignored_mac[:4])),
        (_LOAD_HALF, "next", "next", 4),
        (_JUMP_IF_EQUAL, "skip", "next", int.from_bytes(ignored_mac[4:])),
    ]
    for ether_type_at in (12, 16, 20):  # behind up to two VLAN tags
        program += [
            (_LOAD_HALF, "next", "next", ether_type_at),
            (_JUMP_IF_EQUAL, "count", "next", 0x0800),
            (_JUMP_IF_EQUAL, "count", "next", 0x86DD),
            (_JUMP_IF_EQUAL, "over one", "next", 0x8100),
            (_JUMP_IF_EQUAL, "next", "skip", 0x88A8),
        ]
    program += [(_RETURN, "next", "next", 0), (_RETURN, "next", "next", 1)]
    code = b""
    for i, (operation, if_true, if_false, operand) in enumerate(program):
        left = len(program) - i - 1
        jumps = {"next": 0, "over one": 1, "over two": 2, "skip": left - 2, "count": left - 1}
        code += _INSTRUCTION.pack(operation, jumps[if_true], jumps[if_false], operand)
    return code


def open_ip_counter(name: str, outgoing: bool, ignored_mac: bytes) -> socket.socket:
    """Open a socket that counts the IP packets in one direction, for `take_count`.

    Frames whose destination address is `ignored_mac` are not counted.
    """
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 0)  # dropped frames are counted too
    code = _ip_filter(outgoing, ignored_mac)
    buffer = ctypes.create_string_buffer(code)
    program = struct.pack("HP", len(code) // _INSTRUCTION.size, ctypes.addressof(buffer))
    sock.setsockopt(socket.SOL_SOCKET, _SO_ATTACH_FILTER, program)
    sock.bind((name, _ETH_P_ALL))
    return sock


def take_count(sock: socket.socket) -> int:
    """Return the number of frames that have reached the socket since the last call."""
    frames, _ = struct.unpack("II", sock.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
    return int(frames)


def stop_receiving(sock: socket.socket) -> None:
    """Stop new frames from reaching the socket. Frames already queued can still be read."""
    with contextlib.suppress(OSError):
        sock.bind((sock.getsockname()[0], _ETH_P_LOOP))


def overflowed(sock: socket.socket) -> int:
    """Return the number of frames that the kernel dropped because the socket's buffer was full."""
    _, dropped = struct.unpack("II", sock.getsockopt(_SOL_PACKET, _PACKET_STATISTICS, 8))
    return int(dropped)


def _tagged(frame: bytes, auxdata: bytes) -> bytes:
    """Return the frame with its VLAN tag restored, because the kernel strips the tag on receipt."""
    status, _, _, _, _, tag, kind = _AUXDATA.unpack(auxdata)
    if status & _VLAN_VALID:
        kind = kind if status & _TPID_VALID else 0x8100
        return frame[:12] + struct.pack("!HH", kind, tag) + frame[12:]
    return frame


def receive(sock: socket.socket) -> bytes | None:
    """Return the next frame, or None if no frame is queued."""
    try:
        frame, extras, _, _ = sock.recvmsg(65_536, 64)
    except OSError:  # also raised once when the link goes down
        return None
    return _tagged(frame, extras[0][2])


def receive_timed(sock: socket.socket) -> tuple[bytes, int, int] | None:
    """Return the next frame from an `open_tap` socket, or None if no frame is queued.

    The frame comes with its timestamp's seconds and nanoseconds.
    """
    try:
        frame, extras, _, _ = sock.recvmsg(65_531, 128)
    except OSError:
        return None
    by_level = {level: data for level, _, data in extras}
    seconds, nanoseconds = struct.unpack("ll", by_level[socket.SOL_SOCKET])
    return _tagged(frame, by_level[_SOL_PACKET]), seconds, nanoseconds
