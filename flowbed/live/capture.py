"""`flowbed run --pcap`: writes both directions of each switch port to a pcap file.

The capture listens on the ports' interfaces, so it works alike for BMv2 and the embedded switch. It
runs in a separate process. The kernel timestamps each frame, so the times are right even when that
process falls behind.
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

_FILE_HEADER = struct.pack("<IHHiIII", 0xA1B23C4D, 2, 4, 0, 0, 65_535, 1)  # nanoseconds, Ethernet
_RECORD = struct.Struct("<IIII")
_BATCH_FRAMES = 256


def _drain(sock: socket.socket, file: IO[bytes]) -> bool:
    """Write one batch of frames to the file, and return whether more may be queued."""
    for _ in range(_BATCH_FRAMES):
        if (received := rawsocket.receive_timed(sock)) is None:
            return False
        frame, seconds, nanoseconds = received
        file.write(_RECORD.pack(seconds, nanoseconds, len(frame), len(frame)) + frame)
    return True


def _record(taps: Mapping[socket.socket, Path], parent: Connection) -> None:
    """Capture until the parent sends a message, and then send the parent any warnings."""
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
            while not parent.poll(0.02):  # waking rarely saves CPU time
                for sock in (by_number[number] for number, _ in poller.poll(0)):
                    while _drain(sock, files[sock]) and not parent.poll():
                        pass
                    files[sock].flush()
            for sock, file in files.items():
                rawsocket.stop_receiving(sock)
                while _drain(sock, file):
                    pass
    except OSError as error:
        warnings.append(f"--pcap: the captures are incomplete: {error.strerror}")
    for sock, path in taps.items():
        if lost := rawsocket.overflowed(sock):
            warnings.append(f"--pcap: {path.name} lacks {lost:,} frames, which arrived too fast")
    parent.send(warnings)


class PortCapture:
    """Starts and stops the process that captures every switch port."""

    def __init__(self, network: Network, folder: Path) -> None:
        """Fork the capture process. Call this before the event loop starts."""
        ports = [(host.switch, host.port) for host in network.hosts]
        ports += [end for link in network.links for end in (link.a, link.b)]
        taps = {
            rawsocket.open_tap(interface_name(switch, port)): folder / f"{switch}-eth{port}.pcap"
            for switch, port in ports
        }
        context = multiprocessing.get_context("fork")
        self._child, child_end = context.Pipe()
        context.Process(target=_record, args=(taps, child_end), daemon=True).start()
        child_end.close()
        for sock in taps:
            sock.close()

    def stop(self) -> list[str]:
        """Finish the files, and return warnings about any frames that they lack."""
        with suppress(OSError):  # the process may have ended early, after sending its warnings
            self._child.send(None)
        try:
            return list(self._child.recv())
        except (EOFError, OSError):
            return ["--pcap: the capturing process was killed, so the captures are incomplete"]
