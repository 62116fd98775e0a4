"""Translates the parser and the deparser of BMv2's JSON into Python source.

In the generated source, `data` is the packet and `at` is the parser's offset into it, in bytes.
"""

from collections.abc import Iterable, Iterator

from flowbed.embedded.expressions import Expressions, Header, Json, UnsupportedError, concatenate

MAX_STATES = 1000
"""The maximum number of parser states that one packet may visit. This stops an endless loop."""


class ParseError(Exception):
    """A P4 parser error. Its argument is the error's name or number."""


def last(count: int, *values: int) -> int:
    """Implement `stack.last.field`, given the stack's size and that field of each header."""
    if not count:
        raise ParseError("StackOutOfBounds")
    return values[count - 1]


def peek(data: bytes, at: int, offset: int, width: int) -> int:
    """Implement `lookahead`: return `width` bits, starting `offset` bits after the byte `at`."""
    size = (offset + width + 7) // 8
    if at + size > len(data):
        raise ParseError("PacketTooShort")
    return int.from_bytes(data[at : at + size]) >> size * 8 - offset - width & (1 << width) - 1


def indent(lines: Iterable[str]) -> list[str]:
    """Indent lines as the body of a block, which is `pass` if there are none."""
    return [f"    {line}" for line in lines] or ["    pass"]


def parser_source(parser: Json, names: Expressions) -> Iterator[str]:
    """Yield the parser's source.

    The program must be translated twice. The first pass discovers which fields must be extracted,
    so only the second pass gives complete source.
    """
    states = {state["name"]: i for i, state in enumerate(parser["parse_states"])}
    body = []
    for state in parser["parse_states"]:
        lines = [line for op in state["parser_ops"] for line in _operation(op, names)]
        body += [f"if state == {states[state['name']]}:"]
        body += indent([*lines, *_transitions(state, states, names)])
    yield f"state = {states[parser['init_state']]}"
    yield "try:"
    yield f"    for _ in range({MAX_STATES}):"
    yield from indent(indent(body))
    yield "    else: raise ParseError('ParserTimeout')"
    yield "except ParseError as error:"
    yield f"    {names.field('standard_metadata', 'parser_error')} = errors.get(*error.args * 2)"


def _transitions(state: Json, states: dict[str, int], names: Expressions) -> Iterator[str]:
    """Yield the source that selects a parser state's successor."""
    key = "0"
    for part in state["transition_key"]:  # Each part is padded to whole bytes.
        key = f"({key} << {(names.width(part) + 7) // 8 * 8} | {names.bits(part)})"
    yield f"key = {key}"
    for i, transition in enumerate(state["transitions"]):
        kind = transition.get("type", "hexstr")
        if kind == "default" or transition["value"] == "default":
            test = "True"
        elif kind == "hexstr":
            mask = int(transition["mask"], 16) if transition["mask"] else -1
            test = f"key & {mask} == {int(transition['value'], 16) & mask}"
        else:
            raise UnsupportedError(f"transitions of type {kind}")
        target = transition["next_state"]
        yield f"{'elif' if i else 'if'} {test}: " + (
            f"state = {states[target]}" if target else "break"
        )
    yield f"{'else: ' if state['transitions'] else ''}break"  # BMv2 never raises NoMatch.


def _operation(operation: Json, names: Expressions) -> Iterator[str]:
    """Yield the source of one parser operation: a set, a verify or an extract."""
    op = operation["op"]
    args = operation["parameters"]
    if op == "set":
        yield names.assign(args[0], names.value(args[1]))
    elif op == "verify":
        yield f"if not {names.value(args[0])}: raise ParseError({names.value(args[1])})"
    elif op not in ("extract", "extract_VL"):
        raise UnsupportedError(f"the parser operation {op}")
    elif args[0]["type"] == "regular":
        yield from _extract(names.headers[args[0]["value"]], args[1:], names)
    elif args[0]["type"] == "stack":
        count, headers = names.stacks[args[0]["value"]]
        for i, header in enumerate(headers):
            yield f"{'elif' if i else 'if'} {count} == {i}:"
            yield from indent(_extract(header, args[1:], names))
        yield "else: raise ParseError('StackOutOfBounds')"
        yield f"{count} += 1"
    else:
        raise UnsupportedError(f"extracting a {args[0]['type']}")


def _extract(header: Header, length: Json, names: Expressions) -> Iterator[str]:
    """Yield the source that extracts a header. `length` holds a varbit's size operand, if any."""
    n = header.number
    size = header.bits // 8
    if header.bits % 8:
        raise UnsupportedError("a varbit field that does not start on a byte")
    yield f"end = at + {size}"
    if length:
        yield f"bits = {names.value(length[0])}"
        yield "if bits % 8: raise ParseError('ParserInvalidArgument')"
        yield "end += bits // 8"
    yield "if end > length: raise ParseError('PacketTooShort')"
    if length:
        yield f"if end - at > {header.max_bytes}: raise ParseError('HeaderTooShort')"
    yield f"r{n} = data[at:end]; at = end; v{n} = 1"
    yield f"word = from_bytes(r{n}[:{size}])"
    shift = header.bits
    for name, width in header.fields.items():
        shift -= width
        if header.changed or header.variable(name) in names.used:
            yield f"{header.variable(name)} = word >> {shift} & {(1 << width) - 1}"
            if name in header.signed:
                variable = header.variable(name)
                yield f"{variable} -= {variable} >> {width - 1} << {width}"


def deparser_source(deparser: Json, names: Expressions) -> Iterator[str]:
    if deparser.get("primitives"):
        raise UnsupportedError("statements other than emit in the deparser")
    yield "out = b''"
    for name in deparser["order"]:
        header = names.headers[name]
        n = header.number
        size = header.bits // 8
        if header.changed:
            fields = [{"type": "field", "value": [name, field]} for field in header.fields]
            word = concatenate([(names.bits(field), names.width(field)) for field in fields])
            yield f"if v{n}: out += {word}.to_bytes({size}) + r{n}[{size}:]"
        else:
            yield f"if v{n}: out += r{n}"
