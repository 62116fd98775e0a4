"""Names, versions and serialises a policy that is given as a Python object.

Such a policy's class may exist only in a script or a notebook, so a worker cannot import it.
"""

import contextlib
import dataclasses
import hashlib
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

from controlplane import Policy
from controlplane.errors import InputError
from flowbed.scenario.policy.sources import is_installed

_PLAIN = (bool, int, float, str, bytes, type(None))


def _is_users(module_name: str) -> bool:
    """Return whether a module is the user's own, not flowbed's or an installed package's."""
    file = getattr(sys.modules.get(module_name), "__file__", None)
    ours = module_name.partition(".")[0] in ("controlplane", "flowbed")
    return module_name == "__main__" or not (ours or not file or is_installed(file))


def _code_objects(code: CodeType) -> Iterator[CodeType]:
    """Yield a code object and all the code objects that are nested in it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_objects(constant)


def _dependencies(policy: Policy) -> list[Any]:
    """Return the user's classes, functions and modules that a policy uses, and their constants."""
    found: list[Any] = []
    pending = [type(policy), *vars(policy).values()]
    seen = set()
    while pending:
        item = pending.pop()
        item = (
            getattr(item, "__func__", None)
            if isinstance(item, classmethod | staticmethod)
            else item
        )
        if isinstance(item, _PLAIN):
            found.append(item)
        elif id(item) not in seen:
            seen.add(id(item))
            if isinstance(item, ModuleType) and _is_users(item.__name__):
                found.append(item)
                pending += [
                    value for name, value in vars(item).items() if not name.startswith("__")
                ]
            elif isinstance(item, type) and _is_users(item.__module__):
                found.append(item)
                pending += [*item.__bases__, *(v for k, v in vars(item).items() if k[:2] != "__")]
            elif isinstance(item, FunctionType) and _is_users(item.__module__):
                found.append(item)
                names = (name for code in _code_objects(item.__code__) for name in code.co_names)
                pending += [item.__globals__[name] for name in names if name in item.__globals__]
                pending += item.__defaults__ or ()
                with contextlib.suppress(ValueError):  # A closure's cell may be empty.
                    pending += [cell.cell_contents for cell in item.__closure__ or ()]
            elif isinstance(item, tuple):
                pending += item
    return found


def version_of(policy: Policy) -> str | None:
    """Return a hash that changes when the policy's code is edited.

    Return None if the policy's class is not the user's own.
    """
    if not _is_users(type(policy).__module__):
        return None
    parts: list[object] = []
    for item in _dependencies(policy):
        if isinstance(item, FunctionType):
            for code in _code_objects(item.__code__):
                constants = [c for c in code.co_consts if isinstance(c, (*_PLAIN, tuple))]
                parts += [code.co_code, code.co_names, repr(constants).partition("<code")[0]]
        elif isinstance(item, _PLAIN):
            parts.append(item)
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:8]


def label_of(policy: Policy, name: str) -> str:
    """Return the policy as the command line would name it, with its non-default options."""
    fields = {field.name: field for field in dataclasses.fields(policy)}
    options = [
        f"{key}={value!s}"
        for key, value in vars(policy).items()
        if key[0] != "_"
        and isinstance(value, (*_PLAIN, tuple))
        and (key not in fields or (fields[key].init and value != fields[key].default))
    ]
    return f"{name}:{','.join(options)}" if options else name


def pack(policy: Policy) -> bytes:
    """Pickle a policy together with the user's code, for a process that cannot import that code."""
    import cloudpickle

    names = {
        getattr(item, "__module__", None) or getattr(item, "__name__", "")
        for item in _dependencies(policy)
    }
    new = names & sys.modules.keys() - {"__main__", *cloudpickle.list_registry_pickle_by_value()}
    with contextlib.ExitStack() as stack:
        for module in (sys.modules[name] for name in new if _is_users(name)):
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        try:
            return bytes(cloudpickle.dumps(policy))
        except Exception as error:
            raise InputError(
                f"policy {type(policy).__name__} cannot be sent to another process ({error}); "
                "open files and other such resources in on_start instead"
            ) from None
