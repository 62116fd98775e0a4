import contextlib
import json
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controlplane.errors import InputError
from flowbed.inputs.classbench import read_headers, read_rules
from flowbed.inputs.contacts import orbits, plans
from flowbed.inputs.network import load_network
from flowbed.inputs.shipped import shipped
from flowbed.inputs.traces.reader import read_trace
from flowbed.scenario.options import load_scenario
from tests.rig import SAMPLE, experiment, simulate

TUTORIAL = {
    "hosts": {
        "h1": {"ip": "10.0.1.1/24", "mac": "08:00:00:00:01:11", "commands": ["route add default"]},
        "h2": {"ip": "10.0.2.2/31"},
    },
    "switches": {"s1": {"runtime_json": "s1.json"}, "s2": {}},
    "links": [["h1", "s1-p2"], ["s1-p3", "s2-p3", "5", 0.5], ["s2-p1", "h2"]],
}
RULES = (
    "@192.0.2.0/24\t0.0.0.0/0\t0 : 65535\t80 : 90\t0x06/0xFF\t0x1000/0x1000\t\n"
    "@0.0.0.0/0 0.0.0.0/0 0 : 65535 0 : 65535 0x11/0xFF permit\n"
)
PLAN = (
    "# a plan\n"
    "m horizon +0\n"
    "a contact +0 +60 1 2 1000\n"
    "a contact +0 +60 2 1 1000\n"
    "a contact +30 +90 2 3 1000\n"
    "a range +0 +90 1 2 1\n"
)
ELEMENTS = (  # a fictional satellite in a polar orbit
    "TESTSAT\n"
    "1 99999U 20001A   20001.00000000  .00000000  00000-0  00000-0 0  9991\n"
    "2 99999  90.0000 100.0000 0001000   0.0000   0.0000 14.00000000    14\n"
)


@pytest.mark.parametrize("name", shipped("scenarios"))
def test_a_shipped_scenario_accounts_for_every_packet(name):
    result = simulate(
        name,
        timing="bmv2",
        duration_s=min(load_scenario(name).duration_s, 3 if name == "flood" else 20),
    )
    assert result["packets"] == result["delivered"] + sum(result["dropped"].values())
    assert not {"lost", "still_waiting"} & result["dropped"].keys()
    assert result["peak_occupancy"] <= result["table_size"]


def test_the_default_scenario_passes_through_all_three_load_modes():
    assert set(simulate("default", timing="bmv2")["series"]["load_mode"]) == {
        "low",
        "high",
        "overflow",
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            "policy: lru\ntable:\n  sise: 5\n",
            "line 3: table.sise: unknown key; did you mean 'size'",
        ),
        (
            "traffic:\n  - kind: flood\n    rate: 5\n",
            "line 3: traffic.0.rate: unknown key; did you mean 'rate_pps'",
        ),
        (
            "table: {size: 0}",
            "line 1: table.size: input should be greater than or equal to 1, not 0",
        ),
        ("table: {size: yes}", "size is not a yes-or-no option"),
        ("seed: 1\nseed: 2\n", "line 2: 'seed' is given twice"),
        ("policy: [lru\n", "line 2"),
        ("- lru", "a mapping"),
        ("a[1]: 2", "unknown key"),
        ("kind: flood", "this is a workload"),
        ("format: 2", "format"),
        ("watch: s9", "watch: no switch 's9'"),
        ("traffic: [{kind: ping, dst: nobody}]", "traffic.0: no host 'nobody'"),
        ("traffic: [{kind: flood, rate_pps: 1e12}]", "limit of 50,000,000"),
        ("contacts: [{link: [s1, s2]}]", "no link joins"),
        ("topology: fattree,3", "even"),
        ("acl: {rules: [{action: deny, dst_port: 9-1}]}", "9 to 1"),
        ("acl: {rules: [{action: delete, index: 4}]}", "no rule 4"),
        ("a: " + "[" * 5000, "nested too deeply"),
        (
            "a0: &a0 [0, 0]\n"
            + "".join(f"a{i + 1}: &a{i + 1} [{f'*a{i}, ' * 9}]\n" for i in range(12)),
            "limit of 1,000,000",
        ),
    ],
    ids=range(19),
)
def test_a_bad_scenario_is_refused_with_its_place(flowbed, tmp_path, text, message):
    (tmp_path / "mine.yaml").write_text(text)
    done = flowbed("sim", "mine.yaml")
    assert (done.status, done.out) == (2, "")
    assert message in done.err


def test_files_are_found_beside_the_scenario_and_flags_win(flowbed, tmp_path):
    (tmp_path / "in").mkdir()
    (tmp_path / "in" / "net.json").write_text(json.dumps(TUTORIAL, indent="\t"), "utf-16")
    (tmp_path / "in" / "p.csv").write_text("time,src,dst\n0,::1,::2\n")
    (tmp_path / "in" / "s.yaml").write_text(
        "topology: net.json\ntraffic: [p.csv]\ntable: {size: 010}\npolicy: lru\n"
    )
    result = flowbed(
        "sim", "in/s.yaml", "--policy", "fifo", "--set", "table.history=1e3", "--json"
    ).json
    assert (result["policy"], result["table_size"], result["installs"]) == ("fifo", 10, 2)
    assert result["scenario"]["table"]["history"] == 1000


def test_the_scenario_in_a_result_runs_again(flowbed, tmp_path):
    first = flowbed("sim", "everything", "--duration", 4, "--json").json
    (tmp_path / "again.json").write_text(json.dumps(first["scenario"]))
    assert flowbed("sim", "again.json", "--json").json == first


def test_a_tutorial_topology():
    network = load_network(TUTORIAL)
    assert network.hosts == [("h1", "s1", 2, "10.0.1.1"), ("h2", "s2", 1, "10.0.2.2")]
    assert network.links == [(("s1", 3), ("s2", 3), 0.005, None)]
    reordered = {key: dict(reversed(TUTORIAL[key].items())) for key in ("hosts", "switches")}
    assert load_network(TUTORIAL | reordered) == network


def test_the_fat_tree_has_its_shape():
    network = load_network("fattree,4")
    ports = Counter(end[0] for link in network.links for end in link[:2]) + Counter(
        h.switch for h in network.hosts
    )
    assert (len(network.hosts), len(ports), set(ports.values())) == (16, 20, {4})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"links": [["h1", "s1-p2"], ["h2", "s1-p2"]]}, "in use"),
        ({"links": [["h1", "s1"]]}, "h2 has no link"),
        ({"links": [["h1", "s3"]]}, "no node 's3'"),
        ({"switches": ["s1; reboot"]}, "not a name"),
        ({"link": []}, "did you mean 'links'"),
    ],
)
def test_a_bad_topology_is_refused(change, message):
    with pytest.raises(InputError, match=message):
        load_network(TUTORIAL | change)


def test_replay_maps_every_address_one_to_one_into_the_testbed():
    original, placed = (
        read_trace(str(SAMPLE)).flows,
        experiment(traffic=[str(SAMPLE)]).traffic.flows,
    )
    pairs = {
        pair
        for a, b in zip(original, placed, strict=True)
        for pair in ((a.src, b.src), (a.dst, b.dst))
    }
    assert len(pairs) == len({old for old, _ in pairs}) == len({new for _, new in pairs})
    assert all(str(new).startswith("10.192.") for _, new in pairs)


def test_a_generated_capture_is_seeded_and_has_mice_elephants_and_returning_flows(
    flowbed, tmp_path
):
    for name, seed in (("a", 1), ("b", 1), ("c", 2)):
        assert flowbed("trace", "generate", "datacenter", name, "--seed", seed).status == 0
    assert (
        (tmp_path / "a").read_bytes()
        == (tmp_path / "b").read_bytes()
        != (tmp_path / "c").read_bytes()
    )
    sizes = np.bincount(read_trace("a").packets.flow)
    assert np.median(sizes) < 10
    assert sizes.max() > 400
    assert simulate(traffic=["a"], policy="fixed:timeout=1")["repeat_misses"] > 1000


def test_both_classbench_forms(flowbed, tmp_path):
    (tmp_path / "rules").write_text(RULES)
    (tmp_path / "headers").write_text(
        "3221225985 1 5 85 6 1\n192.0.2.1 10.0.0.1 5 85 17\n1 1 5 85 6\n"
    )
    assert flowbed("acl", "classify", "rules", "headers").out == "1\n2\n0\n"
    (tmp_path / "rules").write_text(RULES + "@1.2.3.4/40 0.0.0.0/0 0 : 1 0 : 1 0x0/0x0\n")
    assert "rules, line 3" in flowbed("acl", "classify", "rules", "headers").err


def test_an_ion_plan_becomes_a_scenario(flowbed, tmp_path):
    (tmp_path / "plan").write_text(PLAN)
    assert flowbed("contacts", "plan", "--source", 1, "--sink", 3, "--out", "s.yaml").status == 0
    assert [(*c.link, c.start_s, c.end_s) for c in load_scenario("s.yaml").contacts] == [
        ("n1", "n2", 0, 60),
        ("n2", "n3", 30, 90),
    ]
    result = flowbed("sim", "s.yaml", "--timing", "ideal", "--json").json
    delivering = [
        t
        for t, bits in zip(
            result["series"]["time_s"], result["series"]["delivered_bits"], strict=True
        )
        if bits
    ]
    assert (delivering[0], delivering[-1]) == (31, 60)


def test_an_ion_plan_follows_its_references_deletions_and_ranges(flowbed, tmp_path):
    (tmp_path / "plan").write_text(
        f"1 1 /{'long/' * 12}node.ionconfig\n"
        "a contact -1 0 1 1 0\n"
        "@ 2030/01/01-00:00:00\n"
        "a contact +0 +60 1 2 1000\n"
        "a range +0 +60 1 2 1\n"
        "a range +86400 +90000 1 2 600\n"
        "@ +600\n"
        "a contact +0 +60 2 3 1000\n"
        "a contact +70 +80 2 3 1000\n"
        "a contact +0 +60 3 4 1000\n"
        "d contact 2030/01/01-00:11:10 2 3\n"
        "d contact * 3 4\n"
        "a scheme ipn 'ipnfw' 'ipnadminep'\n"
    )
    made = flowbed("contacts", "plan", "--json").json
    assert [(c["start_s"], c["end_s"]) for c in made["contacts"]] == [(0, 60), (600, 660)]
    assert ["n1", "n2", "1000.000ms"] in made["topology"]["links"]


def test_only_elements_near_the_start_are_used(flowbed, tmp_path):
    def contacts(text, *options):
        (tmp_path / "tle").write_text(text)
        return flowbed("contacts", "tle", "--station", "90,0", *options)

    older = ELEMENTS.replace("20001.0", "19003.0")  # an older epoch with the same checksum
    assert contacts(ELEMENTS + older).out == contacts(ELEMENTS).out != ""
    assert "over 30 days from 2021-01-01" in contacts(ELEMENTS, "--start", "2021-01-01").err


def test_a_polar_satellite_passes_the_pole_once_an_orbit(flowbed, tmp_path):
    (tmp_path / "tle").write_text(ELEMENTS)
    contacts = flowbed("contacts", "tle", "--station", "90,0", "--duration", 20_000, "--json").json[
        "contacts"
    ]
    assert np.diff([c["start_s"] for c in contacts]) == pytest.approx([86_400 / 14] * 3, rel=0.01)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAN + "a contact +9 +1 1 2 5\n", "line 7: the contact ends before"),
        (PLAN + "a contact soon +1 1 2 5\n", "line 7: the time 'soon'"),
        (ELEMENTS.replace("90.0000", "91.0000"), "line 3: the checksum"),
        (ELEMENTS.rpartition("2 9")[0], "line 2: line 2 of this element set is missing"),
    ],
    ids=range(4),
)
def test_a_bad_line_is_reported_with_its_number(flowbed, tmp_path, text, message):
    (tmp_path / "x").write_text(text)
    done = flowbed("contacts", "x", "--station", "0,0")
    assert done.status == 2
    assert message in done.err


def test_every_public_orbit_file_gives_a_schedule_that_runs(data, flowbed):
    for path in (data / "orbits").iterdir():
        assert (
            flowbed(
                "contacts", path, "--station", "40,116", "--duration", 600, "--out", "s.yaml"
            ).status
            == 0
        )
        assert flowbed("sim", "s.yaml", "--duration", 60, "--json").json["delivered"] > 0


@pytest.mark.parametrize(
    ("original", "parse"),
    [
        (RULES, read_rules),
        ("1 2 3 4 6 1\n", read_headers),
        (PLAN, lambda path: plans.read_plan(path, None, None, None)),
        (ELEMENTS, orbits.read_elements),
        (json.dumps(TUTORIAL), lambda path: load_network(str(path))),
        (shipped("scenarios")["everything"].read_text(), lambda path: load_scenario(str(path))),
    ],
    ids=["rules", "headers", "plan", "elements", "topology", "scenario"],
)
@given(
    st.lists(
        st.tuples(
            st.integers(0, 2000), st.integers(0, 9), st.text('09-+:,./[]{}&*!"x²\n \0', max_size=4)
        ),
        max_size=4,
    )
)
def test_mangled_text_is_read_or_refused_with_its_file(tmp_path, original, parse, edits):
    for place, length, text in edits:
        place %= len(original) + 1
        original = original[:place] + text + original[place + length :]
    (tmp_path / "mangled").write_text(original)
    with contextlib.suppress(InputError):
        assert parse(tmp_path / "mangled") is not None


def test_what_people_type_is_taken_as_meant(flowbed, tmp_path):
    (tmp_path / "mine.yaml").write_text(
        "name:\ndescription:\npolicy: S3-FIFO\nduration_s: n/a\ntiming: Ideal\ncache:\n"
        "traffic:\n  - {kind: Ping}\n"
    )
    result = flowbed("sim", "mine.yaml", "--json").json
    assert (result["policy"], result["timing"], result["duration_s"]) == ("s3fifo", "ideal", 20)
    assert result["scenario"]["name"] == "mine"
    (tmp_path / "mine.yaml").write_text("table:\n\tsize: 5\n")
    assert "line 2: the line is indented with a tab" in flowbed("sim", "mine.yaml").err
