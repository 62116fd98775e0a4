"""`PolicySpec`: a policy as the user gave it, and the means to make an instance for each switch.

A user can give a policy in three ways:

    fixed:timeout=5          a shipped policy or an entry point, by name
    mine.py:Mine:margin=2    a class in a file, which `sources.py` loads
    Mine(margin=2)           a Python object, which `instances.py` serialises
"""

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
    """Return the shipped policy's name for a spelling such as `LRU` or `S3-FIFO`.

    An entry point with exactly that spelling takes precedence.
    """
    plain = re.sub(r"[-_ ]", "", name.lower())
    if plain == name or plain not in (*BUILT_IN, OPTIMAL):
        return name
    from importlib.metadata import entry_points

    return name if name in entry_points(group=ENTRY_POINTS).names else plain


class _PolicyObject:
    """Holds a policy that was given as an object, and pickles it together with its class."""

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
    """A policy and its options. It depends on no file, so it can run on any machine."""

    name: str
    options: tuple[tuple[str, str], ...] = ()
    """The options as they were written, before conversion to their types."""
    path: str | None = None
    sources: Sources | None = None
    given: _PolicyObject | None = None
    """The policy, if it was given as an object."""
    version: str | None = None
    """A hash of the user's code, or None if the policy is not the user's own."""
    label: str | None = None
    """The name that the user chose for the policy in tables, plots and verdicts."""

    @classmethod
    def of(cls, policy: object) -> "PolicySpec":
        """Make a spec from a name or a `Policy` object. Raises InputError for anything else."""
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
        """Parse `NAME[:key=value,...]` or `file.py:Class[:key=value,...]`, and read the file."""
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
                hint = "; a label cannot contain a comma" if "label" in options else ""
                raise InputError(
                    f"policy {name}: write option {option!r} as key=value, "
                    f"or name a class as file.py:Class{hint}"
                )
            if key in options:
                raise InputError(f"policy {name}: option {key!r} is given twice")
            options[key] = value
        version = sources.version if sources else None
        name = name.strip() if path else _as_shipped(name.strip())
        spec = cls(name, tuple(options.items()), path, sources, None, version)
        # A policy's own option named `label` takes precedence over the display label.
        if "label" not in options or "label" in spec.option_names():
            return spec
        label = options.pop("label")
        return dataclasses.replace(spec, options=tuple(options.items())).labelled(label)

    def labelled(self, label: object) -> "PolicySpec":
        """Return a copy with this label, which must be one line of text."""
        if not (isinstance(label, str) and label.strip() and label.isprintable()):
            raise InputError(f"policy {self.text}: the label {label!r} must be one line of text")
        return dataclasses.replace(self, label=label)

    @property
    def optimal(self) -> bool:
        """Whether this is Belady's bound, which the simulator computes without a `Policy`."""
        return self.name == OPTIMAL and not (self.path or self.given)

    def check(self, key: KeyShape | None = None) -> list[str]:
        """Raise InputError if the policy cannot run with this key, or else return warnings."""
        if self.optimal:
            if self.options:
                raise InputError("policy optimal has no options")
            if key and key.wildcard:
                raise InputError(
                    "policy optimal cannot be used with the wildcard key: rules overlap, so a "
                    "rule's next use depends on which other rules are kept"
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
        """Return a function that makes a new instance, to be called for each switch of one run."""
        make = self._maker()

        def make_normalised() -> Policy:
            review.normalise_options(policy := make(), dict(self.options))
            return policy

        return make_normalised

    def _maker(self) -> Callable[[], Policy]:
        """Load the class and convert the options, and return a function that makes an instance."""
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
        """Return the value of every option: the text that was given, or else the default."""
        defaults = {field.name: field.default for field in dataclasses.fields(self._class())}
        return list((defaults | dict(self.options)).values())

    def _value(self, found: type[Policy], key: str, text: str) -> Any:
        """Convert an option's text to the type that the class declares for it."""
        known = [field.name for field in dataclasses.fields(found) if field.init]
        if key not in known:
            if hasattr(found, key) and key not in found.__dataclass_fields__:
                raise InputError(
                    f"policy {self.name}: {key!r} is an option only under @dataclass, "
                    "so decorate the class and give the attribute a type annotation"
                )
            raise InputError(f"policy {self.name}: no option {key!r}; {suggest(key, known)}")
        try:
            hints = typing.get_type_hints(found, include_extras=True)
            return TypeAdapter(hints[key]).validate_python(text)
        except (NameError, PydanticUserError) as error:
            cause = str(error).partition("\n")[0]
            raise InputError(
                f"policy {self.name}: the type of an option cannot be used: {cause}"
            ) from None
        except ValidationError as error:
            cause = error.errors()[0]["msg"].lower()
            raise InputError(f"policy {self.name}: {key}={text}: {cause}") from None

    def _class(self) -> type[Policy]:
        """Find the policy's class in its file, among the shipped policies, or by entry point."""
        found: object
        if self.sources:
            found = getattr(self.sources.execute(), self.name, None)
            if found is None:
                raise InputError(f"policy {self.path}: the file defines no {self.name!r}")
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
            raise InputError(f"policy {self.name} is not a subclass of controlplane.Policy")
        return found

    @property
    def text(self) -> str:
        """The policy and its options, as a scenario and a result spell them."""
        head = f"{self.path}:{self.name}" if self.path else self.name
        options = ",".join(f"{key}={value}" for key, value in self.options)
        return f"{head}{',' if ':' in self.name else ':'}{options}" if options else head

    @property
    def shown(self) -> str:
        """The name to display: the label if there is one, and otherwise `text`."""
        return self.label or self.text

    @property
    def reusable(self) -> bool:
        """Whether `text` and `version` identify the policy well enough to reuse a stored result."""
        return bool(self.sources or self.optimal or (self.name in BUILT_IN and not self.given))


@contextlib.contextmanager
def seeded(seed: int) -> Iterator[None]:
    """Seed `random` and `numpy.random` for a run, and restore their states afterwards.

    A policy may use these global generators, and its run must still be repeatable.
    """
    state = random.getstate()
    random.seed(seed)
    with contextlib.ExitStack() as stack:
        stack.callback(random.setstate, state)
        stack.callback(np.random.set_state, np.random.get_state())
        np.random.seed([seed >> 32, seed & 0xFFFFFFFF])
        yield
