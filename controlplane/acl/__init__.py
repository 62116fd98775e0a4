"""The access control list (ACL), which permits or denies each flow.

The controller holds the whole rule set and checks every miss against it (`rules.py`). With an exact
key, each switch also holds as many of the deny rules as fit in its ternary table (`ternary.py`).
With the wildcard key, the rule set instead decides how wide each megaflow may be (`masks.py`).
"""

from collections.abc import Iterable

from controlplane.acl.masks import MaskGenerator
from controlplane.acl.rules import ANY, MAX_INDEX, AclUpdate, Classifier, Match
from controlplane.acl.ternary import Ternary, select
from controlplane.errors import InputError
from controlplane.flow import WIDTHS, Flow, fields
from controlplane.megaflow import Megaflow
from controlplane.settings import Settings
from controlplane.writes.batcher import Batcher

_TABLE = "acl"


def check_enforceable(update: AclUpdate, settings: Settings) -> None:
    """Raise InputError if a rule could give different verdicts to packets with the same key."""
    if update.match is None or settings.table.shape.wildcard:
        return
    shape = settings.table.shape
    names = ("src", "dst", "protocol", "src_port", "dst_port")
    for i, (low, high) in enumerate(update.match):
        step = 1 << WIDTHS[i] - (*shape.lengths(low), *shape.transport)[i]
        if (low, high) != ANY[i] and (low % step or (high + 1) % step):
            raise InputError(
                f"ACL rule {update.number} names a {names[i]} that a rule with the "
                f"{settings.table.key} key cannot tell apart: use a finer key, such as five-tuple"
            )


class Acl:
    """The current rule set. Updates are batched, and each batch rebuilds the classifier once."""

    def __init__(self, settings: Settings, permit_by_default: bool = True) -> None:
        self.batcher: Batcher[str, int, Match, bool] = Batcher([_TABLE], settings.batch)
        self.entries: dict[Ternary, bool] = {}
        """The desired entries of each switch's ternary table, and whether each one permits."""
        self._settings = settings
        self._permit_by_default = permit_by_default
        self._verdicts: list[bool] = []
        self._classifier: Classifier | None = None
        self.mask_generator = self._changes = MaskGenerator([], [])
        """The mask generator for the whole rule set. It is empty unless the key is `wildcard`."""
        self._megaflow_verdicts: dict[Megaflow, bool | None] = {}

    def submit(self, updates: Iterable[AclUpdate]) -> None:
        """Queue updates. They take effect when `rebuild` merges their batch."""
        for op, number, match, permit in updates:
            self.batcher.store.append((op, _TABLE, number, match, permit))

    def rebuild(self, now_s: float) -> None:
        """Merge one batch of updates into the rule set, and swap in a new classifier."""
        before = dict(table := self.batcher.tables[_TABLE])
        touched = [number for _, number in self.batcher.merge(now_s)]
        rules = [(number, *rule) for number, rule in sorted(table.items())]
        if not self._permit_by_default:
            rules.append((MAX_INDEX + 1, ANY, False))
        matches = [match for _, match, _ in rules]
        verdicts = [permit for *_, permit in rules]
        self._verdicts = verdicts
        self._classifier = Classifier(matches) if rules else None
        if self._settings.table.shape.wildcard:
            # Megaflows in the flow table do the denying, so the ternary table stays empty.
            self.mask_generator = MaskGenerator(matches, verdicts)
            self._megaflow_verdicts = {}
            changed = [version[n] for n in touched for version in (before, table) if n in version]
            # In this rule set, a megaflow is permitted only if it overlaps no changed rule.
            self._changes = MaskGenerator([match for match, _ in changed], [False] * len(changed))
        else:
            self.entries = select(rules, self._settings.table.acl_size)

    def was_changed_for(self, flow: Flow) -> bool:
        """Return whether the latest batch may have changed this flow's verdict."""
        return not isinstance(flow, Megaflow) or not self._changes.verdict(
            fields(flow), flow.lengths
        )

    def verdict(self, flow: Flow) -> bool | None:
        """Return whether a flow is permitted, or None if a megaflow's verdict may be mixed."""
        if not isinstance(flow, Megaflow):
            return self.permits(flow)
        if flow not in self._megaflow_verdicts:
            if len(self._megaflow_verdicts) > self._settings.table.history:
                self._megaflow_verdicts = {}
            self._megaflow_verdicts[flow] = self.mask_generator.verdict(fields(flow), flow.lengths)
        return self._megaflow_verdicts[flow]

    def permits(self, flow: Flow) -> bool:
        """Return the verdict of the first rule that matches one exact five-tuple."""
        if self._classifier is None:
            return True
        first = self._classifier.first(fields(flow))
        return first is None or self._verdicts[first]
