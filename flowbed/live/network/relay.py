"""Delays links in user space, which needs no netem in the kernel. One process serves them all."""

import contextlib
import gc
import multiprocessing
import select
import signal
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable

from flowbed.system import rawsocket
from flowbed.system.scheduling import die_with_parent

MAX_HELD = 100_000
"""Frames on their way in one direction. More are dropped."""
_BURST = 24
_BREATH_S = 0.0003  # after a stall, a longer burst would overflow the next switch


class Relay:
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
