"""Links that can be unplugged or delayed.

BMv2 stops receiving on all its ports once one of its interfaces is set down, because its only
receiving thread blocks in libpcap. A `Cable` is therefore two veth pairs, joined in the middle:

    switch A --veth-- plug a [bridge or DelayRelay] plug b --veth-- switch B

Setting the two plugs down takes the carrier from both switches, as pulling a cable would, and
leaves the switches' own interfaces up.
"""

import contextlib
import fcntl
import gc
import multiprocessing
import select
import signal
import socket
import struct
import subprocess
import time
from collections import deque
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mininet.link import Link

from flowbed.live.switch import TRUNK_MTU
from flowbed.system import rawsocket
from flowbed.system.scheduling import die_with_parent

_SIOCGIFFLAGS = 0x8913
_SIOCSIFFLAGS = 0x8914
_IFF_UP = 1
_IFREQ = struct.Struct("16sH22x")


class Cable(Link):  # type: ignore[misc]
    """A Mininet link that can be unplugged without stopping BMv2."""

    def __init__(self, *nodes: Any, name: str, delay_s: float = 0.0, **params: Any) -> None:
        """Create the cable. If it has a delay, it carries no frames until a `DelayRelay` is given
        the two interfaces in `plugs`.
        """
        self.delay_s = delay_s
        self._name = name
        self.plugs = f"{name}a", f"{name}b"
        self._control = socket.socket()
        super().__init__(*nodes, **params)

    def makeIntfPair(  # noqa: N802
        self, first: str, second: str, _: Any, __: Any, *nodes: Any, **___: Any
    ) -> None:
        # With an ageing time of 0, the bridge learns no addresses and forwards every frame.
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
        ifreq = fcntl.ioctl(self._control, _SIOCGIFFLAGS, _IFREQ.pack(plug.encode(), 0))
        return int(_IFREQ.unpack(ifreq)[1])

    @property
    def plugged(self) -> bool:
        return bool(self._flags(self.plugs[0]) & _IFF_UP)

    def plug(self, plugged: bool) -> None:
        for name in self.plugs:
            self._set_up(name, plugged)

    def _set_up(self, name: str, up: bool) -> None:
        """Set an interface administratively up or down."""
        flags = self._flags(name) & ~_IFF_UP | up
        fcntl.ioctl(self._control, _SIOCSIFFLAGS, _IFREQ.pack(name.encode(), flags))


MAX_QUEUED = 100_000
"""One direction of a link holds at most this many frames, and drops any more."""
_BURST = 24
_BURST_GAP_S = 0.0003
"""After a stall, bursts of frames are sent this far apart, so that the next switch's queue does not
overflow.
"""


class DelayRelay:
    """A process that delays the frames of all delayed links, so that netem is not needed."""

    def __init__(
        self,
        links: Iterable[tuple[str, str, float]],
        on_frame: Callable[[bytes], None] = lambda _: None,
    ) -> None:
        """Fork the process. Each link is given as two interfaces and a one-way delay in seconds.

        `on_frame` is called in that process for each frame that enters a link.
        """
        self._on_frame = on_frame
        self._directions: list[tuple[socket.socket, socket.socket, float]] = []
        for first, second, delay_s in links:
            a, b = map(rawsocket.open_interface, (first, second))
            self._directions += [(a, b, delay_s), (b, a, delay_s)]
        self._process = multiprocessing.get_context("fork").Process(target=self._run, daemon=True)
        self._process.start()
        for sock, _, _ in self._directions:
            sock.close()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    def _run(self) -> None:
        die_with_parent()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        gc.disable()
        poller = select.epoll()
        directions = {d[0].fileno(): (*d, deque[tuple[float, bytes]]()) for d in self._directions}
        for descriptor in directions:
            poller.register(descriptor, select.EPOLLIN)
        while True:
            wait_s = 1.0
            for _, egress, _, queue in directions.values():
                if queue:
                    wait_s = min(wait_s, _send_due(queue, egress))
            if select.select([poller], [], [], wait_s)[0]:  # epoll waits only in whole ms
                for descriptor, _ in poller.poll(0):
                    ingress, _, delay_s, queue = directions[descriptor]
                    while (frame := rawsocket.receive(ingress)) is not None:
                        self._on_frame(frame)
                        if len(queue) < MAX_QUEUED:
                            queue.append((time.monotonic() + delay_s, frame))


def _send_due(queue: deque[tuple[float, bytes]], sock: socket.socket) -> float:
    """Send one burst of the frames that are due, and return the seconds until the next call."""
    for _ in range(_BURST):
        if (wait_s := queue[0][0] - time.monotonic() if queue else 1.0) > 0:
            return wait_s
        with contextlib.suppress(OSError):  # the link is unplugged
            sock.send(queue.popleft()[1])
    return _BURST_GAP_S
