"""Takes out the rules that a change has outdated."""

from collections.abc import Callable
from functools import partial

from controlplane.acl import Acl
from controlplane.cache.stage import CacheStage
from controlplane.context import Context
from controlplane.flow import DST
from controlplane.megaflow import Megaflow
from controlplane.messages import ANY_PORT, DISCARD, Key
from controlplane.policy import Removal
from controlplane.table.switch import Switch

Outdated = Callable[[str, Key, int], bool]
"""Of a rule: its switch, its key, and the port that it sends to."""


class Withdrawal:
    def __init__(
        self, context: Context, switches: dict[str, Switch], acl: Acl, cache: CacheStage | None
    ) -> None:
        self._context = context
        self._switches = switches
        self._acl = acl
        self._cache = cache

    def off_path(self, switch: str, key: Key, port: int) -> bool:
        """Whether a rule came in by a link that is down, or has a label that is no longer used."""
        routes = self._context.routes
        path = routes.path(switch, key.port, key.flow[DST])
        if path is None or path.first.label != key.label:
            return True
        return key.port != ANY_PORT and not routes.is_up(switch, key.port)

    def misjudged(self, switch: str, key: Key, port: int) -> bool:
        """Whether a rule does other than the ACL and its label say, for any packet."""
        permit = self._acl.verdict(key.flow)
        return permit is None or port != (key.label if permit else DISCARD)

    def outdated(self, switch: str, key: Key, port: int) -> bool:
        """Of a rule that was found in a switch, and so may be anyone's."""
        if isinstance(megaflow := key.flow, Megaflow):
            _, least = self._context.topology.widest_lengths(megaflow[DST])
            _, length, *_ = megaflow.lengths
            if length < least or not megaflow.regular:
                return True
        return self.off_path(switch, key, port) or self.misjudged(switch, key, port)

    def withdraw(self, outdated: Outdated, reason: Removal | None) -> int:
        """From the cache and, if there is a `reason`, from the switches. Returns the latter.

        The cache comes last. Told of one removal, a policy may itself remove another outdated rule,
        which the cache then keeps like any that it retires.
        """
        count = 0
        if reason:
            for name, switch in self._switches.items():
                count += switch.table.remove_if(partial(outdated, name), reason)
        if self._cache:
            self._cache.store.drop_if(lambda name, entry: outdated(name, entry.key, entry.port))
        return count
