"""Reads a contact plan into a schedule.

The plan is ION's (an ionrc file, or the ionadmin section of a combined .rc file), HDTN's JSON or
STK's access report. A contact in either direction brings the link up.
"""

import re
import shlex
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from controlplane.errors import InputError, suggest
from flowbed.inputs.contacts import ContactSchedule, Span, stk
from flowbed.inputs.graphs import valid_names
from flowbed.inputs.textfile import parse_document, read_text

_HYPOTHETICAL = "hypothetical"
_SECTION = re.compile(r"\s*##\s*(begin|end)\s+(\w+)", re.IGNORECASE)
_OTHER_COMMANDS = set("1 s x m l i v h ? q e t d c b g ^ r w".split())
# ION's other admin programs add these objects. Such commands are skipped by name, because a
# combined .rc file may not mark its sections.
_OTHER_NOUNS = set(
    "scheme endpoint protocol induct outduct plan planduct span seat exit group rule key".split()
)

_TVG_TO_ION = (
    "(.vertices | keys) as $n | [.edges[].contacts[]] | (map(.[2]) | min) as $t | .[] as $c | "
    r'"a contact +\($c[2] - $t) +\($c[3] - $t) \(($n | index($c[0])) + 1) '
    r'\(($n | index($c[1])) + 1) 1"'
)

DEFAULT_DURATION_S = 3600.0


class _IonTime(NamedTuple):
    """A time in an ION plan, which is either a date or relative to the plan's start."""

    dated: bool
    seconds: float
    """Seconds since 1970 if `dated` is true, and otherwise since the plan's start."""


class _IonEntry(NamedTuple):
    """One `a contact` or `a range` command."""

    place: str
    start: _IonTime
    end: _IonTime
    amount: float
    """A contact's data rate, or a range's one-way light time."""


def _ion_time(text: str, reference: _IonTime) -> _IonTime:
    """Parse a date, or a time such as `+60`, which is relative to `reference`."""
    if re.fullmatch(r"\+\d{1,12}(\.\d+)?|0", text, re.ASCII):
        return reference._replace(seconds=reference.seconds + float(text))
    try:
        date = datetime.strptime(text, "%Y/%m/%d-%H:%M:%S")
    except ValueError:
        raise ValueError(
            f"the time {text[:40]!r} is neither +SECONDS nor yyyy/mm/dd-hh:mm:ss"
        ) from None
    return _IonTime(True, date.replace(tzinfo=UTC).timestamp())


def _node_name(text: str) -> str:
    """Return the switch name for a node number, such as `n7` for 7."""
    if not re.fullmatch(r"\d{1,20}", text, re.ASCII):
        raise ValueError(f"{text[:40]!r} is not a node number")
    return f"n{int(text)}"


def _ion_lines(text: str, path: Path) -> Iterator[tuple[str, str]]:
    """Yield the location and text of each command, skipping sections that are not ionadmin's."""
    section = None
    for number, line in enumerate(text.split("\n"), 1):
        if mark := _SECTION.match(line):
            section = mark[2].lower() if mark[1].lower() == "begin" else None
        elif section in (None, "ionadmin") and (command := line.partition("#")[0].strip()):
            yield f"{path}, line {number}", command


def _ion_commands(
    text: str, path: Path
) -> tuple[dict[tuple[str, str, str], list[_IonEntry]], float]:
    """Run the plan's commands, and return the entries that remain and the plan's start.

    The entries are keyed by kind, sending node and receiving node. The start is in seconds since
    1970.
    """
    entries: defaultdict[tuple[str, str, str], list[_IonEntry]] = defaultdict(list)
    reference = _IonTime(False, 0.0)
    zero_s = None
    for place, line in _ion_lines(text, path):
        verb, *words = line.lower().split()
        noun = words[0] if words else ""
        try:
            if verb == "@" and len(words) == 1:
                reference = _ion_time(noun, reference)
                zero_s = reference.seconds if zero_s is None and reference.dated else zero_s
            elif verb == "a" and (noun in _OTHER_NOUNS or words[:2] == ["contact", "-1"]):
                continue  # A contact that starts at -1 only registers a node.
            elif verb == "a" and noun in ("contact", "range"):
                if len(words) not in (6, 7) or not re.fullmatch(
                    r"\d{1,15}(\.\d+)?", words[5], re.ASCII
                ):
                    raise ValueError(f"expected: a {noun} START END FROM TO NUMBER")
                start, end = (_ion_time(word, reference) for word in words[1:3])
                entry = _IonEntry(place, start, end, float(words[5]))
                kind = _HYPOTHETICAL if noun == "contact" and "0" in words[1:3] else noun
                entries[kind, _node_name(words[3]), _node_name(words[4])].append(entry)
            elif verb == "d" and noun in ("contact", "range"):
                if len(words) != 4:
                    raise ValueError(f"expected: d {noun} START FROM TO")
                ends = _node_name(words[2]), _node_name(words[3])
                if noun == "contact" and words[1] in ("0", "*"):
                    entries.pop((_HYPOTHETICAL, *ends), None)
                if noun == "range" or words[1] not in ("0", "-1"):
                    gone = None if words[1] == "*" else _ion_time(words[1], reference)
                    known = entries[noun, *ends]
                    known[:] = [entry for entry in known if gone and entry.start != gone]
            elif verb not in _OTHER_COMMANDS:
                raise ValueError(f"{line[:40]!r} is not a command of a contact plan")
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
    if zero_s is None:
        moments = (t for known in entries.values() for e in known for t in (e.start, e.end))
        zero_s = min((t.seconds for t in moments if t.dated), default=0.0)
    return entries, zero_s


def _ion_spans(text: str, path: Path, warnings: list[str]) -> Iterator[Span]:
    """Yield an ION plan's contacts and ranges, timed from the plan's start."""
    entries, zero_s = _ion_commands(text, path)
    if unscheduled := sum(len(known) for key, known in entries.items() if key[0] == _HYPOTHETICAL):
        warnings.append(
            f"{unscheduled} contacts start or end at a bare 0, which ION treats as hypothetical, "
            "so they bring no link up; write +0 for the start of the plan"
        )
    for (kind, a, b), known in entries.items():
        for place, start, end, amount in known if kind != _HYPOTHETICAL else ():
            start_s, end_s = (t.seconds - zero_s * t.dated for t in (start, end))
            yield Span(place, kind, a, b, start_s, end_s, amount)


def _hdtn_spans(text: str, path: Path) -> Iterator[Span]:
    """Yield a contact and a range for each entry of an HDTN plan."""
    document = parse_document(text, str(path))
    if isinstance(document, dict) and {"vertices", "edges"} <= document.keys():
        raise InputError(
            f"{path}: this is a time-varying graph from dtn-tvg-util, which is not read. Convert "
            "it to an ION plan, whose nodes are numbered from 1 in the sorted order of their "
            f"names: jq -r '{_TVG_TO_ION}' {shlex.quote(str(path))} > plan.ionrc"
        )
    contacts = document.get("contacts") if isinstance(document, dict) else None
    if not isinstance(contacts, list):
        raise InputError(f"{path}: neither an HDTN plan, which lists `contacts`, nor OMM")
    for number, contact in enumerate(contacts, 1):
        place = f"{path}, contact {number}"
        try:
            a, b = (_node_name(str(contact[key])) for key in ("source", "dest"))
            values = [float(contact[key]) for key in ("startTime", "endTime")]
            values.append(float(contact.get("owlt", 0)))
            if not all(0 <= value < 1e20 for value in values):
                raise ValueError("the times must be seconds, from 0 up")
        except KeyError as error:
            raise InputError(f"{place}: the contact has no {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{place}: {error}") from None
        yield from (Span(place, kind, a, b, *values) for kind in ("contact", "range"))


def read_plan(
    path: Path, source: str | None, sink: str | None, duration_s: float | None
) -> ContactSchedule:
    """Read a contact plan. Arguments that are None get defaults from the plan itself."""
    text = read_text(path, lenient=True)
    warnings = list[str]()
    names: dict[str, str] = {}
    spans: Iterable[Span]
    if text.lstrip().startswith(("{", "[")):
        spans = _hdtn_spans(text, path)
    elif stk.is_report(text):
        spans = stk.spans(text, path)
        labels = dict.fromkeys(name for span in spans for name in (span.a, span.b))
        names = valid_names(labels, warnings, reserved=("sender", "receiver"))
    else:
        spans = _ion_spans(text, path, warnings)
    contacts: dict[tuple[str, str, float, float], None] = {}
    ranges = []
    for span in spans:
        a, b = sorted(names.get(name, name) for name in (span.a, span.b))
        if span.end_s < span.start_s:
            raise InputError(f"{span.place}: the {span.kind} ends before it starts")
        if a == b or span.end_s <= max(span.start_s, 0):
            continue
        if span.kind == "range":
            ranges.append((span.start_s, a, b, span.amount))
        else:
            contacts[a, b, max(span.start_s, 0), span.end_s] = None
    if not contacts:
        raise InputError(f"{path}: the plan has no contact between two nodes")
    duration_s = duration_s or min(max(end_s for *_, end_s in contacts), DEFAULT_DURATION_S)
    delays_s: dict[frozenset[str], float] = {}
    changed = False
    for start_s, a, b, amount in sorted(ranges):
        if start_s < duration_s:
            first = delays_s.setdefault(frozenset((a, b)), amount)
            if amount != first and not changed:
                changed = True
                warnings.append(
                    f"the range between {a} and {b} changes, but their link keeps the first as "
                    "its delay"
                )
    contact_ms: Counter[tuple[str, str]] = Counter()
    for a, b, start_s, end_s in contacts:
        contact_ms[a, b] += round(max(min(end_s, duration_s) - start_s, 0) * 1000)
    nodes = list(dict.fromkeys(node for pair in contact_ms for node in pair))
    given = [n and names.get(n, f"n{n}" if n.isdecimal() else n) for n in (source, sink)]
    for node in given:
        if node and node not in nodes:
            raise InputError(f"{path}: no node {node!r}; {suggest(node, nodes)}")
    # By default, the source and the sink are the two nodes that are in contact longest.
    a, b = next(
        pair
        for pair, _ in contact_ms.most_common()
        if all(given) or all(n in pair for n in given if n)
    )
    source = given[0] or (a if given[1] != a else b)
    sink = given[1] or (b if source != b else a)
    description = f"The contact plan {path.name}, from {source} to {sink}."
    return ContactSchedule(
        list(contacts), [], delays_s, source, sink, duration_s, description, warnings
    )
