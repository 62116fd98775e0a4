"""Reads ClassBench rule sets, with or without the flags column, and their header traces."""

import re
from pathlib import Path

from controlplane.acl.rules import Match
from controlplane.errors import InputError
from controlplane.flow import IPV4_MAPPED, Prefix, address_of
from flowbed.inputs.textfile import content_lines

MAX_RULES = 100_000
HEADER = "SRC DST SRC_PORT DST_PORT PROTOCOL, each within its range"
"""The syntax of one line of a header trace, for error messages."""

Header = tuple[int, int, int, int, int]
"""A packet header in the order of a `Match`: source, destination, protocol and the two ports."""

_SEPARATORS = str.maketrans(',;"', "   ")
_PORTS = r"(\d{1,9})\s*:\s*(\d{1,9})"
_MASKED = r"(0x[\da-f]{1,8})\s*/\s*(0x[\da-f]{1,8})"
_RULE = re.compile(
    rf"@?\s*(\S+)\s+(\S+)\s+{_PORTS}\s+{_PORTS}\s+{_MASKED}(?:\s+{_MASKED})?(?:\s+(permit|deny))?",
    re.IGNORECASE,
)


def prefix_range(text: str) -> tuple[int, int]:
    """Return the first and last address of a prefix such as `10.0.0.0/8`."""
    try:
        prefix = Prefix.parse(text)
    except ValueError:
        raise ValueError(f"{text[:60]!r} is not an address prefix") from None
    return prefix.address, prefix.last


def port_range(low: int, high: int) -> tuple[int, int]:
    """Return the range unchanged, or raise ValueError if it is not a range of ports."""
    if not 0 <= low <= high <= 65_535:
        raise ValueError(f"{low} to {high} is not a range of ports")
    return low, high


def _protocols(value: int, mask: int) -> tuple[int, int]:
    """Convert a protocol number and its mask to a range of protocol numbers."""
    free = mask ^ 0xFF
    if value > 0xFF or mask > 0xFF or free & free + 1:
        raise ValueError("the protocol's mask must be a prefix of one byte, such as 0xFF or 0x00")
    return value & mask, value | free


def recognises(text: str) -> bool:
    """Return whether the first line of a file's content looks like a ClassBench rule."""
    lines = (line.partition("#")[0].strip() for line in text.split("\n"))
    first = next(filter(None, lines), "")
    return first.startswith("@") or bool(_RULE.fullmatch(first[:500]))


def read_rules(path: Path, text: str | None = None) -> tuple[list[tuple[Match, bool | None]], bool]:
    """Return the rules of a file, and whether any rule matches on TCP flags.

    Each rule comes with its action: True for `permit`, False for `deny`, and None if its line gives
    neither. `text` is the file's text if the caller has already read it.
    """
    rules: list[tuple[Match, bool | None]] = []
    has_flags = False
    for place, line in content_lines(path, text):
        if len(rules) >= MAX_RULES:
            raise InputError(f"{path}: more than the limit of {MAX_RULES:,} rules")
        if len(line) > 500 or not (found := _RULE.fullmatch(line)):
            raise InputError(
                f"{place}: expected @SRC/LEN DST/LEN LOW : HIGH LOW : HIGH 0xPROTO/0xMASK"
            )
        try:
            match = (
                prefix_range(found[1]),
                prefix_range(found[2]),
                _protocols(int(found[7], 16), int(found[8], 16)),
                port_range(int(found[3]), int(found[4])),
                port_range(int(found[5]), int(found[6])),
            )
        except ValueError as error:
            raise InputError(f"{place}: {error}") from None
        has_flags |= bool(int(found[10] or "0", 16))
        rules.append((match, found[11].lower() == "permit" if found[11] else None))
    if not rules:
        raise InputError(f"{path}: the file has no rules")
    return rules, has_flags


def parse_header(line: str) -> Header | None:
    """Parse one line of a header trace. Return None if the line is not a valid header."""
    words = line.translate(_SEPARATORS).split()
    try:
        src, dst = map(_address, words[:2])
        src_port, dst_port, protocol = map(int, words[2:5])
    except ValueError:
        return None
    in_range = 0 <= protocol <= 255 and 0 <= src_port <= 65_535 and 0 <= dst_port <= 65_535
    # Two optional numbers may follow: the flags and the number of the matching rule.
    rest_fits = len(words) <= 7 and all(word.isdigit() for word in words[5:])
    return (src, dst, protocol, src_port, dst_port) if in_range and rest_fits else None


def read_headers(path: Path) -> list[Header]:
    """Return every packet header of a ClassBench trace."""
    headers = []
    for place, line in content_lines(path):
        if (header := parse_header(line)) is None:
            raise InputError(f"{place}: expected {HEADER}")
        headers.append(header)
    if not headers:
        raise InputError(f"{path}: the file has no headers")
    return headers


def _address(word: str) -> int:
    """Parse an address, which ClassBench writes as a 32-bit integer."""
    return IPV4_MAPPED | int(word) if word.isdigit() and int(word) < 1 << 32 else address_of(word)
