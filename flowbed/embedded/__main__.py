"""Starts the embedded switch. Its flags are those of `simple_switch_grpc`."""

import argparse
import asyncio
import socket
from pathlib import Path

import grpc
from finsy.proto import p4r_grpc

from flowbed import rawsocket
from flowbed.embedded.server import Service

_BURST = 32  # frames from one port, before the control channel gets a turn
_OPTIONS = [
    ("grpc.max_receive_message_length", 256 << 20),
    ("grpc.max_send_message_length", -1),
    ("grpc.so_reuseport", 0),
]


def _arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser("python -m flowbed.embedded", description=__doc__)
    parser.add_argument("-i", "--interface", action="append", default=[], metavar="PORT@NAME")
    parser.add_argument("--device-id", type=int, default=1)
    parser.add_argument("--grpc-server-addr", required=True, metavar="unix:PATH|HOST:PORT")
    parser.add_argument("--grpc-server-ssl", action="store_true")
    parser.add_argument("--grpc-server-with-client-auth", action="store_true")
    for name in ("cert", "key", "cacert"):
        parser.add_argument(f"--grpc-server-{name}", type=lambda path: Path(path).read_bytes())
    return parser.parse_args()


async def _serve(args: argparse.Namespace) -> None:
    ports = {int(n): rawsocket.open_interface(i) for n, i in (a.split("@") for a in args.interface)}

    def transmit(port: int, frame: bytes) -> None:
        try:
            ports[port].send(frame)
        except (KeyError, OSError):  # no such port, or its link is down
            return

    def on_readable(port: int, sock: socket.socket) -> None:
        for _ in range(_BURST):
            if (frame := rawsocket.receive(sock)) is None:
                break
            if service.device:
                service.device.receive(port, frame)

    service, loop = Service(args.device_id, transmit), asyncio.get_running_loop()
    for port, sock in ports.items():
        loop.add_reader(sock, on_readable, port, sock)
    server = grpc.aio.server(options=_OPTIONS)
    p4r_grpc.add_P4RuntimeServicer_to_server(service, server)
    if args.grpc_server_ssl:
        credentials = grpc.ssl_server_credentials(
            [(args.grpc_server_key, args.grpc_server_cert)],
            args.grpc_server_cacert,
            args.grpc_server_with_client_auth,
        )
        server.add_secure_port(args.grpc_server_addr, credentials)
    else:
        server.add_insecure_port(args.grpc_server_addr)
    await server.start()
    while True:
        await asyncio.sleep(1 - loop.time() % 1)
        if service.device:
            service.device.sweep()


if __name__ == "__main__":
    asyncio.run(_serve(_arguments()))
