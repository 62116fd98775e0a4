"""Reads an ION contact plan (ionrc). A contact in either direction brings the link up."""

import re
from collections import Counter
from datetime import UTC, datetime
from pathlib import Path

from controlplane.errors import InputError, suggest
from flowbed.contacts import Schedule
from flowbed.textfile import content_lines

DEFAULT_DURATION_S = 3600.0
_OTHER_COMMANDS = set("1 s x m l i v h ? q e t d c b g ^ r".split())


def _time(text: str) -> float | datetime:
    if re.fullmatch(r"\+\d{1,12}(\.\d+)?|0", text, re.ASCII):
        return float(text)
    try:
        return datetime.strptime(text, "%Y/%m/%d-%H:%M:%S").replace(tzinfo=UTC)
    except ValueError:
        raise ValueError(
            f"the time {text[:40]!r} is neither +SECONDS nor yyyy/mm/dd-hh:mm:ss"
        ) from None


def _node(text: str) -> str:
    if not re.fullmatch(r"\d{1,20}", text, re.ASCII):
        raise ValueError(f"{text[:40]!r} is not a node number")
    return f"n{int(text)}"


def read_plan(
    path: Path, source: str | None, sink: str | None, duration_s: float | None
) -> Schedule:
    entries: list[tuple[str, str, str, str, float | datetime, float | datetime, float]] = []
    reference: datetime | None = None
    for place, line in content_lines(path):
        words = line.lower().split()
        try:
            if words[0] == "@" and len(words) == 2:
                reference = moment if isinstance(moment := _time(words[1]), datetime) else reference
            elif words[:2] in (["a", "contact"], ["a", "range"]):
                if len(words) not in (7, 8) or not re.fullmatch(
                    r"\d{1,15}(\.\d+)?", words[6], re.ASCII
                ):
                    raise ValueError(f"expected: a {words[1]} START END FROM TO NUMBER")
                a, b = sorted((_node(words[4]), _node(words[5])))
                entries.append(
                    (place, words[1], a, b, _time(words[2]), _time(words[3]), float(words[6]))
                )
            elif words[0] not in _OTHER_COMMANDS:
                raise ValueError(f"{line[:40]!r} is not a command of a contact plan")
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
    dates = [t for entry in entries for t in entry[4:6] if isinstance(t, datetime)]
    zero = reference or min(dates, default=datetime.min.replace(tzinfo=UTC))
    contacts: dict[tuple[str, str, float, float], None] = {}
    delays_s = {}
    for place, kind, a, b, start, end, amount in entries:
        start_s, end_s = (
            (t - zero).total_seconds() if isinstance(t, datetime) else t for t in (start, end)
        )
        if end_s < start_s:
            raise InputError(f"{place}: it ends before it starts")
        if kind == "range":  # one-way light time, in seconds
            delays_s[frozenset((a, b))] = amount
        elif a != b and end_s > max(start_s, 0):
            contacts[a, b, max(start_s, 0), end_s] = None
    if not contacts:
        raise InputError(f"{path}: it has no contact between two nodes")
    duration_s = duration_s or min(max(end_s for *_, end_s in contacts), DEFAULT_DURATION_S)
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
    return Schedule(list(contacts), [], delays_s, source, sink, duration_s, description)
