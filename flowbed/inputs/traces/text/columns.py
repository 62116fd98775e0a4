"""What each column of a table means, by the headings that the usual tools write."""

import re
from collections.abc import Callable, Sequence
from typing import TypeVar

from controlplane.errors import InputError
from flowbed.inputs.traces.options import ReadOptions
from flowbed.inputs.traces.text import cells
from flowbed.inputs.traces.text.times import split_unit

# In lower case and without punctuation. In a row, the first that has a value counts.
_HEADINGS = {
    "time": "frametimeepoch frametimerelative frametime frametimeutc flowstart "
    "bidirectionalfirstseen start starttime stime firstseen datefirstseen dateflowstart "
    "firstswitched first tfirst timeflowstart time times timestamp ts timesec timeseconds seconds "
    "epoch epochtime unixtime datetime utctime absolutetime relativetime wscoltime",
    "src": "ipsrc ipv6src src source srcip sourceip srcaddr sourceaddress saddr ipsrchost "
    "wscolsource wscoldefsrc sa sip idorigh srcipaddr srcipaddress sourceipaddress ipv4srcaddr "
    "ipv6srcaddr src4addr src6addr sourceipv4address sourceipv6address pktsrcaddr",
    "dst": "ipdst ipv6dst dst destination dstip destip destinationip dstaddr destinationaddress "
    "daddr dest ipdsthost wscoldestination wscoldefdst da dip idresph dstipaddr dstipaddress "
    "destinationipaddress ipv4dstaddr ipv6dstaddr dst4addr dst6addr destinationipv4address "
    "destinationipv6address pktdstaddr",
    "protocol": "ipproto ipv6nxt proto protocol ipprotocol wscolprotocol pr pro "
    "protocolidentifier l4proto l4protocol",
    "src_port": "tcpsrcport udpsrcport srcport sport sourceport sp spt srcpt idorigp l4srcport "
    "portsrc sourcetransportport",
    "dst_port": "tcpdstport udpdstport dstport dport destport destinationport dp dpt dstpt dsport "
    "idrespp l4dstport portdst destinationtransportport",
    "length": "framelen length len bytes size packetlength packetsize pktlen wscollength iplen",
    "tos": "ipdsfield iptos ipv6tclass tos dsfield stos srctos",
    "flags": "tcpflags flg",
    "info": "info wscolinfo",
    # tshark's, for tunnels and IPv6 extension headers
    "udp_src_port": "udpsrcport",
    "udp_dst_port": "udpdstport",
    "src6": "ipv6src",
    "dst6": "ipv6dst",
    "protocol6": "ipv6nxt",
    "layers": "frameprotocols",
    "after_0": "ipv6hopoptsnxt",
    "after_43": "ipv6routingnxt",
    "after_44": "ipv6fraghdrnxt",
    "after_51": "ahnextheader",
    "after_60": "ipv6dstoptsnxt",
    # Of flow records
    "duration": "duration dur td flowduration bidirectionalduration",
    "end": "end endtime etime ltime lasttime te lastseen datelastseen flowend lastswitched last "
    "tlast bidirectionallastseen timeflowend",
    "packets": "origpkts srcpkts spkts src2dstpackets totalfwdpacket totalfwdpackets totfwdpkts "
    "ipkt inpkts inpackets flowpktstoserver packets pkts pkt packetcount numpackets npackets "
    "packetdeltacount packettotalcount",
    "packets_back": "resppkts dstpkts dpkts dst2srcpackets totalbwdpacket totalbwdpackets "
    "totalbackwardpackets totbwdpkts opkt outpkts outpackets flowpktstoclient "
    "reversepacketdeltacount",
    "packets_both": "totpkts totalpackets bidirectionalpackets",
    "bytes": "origipbytes srcipbytes srcbytes sbytes src2dstbytes totallengthoffwdpacket "
    "totallengthoffwdpackets totlenfwdpkts ibyt inbytes flowbytestoserver bytes byt octets "
    "octetdeltacount octettotalcount",
    "bytes_back": "respipbytes dstipbytes dstbytes dbytes dst2srcbytes totallengthofbwdpacket "
    "totallengthofbwdpackets totlenbwdpkts obyt outbytes flowbytestoclient reverseoctetdeltacount",
    "bytes_both": "totbytes totalbytes bidirectionalbytes",
    "rate": "flowpacketss flowpktss",
    "direction": "dir",
    "state": "connstate state flags",
    "fins": "finflagcount finflagcnt bidirectionalfinpackets",
    "resets": "rstflagcount rstflagcnt bidirectionalrstpackets",
    "status": "logstatus",
}
_TIMED = "time", "end", "duration"
_EMPTY = frozenset(("", "-", "NA", "N/A", "NaN", "nan", "NULL", "(empty)"))
_PORT = re.compile(
    r"(?i)(?<!trans)(?<!ex)(?<!im)(?<!re)(?<!sup)port(?![a-z]{2})|(?<![a-z])[sd]?pr?t(?![a-z])"
)

T = TypeVar("T")


def _plain(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", heading.lower())


class Columns:
    """Of one table. `row` and `line` are those being read."""

    def __init__(self, headings: Sequence[str], options: ReadOptions, file: str) -> None:
        self.headings, self._file = headings, file
        self.row: list[str] = []
        self.line = 0
        self.names = [_plain(heading) for heading in headings]
        bare = [_plain(split_unit(heading)[0]) for heading in headings]
        given: dict[str, str] = {role: _plain(heading) for role, heading in options.columns.items()}
        self.of: dict[str, list[int]] = {}
        for role, known in _HEADINGS.items():
            self.of[role] = [
                i
                for wanted in ([given[role]] if role in given else known.split())
                for i, name in enumerate(self.names)
                if wanted == name or (role in _TIMED and wanted == bare[i])
            ]
        for role in _TIMED:  # the finest, where nProbe writes several
            self.of[role].sort(key=lambda i: split_unit(headings[i])[1] == "s")

    def lacks(self) -> list[str]:
        return [role for role in ("time", "src", "dst") if not self.of[role]]

    def heading(self, role: str) -> str:
        return self.headings[self.of[role][0]] if self.of[role] else ""

    def unused_ports(self) -> list[str]:
        used = {i for places in self.of.values() for i in places}
        return [h for i, h in enumerate(self.headings) if i not in used and _PORT.search(h)]

    def cell(self, role: str) -> tuple[str, str]:
        """Its text and its heading."""
        for i in self.of[role]:
            if self.row[i] not in _EMPTY:
                return self.row[i], self.headings[i].lower()
        return "", self.heading(role).lower() or role

    def text(self, role: str) -> str:
        return self.cell(role)[0]

    def error(self, cause: str) -> InputError:
        return InputError(f"{self._file}, line {self.line}: {cause}")

    def read(self, role: str, parse: Callable[[str, bool], T]) -> T:
        """`parse` is also told whether a comma would part the values of nested headers."""
        text, heading = self.cell(role)
        try:
            return parse(text, heading.startswith(("ip.", "ipv6.", "tcp.", "udp.", "ah.")))
        except (ValueError, OverflowError) as error:
            raise self.error(f"{heading} {text[:60]!r}: {error}") from None

    def number(self, role: str, most: int) -> int:
        return self.read(role, lambda text, repeats: cells.integer(text, most, repeats))
