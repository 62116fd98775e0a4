"""Compiles BMv2's JSON into one Python function, and holds the state on which it works.

Compilation happens once, when the pipeline is loaded. Each P4 field becomes a local variable. Each
parser state and each node of a control becomes an `if` block. The nodes are in topological order,
so a packet passes through the function from top to bottom.
"""

import graphlib
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field

from flowbed.bmv2 import Meter
from flowbed.embedded import parsing
from flowbed.embedded.expressions import Expressions, Json, UnsupportedError
from flowbed.embedded.hashing import calculation_source
from flowbed.embedded.parsing import indent
from flowbed.embedded.tables import MatchEntry, MatchTable


@dataclass
class ProgramState:
    """The tables, registers, counters, meters and digests of a running program."""

    tables: dict[str, MatchTable] = field(default_factory=dict)
    registers: dict[str, list[int]] = field(default_factory=dict)
    counters: dict[str, list[list[int]]] = field(default_factory=dict)
    """Each element of a counter is a list of its packets and its bytes."""
    meters: dict[str, list[Meter | None]] = field(default_factory=dict)
    digests: list[tuple[str, tuple[int, ...]]] = field(default_factory=list)
    """The digests that the program has generated and the device has not yet taken."""


DROP_PORT = 511

_SECTIONS = {
    "extern_instances": "externs",
    "header_unions": "header unions",
    "parse_vsets": "parser value sets",
}
_NOT_IN_EGRESS = ("generate_digest",)

Process = Callable[[bytes, int, float], tuple[int, bytes] | None]
"""A function that takes a packet, its ingress port and the time. It returns the egress port and the
new packet, or None if the packet is dropped.
"""
OnLookup = Callable[[tuple[int, ...], MatchEntry, bool], None]
"""A function that takes the fields of a lookup's key, the entry found, and whether it was a hit."""


class Program:
    """A compiled program. Its `process` function runs one packet through the pipeline."""

    def __init__(
        self, program: Json, start_s: float = 0.0, on_lookup: Mapping[str, OnLookup] | None = None
    ) -> None:
        """`start_s` is the time at which the switch started, from which its timestamps count.

        `on_lookup` has a callback for each table whose lookups are to be reported, by table name.
        """
        for section, what in _SECTIONS.items():
            if program.get(section):
                raise UnsupportedError(what)
        self.state = _initial_state(program)
        self.tables = {t["name"]: t for p in program["pipelines"] for t in p["tables"]}
        self._json = program
        self._on_lookup = on_lookup or {}
        self._names = Expressions(program)
        self._actions = {action["id"]: action for action in program["actions"]}
        self._calculations = {each["name"]: each for each in program["calculations"]}
        self._names.globals |= {
            "start_s": start_s,
            "errors": dict(program["errors"]),
            "ParseError": parsing.ParseError,
            "last": parsing.last,
            "peek": parsing.peek,
            "from_bytes": int.from_bytes,
        }
        list(self._body())  # The first pass only discovers which fields the program uses.
        body = list(self._body())
        names = self._names
        zeroed = [*sorted(names.used), *(count for count, _ in names.stacks.values())]
        zeroed += [f"v{header.number}" for header in names.headers.values()]
        source = [
            "def process(data, port, now_s):",
            f"    {' = '.join(zeroed)} = at = 0",
            f"    {' = '.join(f'r{h.number}' for h in names.headers.values())} = b''",
            *indent(body),
        ]
        exec(compile("\n".join(source), "<pipeline>", "exec"), names.globals)
        self.process: Process = names.globals["process"]

    def _body(self) -> Iterator[str]:
        """Yield the source of the parser, ingress, egress and deparser."""

        def std(name: str) -> str:
            return self._names.field("standard_metadata", name)

        controls = {pipeline["name"]: pipeline for pipeline in self._json["pipelines"]}
        yield f"{std('ingress_port')} = port; {std('packet_length')} = length = len(data)"
        yield f"{std('ingress_global_timestamp')} = int((now_s - start_s) * 1e6) & {(1 << 48) - 1}"
        yield "digest = None; grown = 0"
        yield from parsing.parser_source(self._json["parsers"][0], self._names)
        for checksum in self._checksums("verify"):
            target = {"type": "field", "value": checksum["target"]}
            header = self._names.headers[checksum["target"][0]]
            valid = "True" if header.is_metadata else f"v{header.number}"
            yield f"if {valid} and not {std('parser_error')} and {self._condition(checksum)}:"
            yield from indent(self._calculation(checksum["calculation"]))
            yield f"    if hashed != {self._names.bits(target)}: {std('checksum_error')} = 1"
        yield from self._control(controls["ingress"])
        yield f"if digest: {self._names.bind(self.state.digests)}.append(digest())"
        yield f"port = {std('egress_port')} = {std('egress_spec')}"
        yield f"if port == {DROP_PORT}: return None"
        yield f"{std('egress_spec')} = 0; {std('packet_length')} = length + grown"
        yield from self._control(controls["egress"])
        yield f"if {std('egress_spec')} == {DROP_PORT}: return None"
        for checksum in self._checksums("update"):
            target = {"type": "field", "value": checksum["target"]}
            yield f"if {self._condition(checksum)}:"
            yield from indent(self._calculation(checksum["calculation"]))
            yield f"    {self._names.assign(target, 'hashed')}"
        yield from parsing.deparser_source(self._json["deparsers"][0], self._names)
        yield "return port, out + data[at:]"

    def _checksums(self, use: str) -> Iterator[Json]:
        """Yield the checksums whose `use` is "verify", or those whose `use` is "update"."""
        for checksum in self._json["checksums"]:
            if checksum["type"] != "generic":
                raise UnsupportedError(f"checksums of type {checksum['type']}")
            if checksum.get(use, True):
                yield checksum

    def _condition(self, checksum: Json) -> str:
        return self._names.value(checksum["if_cond"]) if checksum.get("if_cond") else "True"

    def _calculation(self, name: str) -> Iterator[str]:
        return calculation_source(self._calculations[name], self._names)

    def _control(self, control: Json) -> Iterator[str]:
        """Yield the source of a control. The variable `node` holds the next node to execute."""
        if control.get("action_profiles"):
            raise UnsupportedError("action profiles and selectors")
        tables = {table["name"]: table for table in control["tables"]}
        conditionals = {node["name"]: node for node in control["conditionals"]}
        successors = {
            name: [*t["next_tables"].values(), t["base_default_next"]] for name, t in tables.items()
        }
        successors |= {name: [c["true_next"], c["false_next"]] for name, c in conditionals.items()}
        order = [name for name in graphlib.TopologicalSorter(successors).static_order() if name]
        number: dict[str | None, int] = {name: i for i, name in enumerate(order)} | {None: -1}
        yield f"node = {number[control['init_table']]}"
        for name in reversed(order):
            yield f"if node == {number[name]}:"
            if node := conditionals.get(name):
                yes = number[node["true_next"]]
                no = number[node["false_next"]]
                yield f"    node = {yes} if {self._names.value(node['expression'])} else {no}"
            else:
                yield from indent(self._table(tables[name], number, control["name"]))

    def _table(self, table: Json, number: dict[str | None, int], control: str) -> Iterator[str]:
        """Yield the source that looks up a table, runs the action and chooses the next node."""
        state = self._names.bind(self.state.tables[table["name"]])
        next_tables = table["next_tables"]
        key = "0"
        values = ""
        for part in table["key"]:
            field = {"type": "field", "value": part["target"]}
            value = self._names.value(field) + (
                f" & {int(part['mask'], 16)}" if part["mask"] else ""
            )
            key = f"({key} << {self._names.width(field)} | {value})"
            values += f"{value}, "
        yield f"entry = {state}." + (f"lookup({key}, length, now_s)" if table["key"] else "default")
        if callback := self._on_lookup.get(table["name"]):
            yield f"{self._names.bind(callback)}(({values}), entry, entry is not {state}.default)"
        if "__HIT__" in next_tables or "__MISS__" in next_tables:
            hit, miss = (
                next_tables.get(k, table["base_default_next"]) for k in ("__HIT__", "__MISS__")
            )
            yield f"node = {number[miss]} if entry is {state}.default else {number[hit]}"
        for i, action in enumerate(self._actions[a] for a in table["action_ids"]):
            lines = (
                [f"node = {number[next_tables[action['name']]]}"]
                if action["name"] in next_tables
                else []
            )
            for primitive in action["primitives"]:
                if control == "egress" and primitive["op"] in _NOT_IN_EGRESS:
                    raise UnsupportedError(f"{primitive['op']} in egress")
                lines += self._primitive(primitive["op"], primitive["parameters"])
            yield f"{'elif' if i else 'if'} entry.action == {int(action['id'])}:"
            yield from indent(lines)

    def _primitive(self, op: str, args: Json) -> Iterator[str]:
        """Yield the source of one primitive of an action."""
        names = self._names
        state = self.state
        if op == "assign":
            yield names.assign(args[0], names.value(args[1]))
        elif op == "mark_to_drop":
            yield f"{names.field('standard_metadata', 'egress_spec')} = {DROP_PORT}"
        elif op == "modify_field_with_hash_based_offset":
            yield from self._calculation(args[2]["value"])
            base, size = (f"({names.value(args[i])} & {(1 << 64) - 1})" for i in (1, 3))
            yield names.assign(args[0], f"(hashed % ({size} or 1) + {base} & {(1 << 64) - 1})")
        elif op == "exit":
            yield "node = -1"
        elif op in ("add_header", "remove_header", "assign_header"):
            yield from self._header_primitive(op, args)
        elif op == "generate_digest":
            learn = next(
                i for i in self._json["learn_lists"] if i["id"] == int(args[1]["value"], 16)
            )
            # BMv2 reads the fields at the end of ingress, not here.
            fields = "".join(f"{names.value(element)}, " for element in learn["elements"])
            yield f"digest = lambda: ({self._names.bind(learn['name'])}, ({fields}))"
        elif op == "register_read":
            elements = state.registers[args[1]["value"]]
            yield f"if (i := {names.value(args[2])}) < {len(elements)}:"
            yield f"    {names.assign(args[0], f'{self._names.bind(elements)}[i]')}"
        elif op == "register_write":
            elements = state.registers[args[0]["value"]]
            mask = (1 << int(self._array("register", args[0])["bitwidth"])) - 1
            yield f"if (i := {names.value(args[1])}) < {len(elements)}:"
            yield f"    {self._names.bind(elements)}[i] = {names.value(args[2])} & {mask}"
        elif op == "count":
            counters = state.counters[args[0]["value"]]
            yield f"if (i := {names.value(args[1])}) < {len(counters)}:"
            yield f"    cell = {self._names.bind(counters)}[i]; cell[0] += 1; cell[1] += length"
        elif op == "execute_meter":
            meters = state.meters[args[0]["value"]]
            cost = "1" if self._array("meter", args[0])["type"] == "packets" else "length"
            yield f"if (i := {names.value(args[1])}) < {len(meters)}:"
            yield f"    meter = {self._names.bind(meters)}[i]"
            yield f"    {names.assign(args[2], f'(meter.colour({cost}, now_s) if meter else 0)')}"
        else:
            raise UnsupportedError(f"the primitive {op}")

    def _array(self, kind: str, operand: Json) -> Json:
        """Return the JSON definition of the register or meter array that an operand names."""
        return next(a for a in self._json[f"{kind}_arrays"] if a["name"] == operand["value"])

    def _header_primitive(self, op: str, args: Json) -> Iterator[str]:
        """Yield the source that adds, removes or copies a header."""
        names = self._names
        if any(arg["type"] != "header" for arg in args):
            raise UnsupportedError(f"{op} on a computed header")
        header = names.headers[args[0]["value"]]
        n = header.number
        size = header.bits // 8
        if op == "remove_header":
            yield f"if v{n}: grown -= {size} + len(r{n}[{size}:]); v{n} = 0"
            return
        header.changed = True
        fields = [names.member(header, name) for name in header.fields]
        if op == "add_header":
            zero = " = ".join([*fields, "i"])
            yield f"if not v{n}: {zero} = 0; v{n} = 1; r{n} = b''; grown += {size}"
        else:
            source = names.headers[args[1]["value"]]
            yield f"v{n} = v{source.number}; r{n} = r{source.number}"
            for target, name in zip(fields, source.fields, strict=True):
                yield f"{target} = {names.member(source, name)}"


def _initial_state(program: Json) -> ProgramState:
    """Return the initial state. Raises UnsupportedError for an unsupported table or meter."""
    state = ProgramState()
    for table in (t for pipeline in program["pipelines"] for t in pipeline["tables"]):
        if table.get("entries"):
            raise UnsupportedError(f"const entries (table {table['name']})")
        for part in table["key"]:
            if part["match_type"] not in ("exact", "lpm", "ternary"):
                raise UnsupportedError(f"{part['match_type']} matches (table {table['name']})")
        default = table["default_entry"]
        data = tuple(int(value, 16) for value in default["action_data"])
        state.tables[table["name"]] = MatchTable(
            table["max_size"], MatchEntry(default["action_id"], data)
        )
    for array in program["register_arrays"]:
        state.registers[array["name"]] = [0] * array["size"]
    for array in program["counter_arrays"]:
        if not array["is_direct"]:
            state.counters[array["name"]] = [[0, 0] for _ in range(array["size"])]
    for array in program["meter_arrays"]:
        if array["is_direct"]:
            raise UnsupportedError("direct meters")
        state.meters[array["name"]] = [None] * array["size"]
    return state
