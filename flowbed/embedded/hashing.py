"""The hash algorithms of v1model, and the source that applies one to a list of fields.

BMv2's JSON calls an algorithm with its list of fields a calculation. Both `hash` and the checksum
functions use calculations.
"""

import struct
import zlib
from collections.abc import Callable, Iterator
from functools import reduce
from itertools import groupby
from operator import xor

from flowbed.embedded.expressions import Expressions, Header, Json, UnsupportedError, concatenate


def _crc16_of_byte(remainder: int) -> int:
    for _ in range(8):
        remainder = remainder >> 1 ^ (0xA001 if remainder & 1 else 0)
    return remainder


_CRC16_TABLE = [_crc16_of_byte(byte) for byte in range(256)]


def _crc16(data: bytes) -> int:
    """Return CRC-16/ARC, which has the polynomial 0x8005, reflected, and starts from 0."""
    remainder = 0
    for byte in data:
        remainder = remainder >> 8 ^ _CRC16_TABLE[remainder & 0xFF ^ byte]
    return remainder


def _words(data: bytes) -> tuple[int, ...]:
    """Split bytes into 16-bit words. A zero byte completes an odd last word."""
    return struct.unpack_from(f"!{(len(data) + 1) // 2}H", data + b"\0")


def _csum16(data: bytes) -> int:
    """Return the Internet checksum (RFC 1071)."""
    total = sum(_words(data))
    while total >> 16:
        total = (total >> 16) + (total & 0xFFFF)
    return total ^ 0xFFFF


# Only BMv2's Thrift interface can change the parameters of a custom CRC, so they keep their
# defaults, which are those of the plain CRC.
ALGORITHMS: dict[str, Callable[[bytes], int]] = {
    "crc16": _crc16,
    "crc16_custom": _crc16,
    "crc32": zlib.crc32,
    "crc32_custom": zlib.crc32,
    "csum16": _csum16,
    "xor16": lambda data: reduce(xor, _words(data), 0),
    "identity": lambda data: int.from_bytes(data[:8]),
}


def calculation_source(calculation: Json, names: Expressions) -> Iterator[str]:
    """Yield the source that sets the variable `hashed` to a calculation's result.

    As in BMv2, the input is the fields' bits in order, without the fields of invalid headers.
    Zero bits complete the last byte, and the payload comes after that byte.
    """
    if calculation["algo"] not in ALGORITHMS:
        raise UnsupportedError(f"the hash algorithm {calculation['algo']}")

    def header_of(part: Json) -> Header | None:
        header = names.headers[part["value"][0]] if part["type"] == "field" else None
        return None if header is None or header.is_metadata else header

    parts = [part for part in calculation["input"] if part["type"] != "payload"]
    yield "word = bits = 0"
    for header, group in groupby(parts, header_of):
        condition = f"if v{header.number}: " if header else ""
        for is_varbit, run in groupby(group, names.is_varbit):
            if header and is_varbit:
                tail = f"r{header.number}[{header.bits // 8}:]"
                steps = [(f"from_bytes({tail})", f"8 * len({tail})") for _ in run]
            else:
                fields = [(names.bits(part), names.width(part)) for part in run]
                steps = [(concatenate(fields), str(sum(width for _, width in fields)))]
            for value, width in steps:
                yield f"{condition}word = word << {width} | {value}; bits += {width}"
    payload = " + data[at:]" if len(parts) < len(calculation["input"]) else ""
    algorithm = names.bind(ALGORITHMS[calculation["algo"]])
    yield f"hashed = {algorithm}((word << -bits % 8).to_bytes((bits + 7) // 8){payload})"
