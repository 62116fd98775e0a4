"""Compiles BMv2's JSON into one Python function.

Compilation happens once, when the pipeline is loaded. Each P4 field becomes a local variable. Each
parser state and each node of a control becomes an `if` block. The nodes are in topological order,
so a packet passes through the function from top to bottom.
"""

import graphlib
from collections.abc import Callable, Iterator, Mapping

from flowbed.embedded import parsing
from flowbed.embedded.actions import DROP_PORT, Actions, meter_cost
from flowbed.embedded.expressions import Expressions, Json, UnsupportedError, concatenate
from flowbed.embedded.hashing import calculation_source
from flowbed.embedded.parsing import indent
from flowbed.embedded.state import MatchEntry, initial_state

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
        self,
        program: Json,
        start_s: float = 0.0,
        on_lookup: Mapping[str, OnLookup] | None = None,
        log: Callable[[str], None] = lambda _: None,
    ) -> None:
        """`start_s` is the time at which the switch started, from which its timestamps count.

        `on_lookup` has a callback for each table whose lookups are to be reported, by table name.
        `log` receives the text of each `log_msg`.
        """
        for section, what in _SECTIONS.items():
            if program.get(section):
                raise UnsupportedError(what)
        self._names = Expressions(program)
        self.state = initial_state(program, self._names)
        self.tables = {t["name"]: t for p in program["pipelines"] for t in p["tables"]}
        self._json = program
        self._on_lookup = on_lookup or {}
        self._action_source = Actions(program, self._names, self.state, log).source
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
            yield f"if {valid} and {self._condition(checksum)}:"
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
        fields = []
        for part in table["key"]:
            field = {"type": "field", "value": part["target"]}
            bits = self._names.bits(field)
            masked = f"({bits} & {int(part['mask'], 16)})" if part["mask"] else bits
            fields.append((masked, self._names.width(field)))
        key = concatenate(fields)
        values = "".join(f"{value}, " for value, _ in fields)
        yield f"entry = {state}." + (f"lookup({key}, length, now_s)" if table["key"] else "default")
        if callback := self._on_lookup.get(table["name"]):
            yield f"{self._names.bind(callback)}(({values}), entry, entry is not {state}.default)"
        for array in self._json["meter_arrays"]:
            # A hit runs the entry's direct meter, whether or not the action reads the meter.
            if array["is_direct"] and array["binding"] == table["name"]:
                colour = f"(entry.meter.colour({meter_cost(array)}, now_s) if entry.meter else 0)"
                target = {"type": "field", "value": array["result_target"]}
                yield f"if entry is not {state}.default: {self._names.assign(target, colour)}"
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
            lines += self._action_source(action)
            yield f"{'elif' if i else 'if'} entry.action == {int(action['id'])}:"
            yield from indent(lines)
