"""Splits JSON into rows.

The file may have one object on each line, an array of objects, or lists of rows nested inside
objects.
"""

import itertools
import json
import re
from collections.abc import Iterator
from typing import IO, Any

from controlplane.errors import InputError
from flowbed.inputs.traces.builder import NotTrafficError, TraceBuilder
from flowbed.inputs.traces.tables.columns import LIST_LENGTH_SUFFIX, MissingFields, Row
from flowbed.inputs.traces.tables.dialects import dialects, numbered_headers

MAX_OBJECT = 64 << 20
"""The limit on the characters in one object. A top-level array may be of any length."""
MAX_PATH = 1000
"""The limit on the length of a dotted path, which is copied into every key nested under it."""
_CHUNK = 1 << 20
_BETWEEN = re.compile(r"[\s,\[\]\ufeff\x1a]*")
_NEAR_THE_END = 16


class _Object(tuple[tuple[str, Any], ...]):
    """A JSON object as its key-value pairs.

    A dict would keep the last value of a repeated key. tshark repeats a key for each nested
    protocol header, and the first value is the one needed.
    """

    __slots__ = ()


class _PathTooLongError(Exception):
    """A dotted path is longer than `MAX_PATH`."""


def are_objects(start: str) -> bool:
    """Return whether the text starts like JSON objects or an array of them."""
    return bool(re.match(r"[\s\ufeff]*(\[\s*)?(\{\s*[\"'}]|\]\s*$)", start))


def _too_large(name: str, line: int) -> InputError:
    return InputError(f"{name}, line {line}: an object is over the limit of {MAX_OBJECT >> 20} MiB")


def _values(text: IO[str], out: TraceBuilder) -> Iterator[tuple[Any, int]]:
    """Yield each top-level value with its line. Numbers stay as text, so that no digit is lost."""
    texts = {"parse_float": str, "parse_int": str, "parse_constant": str}
    decode = json.JSONDecoder(object_pairs_hook=_Object, **texts).raw_decode  # type: ignore[arg-type]
    buffer = ""
    at = 0
    line = 1
    while True:
        start = between.end() if (between := _BETWEEN.match(buffer, at)) else at
        line += buffer.count("\n", at, start)
        try:
            value, at = decode(buffer, start)
        except RecursionError:
            raise InputError(f"{out.name}, line {line}: not JSON: nested too deeply") from None
        except json.JSONDecodeError as error:
            rest = buffer[start:]
            at = 0
            is_cut_off = (
                len(buffer.rstrip()) - error.pos < _NEAR_THE_END or "Unterminated" in error.msg
            )
            if not is_cut_off:
                line += buffer.count("\n", start, error.pos)
                raise InputError(f"{out.name}, line {line}: not JSON: {error.msg}") from None
            if len(rest) > MAX_OBJECT:
                raise _too_large(out.name, line) from None
            read_size = min(max(len(rest), _CHUNK), MAX_OBJECT + 1 - len(rest))
            if not (more := text.read(read_size)):
                if rest:
                    out.warn(f"line {line}, the last, is incomplete and left out")
                return
            buffer = rest + more
        else:
            if at - start > MAX_OBJECT:
                raise _too_large(out.name, line)
            yield value, line
            line += buffer.count("\n", start, at)


def _flatten(value: _Object, prefix: str, values: dict[str, str]) -> dict[str, str]:
    """Add an object's values to `values` under their dotted paths, and return `values`.

    From a list of objects, only the first object is used. Other lists are joined with commas.
    """
    if len(prefix) > MAX_PATH:
        raise _PathTooLongError
    for key, given in value:
        inner = given[0] if type(given) is list and given and type(given[0]) is _Object else given
        if type(inner) is _Object:
            _flatten(inner, f"{prefix}{key}.", values)
            if inner is not given and given[1:]:
                values[f"{prefix}{key}{LIST_LENGTH_SUFFIX}"] = str(len(given))
        elif type(inner) is list:
            values.setdefault(prefix + key, ",".join(map(str, inner)))
        else:
            values.setdefault(prefix + key, "" if inner is None else str(inner).strip())
    return values


def _lists(value: Any, above: dict[str, str]) -> Iterator[tuple[str, list[Any], dict[str, str]]]:
    """Yield the key, the items and the enclosing objects' scalars for every list in `value`."""
    if type(value) is list:
        for inner in value:
            yield from _lists(inner, above)
    elif type(value) is _Object:
        if all(type(inner) not in (list, _Object) for _, inner in value):
            return
        above = above | {key: inner for key, inner in value if type(inner) is str}
        for key, inner in value:
            if type(inner) is list:
                yield key, inner, above
            yield from _lists(inner, above)


def _row(value: Any, line: int, above: dict[str, str] | None = None) -> Row:
    """Convert an object, a list or a comma-separated string to a row.

    `above` holds the scalars of the enclosing objects, which become further columns.
    """
    if type(value) is _Object:
        values = _flatten(value, "", {})
        values = above | values if above else values
        return Row(tuple(values), list(values.values()), line)
    texts = value if type(value) is list else str(value).split(",")
    own = ["" if t is None else str(t).strip() for t in texts]
    above = above or {}
    return Row((*numbered_headers(len(own)), *above), [*own, *above.values()], line)


def _key_of_rows(first: Any, start: str, missing_fields: MissingFields) -> str | None:
    """Return the key of the lists that hold the rows, or None if each top-level object is a row.

    A key that a dialect declares is preferred. Otherwise a list is chosen if its objects have the
    required fields and the enclosing object does not.
    """
    declared = (d.under for d in dialects().values() if d.under and f'"{d.under}"' in start)
    if key := next(declared, None):
        return key
    whole = _row(first, 0).headers
    if not missing_fields(tuple(h for h in whole if "." not in h), ()):
        return None
    for key, inner, above in _lists(first, {}):
        if (
            inner
            and type(inner[0]) is _Object
            and not missing_fields(*_row(inner[0], 0, above)[:2])
        ):
            outside = tuple(header for header in whole if f".{key}." not in f".{header}")
            if missing_fields(outside, ()):
                return key
    return None


def rows_of(
    text: IO[str], start: str, out: TraceBuilder, missing_fields: MissingFields
) -> Iterator[Row]:
    """Yield the rows of a JSON file. `start` is the beginning of the file's text."""
    values = _values(text, out)
    if (first := next(values, None)) is None:
        return
    line = first[1]
    found = False
    try:
        under = out.options.under or _key_of_rows(first[0], start, missing_fields)
        for value, line in itertools.chain([first], values):
            if not under:
                if not _is_index_line(value):
                    yield _row(value, line)
                continue
            for key, inner, above in _lists(value, {}):
                if key == under or under.endswith(f".{key}"):
                    found = True
                    yield from (_row(each, line, above) for each in inner)
    except _PathTooLongError:
        cause = f"a path of nested keys is over the limit of {MAX_PATH:,} characters"
        raise InputError(f"{out.name}, line {line}: {cause}") from None
    if under and not found:
        raise NotTrafficError(f"{out.name}: read.under: no list has the key {under!r}")


def _is_index_line(value: Any) -> bool:
    """Return whether a value is the action line before each row of an Elasticsearch bulk file."""
    return type(value) is _Object and len(value) == 1 and value[0][0] in ("index", "create")
