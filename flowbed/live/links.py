"""A link that can be unplugged, and delayed.

BMv2 stops receiving on all its ports once one of its interfaces is set down: its one thread blocks
in libpcap. So such a link is two veth pairs, joined in the middle by a bridge or by the relay.
Setting the middle ends down takes the carrier from both switches, as pulling a cable would, and
leaves their interfaces alone.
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
    def __init__(self, *nodes: Any, name: str, delay_s: float = 0.0, **params: Any) -> None:
        """One with a delay carries nothing until it is given to a `DelayRelay`."""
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


MAX_HELD = 100_000
"""Frames on their way in one direction. More are dropped."""
_BURST = 24
_BREATH_S = 0.0003  # after a stall, a longer burst would overflow the next switch


class DelayRelay:
    def __init__(
        self,
        links: Iterable[tuple[str, str, float]],
        on_frame: Callable[[bytes], None] = lambda _: None,
    ) -> None:
        """Each link is two interfaces, and the delay between them. It forks."""
        self._on_frame = on_frame
        self._ways: list[tuple[socket.socket, socket.socket, float]] = []
        for first, second, delay_s in links:
            a, b = map(rawsocket.open_interface, (first, second))
            self._ways += [(a, b, delay_s), (b, a, delay_s)]
        self._process = multiprocessing.get_context("fork").Process(target=self._run, daemon=True)
        self._process.start()
        for sock, _, _ in self._ways:
            sock.close()

    def stop(self) -> None:
        self._process.kill()
        self._process.join()

    def _run(self) -> None:
        die_with_parent()
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        gc.disable()
        poller = select.epoll()
        ways = {way[0].fileno(): (*way, deque[tuple[float, bytes]]()) for way in self._ways}
        for descriptor in ways:
            poller.register(descriptor, select.EPOLLIN)
        while True:
            wait_s = 1.0
            for _, far, _, held in ways.values():
                if held:
                    wait_s = min(wait_s, _release(held, far))
            if select.select([poller], [], [], wait_s)[0]:  # finer than epoll's milliseconds
                for descriptor, _ in poller.poll(0):
                    near, _, delay_s, held = ways[descriptor]
                    while (frame := rawsocket.receive(near)) is not None:
                        self._on_frame(frame)
                        if len(held) < MAX_HELD:
                            held.append((time.monotonic() + delay_s, frame))


def _release(held: deque[tuple[float, bytes]], sock: socket.socket) -> float:
    """Send what is due, and return how long to wait."""
    for _ in range(_BURST):
        if (wait_s := held[0][0] - time.monotonic() if held else 1.0) > 0:
            return wait_s
        with contextlib.suppress(OSError):  # the link is unplugged
            sock.send(held.popleft()[1])
    return _BREATH_S
