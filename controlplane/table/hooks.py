"""A policy's methods as the table calls them: None if undefined, and checked otherwise."""

import math
import numbers
from collections.abc import Callable
from typing import Any, Final

from controlplane.errors import RunError, explain
from controlplane.policy import Policy

HOOKS: Final = tuple(
    name for name, value in vars(Policy).items() if name[0] != "_" and callable(value)
)
LEAST_POLL_S: Final = 0.01

Hook = Callable[..., Any]


def defines(policy: Policy, name: str) -> bool:
    method = getattr(policy, name)
    return callable(method) and getattr(method, "__func__", None) is not getattr(Policy, name)


def _is_rank(rank: object) -> bool:
    if isinstance(rank, (tuple, list)):
        return all(isinstance(part, (str, bytes)) or _is_rank(part) for part in rank)
    if isinstance(rank, numbers.Real) or hasattr(rank, "dtype"):
        return not math.isnan(rank)  # type: ignore[arg-type]
    return False


class Hooks:
    def __init__(self, policy: Policy) -> None:
        self._policy = policy
        self.on_start, self.on_miss = self._hook("on_start"), self._hook("on_miss")
        self.on_install, self.on_hit = self._hook("on_install"), self._hook("on_hit")
        self.on_close, self.on_remove = self._hook("on_close"), self._hook("on_remove")
        self.on_tick, self.victim = self._hook("on_tick"), self._hook("victim")
        self.timeout_s, self.wants_reply = self._hook("timeout_s"), self._hook("wants_reply")
        self.extension_s = self._seconds("extension_s", 0.0)
        self.poll_interval_s = self._seconds("poll_interval_s", LEAST_POLL_S)
        self.rank = None if self.victim else self._rank()
        self.watches_hits = not policy.polls_only and any(
            (self.on_hit, self.rank, self.victim, self.on_tick, self.on_remove, self.extension_s)
        )

    def failure(self, what: str) -> RunError:
        return RunError(f"policy {type(self._policy).__name__} {what}")

    def _hook(self, name: str) -> Hook | None:
        if not defines(self._policy, name):
            return None
        method = getattr(self._policy, name)

        def guarded(*args: Any) -> Any:
            try:
                return method(*args)
            except RunError:  # from another hook, which this one set off
                raise
            except (Exception, SystemExit) as error:
                raise self.failure(f"raised {explain(error)}") from error

        return guarded

    def _seconds(self, name: str, least: float) -> Hook | None:
        if (hook := self._hook(name)) is None:
            return None

        def checked(*args: Any) -> float:
            value = hook(*args)
            if isinstance(value, (float, numbers.Real)) and float(value) >= least:
                return float(value)
            raise self.failure(f"gave {value!r} from {name}: it must be at least {least:g}")

        return checked

    def _rank(self) -> Hook | None:
        if (hook := self._hook("rank")) is None:
            return None

        def checked(rule: Any) -> Any:
            rank = hook(rule)
            if (type(rank) is float and rank == rank) or _is_rank(rank):
                return rank
            raise self.failure(f"gave the rank {rank!r}: it must be a number, or a tuple of them")

        return checked
