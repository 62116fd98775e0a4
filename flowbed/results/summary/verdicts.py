"""What a set of runs shows, in plain words. It compares only runs that are alike."""

import math
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import accumulate
from statistics import geometric_mean

from controlplane.policies import BUILT_IN
from flowbed.results.result import Result
from flowbed.results.summary.comparisons import Comparison, comparisons_of
from flowbed.results.summary.groups import (
    AT_LEAST,
    Runs,
    along,
    by_conditions,
    conditions_key,
    default_size,
    every_run,
    every_run_set,
    grouped,
    metric_values,
    name_without,
    similar_durations,
    varied_options,
)
from flowbed.results.summary.intervals import (
    Estimate,
    RunSet,
    difference,
    has_spread,
    mean,
    pairs,
    seeds_change_nothing,
    trial_name,
)
from flowbed.results.summary.tables import number, size_range, written
from flowbed.scenario.policy.spec import OPTIMAL

NOTABLE_LOSS = 0.0005
_PRICES = {
    "miss_delay_ms.p99": "miss delay",
    "loss": "loss",
    "control_bytes": "control traffic",
}


def listed(names: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def amount(value: float, figure: str) -> str:
    if figure == "control_bytes":
        return f"{value / 1e6:,.3g} MB" if value < 1e9 else f"{value / 1e6:,.0f} MB"
    return written(value, figure) + " ms" * ("_ms" in figure)


def interval_of(gap: Estimate, figure: str, pairs: int, cell: RunSet) -> str:
    low, high = (amount(end, figure) for end in gap.ends)
    return f"95% interval {low} to {high}, from {pairs} {trial_name(cell)}s"


def _packet_ins(comparison: Comparison) -> str:
    best, second, *rest = comparison.cells
    fewest, next_fewest = (comparison.mean(label, "packet_ins") for label in (best, second))
    gap = comparison.gap(best, second, "packet_ins")
    counts = f"{fewest:,.0f} against {next_fewest:,.0f}"
    share = written(gap.mean / next_fewest if next_fewest else 0, "loss")
    lead = f"{best} sent the fewest packet-ins: {share} fewer than {second}"
    lead += f"{', the next best' * bool(rest)}, at {counts}"
    if gap.interval is None:
        pairs = comparison.pairs(best, second)
        basis = ("in runs that share no seed", "in one run", "in runs cut short")[min(pairs, 2)]
        tie = f"{best} and {second} tie on packet-ins, at {fewest:,.0f}"
        return f"{basis}, {lead if gap.mean else tie}."
    interval = interval_of(
        gap, "packet_ins", comparison.pairs(best, second), comparison.cells[best]
    )
    saving = f"the saving is {written(gap.mean, 'packet_ins')} ({interval})"
    close = [other for other in rest if not comparison.gap(best, other, "packet_ins").clear]
    also = f" {best} is not clearly ahead of {listed(close, 'or')}." if close else ""
    if gap.clear:
        return f"{lead}; {saving}.{also}"
    return (
        f"there is no clear difference in packet-ins between {best} and {second}, "
        f"at {counts}; {saving}.{also}"
    )


def _price(comparison: Comparison) -> Iterator[str]:
    """The leader on each other figure, against whichever rival does best on it."""
    best = next(iter(comparison.cells))
    paid = list[str]()
    doubtful = list[str]()
    free = list[str]()
    timeless = comparison.cells[best][0]["timing"] == "ideal"
    for figure, name in _PRICES.items():
        ranking = comparison.ranking(figure)
        if not ranking or (timeless and "_ms" in figure and not comparison.mean(best, figure)):
            continue
        rival = next(label for label in ranking if label != best)
        gap = comparison.gap(rival, best, figure)
        ours, theirs = (amount(comparison.mean(label, figure), figure) for label in (best, rival))
        tail = " at the 99th percentile" * ("_ms" in figure)
        text = f"{name} ({ours}{tail}, against {theirs} for {rival})"
        if gap.mean <= 0 or ours == theirs:
            free.append(name)
        else:
            (doubtful if gap.clear is False else paid).append(text)
    if paid:
        yield f"{best} pays in {listed(paid)}."
    if doubtful:
        yield f"{best} may pay in {listed(doubtful)}, but with no clear difference."
    if free:
        yield f"{'It' if paid or doubtful else best} shows no cost in {listed(free, 'or')}."


def losses(label: str, cells: Sequence[RunSet]) -> str:
    worst = max(cells, key=lambda cell: mean(cell, "loss"))
    if (loss := mean(worst, "loss")) <= NOTABLE_LOSS:
        return ""
    reasons = sum((Counter(run["dropped"]) for run in worst), Counter[str]())
    reason = max(reasons, key=reasons.__getitem__, default="lost")
    return f" {label} dropped {'up to ' * (len(cells) > 1)}{loss:.1%} of the packets ({reason})."


def verdict(traffic: str, comparison: Comparison) -> str:
    best, *rest = comparison.cells
    worse = [
        p for p in rest if comparison.mean(p, "loss") > comparison.mean(best, "loss") + NOTABLE_LOSS
    ]
    opening = f"On {traffic} with {comparison.table_size:,} entries, {_packet_ins(comparison)}"
    dropping = "".join(losses(label, [comparison.cells[label]]) for label in (best, *worse))
    return " ".join([opening, *_price(comparison)]) + dropping


_BOUND_IGNORES = ("engine", "timing", "replay", "slow", "control_delay_s")


class OptimalRuns:
    """The runs of `optimal`, indexed by the table size and the conditions that they bound."""

    def __init__(self, results: Iterable[Result]) -> None:
        self._runs: defaultdict[Hashable, Counter[float]] = defaultdict(Counter)
        self._packet_ins: defaultdict[Hashable, Counter[float]] = defaultdict(Counter)
        for result in results:
            if result["policy"] == OPTIMAL:
                key = self._key(result)
                self._runs[key][result["duration_s"]] += 1
                self._packet_ins[key][result["duration_s"]] += result["packet_ins"]

    @staticmethod
    def _key(result: Result) -> Hashable:
        return result["table_size"], default_size(result), conditions_key(result, _BOUND_IGNORES)

    def packet_ins(self, result: Result) -> float | None:
        """The mean of the runs that bound this result, or None if there are none."""
        key = self._key(result)
        durations_s = [s for s in self._runs[key] if similar_durations(s, result["duration_s"])]
        runs = sum(self._runs[key][s] for s in durations_s)
        return sum(self._packet_ins[key][s] for s in durations_s) / runs if runs else None


def against_bound(cells: Sequence[RunSet], bounds: OptimalRuns) -> str:
    """`optimal` has no packets in flight, drops none, and installs no rule for a reply."""
    first = cells[0][0]
    if first["policy"] == OPTIMAL or any(cell[0]["drop_flows"] for cell in cells):
        return ""
    if first.get("reply_rules") and first.get("warm_up_s"):
        return ""  # a connection may have its rules from the warm-up, so there is no floor
    if first.get("reply_rules") and first["connections"]:
        each = [
            (mean(s, "packet_ins") - mean(s, "in_flight")) / mean(s, "connections") for s in cells
        ]
        ratio = geometric_mean(max(n, 1e-9) for n in each)
        return f" Apart from packets in flight, that is {ratio:.2f} a connection; 1 is the floor."
    ratios = []
    for cell in cells:
        if (bound := bounds.packet_ins(cell[0])) is not None:
            ours = mean(cell, "packet_ins") - mean(cell, "in_flight")
            ratios.append((ours + 1) / (bound + 1))
    # Across several switches, each with a table of its own, `optimal` can be beaten.
    if not ratios or (above := geometric_mean(ratios) - 1) < -0.005:
        return ""
    apart = "Apart from packets in flight, it" if any(s[0]["in_flight"] for s in cells) else "It"
    place = f"{above:.0%} above" if above >= 0.005 else "at"
    return f" {apart} is {place} the bound for one-way policies."


def equivalent(runs: Runs, policy: str, other: str) -> Iterator[str]:
    """Read off between two sizes that were run, on logarithmic axes."""
    curve = [(size, mean(cell, "packet_ins") + 1) for size, cell in sorted(runs[policy].items())]
    fewest_so_far = list(accumulate((count for _, count in curve), min))
    for size, cell in sorted(runs[other].items(), reverse=True):
        goal = mean(cell, "packet_ins") + 1
        reached = bisect_left(fewest_so_far, -goal, key=lambda count: -count)
        small, more = curve[max(reached - 1, 0)]
        if reached == len(curve) or small >= size:
            continue
        needs = f"at most {small:,}"
        if reached:
            large, fewer = curve[reached]
            between = small * (large / small) ** (math.log(more / goal) / math.log(more / fewer))
            needs = f"about {float(f'{between:.2g}'):,.0f}"
        yield f"{policy} needs {needs} entries to do what {other} does with {size:,}."
        return


_NAMES = {"packet_ins": "packet-ins", "miss_delay_ms.p50": "the median miss delay", "loss": "loss"}
_FEW = 4


def _changes(a: RunSet, b: RunSet) -> Iterator[str]:
    sources = range(len(a[0]["sources"])) if a[0]["sources"][1:] else ()
    of_sources = {f"sources.{i}.packet_ins": f"those of source {i}" for i in sources[:_FEW]}
    for figure, name in ({"packet_ins": ""} | of_sources | _NAMES).items():
        before, after = (amount(mean(cell, figure), figure) for cell in (a, b))
        if before == after or "nan" in (before, after):
            continue
        gap = difference(a, b, figure)
        text = f"{name} from {before} to {after}"
        if gap.interval is None:
            yield text
        elif gap.clear:
            yield f"{text} (a change with {interval_of(gap, figure, len(pairs(a, b)), a)})"
        else:
            yield f"{text} (no clear difference)"


def _weight(size: int, line: list[list[Result]]) -> tuple[int, float]:
    """The largest table is told of, and there the policy and setting that it changes most."""
    before, after = (mean(cell, "packet_ins") + 1 for cell in (line[0], line[-1]))
    return size, round(abs(math.log(after / before)), 3)


def effects(traffic: str, runs: Runs) -> Iterator[str]:
    for option in varied_options(runs):
        lines = [
            (size, line)
            for (_, size), line in along(runs, option).items()
            if line[0][0]["policy"] != OPTIMAL
        ]
        if lines:
            size, line = max(lines, key=lambda each: _weight(*each))
            first = line[0][0]
            last = line[-1][0]
            changes = list(_changes(line[0], line[-1]))
            once = ", in one run" * (len(pairs(line[0], line[-1])) == 1)
            most = " That is where it matters most." * (
                bool(changes) and sum(other == size for other, _ in lines) > 1
            )
            yield (
                f"On {traffic}, with {name_without(first, option)} and {size:,} "
                f"entries, {option} from {first['varied'][option]} to {last['varied'][option]} "
                + (f"takes {', and '.join(changes)}" if changes else "changes little")
                + f"{once}.{most}"
            )


def _goal(result: Result) -> str:
    return " and ".join(
        f"{key} at or {'above' if key in AT_LEAST else 'under'} {limit:,.10g}"
        for key, limit in result["size"]["limits"].items()
    )


def _entries(result: Result) -> str:
    return size_range(result) if "range" in result["size"] else f"{result['table_size']:,}"


def _span(result: Result) -> tuple[int, int | None]:
    low, high = result["size"].get("range") or [result["table_size"]] * 2
    return low, high


def _needs(traffic: str, goal: str, found: dict[str, Result]) -> Iterator[str]:
    """`found` has the smallest table first."""
    if easy := [policy for policy, result in found.items() if result["table_size"] == 1]:
        yield (
            f"On {traffic}, even a table of one entry keeps {goal} with "
            f"{', '.join(easy)}, so that sets no size. Try a limit on repeat_misses."
        )
    if not (policies := [policy for policy in found if policy not in easy]):
        return
    needs = ", ".join(f"{policy} needs {_entries(found[policy])}" for policy in policies)
    yield f"On {traffic}, to keep {goal}, {needs} entries."
    best = policies[0]
    usual = next((p for p in policies[1:] if found[p]["policy"] == "lru"), policies[-1])
    if (most := _span(found[best])[1]) and most < _span(found[usual])[0]:
        yield (
            f"{best} needs {_entries(found[best])} entries "
            f"to do what {usual} does with {_entries(found[usual])}."
        )


def _caveats(goal: str, answers: dict[str, Result]) -> Iterator[str]:
    for policy, result in answers.items():
        figures = metric_values(result)
        if not result["size"]["found"] and not result["error"]:
            left = ", ".join(f"{k} is {figures.get(k, 0):,.6g}" for k in result["size"]["limits"])
            yield f"No table lets {policy} keep {goal}: with room for every rule, {left}."
        elif figures["loss"] > NOTABLE_LOSS:
            yield f"At that size, {policy} drops {figures['loss']:.1%} of the packets."


def sizes_found(traffic: str, runs: Runs) -> Iterator[str]:
    bounds = {p: runs[p] for p in runs if every_run({p: runs[p]})[0]["policy"] == OPTIMAL}
    for group in [*by_conditions(runs), bounds]:
        by_goal: dict[str, dict[str, Result]] = {}
        for policy in group:
            for result in every_run({policy: group[policy]}):
                by_goal.setdefault(_goal(result), {})[policy] = result
        for goal, answers in by_goal.items():
            order = sorted((r["table_size"], p) for p, r in answers.items() if r["size"]["found"])
            yield from _needs(traffic, goal, {policy: answers[policy] for _, policy in order})
            yield from _caveats(goal, answers)


SEEDS_CHANGE_NOTHING = (
    "the seeds change nothing in these runs, so they are no evidence and count as one run; "
    "for intervals on a capture, use --windows"
)


def verdicts(results: Sequence[Result]) -> Iterator[str]:
    for traffic, runs in grouped(results).items():
        every = every_run(runs)
        if all("size" in result for result in every):
            yield from sizes_found(traffic, runs)
        else:
            groups = by_conditions(runs) or [runs]
            bounds = OptimalRuns(every)
            if any(len(group) > 1 for group in groups) or not every[0].get("varied"):
                for group in groups:
                    yield from _of_like_runs(traffic, group, bounds)
            yield from effects(traffic, runs)
            yield from _of_the_evidence(runs)
        yield from _of_sizes(runs)
        yield from _of_eviction(runs)
        if any(result["partial"] for result in every):
            yield "A run was cut short, so its counts are partial."
        if samples := {r["sample"]["fraction"] for r in every if r.get("sample")}:
            shares = " or ".join(f"{100 * share:g}%" for share in sorted(samples))
            yield f"These are estimates, from {shares} of the connections."


def unchanged_by_seeds(results: Sequence[Result]) -> list[Result]:
    """The runs of traffic on which no seed changed any policy's run."""
    idle = (
        r for r in grouped(results).values() if all(map(seeds_change_nothing, every_run_set(r)))
    )
    return [result for runs in idle for result in every_run(runs)]


def _of_like_runs(traffic: str, runs: Runs, bounds: OptimalRuns) -> Iterator[str]:
    comparisons = list(comparisons_of(runs))
    for comparison in comparisons:
        yield verdict(traffic, comparison) + against_bound(
            [next(iter(comparison.cells.values()))], bounds
        )
    if comparisons and all(map(_is_won, comparisons)):
        yield from _smaller_table(runs, comparisons)
    for policy, by_size in runs.items():
        if not any(policy in comparison.cells for comparison in comparisons):
            cells = list(by_size.values())
            counts = ", ".join(number(cell, "packet_ins") for cell in cells)
            sizes = ", ".join(f"{size:,}" for size in by_size)
            text = f"On {traffic}, {policy} sent {counts} packet-ins with {sizes} entries."
            yield text + against_bound(cells, bounds) + losses(policy, cells)


def _is_won(comparison: Comparison) -> bool:
    """Neither by chance, as far as is known, nor by dropping packets."""
    best, second, *_ = comparison.cells
    lossy = comparison.ranking("loss")[0]
    return comparison.gap(best, second, "packet_ins").clear is not False and all(
        comparison.mean(label, "loss") <= comparison.mean(lossy, "loss") + NOTABLE_LOSS
        for label in (best, second)
    )


def _smaller_table(runs: Runs, comparisons: list[Comparison]) -> Iterator[str]:
    best, *rest = cells = comparisons[0].cells
    if all(next(iter(comparison.cells)) == best for comparison in comparisons):
        usual = next((label for label in rest if cells[label][0]["policy"] == "lru"), rest[0])
        yield from equivalent(runs, best, usual)


def _of_the_evidence(runs: Runs) -> Iterator[str]:
    cells = every_run_set(runs)
    first = cells[0][0]
    kinds = {source["kind"] for source in first["scenario"]["traffic"]}
    if len(runs) < 2 or first.get("window"):
        return
    if not any(map(has_spread, cells)):
        cure = "`compare --windows 6`" if "trace" in kinds else "`compare` with several --seed"
        idle = "The seeds changed nothing. " * any(map(seeds_change_nothing, cells))
        yield f"{idle}One run has no interval, and its order may be chance: {cure} would tell."
    elif kinds == {"trace"} and not first.get("sample"):
        yield (
            "Seeds leave a capture as it is, so these intervals allow only for the policies' own "
            "random choices. `compare --windows 6` would allow for the traffic."
        )


def _of_sizes(runs: Runs) -> Iterator[str]:
    if watched := {
        cell[0]["watch"]
        for by_size in runs.values()
        for size, cell in by_size.items()
        if cell[0]["table_size"] != size
    }:
        yield (
            f"table.sizes sets the size of {listed(sorted(watched))}, whose occupancy and hit "
            "share are reported. The sizes above are those of the switches that it does not name."
        )


def _of_eviction(runs: Runs) -> Iterator[str]:
    """A user may not know that a policy with only timeouts has an order too."""
    firsts = {label: next(iter(by_size.values()))[0] for label, by_size in runs.items()}
    if unordered := [
        label
        for label, run in firsts.items()
        if run.get("eviction") == "soonest" and run["policy"].partition(":")[0] not in BUILT_IN
    ]:
        yield (
            f"With no `rank` or `victim`, {listed(unordered)} had the eviction order `soonest`: "
            "the rule nearest to its timeout leaves a full table. That can cost more than the "
            "timeouts gain, so try `evict=lru` too."
        )
