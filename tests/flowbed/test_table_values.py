"""Tests numbers, units, quotes and placeholders in tables, and the cost of awkward input."""

import io
import tarfile
import tracemalloc

import pyarrow
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyarrow import parquet

from controlplane import Flow
from flowbed import InputError
from flowbed.inputs.contacts.orbits import read_elements
from flowbed.inputs.traces.tables import objects
from tests.flowbed.test_dialects import T, lines, table
from tests.flowbed.test_flow_records import A, B

SIX_A, SIX_B = "2001:db8::1", "2001:db8::2"
NOON = "12:00:00.5"


def doubts(trace):
    return [text for text in trace.warnings if "modelled" not in text]


def records(*rows, delimiter=";"):
    """Return flow records as CSV text. Each row is a start time, a duration and a packet count."""
    cells = [("start", "duration", "packets", "src", "dst"), *((*row, A, B) for row in rows)]
    return "".join(delimiter.join(row) + "\n" for row in cells)


def as_parquet(columns, **options):
    parquet.write_table(pyarrow.table(columns), file := io.BytesIO(), **options)
    return file.getvalue()


@pytest.mark.parametrize(
    ("rows", "options", "packets", "duration_s"),
    [
        ([("0.000", "2.000", "7.000")], {}, 7, 2),
        ([("0,000", "2,000", "7,000")], {}, 7, 2),
        ([("0,0", "2,000", "7.000")], {}, 7000, 2),
        ([("0.0", "2.000", "7,000")], {}, 7000, 2),
        ([("0,0", "2.000", "7.000")], {"duration_unit": "ms"}, 7000, 2),
        ([("0.0", "2,000", "7")], {"duration_unit": "ms"}, 7, 2),
        ([(NOON, "2", "7.000"), (NOON, "2", "1.514")], {}, 8514, 2),
        ([(NOON, "2", "7.000"), (NOON, "2", "1000.000")], {"decimal": "comma"}, 1007, 2),
        ([("0", "2", "7.000")], {"decimal": "comma"}, 7000, 2),
        ([("0", "2.000", "7.000")], {"decimal": "point"}, 7, 2),
        ([(NOON, "2", "2.000")] * 600 + [(NOON, "1.5", "2.000")], {}, 1202, 2),
    ],
)
def test_a_separator_is_decided_by_the_column_and_the_file(
    read, rows, options, packets, duration_s
):
    trace = read(records(*rows), **options)
    assert (trace.packets.size, trace.duration_s, doubts(trace)) == (packets, duration_s, [])


@pytest.mark.parametrize(("delimiter", "packets"), [(",", 7), ("\t", 7), (";", 7000)])
def test_a_guessed_separator_is_a_warning(read, delimiter, packets):
    trace = read(records(("0", "2", "7.000"), delimiter=delimiter))
    assert trace.packets.size == packets
    assert "read.decimal" in doubts(trace)[0]


@pytest.mark.parametrize(
    "text",
    [
        records(("0.25", "2", "2.500")),
        records(("0", "0.5", "2"), ("0", "1.500", "2"), ("0", "0,5", "2")),
        lines({"start": 0, "duration": 1, "packets": 2.125, "src": A, "dst": B}),
    ],
)
def test_a_number_that_contradicts_its_file_is_refused(read, text):
    with pytest.raises(InputError, match=r"line \d: .*read.decimal"):
        read(text)


@settings(max_examples=60)
@given(
    st.lists(st.tuples(st.integers(0, 3 * 10**6), st.integers(1, 65_535)), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'.", ("", "."), ("", ",")]),
    st.sampled_from([0, 3]),
)
def test_times_ports_and_lengths_survive_any_convention(read, packets, marks, decimals):
    def written(value, places):
        return f"{value:,.{places}f}".translate({ord(","): marks[0], ord("."): marks[1]})

    packets = [*packets, (0, 60)]  # the last row's time, 0.000, shows the decimal separator
    rows = [
        f"{written(ms / 1000, 3)};{A};{B};udp;{written(n, decimals)};53;{written(n, decimals)}\n"
        for ms, n in packets
    ]
    trace = read("time;src;dst;proto;sport;dport;length\n" + "".join(rows))
    found = zip(trace.packets.time_s, trace.packets.flow, strict=True)
    assert sorted((round(s * 1000), trace.flows[i].src_port) for s, i in found) == sorted(packets)
    small = sorted(n for _, n in packets if 60 <= n <= 1500)
    assert all(n in trace.packets.length for n in small)


ENDS = {"src": A, "dst": B, "packets": 2}
CIC = "Src IP,Dst IP,Timestamp,Flow Duration,Tot Fwd Pkts,Label"


@pytest.mark.parametrize(
    "content",
    [
        table("start,duration_ms,src,dst,packets", (0, "2.5s", A, B, 2)),
        table("start,duration,src,dst,packets", (0, "2500 ms", A, B, 2)),
        table("start_ms,end,src,dst,packets", (1000, 3500, A, B, 2)),
        table("start,duration_sec,duration_nsec,src,dst,packets", (0, 2.5, 5 * 10**8, A, B, 2)),
        table(CIC, (A, B, "2024-03-15 14:20:00", "0:00:02.5", 2, "x")),
        lines({"start": 0.5, "duration_ms": 1000} | ENDS, {"start": 0.5, "duration": 2.5} | ENDS),
        lines({"time_ms": 0, "src": A, "dst": B}, {"time_us": 2_500_000, "src": A, "dst": B}),
        as_parquet(
            {"start": [0], "duration_ms": pyarrow.array([2500], pyarrow.duration("ms"))}
            | {key: [value] for key, value in ENDS.items()}
        ),
        as_parquet(
            {"time_us": pyarrow.array([0, 2500], pyarrow.duration("ms"))}
            | {"src": [A, A], "dst": [B, B]}
        ),
    ],
    ids=range(9),
)
def test_a_unit_is_applied_exactly_once(read, content):
    assert read(content).duration_s == pytest.approx(2.5)


@pytest.mark.parametrize("delimiter", [",", "\t", ";", " "])
@pytest.mark.parametrize(
    "notes", [{1: '"a'}, {1: '"a', 2: 'b"'}, {0: '"a', 4: '"b'}, {1: '"'}, {5: '"a'}], ids=str
)
@pytest.mark.parametrize("place", [0, 3])
def test_a_stray_quote_takes_no_rows_along(read, delimiter, notes, place):
    rows = [["time", "src", "dst"], *([f"{n}.5", A, B] for n in range(6))]
    for number, row in enumerate(rows, -1):
        row.insert(place, notes.get(number, "note"))
    trace = read("".join(delimiter.join(row) + "\n" for row in rows))
    assert trace.packets.time_s.tolist() == [0, 1, 2, 3, 4, 5]
    assert f"first at line {min(notes) + 2}" in trace.warnings[0]


def test_a_quoted_field_may_span_lines(read):
    note = '"one, ""two""\n\n3, four"'
    text = table("a,time,src,dst,b", (note, 0.5, A, B, note), ("", 1.5, A, B, note))
    assert (read(text).packets.size, read(text).warnings) == (2, [])
    with pytest.raises(InputError, match="line 10: time 'x'"):
        read(f"{text},x,{A},{B},\n")


def test_a_stray_quote_among_orbital_elements_is_refused(tmp_path):
    (path := tmp_path / "omm.csv").write_text('OBJECT_NAME,MEAN_MOTION\n"A,15\nB",15\n')
    with pytest.raises(InputError, match="line 2: a quote is opened"):
        read_elements(path)


@pytest.mark.parametrize(
    "headings",
    [
        "time,sourceIPv4Address,destinationIPv4Address,sourceIPv6Address,destinationIPv6Address",
        "frame.time_epoch,ip.src,ip.dst,ipv6.src,ipv6.dst",
        "time,src_ip,dst_ip,src_ipv6,dst_ipv6",
    ],
)
def test_zeros_do_not_hide_the_other_ip_version(read, headings):
    rows = [
        ("0.0.0.0", "0.0.0.0", SIX_A, SIX_B),
        (0, 0, "::", "ff02::1"),
        ("0.0.0.0", "255.255.255.255", "::", "::"),
        (A, B, "0:0:0:0:0:0:0:0", "0:0:0:0:0:0:0:0"),
    ]
    trace = read(table(headings, *((n + 0.5, *row) for n, row in enumerate(rows))))
    found = [(str(flow.src), str(flow.dst)) for flow in trace.flows]
    assert found == [(SIX_A, SIX_B), ("::", "ff02::1"), ("0.0.0.0", "255.255.255.255"), (A, B)]
    assert trace.reading.unused_columns == []
    assert not any("addresses" in text for text in trace.warnings)


def test_zeros_do_not_hide_ports_and_rows_of_only_zeros_are_a_warning(read):
    headings = "time,dpid,nw_src,nw_dst,nw_proto,tcp_src,tcp_dst,udp_src,udp_dst,packet_count"
    trace = read(table(headings, (1, 1, A, B, 17, 0, 0, 5353, 53, 4)))
    assert trace.flows == [Flow.of(A, B, 17, 5353, 53)]
    assert "all-zero" in read(table("time,src,dst", (0, "0.0.0.0", "0.0.0.0"))).warnings[0]


@pytest.mark.parametrize(
    ("count", "protocol"),
    [("TotPkts", 32_821), ("TotPkts", 35_063), ("npackets", "0x0806"), ("length", 2054)],
)
def test_an_ethertype_in_the_protocol_column_is_not_ip(read, count, protocol):
    trace = read(table(f"time,src,dst,proto,{count}", (0, A, B, protocol, 1), (1, A, B, 1, 1)))
    assert (trace.flows, sum(trace.left_out.values())) == ([Flow.of(A, B, 1)], 1)


@pytest.mark.parametrize(
    "counts", ["packetTotalCount,reversePacketTotalCount", "initiatorPackets,responderPackets"]
)
def test_an_ipfix_biflow_has_its_replies(read, counts):
    headings = f"time,sourceIPv4Address,destinationIPv4Address,{counts},reverseOctetTotalCount"
    packets = read(table(headings, (T, A, B, 1, 2, 600))).packets
    assert sorted(packets.length.tolist()) == [100, 314, 314]


@pytest.mark.parametrize(
    ("polls_per_s", "decimals", "age", "order"),
    [(2, 0, float, 1), (5, 0, float, -1), (3, 0, int, 1), (4, 0, None, 1), (25, 1, float, 1)],
)
def test_polls_that_share_a_timestamp_count_once(read, polls_per_s, decimals, age, order):
    rows = [
        (f"{T + s:.{decimals}f}", 1, port, A, B, age(s) if age else "", n * port)
        for n in range(1, 31)
        for s in [n / polls_per_s]
        for port in (1, 2)
    ]
    trace = read(table("time,dpid,in_port,src,dst,duration,packet_count", *rows[::order]))
    assert (trace.packets.size, doubts(trace)) == (90, [])


@pytest.mark.parametrize(("poll_s", "packets"), [(1, 21), (10, 41)])
def test_rows_that_may_be_two_polls_or_two_rules_are_a_warning(read, poll_s, packets):
    rows = [
        (T + n * poll_s, 1, A, B, n * poll_s + late / 2, 10 * n + late)
        for n in (1, 2)
        for late in (0, 1)
    ]
    trace = read(table("time,dpid,src,dst,duration,packet_count", *rows))
    assert trace.packets.size == packets
    assert "read.columns.rule" in doubts(trace)[0]


def test_inputs_past_a_limit_are_refused_by_its_name(read, monkeypatch):
    with pytest.raises(InputError, match=r"line 2: time .*limit of 500 characters"):
        read(table("time,src,dst", ("1" * 501, A, B)))
    with pytest.raises(InputError, match="limit of 1,000 characters"):
        read(lines({"time": 0, "k" * 1000: {"a": 1}}))
    monkeypatch.setattr(objects, "MAX_OBJECT", 100)
    with pytest.raises(InputError, match="line 2: an object is over the limit"):
        read(lines({"time": 0} | ENDS, {"time": 1, "note": "a" * 100} | ENDS))


@pytest.mark.parametrize("layout", [tarfile.GNU_FORMAT, tarfile.PAX_FORMAT])
def test_a_tar_members_name_has_a_limit(read, layout):
    def archive(length):
        data = table("time,src,dst", (0, A, B)).encode()
        with tarfile.open(fileobj=(file := io.BytesIO()), mode="w", format=layout) as tar:
            for name in ("a", "b" * length):
                member = tarfile.TarInfo(name)
                member.size = len(data)
                tar.addfile(member, io.BytesIO(data))
        return file.getvalue()

    assert read(archive(60_000)).packets.size == 2
    with pytest.raises(InputError, match="limit of 64 KiB"):
        read(archive(100_000))


NEVER = 2**63 - 1
PACKET = {"time": [0.5], "src": [A], "dst": [B]}


@pytest.mark.parametrize(
    "unused",
    [
        pyarrow.array([[NEVER]], pyarrow.large_list(pyarrow.timestamp("ms"))),
        pyarrow.array([[("a", NEVER)]], pyarrow.map_(pyarrow.string(), pyarrow.timestamp("us"))),
        pyarrow.array([{"at": NEVER}], pyarrow.struct({"at": pyarrow.timestamp("ms")})),
        pyarrow.array([NEVER], pyarrow.duration("s")),
        pyarrow.array([2**31 - 1], pyarrow.date32()),
        pyarrow.array([b"\xff"]).view(pyarrow.string()),
    ],
    ids=range(6),
)
def test_parquet_is_read_whatever_an_unused_column_holds(read, unused):
    trace = read(as_parquet({"x": unused} | PACKET))
    assert (trace.flows, len(trace.reading.unused_columns)) == ([Flow.of(A, B, 0)], 1)


def test_parquet_in_several_row_groups_with_lists_and_delta_encoding(read):
    columns = {"time": [0.5, 1.5, 2.5], "ip.src": [[A, B], [A], [B]], "key": [{"dst": B}] * 3}
    options = {"use_dictionary": False, "column_encoding": {"key.dst": "DELTA_BYTE_ARRAY"}}
    for given_options in ({}, options):
        trace = read(as_parquet(columns, row_group_size=2, **given_options))
        assert [str(trace.flows[i].src) for i in trace.packets.flow] == [A, A, B]


@pytest.mark.parametrize("heading", ["note", "info"])
def test_a_string_that_parquet_repeats_is_held_once(read, heading):
    long = pyarrow.DictionaryArray.from_arrays([0] * 1000, ["x" * 90_000])
    columns = {key: values * 1000 for key, values in PACKET.items()} | {heading: long}
    data = as_parquet(columns, store_schema=False)
    tracemalloc.start()
    try:
        assert read(data).packets.size == 1000
        assert tracemalloc.get_traced_memory()[1] < 30e6  # a copy for each row takes 90 MB
    finally:
        tracemalloc.stop()
