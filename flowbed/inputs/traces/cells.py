"""The values of a packet list, as tshark, Wireshark and spreadsheets spell them.

Each function raises ValueError, with the reason, for what it cannot read or would have to guess.
"""

import calendar
import re
from datetime import UTC, datetime
from functools import lru_cache

from controlplane.flow import TCP, UDP, address_of

_PROTOCOLS = {"icmp": 1, "igmp": 2, "tcp": TCP, "udp": UDP, "gre": 47, "esp": 50, "ah": 51}
_PROTOCOLS |= {"icmpv6": 58, "ipv6-icmp": 58, "ospf": 89, "pim": 103, "vrrp": 112, "sctp": 132}
# Wireshark's Protocol column names the application, where it knows one.
_PROTOCOLS |= dict.fromkeys(
    "http http2 tls ssl ssh ftp ftp-data smtp imap pop smb telnet bgp ldap mysql pgsql mqtt "
    "websocket ocsp rdp dcerpc".split(), TCP,
)  # fmt: skip
_PROTOCOLS |= dict.fromkeys(
    "dns mdns llmnr nbns ntp dhcp dhcpv6 quic gquic ssdp snmp stun rtp rtcp dtls tftp syslog "
    "isakmp radius wireguard browser".split(), UDP,
)  # fmt: skip
_DAY_S = 86_400
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()

_MAC = re.compile(r"(?i)(.*[:_])?[\da-f]{2}(:[\da-f]{2}){2}( \(.*\))?|broadcast|.*_\d\d|[\w-]+/.*")
_DECIMAL = re.compile(r"([-+]?\d{1,19})?(?:[.,](\d+))?")
_GROUPED = re.compile(r"\d{1,3}([,. '’\xa0\u202f])\d{3}(?:\1\d{3})*(?:(?!\1)[.,](\d+))?")
_CLOCK = re.compile(
    r"(?i)(?:(.*?)[ T]+)?(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,](\d+))?)?\s*([ap]m)?\s*"
    r"(?:([-+]\d\d):?(\d\d)?|([a-z ]*))"
)


@lru_cache(maxsize=1 << 16)
def address(text: str) -> int | None:
    """None for a frame that is not IP. tshark lists a tunnel's addresses outermost first."""
    if not text:
        return None
    try:
        return address_of(text.split(",")[0].strip())
    except ValueError:
        if _MAC.fullmatch(text):
            return None
        raise ValueError(
            "not an IP address; if it is a name, export without name resolution"
        ) from None


@lru_cache(maxsize=1 << 17)
def integer(text: str, most: int, repeats: bool = False) -> int:
    """With `repeats`, a comma separates the values of nested headers, as tshark writes them."""
    if repeats:
        text = text.split(",")[0]
    if (grouped := _GROUPED.fullmatch(text)) and not int(grouped[2] or 0):
        text = text[: grouped.start(2) - 1 if grouped[2] else None].replace(grouped[1], "")
    if text.lower().startswith("0x"):
        value = int(text, 16)
    elif (number := _DECIMAL.fullmatch(text)) and not int(number[2] or 0):
        value = int(number[1] or 0)
    else:
        raise ValueError("not a whole number")
    if not 0 <= value <= most:
        raise ValueError(f"not between 0 and {most}")
    return value


@lru_cache(maxsize=1024)
def protocol(text: str, repeats: bool) -> int | None:
    """None for a name that does not tell the IP protocol."""
    if not text[:1].isalpha():
        return integer(text, 255, repeats)
    name = text.lower().split("/")[0]
    return _PROTOCOLS.get(name) or _PROTOCOLS.get(re.sub(r"v?[\d.]+$", "", name))


def _seconds(text: str) -> tuple[int, float] | None:
    """None if it is not a number."""
    if text and (number := _DECIMAL.fullmatch(text)):
        fraction = float(f"0.{number[2] or 0}")
        return int(number[1] or 0), -fraction if text.startswith("-") else fraction
    if grouped := _GROUPED.fullmatch(text):
        whole = text[: grouped.start(2) - 1 if grouped[2] else None].replace(grouped[1], "")
        return int(whole), float(f"0.{grouped[2] or 0}")
    if re.fullmatch(r"(?i)\d([.,]\d+)?e[-+]?\d\d?", text):
        seconds = float(text.replace(",", "."))
        if seconds >= 1e6 and len(text) < 16:
            raise ValueError("a spreadsheet has rounded it; format the column as a number")
        return int(seconds), seconds % 1
    return None


class Clock:
    """Reads a column of times, in which a row's meaning can depend on those above it."""

    def __init__(self) -> None:
        self._zone: str | None = None
        self._previous_s: int | None = None

    def time(self, text: str) -> tuple[int, float]:
        """Whole seconds and their fraction."""
        if number := _seconds(text):
            return number
        if not (clock := _CLOCK.fullmatch(text)):
            raise ValueError("not a time: give seconds, or a date and time")
        date, hour, minute, second, digits, half, zone_hours, zone_minutes, zone = clock.groups()
        if second is None:
            raise ValueError("it has no seconds; format the column to show them")
        if zone and zone != (self._zone or zone):
            raise ValueError(f"the zone was {self._zone} above; export UTC or frame.time_epoch")
        self._zone = zone or self._zone
        hours = int(hour) % 12 + 12 * (half.lower() == "pm") if half else int(hour)
        sign = (zone_hours or "+")[0]
        zone_s = int(zone_hours or 0) * 3600 + int(sign + (zone_minutes or "0")) * 60
        seconds = hours * 3600 + int(minute) * 60 + int(second) - zone_s
        if date:
            seconds += _day_s(date)
        elif self._previous_s is not None:  # the nearest day, since midnight may have passed
            seconds += round((self._previous_s - seconds) / _DAY_S) * _DAY_S
        self._previous_s = seconds
        return seconds, float(f"0.{digits or 0}")


@lru_cache(maxsize=1024)
def _day_s(text: str) -> int:
    numbers = [int(n) for n in re.findall(r"\d+", text)]
    named = [i for i, month in enumerate(_MONTHS, 1) if month in text.lower()]
    if named and len(numbers) == 2:
        (day, year), month = numbers if numbers[0] <= 31 else numbers[::-1], named[0]
    elif len(numbers) != 3:
        raise ValueError("not a date; write it as YYYY-MM-DD")
    elif numbers[0] > 31:
        year, month, day = numbers
    elif "." in text or numbers[0] > 12:
        day, month, year = numbers
    elif numbers[1] > 12 or numbers[0] == numbers[1]:
        month, day, year = numbers
    else:
        raise ValueError("day and month could be either way round; write it as YYYY-MM-DD")
    if year > 9999 or month > 12 or day > 31:
        raise ValueError("not a date; write it as YYYY-MM-DD")
    return calendar.timegm(datetime(year + 2000 * (year < 100), month, day, tzinfo=UTC).timetuple())
