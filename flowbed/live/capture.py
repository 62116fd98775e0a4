"""`run --pcap`: what passes each switch port, in both directions, as a pcap file.

It listens on the ports' interfaces, so it is the same for any switch. It is a process of its own,
and the kernel gives the times, so a frame that waits for it is still recorded as it passed.
"""

import multiprocessing
import select
import signal
import socket
import struct
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from multiprocessing.connection import Connection
from pathlib import Path
from typing import IO

from flowbed.inputs.network import Network
from flowbed.live.switch import interface_name
from flowbed.system import rawsocket

_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65_535, 1)  # in ns, of Ethernet
_RECORD = struct.Struct("<IIII")
_TURN = 256


def _drain(sock: socket.socket, file: IO[bytes]) -> bool:
    """Returns whether more may wait."""
    for _ in range(_TURN):
        if (heard := rawsocket.receive_timed(sock)) is None:
            return False
        frame, seconds, nanoseconds = heard
        file.write(_RECORD.pack(seconds, nanoseconds, len(frame), len(frame)) + frame)
    return True


def _record(taps: Mapping[socket.socket, Path], parent: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    warnings = []
    try:
        with ExitStack() as stack, select.epoll() as poller:
            files = {sock: stack.enter_context(path.open("wb")) for sock, path in taps.items()}
            by_number = {sock.fileno(): sock for sock in taps}
            for sock, file in files.items():
                file.write(_FILE_HEADER)
                file.flush()  # so that the file of a silent port can be opened during the run
                poller.register(sock, select.EPOLLIN)
            while not parent.poll(0.02):  # many frames at a waking, which spares the cores
                for sock in (by_number[number] for number, _ in poller.poll(0)):
                    while _drain(sock, files[sock]) and not parent.poll():
                        pass
                    files[sock].flush()
            for sock, file in files.items():
                rawsocket.stop_receiving(sock)
                while _drain(sock, file):
                    pass
    except OSError as error:
        warnings.append(f"--pcap: the captures are not whole: {error.strerror}")
    for sock, path in taps.items():
        if lost := rawsocket.overflowed(sock):
            warnings.append(f"--pcap: {path.name} lacks {lost:,} frames, which came too fast")
    parent.send(warnings)


class PortCapture:
    def __init__(self, network: Network, folder: Path) -> None:
        """Call it before the event loop starts, since it forks."""
        ports = [(host.switch, host.port) for host in network.hosts]
        ports += [end for link in network.links for end in (link.a, link.b)]
        taps = {
            rawsocket.open_tap(interface_name(switch, port)): folder / f"{switch}-eth{port}.pcap"
            for switch, port in ports
        }
        context = multiprocessing.get_context("fork")
        self._child, theirs = context.Pipe()
        context.Process(target=_record, args=(taps, theirs), daemon=True).start()
        theirs.close()
        for sock in taps:
            sock.close()

    def stop(self) -> list[str]:
        """Returns warnings."""
        with suppress(OSError):  # it may have ended early, and said why
            self._child.send(None)
        try:
            return list(self._child.recv())
        except (EOFError, OSError):
            return ["--pcap: its process was ended, so the captures are not whole"]
