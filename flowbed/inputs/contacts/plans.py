"""Makes a schedule from a contact plan. A contact in either direction brings the link up."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from controlplane.errors import InputError, suggest
from flowbed.inputs.contacts import Schedule, Span, ion
from flowbed.inputs.textfile import parse_document, read_text

DEFAULT_DURATION_S = 3600.0


def _hdtn_spans(text: str, path: Path) -> Iterator[Span]:
    document = parse_document(text, str(path))
    contacts = document.get("contacts") if isinstance(document, dict) else None
    if not isinstance(contacts, list):
        raise InputError(f"{path}: neither an HDTN plan, which lists `contacts`, nor OMM")
    for number, contact in enumerate(contacts, 1):
        place = f"{path}, contact {number}"
        try:
            a, b = (ion.node_name(str(contact[key])) for key in ("source", "dest"))
            values = [float(contact[key]) for key in ("startTime", "endTime")]
            values.append(float(contact.get("owlt", 0)))
            if not all(0 <= value < 1e20 for value in values):
                raise ValueError("its times must be seconds, from 0 up")
        except KeyError as error:
            raise InputError(f"{place}: it has no {error}") from None
        except (TypeError, ValueError, OverflowError) as error:
            raise InputError(f"{place}: {error}") from None
        yield from (Span(place, kind, a, b, *values) for kind in ("contact", "range"))


def read_plan(
    path: Path, source: str | None, sink: str | None, duration_s: float | None
) -> Schedule:
    text = read_text(path, lenient=True)
    warnings = list[str]()
    is_json = text.lstrip().startswith(("{", "["))
    contacts: dict[tuple[str, str, float, float], None] = {}
    ranges = []
    for span in _hdtn_spans(text, path) if is_json else ion.spans(text, path, warnings):
        a, b = sorted((span.a, span.b))
        if span.end_s < span.start_s:
            raise InputError(f"{span.place}: it ends before it starts")
        if a == b or span.end_s <= max(span.start_s, 0):
            continue
        if span.kind == "range":
            ranges.append((span.start_s, a, b, span.amount))
        else:
            contacts[a, b, max(span.start_s, 0), span.end_s] = None
    if not contacts:
        raise InputError(f"{path}: it has no contact between two nodes")
    duration_s = duration_s or min(max(end_s for *_, end_s in contacts), DEFAULT_DURATION_S)
    delays_s: dict[frozenset[str], float] = {}
    changed = False
    for start_s, a, b, amount in sorted(ranges):
        if start_s < duration_s:
            first = delays_s.setdefault(frozenset((a, b)), amount)
            if amount != first and not changed:
                changed = True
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
