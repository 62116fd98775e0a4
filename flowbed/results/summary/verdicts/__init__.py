"""What a set of runs shows, in plain words. It compares only runs that are alike."""

from collections.abc import Iterator, Sequence

from controlplane.policies import BUILT_IN
from flowbed.results.result import Result
from flowbed.results.summary.comparisons import Contest, contests_of
from flowbed.results.summary.groups import Runs, by_conditions, every_cell, every_run, grouped
from flowbed.results.summary.intervals import has_spread, seeds_change_nothing
from flowbed.results.summary.tables import number
from flowbed.results.summary.verdicts.bounds import Bounds, against_bound, equivalent
from flowbed.results.summary.verdicts.effects import effects
from flowbed.results.summary.verdicts.sizes import sizes_found
from flowbed.results.summary.verdicts.winners import NOTABLE_LOSS, listed, losses, verdict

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
            bounds = Bounds(every)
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
    idle = (r for r in grouped(results).values() if all(map(seeds_change_nothing, every_cell(r))))
    return [result for runs in idle for result in every_run(runs)]


def _of_like_runs(traffic: str, runs: Runs, bounds: Bounds) -> Iterator[str]:
    contests = list(contests_of(runs))
    for contest in contests:
        yield verdict(traffic, contest) + against_bound(
            [next(iter(contest.cells.values()))], bounds
        )
    if contests and all(map(_is_won, contests)):
        yield from _smaller_table(runs, contests)
    for policy, by_size in runs.items():
        if not any(policy in contest.cells for contest in contests):
            cells = list(by_size.values())
            counts = ", ".join(number(cell, "packet_ins") for cell in cells)
            sizes = ", ".join(f"{size:,}" for size in by_size)
            text = f"On {traffic}, {policy} sent {counts} packet-ins with {sizes} entries."
            yield text + against_bound(cells, bounds) + losses(policy, cells)


def _is_won(contest: Contest) -> bool:
    """Neither by chance, as far as is known, nor by dropping packets."""
    best, second, *_ = contest.cells
    lossy = contest.ranking("loss")[0]
    return contest.gap(best, second, "packet_ins").clear is not False and all(
        contest.mean(label, "loss") <= contest.mean(lossy, "loss") + NOTABLE_LOSS
        for label in (best, second)
    )


def _smaller_table(runs: Runs, contests: list[Contest]) -> Iterator[str]:
    best, *rest = cells = contests[0].cells
    if all(next(iter(contest.cells)) == best for contest in contests):
        usual = next((label for label in rest if cells[label][0]["policy"] == "lru"), rest[0])
        yield from equivalent(runs, best, usual)


def _of_the_evidence(runs: Runs) -> Iterator[str]:
    cells = every_cell(runs)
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
