"""Translates the fields and expressions of BMv2's JSON into Python source.

No text from the JSON reaches the source, only numbers and names that are generated here. A program
that is sent to the switch therefore cannot run arbitrary code.

For header number N, the generated variables are `vN` for its validity, `rN` for its raw bytes and
`fN_I` for its field number I.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

Json = Any

_BINARY = {op: op for op in ("+", "-", "*", "&", "|", "^", ">>", "==", "!=", "<", "<=", ">", ">=")}
_BINARY |= {"and": "and", "or": "or"}
_UNARY = {"not": "(not {})", "~": "(~{})", "-": "(-{})", "d2b": "({} != 0)", "b2d": "int({})"}
_STANDARD_FIELDS = {
    "ingress_port", "egress_spec", "egress_port", "instance_type", "packet_length",
    "parser_error", "checksum_error", "ingress_global_timestamp",
}  # fmt: skip
_ZERO_FIELDS = {"mcast_grp": "multicast", "egress_rid": "multicast", "priority": "priority queues"}
"""Standard metadata that a program may read but not write, with the feature that it selects."""
_MAX_SHIFT = 1 << 16


class UnsupportedError(Exception):
    """The program uses a P4 feature that the embedded switch does not implement."""

    def __init__(self, what: str) -> None:
        super().__init__(f"the embedded switch does not support {what}")


def concatenate(fields: Sequence[tuple[str, int]]) -> str:
    """Return an expression that joins fields into one integer, given their sources and widths."""
    shift = sum(width for _, width in fields)
    terms = []
    for source, width in fields:
        shift -= width
        terms.append(f"{source} << {shift}" if shift else source)
    return f"({' | '.join(terms) or 0})"


def _wrap(value: int, width: int) -> int:
    """Return the signed number that has the same lowest `width` bits as `value`."""
    sign = 1 << width - 1
    return (value + sign) % (2 * sign) - sign


def _store_signed(value: int, width: int) -> int:
    """Return what a signed field holds after `value` is assigned to it.

    BMv2 does not wrap a value that fits the width as an unsigned number. A negative number that
    was read from a register therefore compares as a large positive number.
    """
    return value if 0 <= value < 1 << width else _wrap(value, width)


_CASTS = {
    "two_comp_mod": _wrap,
    "sat_cast": lambda value, width: max(-1 << width - 1, min(value, (1 << width - 1) - 1)),
    "usat_cast": lambda value, width: max(0, min(value, (1 << width) - 1)),
}


@dataclass
class Header:
    """One header or metadata instance of the program."""

    number: int
    fields: dict[str, int]
    """The width of each field in bits. A varbit field at the end is left out."""
    max_bytes: int | None
    """The header's greatest length if it has a varbit field, and otherwise None."""
    signed: set[str]
    """The names of the fields of type int<N>."""
    is_metadata: bool
    changed: bool = False
    """Whether the program writes to the header. If not, the deparser emits the original bytes."""

    @property
    def bits(self) -> int:
        return sum(self.fields.values())

    def variable(self, field: str) -> str:
        """Return the name of the generated variable that holds a field."""
        return f"f{self.number}_{list(self.fields).index(field)}"


class Expressions:
    """Generates the source of operands and assignments, and records which fields they use."""

    def __init__(self, program: Json) -> None:
        types = {t["name"]: t for t in program["header_types"]}
        self.headers: dict[str, Header] = {}
        by_id = {}
        for number, header in enumerate(program["headers"]):
            kind = types[header["header_type"]]
            signed = {field[0] for field in kind["fields"] if len(field) > 2 and field[2]}
            if any(field[1] == "*" for field in kind["fields"][:-1]):
                raise UnsupportedError("a varbit field before the end of its header")
            fields = {field[0]: int(field[1]) for field in kind["fields"] if field[1] != "*"}
            limit = int(kind["max_length"]) if len(fields) < len(kind["fields"]) else None
            by_id[header["id"]] = Header(number, fields, limit, signed, bool(header["metadata"]))
            self.headers[header["name"]] = by_id[header["id"]]
        self.stacks = {
            stack["name"]: (f"n{i}", [by_id[h] for h in stack["header_ids"]])
            for i, stack in enumerate(program.get("header_stacks", ()))
        }
        """Maps each header stack's name to a pair: its size variable and its list of headers."""
        self.used: set[str] = set()
        """The variables that the generated source uses. The parser extracts only these."""
        self.globals: dict[str, Any] = {}
        """The global variables of the generated source."""

    def bind(self, value: object) -> str:
        """Make a value available to the generated source, and return its name there."""
        name = f"g{len(self.globals)}"
        self.globals[name] = value
        return name

    def field(self, header: str, name: str) -> str:
        """Return the variable for the field `name` of the header that is called `header`."""
        if header == "standard_metadata" and name not in (*_STANDARD_FIELDS, *_ZERO_FIELDS):
            raise UnsupportedError(f"standard_metadata.{name}")
        return self.member(self.headers[header], name)

    def member(self, header: Header, name: str) -> str:
        """Return the variable for a header's field or validity, and mark a field as used."""
        if name == "$valid$":
            return f"v{header.number}"
        if name not in header.fields:
            raise UnsupportedError(f"using the value of the varbit field {name}")
        self.used.add(header.variable(name))
        return header.variable(name)

    def width(self, operand: Json) -> int:
        """Return the width of an operand in bits."""
        kind = operand["type"]
        value = operand["value"]
        if kind == "lookahead":
            return int(value[1])
        if kind == "hexstr":
            return int(operand["bitwidth"])
        if kind not in ("field", "stack_field"):
            raise UnsupportedError(f"a {kind} in a list of fields")
        header = self.stacks[value[0]][1][0] if kind == "stack_field" else self.headers[value[0]]
        return 1 if value[1] == "$valid$" else header.fields[value[1]]

    def is_varbit(self, operand: Json) -> bool:
        if operand["type"] != "field":
            return False
        header, name = operand["value"]
        return name != "$valid$" and name not in self.headers[header].fields

    def is_signed(self, operand: Json) -> bool:
        value = operand["value"]
        return operand["type"] == "field" and value[1] in self.headers[value[0]].signed

    def bits(self, operand: Json) -> str:
        """Return an expression for an operand's bits, as an unsigned number."""
        if self.is_signed(operand) or operand["type"] == "hexstr":
            return f"({self.value(operand)} & {(1 << self.width(operand)) - 1})"
        return self.value(operand)

    def assign(self, target: Json, source: str) -> str:
        """Return a statement that assigns `source` to a field, truncated to the field's width."""
        if target["type"] != "field":
            self.value(target)  # This raises a more exact error for a computed header.
            raise UnsupportedError(f"assigning to a {target['type']}")
        header, name = target["value"]
        if header == "standard_metadata" and name in _ZERO_FIELDS:
            raise UnsupportedError(f"{_ZERO_FIELDS[name]} (standard_metadata.{name})")
        if name not in self.headers[header].fields:
            raise UnsupportedError(f"assigning to {header}.{name}")
        self.headers[header].changed = True
        if self.is_signed(target):
            stored = f"{self.bind(_store_signed)}({source}, {self.width(target)})"
            return f"{self.field(*target['value'])} = {stored}"
        return f"{self.field(*target['value'])} = {source} & {(1 << self.width(target)) - 1}"

    def value(self, operand: Json) -> str:
        """Return a Python expression for an operand."""
        kind = operand["type"]
        value = operand["value"]
        if kind == "field":
            return self.field(*value)
        if kind == "hexstr":
            return f"({int(value, 16)})"
        if kind == "bool":
            return str(bool(value))
        if kind in ("runtime_data", "local"):
            return f"entry.data[{int(value)}]"
        if kind == "stack_field":
            count, headers = self.stacks[value[0]]
            return f"last({count}, {', '.join(self.member(h, value[1]) for h in headers)})"
        if kind == "lookahead":
            return f"peek(data, at, {int(value[0])}, {int(value[1])})"
        if kind == "expression":
            return self.value(value) if "type" in value else self._operation(value)
        raise UnsupportedError(f"operands of type {kind}")

    def _operation(self, node: Json) -> str:
        op = node["op"]
        if op in ("access_field", "dereference_header_stack"):
            raise UnsupportedError("a header stack's index that is computed at run time")
        if op == "valid" and node["right"]["type"] == "header":
            return f"v{self.headers[node['right']['value']].number}"
        if op in _UNARY and node["left"] is None:
            return _UNARY[op].format(self.value(node["right"]))
        if op not in (*_BINARY, *_CASTS, "<<", "?"):
            raise UnsupportedError(f"the operator {op}")
        left = self.value(node["left"])
        right = self.value(node["right"])
        if op == "?":
            return f"({left} if {self.value(node['cond'])} else {right})"
        if op in _CASTS:
            return f"{self.bind(_CASTS[op])}({left}, {right})"
        if op == "<<":
            return f"({left} << min({right}, {_MAX_SHIFT}))"
        return f"({left} {_BINARY[op]} {right})"
