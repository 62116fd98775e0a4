"""The reference of scenario options, made from their declarations."""

import json
from collections.abc import Iterator
from typing import Any, Literal, get_args, get_origin

from pydantic import BaseModel
from pydantic_core import to_jsonable_python

from flowbed.scenario.options import Scenario, option_models


def _choices(annotation: Any) -> list[str]:
    if get_origin(annotation) is Literal:
        return [f"`{value}`" for value in get_args(annotation)]
    return [choice for inner in get_args(annotation) for choice in _choices(inner)]


def _tables(model: type[BaseModel], title: str) -> Iterator[str]:
    yield f"\n### {title}\n"
    if model is not Scenario and model.__doc__:
        yield f"{model.__doc__}\n"
    yield "| Option | Default | Meaning |\n|---|---|---|"
    groups = []
    for name, field in model.model_fields.items():
        groups += [(name, inner) for inner in option_models(field.annotation)]
        if name == "kind" or isinstance(field.default, BaseModel):
            continue
        default = (
            "required"
            if field.is_required()
            else f"`{json.dumps(to_jsonable_python(field.default))}`"
        )
        choices = _choices(field.annotation)
        listed = f"One of {', '.join(choices)}. " if len(choices) > 1 else ""
        yield f"| `{name}` | {default} | {listed}{' '.join((field.description or '').split())} |"
    for name, inner in groups:
        path = name if model is Scenario else f"{title.strip('`')}.{name}"
        kind = inner.model_fields.get("kind")
        yield from _tables(
            inner, f"`{path}`" + (f", of `kind: {get_args(kind.annotation)[0]}`" if kind else "")
        )


def scenario_reference() -> str:
    return "\n".join(_tables(Scenario, "Top level")).strip()
