"""Whole Ethernet frames on one interface."""

import socket
import struct

_ETH_P_ALL = 3
_SOL_PACKET, _PACKET_AUXDATA, _PACKET_IGNORE_OUTGOING = 263, 8, 23
_SO_RCVBUFFORCE = 33
_BUFFER_BYTES = 32 << 20
_VLAN_VALID, _TPID_VALID = 0x10, 0x40
_AUXDATA = struct.Struct("IIIHHHH")


def open_interface(name: str) -> socket.socket:
    sock = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, 0)  # deaf until it is bound
    try:
        sock.setsockopt(socket.SOL_SOCKET, _SO_RCVBUFFORCE, _BUFFER_BYTES)
    except PermissionError:  # in a user namespace, net.core.rmem_max is the most
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _BUFFER_BYTES)
    sock.setsockopt(_SOL_PACKET, _PACKET_AUXDATA, 1)
    sock.setsockopt(_SOL_PACKET, _PACKET_IGNORE_OUTGOING, 1)
    sock.bind((name, _ETH_P_ALL))
    sock.setblocking(False)
    return sock


def receive(sock: socket.socket) -> bytes | None:
    """The next frame, with the VLAN tag that the kernel took off put back. None if none waits."""
    try:
        frame, extras, _, _ = sock.recvmsg(65_536, 64)
    except OSError:  # also what a link going down gives, once
        return None
    status, _, _, _, _, tag, kind = _AUXDATA.unpack(extras[0][2])
    if status & _VLAN_VALID:
        kind = kind if status & _TPID_VALID else 0x8100
        return frame[:12] + struct.pack("!HH", kind, tag) + frame[12:]
    return frame
