"""Recognises the files that people take for rule sets, and says how to convert each of them."""

import re
from pathlib import Path

from controlplane.errors import InputError

_HEAD_CHARACTERS = 65_536
_AS_CSV = "as a CSV file with the headings src, dst, protocol, src_port, dst_port and action"
_ROUTES = (
    "which chooses next hops and not verdicts; to deny some destinations, write their prefixes "
    "in a CSV file with the headings dst and action, longest prefix first"
)
_CLOUD = f"whose rules depend on a direction and on other resources; write one direction {_AS_CSV}"
_PREFIX = r"(?:default|[\da-f]*[.:][\da-f.:]+(?:/\d+)?)"

_OTHERS = [
    (
        r"^Chain \S+ \((?:policy |\d+ references)",
        "the output of `iptables -L`, which can leave out matches; use `iptables-save`",
    ),
    (
        r'\A\s*\{\s*"nftables"',
        "the output of `nft -j`; use `nft list ruleset` without -j",
    ),
    (
        r"^(?:ufid:|recirc_id\(|skb_priority\(|in_port\(|tunnel\().*actions:",
        "a datapath dump (`dpctl/dump-flows`), which holds cached megaflows and not the rules; "
        "use `ovs-ofctl dump-flows BRIDGE`",
    ),
    (
        rf"^(?:{_PREFIX} +(?:via|dev|proto|nhid) |(?:blackhole|unreachable|prohibit) +{_PREFIX})",
        f"a routing table (`ip route`), {_ROUTES}",
    ),
    (
        r"^(?:Kernel IP(?:v6)? routing table|Routing tables|Codes: .*connected|BGP table version"
        r"|Gateway of last resort|TABLE_DUMP2?\||inet6?\.0: \d+ destinations|IPv4 Route Table)",
        f"a routing table, {_ROUTES}",
    ),
    (
        r'"(?:SecurityGroups|SecurityGroupRules|IpPermissions|SecurityGroupIngress)"'
        r'|^\W*(?:SECURITYGROUPS\b|IpPermissions:)|resource "aws_security_group',
        f"an AWS security group, {_CLOUD}",
    ),
    (r'"NetworkAcls"', f"an AWS network ACL, {_CLOUD}"),
    (
        r'"(?:securityRules|defaultSecurityRules|sourceAddressPrefix)"',
        f"an Azure network security group, {_CLOUD}",
    ),
    (r'compute#firewall|"sourceRanges"', f"a set of Google Cloud firewall rules, {_CLOUD}"),
    (r'"security_group_rules"', f"an OpenStack security group, {_CLOUD}"),
    (
        r'\bkind"?: *"?\w*NetworkPolicy',
        "a Kubernetes network policy, which selects pods and not addresses; use `iptables-save` "
        "or `nft list ruleset` on a node",
    ),
    (
        r"\AStatus: (?:in)?active|^<zone\b|^\S+ \(active\)\n +target:",
        "a listing of ufw or firewalld; use `iptables-save` or `nft list ruleset` on that machine",
    ),
    (
        r"^set firewall |^ *filter \S+ \{\n *term ",
        f"a Junos or VyOS firewall; write its rules {_AS_CSV}",
    ),
    (
        r"^(?:@\d+ )?(?:pass|block)(?: drop| return)? (?:in|out|all|quick|log)\b",
        f"a pf rule set; write its rules {_AS_CSV}",
    ),
    (
        r"\A(?:create \S+ (?:hash|bitmap|list):|Name: \S+\nType: (?:hash|bitmap):)",
        "an ipset; write its members as a list with one prefix on each line",
    ),
    (
        r"^(?:alert|drop) \w+ \S+ \S+ (?:->|<>) \S+ \S+ \(",
        f"a Snort or Suricata rule set, which matches payloads; write its headers {_AS_CSV}",
    ),
]


def refuse_other_format(text: str, path: Path) -> None:
    """Raise InputError if the text has a known format that flowbed does not read."""
    head = text[:_HEAD_CHARACTERS].split("\n")
    lines = "\n".join(line[:1000] for line in head if not line.lstrip().startswith(("#", "!", ";")))
    # A comment inside a rule may hold anything.
    lines = re.sub(r'\bcomment +".*|\b(?:remark|description) .*', "", lines)
    for pattern, advice in _OTHERS:
        if re.search(pattern, lines, re.MULTILINE):
            raise InputError(f"{path}: flowbed does not read this file, because it is {advice}")


def unknown_format(text: str, path: Path) -> InputError:
    lines = (line.partition("#")[0].strip() for line in text.split("\n"))
    number, first = next(((n, line) for n, line in enumerate(lines, 1) if line), (0, ""))
    if not first:
        return InputError(f"{path}: the file has no rules")
    return InputError(
        f"{path}, line {number}: {first[:60]!r} does not begin a rule set that flowbed reads. The "
        "formats are `iptables-save`, `nft list ruleset`, `ovs-ofctl dump-flows`, Cisco IOS access "
        "lists, CSV with headings, lists of prefixes, and ClassBench "
        "(@SRC/LEN DST/LEN LOW : HIGH LOW : HIGH 0xPROTO/0xMASK)"
    )
