import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given, settings

from controlplane import Flow
from flowbed import InputError
from tests.flowbed.garbling import garbled

A, B = "192.0.2.1", "192.0.2.2"
WEB, PING = Flow.of(A, B, 6, 50_000, 80), Flow.of(A, B, 1)
ZEEK = "ts id.orig_h id.orig_p id.resp_h id.resp_p proto duration conn_state orig_pkts resp_pkts"
CIC = (
    "Flow ID, Source IP, Source Port, Destination IP, Destination Port, Protocol, Timestamp,"
    " Flow Duration, Total Fwd Packets, Total Backward Packets,Total Length of Fwd Packets\n"
    f"x,{A},50000,{B},80,6,{{}},4000000,3,2,30\nx,{A},0,{B},0,1,{{}},-1,1,0,0\n"
)
# In each sample, one connection has 3 packets forward and 2 back over 4 s, and an echo request
# follows 10 s after the connection starts.
RECORDS = {
    "nfdump 1.6": "ts,te,td,sa,da,sp,dp,pr,flg,ipkt,ibyt,opkt,obyt\n"
    f"2024-03-15 14:20:00,2024-03-15 14:20:04,4.000,{A},{B},50000,80,TCP,...AP.SF,3,1.2 K,2,90\n"
    f"2024-03-15 14:20:10,2024-03-15 14:20:10,0.000,{A},{B},0,2048,ICMP,........,1,52,0,0\n"
    "Summary\nflows,bytes,packets,avg_bps,avg_pps,avg_bpp\n2,342,6,1,0,57\n",
    "nfdump 1.7": "firstSeen,duration,proto,srcAddr,srcPort,dstAddr,dstPort,packets,bytes,flows\n"
    f"2024-03-15 14:20:00.100,4.000,6,{A},50000,{B},80,3,200,1\n"
    f"2024-03-15 14:20:00.101,3.999,6,{B},80,{A},50000,2,90,1\n"
    f"2024-03-15 14:20:10.100,0.000,1,{A},0,{B},8.0,1,52,1\n",
    "zeek": "#separator \\x09\n"
    + f"#fields {ZEEK}\n#types x\n1700000000.5 {A} 50000 {B} 80 tcp 4.0 SF 3 2\n"
    f"1700000010.5 {A} 8 {B} 0 icmp - OTH 1 0\n#close x\n".replace(" ", "\t"),
    "zeek json": "\n".join(
        json.dumps({key: v for key, v in zip(ZEEK.split(), row, strict=True) if v is not None})
        for row in (
            ("2024-03-15T14:20:00.5Z", A, 50_000, B, 80, "tcp", 4.0, "SF", 3, 2),
            ("2024-03-15T14:20:10.5Z", A, 8, B, 0, "icmp", None, "OTH", 1, 0),
        )
    ),
    "json list": json.dumps(
        [
            {"first": 1_700_000_000_500, "last": 1_700_000_004_500, "src4_addr": A, "dst4_addr": B}
            | {"proto": 6, "src_port": 50_000, "dst_port": 80, "in_packets": 3, "out_packets": 2},
            {"first": 1_700_000_010_500, "last": 1_700_000_010_500, "src4_addr": A, "dst4_addr": B}
            | {"proto": 1, "in_packets": 1},
        ],
        indent=1,
    ),
    "argus": "StartTime,Dur,Proto,SrcAddr,Sport,Dir,DstAddr,Dport,TotPkts,TotBytes,State\n"
    "14:20:00.000000,0,man,0,0,,0,0,0,0,STA\n"
    f"14:20:00.250000,4.0,tcp,{A},50000,   ->,{B},80,5,400,FIN\n"
    f"14:20:01.000000,0.1,arp,{A},,  who,{B},,2,120,CON\n"
    f"14:20:10.250000,0.0,icmp,{A},0x0008,   ->,{B},0x0b3c,1,98,ECO\n",
    "cicflowmeter": CIC.format("03/07/2017 11:59:55 AM", "03/07/2017 12:00:05 PM"),
    "cicflowmeter without AM or PM": CIC.format("03/07/2017 12:59:55", "03/07/2017 01:00:05"),
    "nfstream": "id,src_ip,src_port,dst_ip,dst_port,protocol,bidirectional_first_seen_ms,"
    "bidirectional_duration_ms,bidirectional_packets,src2dst_packets,dst2src_packets\n"
    f"0,{A},50000,{B},80,6,1700000000500,4000,5,3,2\n1,{A},0,{B},0,1,1700000010500,0,1,1,0\n",
    "aws": "end packets dstport srcport protocol log-status dstaddr srcaddr start action\n"
    f"1700000004 3 80 50000 6 OK {B} {A} 1700000000 ACCEPT\n"
    "1700000060 - - - - NODATA - - 1700000000 -\n"
    f"1700000004 2 50000 80 6 OK {A} {B} 1700000001 ACCEPT\n"
    f"1700000010 1 0 0 1 OK {B} {A} 1700000010 REJECT\n",
    "aws without headings": "".join(
        f"2 111122223333 eni-0a {ends} {count} 100 17000000{start:02} 17000000{end:02} ACCEPT OK\n"
        for ends, count, start, end in (
            (f"{A} {B} 50000 80 6", 3, 0, 4),
            (f"{B} {A} 80 50000 6", 2, 1, 4),
            (f"{A} {B} 0 0 1", 1, 10, 10),
        )
    ),
    "netshare": "srcip,dstip,srcport,dstport,proto,ts,td,pkt,byt\n"
    "3221225985,3221225986,50000,80,TCP,1700000000500000.0,4.0,3,200\n"
    "3221225986,3221225985,80,50000,TCP,1700000000501000.0,3.9,2,90\n"
    "3221225985,3221225986,0,0,ICMP,1700000010500000.0,0.0,1,52\n",
}


@pytest.mark.parametrize("name", RECORDS)
def test_records_expand_into_their_packets_both_ways_over_their_durations(read, name):
    trace = read(RECORDS[name])
    flows = [trace.flows[i] for i in trace.packets.flow]
    assert Counter(flows) == {WEB: 3, WEB.reverse(): 2, PING: 1}
    assert trace.packets.time_s[[flow == WEB for flow in flows]] == pytest.approx([0, 2, 4])
    assert trace.duration_s == pytest.approx(10)
    assert any("flow records" in warning for warning in trace.warnings)


def test_lengths_and_closes_come_from_the_record(read):
    packets = read(RECORDS["nfdump 1.6"]).packets
    assert packets.length.tolist() == [414, 59, 414, 414, 59, 66]
    assert (packets.tcp_flags & 1).tolist() == [0, 0, 0, 1, 1, 0]
    assert read(RECORDS["cicflowmeter"]).packets.length[0] == 10 + 54


def test_the_result_and_the_report_say_that_times_are_modelled(flowbed, tmp_path):
    (tmp_path / "conn.log").write_text(RECORDS["zeek"])
    assert flowbed("sim", "--trace", "conn.log", "--out", "o", "--json").json["times_modelled"]
    assert flowbed("report", "o").status == 0
    assert "between packets are modelled" in (tmp_path / "o" / "report.html").read_text()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (",3,200", ",3000000000000,200", "line 2: .*limit of 200,000,000 packets"),
        ("4.000", "-4", "line 2: the record lasts -4 s"),
        ("2024-03-15 14:20:00.100", "03/04/2024 14:20:00.100", "line 2: .*read.dates=day-first"),
        (",50000,", ",web-ish,", "line 2: srcport 'web-ish'"),
    ],
)
def test_a_record_that_is_too_large_or_needs_a_guess_is_refused(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(RECORDS["nfdump 1.7"].replace(old, new))


LIST = "{},src,dst,{},dport\n{},3221225985,{B},50000,80\n{},{A},3221225986,50000,80\n"


@pytest.mark.parametrize(
    ("heading", "first", "second", "options"),
    [
        *(
            ("time", 17 * 10 ** (8 + n), 17 * 10 ** (8 + n) + 25 * 10 ** (n - 1), {})
            for n in (3, 6, 9)
        ),
        ("time", "1.7000000000000e+12", "1.7000000025000e+12", {}),
        ("Time (ms)", 0, 2500, {}),
        ("timestamp_us", 0, 2_500_000, {}),
        ("time", 0, 2_500_000_000, {"time_unit": "ns"}),
        ("wann", 0, 2.5, {"columns": {"time": "wann"}}),
    ],
)
def test_a_packet_lists_units_and_integer_addresses(read, heading, first, second, options):
    trace = read(LIST.format(heading, "l4_src_port", first, second, A=A, B=B), **options)
    assert (trace.flows, trace.duration_s, trace.warnings) == ([WEB], 2.5, [])


def test_a_unit_or_a_port_is_never_guessed_in_silence(read):
    for times in ((0, 2_500_000_000), (5 * 10**10, 5 * 10**10 + 1)):
        with pytest.raises(InputError, match=r"line \d: .*read.time_unit"):
            read(LIST.format("time", "sport", *times, A=A, B=B))
    assert "read.time_unit" in read(LIST.format("time", "sport", 0, 25_000, A=A, B=B)).warnings[0]
    days = LIST.format("time", "sport", 45_366.5, 45_366.75, A=A, B=B)
    assert "spreadsheet" in read(days).warnings[0]
    assert read(days, time_unit="days").duration_s == 6 * 3600
    assert "'Quellport'" in read(LIST.format("time", "Quellport", 0, 1, A=A, B=B)).warnings[0]


@settings(max_examples=600)
@given(garbled([*RECORDS.values(), LIST.format("time", "sport", 0, 1, A=A, B=B)]))
def test_a_garbled_or_cut_table_gives_a_result_or_a_clear_error(read, text):
    try:
        trace = read(text)
    except InputError:
        return
    assert np.isfinite(trace.packets.time_s).all()
