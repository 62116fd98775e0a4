"""`flowbed size`: the smallest table that keeps some figures under their limits.

It narrows a bracket between a size that fails and one that holds, until they are 2% apart. It takes
a figure to fall as the table grows. Where one does not quite, a still smaller table may also hold.
It looks for the first bracket where LRU's curve suggests, if that knows the figures.

A sample has two more searches, on the same runs where they can: one takes each figure at the good
end of its interval, and one at the bad end.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence

from controlplane.errors import InputError, suggest
from controlplane.settings import MAX_TABLE_SIZE
from flowbed.results.result import Result
from flowbed.results.summary.groups import AT_LEAST, DROP_REASONS, metric_values
from flowbed.scenario.experiment import Experiment
from flowbed.sim.simulator import simulate
from flowbed.studies.curves.points import LruSizeGuide
from flowbed.traffic.placement import combine

WITHIN = 0.02
_GUIDED_RUNS = 3


def checked_limits(limits: object, example: Experiment) -> dict[str, float]:
    if not isinstance(limits, Mapping) or not limits:
        raise InputError("give a limit, such as --limit repeat_misses=1000")
    plain = example.varied("lru", 1)
    plain = dataclasses.replace(plain, scenario=plain.scenario.model_copy(update={"warm_up_s": 0}))
    known = metric_values(
        simulate(dataclasses.replace(plain, traffic=combine([], None), duration_s=0))
    ) | dict.fromkeys(AT_LEAST, 0.0)
    for i in range(len(example.scenario.traffic)):
        own = "packet_ins", "dropped", "loss", *(f"dropped.{reason}" for reason in DROP_REASONS)
        known |= {f"sources.{i}.{key}": 0.0 for key in own}
    for key, value in limits.items():
        if key not in known:
            inner = [name for name in known if name.startswith(f"{key}.")]
            hint = f"choose from {', '.join(inner)}" if inner else suggest(str(key), known)
            raise InputError(f"--limit {key}: a result has no such figure; {hint}")
        if (
            isinstance(value, bool)
            or not isinstance(value, (int, float))
            or not 0 <= value < math.inf
        ):
            raise InputError(f"--limit {key}={value}: the limit must be a number, from 0 up")
        if key in AT_LEAST and value > 1:
            raise InputError(f"--limit {key}={value}: a share is from 0 to 1, such as 0.95")
    return dict(limits)


def _over(key: str, value: float, limit: float) -> float:
    if key in AT_LEAST:  # as the misses in a million
        value = (1 - value) * 1e6
        limit = (1 - limit) * 1e6
    return math.log1p(value) - math.log1p(limit)


def _leaning(result: Result, lean: int) -> dict[str, float]:
    """Its figures, at the bad end of their intervals for 1 and at the good end for -1."""
    figures = metric_values(result)
    if lean:
        intervals = result["sample"]["intervals"]
        figures |= {key: ends[lean > 0] for key, ends in intervals.items()}
        more = intervals["packet_ins"][lean > 0] / max(result["packet_ins"], 1)
        figures |= {key: 1 - (1 - figures[key]) * more for key in figures.keys() & AT_LEAST}
    return figures


def _just_below(size: int) -> int:
    return min(int(size * (1 - WITHIN)), size - 1)


class SizeSearch:
    def __init__(
        self, experiment: Experiment, limits: Mapping[str, float], guide: LruSizeGuide
    ) -> None:
        self.experiment = experiment
        self._limits = limits
        self._guide = guide
        self._results: dict[int, Result] = {}
        self._widths: list[float] = []
        self._lean = 0
        # No switch can use more: a rule for each flow, and for its reply.
        rules = (2.1 * len(experiment.traffic.flows) + 2) / experiment.scenario.sample
        self._ample = min(math.ceil(rules), MAX_TABLE_SIZE)

    def leaning(self, lean: int) -> "SizeSearch":
        other = SizeSearch(self.experiment, self._limits, self._guide)
        other._results = self._results
        other._lean = lean
        return other

    def add(self, size: int, result: Result) -> None:
        self._results[size] = result

    def _excess(self, size: int) -> float:
        """Above 0 if a limit is broken."""
        figures = _leaning(self._results[size], self._lean)
        return max(_over(key, figures.get(key, 0), limit) for key, limit in self._limits.items())

    def holding(self) -> int | None:
        return min((size for size in self._results if self._excess(size) <= 0), default=None)

    def _guided(self) -> int | None:
        """Until it has one size that holds and one that fails, a step towards the other."""
        if not self._results:
            return self._guide.guess()
        verdicts = {self._excess(size) <= 0 for size in self._results}
        if len(verdicts) > 1 or len(self._results) >= _GUIDED_RUNS:
            return None
        size = min(self._results) if (holds := verdicts.pop()) else max(self._results)
        if (guess := self._guide.guess(size, metric_values(self._results[size]))) is None:
            return None
        if holds:
            return min(guess, _just_below(size)) or None
        return max(guess, math.ceil(size / (1 - WITHIN)) - 1, size + 1)

    def next_size(self) -> int | None:
        """None when it has its answer."""
        if any(result["error"] for result in self._results.values()):
            return None
        if (size := self._guided()) and size < self._ample:
            return size
        if self._ample not in self._results and self.holding() is None:
            return self._ample
        switches = self._results[max(self._results)]["switches"].values()
        used = max(1, *(switch["peak_occupancy"] for switch in switches))
        if (high := self.holding()) is None:  # a figure such as occupancy may rise with the table
            ladder = (used >> shift for shift in range(1, used.bit_length(), 2))
            return next((size for size in ladder if size not in self._results), None)
        low = max((size for size in self._results if size < high), default=0)
        if low >= (enough := _just_below(high)):
            return None
        top = min(high, max(used, low + 1))
        if not low:
            return min(max(top // 4, 1), enough)
        self._widths.append(width := math.log(top / low))
        above = self._excess(low)
        below = self._excess(high)
        stalled = len(self._widths) > 2 and width > self._widths[-3] / 2
        share = 0.5 if stalled or not below else above / (above - below)
        # Just past the estimate, so that the bracket closes from the far side too.
        guess = low * math.exp(width * share) * (1 + WITHIN / 2 * (1 if share < 0.5 else -1))
        return min(max(round(guess), math.ceil(low / (1 - WITHIN)) - 1, low + 1), enough)

    def answer(self) -> Result:
        failed = [result for result in self._results.values() if result["error"]]
        size = None if failed else self.holding()
        result = failed[0] if failed else self._results[size or self._ample]
        found = {"limits": self._limits, "found": size is not None, "runs": len(self._results)}
        return result | {"size": found}


Run = Callable[[list[Experiment]], list[Result]]


def _search(searches: Sequence[SizeSearch], run: Run) -> None:
    """They take their steps together, so that they share the cores."""
    while steps := [(s, size) for s in searches if (size := s.next_size())]:
        results = run([s.experiment.varied(s.experiment.policy, size) for s, size in steps])
        for (search, size), result in zip(steps, results, strict=True):
            search.add(size, result)


def _range(answer: Result, least: int | None, most: int | None) -> list[int | None]:
    """At least as wide as the sample's load is unsure, since some figures have no interval."""
    size = answer["table_size"]
    sample = answer["sample"]
    slack = size * sample["errors"]["flows"] / max(answer["flows"], 1) + 1 / sample["fraction"]
    low = max(min(least or size, math.floor(size - slack)), 1)
    return [low, most and max(most, math.ceil(size + slack))]


def find_sizes(searches: Sequence[SizeSearch], run: Run) -> list[Result]:
    _search(searches, run)
    answers = [search.answer() for search in searches]
    sampled = [
        i for i, answer in enumerate(answers) if answer["sample"] and answer["size"]["found"]
    ]
    hopeful, wary = ([searches[i].leaning(lean) for i in sampled] for lean in (-1, 1))
    _search([*hopeful, *wary], run)
    for i, least, most in zip(sampled, hopeful, wary, strict=True):
        answers[i]["size"]["range"] = _range(answers[i], least.holding(), most.holding())
    return answers
