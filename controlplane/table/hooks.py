"""Wraps a policy's methods, so that the core can call them safely.

Any hook may call back into the table and remove rules. So after calling a hook, the core must check
that a rule is still in the table before it uses that rule.
"""

import inspect
import math
import numbers
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, Final

from controlplane.errors import MissingDigestError, RunError, explain
from controlplane.policy import Policy, Rank

HOOKS: Final = tuple(
    name for name, value in vars(Policy).items() if name[0] != "_" and callable(value)
)
"""The names of the methods that a policy may define."""
LEAST_POLL_S: Final = 0.01

Hook = Callable[..., Any]
"""A method of a user's policy, which may return anything."""


def own_classes(policy: Policy) -> list[type]:
    """Return the policy's class and its base classes, except those that flowbed ships."""
    classes = type(policy).__mro__
    return [c for c in classes if c is not object and not c.__module__.startswith("controlplane.")]


def defines(policy: Policy, name: str) -> bool:
    """Return whether the policy overrides this method of `Policy`."""
    method = getattr(policy, name)
    return callable(method) and getattr(method, "__func__", None) is not getattr(Policy, name)


def hears_drops(policy: Policy) -> bool:
    """Return whether the policy defines the `on_drop` hook.

    A policy that is older than the hook may have an unrelated method of the same name. The method's
    signature tells the two apart.
    """
    if not defines(policy, "on_drop"):
        return False
    try:
        arguments = inspect.signature(policy.on_drop).bind(None, "").arguments
    except (TypeError, ValueError):
        return False
    return not arguments.keys() & {"rule", "flow", "now_s"}


def is_rank(rank: object) -> bool:
    """Return whether a value is a number other than NaN, or a sequence of ranks and strings."""
    if isinstance(rank, (tuple, list)):
        return all(isinstance(part, (str, bytes)) or is_rank(part) for part in rank)
    if not (isinstance(rank, numbers.Real) or hasattr(rank, "dtype")):
        return False
    try:
        # Under mypyc, `!=` would insist on Python's own bool, and refuse NumPy's.
        return not operator.ne(rank, rank)
    except ValueError:  # The value is an array with several elements.
        return False


def as_float(value: object) -> float:
    """Convert a number to a float. Return NaN for anything that is not a number."""
    if not isinstance(value, (float, numbers.Real)):
        return math.nan
    try:
        return float(value)
    except OverflowError:
        return -math.inf if operator.lt(value, 0) else math.inf


class Hooks:
    """A policy's hooks, wrapped to turn exceptions into `RunError`. An undefined hook is None."""

    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.on_start = self._hook("on_start")
        self.on_miss = self._hook("on_miss")
        self.on_install = self._hook("on_install")
        self.on_hit = self._hook("on_hit")
        self.on_close = self._hook("on_close")
        self.on_remove = self._hook("on_remove")
        self.on_tick = self._hook("on_tick")
        self.victim = self._hook("victim")
        self.timeout_s = self._hook("timeout_s")
        self.wants_reply = self._hook("wants_reply")
        self.on_drop = self._hook("on_drop") if hears_drops(policy) else None
        self.extension_s = self._seconds("extension_s", 0.0)
        self.poll_interval_s = self._seconds("poll_interval_s", LEAST_POLL_S)
        rank = None if self.victim else self._hook("rank")
        self.rank: Hook | None = partial(self._checked_rank, rank) if rank else None
        self.watches_hits = not policy.polls_only and any(
            (self.on_hit, self.rank, self.victim, self.on_tick, self.on_remove, self.extension_s)
        )
        """Whether the policy is told of every hit as it happens, if the timing is ideal."""

    def failure(self, what: str) -> RunError:
        """Return an error that names the policy and says what it did wrong."""
        return RunError(f"policy {type(self._policy).__name__} {what}")

    def mode(self, mode_of: Hook, load: float) -> str:
        """Call the function that the policy gave to `Table.show_mode`, and check its answer."""
        try:
            mode = mode_of(load)
        except (RunError, KeyboardInterrupt):
            raise
        except BaseException as error:
            raise self.failure(f"raised {explain(error)}") from error
        if isinstance(mode, str) and mode:
            return mode
        raise self.failure(f"gave the mode {mode!r}: a mode must be a string that is not empty")

    def _hook(self, name: str) -> Hook | None:
        """Return the policy's method of this name, guarded, or None if it is not defined."""
        return self.guard(getattr(self._policy, name)) if defines(self._policy, name) else None

    def guard(self, method: Hook) -> Hook:
        """Wrap a policy's function so that any exception from it becomes a `RunError`."""

        def guarded(*args: object) -> object:
            try:
                return method(*args)
            except (RunError, KeyboardInterrupt):
                raise  # A RunError comes from another hook, which this hook has triggered.
            except MissingDigestError as error:
                raise MissingDigestError(f"policy {type(self._policy).__name__} {error}") from None
            except BaseException as error:
                raise self.failure(f"raised {explain(error)}") from error

        return guarded

    def _seconds(self, name: str, least: float) -> Hook | None:
        """Wrap a method whose result must be a time of at least `least` seconds."""
        if (hook := self._hook(name)) is None:
            return None

        def checked(*args: object) -> float:
            value = hook(*args)
            if (seconds := as_float(value)) >= least:
                return seconds
            raise self.failure(f"gave {value!r} from {name}: the time must be at least {least:g} s")

        return checked

    def _checked_rank(self, hook: Hook, rule: object) -> Rank:
        rank = hook(rule)
        if (type(rank) is float and rank == rank) or is_rank(rank):
            return rank
        raise self.failure(f"gave the rank {rank!r}: a rank must be a number or a tuple of numbers")
