"""Block lists and allow lists, with one address, prefix or range on each line."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

from controlplane.acl.rules import Range
from controlplane.errors import InputError
from flowbed.inputs.rules.model import DST, SRC, Chain, ChainRule, RuleSet, addresses

_HEADER = re.compile(r"(ip|ip.?address|address|network|prefix|cidr|subnet)(e?s)?", re.I)
_ADDRESS_LIKE = re.compile(r"(\d+\.\d+\.|[\da-f]*:[\da-f]*:)[\da-f.:/-]*", re.I)


def network(text: str) -> list[Range]:
    """Parse an address, prefix or range from a format that does not say which way masks go."""
    if re.search(r"/0\.", text) and text != "0.0.0.0/0.0.0.0":
        raise ValueError(f"{text} seems to have a wildcard mask. Write a prefix length instead")
    return addresses(text)


def _entries(text: str) -> Iterator[tuple[int, str]]:
    first = True
    for number, line in enumerate(text.split("\n"), 1):
        # A spreadsheet may add quotes and empty cells.
        entry = re.split(r"[#;]", line, maxsplit=1)[0].strip().rstrip(", \t").strip("\"' ")
        if entry:
            if not (first and _HEADER.fullmatch(entry)):
                yield number, "-".join(end.strip() for end in entry.split("-"))
            first = False


def recognises(text: str) -> bool:
    sample = [entry for _, entry in islice(_entries(text), 20)]
    return 0 < len(sample) <= 2 * sum(bool(_ADDRESS_LIKE.fullmatch(entry)) for entry in sample)


def read(text: str, path: Path) -> RuleSet:
    # The first line and the address ranges of each IP version.
    families: dict[bool, tuple[int, list[Range]]] = {}
    lines = text.split("\n")
    for number, entry in _entries(text):
        try:
            if re.match(r"[^#;]*\S;\d+\.\d+\.\d+\.\d+", lines[number - 1]):
                raise ValueError("a second address follows ';', which starts a comment")
            families.setdefault(":" in entry, (number, []))[1].extend(network(entry))
        except ValueError as error:
            raise InputError(
                f"{path}, line {number}: {error}. "
                "A list has one address, prefix or range on each line"
            ) from None
    if not families:
        raise InputError(f"{path}: the list has no addresses")
    rules = []
    for number, ranges in families.values():
        for field in (SRC, DST):
            rule = ChainRule(number, "listed")
            rule.require(field, ranges)
            rules.append(rule)
    note = "the entries are merged, and a packet matches if its source or its destination is listed"
    return RuleSet("prefix list", {"list": Chain(rules)}, start=["list"], notes=[(0, note)])
