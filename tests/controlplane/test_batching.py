import math
import random

from hypothesis import given
from hypothesis import strategies as st

from controlplane.messages import Op, Status, Table, Written
from controlplane.settings import BatchOptions
from controlplane.writes.batcher import Batcher
from controlplane.writes.express import Express
from controlplane.writes.writer import MAX_CHANGES, Writer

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
    assert batcher.due_s() == 0.001  # by time: eight are short of the count
    batcher.merge(0.001)
    assert batcher.tables == {
        1: {1: ("match 1", 1)},
        2: {2: ("match 2", 3), 3: ("match 3", 4)},
        3: {},
        4: {1: ("match 1", 8), 2: ("match 2", 7)},
    }
    assert (batcher.merged, batcher.refused, batcher.due_s()) == (8, {}, math.inf)


def test_conflicts_are_refused_and_counted():
    batcher = Batcher(["t"], BatchOptions())
    batcher.store += [
        (MODIFY, "t", 1, "a", "new"), (ADD, "t", 1, "b", "x"), (DELETE, "t", 2, None, None),
        (ADD, "other", 1, "a", "x"), (ADD, "t", 3, "a", None),
    ]  # fmt: skip
    batcher.merge(0)
    assert batcher.tables["t"] == {1: ("a", "new")}
    assert batcher.refused == {
        "match differs": 1,
        "unknown index": 1,
        "unknown table": 1,
        "empty entry": 1,
    }


def answer(writer, write):
    writer.on_written(Written("s", write.request, []), 0)


def test_a_lone_update_goes_at_once_and_the_next_ones_share_a_batch():
    writer = Writer("s", BatchOptions(), 10, {})
    writer.put(Table.FLOWS, "a", 1)
    first = writer.next_write(0)
    writer.put(Table.FLOWS, "b", 1)
    writer.put(Table.FLOWS, "gone", 1)
    writer.remove(Table.FLOWS, "gone")
    writer.put(Table.PATHS, "p", 2)
    assert writer.next_write(0) is None
    answer(writer, first)
    assert writer.next_write(0).changes == [(ADD, Table.FLOWS, "b", 1), (ADD, Table.PATHS, "p", 2)]


def test_room_is_freed_in_an_earlier_request_and_requests_are_bounded():
    writer = Writer("s", BatchOptions(), 600, {})
    writer.restart({Table.FLOWS: dict.fromkeys(range(600), 1)}, 0)
    for key in range(600, 1200):
        writer.put(Table.FLOWS, key, 1)
    requests = []
    while write := writer.next_write(0):
        requests.append(({change[0] for change in write.changes}, len(write.changes)))
        answer(writer, write)
    assert requests == [
        ({DELETE}, MAX_CHANGES),
        ({DELETE}, 100),
        ({ADD}, MAX_CHANGES),
        ({ADD}, 100),
    ]


def play(updates, options, failure_rate, seed):
    """Against a switch that reorders each request and fails some of its changes."""
    rng, writer, switch, now_s = (
        random.Random(seed),
        Writer("s", options, 100, {}),
        {t: {} for t in Table},
        0,
    )

    def exchange(failure_rate):
        write = writer.next_write(now_s)
        if write is None:
            return False
        assert len({change[1:3] for change in write.changes}) == len(write.changes)
        statuses = [Status.OK] * len(write.changes)
        for i in rng.sample(range(len(statuses)), len(statuses)):
            op, table, key, value = write.changes[i]
            assert (key in switch[table]) == (op is not ADD)
            if rng.random() < failure_rate:
                statuses[i] = Status.FAILED
            elif op is DELETE:
                del switch[table][key]
            else:
                switch[table][key] = value
        writer.on_written(Written("s", write.request, statuses), now_s)
        assert writer.held == switch
        return True

    for table, key, value in updates:
        now_s += 0.001
        writer.remove(table, key) if value is None else writer.put(table, key, value)
        if rng.random() < 0.3:
            exchange(failure_rate)
    for rate in (failure_rate, 0, 0):
        now_s += 1
        writer.retry()
        while exchange(rate):
            now_s += 1
    return switch


@given(
    st.lists(st.tuples(st.sampled_from(Table), st.integers(0, 5), st.none() | st.booleans())),
    st.sampled_from([0, 0.3]),
    st.integers(),
)
def test_batched_updates_leave_the_same_tables_as_one_by_one(updates, failure_rate, seed):
    latest = {(table, key): value for table, key, value in updates}
    expected = {
        t: {k: v for (table, k), v in latest.items() if table is t and v is not None} for t in Table
    }
    for mode in ("one-by-one", "auto", "threshold"):
        assert play(updates, BatchOptions(mode=mode, count=4), failure_rate, seed) == expected


def test_the_writer_does_not_overtake_the_caches_express_way():
    writer = Writer("s", BatchOptions(), 10, {})
    express = Express("s", writer, 10)
    writer.put(Table.FLOWS, "cached", 1)
    express.take(0)
    adding = express.next_write(0)
    writer.remove(Table.FLOWS, "cached")
    assert (writer.next_write(0), writer.at_rest) == (None, False)
    express.on_written(Written("s", adding.request, []), 0)
    assert writer.next_write(0).changes == [(DELETE, Table.FLOWS, "cached", None)]
