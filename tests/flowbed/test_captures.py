import bz2
import contextlib
import csv
import gzip
import lzma
import struct
import subprocess
import sys

import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st
from scapy.contrib.mpls import MPLS
from scapy.layers.inet import ICMP, IP, TCP, UDP, IPOption_NOP
from scapy.layers.inet6 import IPv6ExtHdrDestOpt, IPv6ExtHdrFragment, IPv6ExtHdrHopByHop
from scapy.layers.l2 import ARP, LLC, SNAP, CookedLinux, CookedLinuxV2, Dot1AD, Dot1Q, Dot3
from scapy.layers.ppp import PPP, PPPoE

from controlplane.errors import InputError
from flowbed.inputs.traces.reader import read_trace
from flowbed.traffic import frames
from tests.flowbed.captures import ETH, FRAME, PORTS, UDP4, UDP6, V4, V6, four, pcap, section, six
from tests.rig import SAMPLE, simulate


@pytest.mark.parametrize(
    ("link_type", "frame", "expected"),
    [
        (1, ETH / V4 / TCP(**PORTS), four(6, 7, 9)),
        (1, ETH / V4 / ICMP(), four(1)),
        (
            1,
            ETH / IP(src=V4.src, dst=V4.dst, options=[IPOption_NOP()] * 4) / UDP(**PORTS),
            four(17, 7, 9),
        ),
        (1, ETH / IP(src=V4.src, dst=V4.dst, frag=9, proto=17) / b"12345678", four(17)),
        (1, ETH / V4 / UDP6, four(41)),
        (1, ETH / Dot1AD() / Dot1Q() / UDP4, four(17, 7, 9)),
        (1, ETH / MPLS(s=0) / MPLS(s=1) / UDP6, six(17, 7, 9)),
        (1, ETH / PPPoE() / bytes.fromhex("0021") / UDP4, four(17, 7, 9)),
        (1, ETH / PPPoE() / PPP() / UDP4, four(17, 7, 9)),
        (1, Dot3(src=ETH.src, dst=ETH.dst) / LLC() / SNAP() / UDP4, four(17, 7, 9)),
        (
            1,
            ETH
            / V6
            / IPv6ExtHdrHopByHop()
            / IPv6ExtHdrDestOpt()
            / IPv6ExtHdrFragment()
            / UDP(**PORTS),
            six(17, 7, 9),
        ),
        (1, ETH / V6 / IPv6ExtHdrFragment(offset=3, nh=17) / b"12345678", six(17)),
        (1, FRAME[:35], four(17)),
        (1, FRAME[:30], None),
        (1, ETH / ARP(hwsrc=ETH.src, psrc=V4.src), None),
        (113, CookedLinux() / UDP4, four(17, 7, 9)),
        (276, CookedLinuxV2() / UDP6, six(17, 7, 9)),
        (101, UDP6, six(17, 7, 9)),
        (0, b"\2\0\0\0" + bytes(UDP4), four(17, 7, 9)),
    ],
    ids=lambda value: value if isinstance(value, int) else "",
)
def test_the_flow_of_a_frame(read, link_type, frame, expected):
    assert read(pcap([(0, bytes(frame))], link_type)).flows == ([expected] if expected else [])


@pytest.mark.parametrize(
    "pack", [bytes, gzip.compress, lzma.compress, zstandard.compress, bz2.compress]
)
@pytest.mark.parametrize(("order", "ticks"), [("<", 10**6), (">", 10**9)])
def test_byte_orders_resolutions_and_compressions(read, pack, order, ticks):
    packets = read(pack(pcap([(102.5, FRAME), (100, FRAME)], 1, order, ticks))).packets
    assert (packets.time_s.tolist(), packets.length.tolist()) == ([0, 2.5], [900, 900])


def test_pcapng_with_sections_of_their_own_order_and_resolution(read, monkeypatch):
    content = (
        section("<", 9, [10**9])
        + section(">", 0x80 | 10, [3 << 10, None])
        + section("<", 3, [500], offset_s=5)
    )
    for chunk_bytes in (1 << 20, 30):
        monkeypatch.setattr("flowbed.inputs.traces.reader.CHUNK_BYTES", chunk_bytes)
        assert read(content).packets.time_s.tolist() == [0, 2, 2, 4.5]


@pytest.mark.parametrize(
    "content",
    [pcap([(t, FRAME) for t in range(3)]), section("<", 6, [1, 2, 3])],
    ids=["pcap", "pcapng"],
)
def test_a_cut_capture_gives_what_is_whole(read, content):
    trace = read(content[:-9])
    assert (trace.frames, trace.warnings) == (
        2,
        ["cut off after frame 2; the complete frames are used"],
    )


def test_a_cut_gzip_gives_what_is_whole(read):
    trace = read(SAMPLE.read_bytes()[:20_000])
    assert 0 < trace.frames < read_trace(str(SAMPLE)).frames
    assert "cut off" in trace.warnings[0]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"", "empty"),
        (pcap([(0, FRAME)], 127), "Wi-Fi"),
        (pcap([(0, FRAME)], 201), "link type 201"),
        (section("<", 6, [None]), "no timestamps"),
        (pcap([]) + b"\xff" * 40, "claims 4,294,967,295 bytes"),
        (b"PK\3\4...", "Excel"),
        (b"src,dst\n192.0.2.1,192.0.2.2\n", "no timestamps"),
        (bytes(range(256)), "not pcap"),
    ],
    ids=range(8),
)
def test_what_cannot_be_used_is_refused_by_name(flowbed, tmp_path, content, cause):
    (tmp_path / "x").write_bytes(content)
    done = flowbed("sim", "--trace", "x")
    assert done.status == 2
    assert cause in done.err


def test_wi_fi_beside_a_wired_interface_is_warned_of(read):
    wired = section("<", 6, [1])
    wi_fi = wired.replace(struct.pack("<HHIH", 1, 0, 0, 9), struct.pack("<HHIH", 127, 0, 0, 9))
    trace = read(wired + wi_fi)
    assert (trace.frames, trace.packets.size) == (2, 1)
    assert "Wi-Fi" in trace.warnings[0]


def test_standard_input():
    command = [sys.executable, "-m", "flowbed", "trace", "info", "-"]
    done = subprocess.run(
        command, input=gzip.compress(pcap([(0, FRAME)] * 3)), capture_output=True, check=True
    )
    assert done.stdout.split()[3:5] == [b"frames", b"3"]


def test_a_gap_of_years_costs_nothing(tmp_path):
    (tmp_path / "x").write_bytes(pcap([(0, FRAME), (4e9, FRAME)]))
    result = simulate(traffic=[str(tmp_path / "x")], policy="lru", timing="bmv2")
    assert (result["packet_ins"], result["mean_occupancy"], result["duration_s"]) == (1, 1, 4e9)
    assert max(result["polls"], len(result["series"]["time_s"])) < 20


flows = st.builds(
    lambda make, protocol, a, b: make(protocol, *((a, b) if protocol in (6, 17) else ())),
    st.sampled_from([four, six]), st.sampled_from([0, 1, 6, 17, 43, 44, 51, 60, 255]),
    st.integers(0, 65_535), st.integers(0, 65_535),
)  # fmt: skip


@given(flows, st.integers(80, 1514), st.integers(0, 255))
def test_a_built_frame_has_its_flow_length_and_a_right_checksum(read, flow, length, tos):
    frame = frames.build(flow, length, tos)
    trace = read(pcap([(0, frame)]))
    assert (trace.flows, len(frame), trace.packets.tos[0]) == ([flow], length, tos)
    assert flow.src.version == 6 or int.from_bytes(frame[14:34]) % 0xFFFF == 0


SEEDS = [
    pcap([(t, bytes(ETH / Dot1Q() / V6 / IPv6ExtHdrDestOpt() / TCP())) for t in range(2)]),
    section(">", 6, [5, None, 7]),
    b"time,src,dst,proto,sport,dport\n2020-01-02 03:04:05.6,::1,::2,tcp,1,2\n1e3,::1,::2,6,0x1,2\n",
]


@pytest.mark.parametrize("original", [*SEEDS, gzip.compress(SEEDS[0], mtime=0)], ids=range(4))
@given(
    st.lists(st.tuples(st.integers(0, 400), st.integers(0, 255)), max_size=6), st.integers(0, 60)
)
def test_damaged_files_are_read_or_refused(read, original, edits, cut):
    content = bytearray(original)
    for place, value in edits:
        content[place % len(content)] = value
    with contextlib.suppress(InputError):
        trace = read(content[: len(content) - cut])
        assert trace.packets.size <= trace.frames <= 12


def test_every_public_file_is_counted_as_tshark_counts_it(data, flowbed):
    for row in csv.DictReader((data / "expected.tsv").read_text().splitlines(), delimiter="\t"):
        info = flowbed("trace", "info", data / row.pop("file"), "--json").json
        assert {name: str(info[name]) for name in row} == row
