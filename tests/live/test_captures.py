import pytest

import flowbed as api

pytestmark = pytest.mark.live


def test_each_port_is_captured_and_a_warm_up_and_sources_work_live(kind, tmp_path):
    traffic = [
        {"kind": "stream", "flows": 5, "rate_pps": 10},
        {"kind": "flood", "rate_pps": 20, "src": "h2", "dst": "h1"},
    ]
    options = {"topology": "linear,2", "traffic": traffic}
    result = api.run(switch=kind, set=options, duration=2, warm_up=1, pcap=tmp_path / "wire")
    assert (result.packets, result.delivered, result.duration_s) == (70, 70, 1)
    assert [source["loss"] for source in result.sources] == [0, 0]
    assert sum(source["packet_ins"] for source in result.sources) == result.packet_ins < 40
    files = sorted((tmp_path / "wire").iterdir())
    assert [file.name for file in files] == [f"s{s}-eth{p}.pcap" for s in (1, 2) for p in (1, 2)]
    for trace in map(api.read_trace, files):
        assert (trace.packets.size, len(trace.flows)) == (140, 45)
        assert 1 < trace.duration_s < 30
