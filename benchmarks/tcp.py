"""Times short TCP connections over three switches, with and without rules for the replies.

The controller has a control delay. The same traffic is also captured in a run where its packets
hit, and the simulator replays that capture both as recorded and causally.
"""

import contextlib
import json
import socket
import statistics
import struct
import threading
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import dpkt

from benchmarks.bench import controller_process, emulated, restart
from benchmarks.targets import OUT, flowbed, judge, run
from flowbed.live.emulation import Emulation

CONNECTIONS = 200
GAP_S = 0.02
REQUEST = bytes(200)
RESPONSE = bytes(3000)
TOPOLOGY = "linear,3"
DELAY_S = 0.01
FARTHER_S = 0.025
FAR = "--set", f"control_delay_s={DELAY_S}"
_IPV4 = b"\x08\x00"
_ALL = 3
_SO_TIMESTAMP = 29


class _Measured(NamedTuple):
    """The median times of the connections, and the packet-ins of them all."""

    handshake_ms: float
    connection_ms: float
    packet_ins: int


def _serve(listener: socket.socket) -> None:
    while True:
        with listener.accept()[0] as connection:
            connection.recv(len(REQUEST), socket.MSG_WAITALL)
            connection.sendall(RESPONSE)


def _connect(emulation: Emulation, server: tuple[str, int]) -> tuple[float, float]:
    """Make one request, and return the seconds that the handshake and the connection took."""
    time.sleep(GAP_S)
    with emulation.on_host("h1"), socket.socket() as client:
        client.settimeout(5)
        start_s = time.perf_counter()
        client.connect(server)
        took_s = time.perf_counter() - start_s
        client.sendall(REQUEST)
        while client.recv(len(RESPONSE)):
            pass
    return took_s, time.perf_counter() - start_s


def _live(emulation: Emulation, server: tuple[str, int], *options: str) -> _Measured:
    """Make all the connections, under a controller with these options."""
    status = OUT / "tcp-status.json"
    command = ["flowbed", "controller", "--set", f"topology={TOPOLOGY}", "--metrics", "off"]
    for name in emulation.switches:
        command += "--switch", f"{name}={restart(emulation, name)}"
    with controller_process(*command, "--status-file", str(status), *options):
        times_s = [_connect(emulation, server) for _ in range(CONNECTIONS)]
        time.sleep(1.5)  # the status is written twice a second
    handshake_ms, whole_ms = (statistics.median(each) * 1000 for each in zip(*times_s, strict=True))
    return _Measured(handshake_ms, whole_ms, json.loads(status.read_text())["packet_ins"])


@contextlib.contextmanager
def _captured(emulation: Emulation, path: Path) -> Iterator[None]:
    """Capture h1's IPv4 packets to `path` for the duration of the block."""
    with emulation.on_host("h1"):
        tap = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(_ALL))
    tap.setsockopt(socket.SOL_SOCKET, _SO_TIMESTAMP, 1)
    tap.settimeout(0.2)
    done = threading.Event()

    def copy() -> None:
        while not done.is_set():
            with contextlib.suppress(TimeoutError):
                frame, [(_, _, stamp)], *_ = tap.recvmsg(65_536, 64)
                seconds, microseconds = struct.unpack("ll", stamp)
                if frame[12:14] == _IPV4:
                    writer.writepkt(frame, seconds + microseconds / 1e6)

    with tap, path.open("wb") as file:
        writer = dpkt.pcap.Writer(file)
        copying = threading.Thread(target=copy, daemon=True)
        copying.start()
        yield
        done.set()
        copying.join()


def main() -> None:
    OUT.mkdir(parents=True, exist_ok=True)
    policies = ["lru:replies=none", "lru:replies=new"]
    capture = OUT / "tcp.pcap"
    with emulated(TOPOLOGY) as emulation:
        with emulation.on_host("h3"):
            listener = socket.create_server((emulation.net["h3"].IP(), 80))
        threading.Thread(target=_serve, args=[listener], daemon=True).start()
        server = listener.getsockname()
        with _captured(emulation, capture):
            undelayed = _live(emulation, server, "--policy", "lru", "--key", "host-pair")
        live = {policy: _live(emulation, server, "--policy", policy, *FAR) for policy in policies}
        farther = "--policy", "lru:replies=new", "--set", f"control_delay_s={FARTHER_S}"
        farther_ms = _live(emulation, server, *farther).handshake_ms
    plain_ms, replied_ms = (each.handshake_ms for each in live.values())
    what = f"handshake with reply rules ({replied_ms:.1f} ms) / without ({plain_ms:.1f} ms)"
    judge(what, replied_ms / plain_ms, at_most=0.6)
    for delay_s, took_ms in ((DELAY_S, replied_ms), (FARTHER_S, farther_ms)):
        what = f"handshake at a {delay_s * 1000:g} ms control delay ({took_ms:.1f} ms), in RTTs"
        judge(what, took_ms / (2000 * delay_s), at_most=1.15)
    simulate = "sim", "--trace", capture, "--set", f"topology={TOPOLOGY}", *FAR
    for policy, (_, connection_ms, true) in live.items():
        results = [
            flowbed(*simulate, "--policy", policy, "--replay", way)
            for way in ("recorded", "causal")
        ]
        recorded, causal = (result["packet_ins"] for result in results)
        what = f"{policy}: {true} packet-ins live, {recorded} recorded and {causal} causal"
        judge(f"{what}; causal is closer by", abs(recorded - true) - abs(causal - true), at_least=1)
        real_ms = connection_ms - undelayed.connection_ms
        simulated_ms = results[1]["completion_delay_ms"]["p50"]
        what = f"{policy}: completion delay {simulated_ms:.1f} ms causal, {real_ms:.1f} ms real"
        judge(f"{what}, % apart", 100 * abs(simulated_ms / real_ms - 1), at_most=15)


if __name__ == "__main__":
    run(main, isolated=True)
