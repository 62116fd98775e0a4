"""Reads text as editors and spreadsheets save it, parses YAML and JSON, and writes files safely."""

import codecs
import json
import os
import re
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

import yaml

from controlplane.errors import InputError

MAX_BYTES = 32 << 20
MAX_VALUES = 1_000_000
"""The limit on the values in a YAML or JSON document, with its aliases expanded."""
MAX_DEPTH = 32

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def encoding_of(head: bytes) -> str:
    """Detect a file's encoding from its byte-order mark, or from the zero bytes of UTF-16."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return encoding
    even = head[:64:2]
    odd = head[1:64:2]
    if len(odd) > 1 and odd.count(0) > len(odd) * 0.8 and 0 not in even:
        return "utf-16-le"
    if len(odd) > 1 and even.count(0) > len(even) * 0.8 and 0 not in odd:
        return "utf-16-be"
    return "utf-8"


def read_text(path: Path, *, lenient: bool = False) -> str:
    """Return a file's text, with plain newlines and without a byte-order mark.

    With `lenient`, bytes that cannot be decoded are replaced instead of refused. Use it for formats
    whose data is all ASCII.
    """
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > MAX_BYTES:
        raise InputError(f"{path}: larger than the limit of {MAX_BYTES >> 20} MiB")
    try:
        text = data.decode(encoding_of(data), "replace" if lenient else "strict")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise InputError(f"{path}, line {line}: not UTF-8 text; save it as UTF-8") from None
    return re.sub(r"(?<!\r)\r++\n", "\n", text).replace("\r", "\n").lstrip("\ufeff").rstrip("\x1a")


def content_lines(path: Path, whole: str | None = None) -> Iterator[tuple[str, str]]:
    """Yield the location and the text of each line that is neither empty nor a comment.

    `whole` is the file's text if the caller has already read it. A pipe can be read only once.
    """
    whole = read_text(path, lenient=True) if whole is None else whole
    for number, line in enumerate(whole.split("\n"), 1):
        if text := line.partition("#")[0].strip():
            yield f"{path}, line {number}", text


class _Loader(yaml.SafeLoader):
    """A YAML loader that refuses repeated keys and deep nesting.

    It reads numbers as YAML 1.2 does, so `010` is ten and `1e3` is a number.
    """

    _depth = 0

    def compose_node(self, parent: Any, index: Any) -> Any:
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise yaml.MarkedYAMLError(problem="nested too deeply", problem_mark=self.get_mark())
        node = super().compose_node(parent, index)
        self._depth -= 1
        return node

    def construct_mapping(self, node: yaml.MappingNode, deep: bool = False) -> dict[Hashable, Any]:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str):
                if key.value in seen:
                    problem = f"{key.value!r} is given twice"
                    raise yaml.MarkedYAMLError(problem=problem, problem_mark=key.start_mark)
                seen.add(key.value)
        return super().construct_mapping(node, deep)


_TAG = "tag:yaml.org,2002:"
_Loader.yaml_implicit_resolvers = {
    first: [r for r in resolvers if r[0] not in (f"{_TAG}int", f"{_TAG}float", f"{_TAG}timestamp")]
    for first, resolvers in yaml.SafeLoader.yaml_implicit_resolvers.items()
}
for _tag, _pattern in (
    ("int", r"[-+]?(\d[\d_]*|0x[\da-fA-F]+)$"),
    ("float", r"[-+]?(\d++\.?\d*+|\.\d++)([eE][-+]?\d+)?$"),
):
    _Loader.add_implicit_resolver(_TAG + _tag, re.compile(_pattern), list("-+.0123456789"))
_Loader.add_constructor(f"{_TAG}int", lambda _, n: int(n.value, 16 if "x" in n.value else 10))


def _unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Build a JSON object, and refuse repeated keys."""
    mapping = dict(pairs)
    if len(mapping) < len(pairs):
        raise ValueError("a key is repeated")  # The YAML parser then reports the line.
    return mapping


def _tab_in(text: str, error: yaml.MarkedYAMLError) -> str | None:
    """Return a clearer message if a tab caused the YAML error, and otherwise None."""
    line = text.split("\n")[error.problem_mark.line :][:1] if error.problem_mark else []
    if not line or text.lstrip().startswith("{"):
        return None
    if re.match(r"[ -]*\t", line[0]):
        return "the line is indented with a tab, which YAML does not allow; use spaces"
    return "YAML allows no tab here; use a space" if "'\\t'" in str(error.problem) else None


def parse_document(text: str, place: str) -> Any:
    """Parse YAML or JSON within the limits on size and depth.

    JSON may be indented with tabs, although YAML may not. Error messages start with `place`.
    """
    try:
        try:
            document = json.loads(text, object_pairs_hook=_unique)
        except (ValueError, RecursionError):
            braced = text.lstrip().startswith("{")
            document = yaml.load(text.replace("\t", " ") if braced else text, _Loader)
    except yaml.MarkedYAMLError as error:
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"{place}{line}: {_tab_in(text, error) or error.problem}") from None
    except (yaml.YAMLError, ValueError, TypeError, LookupError, AttributeError) as error:
        raise InputError(f"{place}: not YAML: {str(error).splitlines()[0]}") from None
    level = [document]
    count = 0
    for _ in range(MAX_DEPTH):
        containers = [
            v.values() if isinstance(v, dict) else v for v in level if isinstance(v, (dict, list))
        ]
        if (count := count + sum(map(len, containers))) > MAX_VALUES:
            raise InputError(f"{place}: more than the limit of {MAX_VALUES:,} values")
        level = [value for container in containers for value in container]
    if level:
        raise InputError(f"{place}: nested too deeply")
    return document


def line_of(text: str, keys: tuple[str | int, ...]) -> int | None:
    """Return the line of the value at the path `keys` in a YAML document.

    If that value is absent, return the line of the nearest value that would contain it.
    """
    try:
        node = yaml.compose(text, _Loader)
        line = None
    except yaml.YAMLError:
        return None
    for key in keys:
        if isinstance(node, yaml.MappingNode):
            for name, value in node.value:
                if name.value == key:
                    node = value
                    line = name.start_mark.line + 1
                    break
        elif isinstance(node, yaml.SequenceNode) and isinstance(key, int) and key < len(node.value):
            node = node.value[key]
            line = node.start_mark.line + 1
    return line


def write_atomically(path: Path, data: str | bytes) -> None:
    """Replace a file so that readers never see it half written, even if the writer is killed."""
    if path.is_dir():
        raise InputError(f"{path}: this is a folder; name a file")
    temporary = path.with_name(f".{path.name}.{os.getpid()}")
    try:
        temporary.write_bytes(data.encode() if isinstance(data, str) else data)
        temporary.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write: {error.strerror}") from None
    finally:
        if os.path.lexists(temporary):
            temporary.unlink()


def make_folder(path: Path) -> None:
    """Create an output folder, and check that it is writable.

    Call this before a run, so that no result is lost to a folder that cannot be written.
    """
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot make the folder: {error.strerror}") from None
    if not os.access(path, os.W_OK):
        raise InputError(f"{path}: the folder is not writable")
