"""Splits nftables text into statements and nested blocks, and expands its variables."""

import re
from dataclasses import dataclass, field
from pathlib import Path

from controlplane.errors import InputError

_MAX_DEPTH = 32
_MAX_EXPANDED_WORDS = 2_000_000
_TOKEN = re.compile(r'\\\n|\n|#.*|"[^"]*"|[!=<>]=|<<|>>|[^\s{},;#"!=<>&|^()\\]+|\S')
# nft prints an iptables extension that it cannot translate as a comment, verdict included.
_EXTENSION = re.compile(r"# (xt_\w+|! match-set |match-set |recent: |PHYSDEV )")
_ELEMENT_OPTIONS = re.compile(
    r' (comment ("[^"]*"|\S+)|(timeout|expires) \S+|counter( packets \d+ bytes \d+)?)(?= |$)'
)


@dataclass
class NftStatement:
    """The words of one declaration, command or rule."""

    line: int
    words: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return " ".join(self.words)


class Braces(str):
    """A pair of braces, which is the one word "{}" in its statement."""

    statements: list[NftStatement]


class StatementError(Exception):
    """A declaration or command that is not understood."""

    def __init__(self, statement: NftStatement, reason: str = "") -> None:
        super().__init__(reason or f"cannot read the nftables statement {statement.text[:80]!r}")
        self.line = statement.line


def parse_statements(text: str, path: Path) -> list[NftStatement]:
    """Return the top-level statements, without comments and with variables expanded."""
    line = 1
    expanded_words = 0
    tokens = iter(_TOKEN.findall(text + "\n"))

    def refuse(reason: str) -> InputError:
        return InputError(f"{path}, line {line}: {reason}")

    def size(words: list[str], depth: int) -> int:
        if depth > _MAX_DEPTH:
            raise refuse(f"braces are nested more than {_MAX_DEPTH} deep")
        inner = (s for word in words if isinstance(word, Braces) for s in word.statements)
        return len(words) + sum(size(s.words, depth + 1) for s in inner)

    def block(variables: dict[str, list[str]], depth: int) -> list[NftStatement]:
        nonlocal line, expanded_words
        size([], depth)
        opened = line
        statements = []
        current = NftStatement(line)
        for token in tokens:
            if token in ("\n", ";", "}"):
                match current.words:
                    case ["define" | "redefine", name, "=", *value]:
                        variables = variables | {name: value}
                    case ["undefine", name]:
                        variables = {key: value for key, value in variables.items() if key != name}
                    case ["include", *_]:
                        raise refuse(
                            "an included file is not read. Load the script with `nft -f`, and save "
                            "the output of `nft list ruleset`"
                        )
                    case [_, *_]:
                        statements.append(current)
                if token == "}":
                    if not depth:
                        raise refuse("this '}' closes nothing")
                    return statements
                current = NftStatement(line + (token == "\n"))
            elif token == "{":
                braces = Braces("{}")
                braces.statements = block(variables, depth + 1)
                current.words.append(braces)
            elif token[0] == "$":
                name, colon, rest = token[1:].partition(":")
                if name not in variables:
                    raise refuse(f"the variable ${name} is not defined")
                expanded_words += size(variables[name], depth)
                if expanded_words > _MAX_EXPANDED_WORDS:
                    raise refuse(f"variables expand to more than {_MAX_EXPANDED_WORDS:,} words")
                current.words += variables[name] + [colon + rest] * bool(colon)
            elif token == '"':
                raise refuse("this quotation mark is never closed")
            elif token[0] == "#":
                if _EXTENSION.match(token) or (current.words and " counter packets " in token):
                    current.words.append("xt")
            elif token != "\\\n":
                current.words.append(token)
            line += token.count("\n")
        if depth:
            line = opened
            raise refuse("this '{' is never closed, so the file may be cut short")
        return statements

    return block({}, 0)


def elements_of(braces: Braces) -> list[str]:
    """Return a set's elements as text. A nested set is merged into the outer one."""
    found = []
    words: list[str] = []
    for word in [*(word for statement in braces.statements for word in statement.words), ","]:
        if isinstance(word, Braces):
            found += elements_of(word)
        elif word != ",":
            words.append(word)
        elif words:
            found.append(_ELEMENT_OPTIONS.sub("", " ".join(words)))
            words = []
    return found


def braced(elements: list[str], limit: int | None = 8) -> str:
    shown = elements[:limit]
    return f"{{ {', '.join(shown)}{', ...' * (len(shown) < len(elements))} }}"


def quoted(words: list[str], limit: int | None = 8) -> str:
    """Return words as text, with at most `limit` elements of each set."""
    shown = (braced(elements_of(w), limit) if isinstance(w, Braces) else w for w in words)
    return " ".join(shown).replace(" , ", ",")
