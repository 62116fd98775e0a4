"""The reference of a scenario's options, generated from their declarations.

`--set help` prints the reference as plain text. `make docs` runs this module to get it as Markdown
for docs/scenarios.md.
"""

import json
import re
import textwrap
from collections.abc import Iterator
from typing import Any, Literal, NamedTuple, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from flowbed.scenario.options import Scenario, option_models

_TERMINAL_COLUMNS = 79


class _OptionEntry(NamedTuple):
    """One option in the reference."""

    name: str
    default: str | None
    """The default as JSON, or None if the option is required."""
    meaning: str
    """The description, in Markdown."""


class _OptionGroup(NamedTuple):
    """The options under one key of a scenario, such as `table`."""

    prefix: str
    """What precedes an option's name in --set, such as `table.`. N stands for a list index."""
    title: str
    description: str
    options: list[_OptionEntry]


def _choices(annotation: Any) -> list[str]:
    """Return the literal values that a type allows."""
    if get_origin(annotation) is Literal:
        return [f"`{value}`" for value in get_args(annotation)]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _one_line(text: str | None) -> str:
    return " ".join((text or "").split())


def _entries(model: type[BaseModel]) -> Iterator[_OptionEntry]:
    for name, field in model.model_fields.items():
        if name == "kind" or isinstance(field.default, BaseModel):
            continue
        default = None if field.is_required() else json.dumps(to_jsonable_python(field.default))
        choices = _choices(field.annotation)
        lead = "The keys may be" if get_origin(field.annotation) is dict else "One of"
        one_of = f"{lead} {', '.join(choices)}. " if len(choices) > 1 else ""
        yield _OptionEntry(name, default, one_of + _one_line(field.description))


def _groups(model: type[BaseModel] = Scenario, prefix: str = "") -> Iterator[_OptionGroup]:
    """Yield the group of a model's own options, and then the groups that are nested in it."""
    if prefix:
        title = f"`{prefix.replace('.N.', '.').rstrip('.')}`"
        if kind := model.model_fields.get("kind"):
            title += f", of `kind: {get_args(kind.annotation)[0]}`"
        yield _OptionGroup(prefix, title, _one_line(model.__doc__), list(_entries(model)))
    else:
        yield _OptionGroup(prefix, "Top level", "", list(_entries(model)))
    for name, field in model.model_fields.items():
        index = "N." if get_origin(field.annotation) is list else ""
        for inner in option_models(field.annotation):
            yield from _groups(inner, f"{prefix}{name}.{index}")


def scenario_reference() -> str:
    """Return the reference as Markdown, with a table for each group of options."""
    blocks = []
    for group in _groups():
        rows = ["| Option | Default | Meaning |", "|---|---|---|"]
        for name, default, meaning in group.options:
            shown = "required" if default is None else f"`{default}`"
            rows.append(f"| `{name}` | {shown} | {meaning} |")
        blocks += [f"### {group.title}", group.description, "\n".join(rows)]
    return "\n\n".join(filter(None, blocks))


def _wrapped(markdown: str, indent: int) -> str:
    """Return text without its Markdown links and backticks, wrapped for a terminal."""
    text = re.sub(r"\[([^]]+)]\([^)]+\)", r"\1", markdown).replace("`", "")
    lines = textwrap.wrap(text, _TERMINAL_COLUMNS - indent, break_on_hyphens=False)
    return textwrap.indent("\n".join(lines), " " * indent)


def plain_reference() -> str:
    """Return the reference as plain text, with each option named as --set takes it."""
    introduction = (
        "Give an option as --set NAME=VALUE, or write it in a scenario file. In a name, N is an "
        "index into a list, counted from 0, as in --set traffic.0.rate_pps=1200."
    )
    blocks = [_wrapped(introduction, 0)]
    for group in _groups():
        lines = []
        for name, default, meaning in group.options:
            shown = "required" if default is None else f"default: {default}"
            lines += [_wrapped(f"{group.prefix}{name} ({shown})", 2), _wrapped(meaning, 6)]
        title = _wrapped(group.title, 0)
        blocks += [f"{title}\n{'=' * len(title)}", _wrapped(group.description, 0), "\n".join(lines)]
    return "\n\n".join(filter(None, blocks))


if __name__ == "__main__":
    print(scenario_reference())
