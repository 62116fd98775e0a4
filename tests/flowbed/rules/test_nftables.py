"""The nftables reader, on written examples and against the kernel's verdicts."""

import random

import pytest

from controlplane.errors import InputError
from controlplane.flow import address_of
from flowbed.inputs.rules import load
from tests.kernel import router


def header(src="10.0.0.1", dst="10.0.1.1", protocol=6, sport=1000, dport=80):
    ports = (sport, dport) if protocol in (6, 17) else (0, 0)
    return address_of(src), address_of(dst), protocol, *ports


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        path = tmp_path / "rules.nft"
        path.write_text(text)
        return load(path, **options)

    return read


def forward(rule, declarations=""):
    """Return a rule set that drops by default, with the rule on line 4."""
    return (
        f"table inet t {{\n{declarations}\n"
        f"chain c {{ type filter hook forward priority 0; policy drop;\n{rule}\n}}\n}}\n"
    )


SCRIPT = """#!/usr/sbin/nft -f
table ip old { chain c { type filter hook forward priority 0; policy drop; }; }
flush ruleset
define web = { http, https }
define open = { $web,  # A comment may hold } and ".
    8000-8080,
}
add table inet fw
add chain inet fw through { type filter hook forward priority filter - 5; policy drop; }
add set inet fw bad { type ipv4_addr; flags interval; }
add element inet fw bad { 10.9.0.0/16 comment "a, b" }
add rule inet fw through tcp dport $open \\
    log prefix "drop; # }" accept
insert rule inet fw through ip saddr @bad drop
table inet fw {
    chain input { type filter hook input priority 0; tcp dport vmap {22:drop, 23: accept}; }
}
table bridge b { chain c { type filter hook forward priority 0; policy drop; }; }
"""


def test_a_script_is_run_in_order(read):
    acl = read(SCRIPT)
    assert [acl.permits(header(dport=port)) for port in (80, 8080, 22)] == [True, True, False]
    assert not acl.permits(header(src="10.9.1.1"))
    assert [line for line, _ in acl.notes] == [16, 18]


def test_a_hook_can_be_chosen_by_name(read):
    acl = read(SCRIPT, name="input")
    assert [acl.permits(header(dport=port)) for port in (22, 23, 24)] == [False, True, True]


def test_a_rule_for_later_packets_is_left_out_with_a_warning(read):
    acl = read(forward("ct state established,related accept"))
    assert not acl.permits(header())
    assert "line 4: left out: 'ct state established,related'" in acl.warnings()[0]


def test_a_terse_listing_gets_a_warning(read):
    acl = read(forward("ip saddr != @bad accept", "set bad { type ipv4_addr; }"))
    assert acl.permits(header())
    assert "@bad is read as empty" in acl.warnings()[0]


@pytest.mark.parametrize(
    "match",
    [
        'iifname != "eth0"',
        "limit rate over 10/second burst 5 packets",
        "meta mark & 0x000000ff == 0x00000001",
        "fib saddr . iif oif missing",
        "ct status dnat",
        "ether saddr 02:00:00:00:00:01",
        'iifname . tcp dport { "eth0" . 80 }',
        "add @seen { ip saddr ct count over 2 }",
        "ip saddr @seen update @seen { ip saddr }",
    ],
)
def test_the_option_decides_an_unknown_match(read, match):
    text = forward(f"{match} tcp dport 80 accept", "set seen { type ipv4_addr; flags dynamic; }")
    with pytest.raises(InputError, match="line 4: a five-tuple cannot decide"):
        read(text)
    assert read(text, unknown_match="true").permits(header())
    assert not read(text, unknown_match="true").permits(header(dport=81))
    assert not read(text, unknown_match="false").permits(header())


def test_an_unknown_match_on_a_header_needs_that_header(read):
    acl = read(forward("icmp type != echo-reply accept"), unknown_match="true")
    assert [acl.permits(header(protocol=number)) for number in (1, 6)] == [True, False]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"nftables": [{"metainfo": {}}]}', "without -j"),
        ('flush ruleset\ninclude "more.nft"\n', "line 2: an included file"),
        (forward("accept")[:-2], "line 1: this '{' is never closed"),
        (forward("tcp dport $web accept"), "line 4: the variable .web is not defined"),
        (forward("tcp dport { 22 80 } accept"), "line 4: .*'22 80'"),
        (forward("tcp dport 65536 accept"), "line 4: .*outside"),
        (forward("tcp dport accept"), "line 4: .*a value is missing"),
        (forward("ip saddr example.com accept"), "line 4: .*not an address"),
        (forward("ip saddr @none accept"), "line 4: .*no set @none"),
        (forward("ip daddr set 10.0.0.1"), "line 4: .*rewrites ip daddr"),
        (forward("tcp dport 80 queue num 1"), "line 4: .*queue does more"),
        (forward("accept tcp dport 80"), "line 4: .*follows the verdict"),
        (forward("meta l4proto tcp # xt_recent counter accept"), "line 4: .*iptables-save"),
        (forward("th dport 53 accept"), "line 4: a five-tuple cannot decide"),
        (forward("accept") + "list ruleset\n", "line 7: cannot read"),
        (forward("accept").replace("type", "tpye"), "line 3: cannot read"),
        ("flush ruleset\ndefine a = 1\n" + "redefine a = $a $a\n" * 40, "variables expand"),
        ("table t " + "{" * 5000, "nested more than"),
    ],
    ids=lambda value: value[-30:],
)
def test_what_cannot_be_modelled_is_refused_with_its_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


PORTS = [22, 53, 80, 81, 443, 1023, 1024, 8080]
ADDRESSES = {
    "ip": [f"10.0.{net}.{host}" for net in (0, 1, 3) for host in (1, 2, 130)],
    "ip6": [f"2001:db8:{net}::{host}" for net in (1, 2, 3) for host in (1, 2, 130)],
}
FIXED_MATCHES = [
    "ct state new", "ct state established,related", "ct state != new", "ct state { new, invalid }",
    "ct state new,untracked", "ct state != established,related", "ct direction original",
    "tcp flags syn", "tcp flags syn,ack", "tcp flags ack", "tcp flags != syn", "tcp flags ! rst",
    "tcp flags & (fin|syn|rst|ack) == syn", "tcp flags & (syn|ack) != syn", "tcp flags == syn|ack",
    "tcp flags syn,ack / syn,ack", "tcp flags { syn, syn|ack }", "tcp flags & (fin|rst) == 0",
    "tcp dport & 0xfff1 == 81", "meta l4proto { tcp, udp }", "meta l4proto != udp",
    "meta l4proto > 6", "tcp flags & (fin|ack) < fin", "tcp flags & (syn|ack) > syn",
]  # fmt: skip


class RandomTable:
    """Writes a table whose jumps go only to later chains, so that they form no loop."""

    def __init__(self, rng, name, ipv6_side):
        # Negations of both IPv6 addresses multiply out past the limit on rules, so use one side.
        self.sides = {"ip": "sd", "ip6": ipv6_side}
        self.rng = rng
        self.family = rng.choice(["ip", "ip6", "inet", "inet"])
        self.sets = []
        chains = [self.chain(number) for number in range(4)]
        body = "\n".join(self.sets + chains)
        self.text = f"table {self.family} {name} {{\n{body}\n}}\n"

    def chain(self, number):
        rng = self.rng
        lines = [self.rule(number) for _ in range(rng.randint(1, 4))]
        if number == 0 or (number == 1 and rng.random() < 0.2):
            policy = rng.choice(["", "policy accept;", "policy drop;"])
            lines.insert(0, f"type filter hook forward priority {rng.randint(-20, 20)}; {policy}")
        return f"chain c{number} {{\n" + "\n".join(lines) + "\n}"

    def verdict(self, number):
        jumps = [
            f"{verb} c{to}" for to in range(max(number + 1, 2), 4) for verb in ("jump", "goto")
        ]
        return self.rng.choice(["accept", "accept", "drop", "drop", "return", "continue", *jumps])

    def collection(self, kind, selector, elements):
        text = f"{{ {', '.join(elements)} }}"
        if self.rng.random() < 0.5:
            return text
        name = f"s{len(self.sets)}"
        typeof = selector + " : verdict" * (kind == "map")
        types = typeof.replace("ip saddr", "ipv4_addr").replace("ip daddr", "ipv4_addr")
        types = types.replace("ip6 saddr", "ipv6_addr").replace("ip6 daddr", "ipv6_addr")
        types = " ".join(
            "inet_service" if word.endswith("port") else word
            for word in types.split()
            if word not in ("tcp", "udp")
        )
        self.sets.append(f"{kind} {name} {{ type {types}; flags interval; elements = {text}; }}")
        return "@" + name

    def rule(self, number):
        rng = self.rng
        ip = rng.choice(["ip", "ip6"]) if self.family == "inet" else self.family
        transport = rng.choice(["tcp", "udp"])
        hosts = ADDRESSES[ip]
        prefix = hosts[6][:-1] + ("0/25" if ip == "ip" else "/120")
        address = (
            f"{ip} {rng.choice(self.sides[ip])}addr",
            [f"{hosts[0]}-{hosts[1]}", *hosts[2:6], prefix],
        )
        port = f"{transport} {rng.choice('sd')}port", ["22", "53", "80-443", "1024-9000"]
        pairs = [f"{one} . {other}" for one in address[1] for other in port[1]]
        selector, values = rng.choice([address, port, (f"{address[0]} . {port[0]}", pairs)])
        some = rng.sample(values, rng.randint(2, len(values) // 2 + 1))
        negation = rng.choice(["", "", "!= "])
        comparison = rng.choice(["<", ">", "<=", ">="])
        others = [
            rng.choice(FIXED_MATCHES),
            rng.choice(FIXED_MATCHES),
            f"{address[0]} {negation}{rng.choice(address[1])}",
            f"{address[0]} {comparison} {rng.choice(hosts)}",
            f"{port[0]} {negation}{rng.choice(port[1])}",
            f"{port[0]} {comparison} {rng.choice(PORTS)}",
            f"meta l4proto {{ tcp, udp }} th dport {negation}{rng.choice(port[1])}",
            f"{'ip protocol' if ip == 'ip' else 'ip6 nexthdr'} {negation}{transport}",
            f"meta nfproto {negation}ipv{rng.choice('46')}" if self.family == "inet" else "",
            f"ip saddr & 255.255.253.127 {negation or '== '}10.0.1.2" if ip == "ip" else "",
            f"ip frag-off & 0x1fff {negation or '== '}0" if ip == "ip" else "",
        ]
        state = rng.choice(["", "", "ct state new", "ct state related"])
        passive = rng.choice(["", "counter", 'log prefix "drop # " group 1', "meta mark set 1"])
        rejects = ["reject", f"reject with {'icmp' if ip == 'ip' else 'icmpv6'} admin-prohibited"]
        verdict = self.verdict(number) if rng.random() < 0.85 else rng.choice(rejects)
        kind = rng.random()
        if kind < 0.2:
            elements = [f"{value} : {self.verdict(number)}" for value in some]
            return f"{state} {selector} vmap {self.collection('map', selector, elements)}"
        if kind < 0.5:
            match = f"{selector} {negation}{self.collection('set', selector, some)} {state}"
        else:
            match = rng.choice(others)
            if match.startswith("meta nfproto") and verdict in rejects:
                verdict = "reject"
        return f'{match} {passive} {verdict} comment "accept; }}"'


def random_header(rng):
    ip = rng.choice(["ip", "ip6"])
    protocol = rng.choice([6, 6, 6, 17, 17, 1 if ip == "ip" else 58])
    return header(*rng.sample(ADDRESSES[ip], 2), protocol, *rng.choices(PORTS, k=2))


def test_verdicts_equal_the_kernels(read):
    seen = []
    with router("nft") as kernel:
        for seed in range(200):
            rng = random.Random(seed)
            side = rng.choice("sd")
            tables = [RandomTable(rng, f"t{n}", side).text for n in range(rng.randint(1, 2))]
            script = "flush ruleset\n" + "".join(tables)
            kernel.run(["nft", "-f", "-"], script)
            listing = kernel.run(["nft", *["-a"] * (seed % 2), "list", "ruleset"])
            headers = [random_header(rng) for _ in range(60)]
            expected = kernel.verdicts(headers)
            seen += expected
            for text in (listing, script):
                acl = read(text)
                wrong = [h for h, ok in zip(headers, expected, strict=True) if acl.permits(h) != ok]
                assert not wrong, f"seed {seed}:\n{text}"
    assert 0.2 < sum(seen) / len(seen) < 0.8
