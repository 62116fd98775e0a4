"""A link that can be unplugged.

BMv2 stops receiving on all its ports once one of its interfaces is set down: its one thread blocks
in libpcap. So a link that may fail has a bridge in its middle. Setting the bridge's ports down
takes the carrier from both switches, as pulling a cable would, and leaves their interfaces alone.
"""

import fcntl
import socket
import struct
import subprocess
from typing import Any

from mininet.link import Link

from flowbed.live.nodes import TRUNK_MTU

_SIOCGIFFLAGS, _SIOCSIFFLAGS, _IFF_UP = 0x8913, 0x8914, 1
_IFREQ = struct.Struct("16sH22x")


class Cable(Link):  # type: ignore[misc]
    def __init__(self, *nodes: Any, number: int, **params: Any) -> None:
        self._bridge = f"cable-{number}"
        self._plugs = [f"{self._bridge}{end}" for end in "ab"]
        self._control = socket.socket()
        super().__init__(*nodes, **params)

    def makeIntfPair(self, first: str, second: str, *_: Any, **__: Any) -> None:  # noqa: N802
        # With no ageing time a bridge learns nothing, and repeats every frame.
        lines = [f"link add {self._bridge} up type bridge ageing_time 0 mcast_snooping 0"]
        for name, plug in zip((first, second), self._plugs, strict=True):
            lines.append(f"link add name {name} type veth peer name {plug}")
            lines.append(f"link set {plug} mtu {TRUNK_MTU} master {self._bridge} up")
        subprocess.run(["ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)

    def _flags(self, plug: str) -> int:
        answer = fcntl.ioctl(self._control, _SIOCGIFFLAGS, _IFREQ.pack(plug.encode(), 0))
        return int(_IFREQ.unpack(answer)[1])

    @property
    def plugged(self) -> bool:
        return bool(self._flags(self._plugs[0]) & _IFF_UP)

    def plug(self, plugged: bool) -> None:
        for name in self._plugs:
            flags = self._flags(name) & ~_IFF_UP | plugged
            fcntl.ioctl(self._control, _SIOCSIFFLAGS, _IFREQ.pack(name.encode(), flags))
