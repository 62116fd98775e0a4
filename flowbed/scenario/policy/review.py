"""Checks a policy for mistakes that would silently make it do something its author did not mean.

A misspelt hook, for example, is valid Python, but the controller would never call it.
"""

import ast
import dataclasses
import difflib
import inspect
import re
import textwrap
from collections import deque
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import get_args

from controlplane import Eviction, Handover, Policy, Replies
from controlplane.errors import InputError
from controlplane.table.hardtimeout import hard_timeout_of, is_valid, keeps_the_name
from controlplane.table.hooks import HOOKS, defines, hears_drops, own_classes

_CHOICES = {
    "evict": (get_args(Eviction), "fifo"),
    "handover": (get_args(Handover), "cap"),
    "replies": (get_args(Replies), "none"),
}
"""For each option, its valid values and the value that an invalid one is treated as."""


def _uses(policy: Policy, attribute: str) -> bool:
    """Return whether another method's source mentions `self.<attribute>`.

    The answer decides only which warnings are given, never how the policy runs.
    """
    for own_class in own_classes(policy):
        for name, member in vars(own_class).items():
            if inspect.isfunction(member) and name != attribute and not name.startswith("__"):
                with suppress(OSError):  # A class that was typed at a prompt has no source.
                    if re.search(rf"self\.{attribute}\b", inspect.getsource(member)):
                        return True
    return False


def normalise_options(policy: Policy, given: Collection[str]) -> list[str]:
    """Set a policy's options to what its author meant, and return warnings about them.

    `given` names the options that the user set explicitly. Raises InputError for an invalid
    `hard_timeout`.
    """
    warnings = []
    for field in dataclasses.fields(policy):
        # A dataclass hides a default that is assigned without an annotation.
        assigned = getattr(type(policy), field.name, field.default)
        hidden = assigned is not field.default and not hasattr(assigned, "__get__")
        if hidden and field.name not in given and vars(policy).get(field.name) is field.default:
            setattr(policy, field.name, assigned)
    for name, (choices, otherwise) in _CHOICES.items():
        value = getattr(policy, name)
        # A policy that is older than this option may use the name for something else.
        if name == "replies" and not isinstance(value, str):
            continue
        if value not in choices:
            meant = text if (text := str(value).strip().lower()) in choices else otherwise
            setattr(policy, name, meant)
            warnings.append(
                f"{name}={value!r} is not one of {', '.join(choices)}, and is taken as {meant}"
            )
    if not is_valid(hard_s := hard_timeout_of(policy)):
        name = type(policy).__name__
        raise InputError(f"policy {name}: hard_timeout={hard_s!r}: give seconds, at least 0.001")
    if keeps_the_name(policy):
        warnings.append(
            "hard_timeout is taken as this policy's own attribute, so the controller applies no "
            "hard timeout. For a hard timeout, declare `hard_timeout: float | None = SECONDS`; "
            "otherwise rename the attribute"
        )
    elif hard_s is not None and "hard_timeout" not in given and _uses(policy, "hard_timeout"):
        warnings.append(
            f"the controller removes each rule {hard_s} s after its install, because the policy "
            "sets hard_timeout. If the policy's methods mean something else by that name, rename it"
        )
    ordering = [name for name in ("victim", "rank") if defines(policy, name)]
    if ordering and policy.evict != "bypass" and ("evict" in given or policy.evict != Policy.evict):
        warnings.append(
            f"evict={policy.evict} has no effect, since {ordering[0]} decides which rule is evicted"
        )
    if policy.replies == "learned" and not defines(policy, "wants_reply"):
        warnings.append(
            "replies=learned has no effect, since the policy does not define wants_reply"
        )
    replies_unset = policy.replies == type(policy).replies == "none" and "replies" not in given
    if defines(policy, "wants_reply") and replies_unset:
        warnings.append("wants_reply has no effect without replies=learned")
    if len(ordering) > 1:
        warnings.append("rank has no effect, since victim decides which rule is evicted")
    return warnings


def eviction_order(policy: Policy) -> str:
    """Return what orders a full table's evictions: "victim", "rank" or the value of `evict`."""
    own = [name for name in ("victim", "rank") if defines(policy, name)]
    return own[0] if own and policy.evict != "bypass" else policy.evict


def _may_fall_through(body: list[ast.stmt]) -> bool:
    """Return whether a block can clearly reach its end without a `return` or a `raise`."""
    last = body[-1] if body else None
    if isinstance(last, ast.If):
        return _may_fall_through(last.body) or _may_fall_through(last.orelse)
    if isinstance(last, ast.With):
        return _may_fall_through(last.body)
    return not isinstance(last, (ast.Return, ast.Raise, ast.Try, ast.While, ast.Match))


def likely_mistakes(policy: Policy) -> Iterator[str]:
    """Yield a warning for each member of a policy's class that looks like a mistake."""
    members = {name: value for c in own_classes(policy) for name, value in vars(c).items()}
    methods = {name: value for name, value in members.items() if inspect.isfunction(value)}
    used = {name for method in methods.values() for name in method.__code__.co_names}
    for name, value in members.items():
        if name in used or name[0] == "_" or name in HOOKS or name in _CHOICES:
            continue
        known = HOOKS if name in methods else [*_CHOICES, "polls_only", "hard_timeout"]
        close = difflib.get_close_matches(name.lower(), known, 1, 0.7)
        if name in methods:
            hint = f"did you mean {close[0]}?" if close else f"the hooks are {', '.join(HOOKS)}"
            yield f"its method {name} is never called; {hint}"
        elif close and close[0] != name and isinstance(value, (str, bool)):
            yield f"nothing reads its attribute {name}; did you mean {close[0]}?"
    for name in members.keys() & HOOKS:
        if not callable(getattr(policy, name)):
            yield f"its {name} has a hook's name but is not a method, so it has no effect"
    if "on_drop" in methods and not hears_drops(policy):
        yield "its on_drop hears of no drops, because its parameters are not (miss, reason)"
    elif "on_drop" in methods and _uses(policy, "on_drop"):
        yield (
            "the controller calls on_drop for each packet that it drops, and the policy calls "
            "on_drop too. If the method is not meant as the hook, rename it"
        )
    if "evict" in methods:
        yield "evict is an option, not a method; did you mean victim?"
    try:
        (function,) = ast.parse(textwrap.dedent(inspect.getsource(methods["timeout_s"]))).body
    except (KeyError, OSError, SyntaxError, ValueError):
        return
    if isinstance(function, ast.FunctionDef) and _may_fall_through(function.body):
        yield (
            "timeout_s can end without a return, which forwards the packet without a rule; "
            "write `return None` where that is meant"
        )


def shared_state(policy: Policy) -> dict[str, int]:
    """Return the size of each container that is a class attribute, which all switches share."""
    return {
        name: len(value)
        for c in own_classes(policy)
        for name, value in vars(c).items()
        if isinstance(value, (dict, list, set, deque)) and name[:2] != "__"
    }
