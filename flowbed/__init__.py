"""A P4/BMv2 testbed for flow-table management.

The names below, `PipelineTest` and the `flowbed` command are its public interface. Every submodule
is private.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from controlplane import Flow, History, Miss, Policy, Rule, Table
    from controlplane.errors import InputError, RunError
    from flowbed.api import compare, curves, read_trace, run, simulate, size, testbed
    from flowbed.inputs.traces.trace import Trace
    from flowbed.live.testbed import Testbed
    from flowbed.ptf.base import PipelineTest as PipelineTest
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
    "Testbed",
    "Trace",
    "compare",
    "curves",
    "read_trace",
    "run",
    "simulate",
    "size",
    "testbed",
]
_DEFINING_MODULES = "controlplane", "controlplane.errors", "flowbed.api", "flowbed.live.testbed"


def __getattr__(name: str) -> Any:
    """Import a public name on first use, so that each process loads only what it needs."""
    if name == "PipelineTest":  # not in __all__, so that `import *` does not need PTF
        return importlib.import_module("flowbed.ptf.base").PipelineTest
    if name in __all__:
        for module in map(importlib.import_module, _DEFINING_MODULES):
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'flowbed' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
