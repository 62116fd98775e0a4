"""An SDN controller for switches whose flow tables are too small for their traffic.

The names below are the public API, and all that a policy needs. Every submodule is private.
"""

from controlplane.flow import Flow
from controlplane.policy import (
    Eviction,
    Handover,
    History,
    Miss,
    Policy,
    Removal,
    Replies,
    Rule,
    Table,
)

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
