import struct

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scapy.layers.inet import IP, TCP, UDP
from scapy.layers.inet6 import IPv6
from scapy.layers.l2 import ARP, Dot1Q, Ether

from controlplane import Flow
from flowbed import InputError
from tests.flowbed.captures import ETH, FRAME, UDP4, UDP6, V4, erf, four, pcap, six

X = bytes.fromhex
IP4, IP6, MACS = bytes(UDP4), bytes(UDP6), FRAME[:12]
LABEL, SNAP = X("8847 00010140"), X("aaaa03 000000 0800")
OUTER = {"src": "203.0.113.1", "dst": "203.0.113.2"}

LINKS = {
    "fabricpath": (1, MACS + X("8903 0060") + FRAME),
    "vn-tag": (1, MACS + X("8926 80000001 8100 0005 0800") + IP4),
    "pbb": (1, MACS + X("88a8 0005 88e7 00000100") + FRAME),
    "trill": (1, MACS + X("22f3 003f 0001 0002") + FRAME),
    "pseudowire": (1, MACS + LABEL + bytes(4) + FRAME),
    **{
        f"pseudowire without a control word, to {first}": (1, MACS + LABEL + X(first) + FRAME[1:])
        for first in ("00", "45", "60", "f4")
    },
    "cisco hdlc": (104, X("0f00 0800") + IP4),
    "cisco hdlc as ppp": (50, X("8f00 0800") + IP4),
    "ppp": (9, X("ff03 0021") + IP4),
    "compressed ppp": (9, X("21") + IP4),
    "compressed pppoe": (1, MACS + X("8864 1100 0001 0030 21") + IP4),
    "nflog": (239, X("02000005 0800 0100 08000100 0500 0a00 00000000 2000 0900") + IP4),
    "nflog, big-endian": (239, X("02000005 0008 0001 08000100 0020 0009") + IP4),
    "pktap": (258, struct.pack("<III96x", 108, 1, 1) + FRAME),
    "pktap over loopback": (149, struct.pack("<III96x", 108, 1, 0) + X("02000000") + IP4),
    "ppi": (192, struct.pack("<BBHI4x", 0, 0, 12, 1) + FRAME),
}
ERF = {
    "ethernet": erf(2, bytes(2) + FRAME),
    "extended": erf(2, bytes(2) + FRAME, extended=True),
    "pos": erf(1, X("ff03 0021") + IP4),
    "pos, cisco": erf(1, X("0f00 0800") + IP4),
    "atm": erf(3, bytes(4) + SNAP + IP4),
    "aal5": erf(4, bytes(4) + SNAP + IP4),
    "ipv4": erf(22, IP4),
}


def over_ip(protocol, payload):
    return bytes(IP(**OUTER, proto=protocol) / payload)


def over_udp(port, payload):
    return bytes(IP(**OUTER) / UDP(sport=50_000, dport=port) / payload)


TUNNELS = {
    "vxlan": over_udp(4789, X("08000000 00000100") + FRAME),
    "vxlan-gpe": over_udp(4790, X("0c000001 00000100") + IP4),
    "geneve": over_udp(6081, X("0200 6558 00000100") + bytes(8) + FRAME),
    "gre": over_ip(47, X("b000 0800") + bytes(12) + IP4),
    "nvgre": over_ip(47, X("2000 6558") + bytes(4) + FRAME),
    "pptp": over_ip(47, X("3081 880b") + bytes(12) + X("21") + IP4),
    "erspan 1": over_ip(47, X("0000 88be") + FRAME),
    "erspan 2": over_ip(47, X("1000 88be 00000001 10000001 00000000") + FRAME),
    "erspan 3": over_ip(47, X("1000 22eb 00000001 20000001 00000000 00000001") + bytes(8) + FRAME),
    "gtp-u": over_udp(2152, X("30ff 001c 00000001") + IP4),
    "gtp-u, extended": over_udp(2152, X("34ff 0024 00000001 000000 85 01 1009 00") + IP4),
    "tzsp": over_udp(37008, X("01 00 0001 00 29 02 003c 01") + FRAME),
    "ip in ip": over_ip(4, IP4),
    "ipv4 in ipv6": bytes(IPv6(src="2001:db8::5", dst="2001:db8::6", nh=4) / IP4),
    "nested": over_ip(47, X("0000 0800") + over_udp(2152, X("30ff 001c 00000001") + IP4)),
}


@pytest.mark.parametrize("name", LINKS)
def test_the_ip_packet_is_found_on_each_link(read, name):
    trace = read(pcap([(0, LINKS[name][1])], LINKS[name][0]))
    assert (trace.flows, trace.warnings) == ([four(17, 7, 9)], [])


@pytest.mark.parametrize("name", ERF)
def test_erf_as_a_file_and_inside_pcap(read, name):
    for content in (ERF[name] * 2, pcap([(0, ERF[name])], 197)):
        assert read(content).flows == [four(17, 7, 9)]


def test_erf_has_its_own_times_and_lengths(read):
    trace = read(erf(2, bytes(2) + FRAME) + erf(48, b"") + erf(23, IP6, 1.25))
    assert (trace.format, trace.flows) == ("erf", [four(17, 7, 9), six(17, 7, 9)])
    assert (trace.duration_s, trace.packets.length[1]) == (1.25, 914)


@pytest.mark.parametrize("name", TUNNELS)
def test_a_tunnel_is_opened_on_request_and_otherwise_warned_of(read, name):
    capture = pcap([(0, TUNNELS[name])], 101)
    outer, inner = read(capture), read(capture, decapsulate=True)
    assert (inner.flows, inner.warnings) == ([four(17, 7, 9)], [])
    assert outer.flows != inner.flows
    assert "--decapsulate" in outer.warnings[0]


def test_what_only_looks_like_a_tunnel_keeps_its_own_flow(read):
    trace = read(
        pcap([(0, over_udp(4789, b"not a tunnel, but as long as one"))], 101), decapsulate=True
    )
    assert (trace.flows, trace.warnings) == ([Flow.of(*OUTER.values(), 17, 50_000, 4789)], [])


def test_tunnels_past_the_limit_are_refused(read):
    packet = IP4
    for _ in range(8):
        packet = over_ip(4, packet)
    assert read(pcap([(0, packet)], 101), decapsulate=True).flows == [four(17, 7, 9)]
    with pytest.raises(InputError, match=r"frame 1: .* limit of 8"):
        read(pcap([(0, over_ip(4, packet))], 101), decapsulate=True)


def test_frames_that_are_left_out_are_counted_and_those_not_understood_warned_of(flowbed, tmp_path):
    arp = bytes(ETH / Dot1Q() / ARP(hwsrc=ETH.src, psrc=V4.src))
    for extra, warnings in (([], 0), ([MACS + X("1234") + IP4], 1)):
        (tmp_path / "c").write_bytes(pcap(enumerate([FRAME, arp, arp, *extra])))
        found = flowbed("trace", "info", "c", "--json").json
        assert (found["left_out"]["ARP"], len(found["warnings"])) == (2, warnings)
    assert "EtherType 0x1234" in found["warnings"][0]


def test_hosts_can_be_ethernet_addresses(read):
    frames = [
        FRAME,
        MACS + X("0800") + over_ip(1, bytes(8)),
        bytes(Ether(src=ETH.dst, dst=ETH.src) / UDP4),
    ]
    flows = read(pcap(enumerate(frames)), hosts="ethernet").flows
    assert [str(flow.src) for flow in flows] == [f"fd00:4d41:4300::200:0:{n}" for n in (1, 1, 2)]
    with pytest.raises(InputError, match="no Ethernet addresses"):
        read(pcap([(0, IP4)], 101), hosts="ethernet")


def segments(**ip):
    return [(i / 10, bytes(ETH / IP(**OUTER, id=i, **ip) / TCP(seq=i))) for i in range(40)]


@pytest.mark.parametrize(
    ("records", "word"),
    [
        (segments(), None),
        ([(i / 1000, FRAME) for i in range(40)], None),
        ([(t, frame + bytes(8960)) for t, frame in segments()], None),  # jumbo frames
        (sorted(segments() + [(t + 5e-5, frame) for t, frame in segments(ttl=63)]), "duplicates"),
        ([(t + 7200 * (t > 2), frame) for t, frame in segments()], "gap of 7,200 s"),
        ([(t + 60 * (t < 2), frame) for t, frame in segments()], "steps back"),
        ([(t, frame + bytes(round(t * 10) * 1448)) for t, frame in segments()], "offload"),
    ],
    ids=["clean", "repetitive", "jumbo", "copies", "ahead", "back", "offload"],
)
def test_artefacts_get_a_warning_and_a_clean_capture_none(read, records, word):
    warnings = read(pcap(records)).warnings
    assert word in warnings[0] if word else not warnings


def test_pieces_are_joined_in_time_whatever_their_order(flowbed, tmp_path):
    (tmp_path / "b").write_bytes(pcap([(100, FRAME), (101, bytes(ETH / UDP6))]))
    (tmp_path / "a").write_bytes(pcap([(102, FRAME), (103.5, FRAME)], ticks=10**9))
    first, second = (
        flowbed("sim", "--trace", x, "--trace", y, "--json").json for x, y in ("ab", "ba")
    )
    assert first == second
    assert (first["packets"], first["flows"], first["duration_s"]) == (4, 2, 3.5)
    assert "once" in flowbed("sim", "--trace", "a", "--trace", "./a").err


WHOLE = [pcap([(0, frame)] * 2, link) for link, frame in LINKS.values()]
WHOLE += [record * 3 for record in ERF.values()]
WHOLE += [pcap([(0, packet)] * 2, 101) for packet in TUNNELS.values()]


@settings(max_examples=600)
@given(
    st.sampled_from(WHOLE),
    st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), max_size=4),
    st.floats(0.3, 1),
)
def test_a_garbled_or_cut_capture_gives_a_result_or_a_clear_error(read, whole, changes, kept):
    content = bytearray(whole)
    for place, value in changes:
        content[int(place * len(content))] = value
    try:
        trace = read(bytes(content[: round(kept * len(content))]), decapsulate=True)
    except InputError:
        return
    assert trace.packets.size + sum(trace.left_out.values()) == trace.frames
