"""The built-in policies, and how a policy named on the command line is found and configured."""

import dataclasses
import importlib
import sys
import traceback
import types
import typing
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from pydantic import PydanticUserError, TypeAdapter, ValidationError

from controlplane.errors import InputError, RunError, suggest
from controlplane.policy import Policy

BUILT_IN = {
    "fixed": "fixed:Fixed",
    "adaptive": "adaptive:Adaptive",
    "exponential": "satflow:Exponential",
    "dct": "satflow:Dct",
    "satflow": "satflow:SatFlow",
    "lru": "caching:Lru",
    "fifo": "caching:Fifo",
    "predictive": "predictive:Predictive",
}
ENTRY_POINTS = "flowbed.policies"


@dataclass(frozen=True)
class PolicySpec:
    """A policy by name. It carries a user's source, so it runs on a machine without the file."""

    name: str
    options: tuple[tuple[str, str], ...] = ()
    path: str | None = None
    source: bytes | None = None

    @classmethod
    def parse(cls, text: str) -> "PolicySpec":
        path, source = None, None
        if ".py:" in text or text.endswith(".py"):
            stem, _, text = text.partition(".py:")
            if not text:
                raise InputError(f"policy {stem}: name the class too, as in file.py:Class")
            path = f"{stem}.py"
            try:
                source = Path(path).read_bytes()
            except OSError as error:
                raise InputError(f"policy {path}: {error.strerror}") from None
        name, _, rest = text.partition(":")
        options: dict[str, str] = {}
        for option in filter(str.strip, rest.split(",")):
            key, equals, value = map(str.strip, option.partition("="))
            if not equals:
                raise InputError(
                    f"policy {name}: write option {option!r} as key=value, "
                    "or name a class as file.py:Class"
                )
            if key in options:
                raise InputError(f"policy {name}: option {key!r} is given twice")
            options[key] = value
        return cls(name.strip(), tuple(options.items()), path, source)

    def factory(self, kind: type[Policy] | None = None) -> Callable[[], Policy]:
        """Check the options, and return what makes an instance for each switch."""
        found = kind or self._class()
        known = [field.name for field in dataclasses.fields(found) if field.init]
        values: dict[str, Any] = {}
        for key, text in self.options:
            if key in found.__annotations__ and "__dataclass_fields__" not in vars(found):
                raise InputError(f"policy {self.name}: {key!r} is an option only under @dataclass")
            if key not in known:
                raise InputError(f"policy {self.name}: no option {key!r}; {suggest(key, known)}")
            try:
                hints = typing.get_type_hints(found, None, {"FlowTable": Any}, include_extras=True)
                values[key] = TypeAdapter(hints[key]).validate_python(text)
            except (NameError, PydanticUserError) as error:
                cause = str(error).partition("\n")[0]
                raise InputError(f"policy {self.name}: the type of an option: {cause}") from None
            except ValidationError as error:
                cause = error.errors()[0]["msg"].lower()
                raise InputError(f"policy {self.name}: {key}={text}: {cause}") from None
        try:
            found(**values)
        except Exception as error:
            raise InputError(f"policy {self.name}: {error}") from None
        return lambda: found(**values)

    def _class(self) -> type[Policy]:
        found: object
        if self.path is not None and self.source is not None:
            found = getattr(_load(self.path, self.source), self.name, None)
            if found is None:
                raise InputError(f"policy {self.path}: it defines no {self.name!r}")
        elif self.name in BUILT_IN:
            module, _, name = BUILT_IN[self.name].partition(":")
            found = getattr(importlib.import_module(f"{__name__}.{module}"), name)
        else:
            from importlib.metadata import entry_points

            installed = entry_points(group=ENTRY_POINTS)
            if self.name not in installed.names:
                known = [*BUILT_IN, "optimal", *installed.names]
                raise InputError(f"no policy {self.name!r}; {suggest(self.name, known)}")
            try:
                found = installed[self.name].load()
            except Exception as error:
                raise InputError(f"policy {self.name}: {_explain(error)}") from None
        if not (isinstance(found, type) and issubclass(found, Policy)):
            raise InputError(f"policy {self.name}: it is not a subclass of controlplane.Policy")
        if found.timeout_s is Policy.timeout_s:
            raise InputError(f"policy {self.name}: it must define timeout_s(self, miss)")
        return found


@cache
def _load(path: str, source: bytes) -> types.ModuleType:
    module = types.ModuleType(f"flowbed_policy_{hash((path, source)) & 0xFFFFFFFF:x}")
    module.__file__ = path
    sys.modules[module.__name__] = module  # dataclasses looks a class's module up by name
    try:
        exec(compile(source, path, "exec"), module.__dict__)
    except SyntaxError as error:
        raise InputError(f"policy {path}, line {error.lineno}: {error.msg}") from None
    except Exception as error:
        raise InputError(f"policy {path}: {_explain(error)}") from None
    return module


def _explain(error: Exception) -> str:
    frames = traceback.extract_tb(error.__traceback__)
    frame = frames[1] if len(frames) > 1 else frames[0]
    for inner in frames:
        if inner.filename == frame.filename:
            frame = inner
    return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"


def failure(policy: Policy, error: Exception) -> RunError:
    """The error to show for a policy that raised."""
    return RunError(f"policy {type(policy).__name__} raised {_explain(error)}")
