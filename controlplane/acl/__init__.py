"""The access control list: the whole rule set, and the part of it that switches hold."""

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
    """Refuse a rule that would judge differently two packets with the same key."""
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
    def __init__(self, settings: Settings, permit_by_default: bool = True) -> None:
        self.batcher: Batcher[str, int, Match, bool] = Batcher([_TABLE], settings.batch)
        self.entries: dict[Ternary, bool] = {}
        """What a switch's ternary table is to hold."""
        self._settings = settings
        self._permit_by_default = permit_by_default
        self._verdicts: list[bool] = []
        self._classifier: Classifier | None = None
        self.mask_generator = self._changes = MaskGenerator([], [])
        """Of the whole set, if the key is `wildcard`."""
        self._judged: dict[Megaflow, bool | None] = {}

    def submit(self, updates: Iterable[AclUpdate]) -> None:
        for op, number, match, permit in updates:
            self.batcher.store.append((op, _TABLE, number, match, permit))

    def rebuild(self, now_s: float) -> None:
        """Merge one batch, and swap in a new classifier."""
        before = dict(table := self.batcher.tables[_TABLE])
        touched = [number for _, number in self.batcher.merge(now_s)]
        rules = [(number, *rule) for number, rule in sorted(table.items())]
        if not self._permit_by_default:
            rules.append((MAX_INDEX + 1, ANY, False))
        matches = [match for _, match, _ in rules]
        verdicts = [permit for *_, permit in rules]
        self._verdicts = verdicts
        self._classifier = Classifier(matches) if rules else None
        if self._settings.table.shape.wildcard:  # whose rules deny, within the table's one budget
            self.mask_generator = MaskGenerator(matches, verdicts)
            self._judged = {}
            changed = [t[n] for n in touched for t in (before, table) if n in t]
            self._changes = MaskGenerator([match for match, _ in changed], [False] * len(changed))
        else:
            self.entries = select(rules, self._settings.table.acl_size)

    def was_changed_for(self, flow: Flow) -> bool:
        """False only if the latest batch cannot have changed its verdict."""
        return not isinstance(flow, Megaflow) or not self._changes.verdict(
            fields(flow), flow.lengths
        )

    def verdict(self, flow: Flow) -> bool | None:
        """Whether it is permitted. None for a region whose flows are not all treated alike."""
        if not isinstance(flow, Megaflow):
            return self.permits(flow)
        if flow not in self._judged:
            if len(self._judged) > self._settings.table.history:
                self._judged = {}
            self._judged[flow] = self.mask_generator.verdict(fields(flow), flow.lengths)
        return self._judged[flow]

    def permits(self, flow: Flow) -> bool:
        if self._classifier is None:
            return True
        first = self._classifier.first(fields(flow))
        return first is None or self._verdicts[first]
