"""Reads an ION contact plan (ionrc), alone or as a section of a combined .rc file."""

import re
from collections import defaultdict
from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

from controlplane.errors import InputError
from flowbed.inputs.contacts import Span

_HYPOTHETICAL = "hypothetical"
_SECTION = re.compile(r"\s*##\s*(begin|end)\s+(\w+)", re.IGNORECASE)
_OTHER_COMMANDS = set("1 s x m l i v h ? q e t d c b g ^ r w".split())
# What a node's other programs add, where their sections are not marked.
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


def node_name(text: str) -> str:
    if not re.fullmatch(r"\d{1,20}", text, re.ASCII):
        raise ValueError(f"{text[:40]!r} is not a node number")
    return f"n{int(text)}"


def _plan_lines(text: str, path: Path) -> Iterator[tuple[str, str]]:
    section = None
    for number, line in enumerate(text.split("\n"), 1):
        if mark := _SECTION.match(line):
            section = mark[2].lower() if mark[1].lower() == "begin" else None
        elif section in (None, "ionadmin") and (command := line.partition("#")[0].strip()):
            yield f"{path}, line {number}", command


def _commands(text: str, path: Path) -> tuple[dict[tuple[str, str, str], list[_Entry]], float]:
    """What the file leaves, by kind, sender and receiver; and the date at which it starts."""
    entries: defaultdict[tuple[str, str, str], list[_Entry]] = defaultdict(list)
    reference = _Moment(False, 0.0)
    zero_s = None
    for place, line in _plan_lines(text, path):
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
                kind = _HYPOTHETICAL if noun == "contact" and "0" in words[1:3] else noun
                entries[kind, node_name(words[3]), node_name(words[4])].append(entry)
            elif verb == "d" and noun in ("contact", "range"):
                if len(words) != 4:
                    raise ValueError(f"expected: d {noun} START FROM TO")
                ends = node_name(words[2]), node_name(words[3])
                if noun == "contact" and words[1] in ("0", "*"):
                    entries.pop((_HYPOTHETICAL, *ends), None)
                if noun == "range" or words[1] not in ("0", "-1"):
                    gone = None if words[1] == "*" else _time(words[1], reference)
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


def spans(text: str, path: Path, warnings: list[str]) -> Iterator[Span]:
    entries, zero_s = _commands(text, path)
    if unscheduled := sum(len(known) for key, known in entries.items() if key[0] == _HYPOTHETICAL):
        warnings.append(
            f"{unscheduled} contacts start or end at a bare 0, so they are hypothetical and bring "
            "no link up; the plan's start is +0"
        )
    for (kind, a, b), known in entries.items():
        for place, start, end, amount in known if kind != _HYPOTHETICAL else ():
            start_s, end_s = (t.seconds - zero_s * t.dated for t in (start, end))
            yield Span(place, kind, a, b, start_s, end_s, amount)
