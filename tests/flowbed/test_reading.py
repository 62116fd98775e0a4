"""Tests tables in no known export format: their read options, `trace info`, and warnings."""

import gzip
import io
import json
import sys
import tarfile
from datetime import UTC, datetime, timedelta

import pyarrow
import pytest
from hypothesis import given, settings
from pyarrow import parquet

from flowbed import InputError, read_trace
from tests.flowbed.garbling import garbled
from tests.flowbed.test_dialects import SAMPLES, T, lines, table
from tests.flowbed.test_flow_records import WEB, A, B

HEAD = "start,src,dst,proto,sport,dport,duration,packets"


def records(more="", *values):
    rows = [(T + n + 0.5, A, B, 6, 50_000 + n, 80, 2, 3, *values[n : n + 1]) for n in range(6)]
    return table(HEAD + more, *(row + (0,) * (bool(more) and len(row) < 9) for row in rows))


def test_trace_info_shows_the_reading(flowbed, tmp_path):
    (tmp_path / "f").write_text(records(",colour", *"abcdef").replace("duration", "Duration (ms)"))
    info = flowbed("trace", "info", "f", "--json").json
    assert info["columns"] == {
        "time": "start", "src": "src", "dst": "dst", "protocol": "proto", "src_port": "sport",
        "dst_port": "dport", "duration": "Duration (ms)", "packets": "packets",
    }  # fmt: skip
    assert (info["unused_columns"], info["units"]["duration"]) == (["colour"], "ms")
    out = flowbed("trace", "info", "f").out
    assert all(text in out for text in ("A row is a flow record", "s since 1970", "'colour'"))
    assert flowbed("trace", "generate", "datacenter", "c", "--duration", 1).status == 0
    info = flowbed("trace", "info", "c", "--json").json
    assert (info["columns"], info["unused_columns"]) == ({}, [])


@pytest.mark.parametrize(
    ("heading", "values", "says"),
    [
        ("nat_port", [1], "may be ports"),
        ("reply_pkts", [1], "the reverse direction"),
        ("rx_bytes", [1], "the reverse direction"),
        ("pakete", [1], "a count"),
        ("sampler_interval", [1], "a sampling rate"),
        ("sampling_rate", [1, 100], "sampled, at a rate of 100"),
        ("event", ["new"], "a type of event"),
        ("type", ["start", "stop"], "a type of event"),
        ("switch_dpid", [1, 2], "may count twice"),
        ("avg_pkt_size,bytes", [], None),
        ("type", ["x"] * 6, None),
    ],
)
def test_an_unused_column_that_may_matter_is_a_warning(read, heading, values, says):
    text = records(f",{heading}", *(values or ["9,300"] * 6))
    warnings = [text for text in read(text).warnings if "modelled" not in text]
    assert [says in text for text in warnings] == [True] * bool(says)


@pytest.mark.parametrize(
    ("text", "says"),
    [
        (records().replace("sport,dport", "a,b"), "no ports"),
        (table(HEAD, *((T + n, A, B, 6, 1, 2, n, 5 * n) for n in range(1, 7))), "read.rows=totals"),
        (records().replace(",2,3\n", ",2000,3\n"), "durations look wrong"),
        (records(",end", *(T + n + 60 for n in range(6))), "not the time from start to end"),
        (table("time,src,dst", *((T + n // 4, A, B) for n in range(12))), "whole seconds"),
        (table("time,src,dst", (259_200_125, A, B), (259_201_125, A, B)), "uptime"),
        (table(f"{HEAD},dpid", *((T, A, B, 6, 1, 2, 1, 5, n) for n in (1, 2))), "more than one"),
        (table(f"{HEAD},dpid", *((T, A, B, 6, 1, 2, 1, 5, n) for n in (1, 2))), "{dpid: VALUE}"),
        (table("time,src,dst,dpid", *((T + n / 8, A, B, n) for n in (1, 2))), "{dpid: VALUE}"),
        (records(",bytes", *[10**6] * 6), "usual packet has"),
        (records(",bytes", "n/a", *[300] * 5), "1 records have no count of bytes"),
        (records().replace(",2,3\n", ",2,\n", 1), "1 rows have no count of packets"),
    ],
)
def test_rows_that_cannot_be_what_they_were_taken_for_are_a_warning(read, text, says):
    assert any(says in warning for warning in read(text).warnings)


def test_running_totals_in_several_files_count_once(tmp_path):
    for name, polls in (("late", (3, 4)), ("early", (1, 2))):
        rows = ((T + n, A, B, 6, 1, 2, n, 5 * n) for n in polls)
        (tmp_path / name).write_text(table(HEAD.replace("start", "time"), *rows))
    trace = read_trace([tmp_path / "late", tmp_path / "early"], rows="totals")
    assert (trace.packets.size, trace.duration_s) == (20, 4)


NUMBERS = {"time": 2, "src": 3, "dst": 4, "src_port": 5, "dst_port": 6, "packets": 7}
ROW = f"x,0.5,{A},{B},50000,80,2\n"


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (ROW, {"columns": NUMBERS}),
        ("A title of more than seven words, as some have\n\n" + ROW, {"columns": NUMBERS}),
        ("id,wann,von,nach,a,b,n\n" + ROW, {"columns": NUMBERS}),
        ("id,wann,src,dst,sport,dport,n\n" + ROW, {"columns": {"time": 2, "packets": "n"}}),
        (
            f"Seen at     From        To     Sent so\n0.5  {A}:50000  {B}:80  2\n",
            {
                "columns": {"time": "Seen at", "packets": "Sent so", "src": "From", "dst": "To"}
                | {"src_port": "From", "dst_port": "To"}
            },
        ),
        (
            lines(*(
                {"kind": kind, "at": {"t": 0.5}, "a": {"ip": A, "p": 50_000}}
                | {"b": {"ip": B, "p": 80}}
                for kind in ("sent", "lost", "sent")
            )),
            {
                "columns": {"time": "at.t", "src": "a.ip", "dst": "b.ip"}
                | {"src_port": "a.p", "dst_port": "b.p"},
                "only": {"kind": "sent"},
            },
        ),
        (
            json.dumps({"time": 0.5, "data": {"flows": [
                {"key": {"src": A, "dst": B, "sport": 50_000, "dport": 80}, "packet_count": 2}
            ]}}),
            {},
        ),
        (json.dumps({"r": [["x", 0.5, A, B, 50_000, 80, 2]]}), {"under": "r", "columns": NUMBERS}),
    ],
    ids=range(8),
)  # fmt: skip
def test_a_user_describes_a_format(read, text, options):
    trace = read(text, **options)
    assert (trace.flows, trace.packets.size) == ([WEB], 2)


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (HEAD + "\n", {}, "the table has no rows"),
        ("[]", {}, "the table has no rows"),
        (HEAD + "\ns,,,,,,ms,\n", {}, "the table has no rows"),
        (
            records().replace("\n", "\nmin,,,,,,s,\n", 1),
            {},
            "line 2: start 'min': this unit is not supported",
        ),
        (ROW, {}, "give each column by number"),
        (records(), {"columns": {"bytes": "octet"}}, "no column has the header 'octet'"),
        (records(), {"only": {"kind": "flow"}}, "read.only: no column"),
        (records(), {"dialect": "zeke"}, "no dialect 'zeke'; choose from"),
        (SAMPLES["goflow2"].replace(": 0,", ": 0 0,", 1), {}, "line 1: not JSON"),
    ],
)
def test_what_cannot_be_read_is_refused(read, text, options, message):
    with pytest.raises(InputError, match=message):
        read(text, **options)


def test_a_row_of_units_holds_and_a_duration_may_be_missing(read):
    rows = [(1000, A, B, 6, 1, 2, 2500, 2), (2000, A, B, 6, 3, 4, "n/a", 1)]
    trace = read(table(HEAD, ["[ms]", "IPv4", "IPv4", "-", "", "", "(µs)", "count"], *rows))
    assert trace.packets.time_s.tolist() == pytest.approx([0, 0.0025, 1])


def test_parquet_with_its_own_types_and_without_pyarrow(read, monkeypatch):
    start = datetime(2024, 3, 15, tzinfo=UTC)
    key = {"src_ip": A, "dst_ip": B, "src_port": 50_000, "dst_port": 80}
    rows = [
        {"start": start + timedelta(seconds=s), "duration": timedelta(seconds=2), "key": key}
        | {"packets": packets}
        for s, packets in ((0.5, 3), (1, None))
    ]
    parquet.write_table(pyarrow.Table.from_pylist(rows), file := io.BytesIO())
    trace = read(file.getvalue())
    assert (trace.flows, trace.packets.time_s.tolist()) == ([WEB], [0, 1, 2])
    with pytest.raises(InputError, match="not a whole Parquet file"):
        read(file.getvalue()[:-9])
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(InputError, match=r"flowbed\[parquet\]"):
        read(file.getvalue())


def archive(members, mode="w:xz"):
    with tarfile.open(fileobj=(file := io.BytesIO()), mode=mode) as tar:
        for name, data in members.items():
            info = tarfile.TarInfo(name)
            info.size = len(data)
            tar.addfile(info, io.BytesIO(data))
    return file.getvalue()


def test_a_tar_is_the_pieces_of_one_capture_and_nothing_is_unpacked(read, tmp_path):
    piece = "time,src,dst\n{},::1,::2\n".format
    members = {
        "../b.gz": gzip.compress(piece(2.5).encode()),
        "d/README": b"Notes",
        "a": piece(1).encode(),
    }
    trace = read(archive(members))
    assert (trace.format, trace.packets.time_s.tolist()) == ("csv in a tar (xz)", [0, 1.5])
    assert trace.warnings == ["left out, as not traffic: 'd/README'"]
    assert [path.name for path in tmp_path.iterdir()] == ["traffic.txt"]
    assert "cut off" in read(archive(members, "w")[:2100]).warnings[0]
    with pytest.raises(InputError, match="a, line 2: time 'x'"):
        read(archive(members | {"a": piece("x").encode()}))
    with pytest.raises(InputError, match="README: not pcap"):
        read(archive({"README": b"Notes"}))


@settings(max_examples=500)
@given(garbled(list(SAMPLES.values())))
def test_a_garbled_or_cut_export_gives_a_result_or_a_clear_error(read, text):
    try:
        trace = read(text)
    except InputError:
        return
    assert (trace.packets.time_s >= 0).all()


POLLS = "time,dpid,in_port,src,dst,duration,packet_count"


@pytest.mark.parametrize(
    ("text", "options", "packets"),
    [
        (json.dumps({"flows": [{"time": t + 0.5, "src": A, "dst": B} for t in range(3)]}), {}, 3),
        (table("time,src,dst,n_packets", (0.5, A, B, 10), (99.5, A, B, 10)), {}, 20),
        (table("time,src,dst,flow_id,event_type", (0.5, A, B, 1, "rx")), {}, 1),
        (table(HEAD, *((T, A, B, 6, 1, 2, 9 * n, 5 * n) for n in (1, 2))), {"rows": "totals"}, 10),
        (table(POLLS, *((t, 1, 1, A, B, age, age) for t, age in ((10, 10), (23, 20)))), {}, 20),
        (table(POLLS, *((t, 1, p, A, B, "", t * p) for t in (1, 2) for p in (9, 1))), {}, 20),
        (
            table(POLLS, (10, 1, 1, A, B, 10, 7), (10, 3, 1, A, B, 9, 6), (30, 2, 1, A, B, 9, 5)),
            {},
            12,
        ),
        (table(f"{HEAD},pkts_sent,pkts_received", (T, A, B, 6, 1, 2, 1, 5, 3, 2)), {}, 5),
    ],
    ids=["wrapped", "not totals", "not Suricata", "by start", "late", "ports", "moved", "sum"],
)
def test_every_packet_counts_once(read, text, options, packets):
    assert read(text, **options).packets.size == packets
