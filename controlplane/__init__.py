"""A reactive SDN controller for switches whose flow tables are too small for their traffic.

This package exports everything that a flow-table policy needs. Start with `Policy`, the class that
you subclass. Its methods receive a `Miss`, a `Rule` or a `Table`, and a miss or a rule refers to a
`Flow` and its `History`.

Only the names in `__all__` are public. Every submodule is private.
"""

from controlplane import native as _native

_native.install()  # This must come before the import of any module that may be compiled.

from controlplane.flow import Flow
from controlplane.policy import Eviction, Handover, Miss, Policy, Removal, Replies, Table
from controlplane.rule import History, Rule

__all__ = [
    "Eviction",
    "Flow",
    "Handover",
    "History",
    "Miss",
    "Policy",
    "Removal",
    "Replies",
    "Rule",
    "Table",
]
