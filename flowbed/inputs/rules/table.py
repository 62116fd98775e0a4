"""A CSV of firewall rules, with a header row and one rule in each row."""

import csv
import io
import re
from collections.abc import Callable
from itertools import product
from pathlib import Path
from typing import NamedTuple

from controlplane.acl.rules import Range
from controlplane.errors import InputError
from flowbed.inputs.rules.model import (
    DST,
    DST_PORT,
    PORT_NAMES,
    PROTOCOL,
    SRC,
    SRC_PORT,
    Chain,
    ChainRule,
    RuleSet,
    ports,
    protocol,
)
from flowbed.inputs.rules.prefixes import network

_ADDRESS = r"(ip(v[46])?)?(addr|address|addresses|net|network|subnet|prefix|cidr|addressprefix)?"
_PORT = r"port(s|ranges?|number)?"
# Column headers, in lower case and without punctuation.
_COLUMNS = {
    "src": rf"(src|source){_ADDRESS}|(nw|ip|ipv4|ipv6)(src|source)|s(ip|addr)|from(ip)?",
    "dst": rf"(dst|dest|destination){_ADDRESS}|(nw|ip|ipv4|ipv6)(dst|dest)|d(ip|addr)|to(ip)?",
    "protocol": r"(nw|ip|l4)?(prot|proto|protocol)",
    "src_port": rf"(s|src|source){_PORT}|(tp|port)src|spt",
    "dst_port": rf"(d|dst|dest|destination)?{_PORT}|(tp|port)dst|dpt",
    "action": r"(rule)?actions?|verdict|decision|access|permission|allowdeny|permitdeny",
    "ethertype": r"(dl|eth|ether)type",
    "enabled": r"enabled?|active",
    "disabled": r"disabled?",
    "order": r"order|seq|sequence(number)?|position|rule(no|num|number)",
    "openflow_priority": r"openflowpriority",
    "priority": r"(rule)?prio(rity)?",
    "label": r"(rule)?(id|name)|rule|no|num|number|index|unnamed0|desc|description|comments?|notes?"
    r"|remarks?|log|logging|hits|hitcount",
}
_FIELDS = {"src": SRC, "dst": DST, "protocol": PROTOCOL, "src_port": SRC_PORT, "dst_port": DST_PORT}
_ANY = ("", "*", "-", "any", "all")
_PERMIT = ("permit", "allow", "accept", "pass", "forward")
_DENY = ("deny", "drop", "block", "reject", "discard")
_YES = ("yes", "y", "true", "1", "on")
_NO = ("no", "n", "false", "0", "off")
_ETHERTYPES = {"ipv4": 4, "0x0800": 4, "0x800": 4, "2048": 4, "ipv6": 6, "0x86dd": 6, "34525": 6}
_DATE = re.compile(
    r"\d+([-/.:])\d+\1\d+|(\d+[-. ]+)?(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)\b"
)
_MAX_COMPARISONS = 250_000


class _Header(NamedTuple):
    """The line of headings, and the field that each column holds."""

    line: int
    delimiter: str
    names: list[str]
    columns: list[str]
    """The key in `_COLUMNS` of each name, or "unknown"."""


class _Row(NamedTuple):
    """One rule, before the rules are put in order."""

    rule: ChainRule
    rank: float
    """The value in the priority or order column."""
    ranges: dict[int, list[Range]]
    """The fields that the rule limits, without the negated ones."""


def _column(name: str) -> str:
    if name.strip() == "#":
        return "label"
    key = re.sub(r"[\W_]", "", name.lower())
    return next((c for c, pattern in _COLUMNS.items() if re.fullmatch(pattern, key)), "unknown")


def _header(lines: list[str]) -> _Header | None:
    for (number, line), delimiter in product(enumerate(lines[:30], 1), ",;\t|"):
        names = next(csv.reader([line[:4096]], delimiter=delimiter, skipinitialspace=True), [])
        columns = [_column(name) for name in names]
        fields = len(_FIELDS.keys() & columns)
        # Without an action, any other column suggests a table of traffic and not of rules.
        if (fields and "action" in columns) or (fields > 1 and "unknown" not in columns):
            if columns[0] == "unknown" and not names[0].strip():
                columns[0] = "label"  # the index that pandas and R write
            return _Header(number, delimiter, [name.strip() for name in names], columns)
    return None


def recognises(text: str) -> bool:
    return _header(text.split("\n", 30)) is not None


def read(text: str, path: Path) -> RuleSet:
    lines = text.split("\n")
    if (header := _header(lines)) is None:
        raise InputError(f"{path}: no header row names the columns, such as src, dst and action")
    ranks = [c for c in header.columns if c in ("order", "priority", "openflow_priority")]
    for column in _COLUMNS.keys() - {"label"}:
        same = [n for n, c in zip(header.names, header.columns, strict=True) if c == column]
        if len(same) > 1:
            raise InputError(
                f"{path}, line {header.line}: {' and '.join(same)} name the same field"
            )
    if len(ranks) > 1:
        raise InputError(f"{path}, line {header.line}: both {' and '.join(ranks)} order the rules")
    notes = [
        (number, "the line is above the header row")
        for number, line in enumerate(lines[: header.line - 1], 1)
        if line.strip(' \t,;|"') and not line.startswith(("#", "sep="))
    ]
    rows = []
    body = io.StringIO("\n".join(lines[header.line :]))
    reader = csv.reader(body, delimiter=header.delimiter, skipinitialspace=True)
    number = header.line + 1
    try:
        for raw in reader:
            cells = [cell.strip() for cell in raw]
            if any(cells) and cells != header.names and not _is_comment(cells, header):
                if row := _row(number, cells, header):
                    rows.append(row)
                else:
                    notes.append((number, "the rule is disabled"))
            number = header.line + reader.line_num + 1
    except (ValueError, csv.Error) as error:
        raise InputError(f"{path}, line {number}: {error}") from None
    if not rows:
        raise InputError(f"{path}: the table has no rules in force")
    if ranks == ["priority"]:
        _check_priorities(rows, path)
    rows.sort(key=lambda row: row.rank if ranks == ["order"] else -row.rank)
    if "action" not in header.columns:
        rows[0].rule.notes.append("there is no action column, so acl.file_action decides")
    rules = [row.rule for row in rows]
    return RuleSet("CSV", {"rules": Chain(rules)}, start=["rules"], notes=notes)


def _is_comment(cells: list[str], header: _Header) -> bool:
    if re.fullmatch(r"#\d+", cells[0]) and len(cells) > 1 and header.columns[0] == "label":
        raise ValueError(f"{cells[0]} may be an id or a comment. Remove the # or the row")
    return cells[0].startswith("#")


def _row(number: int, cells: list[str], header: _Header) -> _Row | None:
    """Parse a row, or return None if its rule is disabled."""
    width = len(header.names)
    missing = zip(header.names[len(cells) :], header.columns[len(cells) :], strict=True)
    if any(cells[width:]) or any(name and column != "label" for name, column in missing):
        raise ValueError(f"the row has {len(cells)} fields, but the header has {width}")
    if any("\n" in cell and cell.count(header.delimiter) >= width - 1 for cell in cells):
        raise ValueError("a quote is not closed, so the next rows became part of this one")
    rule = ChainRule(number, "listed")
    rank = 0.0
    limits: dict[int, list[Range]] = {}
    port_matches = []
    for name, column, cell in zip(header.names, header.columns, cells, strict=False):
        value = cell.lower()
        try:
            if column == "action":
                if value not in _PERMIT + _DENY:
                    raise ValueError("write permit or deny")
                rule.action = "permit" if value in _PERMIT else "deny"
            elif column in ("enabled", "disabled"):
                if value not in _YES + _NO and (value or column == "enabled"):
                    raise ValueError("write yes or no")
                if (value in _YES) == (column == "disabled"):
                    return None
            elif column in ("order", "priority", "openflow_priority"):
                if not re.fullmatch(r"-?\d+(\.0)?", value):
                    raise ValueError("write a whole number")
                rank = float(value)
            elif column == "label" or value in _ANY or (column, value) == ("protocol", "ip"):
                continue
            elif column == "ethertype" and value in _ETHERTYPES:
                rule.family = rule.family or _ETHERTYPES[value]
                if rule.family != _ETHERTYPES[value]:
                    raise ValueError("the addresses are of the other IP version")
            elif column in _FIELDS:
                field = _FIELDS[column]
                ranges = _values(field, value.removeprefix("!").strip())
                negate = value.startswith("!")
                if negate and re.search(r"[,;\s]", value[1:].strip()):
                    raise ValueError("'!' can negate only a single value")
                if field in (SRC_PORT, DST_PORT):
                    if ranges != [(0, 65535)] or negate:
                        port_matches.append((field, ranges, negate, f"{name}={cell}"))
                    if re.fullmatch(r"\d\d?,\d{3}", value) and int(value.replace(",", "")) < 65536:
                        rule.notes.append(f"{cell} is read as two ports")
                    continue
                rule.require(field, ranges, negate)
                if not negate:
                    limits[field] = ranges
            else:
                rule.unknown.append(f"{name or 'a column with no header'}={cell}")
        except ValueError as error:
            raise ValueError(f"{name} is {cell!r}: {error}") from None
    for field, ranges, negate, written in port_matches:
        if any(low not in (6, 17) for low, _ in limits.get(PROTOCOL, ())):
            rule.unknown.append(written)  # an ICMP type, or an SCTP port
        else:
            rule.require(PROTOCOL, [(6, 6), (17, 17)])
            rule.require(field, ranges, negate)
            if not negate:
                limits[field] = ranges
    return _Row(rule, rank, limits)


def _values(field: int, value: str) -> list[Range]:
    """Parse a CSV field that holds one value or a list of values."""
    if value in ("0", "0.0", "0.0.0.0"):
        raise ValueError("some tools mean 'any' by zero. Write any, or 0-0 or /32 for zero itself")
    value = re.sub(r" ?[-\u2013] ?", "-", value)
    items = [item for item in re.split(r"[,;\s]+", value) if item]
    if not items:
        raise ValueError("there is no value")
    if field in (SRC, DST):
        if any(re.fullmatch(r"(0|255)(\.\d+){3}", item) for item in items[1:]):
            raise ValueError("write a prefix length instead of a mask")
        return [each for item in items for each in network(item)]
    parse: Callable[[str], Range] = ports
    if field == PROTOCOL:
        items = [name for item in items for name in re.split(r"[/+]", item)]
        parse = _protocol
    elif _DATE.match(value):
        raise ValueError(
            "a spreadsheet seems to have turned a port range into a date or time. "
            "Format the column as text and type the range again"
        )
    elif re.search(r",0\d", value) or (
        re.fullmatch(r"\d\d?,\d{3}", value)
        and (int(items[0]) < 20 or int(items[0]) not in PORT_NAMES.values())
    ):
        raise ValueError("remove the thousands separator, or separate two ports with a space")
    return [parse(item.removesuffix(".0")) for item in items]


def _protocol(text: str) -> Range:
    number = protocol(text)
    return number, number


def _check_priorities(rows: list[_Row], path: Path) -> None:
    """Refuse a priority column if a verdict depends on which end of the scale wins.

    The highest priority wins in OpenFlow, and the lowest in most cloud firewalls. Rows that are
    sorted from the highest down are accepted, because OpenFlow and the file's order then agree.
    """
    if rows == sorted(rows, key=lambda row: -row.rank):
        if rows[0].rank != rows[-1].rank:
            rows[0].rule.notes.append("the highest priority wins, as in OpenFlow")
        return
    permits = [row for row in rows if row.rule.action == "permit"]
    denies = [row for row in rows if row.rule.action == "deny"]
    for count, (permit, deny) in enumerate(product(permits, denies)):
        if count > _MAX_COMPARISONS or (permit.rank != deny.rank and _overlap(permit, deny)):
            raise InputError(
                f"{path}, line {permit.rule.line}: "
                f"the verdict may depend on this rule's priority and on "
                f"that of line {deny.rule.line}, and tools differ on which end wins. Rename the "
                "column to openflow_priority if the highest wins, or to order if the lowest wins"
            )


def _overlap(one: _Row, other: _Row) -> bool:
    return all(
        any(a <= d and c <= b for (a, b), (c, d) in product(one.ranges[field], other.ranges[field]))
        for field in one.ranges.keys() & other.ranges.keys()
    )
