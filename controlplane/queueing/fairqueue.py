"""Multi-layer fair queueing (MLFQ) of requests to the controller, and its two baselines.

Source: Zhang, Wang, Hu and Lin, "On Denial of Service Attacks in Software Defined Networks".

Requests wait in a tree of queues with three layers: groups of switches, switches, and ports. Each
layer is served by weighted round-robin. A queue whose smoothed length exceeds Th_high
(`split_above`) splits into child queues of the next layer. When all the children are below Th_low
(`merge_below`), they merge again, with their requests in order of arrival. For example, a flood at
port 2 of s1 splits s1's group into switches, and then s1 into ports, so the flood gets only that
one port's share of the service.

    fifo   a single queue, which never splits
    slfq   one queue for each switch
    mlfq   the tree described above

The paper does not say what a full buffer drops. We drop from the longest queue, because a flood
would otherwise take the whole buffer. Only non-empty queues take part in a round, and queues are
indexed by length, so the cost of an operation does not grow with the number of switches.
"""

import itertools
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from typing import Generic, NamedTuple, TypeVar

from controlplane.settings import QueueOptions

GROUP_SIZE = 4
"""Switches that are in no named group form groups of this size."""

T = TypeVar("T")


class QueueTree(NamedTuple):
    """A snapshot of a queue. `children` is empty unless the queue has split."""

    name: str
    length: int
    children: list["QueueTree"]


class _QueueItem(Generic[T]):
    """A waiting request. `order` is its position in the order of arrival."""

    __slots__ = ("names", "order", "request")

    def __init__(self, order: int, names: tuple[str, ...], request: T) -> None:
        self.order = order
        self.request = request
        self.names = names
        """The name of the request's queue in each layer."""


class _QueueNode(Generic[T]):
    """A queue in the tree. A leaf holds items, and a queue that has split holds children."""

    def __init__(self, parent: "_QueueNode[T] | None", name: str, weight: int) -> None:
        self.name = name
        self.parent = parent
        self.weight = weight
        self.credit = weight
        """How many more requests may be served from this queue in the current round."""
        self.layer: int = parent.layer + 1 if parent else 0
        self.items: deque[_QueueItem[T]] = deque()
        self.children: dict[str, _QueueNode[T]] | None = None
        self.round: OrderedDict[_QueueNode[T], None] = OrderedDict()
        """The non-empty children, in round-robin order."""
        self.length = 0
        self.smoothed = 0.0
        self.busy = False
        """Whether this queue is split, or its smoothed length is at least Th_low. A busy queue
        keeps its parent from merging.
        """
        self.busy_children = 0

    def tree(self) -> QueueTree:
        children = [child.tree() for _, child in sorted((self.children or {}).items())]
        return QueueTree(self.name, self.length, children)


class FairQueue(Generic[T]):
    """A bounded queue of requests that shares service fairly among switches and ports."""

    def __init__(self, options: QueueOptions, switches: Sequence[str]) -> None:
        self.splits = self.merges = self.peak = 0
        self.on_change: Callable[[str, str, str], None] | None = None
        """Called with "split" or "merge", the queue's name, and its switch or "" for a group."""
        self._options = options
        self._group = {switch: name for name, group in options.groups.items() for switch in group}
        for i, switch in enumerate(s for s in switches if s not in self._group):
            self._group[switch] = f"group {i // GROUP_SIZE + 1}"
        self._root: _QueueNode[T] = _QueueNode(None, "", 1)
        if options.discipline != "fifo":
            self._root.children = {}
        self._serial = itertools.count()
        self._by_length: defaultdict[int, OrderedDict[_QueueNode[T], None]] = defaultdict(
            OrderedDict
        )
        self._longest = 0

    def __len__(self) -> int:
        return self._root.length

    def tree(self) -> QueueTree:
        """Return the queues as they are now. A queue appears once it has had a request."""
        return self._root.tree()

    def _report(self, event: str, queue: _QueueNode[T]) -> None:
        if self.on_change:
            is_group = queue.parent is self._root
            self.on_change(event, queue.name, "" if is_group else queue.name)

    def _names(self, switch: str, port: int) -> tuple[str, ...]:
        """Return the name of a port's queue in each layer."""
        if self._options.discipline == "mlfq":
            return self._group[switch], switch, f"{switch}:{port}"
        return (switch,) if self._options.discipline == "slfq" else ()

    def push(self, switch: str, port: int, request: T) -> T | None:
        """Queue a request. If the buffer overflows, return the request that was dropped."""
        names = self._names(switch, port)
        queue = self._root
        while queue.children is not None:
            queue = self._child(queue, names[queue.layer])
        queue.items.append(_QueueItem(next(self._serial), names, request))
        self._resize(queue, 1)
        if queue.layer < len(names) and queue.smoothed > self._options.split_above:
            self._split(queue)
        if len(self) <= self._options.room:
            self.peak = max(self.peak, len(self))
            return None
        longest = next(iter(self._by_length[self._longest]))
        dropped = longest.items.pop().request
        self._resize(longest, -1)
        return dropped

    def pop(self) -> T:
        """Remove and return the next request in round-robin order. The queue must not be empty."""
        queue = self._root
        while queue.children is not None:
            child = next(iter(queue.round))
            child.credit -= 1
            # The paper's Algorithm 2 resets the credit only when it falls below 0, which would
            # serve the weights 3:2:1 as 4:3:2.
            if not child.credit:
                child.credit = child.weight
                queue.round.move_to_end(child)
            queue = child
        request = queue.items.popleft().request
        self._resize(queue, -1)
        while (parent := queue.parent) and parent.parent and not parent.busy_children:
            # Do not merge many short queues into a queue so long that it would split at once.
            if parent.length and parent.smoothed > self._options.split_above:
                break
            self._merge(parent)
            queue = parent
        return request

    def _child(self, queue: _QueueNode[T], name: str) -> _QueueNode[T]:
        """Return the child with this name, creating it if necessary."""
        assert queue.children is not None
        if name not in queue.children:
            queue.children[name] = _QueueNode(queue, name, self._options.weights.get(name, 1))
        return queue.children[name]

    def _resize(self, leaf: _QueueNode[T], step: int) -> None:
        """Change the length of a leaf and of its ancestors, and update their smoothed lengths."""
        self._index(leaf, leaf.length, leaf.length + step)
        alpha = self._options.alpha
        queue: _QueueNode[T] | None = leaf
        while queue:
            queue.length += step
            if not queue.length:
                # An empty queue gets no more samples, so its average would otherwise never fall.
                queue.smoothed = 0.0
            else:
                queue.smoothed += alpha * (queue.length - queue.smoothed)
            self._update_parent(queue)
            queue = queue.parent

    def _update_parent(self, queue: _QueueNode[T]) -> None:
        """Record in a queue's parent whether the queue needs service, and whether it is busy."""
        if parent := queue.parent:
            if queue.length:
                parent.round.setdefault(queue)
            else:
                parent.round.pop(queue, None)
                queue.credit = queue.weight
            busy = queue.children is not None or queue.smoothed >= self._options.merge_below
            parent.busy_children += busy - queue.busy
            queue.busy = busy

    def _index(self, leaf: _QueueNode[T], old: int, new: int) -> None:
        """Move a leaf from length `old` to `new` in `_by_length`, and update `_longest`."""
        if old:
            del self._by_length[old][leaf]
        if new:
            self._by_length[new][leaf] = None
        self._longest = max(self._longest, new)
        while self._longest and not self._by_length[self._longest]:
            self._longest -= 1

    def _split(self, queue: _QueueNode[T]) -> None:
        """Distribute a leaf's items and its smoothed length among new child queues."""
        self.splits += 1
        self._report("split", queue)
        queue.children = {}
        for item in queue.items:
            self._child(queue, item.names[queue.layer]).items.append(item)
        queue.items.clear()
        for child in queue.children.values():
            child.length = len(child.items)
            child.smoothed = queue.smoothed * child.length / queue.length
            self._index(child, 0, child.length)
            self._update_parent(child)
        self._index(queue, queue.length, 0)
        self._update_parent(queue)

    def _merge(self, queue: _QueueNode[T]) -> None:
        """Turn a split queue back into a leaf, with its items in order of arrival."""
        self.merges += 1
        self._report("merge", queue)
        queue.items.extend(sorted(self._take(queue), key=lambda item: item.order))
        queue.children = None
        queue.round.clear()
        self._index(queue, 0, queue.length)
        self._update_parent(queue)

    def _take(self, queue: _QueueNode[T]) -> Iterator[_QueueItem[T]]:
        """Yield the items of a queue's children, and remove the children from the index."""
        for child in queue.round:
            self._index(child, child.length, 0)
            yield from child.items
