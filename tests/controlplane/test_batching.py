import math

from controlplane.messages import Op
from controlplane.settings import BatchOptions
from controlplane.writes.batcher import Batcher

ADD, MODIFY, DELETE = Op


def test_example_3_1_of_the_paper():
    batcher = Batcher([1, 2, 3, 4], BatchOptions(mode="threshold", count=10, time_s=0.001))
    batcher.merge(0.0)
    messages = [
        (1, 1, ADD),
        (2, 1, ADD),
        (2, 2, ADD),
        (2, 3, ADD),
        (2, 1, DELETE),
        (4, 1, ADD),
        (4, 2, ADD),
        (4, 1, MODIFY),
    ]
    for number, (table, index, op) in enumerate(messages, 1):
        batcher.store.append((op, table, index, f"match {index}", number))
    assert batcher.due_s() == 0.001  # the time threshold applies: eight updates are too few
    batcher.merge(0.001)
    assert batcher.tables == {
        1: {1: ("match 1", 1)},
        2: {2: ("match 2", 3), 3: ("match 3", 4)},
        3: {},
        4: {1: ("match 1", 8), 2: ("match 2", 7)},
    }
    assert (batcher.counters.merged, batcher.counters.refused, batcher.due_s()) == (8, {}, math.inf)


def test_conflicts_are_refused_and_counted():
    batcher = Batcher(["t"], BatchOptions())
    batcher.store += [
        (MODIFY, "t", 1, "a", "new"), (ADD, "t", 1, "b", "x"), (DELETE, "t", 2, None, None),
        (ADD, "other", 1, "a", "x"), (ADD, "t", 3, "a", None),
    ]  # fmt: skip
    batcher.merge(0)
    assert batcher.tables["t"] == {1: ("a", "new")}
    assert batcher.counters.refused == {
        "match differs": 1,
        "unknown index": 1,
        "unknown table": 1,
        "empty entry": 1,
    }
