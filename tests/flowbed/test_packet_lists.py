import pytest

from controlplane import Flow
from controlplane.errors import InputError
from flowbed.inputs.traces.reader import read_trace

EXPECTED = [
    Flow.of("192.0.2.1", "192.0.2.2", 6, 50_000, 443),
    Flow.of("2001:db8::1", "2001:db8::2", 17, 53, 1024),
]
PLAIN = (
    "time,src,dst,proto,sport,dport,length\n"
    "1.5,192.0.2.1,192.0.2.2,6,50000,443,1500\n"
    "4,2001:db8::1,2001:db8::2,udp,53,1024,80\n"
)
TSHARK = (
    "frame.time_epoch\tip.src\tip.dst\tipv6.src\tipv6.dst\tip.proto\tipv6.nxt\ttcp.srcport\ttcp.dstport\tudp.srcport\tudp.dstport\tframe.len\n"
    "1700000001.500000000\t192.0.2.1,10.0.0.1\t192.0.2.2,10.0.0.2\t\t\t6,17\t\t50000\t443\t\t\t1500\n"
    "1700000002.000000000\t\t\t\t\t\t\t\t\t\t\t60\n"
    "1700000004.000000000\t\t\t2001:db8::1\t2001:db8::2\t\t0\t\t\t53\t1024\t80\n"
)
WIRESHARK = (
    '"No.","Time","Source","Destination","Protocol","Length","Info"\n'
    '"1","0.000000","192.0.2.1","192.0.2.2","TCP","1500","50000 → 443 [SYN] Seq=0"\n'
    '"2","1.000000","Dell_aa:bb:cc","Broadcast","ARP","42","Who has 192.0.2.2?"\n'
    '"2","1.100000","Dell_aa:bb:cc","LLDP_Multicast","LLDP","60",""\n'
    '"3","2.500000","2001:db8::1","2001:db8::2","UDP","80","53  >  1024 Len=18"\n'
)


def read(tmp_path, text, encoding="utf-8"):
    (tmp_path / "list").write_bytes(text.encode(encoding))
    return read_trace(str(tmp_path / "list"))


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace("\n", "\r"), "utf-16-le"),
        (
            "Capture à midi\n\n"
            + PLAIN.replace(",", ";").replace("1.5", "1,5").replace("1500", "1.500")
            + ";;;;;;\n",
            "cp1252",
        ),
        (
            PLAIN.replace("1.5,", "2024-02-29 23:59:59.5,").replace(
                "\n4,", "\n2024-03-01T01:00:02+01:00,"
            ),
            "utf-8",
        ),
        (
            PLAIN.replace("1.5,", '"Mar  1, 2024 12:00:01.5 CET",').replace(
                "\n4,", '\n"Mar  1, 2024 12:00:04.0 CET",'
            ),
            "utf-8",
        ),
        (TSHARK, "utf-8"),
        (WIRESHARK, "utf-8"),
    ],
    ids=range(8),
)
def test_every_spelling_gives_the_same_packets(tmp_path, text, encoding):
    trace = read(tmp_path, text, encoding)
    assert (trace.flows, trace.packets.time_s.tolist(), trace.packets.length.tolist()) == (
        EXPECTED,
        [0, 2.5],
        [1500, 80],
    )
    assert not trace.warnings


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("50000", "70000", "line 2: sport '70000': not between 0 and 65535"),
        ("192.0.2.2", "example.org", "line 2: dst 'example.org'.*name resolution"),
        ("1.5", "01/02/2024 10:00:00", "line 2.*either way round"),
        ("1.5", "1.7E+09", "rounded"),
        ("1.5", "#REF!", "line 2: time '#REF!'"),
        ("1.5", "#N/A", "line 2: time '#N/A'"),
        ("1.5", "1,5", "line 2: 8 CSV fields under 7 column headers"),
        (",1500", "", "line 2: 6 CSV fields"),
    ],
)
def test_a_bad_row_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, PLAIN.replace(old, new))


def test_rows_that_hide_their_ports_are_warned_of(tmp_path):
    trace = read(
        tmp_path, WIRESHARK + '"4","3","192.0.2.1","192.0.2.2","TLSv1.2","99","Application Data"\n'
    )
    assert "1 rows do not show their ports" in trace.warnings[0]


def test_a_udp_tunnel_has_its_own_ports_and_rows_without_addresses_are_warned_of(tmp_path):
    heading = TSHARK.partition("\n")[0]
    tunnel = "1\t192.0.2.1,10.0.0.1\t192.0.2.2,10.0.0.2\t\t\t17,6\t\t1\t80\t7\t4789\t150"
    trace = read(tmp_path, f"{heading}\n{tunnel}\n2\t\t\t\t\t\t\t1\t80\t\t\t90\n")
    assert trace.flows == [Flow.of("192.0.2.1", "192.0.2.2", 17, 7, 4789)]
    assert "1 rows have ports but no addresses" in trace.warnings[0]


def test_clock_times_pass_midnight_but_not_a_change_of_zone(tmp_path):
    def duration_s(first, second):
        text = PLAIN.replace("1.5,", f"{first},").replace("\n4,", f"\n{second},")
        return read(tmp_path, text).duration_s

    assert duration_s("23:59:59.5", "00:00:00.5") == 1
    assert duration_s("02:59:59.5+02:00", "02:00:00.5+01:00") == 1
    with pytest.raises(InputError, match=r"line 3.*the time zone was CEST"):
        duration_s("02:59:59.5 CEST", "02:00:00.5 CET")


HEADERS = "3221225985\t3221225986\t5000\t80\t6\t0\t7\n3221225985 3221225986 9 9 1 0 2\n"


def test_a_classbench_trace_is_sent_at_a_stated_rate(read):
    trace = read(HEADERS * 2)
    assert trace.flows == [
        Flow.of("192.0.2.1", "192.0.2.2", 6, 5000, 80),
        Flow.of("192.0.2.1", "192.0.2.2", 1),
    ]
    assert (trace.format, trace.duration_s) == ("classbench", 0.003)
    assert "1,000 packets a second" in trace.warnings[0]
    assert "2 headers are neither TCP nor UDP" in trace.warnings[1]
    assert read(HEADERS.encode("utf-16"), rate_pps=4).duration_s == 0.25
    assert "has times of its own" in read("time,src,dst\n0,::1,::2\n", rate_pps=4).warnings[0]
    with pytest.raises(InputError, match="line 3: a ClassBench trace has"):
        read(HEADERS + "1 2 3 70000 6 1\n")


def test_a_list_under_a_commented_heading_is_not_taken_for_one(read):
    rows = "# src,dst,src_port,dst_port,protocol,time,length\n1,2,3,4,6,0,99\n1,2,3,4,6,30,99\n"
    assert read(rows).duration_s == 30
