"""Converts other tools' topology files to flowbed's own topology document.

GraphML, GML and node-link JSON are read with NetworkX. Files from containerlab, BRITE and
Rocketfuel are first converted to node-link JSON. Files from p4app and p4-utils are converted
directly. Each converter appends what it could not carry over to a `warnings` list.
"""

import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection
from typing import Any
from xml.etree.ElementTree import ParseError

from controlplane.errors import InputError

MAX_NODES = 11_000
MAX_EDGES = 100_000
NAME = re.compile(r"[A-Za-z][A-Za-z0-9_]{0,31}")

_GML = re.compile(r"^[^\S\n]*+graph\s*+\[", re.MULTILINE)
_P4APP_KEYS = {"assignment_strategy", "default", "routers"}
_P4APP_APPLIED = {"delay", "latency", "port1", "port2"}
_LINK_QUALITY = re.compile(r"weight|cost|\bbw|bandwidth|capacity|speed|rate|loss|queue", re.I)
"""Matches the edge attributes that get a warning if unused. Most others are only for drawing."""
_HOST_KEYS = "ip", "mac", "commands"

_BRITE = re.compile(r"\s*Topology:\s*\(\s*\d+\s+Nodes")
_BRITE_PART = re.compile(r"(Nodes|Edges):\s*\(\s*(\d+)")
_ROCKETFUEL = re.compile(r"([^\s:\[{]\S*)(?<!:)[ \t]+(\S+)[ \t]+(\d+(?:\.\d*)?)")


def is_graph(text: str) -> bool:
    """Return whether the text is GraphML, GML, BRITE or Rocketfuel, as opposed to YAML or JSON."""
    return text.lstrip().startswith("<") or bool(_GML.search(text)) or is_edge_list(text)


def is_foreign(document: Any) -> bool:
    """Return whether a parsed document is from p4-utils, p4app, containerlab or NetworkX."""
    if not isinstance(document, dict):
        return False
    inner = document.get("topology")
    marked = {"p4_src", "program", "targets", "nodes"} & document.keys()
    return _is_containerlab(document) or bool(
        marked or (isinstance(inner, dict) and _P4APP_KEYS & inner.keys())
    )


def _check_size(nodes: int, edges: int) -> None:
    if nodes > MAX_NODES or edges > MAX_EDGES:
        raise InputError(f"more than the limit of {MAX_NODES:,} nodes or {MAX_EDGES:,} edges")


def warn_of_unused(options: set[str], warnings: list[str], owners: str = "links") -> None:
    """Add a warning that names the options of the links or nodes that flowbed does not apply."""
    if options:
        verb = "are" if len(options) > 1 else "is"
        warnings.append(f"the {owners}' {', '.join(sorted(map(str, options)))} {verb} not applied")


def from_graph(source: str | dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """Convert GraphML or GML text, or a NetworkX node-link document."""
    import networkx as nx

    try:
        if isinstance(source, dict):
            links = source.get("links") or source.get("edges") or []
            _check_size(len(source["nodes"]), len(links))
            graph = nx.MultiDiGraph() if source.get("directed") else nx.MultiGraph()
            graph.add_nodes_from((str(node["id"]), node) for node in source["nodes"])
            graph.add_edges_from((str(e["source"]), str(e["target"]), None, e) for e in links)
        elif source.lstrip().startswith("<"):
            if "<!ENTITY" in source:
                raise InputError("GraphML that declares XML entities is not read")
            _check_size(source.count("<node "), source.count("<edge "))
            # Drop the XML declaration, whose encoding no longer applies to the decoded text.
            text = re.sub(r"^\s*<\?xml.*?\?>", "", source)
            graph = nx.read_graphml(io.BytesIO(text.encode()), force_multigraph=True)
        else:
            _check_size(*(len(re.findall(rf"\b{k}\s*\[", source)) for k in ("node", "edge")))
            # The Topology Zoo repeats labels, and has parallel edges without declaring a
            # multigraph.
            if not re.search(r"\bmultigraph\s+1", source):
                source = _GML.sub(
                    "graph [ multigraph 1 ", re.sub(r"\bmultigraph\s+0", "", source), 1
                )
            graph = nx.parse_gml(source, label="id")
    except InputError:
        raise
    except (
        nx.NetworkXException,
        ParseError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        RecursionError,
    ) as error:
        raise InputError(f"not a graph that NetworkX can read: {error}") from None
    graph = graph.to_undirected()
    if loops := list(nx.selfloop_edges(graph)):
        graph.remove_edges_from(loops)
        warnings.append(f"{len(loops)} links from a node to itself are left out")
    if len(graph) and (parts := nx.number_connected_components(graph)) > 1:
        warnings.append(f"the graph is in {parts} parts, and traffic between them has no route")
    return _document(graph, warnings)


def _name(label: object, taken: dict[str, int]) -> str:
    """Turn a label into a valid, unique node name.

    A duplicate gets a suffix, as in `Paris_2`. `taken` maps each name in use to its highest suffix
    so far, and is updated in place.
    """
    text = unicodedata.normalize("NFKD", str(label)).encode("ascii", "ignore").decode()
    text = re.sub(r"\W+", "_", text).strip("_")[:26]
    name = first = text if text[:1].isalpha() else f"s{text}"
    copies = taken.get(first, 1)
    while name in taken:
        copies += 1
        name = f"{first}_{copies}"
    taken[name] = 1
    taken[first] = copies
    return name


def valid_names(
    labels: Collection[str], warnings: list[str], reserved: Collection[str] = ()
) -> dict[str, str]:
    """Map each label to a node name. A label that is a valid name, and not reserved, is kept."""
    kept = {label for label in labels if NAME.fullmatch(label) and label not in reserved}
    taken = dict.fromkeys([*kept, *reserved], 1)
    names = {label: label if label in kept else _name(label, taken) for label in labels}
    if changed := [f"{label!r} is {names[label]}" for label in labels if label not in kept]:
        warnings.append(
            f"nodes are renamed: {', '.join(changed[:3])}{', ...' * (len(changed) > 3)}"
        )
    return names


def _document(graph: Any, warnings: list[str]) -> dict[str, Any]:
    """Convert a NetworkX graph to a topology document.

    If no node is a host, every switch is given one host.
    """
    taken: dict[str, int] = {}
    labels = {n: data.get("label", data.get("name") or n) for n, data in graph.nodes(data=True)}
    names = {node: _name(label, taken) for node, label in labels.items()}
    hosts = {
        names[node]: {"ip": data["ip"]} if "ip" in data else None
        for node, data in graph.nodes(data=True)
        if data.get("isHost") in (True, 1)
        or "host" in (str(data.get(key)).lower() for key in ("type", "kind", "role"))
        or (re.fullmatch(r"h(ost)?_?\d+", names[node]) and graph.degree(node) == 1)
    }
    switches = [name for name in names.values() if name not in hosts]
    links = []
    unused = set()
    for a, b, data in graph.edges(data=True):
        delay = next((data[key] for key in ("delay", "latency", "delay_ms") if key in data), None)
        links.append([names[a], names[b], *([] if delay is None else [delay])])
        unused |= {key for key in data if _LINK_QUALITY.search(str(key))}
    warn_of_unused(unused, warnings)
    if not hosts:
        hosts = dict.fromkeys(_name(f"h{i + 1}", taken) for i in range(len(switches)))
        links = [*map(list, zip(hosts, switches, strict=True)), *links]
    return {"hosts": hosts, "switches": switches, "links": links}


def from_foreign(document: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """Convert a document from containerlab, NetworkX, p4app or p4-utils."""
    if _is_containerlab(document):
        return from_graph(_from_containerlab(document["topology"], warnings), warnings)
    if "nodes" in document:
        return from_graph(document, warnings)
    try:
        inner = (
            document["topology"] if "topology" in document else document["targets"]["multiswitch"]
        )
        return _from_p4app(inner, warnings)
    except (LookupError, TypeError, AttributeError):
        raise InputError("the file has no `topology` with hosts, switches and links") from None


def _link_options(link: list[Any]) -> dict[str, Any]:
    """Return a p4app link's options.

    After its two ends, a link has either a mapping of options, or a delay and then a bandwidth.
    """
    options: dict[str, Any] = {}
    for position, value in enumerate(link[2:], 3):
        name = {3: "delay", 4: "bandwidth"}.get(position, f"value {position}")
        options |= value if isinstance(value, dict) else {name: value}
    return options


def _from_p4app(inner: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    default = {k.removeprefix("default_"): v for k, v in inner.items() if k.startswith("default_")}
    default |= inner.get("default") or {}
    links = []
    unused = set[str]()
    for link in inner["links"]:
        options = default | _link_options(link)
        ends = [
            f"{node}-p{options[port]}" if port in options else node
            for node, port in zip(link[:2], ("port1", "port2"), strict=False)
        ]
        delay = options.get("delay") or options.get("latency")
        links.append([*ends, *([delay] if delay else [])])
        unused |= options.keys() - _P4APP_APPLIED
    warn_of_unused(unused, warnings)
    if routers := list(inner.get("routers") or ()):
        warnings.append(f"the routers {', '.join(routers)} are taken as switches")
    hosts = {
        name: {key: value for key, value in (options or {}).items() if key in _HOST_KEYS}
        for name, options in inner["hosts"].items()
    }
    return {"hosts": hosts, "switches": [*inner["switches"], *routers], "links": links}


def _is_containerlab(document: Any) -> bool:
    inner = document.get("topology") if isinstance(document, dict) else None
    return isinstance(inner, dict) and isinstance(inner.get("nodes"), dict)


def _containerlab_kind(node: dict[str, Any] | None, topology: dict[str, Any]) -> str:
    """Return a node's kind, which the node, its group or the topology's defaults may give."""
    group = (topology.get("groups") or {}).get((node or {}).get("group"))
    layers = node, group, topology.get("defaults")
    return next(
        (str(layer["kind"]).strip(" .").lower() for layer in layers if layer and layer.get("kind")),
        "",
    )


def _containerlab_node(endpoint: str | dict[str, Any]) -> str:
    """Return the node's name from a link endpoint such as `leaf1:eth1`."""
    return (
        endpoint.partition(":")[0].strip() if isinstance(endpoint, str) else str(endpoint["node"])
    )


def _from_containerlab(topology: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """Convert a containerlab topology to a node-link document.

    A node of kind `linux` with one link is a host. With more links it stands for a router, and
    becomes a switch.
    """
    try:
        kinds = {
            str(name): _containerlab_kind(node, topology)
            for name, node in topology["nodes"].items()
        }
        links = [
            list(map(_containerlab_node, link.get("endpoints", ())))
            for link in topology.get("links") or ()
        ]
    except (AttributeError, LookupError, TypeError):
        raise InputError("the nodes and links are not in containerlab's format") from None
    outside = {"host", "mgmt-net", "macvlan"} - kinds.keys()
    for name in (end for ends in links for end in ends if end not in kinds and end not in outside):
        raise InputError(f"a link names {name!r}, which is not among the nodes")
    inside = [ends for ends in links if len(ends) == 2 and not outside.intersection(ends)]
    if len(inside) < len(links):
        warnings.append(f"{len(links) - len(inside)} links that leave the lab are left out")
    degrees = Counter(end for ends in inside for end in ends)
    if alone := [name for name in kinds if inside and not degrees[name]]:
        warnings.append(f"nodes without links are left out: {', '.join(alone)}")
    if routers := [name for name, kind in kinds.items() if kind == "linux" and degrees[name] > 1]:
        warnings.append(f"{', '.join(routers)} have several links, and are taken as switches")
    nodes = [
        {"id": name, "type": "host" if kind == "linux" and degrees[name] == 1 else "switch"}
        for name, kind in kinds.items()
        if name not in alone
    ]
    return {"nodes": nodes, "edges": [{"source": a, "target": b} for a, b in inside]}


def _lines(text: str) -> list[tuple[int, str]]:
    """Return the number and text of each line that is neither empty nor a comment."""
    stripped = (line.strip() for line in text.split("\n"))
    return [(n, line) for n, line in enumerate(stripped, 1) if line and line[0] != "#"]


def is_edge_list(text: str) -> bool:
    """Return whether the text starts like a BRITE or Rocketfuel file."""
    first = _lines(text[:4096])[:1]
    return bool(first and (_BRITE.match(first[0][1]) or _ROCKETFUEL.fullmatch(first[0][1])))


def _brite(text: str) -> dict[str, Any]:
    """Convert BRITE's output to a node-link document."""
    parts: dict[str, list[dict[str, Any]]] = {}
    stated = {}
    part = ""
    for number, line in _lines(text.replace("\0", "")):
        words = line.split()
        if found := _BRITE_PART.match(line):
            part = found[1]
            parts[part] = []
            stated[part] = int(found[2][:9])
        elif part and not (words[0].isdecimal() and len(words) >= (6 if part == "Edges" else 3)):
            raise InputError(f"line {number} is not one of BRITE's {part.lower()}")
        elif part == "Nodes":
            parts[part].append({"id": words[0]})
        elif part:
            _, source, target, _, delay_ms, bandwidth, *_ = words
            edge = {"source": source, "target": target, "bandwidth": bandwidth}
            # BRITE gives a delay of -1 for a link between autonomous systems.
            parts[part].append(edge if delay_ms[0] == "-" else edge | {"delay": delay_ms.lower()})
    for name in ("Nodes", "Edges"):
        if len(parts.get(name, ())) != stated.get(name):
            raise InputError(
                f"the file has {len(parts.get(name, ()))} {name.lower()}, which is not the number "
                "that it declares"
            )
    ids = {node["id"] for node in parts["Nodes"]}
    for end in (
        e[end] for e in parts["Edges"] for end in ("source", "target") if e[end] not in ids
    ):
        raise InputError(f"an edge names node {end}, which is not among the nodes")
    return {"nodes": parts["Nodes"], "edges": parts["Edges"]}


def _rocketfuel(text: str, file_name: str, warnings: list[str]) -> dict[str, Any]:
    """Convert a Rocketfuel file to a node-link document.

    Rocketfuel's weight files and latency files have the same format, so only the file's name tells
    them apart.
    """
    quality = "delay" if "latenc" in file_name.lower() else "weight"
    if quality == "weight" and "weight" not in file_name.lower():
        warnings.append(
            "the file's numbers are taken as weights; if they are delays in ms, name the file "
            "latencies.intra"
        )
    edges: dict[frozenset[str], dict[str, str]] = {}
    for number, line in _lines(text):
        if not (found := _ROCKETFUEL.fullmatch(line)):
            raise InputError(
                f"line {number} is not two routers and a number, as Rocketfuel's lines are"
            )
        source, target, value = found.groups()
        edge = {"source": source, "target": target, quality: value}
        if edges.setdefault(frozenset((source, target)), edge).get("delay", value) != value:
            warnings.append(
                "some links have a different delay in each direction, and get the first one listed"
            )
    names = dict.fromkeys(edge[end] for edge in edges.values() for end in ("source", "target"))
    return {"nodes": [{"id": name} for name in names], "edges": list(edges.values())}


def from_edge_list(text: str, file_name: str, warnings: list[str]) -> dict[str, Any]:
    """Convert BRITE or Rocketfuel text to a node-link document."""
    if _BRITE.match(_lines(text[:4096])[0][1]):
        return _brite(text)
    return _rocketfuel(text, file_name, warnings)
