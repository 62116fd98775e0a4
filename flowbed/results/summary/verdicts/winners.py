"""One contest in words: who sent the fewest packet-ins, how surely, and at what price."""

from collections import Counter
from collections.abc import Iterator, Sequence

from flowbed.results.summary.comparisons import Contest
from flowbed.results.summary.intervals import Cell, Estimate, mean, trial_name
from flowbed.results.summary.tables import written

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


def interval_of(gap: Estimate, figure: str, pairs: int, cell: Cell) -> str:
    low, high = (amount(end, figure) for end in gap.ends)
    return f"95% interval {low} to {high}, from {pairs} {trial_name(cell)}s"


def _packet_ins(contest: Contest) -> str:
    best, second, *rest = contest.cells
    fewest, next_fewest = (contest.mean(label, "packet_ins") for label in (best, second))
    gap = contest.gap(best, second, "packet_ins")
    counts = f"{fewest:,.0f} against {next_fewest:,.0f}"
    share = written(gap.mean / next_fewest if next_fewest else 0, "loss")
    lead = f"{best} sent the fewest packet-ins: {share} fewer than {second}"
    lead += f"{', the next best' * bool(rest)}, at {counts}"
    if gap.interval is None:
        pairs = contest.pairs(best, second)
        basis = ("in runs that share no seed", "in one run", "in runs cut short")[min(pairs, 2)]
        tie = f"{best} and {second} tie on packet-ins, at {fewest:,.0f}"
        return f"{basis}, {lead if gap.mean else tie}."
    interval = interval_of(gap, "packet_ins", contest.pairs(best, second), contest.cells[best])
    saving = f"the saving is {written(gap.mean, 'packet_ins')} ({interval})"
    close = [other for other in rest if not contest.gap(best, other, "packet_ins").clear]
    also = f" {best} is not clearly ahead of {listed(close, 'or')}." if close else ""
    if gap.clear:
        return f"{lead}; {saving}.{also}"
    return (
        f"there is no clear difference in packet-ins between {best} and {second}, "
        f"at {counts}; {saving}.{also}"
    )


def _price(contest: Contest) -> Iterator[str]:
    """The leader on each other figure, against whichever rival does best on it."""
    best = next(iter(contest.cells))
    paid = list[str]()
    doubtful = list[str]()
    free = list[str]()
    timeless = contest.cells[best][0]["timing"] == "ideal"
    for figure, name in _PRICES.items():
        ranking = contest.ranking(figure)
        if not ranking or (timeless and "_ms" in figure and not contest.mean(best, figure)):
            continue
        rival = next(label for label in ranking if label != best)
        gap = contest.gap(rival, best, figure)
        ours, theirs = (amount(contest.mean(label, figure), figure) for label in (best, rival))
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


def losses(label: str, cells: Sequence[Cell]) -> str:
    worst = max(cells, key=lambda cell: mean(cell, "loss"))
    if (loss := mean(worst, "loss")) <= NOTABLE_LOSS:
        return ""
    reasons = sum((Counter(run["dropped"]) for run in worst), Counter[str]())
    reason = max(reasons, key=reasons.__getitem__, default="lost")
    return f" {label} dropped {'up to ' * (len(cells) > 1)}{loss:.1%} of the packets ({reason})."


def verdict(traffic: str, contest: Contest) -> str:
    best, *rest = contest.cells
    worse = [p for p in rest if contest.mean(p, "loss") > contest.mean(best, "loss") + NOTABLE_LOSS]
    opening = f"On {traffic} with {contest.table_size:,} entries, {_packet_ins(contest)}"
    dropping = "".join(losses(label, [contest.cells[label]]) for label in (best, *worse))
    return " ".join([opening, *_price(contest)]) + dropping
