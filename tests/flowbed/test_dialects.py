"""Tests the reader on a sample of each tool's export format. Add a sample for each new dialect."""

import json
from collections import Counter

import pytest

from controlplane import Flow
from controlplane.errors import InputError
from flowbed.inputs.traces.tables.dialects import dialects
from tests.flowbed.test_flow_records import PING, RECORDS, WEB, A, B

T = 1_700_000_000
DAY = "2024-03-15"


def lines(*objects):
    return "".join(json.dumps(each) + "\n" for each in objects)


def table(headings, *rows):
    return "".join(",".join(map(str, row)) + "\n" for row in [[headings], *rows] if row != [""])


def suricata(kind, start, end=None, proto="TCP", **counts):
    flow = {"start": f"{DAY}T14:20:{start}.5+0000", "end": f"{DAY}T14:20:{end or start}.5+0000"}
    ends = {"src_ip": A, "dest_ip": B, "src_port": 50_000, "dest_port": 80, "proto": proto}
    event = {"timestamp": f"{DAY}T14:29:00.0+0000", "flow_id": 1, "event_type": kind}
    return event | ends | {"flow": flow | counts, "tcp": {"tcp_flags": "1b"}}


def goflow(kind, start_s, end_s, a, b, proto, ports, packets, size):
    head = {"type": kind, "sequence_num": 1, "sampling_rate": 0, "sampler_address": "192.0.2.9"}
    times = {
        f"time_flow_{k}_ns": int((T + s) * 1e9) for k, s in (("start", start_s), ("end", end_s))
    }
    ends = {
        "src_addr": a,
        "dst_addr": b,
        "proto": proto,
        "src_port": ports[0],
        "dst_port": ports[1],
    }
    return head | times | ends | {"packets": packets, "bytes": size}


def google(start, end, a, b, packets, size, **connection):
    times = {"start_time": f"{DAY}T14:20:{start}.5Z", "end_time": f"{DAY}T14:20:{end}.5Z"}
    counts = {"packets_sent": str(packets), "bytes_sent": str(size), "reporter": "SRC"}
    payload = times | counts | {"connection": {"src_ip": a, "dest_ip": b} | connection}
    return {"jsonPayload": payload, "timestamp": f"{DAY}T14:29:00Z"}


def azure(*tuples):
    return json.dumps({"records": [{"time": DAY, "flows": [{"flowTuples": [t]} for t in tuples]}]})


def packetbeat(start, end, forward, back, transport="tcp", kind="flow"):
    times = {"start": f"{DAY}T14:20:{start:02}.5Z", "end": f"{DAY}T14:20:{end:02}.5Z"}
    source = {"ip": A, "port": 50_000, "packets": forward, "bytes": 100 * forward}
    destination = {"ip": B, "port": 80, "packets": back, "bytes": 100 * back}
    head = {"@timestamp": f"{DAY}T14:29:00Z", "type": kind, "flow": {"final": False}}
    network = {"transport": transport, "packets": forward + back}
    return head | {"event": times, "source": source, "destination": destination, "network": network}


def ulogd(event, start, end, protocol, forward, back):
    ends = {"src_ip": A, "dest_ip": B, "orig.l4.sport": 50_000, "orig.l4.dport": 80}
    times = {"flow.start.sec": T + start, "flow.start.usec": 5, "flow.end.sec": end and T + end}
    counts = {
        f"{way}.raw.{name}": packets * size
        for way, packets in (("orig", forward), ("reply", back))
        for name, size in (("pktcount", 1), ("pktlen", 86))
    }
    return ends | times | counts | {"ct.event": event, "orig.ip.protocol": protocol}


def ipfix(**kinds):
    """Return three reports. Each keyword gives the two-way counts of one kind in each report."""
    headers = [
        f"{way}{what}{kind}Count"
        for kind in kinds
        for way in ("", "reverse")
        for what in ("Packet", "Octet")
    ]
    reports = [(T, T + 2, 6), (T, T + 4, 6), (T + 10, T + 10, 1)]
    return table(
        "sourceIPv4Address,destinationIPv4Address,sourceTransportPort,destinationTransportPort,"
        f"flowStartSeconds,flowEndSeconds,protocolIdentifier,{','.join(headers)}",
        *(
            (A, B, 50_000, 80, *report, *(n * k for pair in pairs for n in pair for k in (1, 86)))
            for report, *pairs in zip(reports, *kinds.values(), strict=True)
        ),
    )


def conntrack(at_s, kind, head, forward="", back=""):
    ports = ("sport=50000 dport=80", "sport=80 dport=50000") if "tcp" in head else ("id=1",) * 2
    tuples = f"src={A} dst={B} {ports[0]} {forward}src={B} dst={A} {ports[1]} {back}"
    return f"[{T + at_s}.500000]\t [{kind}] {head} {tuples}\n"


def unsw(ports, proto, duration, sizes, packets, start):
    head = [A, ports[0], B, ports[1], proto, "CON", duration, *sizes]
    return [*head, *[0] * 7, *packets, *[0] * 10, start, *[0] * 18, "", 0]


# Each frame has 100 bytes. One connection has 3 packets forward and 2 back over 4 s, and an echo
# request follows 10 s after the connection starts.
PACKETS = [(0, WEB), (1, WEB.reverse()), (2, WEB), (3, WEB.reverse()), (4, WEB), (10, PING)]
TOTALS = [(2, 1), (3, 2), (1, 0)]
SAMPLES = {
    "Packetbeat": lines(
        packetbeat(0, 1, 9, 9, kind="http"),
        packetbeat(0, 2, 2, 1),
        packetbeat(0, 4, 3, 2),
        packetbeat(0, 4, 3, 2),
        packetbeat(10, 10, 1, 0, "icmp"),
    ),
    "ulogd": lines(
        ulogd(1, 0, None, 6, 0, 0), ulogd(4, 0, 4, 6, 3, 2), ulogd(4, 10, 10, 1, 1, 0)
    ),
    "IPFIX biflows": ipfix(Total=TOTALS, Delta=[(2, 1), (1, 1), (1, 0)]),
    "IPFIX totals": ipfix(Total=TOTALS),
    "conntrack": conntrack(0, "NEW", "tcp      6 120 SYN_SENT")
    + conntrack(4, "UPDATE", "tcp      6 120 TIME_WAIT")
    + conntrack(10, "NEW", "ipv4     2 icmp     1 30")
    + conntrack(40, "DESTROY", "ipv4     2 icmp     1", "packets=1 bytes=86 ", "packets=0 bytes=0")
    + conntrack(130, "DESTROY", "tcp      6", "packets=3 bytes=258 ", "packets=2 bytes=172")
    + "^Cconntrack v1.4.7 (conntrack-tools): 5 flow events have been shown.\n",
    "Suricata": lines(
        {"timestamp": f"{DAY}T14:20:00.0+0000", "event_type": "stats", "stats": {"pkts": 9}},
        suricata("alert", "00", pkts_toserver=2, bytes_toserver=200),
        suricata(
            "flow", "00", "04",
            pkts_toserver=3, pkts_toclient=2, bytes_toserver=300, bytes_toclient=200,
        ),
        suricata("flow", "10", proto="ICMP", pkts_toserver=1, bytes_toserver=100),
    ),
    "OpenFlow statistics": table(
        "timestamp,datapath_id,ip_src,tp_src,ip_dst,tp_dst,ip_proto,flow_duration_sec,"
        "flow_duration_nsec,packet_count,byte_count",
        (T + 4, 1, A, 50_000, B, 80, 6, 4, 0, 3, 300),
        (T + 2, 1, A, 50_000, B, 80, 6, 2, 0, 2, 200),
        (T + 4, 2, A, 50_000, B, 80, 6, 3, 900_000_000, 2, 200),
        (T + 2, 1, B, 80, A, 50_000, 6, 1, 500_000_000, 1, 100),
        (T + 9, 1, B, 80, A, 50_000, 6, 2, 0, 1, 100),  # the flow expired and returned
        (T + 12, 1, A, 50_000, B, 80, 1, 2, 0, 1, 100),
        (T + 22, 1, A, 0, B, 0, 1, 12, 0, 1, 100),
    ),
    "goflow2": lines(
        goflow("IPFIX", 0.5, 4.5, A, B, "TCP", (50_000, 80), 3, 258),
        goflow("IPFIX", 0.6, 4.5, B, A, "TCP", (80, 50_000), 2, 172),
        goflow("IPFIX", 10.5, 10.5, A, B, "ICMP", (0, 2048), 1, 86),
    ),
    "goflow2 sFlow": lines(*(
        goflow("SFLOW_5", t + 0.5, t + 0.5, str(f.src), str(f.dst), f.protocol,
               (f.src_port, f.dst_port), 1, 100)
        for t, f in PACKETS
    )),
    "ipfixprobe": table(
        "ipaddr DST_IP,ipaddr SRC_IP,uint64 BYTES,uint64 BYTES_REV,time TIME_FIRST,time TIME_LAST,"
        "uint32 PACKETS,uint32 PACKETS_REV,uint16 DST_PORT,uint16 SRC_PORT,uint8 PROTOCOL",
        (B, A, 258, 172, f"{DAY}T14:20:00.5", f"{DAY}T14:20:04.5", 3, 2, 80, 50_000, 6),
        (B, A, 86, 0, f"{DAY}T14:20:10.5", f"{DAY}T14:20:10.5", 1, 0, 2048, 0, 1),
    ),
    "flow-tools": table(  # the router's uptime wraps around during the first record
        "#:unix_secs,unix_nsecs,sysuptime,dpkts,doctets,first,last,srcaddr,dstaddr,srcport,dstport,prot",
        (T + 60, 0, 59_000, 3, 258, 2**32 - 1000, 3000, A, B, 50_000, 80, 6),
        (T + 60, 0, 59_000, 2, 172, 0, 3000, B, A, 80, 50_000, 6),
        (T + 70, 500_000_000, 500_000, 1, 86, 439_500, 439_500, A, B, 0, 2048, 1),
    ),
    "pmacct": table(
        "SRC_IP,DST_IP,SRC_PORT,DST_PORT,PROTOCOL,TIMESTAMP_START,TIMESTAMP_END,PACKETS,BYTES",
        *(
            (f.src, f.dst, f.src_port, f.dst_port, f.protocol, f"{DAY} 14:20:{t:02}.5", end, 1, 86)
            for (t, f), end in zip(
                PACKETS, ["0000-00-00 00:00:00.0", "1970-01-01 01:00:00.0", "0.0"] * 2, strict=True
            )
        ),
    ),
    "Google Cloud": json.dumps([
        google("00", "04", A, B, 3, 138, protocol=6, src_port=50_000, dest_port=80),
        google("01", "04", B, A, 2, 92, protocol=6, src_port=80, dest_port=50_000),
        google("10", "10", A, B, 1, 58, protocol=1),
    ], indent=2),
    "Azure NSG": azure(
        f"{T},{A},{B},50000,80,T,O,A,B,,,,",
        f"{T + 2},{A},{B},50000,80,T,O,A,C,2,200,1,100",
        f"{T + 4},{A},{B},50000,80,T,O,A,E,1,100,1,100",
        f"{T + 10},{A},{B},0,0,I,O,D,B,,,,",
    ),
    "Azure VNet": azure(
        f"{T + 4}000,{A},{B},50000,80,6,O,E,NX,3,300,2,200",
        f"{T}000,{A},{B},50000,80,6,O,B,NX,0,0,0,0",
        f"{T + 10}000,{A},{B},0,0,1,O,D,NX,0,0,0,0",
    ),
    "UNSW-NB15": table(
        "",
        unsw((50_000, "0x0050"), "tcp", 4.0, (258, 172), (3, 2), T),
        unsw((0, 0), "arp", 0, (46, 0), (1, 0), T + 1),
        unsw(("-", "0x0008"), "icmp", 0, (86, 0), (1, 0), T + 10),
    ),
    "Python cicflowmeter": table(
        "src_ip,dst_ip,src_port,dst_port,protocol,timestamp,flow_duration,flow_pkts_s,"
        "tot_fwd_pkts,tot_bwd_pkts,totlen_fwd_pkts,totlen_bwd_pkts",
        (A, B, 50_000, 80, 6, f"{DAY} 12:59:55", 4.0, 1.25, 3, 2, 300, 200),
        (A, B, 0, 0, 1, f"{DAY} 13:00:05", 0, 0, 1, 0, 100, 0),
    ),
    "nfdump": "Date first seen   Duration Proto  Src IP Addr:Port   Dst IP Addr:Port  Flags Tos"
    "  Out Pkt   In Pkt Out Byte  In Byte Flows\n"
    f"{DAY} 14:20:00.125  00:00:04.000 TCP  {A}:50000 <-> {B}:80  ...AP.SF 0  2  3  172 0.258 K 1\n"
    f"{DAY} 14:20:10.125  00:00:00.000 ICMP {A}:0     <-> {B}:8.0 ........ 0  0  1    0      86 1\n"
    "Summary: total flows: 2, total bytes: 516, total packets: 6\n"
    f"Time window: {DAY} 14:20:00 - {DAY} 14:20:10\nTotal flows processed: 2\nSys: 0.001s\n",
    "tshark": lines(*(
        each
        for t, f in PACKETS
        for each in (
            {"index": {"_index": "packets"}},
            {"timestamp": "1", "layers": {
                "frame": {"frame_frame_time_epoch": f"{T + t}.5", "frame_frame_len": "100"},
                "ip": [
                    {"ip_ip_src": str(f.src), "ip_ip_dst": str(f.dst), "ip_ip_proto": f.protocol},
                    {"ip_ip_src": "10.0.0.1"},
                ],
                "tcp": {"tcp_tcp_srcport": f.src_port, "tcp_tcp_dstport": f.dst_port},
            }},
        )
    )),
    "Wireshark": table(
        "No.,Time,Source,Destination,Protocol,Length,Info",
        (0, 0.5, "printer.example", "lab.example", "ARP", 42, "Who has it?"),
        *((1, t, f.src, f.dst, "ICMP" if f == PING else "TCP", 100, f"{f.src_port} > {f.dst_port}")
          for t, f in PACKETS),
    ),
    "Firewall sessions": table(
        "Start Time,Duration,Source address,Destination address,Source Port,Destination Port,"
        "IP Protocol,Packets,Packets Sent,Packets Received,Bytes Sent,Bytes Received",
        (T, 4, A, B, 50_000, 80, "tcp", 5, 3, 2, 258, 172),
        (T + 10, 0, A, B, 0, 0, "icmp", 1, 1, 0, 86, 0),
    ),
    "nProbe and IPFIX": table(
        "IPV4_SRC_ADDR,IPV4_DST_ADDR,L4_SRC_PORT,L4_DST_PORT,PROTOCOL,IN_PKTS,OUT_PKTS,IN_BYTES,"
        "OUT_BYTES,FIRST_SWITCHED,LAST_SWITCHED",
        (A, B, 50_000, 80, 6, 3, 2, 258, 172, T, T + 4),
        (A, B, 0, 0, 1, 1, 0, 86, 0, T + 10, T + 10),
    ),
}  # fmt: skip
TESTED_AS_RECORDS = {
    "AWS": "aws",
    "AWS without headings": "aws without headings",
    "CICFlowMeter": "cicflowmeter",
    "Zeek": "zeek",
    "NFStream": "nfstream",
    "Argus": "argus",
    "plain": "netshare",
}


@pytest.mark.parametrize("name", dialects())
def test_each_dialect_is_recognised_and_gives_the_same_traffic(read, name):
    trace = read(SAMPLES.get(name) or RECORDS[TESTED_AS_RECORDS[name]])
    assert trace.reading.dialect == name
    assert Counter(trace.flows[i] for i in trace.packets.flow) == Counter(f for _, f in PACKETS)
    assert trace.duration_s == pytest.approx(10)
    assert name not in SAMPLES or set(trace.packets.length) == {100}
    assert [text for text in trace.warnings if "--set" in text and "noon" not in text] == []


def test_nested_headers_in_tsharks_json_give_the_outermost(read):
    ip = '"ip": {{"ip.src": "{}", "ip.dst": "{}", "ip.proto": "{}"}}'
    packet = '{{"_source": {{"layers": {{"frame": {{"frame.time_epoch": "1.5"}}, {}}}}}}}'.format
    tunnel = packet(f"{ip.format(A, B, 4)}, {ip.format('10.0.0.1', '10.0.0.2', 6)}")
    trace = read("[" + ", ".join([tunnel, packet('"arp": {}')]) + "]")
    assert (trace.flows, trace.left_out, trace.warnings) == ([Flow.of(A, B, 4)], {"not IP": 1}, [])


def test_names_stand_for_addresses_of_the_family_beside_them(read):
    rows = [(A, "www.example.org"), ("www.example.org", "::1"), ("www.example.org", "pc.example")]
    trace = read(table("Time,Source,Destination,Info", *((1.5, *ends, "") for ends in rows)))
    assert [(f.src.version, f.dst.version) for f in trace.flows] == [(4, 4), (6, 6), (4, 4)]
    assert trace.flows[0].dst == trace.flows[2].src != trace.flows[2].dst
    assert "3 rows have names" in trace.warnings[0]


def test_nfdump_writes_a_dot_before_the_port_of_an_ipv6_address(read):
    text = SAMPLES["nfdump"].replace(f"{A}:", "2001:db8::1.").replace(f"{B}:", "2001:db8::2.")
    assert set(read(text).flows) >= {
        Flow.of("2001:db8::1", "2001:db8::2", 6, 50_000, 80),
        Flow.of("2001:db8::1", "2001:db8::2", 58),
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (f"tcp      6 299 ESTABLISHED src={A} dst={B} sport=1 dport=2 use=1", "conntrack -E"),
        (f"ipv4     2 udp      17 29 src={A} dst={B} sport=1 dport=2", "conntrack -L"),
        (" cookie=0x0, duration=3.0s, n_packets=3, priority=0 actions=drop", "ovs-ofctl.*acl.file"),
        ("in_port(1),eth_type(0x0800), packets:5, bytes:570, used:1.5s, actions:2", "dpctl"),
        (conntrack(0, "DESTROY", "tcp 6"), "no DESTROY event has counts.*nf_conntrack_acct"),
        (conntrack(0, "DESTROY", "tcp 6").partition("\t")[2], "line 1: .*-o timestamp"),
        (SAMPLES["conntrack"].replace("UPDATE", "UPD"), "line 2: not a conntrack event"),
    ],
)
def test_what_cannot_be_traffic_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_conntrack_warns_of_connections_that_are_still_open(read):
    trace = read(SAMPLES["conntrack"] + conntrack(200, "NEW", "tcp 6 120 SYN_SENT"))
    assert any("1 connections have no DESTROY" in warning for warning in trace.warnings)


def test_a_users_filter_adds_to_the_dialects_and_may_be_a_boolean(read):
    assert len(read(SAMPLES["Suricata"], only={"proto": "TCP"}).packets.flow) == 5
    assert len(read(SAMPLES["Packetbeat"], only={"flow.final": False}).packets.flow) == 6


@pytest.mark.parametrize(
    ("headers", "times"),
    [
        ("ts,duration", lambda n: (T, 8 * n)),
        ("start,duration", lambda n: (T, 8 * n)),
        ("timestamp,flow.start,duration", lambda n: (T + 30 * n, T, 8 * n)),
        ("timestamp,end,duration", lambda n: (T + 30 * n, T + 8 * n, 8 * n)),
        ("timestamp,duration", lambda n: (T + 8 * n, 8 * n)),
    ],
)
def test_the_advice_on_running_totals_gives_the_right_count(read, headers, times):
    rows = [(A, B, 6, 50_000, 80, 10 * n, *times(n)) for n in range(1, 6)]
    text = table(f"src,dst,proto,sport,dport,packets,{headers}", *rows)
    assert any("read.rows=totals" in warning for warning in read(text).warnings)
    trace = read(text, rows="totals")
    assert (len(trace.packets.flow), trace.duration_s) == (50, pytest.approx(40))


def test_deltas_that_are_read_as_totals_get_a_warning(read):
    text = lines(packetbeat(0, 8, 5, 5), packetbeat(0, 18, 2, 2))
    assert any("read.rows=records" in warning for warning in read(text).warnings)
    assert len(read(text, rows="records").packets.flow) == 14


def test_a_sum_of_both_directions_is_not_to_be_added_to_one_of_them(read):
    text = table("start,duration,src,dst,packets,tx_packets,rx_packets", (T, 4, A, B, 5, 3, 2))
    [advice] = [warning for warning in read(text).warnings if "packets_back" in warning]
    assert "'packets' is the sum of 'tx_packets' and 'rx_packets'" in advice
    columns = {"packets_back": "rx_packets"}
    assert any("is the sum of" in warning for warning in read(text, columns=columns).warnings)


def test_ipfix_totals_are_not_to_be_mixed_with_deltas(read):
    text = SAMPLES["IPFIX biflows"]
    assert not any("--set" in warning for warning in read(text, dialect="plain").warnings)
    trace = read(text, columns={"packets": "packetTotalCount"})
    assert any("read.rows=totals" in warning for warning in trace.warnings)


def test_ulogd_without_start_times_says_that_durations_are_missing(read):
    event = {k: v for k, v in ulogd(4, 0, 4, 6, 3, 2).items() if "start" not in k}
    trace = read(lines(event | {"timestamp": f"{DAY}T14:20:04"}))
    assert len(trace.packets.flow) == 5
    assert any("no duration" in warning for warning in trace.warnings)


def test_totals_whose_durations_do_not_fit_the_times_of_logging_get_a_warning(read):
    rows = [(T + 30 * n, T, 8 * n, A, B, 10 * n) for n in range(1, 6)]
    text = table("timestamp,opened,duration,src,dst,packets", *rows)
    assert any("read.columns.time=" in warning for warning in read(text, rows="totals").warnings)
    assert len(read(text, rows="totals", columns={"time": "opened"}).packets.flow) == 50
