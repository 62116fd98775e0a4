"""A policy as a user gives it: by name, as a file, or as an object."""

import contextlib
import copy
import dataclasses
import importlib
import pickle
import random
import re
import typing
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import PydanticUserError, TypeAdapter, ValidationError

from controlplane import Policy
from controlplane.errors import InputError, explain, suggest
from controlplane.key import KeyShape
from controlplane.policies import BUILT_IN
from flowbed.scenario.policy import instances, review
from flowbed.scenario.policy.sources import Sources

OPTIMAL = "optimal"
ENTRY_POINTS = "flowbed.policies"


def _as_shipped(name: str) -> str:
    """`LRU` or `S3-FIFO` is the shipped policy, unless a package has one of just that name."""
    plain = re.sub(r"[-_ ]", "", name.lower())
    if plain == name or plain not in (*BUILT_IN, OPTIMAL):
        return name
    from importlib.metadata import entry_points

    return name if name in entry_points(group=ENTRY_POINTS).names else plain


class _PolicyObject:
    """An object. It is itself in this process, and goes to any other with its class."""

    def __init__(self, policy: Policy | bytes) -> None:
        self._policy = policy

    def __reduce__(self) -> tuple[Any, ...]:
        policy = self._policy
        return _PolicyObject, (policy if isinstance(policy, bytes) else instances.pack(policy),)

    def get(self) -> Policy:
        policy: Policy = (
            pickle.loads(self._policy) if isinstance(self._policy, bytes) else self._policy
        )
        return policy


@dataclass(frozen=True)
class PolicySpec:
    """It refers to no file, so it runs on any machine."""

    name: str
    options: tuple[tuple[str, str], ...] = ()
    path: str | None = None
    sources: Sources | None = None
    given: _PolicyObject | None = None
    version: str | None = None
    """Of a user's code."""
    label: str | None = None
    """What tables, figures and verdicts are to call it."""

    @classmethod
    def of(cls, policy: object) -> "PolicySpec":
        if isinstance(policy, PolicySpec):
            return policy
        if isinstance(policy, type) and issubclass(policy, Policy):
            raise InputError(
                f"policy {policy.__name__}: give an instance, as in {policy.__name__}()"
            )
        if isinstance(policy, Policy):
            kind = type(policy)
            place = f"{kind.__module__.removeprefix('controlplane.policies.')}:{kind.__name__}"
            name = next((name for name in BUILT_IN if BUILT_IN[name] == place), kind.__name__)
            label = instances.label_of(policy, name)
            return cls(label, given=_PolicyObject(policy), version=instances.version_of(policy))
        if not isinstance(policy, str):
            raise InputError(f"policy {policy!r}: give a name, or an instance of a Policy")
        return cls.parse(policy)

    @classmethod
    def parse(cls, text: str) -> "PolicySpec":
        path = None
        sources = None
        if ".py:" in text or text.endswith(".py"):
            stem, _, text = text.partition(".py:")
            if not text:
                raise InputError(f"policy {stem}: name the class too, as in file.py:Class")
            sources = Sources.read(path := f"{stem}.py")
        name, _, option_text = text.partition(":")
        options: dict[str, str] = {}
        for option in filter(str.strip, option_text.split(",")):
            key, equals, value = map(str.strip, option.partition("="))
            key = key.replace("-", "_")
            if not equals:
                raise InputError(
                    f"policy {name}: write option {option!r} as key=value, "
                    "or name a class as file.py:Class"
                    + "; a label holds no comma"
                    * ("label" in options)
                )
            if key in options:
                raise InputError(f"policy {name}: option {key!r} is given twice")
            options[key] = value
        version = sources.version if sources else None
        name = name.strip() if path else _as_shipped(name.strip())
        spec = cls(name, tuple(options.items()), path, sources, None, version)
        if "label" not in options or "label" in spec.option_names():  # a policy's own comes first
            return spec
        label = options.pop("label")
        return dataclasses.replace(spec, options=tuple(options.items())).labelled(label)

    def labelled(self, label: object) -> "PolicySpec":
        if not (isinstance(label, str) and label.strip() and label.isprintable()):
            raise InputError(f"policy {self.text}: the label {label!r} must be one line of text")
        return dataclasses.replace(self, label=label)

    @property
    def optimal(self) -> bool:
        return self.name == OPTIMAL and not (self.path or self.given)

    def check(self, key: KeyShape | None = None) -> list[str]:
        """Refuse what cannot run, and return warnings about the rest."""
        if self.optimal:
            if self.options:
                raise InputError("policy optimal has no options")
            if key and key.wildcard:
                raise InputError(
                    "policy optimal cannot be used with the wildcard key: rules overlap, so when "
                    "one is next used depends on which others are kept"
                )
            return []
        policy = self._maker()()
        warnings = [
            *review.likely_mistakes(policy),
            *review.normalise_options(policy, dict(self.options)),
        ]
        if key and not key.reversible and policy.replies in ("new", "always"):
            raise InputError(
                f"policy {self.name}: replies={policy.replies} needs a key with whole addresses, "
                "and both ports or neither"
            )
        return [f"policy {self.name}: {warning}" for warning in warnings]

    def factory(self) -> Callable[[], Policy]:
        """What makes an instance for each switch of one run."""
        make = self._maker()

        def make_normalised() -> Policy:
            review.normalise_options(policy := make(), dict(self.options))
            return policy

        return make_normalised

    def _maker(self) -> Callable[[], Policy]:
        original = self.given.get() if self.given else None
        found = type(original) if original else self._class()
        values = {key: self._value(found, key, text) for key, text in self.options}

        def make() -> Policy:
            try:
                if original is None:
                    return found(**values)
                policy = copy.deepcopy(original)
                vars(policy).update(values)
                if values and hasattr(policy, "__post_init__"):
                    policy.__post_init__()
                return policy
            except Exception as error:
                raise InputError(f"policy {self.name}: {error}") from None

        return make

    def option_names(self) -> list[str]:
        if self.optimal:
            return []
        found = self.given.get() if self.given else self._class()
        return [field.name for field in dataclasses.fields(found) if field.init]

    def option_values(self) -> list[object]:
        """As they were given, or their defaults."""
        defaults = {field.name: field.default for field in dataclasses.fields(self._class())}
        return list((defaults | dict(self.options)).values())

    def _value(self, found: type[Policy], key: str, text: str) -> Any:
        known = [field.name for field in dataclasses.fields(found) if field.init]
        if key not in known:
            if hasattr(found, key) and key not in found.__dataclass_fields__:
                raise InputError(
                    f"policy {self.name}: {key!r} is an option only under @dataclass, "
                    "and with an annotation"
                )
            raise InputError(f"policy {self.name}: no option {key!r}; {suggest(key, known)}")
        try:
            hints = typing.get_type_hints(found, include_extras=True)
            return TypeAdapter(hints[key]).validate_python(text)
        except (NameError, PydanticUserError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(f"policy {self.name}: the type of an option: {cause}") from None
        except ValidationError as error:
            cause = error.errors()[0]["msg"].lower()
            raise InputError(f"policy {self.name}: {key}={text}: {cause}") from None

    def _class(self) -> type[Policy]:
        found: object
        if self.sources:
            found = getattr(self.sources.execute(), self.name, None)
            if found is None:
                raise InputError(f"policy {self.path}: it defines no {self.name!r}")
        elif self.name in BUILT_IN:
            module, _, name = BUILT_IN[self.name].partition(":")
            found = getattr(importlib.import_module(f"controlplane.policies.{module}"), name)
        else:
            from importlib.metadata import entry_points

            installed = entry_points(group=ENTRY_POINTS)
            if self.name not in installed.names:
                known = [*BUILT_IN, OPTIMAL, *installed.names]
                raise InputError(f"no policy {self.name!r}; {suggest(self.name, known)}")
            try:
                found = installed[self.name].load()
            except Exception as error:
                raise InputError(f"policy {self.name}: {explain(error)}") from None
        if not (isinstance(found, type) and issubclass(found, Policy)):
            raise InputError(f"policy {self.name}: it is not a subclass of controlplane.Policy")
        return found

    @property
    def text(self) -> str:
        """As the scenario and the result name it."""
        head = f"{self.path}:{self.name}" if self.path else self.name
        options = ",".join(f"{key}={value}" for key, value in self.options)
        return f"{head}{',' if ':' in self.name else ':'}{options}" if options else head

    @property
    def shown(self) -> str:
        return self.label or self.text

    @property
    def reusable(self) -> bool:
        """Whether its text and version tell all that a result depends on."""
        return bool(self.sources or self.optimal or (self.name in BUILT_IN and not self.given))


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed the generators that a policy may use without asking, and leave them as they were."""
    state = random.getstate()
    random.seed(seed)
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, state)
        stack.callback(np.random.set_state, np.random.get_state())
        np.random.seed([seed >> 32, seed & 0xFFFFFFFF])
        yield
