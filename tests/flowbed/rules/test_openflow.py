"""OpenFlow tables, whose verdicts are compared with those of a real Open vSwitch."""

import random
import re
import shutil

import pytest

from benchmarks.vswitch import vswitch
from controlplane.errors import InputError
from controlplane.flow import address_of
from flowbed.inputs.rules import RuleFile, load
from flowbed.live.checks import search_path


@pytest.fixture
def loaded(tmp_path):
    def load_text(text, **options):
        (tmp_path / "flows").write_text(text)
        return load(tmp_path / "flows", **options)

    return load_text


def open_ports(rules):
    hosts = address_of("10.0.0.1"), address_of("10.0.0.2")
    return [port for port in (22, 80) if rules.permits((*hosts, 6, 999, port))]


@pytest.mark.parametrize(
    ("text", "ports"),
    [
        ("NXST_FLOW reply (xid=0x4):", []),
        ("priority=32767,actions=normal\ntcp,tp_dst=22,actions=", [80]),
        ("# web\nadd table=0 dl_type=0x0800 nw_proto=6 tcp_dst=80 action=2 # only", [80]),
        ("tcp,actions=drop\ntcp,actions=flood", [22, 80]),
        ('tcp,tp_dst=22 actions=output:"a, b#"', [22]),
        ("tcp,tp_dst=22 actions=mod_nw_dst:10.0.0.9,output:1", [22]),
        ("tcp,tp_dst=22 actions=write_actions(output:1)", [22]),
        ("actions=goto_table:acl\ntable=acl, tcp,tp_dst=80 actions=LOCAL", [80]),
        ("arp,arp_op=1 actions=group:1\nip actions=1", [22, 80]),
        ("tcp,tp_dst=22 actions=output:1\ntcp,tp_src=999 actions=output:2", [22, 80]),
        (
            "OFPST_FLOW reply (OF1.3) (xid=0x2): flags=[more]\n tcp,tp_dst=22 actions=output:1\n"
            "OFPST_FLOW reply (OF1.3) (xid=0x2):\n tcp,tp_dst=80 actions=output:1",
            [22, 80],
        ),
    ],
)
def test_forms_of_dumps_and_add_flows_files(loaded, text, ports):
    assert open_ports(loaded(text)) == ports


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("udp actions=group:1", "group:1"),
        ("udp actions=conjunction(1,1/2)", "conjunction"),
        ("udp actions=learn(table=1,output:NXM_OF_IN_PORT[])", "learn"),
        ("udp actions=set_field:1.2.3.4->ip_dst,goto_table:1", "rewrites"),
        ("udp actions=load:0x1->NXM_OF_UDP_DST[],resubmit(,1)", "rewrites"),
        ("udp actions=ct(table=1,nat(dst=1.2.3.4))", "rewrites"),
        ("udp actions=write_actions(output:1),goto_table:1", "write_actions"),
        ("udp actions=resubmit(,first)", "--no-names"),
        ("udp actions=resubmit(,1", "brackets"),
        ("udp,in_port=1 actions=drop", "in_port=1"),
        ("ip,tp_dst=22 actions=drop", "prerequisite"),
        ("nw_src=10.0.0.1 actions=drop", "prerequisite"),
        ("udp,nw_dts=10.0.0.1 actions=drop", "nw_dts"),
        ("udp,nw_dst=10.0.0.1/33 actions=drop", "33"),
        ("udp,tp_dst=65536 actions=drop", "65536"),
        ("udp,tp_dst=053 actions=drop", "053"),
        ("udp,tp_dst=53", "actions="),
    ],
)
def test_what_cannot_be_modelled_is_refused_with_its_line(loaded, line, cause):
    with pytest.raises(InputError, match=f"flows, line 2: .*{cause}"):
        loaded(f"tcp actions=normal\n{line}\n")


@pytest.mark.parametrize(
    "text",
    [
        "tcp,tp_src=1 actions=1\ntcp,tp_dst=22 actions=drop",
        "actions=drop\ntcp actions=1",
        "actions=drop\nin_port=2 actions=1",
        "in_port=2 actions=drop\nin_port=2,tcp actions=1",
        "ip actions=goto_table:1\ntcp actions=goto_table:2",
    ],
)
def test_overlapping_flows_of_one_priority_are_refused(loaded, text):
    with pytest.raises(InputError, match=r"overlaps line [12].*undefined"):
        loaded(text, unknown_match="true")


def test_flows_on_different_ports_do_not_overlap(loaded):
    text = "in_port=1 actions=drop\nin_port=2 actions=1"
    assert "file order decides" in str(loaded(text, unknown_match="true").notes)
    assert open_ports(loaded("tcp actions=1\nin_port=2 actions=drop", unknown_match="false"))


def test_the_dumps_of_two_switches_are_not_merged(loaded):
    with pytest.raises(InputError, match="flows, line 4: table 0 is dumped again"):
        loaded("NXST_FLOW reply (xid=0x4):\n tcp actions=drop\n" * 2)


def test_the_controller_does_not_forward_and_a_note_says_so(loaded):
    rules = loaded("priority=0 actions=CONTROLLER:65535\ntcp,tp_dst=80 actions=output:1")
    assert open_ports(rules) == [80]
    assert "controller" in str(rules.notes)


def test_unknown_matches_follow_the_option(loaded):
    text = "tcp,in_port=1,tp_dst=22 actions=output:2\ntcp,in_port=1,tp_dst=80 actions=output:1"
    assert open_ports(loaded(text, unknown_match="true")) == [22]
    assert open_ports(loaded(text, unknown_match="false")) == []


HOSTS = {
    "": ["10.0.0.1", "10.0.0.130", "10.0.1.1", "10.1.0.130"],
    "6": ["2001:db8::1", "2001:db8::82", "2001:db8:1::1", "fd00::82"],
}
MASKS = {"": ["", "/8", "/24", "/25", "/255.255.252.128"], "6": ["", "/16", "/48", "/121"]}
FIELDS = {"": "nw", "6": "ipv6"}
PORTS = [22, 80, 81, 1024, 40000]


def random_flow(rng, first, table, priority):
    """Return a flow of the pipeline that has the four tables from `first` on."""
    six = rng.choice(["", "", "6"])
    kind = rng.choice(["", "ip", "ip", "tcp", "tcp", "udp", "icmp", "arp"])
    words = [f"table={table}", f"priority={priority}"]
    tables = range(table + 1, first + 4)
    actions = ["drop", "output:2", "output:2", "controller", "mod_vlan_vid:5,output:2"]
    actions += [form % t for t in tables for form in ("goto_table:%d", "resubmit(,%d)")]
    if kind in ("", "arp"):
        words.append(kind)
    else:
        words.append("ipv6" if kind + six == "ip6" else kind + six)
        for end in ("src", "dst"):
            if rng.random() < 0.3:
                address = rng.choice(HOSTS[six]) + rng.choice(MASKS[six])
                words.append(f"{FIELDS[six]}_{end}={address}")
            if kind in ("tcp", "udp") and rng.random() < 0.3:
                mask = rng.choice(["", "/0xfffe", "/0xfc00", "/0xbfef"])
                words.append(f"tp_{end}={rng.choice(PORTS)}{mask}")
        if kind == "tcp" and rng.random() < 0.3:
            words.append("tcp_flags=" + rng.choice(["+syn-ack", "+ack", "syn", "syn|ack", "-rst"]))
        if rng.random() < 0.2:
            words.append("ct_state=" + rng.choice(["-trk", "+trk+new", "+trk+est", "-inv"]))
        actions += [f"ct(table={t})" for t in tables]
        actions += [f"ct(commit),resubmit(,{t})" for t in tables[:1]]
    if table == first:
        actions += [f"resubmit(,{first + 2}),resubmit(,{first + 1})"]
        actions += [f"resubmit(,{first + 3}),output:2"]
    return ",".join(filter(None, words)) + " actions=" + rng.choice(actions)


def random_probe(rng):
    """Return a first packet's header, and the same packet as `ofproto/trace` takes it."""
    six = rng.choice(["", "", "6"])
    kind, protocol = rng.choice([("tcp", 6), ("udp", 17), ("icmp", 58 if six else 1)])
    src, dst = rng.choices(HOSTS[six], k=2)
    ports = (0, 0) if kind == "icmp" else rng.choices(PORTS, k=2)
    packet = f"in_port=1,{kind}{six},{FIELDS[six]}_src={src},{FIELDS[six]}_dst={dst}"
    if kind != "icmp":
        packet += f",{kind}_src={ports[0]},{kind}_dst={ports[1]}"
    if kind == "tcp":
        packet += ",tcp_flags=syn"
    return (address_of(src), address_of(dst), protocol, *ports), packet


@pytest.mark.skipif(
    not shutil.which("ovs-vswitchd", path=search_path()), reason="Open vSwitch is not installed"
)
def test_verdicts_equal_those_of_open_vswitch(tmp_path):
    """Compare 200 pipelines. Ten share the switch at a time, and a packet's mark selects one."""
    starts = range(0, 40, 4)
    verdicts = []
    with vswitch() as switch:
        for seed in range(20):
            rng = random.Random(seed)
            flows = [f"priority=65535,pkt_mark={n} actions=goto_table:{n}" for n in starts[1:]]
            for first in starts:
                for n, priority in enumerate(rng.sample(range(32750, 32790), rng.randint(4, 30))):
                    table = first + (rng.choice([0, 0, 1, 2, 3]) if n else 0)
                    flows.append(random_flow(rng, first, table, priority))
            text = "\n".join(flows)
            switch.command("ovs-ofctl", "-OOpenFlow13", "replace-flows", "br0", "-", text=text)
            style = ["--no-names", "--names", "--no-stats", "--rsort", "--stats"][seed % 5]
            dump = switch.command("ovs-ofctl", f"-OOpenFlow1{seed % 6}", style, "dump-flows", "br0")
            (tmp_path / "added").write_text(text)
            (tmp_path / "dumped").write_text(dump)
            files = RuleFile(tmp_path / "added"), RuleFile(tmp_path / "dumped")
            for first in starts:
                readings = [file.flatten(str(first), unknown_match="false") for file in files]
                for _ in range(15):
                    header, packet = random_probe(rng)
                    trace = switch.call("ofproto/trace", "br0", f"pkt_mark={first},{packet}")
                    sent = bool(re.search(r"(?m)^Datapath actions: (.*,)?\d+(,|$)", trace))
                    assert [rules.permits(header) for rules in readings] == [sent] * 2, trace
                    verdicts.append(sent)
    assert 0.25 < sum(verdicts) / len(verdicts) < 0.75
