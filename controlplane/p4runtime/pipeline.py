"""Loads the compiled P4 program, and finds the parts of it that the controller uses.

Fields are found by their names in the P4Info. A user may therefore reorder the fields of a header,
a digest, a table key or an action, and may add fields to any of these except a table key. The
controller ignores added fields in the messages that it receives, and sets them to 0 in the messages
that it sends.
"""

import hashlib
import json
import runpy
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from finsy.proto import p4i, p4r
from google.protobuf import text_format

from controlplane.errors import InputError, suggest
from controlplane.flow import FLOW_BYTES

_FIVE_TUPLE = "src dst protocol src_port dst_port"
_HEADERS = {
    "packet_in": "report port flow tos tcp_flags flow_entries acl_entries active_entries time_us",
    "packet_out": "command port flow_entries acl_entries",
}
_TABLES = {
    "flows": f"port label {_FIVE_TUPLE}",
    "wildcards": f"label {_FIVE_TUPLE}",
    "acl": _FIVE_TUPLE,
    "paths": "dst",
    "timers": "slot",
}
_ACTIONS = {
    "forward": "port slot elephant",
    "discard": "slot",
    "by_five_tuple": "label",
    "by_wildcard": "label",
    "by_mask": f"label {_FIVE_TUPLE}",
    "permit": "",
    "deny": "",
    "NoAction": "",
}
_DIGEST = "closed_t"
_DIGEST_FIELDS = "port label flow"

T = TypeVar("T")


def canonical(number: int) -> bytes:
    """Return a number as P4Runtime's canonical byte string: big-endian, without leading zeros."""
    return number.to_bytes((number.bit_length() + 7) // 8 or 1)


class FieldIds(NamedTuple):
    """The ids of a header, table, action or digest of the P4 program, and of its fields."""

    id: int
    used: list[int]
    """The ids of the fields that the controller uses, in the order given in `_HEADERS`, `_TABLES`,
    `_ACTIONS` or `_DIGEST_FIELDS`.
    """
    added: list[int]
    """The ids of the other fields."""


def _find(items: Mapping[str, T], name: str, owner: str, kind: str) -> T:
    if name not in items:
        raise InputError(
            f"the P4Info's {owner} has no {kind} {name!r}, which the controller needs; "
            f"{suggest(name, items)}"
        )
    return items[name]


def _fields(
    owner: str, owner_id: int, names: str, found: Mapping[str, tuple[int, int]]
) -> FieldIds:
    """Separate the fields that the controller uses, `names`, from those that a user added.

    `found` maps the name of each field in the P4Info to the field's id and bit width.
    """
    used = [_find(found, name, owner, "field")[0] for name in names.split()]
    if "flow" in names.split() and (width := found["flow"][1]) != 8 * FLOW_BYTES:
        raise InputError(
            f"field 'flow' of the P4Info's {owner} has {width} bits, but the controller's "
            f"five-tuple has {8 * FLOW_BYTES}; put other data in a field of its own"
        )
    return FieldIds(owner_id, used, [number for number, _ in found.values() if number not in used])


class P4Layout:
    """The P4Info ids of everything that the controller uses.

    The constructor raises InputError, naming the field, if the controller cannot drive the program.
    """

    def __init__(self, p4info: p4i.P4Info) -> None:
        self.headers = {name: _header(p4info, name) for name in _HEADERS}
        self.tables = {name: _table(p4info, name) for name in _TABLES}
        self.actions = {name: _action(p4info, name) for name in _ACTIONS}
        _check_digest_fields(p4info)
        self.closed_digest = _digest(p4info)
        """A digest's fields have no ids, so they are identified by their positions."""
        counters = {counter.preamble.name: counter.preamble.id for counter in p4info.counters}
        self.counter_ids = {
            name: _find(counters, name, "program", "counter") for name in ("drops", "arrivals")
        }
        meters = {meter.preamble.name: meter.preamble.id for meter in p4info.meters}
        self.miss_meter_id = _find(meters, "miss_meter", "program", "meter")
        self.packet_in_meter_id = _find(meters, "packet_in_meter", "program", "meter")


def _header(p4info: p4i.P4Info, name: str) -> FieldIds:
    headers = {header.preamble.name: header for header in p4info.controller_packet_metadata}
    header = _find(headers, name, "program", "controller header")
    found = {field.name: (field.id, field.bitwidth) for field in header.metadata}
    return _fields(f"header {name}", header.preamble.id, _HEADERS[name], found)


def _table(p4info: p4i.P4Info, name: str) -> FieldIds:
    table = _find({each.preamble.name: each for each in p4info.tables}, name, "program", "table")
    found = {field.name: (field.id, field.bitwidth) for field in table.match_fields}
    key = _fields(f"table {name}", table.preamble.id, _TABLES[name], found)
    if added := [field.name for field in table.match_fields if field.id in key.added]:
        raise InputError(
            f"the P4Info's table {name} also matches on {', '.join(added)}, for which the "
            "controller has no value; match on other fields in a table of your own"
        )
    return key


def _action(p4info: p4i.P4Info, name: str) -> FieldIds:
    action = _find({each.preamble.name: each for each in p4info.actions}, name, "program", "action")
    found = {param.name: (param.id, param.bitwidth) for param in action.params}
    return _fields(f"action {name}", action.preamble.id, _ACTIONS[name], found)


def _check_digest_fields(p4info: p4i.P4Info) -> None:
    """Raise InputError for a digest field that is not a bit<N>, which BMv2 would not load."""
    for digest in p4info.digests:
        struct = p4info.type_info.structs.get(digest.type_spec.struct.name)
        for member in struct.members if struct else ():
            if not member.type_spec.bitstring.HasField("bit"):
                raise InputError(
                    f"field {member.name!r} of the digest {digest.preamble.name} is not a bit<N>, "
                    "the only type that BMv2 sends in a digest; declare it so, and cast its value"
                )


def _digest(p4info: p4i.P4Info) -> FieldIds:
    digests = {digest.preamble.name: digest for digest in p4info.digests}
    digest = _find(digests, _DIGEST, "program", "digest")
    struct = _find(p4info.type_info.structs, digest.type_spec.struct.name, "program", "struct")
    found = {
        member.name: (position, member.type_spec.bitstring.bit.bitwidth)
        for position, member in enumerate(struct.members)
    }
    return _fields(f"digest {_DIGEST}", digest.preamble.id, _DIGEST_FIELDS, found)


CPU_PORT = 510

_PACKAGED = Path(__file__).parent / "p4src"
COMPILED = (_PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2] / "p4src") / "compiled"


class CompiledP4(NamedTuple):
    """p4c's output for the pipeline, with or without a user's extension."""

    config: str
    """BMv2's JSON."""
    p4info: str
    """The P4Info, in protobuf's text format."""
    sha256: str
    """The hash of the P4 sources."""

    def digests(self) -> dict[str, list[str]]:
        """Return the names of each digest's fields, by the digest's name."""
        p4info = text_format.Parse(self.p4info, p4i.P4Info())
        structs = p4info.type_info.structs
        return {
            each.preamble.name: [
                field.name for field in structs[each.type_spec.struct.name].members
            ]
            for each in p4info.digests
        }


def read_program(folder: Path) -> CompiledP4:
    """Read p4c's output. Raises OSError or ValueError if a file is missing or damaged."""
    config, p4info, stamp = (
        (folder / name).read_text()
        for name in ("flowbed.json", "flowbed.p4info.txtpb", "stamp.json")
    )
    json.loads(config)
    try:
        text_format.Parse(p4info, p4i.P4Info())
    except text_format.ParseError as error:
        raise ValueError(error) from None
    return CompiledP4(config, p4info, json.loads(stamp)["sources_sha256"])


def compile_script() -> dict[str, Any]:
    """Return the functions of p4src/compile.py, which is a script and not a module."""
    return runpy.run_path(str(COMPILED.parent / "compile.py"))


def own_program() -> CompiledP4:
    """Return the pipeline without an extension. Raises InputError if its sources have changed."""
    if not compile_script()["is_up_to_date"]():
        raise InputError(
            f"the P4 sources in {COMPILED.parent} have changed since they were compiled; "
            "run `make p4`, which needs p4c, or undo the change"
        )
    return read_program(COMPILED)


@cache
def pipeline(
    flows: int = 1024,
    acl: int = 1024,
    paths: int = 1024,
    wildcard: bool = False,
    program: CompiledP4 | None = None,
) -> p4r.ForwardingPipelineConfig:
    """Return the program with these table sizes. The default program has no extension.

    The argument `flows` is the capacity of the flow table. If `wildcard` is true, the flow table is
    `wildcards`, and the unused tables `flows` and `acl` get one entry each. The configuration's
    cookie is a hash of the program, so the cookie shows whether a switch already runs this program.

    Raises InputError if the program is out of date, or lacks something that the controller needs.
    """
    program = program or own_program()
    bmv2 = json.loads(program.config)
    p4info = text_format.Parse(program.p4info, p4i.P4Info())
    P4Layout(p4info)
    sizes = {"flows": flows, "acl": acl, "paths": paths, "timers": flows, "last_hit": flows}
    sizes |= {"flows": 1, "wildcards": flows, "acl": 1} if wildcard else {"wildcards": 1}
    for table in bmv2["pipelines"][0]["tables"]:
        table["max_size"] = sizes.get(table["name"], table["max_size"])
    for register in bmv2["register_arrays"]:
        register["size"] = sizes.get(register["name"], register["size"])
    described: list[p4i.Table | p4i.Register] = [*p4info.tables, *p4info.registers]
    for item in described:
        item.size = sizes.get(item.preamble.name, item.size)
    device_config = json.dumps(bmv2, separators=(",", ":")).encode()
    config = p4r.ForwardingPipelineConfig(p4info=p4info, p4_device_config=device_config)
    config.cookie.cookie = int.from_bytes(hashlib.sha256(device_config).digest()[:8])
    return config
