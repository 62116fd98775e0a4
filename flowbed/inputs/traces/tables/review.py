"""Which columns were used, and which of the others look as if they mattered."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple, get_args

from controlplane.errors import InputError, suggest
from flowbed.inputs.traces.options import ReadOptions, Role, texts_of
from flowbed.inputs.traces.reading import Reading
from flowbed.inputs.traces.tables import parsers
from flowbed.inputs.traces.tables.columns import LONGER, MAX_FIELD, Columns
from flowbed.inputs.traces.tables.dialects import PLAIN, Dialect

LOOKED_AT = 1000
"""The rows from the top whose values are looked at. Of the rest, only new headings are."""
_MOST_HEADINGS = 2000
_STATISTIC = r"(?!.*(mean|avg|aver|max|min|std|var|rat(e|io)|per|flag|/s|_s$|loss|lost|drop|retr))"
_PACKETS = r"(pkts?|packets?|frames|paquets|pakete)(?!.?(len|size|no|num|id|time))"
_BYTES = r"(bytes?|byts?|oct(ets?)?\b)"
_BACK = r"(rev|back|bwd|resp|repl|return|client|rx|rec[ev]|rcv|down|dst|dest|out|(?<![a-z])in|ba\b)"


class _Sign(NamedTuple):
    pattern: str
    """In a heading."""
    what: str
    cure: str
    unless: tuple[str, ...] = ()
    """Roles that make it harmless if one is filled."""
    if_varied: bool = False


_SIGNS = (
    _Sign(
        r"(?<!trans)(?<!ex)(?<!im)(?<!re)(?<!sup)port(?![a-z]{2})|(?<![a-z])[sd]?pr?t(?![a-z])",
        "ports, so flows may be merged",
        "read.columns.src_port=HEADING, and dst_port",
    ),
    _Sign(r"sampl", "a sampling rate, so counts may be low", "read.columns.sampling_rate=HEADING"),
    _Sign(
        rf"^{_STATISTIC}(?=.*{_BACK}).*({_PACKETS}|{_BYTES})",
        "counts of one way, perhaps the way back, so packets may be missing",
        "read.columns.packets_back=HEADING, and bytes_back, or packets and bytes",
    ),
    _Sign(
        rf"^{_STATISTIC}(.*{_PACKETS}|(.*[\W_])?(count|cnt|n)$)(?<!^pkt)(?<!^packet)",
        "a count, so packets may be missing",
        "read.columns.packets=HEADING, or packets_back for the way back, or packets_both for a sum",
    ),
    _Sign(
        rf"^{_STATISTIC}.*({_BYTES}|len|size)",
        "a size, so lengths are made up",
        "read.columns.bytes=HEADING, or length",
        unless=("length", "bytes", "bytes_both"),
    ),
    _Sign(
        r"switch(?!ed)|dpid|datapath|exporter",
        "who reports a row, so packets may count twice",
        "read.columns.observer=HEADING",
        unless=("observer",),
        if_varied=True,
    ),
    _Sign(r"proto|transport", "the protocol", "read.columns.protocol=HEADING", ("protocol",)),
    _Sign(
        r"^(?!.*(time|start|end|duration|date)).*event|(record|log|msg|message|entry).?(type|kind)",
        "a type of event, so rows may count that should not",
        "'read.only={HEADING: VALUE}'",
    ),
    _Sign(
        r"^(type|kind|op|operation)$",
        "a type of event, so rows may count that should not",
        "'read.only={HEADING: VALUE}'",
        if_varied=True,
    ),
)


def _sum(row: Columns, what: str) -> str | None:
    ways = row.text(what), row.text(f"{what}_back")
    return str(sum(map(int, ways))) if all(w.isdecimal() and len(w) < 20 for w in ways) else None


class Review:
    def __init__(self, dialect: Dialect, options: ReadOptions, name: str) -> None:
        self._dialect = dialect
        self._options = options
        self._name = name
        self._rows = 0
        self._values: dict[str, set[str]] = {}
        """Up to two for each heading."""
        self._roles: defaultdict[str, dict[str, None]] = defaultdict(dict)
        """The headings that filled each."""
        self._assigned: set[str] = set()
        """Those that have a role, even if only to stand in for another."""
        self._rates: set[str] = set()
        self._not_sums: set[str] = set()
        """The headings whose values are not just the packets or the bytes of both ways."""
        given = [*(c for cs in options.columns.values() for c in texts_of(cs)), *options.only]
        self._unseen = set(given)

    def note(self, row: Columns) -> None:
        if row.of["sampling_rate"] and len(self._rates) < LOOKED_AT:
            self._rates.add(row.text("sampling_rate")[:MAX_FIELD])
        if self._rows >= LOOKED_AT and row.reviewed:
            return
        self._rows += 1
        if not row.reviewed:
            self._note_headings(row)
        sums = {_sum(row, what) for what in ("packets", "bytes")}
        for heading, text in zip(row.headings, row.row, strict=False):
            if text not in sums:
                self._not_sums.add(heading)
            values = self._values.get(heading)
            if values is not None and len(values) < 2 and text not in parsers.EMPTY:
                values.add(text[:MAX_FIELD])
        for role in row.of:
            if (place := row.place(role)) is not None:
                self._roles[role][row.headings[place]] = None

    def _note_headings(self, row: Columns) -> None:
        row.reviewed = True
        self._unseen -= {column for column in self._unseen if row.find([column])}
        for heading in row.headings if len(self._values) < _MOST_HEADINGS else ():
            self._values.setdefault(heading, set())
        self._assigned |= {row.headings[i] for places in row.of.values() for i in places}
        for role, place in row.parts.items():
            self._roles[f"{role}_fraction"][row.headings[place]] = None
        for place, _ in row.only:
            self._roles["only"][row.headings[place]] = None

    def check_given(self) -> None:
        """Refuse an option that names a column which no row so far has."""
        if self._unseen and self._values:
            column = min(self._unseen)
            roles = [r for r, given in self._options.columns.items() if column in texts_of(given)]
            option = f"read.columns.{roles[0]}" if roles else "read.only"
            hint = suggest(column, list(self._values)[:40])
            raise InputError(f"{self._name}: {option}: no column is headed {column!r}; {hint}")

    def reading(self, row_is: str, roles: frozenset[str], units: dict[str, str]) -> Reading:
        """`roles` are those that its reader had a use for."""
        filled = {
            r: list(hs) for r, hs in self._roles.items() if r.removesuffix("_fraction") in roles
        }
        used = {heading for headings in filled.values() for heading in headings}
        unused = [
            heading
            for heading, values in self._values.items()
            if heading and heading not in used and (values or heading not in self._assigned)
        ]
        order = {role: place for place, role in enumerate(get_args(Role))}
        shown = sorted(
            filled, key=lambda role: order.get(role.removesuffix("_fraction"), len(order))
        )
        columns = {role: filled[role][0] for role in shown}
        units = {role: unit for role, unit in units.items() if role in columns}
        return Reading(self._dialect.name, row_is, columns, units, unused)

    def _sign_of(self, heading: str, reading: Reading) -> _Sign | None:
        name = self._dialect.unprefixed(heading)
        harmless = self._dialect.harmless
        if heading not in self._not_sums or (harmless and re.search(harmless, name, re.IGNORECASE)):
            return None
        for sign in _SIGNS:
            matters = not reading.columns.keys() & sign.unless
            varied = len(self._values[heading]) > 1 or not sign.if_varied
            if matters and varied and re.search(sign.pattern, name, re.IGNORECASE):
                return sign
        return None

    def _of_packet_lists(self, reading: Reading) -> Iterator[str]:
        counts = self._dialect.name != PLAIN and "packets" in self._dialect.columns
        if counts and not self._options.rows:
            yield f"it looks like {self._dialect.name}'s, but counts no packets, so each row is one"
        if (observer := reading.columns.get("observer")) and len(
            self._values.get(observer, ())
        ) > 1:
            yield (
                f"its rows come from more than one `{observer}`, so a packet may count twice; "
                f"keep one with --set 'read.only={{{observer}: VALUE}}'"
            )

    def warnings(self, reading: Reading) -> Iterator[str]:
        suspects = defaultdict(list)
        for heading in reading.unused_columns:
            if sign := self._sign_of(heading, reading):
                suspects[sign.what, sign.cure].append(repr(heading[:60]))
        for (what, cure), headings in suspects.items():
            verb = "are" if headings[1:] else "is"
            yield f"{', '.join(headings[:4])} {verb} not used, but may be {what}; give --set {cure}"
        for heading in self._values if self._dialect.name == PLAIN else ():
            key = heading.removesuffix(LONGER)
            if key != heading and any(c.startswith(f"{key}.") for c in reading.columns.values()):
                yield f"only the first of each list {key!r} is read; give --set read.under={key}"
        if "packets" not in reading.columns and "packets_both" not in reading.columns:
            yield from self._of_packet_lists(reading)
        if rates := sorted(r[:20] for r in self._rates if not re.fullmatch(r"[01]?([.,]0*)?", r)):
            yield (
                f"it is sampled, at a rate of {' or '.join(rates[:3])}, and its counts are not "
                "multiplied. Most flows are missing and the rest are thinned, so a table for the "
                "whole traffic cannot be sized by it"
            )
