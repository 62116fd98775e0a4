"""BRITE's and Rocketfuel's text, as NetworkX's node-link document."""

import re
from typing import Any

from controlplane.errors import InputError

_BRITE = re.compile(r"\s*Topology:\s*\(\s*\d+\s+Nodes")
_BRITE_PART = re.compile(r"(Nodes|Edges):\s*\(\s*(\d+)")
_ROCKETFUEL = re.compile(r"([^\s:\[{]\S*)(?<!:)[ \t]+(\S+)[ \t]+(\d+(?:\.\d*)?)")


def _lines(text: str) -> list[tuple[int, str]]:
    stripped = (line.strip() for line in text.split("\n"))
    return [(n, line) for n, line in enumerate(stripped, 1) if line and line[0] != "#"]


def is_edge_list(text: str) -> bool:
    first = _lines(text[:4096])[:1]
    return bool(first and (_BRITE.match(first[0][1]) or _ROCKETFUEL.fullmatch(first[0][1])))


def _brite(text: str) -> dict[str, Any]:
    parts: dict[str, list[dict[str, Any]]] = {}
    stated = {}
    part = ""
    for number, line in _lines(text.replace("\0", "")):
        cells = line.split()
        if found := _BRITE_PART.match(line):
            part = found[1]
            parts[part] = []
            stated[part] = int(found[2][:9])
        elif part and not (cells[0].isdecimal() and len(cells) >= (6 if part == "Edges" else 3)):
            raise InputError(f"line {number} is not one of BRITE's {part.lower()}")
        elif part == "Nodes":
            parts[part].append({"id": cells[0]})
        elif part:
            _, source, target, _, delay_ms, bandwidth, *_ = cells
            edge = {"source": source, "target": target, "bandwidth": bandwidth}
            # It gives -1 for a link between autonomous systems.
            parts[part].append(edge if delay_ms[0] == "-" else edge | {"delay": delay_ms.lower()})
    for name in ("Nodes", "Edges"):
        if len(parts.get(name, ())) != stated.get(name):
            raise InputError(f"it has {len(parts.get(name, ()))} {name.lower()}, not as it says")
    ids = {node["id"] for node in parts["Nodes"]}
    for end in (
        e[end] for e in parts["Edges"] for end in ("source", "target") if e[end] not in ids
    ):
        raise InputError(f"an edge names node {end}, which is not among its nodes")
    return {"nodes": parts["Nodes"], "edges": parts["Edges"]}


def _rocketfuel(text: str, file_name: str, warnings: list[str]) -> dict[str, Any]:
    """Its weights and its latencies have one form, so only the file's name tells which."""
    quality = "delay" if "latenc" in file_name.lower() else "weight"
    if quality == "weight" and "weight" not in file_name.lower():
        warnings.append(
            "its numbers are taken as weights; for delays in ms, name it latencies.intra"
        )
    edges: dict[frozenset[str], dict[str, str]] = {}
    for number, line in _lines(text):
        if not (found := _ROCKETFUEL.fullmatch(line)):
            raise InputError(f"line {number} is not two routers and a number, as Rocketfuel has")
        source, target, value = found.groups()
        edge = {"source": source, "target": target, quality: value}
        if edges.setdefault(frozenset((source, target)), edge).get("delay", value) != value:
            warnings.append("some links differ in delay by direction, and get the first")
    names = dict.fromkeys(edge[end] for edge in edges.values() for end in ("source", "target"))
    return {"nodes": [{"id": name} for name in names], "edges": list(edges.values())}


def from_edge_list(text: str, file_name: str, warnings: list[str]) -> dict[str, Any]:
    if _BRITE.match(_lines(text[:4096])[0][1]):
        return _brite(text)
    return _rocketfuel(text, file_name, warnings)
