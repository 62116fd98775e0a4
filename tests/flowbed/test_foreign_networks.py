"""Tests reading other tools' topologies, contact plans and orbits."""

import json
from datetime import UTC, datetime, timedelta

import networkx as nx
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sgp4 import exporter
from sgp4.api import Satrec
from skyfield.api import EarthSatellite, load, wgs84

from flowbed import InputError
from flowbed.inputs.contacts import orbits, plans
from flowbed.inputs.network import load_network

ZOO = nx.MultiGraph([(0, 1), (0, 1), (1, 2), (2, 3, {"delay": "4ms"}), (3, 3)])
nx.set_node_attributes(ZOO, dict(enumerate(["St. Éloi", "None", "None", "7"])), "label")
GML = "graph [\n" + "".join(
    f' node [ id {n} label "{d["label"]}" ]\n' for n, d in ZOO.nodes(data=True)
)
GML += "".join(
    f" edge [ source {a} target {b} {'delay 4' * bool(d)} ]\n" for a, b, d in ZOO.edges(data=True)
)
GRAPHS = {
    "gml": GML.replace("É", "&#201;") + "]",
    "graphml": "\n".join(nx.generate_graphml(ZOO)),
    "json": json.dumps(nx.node_link_data(ZOO, edges="edges")),
}
P4APP = {
    "p4_src": "x.p4",
    "topology": {
        "assignment_strategy": "l2",
        "links": [["h1", "a"], ["h2", "b"], ["a", "b", {"delay": "3ms", "port1": 7, "bw": 10}]],
        "hosts": {"h1": {}, "h2": {"auto": False}},
        "switches": {"a": {"cli_input": "a.txt"}, "b": {}},
    },
}


@pytest.mark.parametrize("kind", GRAPHS)
def test_a_graph_gets_a_host_on_each_switch_and_runs_the_default_scenario(flowbed, tmp_path, kind):
    (tmp_path / "net").write_text(GRAPHS[kind])
    network = load_network("net")
    assert network.switches == ["St_Eloi", "None", "None_2", "s7"]
    assert [link.delay_s for link in network.links] == [0, 0, 0, 0.004]
    result = flowbed("sim", "--set", "topology=net", "--duration", 2, "--json").json
    assert (len(result["hosts"]), result["delivered"]) == (4, result["packets"])
    assert "to itself" in result["warnings"][0]


def test_a_graphs_own_hosts_are_kept(tmp_path):
    nx.write_gml(nx.path_graph(["h1", "s1", "s2", "h2"]), tmp_path / "net")
    assert [host[:2] for host in load_network(str(tmp_path / "net")).hosts] == [
        ("h1", "s1"),
        ("h2", "s2"),
    ]


def test_a_graph_past_the_limit_is_refused(tmp_path):
    (tmp_path / "net").write_text("graph [\n" + "node [ id 1 ]\n" * 11_001 + "]")
    with pytest.raises(InputError, match="limit of 11,000 nodes"):
        load_network(str(tmp_path / "net"))


def test_p4_utils_file():
    network = load_network(P4APP)
    assert network.links == [(("a", 7), ("b", 2), 0.003, None)]
    assert network.warnings == ["the links' bw is not applied"]


ION = "a contact +0 +30 1 2 9\na contact +10 +50 2 3 9\n"
PLANS = {
    "hdtn": json.dumps(
        {
            "contacts": [
                {"source": a, "dest": a + 1, "startTime": start, "endTime": end, "owlt": 0}
                for a, start, end in ((1, 0, 30), (2, 10, 50))
            ]
        }
    ),
    "combined": f"## begin ionadmin\n{ION}## end ionadmin\n## begin cfdpadmin\na entity 2 bp\n",
    "hypothetical": f"a contact 0 0 1 2 0\n{ION}a contact +5 0 1 3 0\nd contact 0 1 2\n",
    "registered": f"a contact -1 -1 1 1 0\n{ION}d contact -1 1 1\n",
}


@pytest.mark.parametrize("kind", PLANS)
def test_each_kind_of_plan_gives_its_scheduled_contacts(flowbed, tmp_path, kind):
    (tmp_path / "plan").write_text(PLANS[kind])
    contacts = flowbed("contacts", "plan", "--json").json["contacts"]
    assert [tuple(c.values()) for c in contacts] == [(["n1", "n2"], 0, 30), (["n2", "n3"], 10, 50)]


MOLNIYA = Satrec()
MOLNIYA.sgp4init(1, "i", 7, 27_103.5, 0, 0, 0, 0.72, *np.radians([270, 63.4, 100]), 0.008753, 5.93)
MOLNIYA.classification, MOLNIYA.intldesg = "U", "24001A"
TLE = exporter.export_tle(MOLNIYA)
OMM = exporter.export_omm(Satrec.twoline2rv(*TLE), "x")
ORBITS = {
    "tle": "\n".join(TLE),
    "hypatia": "\n".join(["2 5", "Example 0", *TLE]),
    "omm json": json.dumps([OMM]),
    "omm csv": "\n".join(",".join(map(str, row)) for row in (OMM, OMM.values())),
}


@pytest.mark.parametrize("kind", ORBITS)
def test_a_molniya_orbit_in_each_form_has_the_passes_that_sampling_finds(flowbed, tmp_path, kind):
    (tmp_path / "orbit").write_text(ORBITS[kind])
    start, clock = datetime(2024, 3, 15, 12, tzinfo=UTC), load.timescale(builtin=True)
    options = "--station", "31,135", "--start", "2024-03-15T12:00", "--duration", 86_400
    contacts = flowbed("contacts", "orbit", *options, "--json").json["contacts"]
    times_s = range(0, 86_400, 300)
    times = clock.from_datetimes([start + timedelta(seconds=s) for s in times_s])
    seen = (EarthSatellite(*TLE) - wgs84.latlon(31, 135)).at(times).altaz()[0].degrees >= 10
    assert [any(c["start_s"] <= s < c["end_s"] for c in contacts) for s in times_s] == list(seen)
    assert len(contacts) > 1


READERS = [
    (text, lambda path: load_network(str(path))) for text in (*GRAPHS.values(), json.dumps(P4APP))
]
READERS += [(text, lambda path: plans.read_plan(path, None, None, None)) for text in PLANS.values()]
READERS += [(text, orbits.read_elements) for text in ORBITS.values()]


@settings(max_examples=500)
@given(
    st.sampled_from(READERS),
    st.lists(
        st.tuples(st.floats(0, 0.999), st.sampled_from([*'09-.,:" \n{}[]<>x', ""])), max_size=3
    ),
    st.sampled_from([1, 1, 1, 0.9, 0.6, 0.3]),
)
def test_a_garbled_or_cut_file_gives_a_result_or_a_clear_error(tmp_path, reader, changes, kept):
    letters = list(reader[0])
    for place, letter in changes:
        letters[int(place * len(letters))] = letter
    (tmp_path / "file").write_text("".join(letters[: round(kept * len(letters))]))
    try:
        found = reader[1](tmp_path / "file")
    except InputError:
        return
    assert found


@pytest.mark.parametrize(
    ("options", "more", "unused"),
    [
        (["5ms", 10], {}, "bandwidth"),
        ([{"bandwidth": 10, "latency": "5ms"}], {}, "bandwidth"),
        (["5ms", {"jitter": 1}], {}, "jitter"),
        ([], {"default_bw": 10, "default_delay": "5ms"}, "bw"),
    ],
)
def test_whatever_a_p4app_link_has_is_applied_or_warned_of(options, more, unused):
    links = [["h1", "a"], ["h2", "b"], ["a", "b", *options]]
    network = load_network(P4APP | {"topology": P4APP["topology"] | {"links": links} | more})
    assert network.links[0].delay_s == 0.005
    assert f"the links' {unused} is not applied" in network.warnings


@pytest.mark.parametrize(
    ("ranges", "words"), [("", "no link delays"), ("a range +0 +9 1 2 1", "delays (1000 ms)")]
)
def test_a_scenario_from_contacts_says_what_it_assumes(flowbed, tmp_path, ranges, words):
    (tmp_path / "plan").write_text(f"a contact +0 +9 1 2 100\n{ranges}")
    done = flowbed("contacts", "plan", "--min-elevation", 5, "--json")
    for text in (done.err, done.json["description"]):
        assert "no control delay" in text
        assert words in text
    assert "--min-elevation" in done.err
