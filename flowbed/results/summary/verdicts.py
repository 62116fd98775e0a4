"""Says in plain sentences what a set of runs shows.

A verdict is one paragraph. It opens with the conclusion, such as which policy sent the fewest
packet-ins. The evidence follows, and then any metrics on which that policy does worse. Only runs
under the same conditions are compared, and a verdict claims no more than its confidence interval
supports.
"""

import math
import shlex
from bisect import bisect_left
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from itertools import accumulate, product
from statistics import geometric_mean

from controlplane.policies import BUILT_IN
from flowbed.results.metrics import Better, Metric, Unit, metric_of, percent, value_of
from flowbed.results.metrics.chosen import COMPLETION_CAVEAT, PACKET_INS, needs_causal_replay
from flowbed.results.result import Result
from flowbed.results.summary.comparisons import Comparison, comparisons_of
from flowbed.results.summary.groups import (
    Runs,
    RunSet,
    along,
    by_conditions,
    conditions_key,
    default_size,
    every_run,
    every_run_set,
    grouped,
    name_without,
    similar_durations,
    varied_options,
)
from flowbed.results.summary.intervals import (
    Estimate,
    difference,
    has_spread,
    mean,
    pairs,
    seeds_change_nothing,
    trial_name,
)
from flowbed.results.summary.tables import number, rounded, size_range
from flowbed.scenario.policy.spec import OPTIMAL

SEEDS_CHANGE_NOTHING = (
    "the seeds change nothing in these runs, so they count as one run; "
    "to get intervals on a capture, use --windows"
)

_OPTION_METRICS = "packet_ins", "miss_delay_ms.p50", "loss"
_COST_METRICS = "packet_ins", "miss_delay_ms.p99", "loss", "control_bytes"
_NOTABLE_LOSS = 0.0005
_MAX_SOURCES_NAMED = 4
_BOUND_IGNORES = "engine", "timing", "replay", "slow", "control_delay_s"
"""Settings that may differ between a run and the run of `optimal` that gives its lower bound."""


def verdicts(results: Sequence[Result], chosen: Sequence[Metric] = ()) -> Iterator[str]:
    """Yield the verdicts on each workload or capture, a paragraph at a time, and their caveats.

    The first of the `chosen` metrics is the headline. By default, the headline is packet-ins.
    """
    headline, *further = chosen or [PACKET_INS]
    for traffic, runs in grouped(results).items():
        every = every_run(runs)
        if all("size" in result for result in every):
            yield from _sizing_verdicts(traffic, runs)
        else:
            groups = by_conditions(runs) or [runs]
            optimal = _OptimalRuns(every)
            if any(len(group) > 1 for group in groups) or not every[0].get("varied"):
                for group in groups:
                    yield from _group_verdicts(traffic, group, optimal, headline)
                for metric, group in product(further, groups):
                    for comparison in comparisons_of(group, metric):
                        yield " ".join(_answer(traffic, comparison, metric))
            yield from _option_verdicts(traffic, runs, chosen)
            yield from _metric_caveats(runs, chosen)
            yield from _evidence_caveat(runs)
        yield from _fixed_size_caveat(runs)
        yield from _eviction_caveat(runs)
        if any(result["partial"] for result in every):
            yield "A run was cut short, so its counts are partial."
        if fractions := {r["sample"]["fraction"] for r in every if r.get("sample")}:
            sampled = " or ".join(f"{100 * fraction:g}%" for fraction in sorted(fractions))
            yield f"These numbers are estimates, from {sampled} of the connections."


def unchanged_by_seeds(results: Sequence[Result]) -> list[Result]:
    """Return the runs on each workload or capture for which the seed changed no result."""
    return [
        result
        for runs in grouped(results).values()
        if all(map(seeds_change_nothing, every_run_set(runs)))
        for result in every_run(runs)
    ]


def _listed(names: Sequence[str], word: str = "and") -> str:
    return f" {word} ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _interval(gap: Estimate, key: str) -> str:
    low, high = map(metric_of(key).format_with_unit, gap.ends)
    return f"95% interval of {low} to {high}"


# Which policy is best


def _group_verdicts(
    traffic: str, runs: Runs, optimal: "_OptimalRuns", headline: Metric
) -> Iterator[str]:
    """Yield the verdicts on runs that differ only in policy, table size, seed and time window."""
    comparisons = list(comparisons_of(runs, headline))
    by_packet_ins = headline == PACKET_INS
    for comparison in comparisons:
        best, *others = run_sets = comparison.run_sets
        notable = comparison.mean(best, "loss") + _NOTABLE_LOSS
        lossier = [label for label in others if comparison.mean(label, "loss") > notable]
        sentences = [*_answer(traffic, comparison, headline), *_costs(comparison, headline)]
        for label in (best, *lossier):
            sentences += _losses(label, [run_sets[label]])
        if by_packet_ins:
            sentences += _against_bound(best, [run_sets[best]], optimal)
        yield " ".join(sentences)
    if by_packet_ins and comparisons and all(map(_has_fair_winner, comparisons)):
        yield from _smaller_table(runs, comparisons)
    for policy, by_size in runs.items():
        if not any(policy in comparison.run_sets for comparison in comparisons):
            own = list(by_size.values())
            counts = _listed([number(run_set, "packet_ins") for run_set in own])
            sizes = _listed([f"{size:,}" for size in by_size])
            answer = f"{policy} sent {counts} packet-ins on {traffic} with {sizes} entries."
            if by_packet_ins:
                yield " ".join(
                    [answer, *_against_bound(policy, own, optimal), *_losses(policy, own)]
                )
            elif all(values := [rounded(run_set, headline.key) for run_set in own]):
                value = f"{_listed(values)} {headline.time_unit}".rstrip()
                answer = (
                    f"{policy} had {headline.label} of {value} on {traffic} with {sizes} entries."
                )
                yield " ".join([answer, *_losses(policy, own)])


def _basis(comparison: Comparison, best: str, second: str, gap: Estimate) -> str:
    """Return the opening of a sentence that says which runs a difference was measured on."""
    pair_count = comparison.pairs(best, second)
    if gap.interval:
        return f"On average over {pair_count} {trial_name(comparison.run_sets[best])}s"
    bases = "In runs that share no seed", "In one run", "In runs that were cut short"
    return bases[min(pair_count, 2)]


def _superlative(metric: Metric) -> str:
    is_plural = metric.unit in (Unit.COUNT, Unit.BYTES) and metric.label.split(" of ")[0][-1] == "s"
    if metric.better is Better.HIGHER:
        return "most" if is_plural else "highest"
    return "fewest" if is_plural else "lowest"


def _answer(traffic: str, comparison: Comparison, metric: Metric) -> Iterator[str]:
    """Say which policy is best on a metric, and whether its lead is significant."""
    if metric == PACKET_INS:
        yield from _packet_in_answer(traffic, comparison)
        return
    best, second, *rest = comparison.run_sets
    ours = comparison.mean(best, metric.key)
    theirs = comparison.mean(second, metric.key)
    gap = comparison.gap(best, second, metric.key)

    def write(value: float) -> str:
        """Write a value with enough digits to tell the two policies apart."""
        if not gap.mean:
            return metric.format_with_unit(value)
        resolution = min(abs(gap.mean), max(abs(ours), abs(theirs)) / 10 or math.inf)
        if metric.unit is Unit.COUNT:
            resolution = min(resolution, 1)
        return f"{metric.format_to(value, resolution)} {metric.time_unit}".rstrip()

    where = f"on {traffic} with {comparison.table_size:,} entries"
    basis = _basis(comparison, best, second, gap)
    if gap.clear is False:
        yield f"There is no clear difference in {metric.label} between {best} and {second} {where}."
        yield f"{basis}, {best} had {write(ours)} and {second} had {write(theirs)}."
    elif gap.mean:
        has_ratio = metric.unit is not Unit.RATIO and min(ours, theirs) >= 0 and theirs > 0
        lead = (
            f", which is {percent(abs(gap.mean) / theirs)} {metric.better.value}"
            if has_ratio
            else ""
        )
        yield f"{best} had the {_superlative(metric)} {metric.label} {where}."
        yield (
            f"{basis}, {best} had {write(ours)}{lead}{' than' if lead else ', against'} the "
            f"{write(theirs)} of {second}{', the next best' * bool(rest)}."
        )
    else:
        yield f"{best} and {second} tie on {metric.label} {where}."
        yield f"{basis}, each had {write(ours)}."
    if gap.interval:
        sign = -1 if metric.better is Better.HIGHER else 1
        amounts = [sign * gap.mean + 0, *sorted(sign * end + 0 for end in gap.ends)]
        lead, low, high = (write(amount).removesuffix("%") for amount in amounts)
        points = " percentage points" * (metric.unit is Unit.RATIO)
        yield f"The difference is {lead}{points}, with a 95% interval of {low} to {high}."
        if close := [p for p in rest if not comparison.gap(best, p, metric.key).clear]:
            yield f"{best} is not clearly ahead of {_listed(close, 'or')}."


def _packet_in_answer(traffic: str, comparison: Comparison) -> Iterator[str]:
    """Say which policy sent the fewest packet-ins, and whether its lead is significant."""
    best, second, *rest = comparison.run_sets
    fewest = comparison.mean(best, "packet_ins")
    next_fewest = comparison.mean(second, "packet_ins")
    gap = comparison.gap(best, second, "packet_ins")
    where = f"on {traffic} with {comparison.table_size:,} entries"
    basis = _basis(comparison, best, second, gap)
    if gap.clear is False:
        yield f"There is no clear difference in packet-ins between {best} and {second} {where}."
        yield f"{basis}, {best} sent {fewest:,.0f} and {second} sent {next_fewest:,.0f}."
    elif gap.mean:
        saved = percent(gap.mean / next_fewest if next_fewest else 0)
        yield f"{best} sent the fewest packet-ins {where}."
        yield (
            f"{basis}, it sent {fewest:,.0f}, which is {saved} fewer than the {next_fewest:,.0f} "
            f"of {second}{', the next best' * bool(rest)}."
        )
    else:
        yield f"{best} and {second} tie on packet-ins {where}."
        yield f"{basis}, each sent {fewest:,.0f}."
    if gap.interval:
        saving = metric_of("packet_ins").format(gap.mean)
        yield f"The difference is {saving}, with a {_interval(gap, 'packet_ins')}."
        if close := [p for p in rest if not comparison.gap(best, p, "packet_ins").clear]:
            yield f"{best} is not clearly ahead of {_listed(close, 'or')}."


def _costs(comparison: Comparison, headline: Metric) -> Iterator[str]:
    """Say whether the best policy on the headline does worse on another of the usual metrics.

    On each of `_COST_METRICS`, that policy is compared with the best of the other policies.
    """
    best = next(iter(comparison.run_sets))
    ideal_timing = comparison.run_sets[best][0]["timing"] == "ideal"
    no_cost = []
    for key in (key for key in _COST_METRICS if key != headline.key):
        metric = metric_of(key)
        ranking = comparison.ranking(metric)
        if not ranking or (ideal_timing and metric.time_unit and not comparison.mean(best, key)):
            continue
        other = next(label for label in ranking if label != best)
        gap = comparison.gap(other, best, key)
        ours, theirs = (metric.format_with_unit(comparison.mean(p, key)) for p in (best, other))
        values = f"{metric.label} ({ours}, against {theirs} for {other})"
        if gap.mean <= 0 or ours == theirs:
            no_cost.append(metric.label)
        elif gap.clear is False:
            yield f"{best} may do worse on {values}, but the difference is not clear."
        else:
            yield f"{best} does worse on {values}."
    if no_cost:
        yield f"{best} shows no cost in {_listed(no_cost, 'or')}."


def _losses(label: str, run_sets: Sequence[RunSet]) -> Iterator[str]:
    """Report a policy's highest loss over these table sizes, if it exceeds `_NOTABLE_LOSS`."""
    worst = max(run_sets, key=lambda run_set: mean(run_set, "loss"))
    if (loss := mean(worst, "loss")) > _NOTABLE_LOSS:
        reasons = sum((Counter(run["dropped"]) for run in worst), Counter[str]())
        reason = max(reasons, key=reasons.__getitem__, default="lost")
        up_to = "up to " * (len(run_sets) > 1)
        yield f"{label} dropped {up_to}{loss:.1%} of the packets, most often as {reason}."


def _has_fair_winner(comparison: Comparison) -> bool:
    """Return whether the best policy's lead in packet-ins can be trusted.

    The lead is not trusted if its confidence interval includes 0, or if either of the two best
    policies loses notably more packets than the policy with the lowest loss.
    """
    best, second, *_ = comparison.run_sets
    notable = comparison.mean(comparison.ranking(metric_of("loss"))[0], "loss") + _NOTABLE_LOSS
    return comparison.gap(best, second, "packet_ins").clear is not False and all(
        comparison.mean(label, "loss") <= notable for label in (best, second)
    )


def _smaller_table(runs: Runs, comparisons: list[Comparison]) -> Iterator[str]:
    """If one policy leads at every size, say how small a table lets it match the baseline.

    The baseline is `lru` if `lru` is among the other policies, and otherwise the runner-up. The
    size is interpolated on logarithmic axes between two sizes that were run.
    """
    best, *rest = run_sets = comparisons[0].run_sets
    if any(next(iter(comparison.run_sets)) != best for comparison in comparisons):
        return
    baseline = next((label for label in rest if run_sets[label][0]["policy"] == "lru"), rest[0])
    curve = [(size, mean(own, "packet_ins") + 1) for size, own in sorted(runs[best].items())]
    fewest_so_far = list(accumulate((count for _, count in curve), min))
    for size, run_set in sorted(runs[baseline].items(), reverse=True):
        goal = mean(run_set, "packet_ins") + 1
        reached = bisect_left(fewest_so_far, -goal, key=lambda count: -count)
        small, more = curve[max(reached - 1, 0)]
        if reached == len(curve) or small >= size:
            continue
        needs = f"at most {small:,}"
        if reached:
            large, fewer = curve[reached]
            between = small * (large / small) ** (math.log(more / goal) / math.log(more / fewer))
            needs = f"about {float(f'{between:.2g}'):,.0f}"
        yield f"{best} needs {needs} entries to do what {baseline} does with {size:,}."
        return


# How far a policy is from its lower bound


class _OptimalRuns:
    """The runs of `optimal`, the lower bound on packet-ins, by table size and conditions."""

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
        """Return `optimal`'s mean packet-ins under a result's conditions, or None if not run."""
        key = self._key(result)
        durations_s = [s for s in self._runs[key] if similar_durations(s, result["duration_s"])]
        runs = sum(self._runs[key][s] for s in durations_s)
        return sum(self._packet_ins[key][s] for s in durations_s) / runs if runs else None


def _without_in_flight(run_set: RunSet) -> float:
    return mean(run_set, "packet_ins") - mean(run_set, "in_flight")


def _against_bound(label: str, run_sets: Sequence[RunSet], optimal: _OptimalRuns) -> Iterator[str]:
    """Compare a policy's packet-ins with the lower bound that applies to it, if one does.

    `optimal` has no in-flight misses, refuses no flow and installs no reply rules. The bound for a
    policy that does install reply rules is one packet-in per connection.
    """
    first = run_sets[0][0]
    if first["policy"] == OPTIMAL or any(run_set[0]["drop_flows"] for run_set in run_sets):
        return
    if first.get("reply_rules") and first.get("warm_up_s"):
        return  # A connection may have got its rules during the warm-up, so no bound holds.
    if first.get("reply_rules") and first["connections"]:
        each = (_without_in_flight(own) / mean(own, "connections") for own in run_sets)
        ratio = geometric_mean(max(per_connection, 1e-9) for per_connection in each)
        yield (
            f"Apart from in-flight misses, {label} sent {ratio:.2f} packet-ins per connection, "
            "and the lower bound is 1."
        )
        return
    ratios = [
        (_without_in_flight(run_set) + 1) / (bound + 1)
        for run_set in run_sets
        if (bound := optimal.packet_ins(run_set[0])) is not None
    ]
    # Across several switches, each with a table of its own, a policy can beat `optimal`.
    if ratios and (above := geometric_mean(ratios) - 1) >= -0.005:
        apart = "Apart from in-flight misses, " * any(own[0]["in_flight"] for own in run_sets)
        place = f"{above:.0%} above" if above >= 0.005 else "at"
        yield f"{apart}{label} is {place} the lower bound for policies without reply rules."


# What a varied option does


def option_metrics(chosen: Sequence[Metric]) -> list[Metric]:
    """Return the metrics on which the effect of a varied option is reported and plotted."""
    keys = {metric.key for metric in chosen}
    return [*chosen, *(metric_of(key) for key in _OPTION_METRICS if key not in keys)]


def _option_verdicts(traffic: str, runs: Runs, chosen: Sequence[Metric]) -> Iterator[str]:
    """Say how the metrics change between the first and the last value of each varied option."""
    for option in varied_options(runs):
        lines = [
            (size, line)
            for (_, size), line in along(runs, option).items()
            if line[0][0]["policy"] != OPTIMAL
        ]
        if not lines:
            continue
        size, line = max(lines, key=lambda each: _importance(*each))
        before = line[0]
        after = line[-1]
        effect, evidence = _effect(before, after, option_metrics(chosen))
        values = f"from {before[0]['varied'][option]} to {after[0]['varied'][option]}"
        once = " in one run" * (len(pairs(before, after)) == 1)
        several = bool(evidence) and sum(other == size for other, _ in lines) > 1
        where = (
            f"This was measured on {traffic} with {name_without(before[0], option)} and "
            f"{size:,} entries{', where the option matters most' * several}."
        )
        yield " ".join([f"Changing {option} {values} {effect}{once}.", where, *evidence])


def _importance(size: int, line: list[list[Result]]) -> tuple[int, float]:
    """Return a sort key that selects the runs on which an option's effect is reported.

    The largest table ranks highest. Among equal sizes, the policy whose packet-ins the option
    changes most ranks highest.
    """
    before, after = (mean(run_set, "packet_ins") + 1 for run_set in (line[0], line[-1]))
    return size, round(abs(math.log(after / before)), 3)


def _effect(before: RunSet, after: RunSet, metrics: Sequence[Metric]) -> tuple[str, list[str]]:
    """Return a phrase such as "lowers loss", and a sentence of evidence for each changed metric."""
    main = {metric.key: metric.label for metric in metrics}
    names = dict(main)
    if (source_count := len(before[0]["sources"])) > 1:
        for i in range(min(source_count, _MAX_SOURCES_NAMED)):
            names[f"sources.{i}.packet_ins"] = f"the packet-ins of source {i}"
    trials = f"{len(pairs(before, after))} {trial_name(before)}s"
    verbs = {}
    evidence = []
    for key, name in names.items():
        old = mean(before, key)
        new = mean(after, key)
        old_text, new_text = map(metric_of(key).format_with_unit, (old, new))
        if old_text == new_text or math.isnan(old + new):
            continue
        gap = difference(before, after, key)
        sentence = f"The change takes {name} from {old_text} to {new_text}"
        if gap.clear is False:
            evidence.append(f"{sentence}, which is no clear difference.")
            continue
        verbs[key] = "raises" if gap.mean > 0 else "lowers"
        if gap.clear:
            sentence += f", and that difference has a {_interval(gap, key)} over {trials}"
        evidence.append(f"{sentence}.")
    by_verb = defaultdict(list)
    for key in [key for key in verbs if key in main] or verbs:
        by_verb[verbs[key]].append(names[key])
    effect = ", and ".join(f"{verb} {_listed(changed)}" for verb, changed in by_verb.items())
    return effect or ("makes no clear difference" if evidence else "changes little"), evidence


# What `flowbed size` found


def _sizing_verdicts(traffic: str, runs: Runs) -> Iterator[str]:
    """Yield the verdicts on the results of `flowbed size`, separately for each set of limits."""
    optimal = {p: runs[p] for p in runs if every_run({p: runs[p]})[0]["policy"] == OPTIMAL}
    for group in [*by_conditions(runs), optimal]:
        by_goal: dict[str, dict[str, Result]] = {}
        for policy in group:
            for result in every_run({policy: group[policy]}):
                by_goal.setdefault(_goal(result), {})[policy] = result
        for goal, answers in by_goal.items():
            order = sorted((r["table_size"], p) for p, r in answers.items() if r["size"]["found"])
            yield from _sizes_needed(traffic, goal, {p: answers[p] for _, p in order})
            yield from _sizing_caveats(goal, answers)


def _goal(result: Result) -> str:
    """Write the limits of a search, such as "loss at or under 0"."""
    goals = []
    for key, limit in result["size"]["limits"].items():
        side = "above" if metric_of(key).better is Better.HIGHER else "under"
        goals.append(f"{key} at or {side} {_limit_text(key, limit, 10)}")
    return " and ".join(goals)


def _limit_text(key: str, value: float, digits: int) -> str:
    is_ratio = metric_of(key).unit is Unit.RATIO and value
    return f"{100 * value:.{digits}g}%" if is_ratio else f"{value:,.{digits}g}"


def _entries(result: Result) -> str:
    """Write the table size that a search found, or the range of sizes if it was sampled."""
    return size_range(result) if "range" in result["size"] else f"{result['table_size']:,}"


def _size_bounds(result: Result) -> tuple[int, int | None]:
    low, high = result["size"].get("range") or [result["table_size"]] * 2
    return low, high


def _sizes_needed(traffic: str, goal: str, found: dict[str, Result]) -> Iterator[str]:
    """Say which table size each policy needs. `found` is ordered from the smallest table up."""
    if trivial := [policy for policy, result in found.items() if result["table_size"] == 1]:
        yield (
            f"The limit sets no size for {_listed(trivial)}. On {traffic}, even a table of one "
            f"entry keeps {goal}. Try a limit on repeat_misses."
        )
    if not (policies := [policy for policy in found if policy not in trivial]):
        return
    needs = [f"{policy} needs {_entries(found[policy])} entries" for policy in policies]
    others = f" For the same limit, {_listed(needs[1:])}." if needs[1:] else ""
    yield f"{needs[0]} to keep {goal} on {traffic}.{others}"
    best = policies[0]
    baseline = next((p for p in policies[1:] if found[p]["policy"] == "lru"), policies[-1])
    if (at_most := _size_bounds(found[best])[1]) and at_most < _size_bounds(found[baseline])[0]:
        yield f"{needs[0]} to do what {baseline} does with {_entries(found[baseline])}."


def _sizing_caveats(goal: str, answers: dict[str, Result]) -> Iterator[str]:
    for policy, result in answers.items():
        if not result["size"]["found"] and not result["error"]:
            values = [
                f"{k} is {_limit_text(k, value_of(result, k) or 0, 6)}"
                for k in result["size"]["limits"]
            ]
            yield (
                f"No table lets {policy} keep {goal}. Even with an entry for every rule, "
                f"{_listed(values)}."
            )
        elif (loss := mean([result], "loss")) > _NOTABLE_LOSS:
            yield f"At that size, {policy} drops {loss:.1%} of the packets."


# Caveats


def _metric_caveats(runs: Runs, chosen: Sequence[Metric]) -> Iterator[str]:
    """Say which direction was assumed for a metric, and which policies have no value for it."""
    every = every_run(runs)
    for metric in chosen:
        if metric.direction_assumed:
            yield (
                f"The metric {metric.label} has no direction of its own, so lower is assumed to be "
                f"better. If higher is better, give --metric {shlex.quote(f'{metric.key}:higher')}."
            )
        if lacking := [
            label
            for label, by_size in runs.items()
            if any(math.isnan(mean(run_set, metric.key)) for run_set in by_size.values())
        ]:
            yield (
                f"{_listed(lacking)} had runs with no value for {metric.label}, so that metric is "
                "compared only among the policies that recorded it."
            )
    if any(needs_causal_replay(metric.key, every) for metric in chosen):
        yield f"These runs have recorded replay, and {COMPLETION_CAVEAT}. Use --replay causal."


def _evidence_caveat(runs: Runs) -> Iterator[str]:
    """Warn if a ranking has no confidence intervals, or if they ignore variation in traffic."""
    run_sets = every_run_set(runs)
    first = run_sets[0][0]
    kinds = {source["kind"] for source in first["scenario"]["traffic"]}
    if len(runs) < 2 or first.get("window"):
        return
    if not any(map(has_spread, run_sets)):
        remedy = "`compare --windows 6`" if "trace" in kinds else "`compare` with several --seed"
        seeds = "The seeds changed nothing. " * any(map(seeds_change_nothing, run_sets))
        yield (
            f"{seeds}One run has no confidence interval, so this ranking may be due to chance. "
            f"To find out, use {remedy}."
        )
    elif kinds == {"trace"} and not first.get("sample"):
        yield (
            "A seed does not change a capture, so these intervals allow only for the policies' own "
            "random choices. To allow for variation in the traffic, use `compare --windows 6`."
        )


def _fixed_size_caveat(runs: Runs) -> Iterator[str]:
    """Warn if `table.sizes` gives the watched switch a size other than the one that is listed."""
    if watched := {
        run_set[0]["watch"]
        for by_size in runs.values()
        for size, run_set in by_size.items()
        if run_set[0]["table_size"] != size
    }:
        yield (
            f"table.sizes sets the size of {_listed(sorted(watched))}, whose occupancy and hit "
            "ratio are reported. The sizes above apply to the switches that table.sizes leaves out."
        )


def _eviction_caveat(runs: Runs) -> Iterator[str]:
    """Warn if a user's policy, having no `rank` or `victim`, evicted in the order `soonest`."""
    firsts = {label: next(iter(by_size.values()))[0] for label, by_size in runs.items()}
    if labels := [
        label
        for label, run in firsts.items()
        if run.get("eviction") == "soonest" and run["policy"].partition(":")[0] not in BUILT_IN
    ]:
        yield (
            f"{_listed(labels)} had the eviction order `soonest`, the default for a policy without "
            "`rank` or `victim`. A full table then evicts the rule that is nearest to its timeout. "
            "This order can cost more than the timeouts gain, so try `evict=lru` too."
        )
