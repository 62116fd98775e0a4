"""Other tools' topologies, as the document that flowbed's own format is."""

import io
import re
import unicodedata
from typing import Any
from xml.etree.ElementTree import ParseError

from controlplane.errors import InputError
from flowbed.inputs.containerlab import from_containerlab, is_containerlab
from flowbed.inputs.edgelists import is_edge_list

MAX_NODES = 11_000
MAX_EDGES = 100_000

_GML = re.compile(r"^[^\S\n]*+graph\s*+\[", re.MULTILINE)
_P4APP_KEYS = {"assignment_strategy", "default", "routers"}
_P4APP_APPLIED = {"delay", "latency", "port1", "port2"}
_LINK_QUALITY = re.compile(r"weight|cost|\bbw|bandwidth|capacity|speed|rate|loss|queue", re.I)
"""Among an edge's attributes, most of which are for drawing it."""
_HOST_KEYS = "ip", "mac", "commands"


def is_graph(text: str) -> bool:
    """Whether it is a graph in some text that is not YAML."""
    return text.lstrip().startswith("<") or bool(_GML.search(text)) or is_edge_list(text)


def is_foreign(document: Any) -> bool:
    """Whether it is p4-utils', p4app's or containerlab's file, or NetworkX's JSON."""
    if not isinstance(document, dict):
        return False
    inner = document.get("topology")
    marked = {"p4_src", "program", "targets", "nodes"} & document.keys()
    return is_containerlab(document) or bool(
        marked or (isinstance(inner, dict) and _P4APP_KEYS & inner.keys())
    )


def _check_size(nodes: int, edges: int) -> None:
    if nodes > MAX_NODES or edges > MAX_EDGES:
        raise InputError(f"more than the limit of {MAX_NODES:,} nodes or {MAX_EDGES:,} edges")


def _warn_of_unused(options: set[str], warnings: list[str]) -> None:
    if options:
        verb = "are" if len(options) > 1 else "is"
        warnings.append(f"the links' {', '.join(sorted(map(str, options)))} {verb} not applied")


def from_graph(source: str | dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """From GraphML, GML, or NetworkX's node-link JSON."""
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
                raise InputError("GraphML with entities of its own is not read")
            _check_size(source.count("<node "), source.count("<edge "))
            text = re.sub(r"^\s*<\?xml.*?\?>", "", source)  # it has been decoded already
            graph = nx.read_graphml(io.BytesIO(text.encode()), force_multigraph=True)
        else:
            _check_size(*(len(re.findall(rf"\b{k}\s*\[", source)) for k in ("node", "edge")))
            # The Topology Zoo repeats labels, and edges without saying so.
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
    """`taken` has each name so far, with the last number that was added to a copy of it."""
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


def _document(graph: Any, warnings: list[str]) -> dict[str, Any]:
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
    _warn_of_unused(unused, warnings)
    if not hosts:
        hosts = dict.fromkeys(_name(f"h{i + 1}", taken) for i in range(len(switches)))
        links = [*map(list, zip(hosts, switches, strict=True)), *links]
    return {"hosts": hosts, "switches": switches, "links": links}


def from_foreign(document: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    if is_containerlab(document):
        return from_graph(from_containerlab(document["topology"], warnings), warnings)
    if "nodes" in document:
        return from_graph(document, warnings)
    try:
        inner = (
            document["topology"] if "topology" in document else document["targets"]["multiswitch"]
        )
        return _from_p4app(inner, warnings)
    except (LookupError, TypeError, AttributeError):
        raise InputError("it has no `topology` with hosts, switches and links") from None


def _link_options(link: list[Any]) -> dict[str, Any]:
    """After its two ends, a link has options by name, or a delay and then a bandwidth."""
    options: dict[str, Any] = {}
    for place, value in enumerate(link[2:], 3):
        name = {3: "delay", 4: "bandwidth"}.get(place, f"value {place}")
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
    _warn_of_unused(unused, warnings)
    if routers := list(inner.get("routers") or ()):
        warnings.append(f"the routers {', '.join(routers)} are taken as switches")
    hosts = {
        name: {key: value for key, value in (options or {}).items() if key in _HOST_KEYS}
        for name, options in inner["hosts"].items()
    }
    return {"hosts": hosts, "switches": [*inner["switches"], *routers], "links": links}
