"""Translates the actions of BMv2's JSON into Python source.

An action is a list of primitives. In the generated source, `entry` is the table entry that chose
the action, `length` is the packet's length on arrival, and `grown` is the change in that length.
"""

import random
import re
from collections.abc import Callable, Iterator
from functools import partial

from flowbed.embedded.expressions import Expressions, Header, Json, UnsupportedError
from flowbed.embedded.hashing import calculation_source
from flowbed.embedded.parsing import indent
from flowbed.embedded.state import ProgramState

DROP_PORT = 511

_UINT64 = (1 << 64) - 1
_JUMPS = ("_jump", "_jump_if_zero")
_P4_NAMES = {
    "clone_ingress_pkt_to_egress": "clone",
    "clone_egress_pkt_to_egress": "clone",
    "assign_VL": "assigning to a varbit field",
}
"""What a P4 programmer calls the unsupported primitives that have another name in the JSON."""
_PLACEHOLDER = re.compile(r"(?<!\\)\{.*?(?<!\\)\}", re.DOTALL)


class P4AssertionError(Exception):
    """The condition of an `assert` or an `assume` was false."""


def meter_cost(array: Json) -> str:
    """Return an expression for the tokens that a packet takes from a meter of this array."""
    return "1" if array["type"] == "packets" else "length"


def _log_message(log: Callable[[str], None], texts: list[str], *values: int) -> None:
    """Log the pieces of a format string, with the values between them."""
    log("".join(f"{text}{value}" for text, value in zip(texts, [*values, ""], strict=True)))


class Actions:
    """Generates the source of actions. `log` receives the text of each `log_msg`."""

    def __init__(
        self, program: Json, names: Expressions, state: ProgramState, log: Callable[[str], None]
    ) -> None:
        self._json = program
        self._names = names
        self._state = state
        self._log = log

    def source(self, action: Json) -> Iterator[str]:
        """Yield an action's source.

        p4c turns an `if` inside an action into forward jumps. A jump sets `resume` to the number
        of its target, and each primitive that a jump can pass over checks that number first.
        """
        furthest = 0
        for i, primitive in enumerate(action["primitives"]):
            op = primitive["op"]
            args = primitive["parameters"]
            can_be_skipped = i < furthest
            if op in _JUMPS:
                target = int(args[-1]["value"], 16)
                if target <= i:
                    raise UnsupportedError("a loop in an action")
                stays = f"0 if {self._names.value(args[0])} else " if op == "_jump_if_zero" else ""
                lines = [f"resume = {stays}{target}"]
                furthest = max(furthest, target)
            else:
                lines = list(self._primitive(op, args))
            yield from [f"if resume <= {i}:", *indent(lines)] if can_be_skipped else lines

    def _definition(self, section: str, operand: Json) -> Json:
        """Return the item that an operand names, from a section of the JSON."""
        return next(item for item in self._json[section] if item["name"] == operand["value"])

    def _primitive(self, op: str, args: Json) -> Iterator[str]:
        """Yield the source of one primitive."""
        names = self._names
        if op == "assign":
            yield names.assign(args[0], names.value(args[1]))
        elif op == "mark_to_drop":
            yield f"{names.field('standard_metadata', 'egress_spec')} = {DROP_PORT}"
        elif op == "exit":
            yield "node = -1"
        elif op in ("add_header", "remove_header", "assign_header"):
            yield from self._header_primitive(op, args)
        elif op in ("push", "pop"):
            yield from self._shift_stack(op, args)
        elif op in ("register_read", "register_write", "count", "execute_meter"):
            yield from self._stateful_primitive(op, args)
        elif op == "modify_field_with_hash_based_offset":
            yield from calculation_source(self._definition("calculations", args[2]), names)
            base, size = (f"({names.value(args[i])} & {_UINT64})" for i in (1, 3))
            yield names.assign(args[0], f"(hashed % ({size} or 1) + {base} & {_UINT64})")
        elif op == "modify_field_rng_uniform":
            yield f"low = {names.value(args[1])} & {_UINT64}"
            yield f"high = {names.value(args[2])} & {_UINT64}"
            drawn = f"{names.bind(random.randint)}(low, high)"
            yield f"if low <= high: {names.assign(args[0], drawn)}"
        elif op == "generate_digest":
            list_id = int(args[1]["value"], 16)
            learn = next(each for each in self._json["learn_lists"] if each["id"] == list_id)
            if any(map(names.is_signed, learn["elements"])):
                raise UnsupportedError(f"a digest field that is not bit<N> (in {learn['name']})")
            # BMv2 reads the fields at the end of ingress, and only for the packet's last digest.
            fields = "".join(f"{names.bits(element)}, " for element in learn["elements"])
            yield f"digest = lambda: ({names.bind(learn['name'])}, ({fields}))"
        elif op == "log_msg":
            yield self._log_call(args[0]["value"], args[1]["value"] if args[1:] else [])
        elif op in ("assert", "assume"):
            error = names.bind(partial(P4AssertionError, f"an {op} in the P4 program failed"))
            yield f"if not {names.value(args[0])}: raise {error}()"
        else:
            raise UnsupportedError(_P4_NAMES.get(op, op))

    def _log_call(self, template: str, operands: Json) -> str:
        texts = [re.sub(r"\\([{}])", r"\1", text) for text in _PLACEHOLDER.split(template)]
        if len(texts) != len(operands) + 1:
            raise UnsupportedError(f"a log_msg without one {{}} for each value: {template!r}")
        log = self._names.bind(partial(_log_message, self._log, texts))
        return f"{log}({', '.join(f'int({self._names.value(each)})' for each in operands)})"

    def _stateful_primitive(self, op: str, args: Json) -> Iterator[str]:
        """Yield the source that uses an array's element. An index out of range does nothing."""
        names = self._names
        state = self._state
        array, index = args[1:] if op == "register_read" else args[:2]
        arrays = {"count": state.counters, "execute_meter": state.meters}.get(op, state.registers)
        elements = arrays[array["value"]]  # type: ignore[index]
        element = f"{names.bind(elements)}[i]"
        yield f"if 0 <= (i := {names.value(index)}) < {len(elements)}:"
        if op == "register_read":
            yield f"    {names.assign(args[0], element)}"
        elif op == "register_write":
            mask = (1 << int(self._definition("register_arrays", array)["bitwidth"])) - 1
            yield f"    {element} = {names.value(args[2])} & {mask}"
        elif op == "count":
            yield f"    counts = {element}; counts[0] += 1; counts[1] += length"
        else:
            cost = meter_cost(self._definition("meter_arrays", array))
            yield f"    meter = {element}"
            yield f"    {names.assign(args[2], f'(meter.colour({cost}, now_s) if meter else 0)')}"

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
        elif op == "add_header":
            header.changed = True
            zero = " = ".join([*(names.member(header, name) for name in header.fields), "i"])
            yield f"if not v{n}: {zero} = 0; v{n} = 1; r{n} = b''; grown += {size}"
        else:
            yield from self._copy(header, names.headers[args[1]["value"]])

    def _copy(self, target: Header, source: Header) -> Iterator[str]:
        target.changed = True
        yield f"v{target.number} = v{source.number}; r{target.number} = r{source.number}"
        for name in target.fields:
            yield f"{self._names.member(target, name)} = {self._names.member(source, name)}"

    def _shift_stack(self, op: str, args: Json) -> Iterator[str]:
        """Yield the source of `push_front` or `pop_front`. The vacated headers become invalid."""
        count, headers = self._names.stacks[args[0]["value"]]
        distance = int(args[1]["value"], 16)
        if op == "push":
            headers = headers[::-1]
            yield f"{count} = min({count} + {distance}, {len(headers)})"
        else:
            yield f"{count} = max({count} - {distance}, 0)"
        for i, header in enumerate(headers):
            if i + distance < len(headers):
                yield from self._copy(header, headers[i + distance])
            else:
                yield f"v{header.number} = 0"
