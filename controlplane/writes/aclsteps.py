"""The order in which the ternary table changes, so that no deny is without its permits.

The changes are made in rounds of four steps, and each step waits for the answers to the one before.
What is asked for meanwhile has the next round, or a stream of new permits would keep denies out.
"""

from collections.abc import Callable, Hashable
from enum import IntEnum
from typing import Final

from controlplane.messages import Op, TableId, Update
from controlplane.writes.ledger import Ledger
from controlplane.writes.window import MAX_CHANGES

_ACL: Final = TableId.ACL


class _Step(IntEnum):
    REMOVE_DENY = 0
    REMOVE_PERMIT = 1
    PERMIT = 2
    DENY = 3


class AclSteps:
    def __init__(
        self, ledger: Ledger, difference: Callable[[TableId, Hashable], Update | None]
    ) -> None:
        self.stuck = False
        """Whether a change has failed. Nothing more goes until it may be tried again."""
        self._ledger = ledger
        self._difference = difference
        self._round: dict[Hashable, None] = {}
        self._next: dict[Hashable, None] = {}

    @property
    def idle(self) -> bool:
        return not (self._round or self._next)

    def add(self, key: Hashable) -> None:
        self._next[key] = None

    def put_back(self, key: Hashable, failed: bool) -> None:
        self._round[key] = None
        self.stuck = self.stuck or failed

    def retry(self) -> None:
        if self.stuck:  # newer changes may be what it needs, such as room
            self._round.update(self._next)
            self._next = {}
            self.stuck = False

    def take(self) -> list[Update]:
        """The changes that may go now."""
        while not (self.idle or self.stuck or self._ledger.changing[_ACL]):
            if not self._round:
                self._round = self._next
                self._next = {}
            steps: dict[_Step, list[Update]] = {}
            for key in list(self._round):
                if change := self._difference(_ACL, key):
                    steps.setdefault(self._step_of(change), []).append(change)
                else:
                    del self._round[key]
            if steps:
                changes = steps[min(steps)][:MAX_CHANGES]
                for _, _, key, _ in changes:
                    del self._round[key]
                return changes
        return []

    def _step_of(self, change: Update) -> _Step:
        op, _, key, permits = change
        if op is not Op.DELETE:
            return _Step.PERMIT if permits else _Step.DENY
        return _Step.REMOVE_PERMIT if self._ledger.held[_ACL][key] is True else _Step.REMOVE_DENY
