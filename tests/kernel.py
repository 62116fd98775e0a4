"""Asks Linux for a firewall's verdicts, on a router in network namespaces of its own.

    with router("nft") as kernel:
        kernel.run(["nft", "-f", "-"], "flush ruleset\\n" + rules)
        saved = kernel.run(["nft", "list", "ruleset"])
        permitted = kernel.verdicts(headers)

The router has two TUN devices and no other link, so no probe can leave it. A probe enters by `in0`
and is permitted if the router forwards it to `out0`. This file is also the router's program.
"""

import fcntl
import json
import os
import shutil
import socket
import struct
import subprocess
import sys
from contextlib import contextmanager, suppress
from pathlib import Path


class Router:
    """The test's end of the pipes to the router's process."""

    def __init__(self, process):
        self.process = process

    def _request(self, *request):
        print(json.dumps(request), file=self.process.stdin, flush=True)
        response = self.process.stdout.readline()
        assert response, self.process.stderr.read()
        return json.loads(response)

    def run(self, command, text=""):
        """Run a command on the router with `text` as its input, and return its output."""
        code, output, errors = self._request("run", command, text)
        assert code == 0, f"{command}: {errors}\n{text}"
        return output

    def verdicts(self, headers):
        """Return whether each (src, dst, protocol, sport, dport) is forwarded as a first packet.

        Addresses are 128-bit integers, with IPv4 mapped. They must be routable: not multicast,
        loopback, link-local or zero. TCP probes are SYNs, and ICMP probes are echo requests. Other
        protocols but UDP have no real header, so conntrack calls SCTP, DCCP and GRE invalid.
        """
        return self._request("probe", list(headers))


@contextmanager
def router(*tools):
    """Start a router with no rules. Skip the test if a tool or namespaces are missing."""
    import pytest  # The router's own process starts faster without these imports.

    from flowbed.live.checks import search_path, unshare

    for tool in ("unshare", "ip", *tools):
        if not shutil.which(tool, path=search_path()):
            pytest.skip(f"the kernel's verdicts need {tool}, which is not installed")
    with subprocess.Popen(
        [*unshare(), sys.executable, "-I", __file__],
        stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.PIPE,
        text=True, env={**os.environ, "PATH": search_path()},
    ) as process:  # fmt: skip
        if process.stdout.readline() != "isolated\n":
            pytest.skip(f"cannot create namespaces with TUN devices: {process.stderr.read()}")
        yield Router(process)


def _checksum(data):
    return struct.pack("!H", -int.from_bytes(data) % 0xFFFF)


def _packet(src, dst, protocol, sport, dport):
    """Return a first packet's IP header, without the addresses, and the rest of the packet."""
    ipv4 = src >> 32 == 0xFFFF
    addresses = b"".join(address.to_bytes(16)[12 if ipv4 else 0 :] for address in (src, dst))
    body, checksum_at = {
        6: (struct.pack("!HHIIBBHI", sport, dport, 1, 0, 0x50, 2, 1024, 0), 16),
        17: (struct.pack("!HHHH", sport, dport, 8, 0), 6),
        1 if ipv4 else 58: (struct.pack("!BBHHH", 8 if ipv4 else 128, 0, 0, 1, 1), 2),
    }.get(protocol, (bytes(16), None))
    if checksum_at:
        pseudo = b"" if protocol == 1 else addresses + struct.pack("!HH", protocol, len(body))
        checksum = _checksum(pseudo + body)
        if protocol == 17 and not any(checksum):
            checksum = b"\xff\xff"
        body = body[:checksum_at] + checksum + body[checksum_at + 2 :]
    if not ipv4:
        return struct.pack("!IHBB", 6 << 28, len(body), protocol, 64), addresses + body
    head = struct.pack("!BBHIBB", 0x45, 0, 20 + len(body), 0, 64, protocol)
    return head + _checksum(head + addresses), addresses + body


def _flush_conntrack():
    netlink_netfilter, ct_delete, request_and_ack = 12, 0x102, 5
    with socket.socket(socket.AF_NETLINK, socket.SOCK_RAW, netlink_netfilter) as netlink:
        netlink.send(struct.pack("IHHIII", 20, ct_delete, request_and_ack, 0, 0, 0))
        assert struct.unpack_from("i", netlink.recv(256), 16) == (0,), "conntrack was not flushed"


def _probe(ingress, egress, headers):
    """A write to a TUN device returns after the kernel has forwarded or dropped the packet."""
    verdicts = []
    replies = set()
    _flush_conntrack()
    for src, dst, protocol, sport, dport in headers:
        if (src, dst, protocol, sport, dport) in replies:
            _flush_conntrack()
        replies.add((dst, src, protocol, dport, sport))
        head, rest = _packet(src, dst, protocol, sport, dport)
        os.write(ingress, head + rest)
        sent = []  # This also gets the errors and resets that a REJECT sends.
        with suppress(BlockingIOError):
            while True:
                sent.append(os.read(egress, 2048)[len(head) :])
        verdicts.append(rest in sent)
    return verdicts


def _tun(name):
    tunsetiff, tun_without_packet_info = 0x400454CA, 0x1001
    device = os.open("/dev/net/tun", os.O_RDWR | os.O_NONBLOCK)
    fcntl.ioctl(device, tunsetiff, struct.pack("16sH22x", name, tun_without_packet_info))
    return device


def _serve():
    assert os.getpid() == 1, "the router runs only in the namespaces that router() creates"
    ingress = _tun(b"in0")
    egress = _tun(b"out0")
    settings = {"ipv4/ip_forward": "1", "ipv6/conf/all/forwarding": "1"}
    settings |= {f"ipv4/conf/{name}/rp_filter": "0" for name in ("all", "in0")}
    for name, value in settings.items():
        Path("/proc/sys/net", name).write_text(value)
    print("isolated", flush=True)
    links = "".join(f"link set {name} up\n" for name in ("lo", "in0", "out0"))
    routes = "route add 0.0.0.0/0 dev out0\nroute add ::/0 dev out0\n"
    subprocess.run(["ip", "-batch", "-"], input=links + routes, text=True, check=True)
    for line in sys.stdin:
        kind, *arguments = json.loads(line)
        if kind == "probe":
            response = _probe(ingress, egress, *arguments)
        else:
            command, text = arguments
            done = subprocess.run(command, input=text, capture_output=True, text=True, check=False)
            response = done.returncode, done.stdout, done.stderr
        print(json.dumps(response), flush=True)


if __name__ == "__main__":
    _serve()
