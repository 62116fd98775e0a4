"""Tests flowbed's gRPC client against a grpcio server, in each configuration a switch may use."""

import asyncio
import contextlib
import io
import subprocess
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import grpc
import pytest
from h2.errors import ErrorCodes

from controlplane.p4runtime.diagnosis import diagnose
from controlplane.p4runtime.rpc.client import GrpcChannel
from controlplane.p4runtime.rpc.connection import RpcError
from flowbed.embedded.server import ServerConnection, Service
from flowbed.live.service import tls_context

TEXT = b"much the same " * 500


@contextlib.contextmanager
def echo(credentials=None, **options):
    """Run an echo server. Yield its address, and the set of peers from which calls have come."""
    peers, lock = set(), threading.Lock()

    def write(message, context):
        with lock:
            peers.add(context.peer())
        return message

    methods = {
        "Write": grpc.unary_unary_rpc_method_handler(write),
        "StreamChannel": grpc.stream_stream_rpc_method_handler(lambda messages, _: messages),
    }
    handlers = [grpc.method_handlers_generic_handler("p4.v1.P4Runtime", methods)]
    server = grpc.server(ThreadPoolExecutor(8), handlers, **options)
    if credentials:
        port = server.add_secure_port("127.0.0.1:0", credentials)
    else:
        port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield f"127.0.0.1:{port}", peers
    finally:
        server.stop(0).wait()


def converse(address, enough=lambda: True, tls=None):
    """Make bursts of calls until `enough()` is true, and check that one stream stays open."""

    async def main():
        channel, heard = await GrpcChannel.connect(address, tls), asyncio.Queue()
        stream = channel.start("StreamChannel", heard.put_nowait, heard.put_nowait)
        with contextlib.closing(channel):
            while True:
                last, messages = enough(), [TEXT + bytes([i]) for i in range(6)]
                answers = await asyncio.gather(*(channel.call("Write", m) for m in messages))
                assert answers == [[message] for message in messages]
                channel.send(stream, TEXT)
                channel.flush()
                assert await heard.get() == TEXT
                if last:
                    return

    asyncio.run(asyncio.wait_for(main(), 30))


@pytest.mark.parametrize("compression", [grpc.Compression.Gzip, grpc.Compression.Deflate])
def test_compressed_answers_are_read(compression):
    with echo(compression=compression) as (address, peers):
        converse(address)
    assert len(peers) == 1


@pytest.mark.parametrize("limit", [1, 2, 3])
def test_calls_wait_for_their_turn_under_a_limit_of_streams(limit):
    with echo(options=[("grpc.max_concurrent_streams", limit)]) as (address, peers):
        converse(address)
    assert len(peers) == 1


def test_after_a_graceful_goaway_the_stream_goes_on_and_no_call_fails():
    ageing = [("grpc.max_connection_age_ms", 100), ("grpc.max_connection_age_grace_ms", 600_000)]
    with echo(options=ageing) as (address, peers):
        converse(address, lambda: len(peers) >= 4)


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    for name in ("switch", "client"):
        command = (
            "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 "
            f"-subj /CN={name} -addext subjectAltName=IP:127.0.0.1 "
            f"-keyout {name}.key -out {name}.pem"
        )
        subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return folder


@pytest.mark.parametrize(
    ("key", "typed", "said"),
    [
        ("locked.key", "secret\n", "no --switch gives"),  # this later error means the key loaded
        ("locked.key", "guess\n", "encrypted, and the pass phrase is wrong"),
        ("locked.key", "", "encrypted, and no pass phrase"),
        ("switch.key", "", "does not belong to the certificate"),
        ("client.pem", "", "holds no private key"),
    ],
)
def test_the_trouble_with_a_private_key_is_named(keys, flowbed, monkeypatch, key, typed, said):
    lock = "openssl pkey -in client.key -aes128 -passout pass:secret -out locked.key"
    subprocess.run(lock.split(), cwd=keys, check=True)
    monkeypatch.setattr("getpass.getpass", lambda _: typed.strip())
    monkeypatch.setattr("sys.stdin", io.StringIO(typed))
    identity = "--tls-cert", keys / "client.pem", "--tls-key", keys / key
    done = flowbed("controller", "--set", "topology=linear,2", "--switch", "unix:s", *identity)
    assert (done.status, said in done.err) == (2, True), done.err


def test_tls_works_both_ways_and_each_slip_is_named(keys):
    pem, key = ((keys / f"switch.{kind}").read_bytes() for kind in ("pem", "key"))
    credentials = grpc.ssl_server_credentials(
        [(key, pem)], (keys / "client.pem").read_bytes(), True
    )
    identity = keys / "client.pem", keys / "client.key"
    ageing = [("grpc.max_connection_age_ms", 200), ("grpc.max_connection_age_grace_ms", 600_000)]
    with echo(credentials, options=ageing) as (address, peers):
        converse(address, lambda: len(peers) >= 2, tls_context(keys / "switch.pem", *identity))
        for tls, cure in [
            (tls_context(keys / "client.pem", *identity), "--tls-ca"),
            (tls_context(keys / "switch.pem", None, None), "--tls-cert"),
            (None, "--tls-ca"),
        ]:
            with pytest.raises((OSError, RpcError)) as failure:
                converse(address, tls=tls)
            spoke = False if isinstance(failure.value, RpcError) else None
            assert cure in diagnose(failure.value, address, 1, bool(tls), spoke).text


@pytest.mark.parametrize(
    ("status", "message", "kind"),
    [
        ("INVALID_ARGUMENT", "Election id already exists", "election_id"),
        ("INVALID_ARGUMENT", "Election ID is already used by another connection", "election_id"),
        ("PERMISSION_DENIED", "Not primary", "permission"),
        ("UNIMPLEMENTED", "", "service"),
        ("INVALID_ARGUMENT", "Not a BMv2 program", "pipeline"),
    ],
)
def test_only_a_refused_program_is_blamed_on_the_pipeline(status, message, kind):
    error = RpcError(grpc.StatusCode[status].value[0], message)
    assert diagnose(error, "unix:s", 1, False, True).kind == kind


def test_a_call_outlasts_a_server_that_refuses_streams_for_a_while(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    service = Service(1, lambda port, frame: None)
    refusals_s = []

    class Busy(ServerConnection):
        def _open(self, stream, method):
            if refusals_s and time.monotonic() > refusals_s[0] + 0.1:
                super()._open(stream, method)
            else:
                refusals_s.append(time.monotonic())
                self._h2.reset_stream(stream, ErrorCodes.REFUSED_STREAM)

    async def main():
        loop = asyncio.get_running_loop()
        server = await loop.create_unix_server(lambda: Busy(service.accept), "s")
        channel = await GrpcChannel.connect("unix:s")
        with contextlib.closing(server), contextlib.closing(channel):
            return await channel.call("Capabilities", b"", 30)

    (response,) = asyncio.run(main())
    assert b"1.3.0" in response
