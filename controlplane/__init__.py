"""An SDN controller for switches whose flow tables are too small for their traffic.

The names below are the public API, and all that a policy needs. Every submodule is private.
"""

from controlplane import native as _native

_native.install()  # before any module that it may stand in for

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
