"""What `flowbed size` has found, in words."""

from collections.abc import Iterator

from flowbed.results.result import Result
from flowbed.results.summary.groups import AT_LEAST, Runs, by_conditions, every_run, figures_of
from flowbed.results.summary.tables import size_range
from flowbed.results.summary.verdicts.winners import NOTABLE_LOSS
from flowbed.scenario.policy.spec import OPTIMAL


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
        figures = figures_of(result)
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
