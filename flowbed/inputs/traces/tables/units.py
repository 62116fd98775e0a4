"""Units, in a heading or in a row of their own under the headings."""

import re
from functools import lru_cache
from typing import NamedTuple

PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_UNITS = {
    "ms": "ms|msec|msecs|millis|milliseconds?",
    "us": "us|µs|μs|\ufffds|usec|usecs|micros|microseconds?",
    "ns": "ns|nsec|nsecs|nanos|nanoseconds?",
    "s": "s|sec|secs|seconds?",
}
_IN_WORD = r"a-z\dµμ\ufffd/"
_ANY_UNIT = "|".join(f"(?P<{unit}>{words})" for unit, words in _UNITS.items())
_OF_TIME = re.compile(rf"(.|.*?[{_IN_WORD}])[^{_IN_WORD}]++(?:{_ANY_UNIT})\W*+")
_CAMEL_CASE = re.compile(r"(?<=[a-z])(?=[A-Z])")
_OF_ONES = re.compile(r"(?i)(.*?\S)\s*+[(\[](bytes?|b|octets|packets|pkts|count|utc|#)[)\]]")
_SUFFIX = re.compile(r"(.*\d) ?([mµμun]?s)")
_REFUSED = re.compile(r"(?i)\b(min(ute)?s?|h(ou)?rs?|^h$|days?|[kmg]i?b(ytes?|its?)?|bits?|k)\b")


class Heading(NamedTuple):
    name: str
    unit: str | None
    """Of time."""


@lru_cache(maxsize=1 << 14)
def split_unit(heading: str) -> Heading:
    """Of a heading such as `Time (ms)`, `startMillis` or `Length [bytes]`."""
    spaced = _CAMEL_CASE.sub(" ", heading.strip()).lower()
    if found := _OF_TIME.fullmatch(spaced):
        return Heading(found[1], found.lastgroup)
    return Heading(found[1] if (found := _OF_ONES.fullmatch(spaced)) else heading, None)


def split_suffix(text: str) -> tuple[str, str | None]:
    """Split a value such as `250ms` into its number and its unit, which overrides the column's."""
    if text.endswith("s") and (found := _SUFFIX.fullmatch(text)):
        return found[1], found[2] if found[2] in PER_SECOND else "us"
    return text, None


def unit_in(cell: str) -> str | None:
    """The unit of time in a row of units. Raises ValueError for any unit that is not read."""
    if _REFUSED.search(cell.strip("()[] ")):
        raise ValueError("a unit that is not read; give seconds or a finer unit, and bytes")
    words = re.findall(r"[^\s()\[\],]+", cell.lower())
    return next((u for u, known in _UNITS.items() for w in words if re.fullmatch(known, w)), None)
