"""Starts the embedded switch, with a subset of the flags of `simple_switch_grpc`."""

import argparse
import asyncio
import gc
import socket
import ssl
from functools import partial

from controlplane.p4runtime.rpc.connection import split_address
from flowbed.embedded.server import ServerConnection, Service
from flowbed.system import rawsocket

_LOG_LEVELS = ("trace", "debug", "info", "warn", "error", "off")
_BURST_FRAMES = 8
"""The maximum number of frames read from one port before the control channel gets a turn."""


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m flowbed.embedded", description=__doc__)
    parser.add_argument("-i", "--interface", action="append", default=[], metavar="PORT@NAME")
    parser.add_argument("--device-id", type=int, default=1)
    parser.add_argument("--grpc-server-addr", required=True, metavar="unix:PATH|HOST:PORT")
    parser.add_argument("--grpc-server-ssl", action="store_true")
    parser.add_argument("--grpc-server-with-client-auth", action="store_true")
    parser.add_argument(
        "--log-console", action="store_true", help="log each packet on standard output"
    )
    parser.add_argument("-L", "--log-level", choices=_LOG_LEVELS, default="trace")
    for name in ("cert", "key", "cacert"):
        parser.add_argument(f"--grpc-server-{name}", metavar="FILE")
    return parser.parse_args()


def _tls(args: argparse.Namespace) -> ssl.SSLContext | None:
    if not args.grpc_server_ssl:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH, cafile=args.grpc_server_cacert)
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT  # BMv2 does not check strictly either.
    context.load_cert_chain(args.grpc_server_cert, args.grpc_server_key)
    context.set_alpn_protocols(["h2"])
    if args.grpc_server_with_client_auth:
        context.verify_mode = ssl.CERT_REQUIRED
    return context


async def _serve(args: argparse.Namespace) -> None:
    """Open the ports and the P4Runtime server, and run the ageing scan once a second."""
    ports = {int(n): rawsocket.open_interface(i) for n, i in (a.split("@") for a in args.interface)}

    def transmit(port: int, frame: bytes) -> None:
        try:
            ports[port].send(frame)
        except (KeyError, OSError):  # The port does not exist, or its link is down.
            return

    def on_readable(port: int, sock: socket.socket) -> None:
        for _ in range(_BURST_FRAMES):
            if (frame := rawsocket.receive(sock)) is None:
                break
            if service.device:
                service.device.receive(port, frame)

    verbose = args.log_console and args.log_level in ("trace", "debug")
    service = Service(args.device_id, transmit, verbose)
    loop = asyncio.get_running_loop()
    for port, sock in ports.items():
        loop.add_reader(sock, on_readable, port, sock)
    host, tcp_port = split_address(args.grpc_server_addr)
    connect = partial(ServerConnection, service.accept)
    if tcp_port is None:
        await loop.create_unix_server(connect, host, ssl=_tls(args))
    else:
        await loop.create_server(connect, host, tcp_port, ssl=_tls(args))
    gc.freeze()  # Garbage collection must not walk the imported modules while packets wait.
    while True:
        await asyncio.sleep(1 - loop.time() % 1)
        if service.device:
            service.device.scan_timeouts()


if __name__ == "__main__":
    asyncio.run(_serve(_arguments()))
