"""Tests what a user's own policy can do, and that mistakes in such a policy are reported."""

import csv
import json
import shutil
import textwrap
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

import flowbed as api
from controlplane import Flow, History, Miss, Policy, Rule
from flowbed.inputs.traces.trace import Packets
from tests.rig import ROOT, SAMPLE, simulate

pytestmark = pytest.mark.policy
SMALL = "--trace", SAMPLE, "--duration", 6, "--table-size", 50
COUNTS = "packet_ins", "evictions", "expiries", "mean_occupancy", "delivered"


def counts(result):
    return [result[key] for key in COUNTS]


@pytest.fixture
def mine(flowbed, tmp_path):
    """Return a function that saves a policy's class body, and runs a command with the policy."""

    def run(body, *options, command="sim", head="", name="Mine"):
        text = f"import random, numpy, dataclasses\nfrom flowbed import Policy\n{head}\n"
        text += "class Mine(Policy):\n" + textwrap.indent(textwrap.dedent(body), "    ")
        (tmp_path / "lab").mkdir(exist_ok=True)
        (tmp_path / "lab" / "mine.py").write_text(text)
        return flowbed(command, *SMALL, "--policy", f"lab/mine.py:{name}", "--json", *options)

    return run


@pytest.mark.parametrize("timing", ["ideal", "bmv2"])
@pytest.mark.parametrize("rank", ["rule.last_hit_s", "(0, rule.last_hit_s)"])
def test_a_users_lru_equals_ours(flowbed, mine, timing, rank):
    theirs = mine(f"def rank(self, rule): return {rank}", "--timing", timing).json
    ours = flowbed("sim", *SMALL, "--policy", "lru", "--timing", timing, "--json").json
    assert theirs["warnings"] == []
    assert counts(theirs) == pytest.approx(counts(ours), rel=0 if timing == "ideal" else 0.01)


def second_chance(requests, size, moves):
    """Model second-chance eviction: CLOCK if `moves`, and otherwise SIEVE.

    CLOCK moves a visited entry to the back of the queue, whereas SIEVE leaves the entry in place.
    """
    queue, visited, hand, misses = [], set(), 0, 0
    for key in requests:
        if key in queue:
            visited.add(key)
            continue
        misses += 1
        if len(queue) == size:
            while queue[hand] in visited:
                visited.remove(queue[hand])
                if moves:
                    queue.append(queue.pop(0))
                else:
                    hand = (hand + 1) % size
            del queue[hand]
            hand = hand if hand < len(queue) else 0
        queue.append(key)
    return misses


@given(st.lists(st.integers(0, 9), min_size=1, max_size=60), st.integers(1, 6), st.booleans())
def test_clock_and_sieve_miss_as_their_textbook_versions_do(requests, size, clock):
    policy = f"{ROOT}/examples/clock.py:Clock" if clock else "sieve"
    packets = [(i // 3, key) for i, key in enumerate(requests)]
    result = simulate(packets=packets, policy=policy, table__size=size)
    assert result["packet_ins"] == second_chance(requests, size, clock)


@pytest.mark.parametrize("policy", ["sieve", "s3fifo", "arc", "2q"])
def test_the_baselines_match_libcachesim(data, policy):
    with (data / "peers.tsv").open() as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if "wand" in row["file"]]
    for row in rows:
        trace, size = str(data / row["file"]), int(row["entries"])
        misses = simulate(traffic=[trace], policy=policy, table__size=size)["repeat_misses"]
        assert misses == pytest.approx(int(row[policy]), rel=0 if policy == "sieve" else 0.02)


@pytest.mark.parametrize("policy", ["sieve", "s3fifo", "arc", "2q"])
@pytest.mark.parametrize("size", [1, 30])
def test_the_baselines_run_on_polled_hits_through_handovers_and_acl_changes(policy, size):
    options = {"duration_s": 9, "table__size": size, "traffic__3__rate_pps": 20}
    result = simulate("everything", timing="bmv2", policy=f"{policy}:handover=prune", **options)
    assert (result["error"], result["peak_occupancy"]) == (None, size)
    assert result["evictions"]


def test_predictive_copied_out_of_the_tree_gives_the_same_result(flowbed, tmp_path):
    shutil.copytree(ROOT / "controlplane" / "policies" / "predictive", tmp_path / "copy")
    ours, theirs = (
        flowbed("sim", *SMALL, "--json", "--policy", policy).json
        for policy in ("predictive", "copy/__init__.py:Predictive")
    )
    assert (counts(theirs), theirs["warnings"]) == (counts(ours), [])


def test_a_policy_of_the_first_release_runs_unchanged(flowbed):
    policy = f"{ROOT}/tests/flowbed/policy-release-1.py:Old:margin=2"
    for timing, expected in [
        ("ideal", [750, 570, 116, 45.71, 2221]),
        ("bmv2", [634, 508, 55, 45.22, 2221]),
    ]:
        result = flowbed("sim", *SMALL, "--json", "--policy", policy, "--timing", timing).json
        assert (counts(result), result["warnings"]) == (expected, [])
    assert Miss(Flow.of("::1", "::2"), 1, 0.5, 0, 1, History(0)).history.rate_pps == 0


def test_the_hooks_come_in_order_and_every_removal_is_told():
    calls = []

    class Listener(Policy):
        def on_start(self, table):
            self.table = table

        def timeout_s(self, miss):
            return 2

        def victim(self, now_s):
            calls.append(("victim", self.table.incoming.src_port))
            return next(iter(self.table.rules))

        def on_install(self, rule, now_s):
            calls.append(("install", rule.flow.src_port))

        def on_hit(self, rule, packets, now_s):
            calls.append(("hit", rule.flow.src_port, packets, rule.packets, now_s))
            if rule.packets == 2:
                self.table.remove(rule)

        def on_remove(self, rule, reason, now_s):
            calls.append((reason, rule.flow.src_port))

    times = {0: 1, 0.25: 2, 0.5: 2, 0.75: 2, 1: 2, 9: 3}
    result = api.simulate(trace=listed(times), policy=Listener(), table_size=1, timing="ideal")
    assert calls == [
        ("install", 1), ("victim", 2), ("evicted", 1), ("install", 2), ("hit", 2, 1, 1, 0.5),
        ("hit", 2, 1, 2, 0.75), ("removed", 2), ("install", 2), ("expired", 2), ("install", 3),
    ]  # fmt: skip
    assert (result.packet_ins, result.removals) == (4, 1)


def listed(ports_by_time):
    flows = [Flow.of("198.51.100.7", "2.2.2.2", 17, port, 9) for port in range(9)]
    packets = Packets.of(list(ports_by_time), list(ports_by_time.values()), 100)
    return api.Trace("made", "made", packets.size, packets, flows)


def test_a_policy_and_the_events_see_a_captures_own_addresses(tmp_path):
    class Picky(Policy):
        def timeout_s(self, miss):
            ours = str(miss.flow.src) == "198.51.100.7" and miss.flow.src_port != 3
            return 1 if ours else None

    times = {0: 1, 0.0001: 1, 0.1: 2, 0.2: 1, 0.3: 3, 0.4: 3, 9: 1}
    api.simulate(trace=listed(times), policy=Picky(), table_size=1, events=tmp_path / "e.csv")
    rows = csv.DictReader((tmp_path / "e.csv").read_text().splitlines())
    rows = [row for row in rows if row["event"] != "batch"]
    assert {(row["src"], row["dst"], row["switch"]) for row in rows} == {
        ("198.51.100.7", "2.2.2.2", "s1")
    }
    assert [row["reason"] for row in rows if row["event"] == "miss"] == [
        "new", "in_flight", "new", "evicted", "new", "bypassed", "expired",
    ]  # fmt: skip
    assert Counter(row["event"] for row in rows) == {
        "miss": 7,
        "install": 4,
        "remove": 3,
        "bypass": 2,
    }


def test_a_miss_and_a_rule_can_be_made_for_a_unit_test():
    flow = Flow.of("192.0.2.1", "192.0.2.2")
    miss = Miss.of(flow, 5, load=0.9, installs=2, timeout_s=3, removed_s=1)
    assert (miss.load, miss.history.installs, miss.now_s - miss.history.removed_s) == (0.9, 2, 4)
    rule = Rule.of(flow, 1, last_hit_s=2, packets=3)
    assert ({rule: 1}[rule], rule.last_hit_s, rule.packets, rule.flow) == (1, 2, 3, flow)


@pytest.mark.parametrize(
    ("body", "name", "warning"),
    [
        ("def rnak(self, rule): return 1", "Mine", "did you mean rank?"),
        ("def on_evict(self, rule): pass", "Mine", "on_evict is never called"),
        ("def timeout(self, miss): return 1", "Mine", "did you mean timeout_s?"),
        ("eviction = 'lru'", "Mine", "did you mean evict?"),
        ("evict: str = 'LRU'", "Mine", "taken as lru"),
        ("handover = 'always'", "Mine", "taken as cap"),
        ("def rank(self, rule): return 1", "Mine:evict=none", "since rank decides"),
        ("def timeout_s(self, miss): 5", "Mine", "gave no flow a rule"),
        ("def timeout_s(self, miss):\n  if miss.load < 0.5: return 5", "Mine", "without a return"),
        (
            "seen = []\ndef on_tick(self, now_s): self.seen.append(1)",
            "Mine",
            "seen belongs to its class",
        ),
    ],
)
def test_a_slip_gets_a_warning(mine, body, name, warning):
    assert warning in " ".join(mine(body, name=name).json["warnings"])


@pytest.mark.parametrize("head", ["", "@dataclasses.dataclass"])
def test_an_option_assigned_without_an_annotation_counts(mine, head):
    assert mine("evict = 'none'", head=head).json["drop_flows"]
    assert not mine("evict = 'none'", head=head, name="Mine:evict=soonest").json["drop_flows"]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("def victim(self, now_s): pass", "gave the victim None"),
        ("def rank(self, r): return (1,) if r.flow.src_port % 2 else 1", "cannot be compared"),
        ("def on_hit(self, rule): pass", "takes 2 positional arguments"),
        ("def poll_interval_s(self, now_s): return 0", "at least 0.01"),
    ],
)
def test_a_hook_that_cannot_work_ends_the_run_with_the_cause(mine, body, message):
    done = mine(body)
    assert (done.status, message in done.err, "Traceback" in done.err) == (1, True, False)


@pytest.mark.parametrize("command", ["sim", "compare"])
def test_a_policy_that_raises_leaves_a_partial_result(mine, tmp_path, command):
    done = mine("def on_tick(self, now_s): assert now_s < 3", "--out", "o", command=command)
    stored = json.loads(next(tmp_path.glob("o/result*.json")).read_text())
    result = stored[0] if command == "compare" else stored
    assert (done.status, result["partial"], result["packet_ins"] > 0) == (1, True, True)
    assert "mine.py, line 5" in result["error"]


def test_the_seed_governs_a_policys_own_random_numbers(mine):
    body = "def timeout_s(self, miss): return random.uniform(0.01, 1) * numpy.random.rand() + 0.01"
    first, second, other = (counts(mine(body, "--seed", seed).json) for seed in (1, 1, 2))
    assert first == second != other


def test_nothing_leaks_between_the_cells_of_a_sweep(mine):
    body = """
        seen = set()
        def timeout_s(self, miss):
            known = miss.flow in self.seen
            self.seen.add(miss.flow)
            return None if known else 1
    """
    results = mine(body, *(f"--seed={seed}" for seed in range(5)), command="compare").json
    assert len({result["installs"] for result in results}) == 1


@pytest.mark.slow
def test_helpers_are_found_and_editing_one_makes_a_new_version(mine, flowbed, tmp_path):
    def sweep(timeout_s, *options):
        (tmp_path / "lab" / "more").mkdir(parents=True, exist_ok=True)
        (tmp_path / "lab" / "helper.py").write_text("def get():\n from more.x import T\n return T")
        (tmp_path / "lab" / "more" / "x.py").write_text(f"T = {timeout_s}")
        body = "def timeout_s(self, miss): return helper.get()"
        return mine(body, "--out", "o/a", *options, command="compare", head="import helper")

    first, again, fresh, edited = sweep(1), sweep(1), sweep(1, "--fresh"), sweep(2, "--out", "o/b")
    assert ["were reused" in done.err for done in (first, again, fresh)] == [False, True, False]
    assert (again.json[0]["timeouts"][0][0], edited.json[0]["timeouts"][0][0]) == (1, 2)
    assert flowbed("report", "o").status == 0
    assert (tmp_path / "o" / "report.html").read_text().count("<td>lab/mine.py:Mine (version") == 2
    assert sweep(3).json[0]["timeouts"][0][0] == 3
