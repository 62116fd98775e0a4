"""Builds the testbed's network from a built-in topology or a file, and assigns host addresses."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from ipaddress import IPv4Address, ip_interface
from pathlib import Path
from typing import Any, NamedTuple

from controlplane.errors import InputError, suggest
from controlplane.flow import Prefix
from controlplane.paths.topology import MAX_PORT, Host, Link, Port
from flowbed.inputs.graphs import (
    NAME,
    from_edge_list,
    from_foreign,
    from_graph,
    is_edge_list,
    is_foreign,
    is_graph,
)
from flowbed.inputs.mininet_files import from_miniedit, from_script, is_miniedit, split_script
from flowbed.inputs.shipped import shipped
from flowbed.inputs.textfile import parse_document, read_text

MAX_HOSTS = 1024
MAX_SWITCHES = 10_000
_REPLAY = Prefix.parse("10.128.0.0/9")
_REPLAY_SIX = Prefix.parse("fd00::/48")
_NUMBERED = re.compile(r"(.*)-p(\d{1,9})")
_DELAY = re.compile(r"((?:\d++\.?\d*+|\.\d+)(?:e-?\d{1,3})?) ?(us|ms|s)?")


class NetworkHost(NamedTuple):
    """A host, and the switch port to which it is attached."""

    name: str
    switch: str
    port: int
    ip: str
    """The host's IPv4 address, or an empty string if it has none."""


@dataclass
class Network:
    """A checked topology, with a port number at each end of every link."""

    switches: list[str]
    hosts: list[NetworkHost]
    links: list[Link]
    """The links between switches. A host's link is described by its entry in `hosts`."""
    warnings: list[str] = field(default_factory=list)
    prefixes: dict[str, tuple[Prefix, ...]] = field(default_factory=dict)
    """The prefixes that are routed to each host, by host name."""

    def host(self, name: str | None, default: int) -> int:
        """Return the index of the named host, or of host number `default` if `name` is None."""
        names = [host.name for host in self.hosts]
        if name is not None and name not in names:
            raise InputError(f"no host {name!r}; {suggest(name, names)}")
        return default % len(names) if name is None else names.index(name)

    def check_switch(self, name: str) -> str:
        """Return `name`, or raise InputError if no switch has that name."""
        if name not in self.switches:
            raise InputError(f"no switch {name!r}; {suggest(name, self.switches)}")
        return name

    def blocks(self, host: int) -> tuple[Prefix, Prefix]:
        """Return the IPv4 and IPv6 prefixes that a host uses for replayed and generated traffic."""
        length = _REPLAY.length + (len(self.hosts) - 1).bit_length()
        four = Prefix(_REPLAY.address + (host << 128 - length), length)
        return four, Prefix(0xFD00 << 112 | host + 1 << 64, 64)

    def routed_hosts(self, replay: bool) -> tuple[Host, ...]:
        """Return the hosts, each with the prefixes that the controller must route to it.

        With `replay`, the prefixes include the host's `blocks`. A configured host address in the
        range that is reserved for those blocks is then refused.
        """
        for name, prefixes in self.prefixes.items() if replay else ():
            for reserved, text in ((_REPLAY, "10.128.0.0/9"), (_REPLAY_SIX, "fd00::/48")):
                inside = [
                    p for p in prefixes if reserved.address <= p.address <= p.last <= reserved.last
                ]
                if inside and (reserved is _REPLAY or inside[0].address >> 64 & 0xFFFF):
                    raise InputError(
                        f"host {name}: {text} is reserved for the traffic that flowbed sends; "
                        "only `flowbed controller` accepts such an address"
                    )
        return tuple(
            Host(name, switch, port, (*self.prefixes[name], *(self.blocks(i) if replay else ())))
            for i, (name, switch, port, _) in enumerate(self.hosts)
        )


def embedded_ipv4(block: Prefix, address: int) -> int:
    """Embed an IPv4 address in a host's IPv6 block.

    The address keeps its bits, so IPv4 prefixes map to IPv6 prefixes.
    """
    return block.address | 1 << 48 | address & 0xFFFFFFFF


def _shape(hosts: int, switches: Iterable[str], links: Iterable[tuple[str, str]]) -> dict[str, Any]:
    """Return a topology document whose hosts are named h1, h2 and so on."""
    return {
        "hosts": [f"h{i + 1}" for i in range(hosts)],
        "switches": list(switches),
        "links": list(links),
    }


def _single(hosts: int = 2) -> dict[str, Any]:
    return _shape(hosts, ["s1"], [(f"h{i + 1}", "s1") for i in range(hosts)])


def _linear(switches: int = 3) -> dict[str, Any]:
    numbers = range(1, switches + 1)
    links = [(f"h{i}", f"s{i}") for i in numbers] + [(f"s{i - 1}", f"s{i}") for i in numbers[1:]]
    return _shape(switches, [f"s{i}" for i in numbers], links)


def _fat_tree(k: int = 4) -> dict[str, Any]:
    if k % 2 or k**3 // 4 > MAX_HOSTS:
        raise InputError("a fat tree's k must be even, and at most 16")
    half = k // 2
    pods = range(k * k // 2)
    links = [(f"h{i + 1}", f"e{i // half + 1}") for i in range(k**3 // 4)]
    links += [(f"e{i + 1}", f"a{i - i % half + j + 1}") for i in pods for j in range(half)]
    links += [(f"a{i + 1}", f"c{i % half * half + j + 1}") for i in pods for j in range(half)]
    switches = [f"{layer}{i + 1}" for layer in "ea" for i in pods] + [
        f"c{i + 1}" for i in range(half**2)
    ]
    return _shape(k**3 // 4, switches, links)


_SHAPES = {"single": _single, "linear": _linear, "fattree": _fat_tree}


def is_built_in(spec: object) -> bool:
    """Return whether `spec` names a generated topology like `linear,3` or a shipped topology."""
    if not isinstance(spec, str):
        return False
    return spec.partition(",")[0].strip() in _SHAPES or spec in shipped("mininet")


def load_network(spec: str | dict[str, Any]) -> Network:
    """Load a generated topology such as `fattree,4`, a shipped one, a file or a parsed document."""
    if isinstance(spec, dict):
        return _parse(spec, "topology")
    name, comma, size = (part.strip() for part in spec.partition(","))
    if name in _SHAPES:
        if comma and not (size.isascii() and size.isdigit() and 0 < int(size[:9]) <= MAX_HOSTS):
            raise InputError(f"topology {spec}: the size must be from 1 to {MAX_HOSTS}")
        return _parse(_SHAPES[name](*([int(size)] if comma else [])), f"topology {spec}")
    if script := split_script(spec):
        warnings: list[str] = []
        return _parse(from_script(*script, warnings), spec, warnings)
    path = shipped("mininet").get(spec, Path(spec))
    if not path.exists():
        known = [*_SHAPES, *shipped("mininet")]
        raise InputError(f"no topology or file {spec!r}; {suggest(path.name, known)}")
    text = read_text(path, lenient=path.suffix in (".gml", ".intra", ".brite"))
    return _parse(text if is_graph(text) else parse_document(text, str(path)), str(path))


def _parse(document: Any, place: str, earlier_warnings: Iterable[str] = ()) -> Network:
    """Build a network from a document in any format. Error messages start with `place`."""
    warnings = list(earlier_warnings)
    try:
        if isinstance(document, str) and is_graph(document):
            if is_edge_list(document):
                document = from_edge_list(document, Path(place).name, warnings)
            document = from_graph(document, warnings)
        elif is_miniedit(document):
            document = from_miniedit(document, warnings)
        elif is_foreign(document) or (isinstance(document, dict) and "topology" in document):
            document = from_foreign(document, warnings)
        if not isinstance(document, dict):
            raise InputError("a topology must have the keys hosts, switches and links")
        for key in document:
            if key not in (known := ("hosts", "switches", "links")):
                raise InputError(f"unknown key {key!r}; {suggest(str(key), known)}")
        hosts = _nodes(document, "hosts", MAX_HOSTS)
        switches = _nodes(document, "switches", MAX_SWITCHES)
        if both := hosts.keys() & switches.keys():
            raise InputError(f"{min(both)!r} is both a host and a switch")
        if not isinstance(document.get("links"), list):
            raise InputError("links must be a list")
        network = _wire(hosts, list(switches), document["links"])
        network.warnings = list(dict.fromkeys([*warnings, *network.warnings]))
        return network
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _nodes(document: dict[str, Any], key: str, limit: int) -> dict[str, Any]:
    """Check the hosts or the switches of a document, and return their options by name."""
    nodes = document.get(key)
    if not isinstance(nodes, (list, dict)) or not 0 < len(nodes) <= limit:
        raise InputError(f"{key} must list from 1 to {limit:,} names")
    for name in nodes:
        if not isinstance(name, str) or not NAME.fullmatch(name):
            raise InputError(
                f"{key}: {name!r} is not a name; use a letter, then up to 31 letters, digits or _"
            )
    if len(set(nodes)) < len(nodes):
        raise InputError(f"{key}: a name is given twice")
    if isinstance(nodes, list):
        return dict.fromkeys(nodes)
    # Traffic runs from the first host to the last by default. A mapping has no order of its own, so
    # sort its names, with h2 before h10.
    return {name: nodes[name] for name in sorted(nodes, key=lambda name: (len(name), name))}


def _delay_s(value: Any) -> float:
    """Parse a link delay. A bare number is in milliseconds, as in p4lang/tutorials."""
    if not (found := _DELAY.fullmatch(str(value).strip())):
        raise InputError(f"the delay {value!r} is not a time such as 5ms")
    return float(found[1]) * {"us": 1e-6, "s": 1.0}.get(found[2], 1e-3)


def _wire(hosts: dict[str, Any], switches: list[str], links: list[Any]) -> Network:
    """Check the links and build the network. An end without a port gets the lowest free port."""
    network = Network(switches, [], [])
    known = {*hosts, *switches}
    taken: set[Port] = set()
    parsed = []
    for i, link in enumerate(links, 1):
        if isinstance(link, (list, tuple)) and len(link) == 3 and isinstance(link[2], dict):
            raise InputError(
                f"link {i}: named options are read only from a p4app.json; write [A, B, 5ms]"
            )
        if not isinstance(link, (list, tuple)) or not 2 <= len(link) <= 4:
            raise InputError(
                f"link {i} must be [A, B], optionally followed by a delay and a bandwidth"
            )
        ends = []
        for text in link[:2]:
            numbered = _NUMBERED.fullmatch(str(text).strip())
            name, port = (numbered[1], int(numbered[2])) if numbered else (str(text).strip(), None)
            if name not in known:
                raise InputError(f"link {i}: no node {name!r}; {suggest(name, sorted(known))}")
            if port is not None and name not in hosts:
                if port > MAX_PORT or (name, port) in taken:
                    raise InputError(
                        f"link {i}: port {text} is in use, or not from 0 to {MAX_PORT}"
                    )
                taken.add((name, port))
            ends.append((name, port))
        if ends[0][0] == ends[1][0] or all(name in hosts for name, _ in ends):
            raise InputError(
                f"link {i} must join two switches, or a host and a switch, but joins "
                f"{ends[0][0]} and {ends[1][0]}"
            )
        parsed.append(
            (
                sorted(ends, key=lambda end: end[0] in hosts),
                _delay_s(link[2]) if len(link) > 2 else 0.0,
            )
        )
        if len(link) > 3:
            network.warnings.append("link bandwidths are not applied")

    def port_of(name: str, port: int | None) -> Port:
        if port is None:
            port = next((p for p in range(1, MAX_PORT + 1) if (name, p) not in taken), None)
        if port is None:
            raise InputError(f"{name} has more than {MAX_PORT} links")
        taken.add((name, port))
        return name, port

    attached: dict[str, Port] = {}
    for (a, b), delay_s in parsed:
        if b[0] not in hosts:
            network.links.append(Link(port_of(*a), port_of(*b), delay_s))
            continue
        if b[0] in attached:
            raise InputError(f"host {b[0]} has more than one link")
        attached[b[0]] = port_of(*a)
        if delay_s:
            network.warnings.append("delays on the links of hosts are not applied")
    for i, (name, options) in enumerate(hosts.items(), 1):
        if name not in attached:
            raise InputError(f"host {name} has no link")
        ip, network.prefixes[name] = _addresses(name, options or {}, i)
        network.hosts.append(NetworkHost(name, *attached[name], ip))
    owners: dict[Prefix, str] = {}
    for name, prefixes in network.prefixes.items():
        for prefix in prefixes:
            if owners.setdefault(prefix, name) != name:
                raise InputError(f"two hosts have the same address: {owners[prefix]} and {name}")
    return network


def _addresses(name: str, options: Any, number: int) -> tuple[str, tuple[Prefix, ...]]:
    """Return a host's IPv4 address and all the prefixes that are routed to the host.

    The options `mac` and `commands` are accepted, but are not used.
    """
    if not isinstance(options, dict):
        raise InputError(f"host {name}: write its options as {{ip: ADDRESS}}")
    for key in options:
        if key not in (known := ("ip", "gateway", "mac", "commands")):
            raise InputError(f"host {name}: unknown key {key!r}; {suggest(str(key), known)}")
    if not isinstance(gateway := options.get("gateway", False), bool):
        raise InputError(f"host {name}: write `gateway: true` on the host that is the gateway")
    given = options.get("ip") or IPv4Address("10.0.0.0") + number
    ips = []
    prefixes = []
    for text in given if isinstance(given, list) else [given]:
        try:
            interface = ip_interface(str(text).strip())
        except ValueError:
            raise InputError(f"host {name}: {text!r} is not an IP address or a subnet") from None
        network = interface.network
        # 10.0.1.1/24 means one host with its netmask, whereas 10.0.1.0/24 means the whole subnet.
        subnet = interface.ip == network.network_address and network.num_addresses > 2
        prefixes.append(Prefix.parse(str(network if subnet else interface.ip)))
        if interface.version == 4 and network.prefixlen:
            ips.append((subnet, str(interface.ip + subnet)))
    prefixes += map(Prefix.parse, ("0.0.0.0/0", "::/0") if gateway else ())
    ip = min(ips, key=lambda each: each[0])[1] if ips else ""
    return ip, tuple(dict.fromkeys(prefixes))
