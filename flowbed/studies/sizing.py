"""`flowbed size`: finds the smallest flow table that keeps some metrics within their limits.

The search narrows a bracket between a size that violates a limit and a size that meets every limit,
until the two are 2% apart. It assumes that a metric improves as the table grows. Where that is not
quite true, a still smaller table may also meet the limits. If LRU's miss-ratio curve covers the
limited metrics, the search starts at the size that the curve suggests.

With `--sample`, the search is repeated twice to get a range of sizes, reusing earlier runs where
possible. One repeat takes each metric at the optimistic bound of its confidence interval, and the
other repeat takes the pessimistic bound.
"""

import math
from collections.abc import Callable, Mapping, Sequence

from controlplane.errors import InputError, suggest
from controlplane.settings import MAX_TABLE_SIZE
from flowbed.results.metrics import Better, Unit, metric_keys, metric_of, metric_values
from flowbed.results.metrics.chosen import POLICY_METRICS
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment
from flowbed.studies.curves.points import LruSizeGuide

PRECISION = 0.02
_GUIDED_RUNS = 3


def checked_limits(limits: object, example: Experiment) -> dict[str, float]:
    """Return the limits if each names a metric and has a possible value, or raise InputError."""
    if not isinstance(limits, Mapping) or not limits:
        raise InputError("give a limit, such as --limit repeat_misses=1000")
    known = metric_keys(len(example.scenario.traffic))
    for key, value in limits.items():
        if key not in known and not str(key).startswith(POLICY_METRICS):
            inner = [name for name in known if name.startswith(f"{key}.")]
            hint = f"choose from {', '.join(inner)}" if inner else suggest(str(key), known)
            raise InputError(f"--limit {key}: a result has no such metric; {hint}")
        if (
            isinstance(value, bool)
            or not isinstance(value, (int, float))
            or not 0 <= value < math.inf
        ):
            raise InputError(f"--limit {key}={value}: the limit must be a number, from 0 up")
        if _is_lower_limit(key) and metric_of(key).unit is Unit.RATIO and value > 1:
            raise InputError(f"--limit {key}={value}: a ratio is from 0 to 1, such as 0.95")
    return dict(limits)


def _is_lower_limit(key: str) -> bool:
    return metric_of(key).better is Better.HIGHER


def _log_excess(key: str, value: float, limit: float) -> float:
    """Return how far a value violates its limit, on a log scale. At 0 or less, the limit is met."""
    if not _is_lower_limit(key):
        return math.copysign(math.log1p(abs(value)), value) - math.log1p(limit)
    if metric_of(key).unit is Unit.RATIO:  # A hit ratio is compared as misses per million.
        return math.log1p((1 - value) * 1e6) - math.log1p((1 - limit) * 1e6)
    return math.log1p(limit) - math.log1p(value)


def _biased_values(result: Result, bias: int) -> dict[str, float]:
    """Return a result's metrics, optionally moved to one bound of their confidence intervals.

    A `bias` of 1 selects the pessimistic bound, -1 the optimistic bound, and 0 the estimate itself.
    """
    values = metric_values(result)
    if bias:
        intervals = result["sample"]["intervals"]
        values |= {key: ends[(bias > 0) != _is_lower_limit(key)] for key, ends in intervals.items()}
        # A hit ratio has no interval of its own, so its misses move with the packet-ins.
        factor = values["packet_ins"] / max(result["packet_ins"], 1)
        for key in values.keys() & {"hit_share", "byte_hit_share"}:
            values[key] = 1 - (1 - values[key]) * factor
    return values


def _just_below(size: int) -> int:
    """Return the largest table size that is at least `PRECISION` smaller than `size`."""
    return min(int(size * (1 - PRECISION)), size - 1)


class SizeSearch:
    """The search for one policy's table size.

    The caller runs the size that `next_size` returns, and hands the result to `add`.
    """

    def __init__(
        self, experiment: Experiment, limits: Mapping[str, float], guide: LruSizeGuide
    ) -> None:
        self.experiment = experiment
        self._limits = limits
        self._guide = guide
        self._results: dict[int, Result] = {}
        self._widths: list[float] = []
        self._bias = 0
        # No switch can use more than one rule for each flow and one for its reply.
        rules = (2.1 * len(experiment.traffic.flows) + 2) / experiment.scenario.sample
        self._ample_size = min(math.ceil(rules), MAX_TABLE_SIZE)

    def biased(self, bias: int) -> "SizeSearch":
        """Return a search that shares this search's runs, but reads them with another bias.

        A `bias` of 1 takes each metric at the pessimistic bound of its confidence interval, and -1
        takes the optimistic bound.
        """
        other = SizeSearch(self.experiment, self._limits, self._guide)
        other._results = self._results
        other._bias = bias
        return other

    def add(self, size: int, result: Result) -> None:
        recorded = [POLICY_METRICS + name for name in result.get("policy_metrics", ())]
        for key in () if result["error"] else self._limits:
            if key.startswith(POLICY_METRICS) and key not in recorded:
                raise InputError(
                    f"--limit {key}: {result['policy']} did not record this metric; "
                    f"the policy recorded {', '.join(recorded) or 'nothing'}"
                )
        self._results[size] = result

    def _excess(self, size: int) -> float:
        """Return the largest `_log_excess` at this table size. Above 0, a limit is violated."""
        values = _biased_values(self._results[size], self._bias)
        return max(
            _log_excess(key, values.get(key, 0), limit) for key, limit in self._limits.items()
        )

    def smallest_holding(self) -> int | None:
        """Return the smallest table size run so far that meets every limit, or None."""
        return min((size for size in self._results if self._excess(size) <= 0), default=None)

    def _guided(self) -> int | None:
        """Return the size that LRU's miss-ratio curve suggests running next.

        Return None if there is no suggestion, if the answer is already bracketed, or after
        `_GUIDED_RUNS` runs.
        """
        if not self._results:
            return self._guide.guess()
        outcomes = {self._excess(size) <= 0 for size in self._results}
        if len(outcomes) > 1 or len(self._results) >= _GUIDED_RUNS:
            return None
        size = min(self._results) if (holds := outcomes.pop()) else max(self._results)
        if (guess := self._guide.guess(size, metric_values(self._results[size]))) is None:
            return None
        if holds:
            return min(guess, _just_below(size)) or None
        return max(guess, math.ceil(size / (1 - PRECISION)) - 1, size + 1)

    def next_size(self) -> int | None:
        """Return the next table size to run, or None when the search is over."""
        if any(result["error"] for result in self._results.values()):
            return None
        if (size := self._guided()) and size < self._ample_size:
            return size
        if self._ample_size not in self._results and self.smallest_holding() is None:
            return self._ample_size
        switches = self._results[max(self._results)]["switches"].values()
        used = max(1, *(switch["peak_occupancy"] for switch in switches))
        if (
            high := self.smallest_holding()
        ) is None:  # A metric such as occupancy rises with the size.
            ladder = (used >> shift for shift in range(1, used.bit_length(), 2))
            return next((size for size in ladder if size not in self._results), None)
        low = max((size for size in self._results if size < high), default=0)
        if low >= (enough := _just_below(high)):
            return None
        top = min(high, max(used, low + 1))
        if not low:
            return min(max(top // 4, 1), enough)
        self._widths.append(width := math.log(top / low))
        low_excess = self._excess(low)
        high_excess = self._excess(high)
        stalled = len(self._widths) > 2 and width > self._widths[-3] / 2
        position = 0.5 if stalled or not high_excess else low_excess / (low_excess - high_excess)
        # Aim just past the estimate, so that the more distant end of the bracket moves in too.
        guess = (
            low * math.exp(width * position) * (1 + PRECISION / 2 * (1 if position < 0.5 else -1))
        )
        return min(max(round(guess), math.ceil(low / (1 - PRECISION)) - 1, low + 1), enough)

    def answer(self) -> Result:
        """Return the result at the smallest size that meets the limits.

        If no size meets them, return the result for a table that has an entry for every rule. If a
        run failed, return the failed run's result.
        """
        failed = [result for result in self._results.values() if result["error"]]
        size = None if failed else self.smallest_holding()
        result = failed[0] if failed else self._results[size or self._ample_size]
        found = {"limits": self._limits, "found": size is not None, "runs": len(self._results)}
        return result | {"size": found}


Run = Callable[[list[Experiment]], list[Result]]


def _search(searches: Sequence[SizeSearch], run: Run) -> None:
    """Run the searches to their end, in lockstep, so that their simulations run in parallel."""
    while steps := [(s, size) for s in searches if (size := s.next_size())]:
        results = run([s.experiment.varied(s.experiment.policy, size) for s, size in steps])
        for (search, size), result in zip(steps, results, strict=True):
            search.add(size, result)


def _range(answer: Result, least: int | None, most: int | None) -> list[int | None]:
    """Return the optimistic and the pessimistic table size of a sampled search.

    Some metrics have no interval, so the range is at least as wide as the relative error in the
    number of flows.
    """
    size = answer["table_size"]
    sample = answer["sample"]
    slack = size * sample["errors"]["flows"] / max(answer["flows"], 1) + 1 / sample["fraction"]
    low = max(min(least or size, math.floor(size - slack)), 1)
    return [low, most and max(most, math.ceil(size + slack))]


def find_sizes(searches: Sequence[SizeSearch], run: Run) -> list[Result]:
    """Return the answer of each search, with a range of sizes if the traffic was sampled."""
    _search(searches, run)
    answers = [search.answer() for search in searches]
    sampled = [
        i for i, answer in enumerate(answers) if answer["sample"] and answer["size"]["found"]
    ]
    optimistic, pessimistic = ([searches[i].biased(bias) for i in sampled] for bias in (-1, 1))
    _search([*optimistic, *pessimistic], run)
    for i, least, most in zip(sampled, optimistic, pessimistic, strict=True):
        answers[i]["size"]["range"] = _range(
            answers[i], least.smallest_holding(), most.smallest_holding()
        )
    return answers
