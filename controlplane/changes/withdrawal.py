"""Takes out the rules that a change has outdated."""

from collections.abc import Callable
from functools import partial

from controlplane.acl import Acl
from controlplane.cache.stage import CacheStage
from controlplane.context import Context
from controlplane.flow import DST
from controlplane.messages import DISCARD, Key
from controlplane.policy import Removal
from controlplane.table.switch import Switch

Outdated = Callable[[str, Key, int], bool]
"""Of a rule: its switch, its key, and the port that it sends to."""


class Withdrawal:
    def __init__(
        self, context: Context, switches: dict[str, Switch], acl: Acl, cache: CacheStage | None
    ) -> None:
        self._context, self._switches, self._acl, self._cache = context, switches, acl, cache

    def off_path(self, switch: str, key: Key, port: int) -> bool:
        """Whether a rule came in by a link that is down, or has a label that is no longer used."""
        routes = self._context.routes
        path = routes.path(switch, key.port, key.flow[DST])
        return path is None or path.first.label != key.label or not routes.is_up(switch, key.port)

    def misjudged(self, switch: str, key: Key, port: int) -> bool:
        """Whether a rule does other than the ACL and its label say."""
        return port != (key.label if self._acl.permits(key.flow) else DISCARD)

    def outdated(self, switch: str, key: Key, port: int) -> bool:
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
