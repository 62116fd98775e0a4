"""The differential flow cache (Lee et al.), which keeps the rules that have left a switch.

An entry's index is one bit for its class (elephant or mouse), followed by the first k - 1 bits of
its flow's SHA-1. Each switch has one directory of buckets for mice and one for elephants, each with
its own k. When a bucket overflows, its directory doubles, up to a limit. At the limit, the bucket
evicts an entry, by default the least recently used. A sparse directory halves. All switches share
one budget of entries, and a mouse never evicts an elephant.
"""

import hashlib
import random
from collections import OrderedDict, deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

from controlplane.flow import Flow
from controlplane.messages import Key
from controlplane.settings import CacheOptions


@dataclass(slots=True)
class CachedRule:
    """What the cache needs to install a rule again."""

    key: Key
    port: int
    """The egress port, or `DISCARD`."""
    timeout_s: float
    digest: int
    """The first 32 bits of the flow's SHA-1."""
    used_s: float
    order: int
    """The entry's place in the replacement order: by last use for LRU, and otherwise by arrival."""


Bucket = OrderedDict[Key, CachedRule]


def digest_of(key: Key) -> int:
    """Return the first 32 bits of the SHA-1 of the key's flow, which select its bucket."""
    return int.from_bytes(hashlib.sha1(key.flow, usedforsecurity=False).digest()[:4])


class BucketDirectory:
    """The buckets of one class of flows at one switch. Each bucket is in replacement order."""

    def __init__(self) -> None:
        self.depth = self.size = 0
        self.buckets: list[Bucket] = [OrderedDict()]

    def bucket(self, digest: int) -> Bucket:
        return self.buckets[digest >> 32 - self.depth]

    def __iter__(self) -> Iterator[CachedRule]:
        return (entry for bucket in self.buckets for entry in bucket.values())

    def resize(self, depth: int) -> None:
        """Rehash the entries into 2 to the power of `depth` buckets."""
        entries = sorted(self, key=lambda entry: entry.order)
        self.depth = depth
        self.buckets = [OrderedDict() for _ in range(1 << depth)]
        for entry in entries:
            self.bucket(entry.digest)[entry.key] = entry


class FlowCache:
    """The cached rules of all switches."""

    def __init__(self, options: CacheOptions, seed: int = 0) -> None:
        self.directories: dict[tuple[str, bool], BucketDirectory] = {}
        """The directories, by switch and by whether they hold elephants."""
        self.size = self.peak = self.doublings = self.halvings = self.evictions = 0
        self._options = options
        self._differential = options.layout == "differential"
        self._linear = options.layout == "linear"
        self._bucket_size = options.entries if self._linear else options.bucket_size
        self._random = random.Random(seed)
        self._clock = 0

    def _find(
        self, switch: str, key: Key, digest: int
    ) -> tuple[BucketDirectory, CachedRule] | None:
        # A flow's class may have changed since it was stored, so both directories are searched.
        for elephant in (False, True):
            if (directory := self.directories.get((switch, elephant))) is not None:
                bucket = directory.bucket(digest)
                if self._linear:
                    entry = next((e for e in bucket.values() if e.key == key), None)
                else:
                    entry = bucket.get(key)
                if entry:
                    return directory, entry
        return None

    def holds(self, switch: str, key: Key) -> bool:
        return self._find(switch, key, digest_of(key)) is not None

    def keys(self) -> list[Key]:
        return [entry.key for directory in self.directories.values() for entry in directory]

    def get(self, switch: str, key: Key, now_s: float) -> CachedRule | None:
        """Return a cached rule, if there is one, and mark it as used."""
        if found := self._find(switch, key, digest_of(key)):
            directory, entry = found
            self._use(directory, entry, now_s)
            return entry
        return None

    def _use(self, directory: BucketDirectory, entry: CachedRule, now_s: float) -> None:
        """Mark an entry as used now. Under LRU, also move it to the end of its bucket."""
        entry.used_s = now_s
        if self._options.replacement == "lru":
            self._clock = entry.order = self._clock + 1
            directory.bucket(entry.digest).move_to_end(entry.key)

    def put(
        self, switch: str, key: Key, port: int, timeout_s: float, elephant: bool, now_s: float
    ) -> None:
        """Store a rule. A mouse's rule is not stored if elephants hold the whole budget."""
        elephant = elephant and self._differential
        digest = digest_of(key)
        directory = self.directories.get((switch, elephant))
        if directory is None:
            directory = self.directories[switch, elephant] = BucketDirectory()
        if found := self._find(switch, key, digest):
            home, entry = found
            if home is directory:
                entry.port = port
                entry.timeout_s = timeout_s
                self._use(home, entry, now_s)
                return
            self._delete(home, entry)
        while len(directory.bucket(digest)) >= self._bucket_size:
            if directory.depth < self._options.max_depth and self.size < self._options.entries:
                directory.resize(directory.depth + 1)
                self.doublings += 1
            else:
                self._evict(directory, digest)
        if self.size >= self._options.entries:
            donor = self._donor(directory, elephant)
            if donor is None:
                return
            self._evict(donor, digest)
        self._clock += 1
        directory.bucket(digest)[key] = CachedRule(key, port, timeout_s, digest, now_s, self._clock)
        directory.size += 1
        self.size += 1
        self.peak = max(self.peak, self.size)

    def _donor(self, own: BucketDirectory, elephant: bool) -> BucketDirectory | None:
        """Return the directory that gives up an entry when the budget is used up.

        This is the largest directory of mice. An elephant takes from the largest directory of
        elephants instead, if elephants have reached `elephant_share` of the budget or there are no
        mice.
        """
        mice = [d for (_, heavy), d in self.directories.items() if d.size and not heavy]
        elephants = [d for (_, heavy), d in self.directories.items() if d.size and heavy]
        share = self._options.elephant_share * self._options.entries
        donors = mice
        if elephant and elephants and (not mice or sum(d.size for d in elephants) >= share):
            donors = elephants
        return max(donors, key=lambda d: (d.size, d is own), default=None)

    def _evict(self, directory: BucketDirectory, digest: int) -> None:
        bucket = directory.bucket(digest) or max(directory.buckets, key=len)
        skip = self._random.randrange(len(bucket)) if self._options.replacement == "random" else 0
        self._delete(directory, next(islice(bucket.values(), skip, None)))
        self.evictions += 1

    def _delete(self, directory: BucketDirectory, entry: CachedRule) -> None:
        del directory.bucket(entry.digest)[entry.key]
        directory.size -= 1
        self.size -= 1

    def drop_if(self, is_stale: Callable[[str, CachedRule], bool]) -> None:
        """Delete the entries for which `is_stale` is true, and halve sparse directories."""
        for (switch, _), directory in self.directories.items():
            for entry in [entry for entry in directory if is_stale(switch, entry)]:
                self._delete(directory, entry)
            # Halve only if no merged bucket would be over half full. Otherwise the directory
            # would soon double again.
            while directory.depth and all(
                len(a) + len(b) <= self._bucket_size // 2
                for a, b in zip(directory.buckets[::2], directory.buckets[1::2], strict=True)
            ):
                directory.resize(directory.depth - 1)
                self.halvings += 1

    def drop_idle(self, now_s: float) -> None:
        self.drop_if(lambda _, entry: now_s - entry.used_s > self._options.idle_s)


class _Sample(NamedTuple):
    """The bytes of one flow that one poll found."""

    time_s: float
    size: int


class _Activity(NamedTuple):
    """When a flow became active, and its samples within the time window."""

    since_s: float
    samples: deque[_Sample]


class ElephantDetector:
    """Classifies flows as elephants or mice, by their recent byte counts at an edge switch.

    A flow keeps its class while it is silent, because the cache holds a flow's rule during such
    silences and needs the class then.
    """

    def __init__(self, options: CacheOptions, limit: int) -> None:
        self.known: OrderedDict[Flow, None] = OrderedDict()
        """The elephants, ordered by when each last reached the byte threshold, oldest first."""
        self._window_s = options.elephant_window_s
        self._limit = limit
        self._threshold = options.elephant_bytes_per_s * options.elephant_window_s
        self._recent: OrderedDict[Flow, _Activity] = OrderedDict()

    def count(self, flow: Flow, size: int, now_s: float) -> bool:
        """Add the bytes that a poll found. Return whether the flow is an elephant."""
        start_s = now_s - self._window_s + 0.01  # This excludes the poll of one window ago.
        while self._recent and next(iter(self._recent.values())).samples[-1].time_s <= start_s:
            self._recent.popitem(last=False)
        activity = self._recent[flow] = self._recent.pop(flow, _Activity(now_s, deque()))
        active_since_s, samples = activity
        samples.append(_Sample(now_s, size))
        while samples[0].time_s <= start_s and len(samples) > 1:
            samples.popleft()
        if sum(size for _, size in samples) >= self._threshold:
            self.known[flow] = None
            self.known.move_to_end(flow)
            if len(self.known) > self._limit:
                self.known.popitem(last=False)
        elif active_since_s <= start_s:
            self.known.pop(flow, None)
        return flow in self.known
