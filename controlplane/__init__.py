"""An SDN controller for switches whose flow tables are too small for their traffic.

The names below are the public API, and all that a policy needs. Every submodule is private.
"""

from controlplane.flow import Flow
from controlplane.policy import History, Miss, Policy, Rule

__all__ = ["Flow", "History", "Miss", "Policy", "Rule"]
