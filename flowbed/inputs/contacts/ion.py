"""Reads an ION contact plan (ionrc). A contact in either direction brings the link up."""

import re
from collections import Counter, defaultdict
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from controlplane.errors import InputError, suggest
from flowbed.inputs.contacts import Schedule
from flowbed.inputs.textfile import content_lines

DEFAULT_DURATION_S = 3600.0
_OTHER_COMMANDS = set("1 s x m l i v h ? q e t d c b g ^ r w".split())
# What the other sections of a node's combined configuration add.
_OTHER_NOUNS = set(
    "scheme endpoint protocol induct outduct plan planduct span seat exit group rule key".split()
)


class _Moment(NamedTuple):
    dated: bool
    seconds: float
    """Since 1970 if it is dated, and otherwise since the plan's start."""


class _Entry(NamedTuple):
    place: str
    start: _Moment
    end: _Moment
    amount: float


def _time(text: str, reference: _Moment) -> _Moment:
    if re.fullmatch(r"\+\d{1,12}(\.\d+)?|0", text, re.ASCII):
        return reference._replace(seconds=reference.seconds + float(text))
    try:
        date = datetime.strptime(text, "%Y/%m/%d-%H:%M:%S")
    except ValueError:
        raise ValueError(
            f"the time {text[:40]!r} is neither +SECONDS nor yyyy/mm/dd-hh:mm:ss"
        ) from None
    return _Moment(True, date.replace(tzinfo=UTC).timestamp())


def _node(text: str) -> str:
    if not re.fullmatch(r"\d{1,20}", text, re.ASCII):
        raise ValueError(f"{text[:40]!r} is not a node number")
    return f"n{int(text)}"


def _commands(path: Path) -> tuple[dict[tuple[str, str, str], list[_Entry]], float]:
    """What the file leaves, by kind, sender and receiver; and the date at which it starts."""
    entries: defaultdict[tuple[str, str, str], list[_Entry]] = defaultdict(list)
    reference, zero_s = _Moment(False, 0.0), None
    for place, line in content_lines(path):
        verb, *words = line.lower().split()
        noun = words[0] if words else ""
        try:
            if verb == "@" and len(words) == 1:
                reference = _time(noun, reference)
                zero_s = reference.seconds if zero_s is None and reference.dated else zero_s
            elif verb == "a" and (noun in _OTHER_NOUNS or words[:2] == ["contact", "-1"]):
                continue  # the start -1 registers a node
            elif verb == "a" and noun in ("contact", "range"):
                if len(words) not in (6, 7) or not re.fullmatch(
                    r"\d{1,15}(\.\d+)?", words[5], re.ASCII
                ):
                    raise ValueError(f"expected: a {noun} START END FROM TO NUMBER")
                start, end = (_time(word, reference) for word in words[1:3])
                entry = _Entry(place, start, end, float(words[5]))
                entries[noun, _node(words[3]), _node(words[4])].append(entry)
            elif verb == "d" and noun in ("contact", "range"):
                if len(words) != 4:
                    raise ValueError(f"expected: d {noun} START FROM TO")
                gone = None if words[1] == "*" else _time(words[1], reference)
                known = entries[noun, _node(words[2]), _node(words[3])]
                known[:] = [entry for entry in known if gone and entry.start != gone]
            elif verb not in _OTHER_COMMANDS:
                raise ValueError(f"{line[:40]!r} is not a command of a contact plan")
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
    if zero_s is None:
        moments = (t for known in entries.values() for e in known for t in (e.start, e.end))
        zero_s = min((t.seconds for t in moments if t.dated), default=0.0)
    return entries, zero_s


def read_plan(
    path: Path, source: str | None, sink: str | None, duration_s: float | None
) -> Schedule:
    entries, zero_s = _commands(path)
    contacts: dict[tuple[str, str, float, float], None] = {}
    ranges = []
    for (kind, *ends), known in entries.items():
        a, b = sorted(ends)
        for place, start, end, amount in known:
            start_s, end_s = (t.seconds - zero_s * t.dated for t in (start, end))
            if end_s < start_s:
                raise InputError(f"{place}: it ends before it starts")
            if a == b or end_s <= max(start_s, 0):
                continue
            if kind == "range":  # one-way light time, in seconds
                ranges.append((start_s, a, b, amount))
            else:
                contacts[a, b, max(start_s, 0), end_s] = None
    if not contacts:
        raise InputError(f"{path}: it has no contact between two nodes")
    duration_s = duration_s or min(max(end_s for *_, end_s in contacts), DEFAULT_DURATION_S)
    delays_s: dict[frozenset[str], float] = {}
    warnings: list[str] = []
    for start_s, a, b, amount in sorted(ranges):
        if start_s < duration_s:
            first = delays_s.setdefault(frozenset((a, b)), amount)
            if amount != first and not warnings:
                warnings.append(f"the range of {a} and {b} changes, and their link keeps the first")
    together: Counter[tuple[str, str]] = Counter()
    for a, b, start_s, end_s in contacts:
        together[a, b] += round(max(min(end_s, duration_s) - start_s, 0) * 1000)
    nodes = list(dict.fromkeys(node for pair in together for node in pair))
    given = [n if n is None or n in nodes else f"n{n}" for n in (source, sink)]
    for node in given:
        if node and node not in nodes:
            raise InputError(f"{path}: no node {node!r}; {suggest(node, nodes)}")
    # By default, the ends are the nodes that are in contact longest.
    a, b = next(
        pair
        for pair, _ in together.most_common()
        if all(given) or all(n in pair for n in given if n)
    )
    source = given[0] or (a if given[1] != a else b)
    sink = given[1] or (b if source != b else a)
    description = f"The contact plan {path.name}, from {source} to {sink}."
    return Schedule(list(contacts), [], delays_s, source, sink, duration_s, description, warnings)
