"""What is wrong with the switches, or with what the controller was told of the network."""

from collections import Counter, defaultdict
from collections.abc import Callable

MAX_TOLD = 10
"""Different messages of one kind about one switch. Further ones are only counted."""


class Faults:
    """Counts every fault, and tells of each different one once."""

    def __init__(self) -> None:
        self.counts: Counter[tuple[str, str]] = Counter()
        """By switch and kind."""
        self.tell: Callable[[str, str, str], None] = lambda switch, kind, text: None
        self._told: defaultdict[tuple[str, str], set[str]] = defaultdict(set)

    def report(self, switch: str, kind: str, text: str) -> None:
        """`text` names the cause and the cure."""
        self.counts[switch, kind] += 1
        told = self._told[switch, kind]
        if text not in told and len(told) < MAX_TOLD:
            told.add(text)
            self.tell(switch, kind, text)

    def mended(self, switch: str, *kinds: str) -> None:
        """If these come back, tell of them again."""
        for kind in kinds:
            self._told.pop((switch, kind), None)
