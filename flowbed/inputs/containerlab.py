"""containerlab's topology file, as NetworkX's node-link document."""

from collections import Counter
from typing import Any

from controlplane.errors import InputError


def is_containerlab(document: Any) -> bool:
    inner = document.get("topology") if isinstance(document, dict) else None
    return isinstance(inner, dict) and isinstance(inner.get("nodes"), dict)


def _kind(node: dict[str, Any] | None, topology: dict[str, Any]) -> str:
    group = (topology.get("groups") or {}).get((node or {}).get("group"))
    layers = node, group, topology.get("defaults")
    return next(
        (str(layer["kind"]).strip(" .").lower() for layer in layers if layer and layer.get("kind")),
        "",
    )


def _node_of(endpoint: str | dict[str, Any]) -> str:
    return (
        endpoint.partition(":")[0].strip() if isinstance(endpoint, str) else str(endpoint["node"])
    )


def from_containerlab(topology: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """A host is of kind `linux` and has one link. With more, it stands for a router."""
    try:
        kinds = {str(name): _kind(node, topology) for name, node in topology["nodes"].items()}
        links = [
            list(map(_node_of, link.get("endpoints", ()))) for link in topology.get("links") or ()
        ]
    except (AttributeError, LookupError, TypeError):
        raise InputError("its nodes and links are not as containerlab has them") from None
    outside = {"host", "mgmt-net", "macvlan"} - kinds.keys()
    for name in (end for ends in links for end in ends if end not in kinds and end not in outside):
        raise InputError(f"a link names {name!r}, which is not among its nodes")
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
