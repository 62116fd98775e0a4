"""Reads a row's source and destination: addresses or host names, and their ports."""

import re
import socket
import zlib
from functools import lru_cache

from controlplane.flow import IPV4_MAPPED, address_of, is_ipv4
from flowbed.inputs.traces.tables import parsers
from flowbed.inputs.traces.tables.columns import Columns

_STAND_IN = IPV4_MAPPED | 0xF0 << 24  # Names get addresses in the reserved 240.0.0.0/4,
_STAND_IN_SIX = 0x100 << 112  # or in the discard prefix 100::/64.
_WHOLE = re.compile(r"(-?\d{1,39}|-?\d{1,3}(?:[, '’\xa0\u202f]\d{3})+)(?:[.,]0+)?", re.ASCII)
_MAC = re.compile(r"(?i)(.*[:_])?[\da-f]{2}(:[\da-f]{2}){2}( \(.*\))?|broadcast|.*_\d\d|[\w-]+/.*")
_PSEUDONYM = re.compile(r"\d+_\d+|[A-Z]{3,}[A-Z_\d]*")  # The CIDDS data sets use these.
_NAME = re.compile(r"(?=.*[A-Za-z])\w[\w.*-]*|(?=.*:)[\da-f:]*\.\.[\da-f:]*")
_WITH_PORT = re.compile(
    r"\[(.+)\]:(.+)|([^:]+):([^:]+)"
    # IPv6 with a dot before its port. nfdump shortens a long address with two dots.
    r"|((?>[^:]*+:.*?\.\.).*?|(?=[^:]*+:[^:]*+:)(?>.*:)[^.]*+)\.(.+)"
    r"|(.+)\.(\w+)"
)
_ZERO = re.compile(r"[0.:]++(?:,0+)?|0x0+|::ffff:0\.0\.0\.0")


@lru_cache(maxsize=1 << 16)
def _address(text: str) -> int | str | None:
    """Parse an address.

    A host name is returned unchanged, and an empty value gives None. Where tshark lists several
    addresses, the first is used, because it belongs to the outermost header.
    """
    try:
        return IPV4_MAPPED | int.from_bytes(socket.inet_pton(socket.AF_INET, text))
    except (OSError, ValueError):
        pass
    if whole := _WHOLE.fullmatch(text):
        value = int(re.sub(r"[^-\d]", "", whole[1]))
        if not -(1 << 31) <= value < 1 << 128:
            raise ValueError("too large for an IP address")
        return IPV4_MAPPED | value & 0xFFFFFFFF if value < 1 << 32 else value
    try:
        return address_of(text.split(",")[0].strip())
    except ValueError:
        return text or None


def _split(text: str) -> list[str]:
    """Split an address from its port, as in `192.0.2.1:80`, `[::1]:80` or `::1.80`."""
    if not text:
        return ["", ""]
    if not (found := _WITH_PORT.fullmatch(text)) or type(_address(text)) is int:
        raise ValueError("not an address with its port")
    return [part for part in found.groups() if part]


def clear_placeholders(row: Columns) -> None:
    """Empty a pair of columns that holds only zeros, if another pair holds the real values.

    An exporter with columns for both IP versions writes 0.0.0.0 or :: in the pair that does not
    apply, and likewise 0 for the TCP ports of a UDP flow. A single zero is a real value, as in the
    source address of a DHCP request.
    """
    for pairs in row.alternatives:
        filled = [pair for pair in pairs if not all(row.values[i] in parsers.EMPTY for i in pair)]
        if len(filled) < 2:
            continue
        zeros = [pair for pair in filled if all(_is_unset(row.values[i]) for i in pair)]
        if 0 < len(zeros) < len(filled):
            cleared = {i for pair in zeros for i in pair}
            row.values = ["" if i in cleared else text for i, text in enumerate(row.values)]


def _is_unset(text: str) -> bool:
    return text in parsers.EMPTY or bool(_ZERO.fullmatch(text))


class EndpointParser:
    """Parses each row's addresses, and makes up a stable address for each host name."""

    def __init__(self, names: bool, pseudonyms: bool) -> None:
        """Accept host names if `names` is true, and labels like `10004_35` if `pseudonyms` is."""
        self._names = names
        self._pseudonyms = pseudonyms
        self.named_rows = 0
        """The number of rows in which an address was made up for a name."""
        self._unspecified = 0

    def _end(self, text: str) -> int | str | None:
        """Return an address, an accepted name, or None for a MAC address or an empty value."""
        if not isinstance(found := _address(text), str):
            return found
        if self._pseudonyms and _PSEUDONYM.fullmatch(found):
            return found
        if _MAC.fullmatch(found):
            return None
        if not _NAME.fullmatch(found):
            remedy = "; if the value includes a port, name this column as the port's column too" * (
                ":" in found
            )
            raise ValueError(f"not an IP address{remedy}")
        if not self._names:
            raise ValueError(
                "not an IP address; if it is a name, export without name resolution, "
                "or give --set read.names=true"
            )
        return found

    def _joined_end(self, text: str) -> int | str | None:
        """Parse the address in a value such as `192.0.2.1:80`."""
        return self._end(_split(text)[0])

    def addresses(
        self, row: Columns, suffix: str = "", six: bool = False
    ) -> tuple[int, int] | None:
        """Return the source and destination addresses, or None for a row that is not IP.

        `suffix` is `6` to read the fields `src6` and `dst6`. If both ends are names, they get IPv4
        addresses unless `six` is true.
        """
        parse = self._joined_end if _joined(row) else self._end
        src = row.read(f"src{suffix}", parse)
        # If the source is a MAC address, the row is not IP, whatever its destination is.
        if src is None and row.text("src"):
            return None
        dst = row.read(f"dst{suffix}", parse)
        if dst is None and (src is None or (isinstance(src, str) and row.text("dst"))):
            return None
        if isinstance(src, str) or isinstance(dst, str):
            self.named_rows += 1
            six = next((not is_ipv4(end) for end in (src, dst) if isinstance(end, int)), six)
            base = _STAND_IN_SIX if six else _STAND_IN
            src, dst = (
                base | zlib.crc32(end.encode()) if isinstance(end, str) else end
                for end in (src, dst)
            )
        if src is None or dst is None or is_ipv4(src) != is_ipv4(dst):
            raise row.error("the row needs two IPv4 or two IPv6 addresses")
        self._unspecified += src == dst and src in (0, IPV4_MAPPED)
        return src, dst

    def warnings(self) -> list[str]:
        counts = {
            "rows have names instead of addresses, and each name is given an address in "
            "240.0.0.0/4 or 100::/64": (self.named_rows),
            "rows have all-zero addresses at both ends, so their flows may be merged; if other "
            "columns hold the addresses, give --set 'read.columns.src=[COLUMN, COLUMN]', and "
            "likewise for dst": self._unspecified,
        }
        return [f"{count:,} {text}" for text, count in counts.items() if count]


def _joined(row: Columns) -> bool:
    """Return whether one column holds both an address and its port."""
    return row.indexes["src"] == row.indexes["src_port"]


def _joined_port(text: str) -> int:
    """Parse the port in a value such as `192.0.2.1:80`."""
    return parsers.port(_split(text)[1])


def ports(row: Columns) -> tuple[int, int]:
    """Return a row's source and destination ports. An absent port is 0."""
    parse = _joined_port if _joined(row) else parsers.port
    return row.read("src_port", parse), row.read("dst_port", parse)
