"""Tests rule sets as a user meets them: in `flowbed acl info`, and in a scenario."""

import os

import pytest

FIREWALL = """\
*filter
:FORWARD DROP [0:0]
-A FORWARD -m state --state ESTABLISHED -j ACCEPT
-A FORWARD -p tcp -m multiport --dports 80,1024:65535 -j ACCEPT
-A FORWARD -i eth0 -p udp -j ACCEPT
COMMIT
"""
PACKETS = """\
time,src,dst,protocol,src_port,dst_port,length
0.0,192.0.2.1,198.51.100.1,tcp,4000,80,100
0.1,192.0.2.1,198.51.100.1,tcp,4000,81,100
0.2,192.0.2.1,198.51.100.1,udp,4000,53,100
0.3,192.0.2.1,198.51.100.1,udp,4000,53,100
"""
LISTS = "access-list 1 permit any\naccess-list 101 deny icmp any any echo\n"


@pytest.fixture(autouse=True)
def files(tmp_path):
    for name, text in {"firewall": FIREWALL, "packets.csv": PACKETS, "lists": LISTS}.items():
        (tmp_path / name).write_text(text)


def test_info_gives_the_counts_and_each_line_that_was_left_out(flowbed):
    command = "acl", "info", "firewall", "--set", "acl.unknown_match=false"
    facts = flowbed(*command, "--json").json
    assert (facts["format"], facts["chains"]) == ("iptables", {"filter/FORWARD": 3})
    # The ports from 1,024 up are six prefixes.
    assert (facts["rules"], facts["tcam_entries"], facts["default"]) == (3, 8, "deny")
    assert [note["line"] for note in facts["notes"]] == [3, 5]
    assert "Line 5: acl.unknown_match takes '-i eth0' as false" in flowbed(*command).out


def test_info_shows_every_list_until_one_is_chosen(flowbed):
    first, second = flowbed("acl", "info", "lists", "--json").json["lists"]
    assert (first["used"], first["rules"]) == (["1"], 1)
    assert "line 2" in second["refused"]
    assert flowbed("acl", "info", "lists", "--set", "acl.name=1", "--json").json["rules"] == 1
    assert "acl.name: '1', '101'" in flowbed("sim", "--set", "acl.file=lists").err


@pytest.mark.parametrize("key", ["five-tuple", "wildcard"])
@pytest.mark.parametrize(("unknown_match", "delivered"), [("true", 3), ("false", 1)])
def test_a_firewall_applies_on_a_path_with_the_cache(flowbed, key, unknown_match, delivered):
    command = "sim", "--trace", "packets.csv", "--key", key, "--set", "acl.file=firewall", "--json"
    command += "--set", "topology=linear,3", "--set", "cache.entries=8"
    assert "line 5: a five-tuple cannot decide '-i eth0'" in flowbed(*command).err
    result = flowbed(*command, "--set", f"acl.unknown_match={unknown_match}").json
    assert result["delivered"] == delivered
    assert any("line 3: left out" in warning for warning in result["warnings"])


@pytest.mark.parametrize(
    ("text", "name"),
    [
        ("Chain INPUT (policy ACCEPT)\ntarget prot opt source destination", "iptables-save"),
        ("default via 192.0.2.1 dev eth0\nblackhole 198.51.100.0/25", "routing table"),
        ("Kernel IP routing table\nDestination Gateway Genmask", "routing table"),
        ('{"SecurityGroups": []}', "security group"),
        ("recirc_id(0),in_port(2),eth_type(0x0800), packets:1, actions:3", "datapath dump"),
        ("apiVersion: networking.k8s.io/v1\nkind: NetworkPolicy", "Kubernetes"),
        ("Dear reader,", "The formats are `iptables-save`"),
        ("# nothing\n", "has no rules"),
    ],
)
def test_other_files_are_refused_by_name(flowbed, tmp_path, text, name):
    (tmp_path / "other").write_text(text)
    assert name in flowbed("acl", "info", "other").err


def test_an_option_that_can_have_no_effect_is_not_ignored(flowbed, tmp_path):
    assert "no file is given" in flowbed("sim", "--set", "acl.name=FORWARD").err
    assert "the format is iptables" in flowbed("acl", "classify", "firewall", "firewall").err
    (tmp_path / "open").write_text("-P FORWARD ACCEPT\n")
    acl = "acl={file: open, default: deny, rules: [{action: deny}]}"
    first, second = flowbed("sim", "--set", acl, "--duration", 0.1, "--json").json["warnings"][:2]
    assert "own default action is permit" in first
    assert "give the rule a negative index" in second


def test_classbench_rules_can_come_from_a_pipe(flowbed, tmp_path):
    (tmp_path / "headers").write_text("1 2 3 80 6\n1 2 3 81 6\n")
    source, sink = os.pipe()
    os.write(sink, b"@0.0.0.0/0 0.0.0.0/0 0 : 65535 80 : 80 0x06/0xFF\n")
    os.close(sink)
    done = flowbed("acl", "classify", f"/dev/fd/{source}", "headers")
    os.close(source)
    assert done.out == "1\n0\n", done.err
