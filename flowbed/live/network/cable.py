"""A link that can be unplugged, and delayed.

BMv2 stops receiving on all its ports once one of its interfaces is set down: its one thread blocks
in libpcap. So such a link is two veth pairs, joined in the middle by a bridge or by the relay.
Setting the middle ends down takes the carrier from both switches, as pulling a cable would, and
leaves their interfaces alone.
"""

import contextlib
import fcntl
import socket
import struct
import subprocess
from pathlib import Path
from typing import Any

from mininet.link import Link

from flowbed.live.network.nodes import TRUNK_MTU

_SIOCGIFFLAGS = 0x8913
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1
_IFREQ = struct.Struct("16sH22x")


class Cable(Link):  # type: ignore[misc]
    def __init__(self, *nodes: Any, name: str, delay_s: float = 0.0, **params: Any) -> None:
        """One with a delay carries nothing until it is given to a `Relay`."""
        self.delay_s = delay_s
        self._name = name
        self.plugs = f"{name}a", f"{name}b"
        self._control = socket.socket()
        super().__init__(*nodes, **params)

    def makeIntfPair(  # noqa: N802
        self, first: str, second: str, _: Any, __: Any, *nodes: Any, **___: Any
    ) -> None:
        # With no ageing time a bridge learns nothing, and repeats every frame.
        bridge = f"link add {self._name} type bridge ageing_time 0 mcast_snooping 0"
        lines, master = ([], "") if self.delay_s else ([bridge], f"master {self._name}")
        for end, node, plug in zip((first, second), nodes, self.plugs, strict=True):
            lines.append(f"link add name {plug} type veth peer name {end} netns {node.pid}")
            lines.append(f"link set {plug} mtu {TRUNK_MTU} {master}")
        subprocess.run(["ip", "-batch", "-"], input="\n".join(lines), text=True, check=True)
        for name in (*self.plugs, *([] if self.delay_s else [self._name])):
            with contextlib.suppress(FileNotFoundError):
                Path(f"/proc/sys/net/ipv6/conf/{name}/disable_ipv6").write_text("1")
            self._set_up(name, True)

    def _flags(self, plug: str) -> int:
        answer = fcntl.ioctl(self._control, _SIOCGIFFLAGS, _IFREQ.pack(plug.encode(), 0))
        return int(_IFREQ.unpack(answer)[1])

    @property
    def plugged(self) -> bool:
        return bool(self._flags(self.plugs[0]) & _IFF_UP)

    def plug(self, plugged: bool) -> None:
        for name in self.plugs:
            self._set_up(name, plugged)

    def _set_up(self, name: str, up: bool) -> None:
        flags = self._flags(name) & ~_IFF_UP | up
        fcntl.ioctl(self._control, _SIOCSIFFLAGS, _IFREQ.pack(name.encode(), flags))
