"""Reads nftables: the output of `nft list ruleset`, and scripts such as nftables.conf.

There are three passes. `syntax` splits the text into statements. This module runs the commands,
which build `declarations`. `translation` then turns each rule into the shared model.
"""

import re
from pathlib import Path

from controlplane.errors import InputError
from flowbed.inputs.rules.model import Chain, RuleSet
from flowbed.inputs.rules.nftables.declarations import DeclaredTable, body_of
from flowbed.inputs.rules.nftables.syntax import (
    Braces,
    NftStatement,
    StatementError,
    elements_of,
    parse_statements,
)
from flowbed.inputs.rules.nftables.translation import Translation

_FAMILY = "ip6|ip|inet|arp|bridge|netdev"
_IP_VERSIONS = {"ip": 4, "ip6": 6, "inet": None}
_JSON = re.compile(r'\s*\{\s*"nftables"\s*:')
_SIGNATURE = re.compile(
    rf"^[ \t]*(#!.*/nft\b|flush ruleset\b|table (({_FAMILY}) +)?[\w.-]+\s*\{{"
    rf'|(add|create) (table|chain|rule) \w|include ".*(\.nft|nftables))',
    re.MULTILINE,
)


def recognises(text: str) -> bool:
    """Say whether the text is an nftables listing or script."""
    return bool(_JSON.match(text) or _SIGNATURE.search(text))


def read(text: str, path: Path) -> RuleSet:
    """Read a listing or a script. The base chains of the forward hook are the default start."""
    if _JSON.match(text):
        raise InputError(
            f"{path}: this is nftables' JSON. Save the output of `nft list ruleset`, without -j"
        )
    tables = _Tables()
    for statement in parse_statements(text, path):
        try:
            tables.run(statement)
        except StatementError as error:
            raise InputError(f"{path}, line {error.line}: {error}") from None
    return tables.rule_set()


class _Tables:
    """The tables that a file's commands build, by family and name."""

    def __init__(self) -> None:
        self.tables: dict[tuple[str, str], DeclaredTable] = {}

    def run(self, statement: NftStatement) -> None:
        """Run one top-level command. As in nft, the verb defaults to add and the family to ip."""
        words = list(statement.words)
        verbs = ("add", "create", "insert", "flush", "delete", "destroy")
        verb = words.pop(0) if words[0] in verbs else "add"
        kind = words.pop(0) if words else ""
        family = words.pop(0) if words and re.fullmatch(_FAMILY, words[0]) else ""
        key = (family or "ip", words[0] if words else "")
        table = self.tables.get(key)
        match verb, kind, words[1:]:
            case "flush", "ruleset", [] if not words:
                self.tables = {k: v for k, v in self.tables.items() if family not in ("", k[0])}
            case "add" | "create", "table", [] | ["{}"] if words:
                table = self.tables.setdefault(key, DeclaredTable(statement.line))
                for inner in body_of(words):
                    table.declare(inner)
            case "delete" | "destroy", "table", []:
                self.tables.pop(key, None)
            case "flush", "table", []:
                for chain in table.chains.values() if table else ():
                    chain.rules.clear()
            case _, "chain" | "rule" | "set" | "map" | "element", _ if not table:
                raise StatementError(statement, f"the table {' '.join(key)!r} is not declared")
            case "flush", "chain", [name] if table and name in table.chains:
                table.chains[name].rules.clear()
            case "flush", "set" | "map", [name] if table and name in table.sets:
                table.sets[name].clear()
            case "add" | "insert", "rule", [name, *rule] if table and name in table.chains:
                if not rule or rule[0] in ("position", "handle", "index"):
                    raise StatementError(statement)
                table.extend(
                    table.chains[name], NftStatement(statement.line, rule), verb == "insert"
                )
            case "add" | "create", "element", [name, Braces() as new] if (
                table and name in table.sets
            ):
                table.sets[name] += elements_of(new)
            case "add" | "create", _, rest if table:
                table.declare(NftStatement(statement.line, [kind, *rest]))
            case _:
                raise StatementError(statement)

    def rule_set(self) -> RuleSet:
        """Translate the tables. A table's family is in its name only if two share the name."""
        chains: dict[str, Chain] = {}
        notes = []
        hooked = []
        names = [name for _, name in self.tables]
        for (family, name), table in self.tables.items():
            if table.dormant or family not in _IP_VERSIONS:
                reason = "is dormant" if table.dormant else "is not of the ip, ip6 or inet family"
                notes.append((table.line, f"left out: the table '{family} {name}' {reason}"))
                continue
            prefix = f"{name}/" if names.count(name) == 1 else f"{family}/{name}/"
            for set_name, elements in table.sets.items():
                if not elements and set_name not in table.dynamic:
                    reason = f"the set @{set_name} is read as empty; `nft -t` omits sets' elements"
                    notes.append((table.line, reason))
            translation = Translation(table, prefix, _IP_VERSIONS[family], chains)
            for short_name, chain in table.chains.items():
                translation.add_chain(short_name, chain)
                if chain.hook:
                    hooked.append((prefix + short_name, chain))
        groups: dict[str, list[str]] = {}
        for name, chain in sorted(hooked, key=lambda item: item[1].priority):
            groups.setdefault(chain.hook, []).append(name)
            if chain.hook != "forward" and (chain.rules or not chain.policy):
                reason = f"{name} is on the {chain.hook} hook, and applies only if acl.name says so"
                chains[name].if_unused = chain.line, reason
        return RuleSet("nftables", chains, groups.get("forward", []), sorted(notes), groups)
