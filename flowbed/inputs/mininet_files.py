"""Converts a Mininet `.py` topology or a MiniEdit `.mn` drawing to flowbed's topology document."""

import json
import os
import re
import subprocess
import sys
from collections import Counter
from ipaddress import ip_interface
from pathlib import Path
from typing import Any

from controlplane.errors import InputError
from flowbed.inputs.graphs import valid_names, warn_of_unused
from flowbed.inputs.textfile import read_text

TIMEOUT_S = 60

_SCRIPT = re.compile(r"(.*?\.py)(?::(.*))?", re.IGNORECASE | re.DOTALL)
_TC_TIME = re.compile(r"([\d.]+(?:e-?\d+)?) ?(?:([mu]?s)(?:ecs?)?)?", re.IGNORECASE)
_LINK_KEYS = {"node1", "node2", "port1", "port2", "delay", "cls", "intfName1", "intfName2"}
_NODE_KEYS = {"isSwitch", "hostname", "nodeNum", "sched", "switchType", "controllers"}
"""The options that only describe a node or a drawing, and so need no warning."""

_reports: dict[tuple[str, ...], tuple[dict[str, Any], list[int | None]]] = {}
"""Each script's report and the ages of the files that it opened, so a sweep runs a script once."""


def split_script(spec: str) -> tuple[Path, str] | None:
    """Split `FILE.py:NAME,ARGS` into the file and the rest. Return None for any other topology."""
    found = _SCRIPT.fullmatch(spec)
    return (Path(found[1]), (found[2] or "").strip()) if found else None


def _modified_ns(names: list[str]) -> list[int | None]:
    return [os.stat(name).st_mtime_ns if os.path.exists(name) else None for name in names]


def _run(path: Path, selection: str) -> dict[str, Any]:
    """Run a script in a process of its own, and return the report of `mininet_loader`."""
    source = read_text(path, lenient=True)
    key = os.getcwd(), str(path), selection, source, repr(os.environ)
    if (known := _reports.get(key)) and known[1] == _modified_ns(known[0]["opened"]):
        return known[0]
    loader = Path(__file__).with_name("mininet_loader.py")
    try:
        process = subprocess.run(
            [sys.executable, "-BPu", loader, path, selection],
            input=source.encode(),
            stdout=subprocess.PIPE,
            env=os.environ | {"PYTHONHASHSEED": "0"},  # Sets then have the same order in each run.
            timeout=TIMEOUT_S,
            check=False,
        )
        report: dict[str, Any] = json.loads(process.stdout)
    except subprocess.TimeoutExpired:
        raise InputError(f"{path}: the file built no topology within {TIMEOUT_S} s") from None
    except ValueError:
        raise InputError(f"{path}: Python ended before the file had built a topology") from None
    if "error" in report:
        line = f", line {report['line']}" if report["line"] else ""
        raise InputError(f"{path}{line}: {report['error']}")
    _reports[key] = report, _modified_ns(report["opened"])
    return report


def from_script(path: Path, selection: str, warnings: list[str]) -> dict[str, Any]:
    """Run a Mininet file and convert its topology. `selection` is what follows `mn --topo`."""
    report = _run(path, selection)
    warnings += report["warnings"]
    try:
        return _document(**report["network"], warnings=warnings)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def is_miniedit(document: Any) -> bool:
    """Return whether a parsed document is a MiniEdit drawing."""
    switches = document.get("switches") if isinstance(document, dict) else None
    return isinstance(switches, list) and (
        "application" in document or any(isinstance(s, dict) and "opts" in s for s in switches)
    )


def from_miniedit(drawing: dict[str, Any], warnings: list[str]) -> dict[str, Any]:
    """Convert a MiniEdit drawing."""
    nodes: dict[str, dict[str, Any]] = {}
    try:
        for key in ("hosts", "switches"):
            for node in drawing[key]:
                options = {"nodeNum": node["number"], **node.get("opts", {})}
                name = str(options.get("hostname") or f"{key[0]}{node['number']}")
                if name in nodes:
                    raise InputError(f"two nodes are named {name!r}")
                options["nodeNum"] = int(options["nodeNum"])
                options["isSwitch"] = key == "switches"
                nodes[name] = {k: v for k, v in options.items() if v not in ("", [])}
        links = [
            {**link.get("opts", {}), "node1": str(link["src"]), "node2": str(link["dest"])}
            for link in drawing["links"]
        ]
        ip_base = drawing.get("application", {}).get("ipBase") or "10.0.0.0/8"
    except InputError:
        raise
    except (LookupError, TypeError, AttributeError, ValueError):
        raise InputError("the hosts, switches and links are not in MiniEdit's format") from None
    if routers := [name for name in nodes if nodes[name].get("switchType") == "legacyRouter"]:
        warnings.append(f"the routers {', '.join(routers)} are taken as switches")
    return _document(nodes, links, ip_base, warnings)


def _delay(value: Any, warnings: list[str]) -> str:
    """Convert a delay from the syntax of `tc`, to which Mininet passes it."""
    if not (found := _TC_TIME.fullmatch(str(value).strip())):
        return str(value)  # The delay is refused when the links are checked.
    if not found[2] and found[1].strip("0."):
        warnings.append("a delay without a unit is in microseconds, as in Mininet")
    return f"{found[1]}{found[2] or 'us'}".lower()


def _address(name: str, options: dict[str, Any], number: int, ip_base: str) -> str:
    """Return a host's own address, or else the one that Mininet gives to host `number`."""
    given = str(options.get("ip") or "").strip()
    try:
        if given and not given.startswith("0.0.0.0"):
            return str(ip_interface(given).ip)
        base = ip_interface(ip_base)
        first = base.ip + (base.ip == base.network.network_address)
        return str(first + options.get("nodeNum", number) - 1)
    except ValueError:
        raise InputError(f"host {name}: {given or ip_base!r} is not an IP address") from None


def _document(
    nodes: dict[str, dict[str, Any]], links: list[dict[str, Any]], ip_base: str, warnings: list[str]
) -> dict[str, Any]:
    """Build a topology document from nodes and links that have Mininet's options."""
    degrees = Counter(link[end] for link in links for end in ("node1", "node2"))
    for name in degrees:
        if name not in nodes:
            raise InputError(f"a link names {name!r}, which is not among the nodes")
    names = valid_names(nodes, warnings)
    numbered = {n: i for i, n in enumerate((n for n in nodes if not nodes[n].get("isSwitch")), 1)}
    if alone := [name for name in numbered if not degrees[name]]:
        warnings.append(f"hosts without links are left out: {', '.join(alone)}")
    if routers := [name for name in numbered if degrees[name] > 1]:
        warnings.append(f"hosts with several links are taken as switches: {', '.join(routers)}")
    hosts = {
        names[name]: {"ip": _address(name, nodes[name], number, ip_base)}
        for name, number in numbered.items()
        if degrees[name] == 1
    }
    switches = [names[name] for name in nodes if name not in numbered] + [names[n] for n in routers]
    unused = {
        key
        for name, options in nodes.items()
        for key, value in options.items()
        if value is not None and key not in _NODE_KEYS and (key != "ip" or names[name] not in hosts)
    }
    warn_of_unused(unused, warnings, "nodes")
    given = {key for link in links for key, value in link.items() if value is not None}
    warn_of_unused(given - _LINK_KEYS, warnings)
    rows = []
    last_port = Counter[str]()
    for link in links:
        row = []
        for name, port in ((link[f"node{end}"], link.get(f"port{end}")) for end in "12"):
            port = last_port[name] + 1 if port is None else port
            if not str(port).isdecimal():
                raise InputError(f"{name}: the port {port!r} is not a number from 0 up")
            last_port[name] = max(last_port[name], int(port))
            row.append(f"{names[name]}-p{port}")
        rows.append([*row, _delay(link.get("delay") or 0, warnings)])
    return {"hosts": hosts, "switches": switches, "links": rows}
