"""A P4/BMv2 testbed for flow-table management.

The names below and the `flowbed` command are its public interface. Every submodule is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controlplane import Flow, History, Miss, Policy, Rule, Table
    from controlplane.errors import InputError, RunError
    from flowbed.api import compare, curves, read_trace, run, simulate, size
    from flowbed.inputs.traces.trace import Trace
    from flowbed.results.objects import Result, Results
    from flowbed.studies.curves import Curves

__version__ = "0.2.0"
__all__ = [
    "Curves",
    "Flow",
    "History",
    "InputError",
    "Miss",
    "Policy",
    "Result",
    "Results",
    "Rule",
    "RunError",
    "Table",
    "Trace",
    "compare",
    "curves",
    "read_trace",
    "run",
    "simulate",
    "size",
]
_HOMES = "controlplane", "controlplane.errors", "flowbed.api"


def __getattr__(name: str) -> Any:
    """Imported on first use, so that a switch or a command loads only what it needs."""
    if name in __all__:
        for home in map(importlib.import_module, _HOMES):
            if hasattr(home, name):
                return getattr(home, name)
    raise AttributeError(f"module 'flowbed' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
