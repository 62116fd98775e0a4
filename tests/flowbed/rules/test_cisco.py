"""Cisco IOS access lists."""

import random
import re
from ipaddress import IPv4Address

import pytest

import flowbed as api
from controlplane.errors import InputError
from controlplane.flow import address_of
from flowbed.inputs.rules import load


def packet(src="10.0.0.1", dst="10.0.0.2", protocol=6, sport=40000, dport=80):
    return address_of(src), address_of(dst), protocol, sport, dport


@pytest.mark.parametrize(
    ("entry", "inside", "outside"),
    [
        ("ip 10.0.0.0 0.0.0.255 any log", {}, {"src": "10.0.1.0"}),
        ("ip any 10.0.0.2 0.0.254.0", {"dst": "10.0.6.2"}, {"dst": "10.0.7.2"}),
        ("ip 0.0.0.0 255.255.255.255 host 10.0.0.2", {}, {"dst": "10.0.0.3"}),
        ("ip 10.0.0.0/31 any", {}, {"src": "10.0.0.2"}),
        ("tcp any any eq www cmd 22 log-input tag", {"dport": 514}, {"dport": 23}),
        ("tcp any eq ftp-data any", {"sport": 20}, {"dport": 20}),
        ("tcp any any neq 23", {}, {"dport": 23}),
        ("tcp any any neq 23", {}, {"protocol": 17}),
        ("tcp any any lt 81", {}, {"dport": 81}),
        ("tcp any gt 1023 any", {"sport": 1024}, {"sport": 1023}),
        ("tcp any any range ftp-data ftp", {"dport": 21}, {"dport": 22}),
        ("tcp any any match-all +syn -ack", {}, {"protocol": 17}),
        ("udp any any reflect OUT timeout 30", {"protocol": 17}, {}),
        ("ahp any any", {"protocol": 51, "sport": 0, "dport": 0}, {}),
    ],
)
def test_an_entry_matches_what_ios_matches(acl, entry, inside, outside):
    rules = acl(f"access-list 101 permit {entry}\n")
    assert rules.permits(packet(**inside))
    assert not rules.permits(packet(**outside))


@pytest.mark.parametrize("option", ["established", "ack", "fragments", "match-any +rst +fin"])
def test_a_match_on_later_packets_permits_nothing_and_warns(acl, option):
    rules = acl(f"access-list 101 permit tcp any any {option}\n")
    assert not rules.permits(packet())
    assert "first packet" in rules.warnings()[0]


CONFIGURATION = """\
banner motd ^C
access-list 1 permit any
^C
access-list 1 remark permit any
access-list 1 deny 10.0.0.1 log
access-list 1 permit 10.0.0.0 0.0.0.255
mac access-list extended MAC
 permit any any
ip access-list extended WEB
 30 permit tcp any any
 10 permit tcp any any eq 22
 20 deny   tcp host 10.0.0.1 any
 no 10
ipv6 access-list WEB
 sequence 20 permit icmp 2001:db8::/32 any
route-map OUT permit 10
ip prefix-list P seq 5 permit 10.0.0.0/8
"""
SHOWN = """\
R1#show access-lists
Standard IP access list 1
    20 permit 10.0.0.0, wildcard bits 0.0.0.255 (12 matches)
    10 deny   10.0.0.1 log (1 match)
Extended IP access list WEB
    20 deny tcp host 10.0.0.1 any
    30 permit tcp any any (7 matches)
IPv6 access list WEB
    permit icmp 2001:DB8::/32 any (3 matches) sequence 20
R1#
"""


@pytest.mark.parametrize("text", [CONFIGURATION, SHOWN])
@pytest.mark.parametrize("indent", [" ", ""])
def test_each_list_of_a_device_is_read_in_sequence_order(acl, text, indent):
    text = text.replace("\n    ", "\n ").replace("\n ", "\n" + indent)
    for name in ("1", "ipv4/WEB"):
        rules = acl(text, name=name)
        assert not rules.permits(packet(dport=22))
        assert rules.permits(packet(src="10.0.0.9"))
        assert not rules.permits(packet(src="10.9.0.9", protocol=17))
    rules = acl(text, name="ipv6/WEB")
    assert rules.permits(packet("2001:db8::1", "::2", 58, 0, 0))
    assert not rules.permits(packet("2001:db9::1", "::2", 58, 0, 0))
    assert rules.permits(packet())  # IPv4 is not this list's concern


def test_object_groups_are_expanded(acl):
    rules = acl("""\
object-group network INNER
 10.0.0.0 255.255.255.0
object-group network OUTER
 range 10.1.0.1 10.1.0.5
 group-object INNER
object-group service DNS
 tcp-udp eq domain
 tcp source gt 1023 range 80 81
ip access-list extended IN
 permit object-group DNS object-group OUTER any
""")
    assert rules.permits(packet(protocol=17, dport=53))
    assert rules.permits(packet(src="10.1.0.5"))
    assert not rules.permits(packet(src="10.1.0.6"))
    assert not rules.permits(packet(sport=1023))


@pytest.mark.parametrize("entry", ["icmp any any echo-reply", "ip any any time-range DAY log"])
def test_other_matches_need_the_users_choice(acl, entry):
    text = f"access-list 101 permit {entry}\n"
    with pytest.raises(InputError, match="unknown_match"):
        acl(text)
    ping = packet(protocol=1, sport=0, dport=0)
    assert acl(text, unknown_match="true").permits(ping)
    assert not acl(text, unknown_match="false").permits(ping)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("access-list OUT extended permit ip 10.0.0.0 255.0.0.0 any", "ASA"),
        ("access-list 101 permit ip 10.0.0.0 255.255.255.0 any", "subnet mask"),
        ("access-list 101 permit ip 10.0.0.1 255.255.255.255 any", "subnet mask"),
        ("access-list 101 permit tcp any any eq wwww", "wwww"),
        ("access-list 101 permit tcp any any establishd", "establishd"),
        ("access-list 101 permit tcp any", "incomplete"),
        ("access-list 101 permit ip any any eq 80", "ports"),
        ("access-list 101 permit ip object-group GONE any", "GONE"),
        ("acess-list 101 deny ip any any", "no access list"),
        ("ip access-list extnded IN\n deny ip any any", "no access list"),
        (" deny ip any any", "no access list"),
    ],
)
def test_what_is_not_understood_is_refused_with_its_line(acl, line, cause):
    last = 1 + len(line.splitlines())
    with pytest.raises(InputError, match=rf"\b{last}: .*{cause}"):
        acl(f"access-list 101 deny udp any any\n{line}\n")


def packets_near(entries, rng):
    """Yield packets made of each entry's addresses and ports, and of their neighbours."""
    for entry in entries * (2 + 20 // len(entries)):
        named = [int(IPv4Address(a)) for a in re.findall(r"\b[1-9]\d*\.\d+\.\d+\.\d+", entry)]
        ends = [(named or [1 << 27])[i] + rng.choice([0, 0, 0, 1, 256]) for i in (0, -1)]
        port = int(rng.choice(re.findall(r"(?:eq|gt|range) (\d+)", entry) or [80]))
        ports = [port + rng.choice([0, 0, 1]), rng.choice([port, 40000])]
        rng.shuffle(ports)
        if ends[0] == ends[1]:
            ends[rng.randrange(2)] = 9 << 24
        yield *(str(IPv4Address(end % (1 << 32))) for end in ends), rng.choice([6, 6, 17]), *ports


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stanfords_lists_give_the_same_verdicts_by_five_tuple_and_by_wildcard(data, tmp_path):
    path = data / "rules/stanford_yoza.ios"
    lists = {}
    for name, entry in re.findall(r"access-list (\d+) (.*)", path.read_text()):
        lists.setdefault(name, []).append(entry)
    assert len(lists) == 17
    seen = set()
    for name, entries in lists.items():
        rules = load(path, name)
        sent = list(packets_near(entries, random.Random(1)))
        expected = {each: rules.permits(packet(*each)) for each in sent}
        seen.update(expected.values())
        rows = [",".join(map(str, (i / 100, *each, 100))) for i, each in enumerate(sent)]
        trace = tmp_path / f"{name}.csv"
        trace.write_text("\n".join(["time,src,dst,proto,sport,dport,length", *rows]))
        for key in ("five-tuple", "wildcard"):
            options = {"acl.file": str(path), "acl.name": name}
            result = api.simulate(trace=trace, key=key, timing="ideal", policy="lru", set=options)
            flows = result.to_pandas().itertuples(index=False)
            assert {flow[:5]: flow.delivered > 0 for flow in flows} == expected, (name, key)
    assert seen == {True, False}
