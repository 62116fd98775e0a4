"""Holds the chains and sets that the declarations of an nftables table build."""

import re
from dataclasses import dataclass, field

from flowbed.inputs.rules.nftables.syntax import (
    Braces,
    NftStatement,
    StatementError,
    elements_of,
    quoted,
)

_PRIORITIES = {"raw": -300, "mangle": -150, "dstnat": -100, "filter": 0, "security": 50}
_PRIORITIES |= {"srcnat": 100, "out": 100}


@dataclass
class DeclaredChain:
    """A chain as the file declares it, with its rules still as words."""

    line: int
    rules: list[NftStatement] = field(default_factory=list)
    hook: str = ""
    priority: int = 0
    policy: bool = True


@dataclass
class DeclaredTable:
    """A table's chains and named sets."""

    line: int
    chains: dict[str, DeclaredChain] = field(default_factory=dict)
    sets: dict[str, list[str]] = field(default_factory=dict)
    dynamic: set[str] = field(default_factory=set)  # Rules add to these sets as packets pass.
    dormant: bool = False

    def declare(self, statement: NftStatement) -> None:
        """Run one statement of a table's body."""
        match statement.words:
            case ["chain", name, *body] if body in ([], ["{}"]):
                chain = self.chains.setdefault(name.strip('"'), DeclaredChain(statement.line))
                for inner in body_of(body):
                    self.extend(chain, inner)
            case ["set" | "map", name, Braces() as braces]:
                elements = self.sets.setdefault(name, [])
                for inner in braces.statements:
                    match inner.words:
                        case ["elements", "=", Braces() as listed]:
                            elements += elements_of(listed)
                        case ["limit" | "quota" | "ct", *_]:
                            self.dynamic.add(name)
                        case words if "{}" in words or words[0] not in _SET_OPTIONS:
                            raise StatementError(inner)
            case ["flags", *flags]:
                self.dormant = "dormant" in flags
            case ["comment", _]:
                pass
            case [kind, *_] if kind in _OBJECTS:
                pass  # Such an object acts only through the rules that name it.
            case _:
                raise StatementError(statement)

    def extend(self, chain: DeclaredChain, statement: NftStatement, first: bool = False) -> None:
        """Run one statement of a chain's body. With `first`, a rule goes before the others."""
        match statement.words:
            case words if words[0] == "type" or "hook" in words:
                pattern = (
                    r"type \w+ hook (\w+)(?: devices? .*)? priority ([a-z]*) ?([-+]? ?\d+)?"
                    r"(?: policy (accept|drop))?"
                )
                found = re.fullmatch(pattern, statement.text)
                if not found or (found[2] or "filter") not in _PRIORITIES:
                    raise StatementError(statement)
                chain.hook = found[1]
                chain.priority = _PRIORITIES.get(found[2], 0)
                chain.priority += int((found[3] or "0").replace(" ", ""))
                chain.policy = found[4] == "accept" if found[4] else chain.policy
            case ["policy", "accept" | "drop" as policy]:
                chain.policy = policy == "accept"
            case ["comment", _] | ["flags", "offload"]:
                pass
            case _:
                chain.rules.insert(0 if first else len(chain.rules), statement)
                changed = r"\b(?:add|update|delete) (?:ip6? \w+ )?@(\S+)"
                self.dynamic.update(re.findall(changed, quoted(statement.words, None)))


_SET_OPTIONS = {"type", "typeof", "flags", "size", "timeout", "gc-interval", "policy", "auto-merge"}
_SET_OPTIONS |= {"counter", "comment"}
_OBJECTS = {"counter", "quota", "limit", "ct", "flowtable", "secmark", "synproxy"}


def body_of(words: list[str]) -> list[NftStatement]:
    return [inner for word in words if isinstance(word, Braces) for inner in word.statements]
