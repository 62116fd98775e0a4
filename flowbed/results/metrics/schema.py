"""The types with which `catalog.py` declares the metrics."""

import math
from collections.abc import Callable, Mapping
from enum import Enum
from typing import Any, NamedTuple


class Unit(Enum):
    """What a metric's value measures. The unit decides how the value is written."""

    COUNT = "count"
    BYTES = "bytes"
    BITS = "bits"
    ENTRIES = "entries"
    """Entries in use in a flow table. The value cannot exceed the table's size."""
    PER_S = "1/s"
    MS = "ms"
    S = "s"
    RATIO = "ratio"
    """A value from 0 to 1, which tables show as a percentage."""
    NUMBER = "number"
    """A value whose unit flowbed does not know."""


class Better(Enum):
    """The direction in which a metric improves."""

    LOWER = "lower"
    HIGHER = "higher"
    NEITHER = ""


class Sampling(Enum):
    """How `--sample` treats a metric.

    Every metric that is not `UNSCALED` is divided by the sampled fraction. A `LIKE_*` metric also
    gets a 95% interval. For example, the interval of a `LIKE_FLOWS` metric is derived from the
    variance of the number of flows.
    """

    UNSCALED = "unscaled"
    SCALED = "scaled"
    LIKE_PACKETS = "packets"
    LIKE_FLOWS = "flows"
    LIKE_MISSES = "misses"
    LIKE_REPEAT_MISSES = "repeat misses"
    """For counts that depend on how crowded the table is."""

    @property
    def has_interval(self) -> bool:
        return self not in (Sampling.UNSCALED, Sampling.SCALED)


class WarmUp(Enum):
    """How `--warm-up` treats a metric."""

    SUBTRACTED = "subtracted"
    """The metric is the count of the whole run minus the count of the warm-up."""
    RESTARTED = "restarted"
    """The metric is measured afresh from the end of the warm-up, as a mean or a peak must be."""
    UNAFFECTED = "unaffected"


class Metric(NamedTuple):
    """The declaration of one number in a result."""

    key: str
    """The dotted path in the result. A `*` stands for any name or list index."""
    label: str
    unit: Unit
    better: Better
    sampling: Sampling
    warm_up: WarmUp
    description: str

    derive: Callable[[Mapping[str, Any]], float | None] | None = None
    """Computes the value when a result is read. Its argument is the key's parent JSON object."""
    names: tuple[str, ...] = ()
    """The known names that a `*` at the end of `key` can stand for, such as the drop reasons."""
    default: float | None = None
    """The value to assume if a result leaves the key out."""

    summary: bool = False
    """Whether the summary of a single run has a row for the metric."""
    rare: bool = False
    """Whether the summary leaves out the metric's row when the value is 0."""
    group: str = ""
    """The title of a summary row that the metric shares with others, such as percentiles."""
    table: int = 0
    """The position of the metric's column in the report's table, or 0 for no column."""
    terminal: int = 0
    """The position of the metric's column in a terminal. A narrow one omits the last columns."""
    latex: int = 0
    """The position of the metric's column in the LaTeX table, or 0 for no column."""
    plot: str = ""
    """The caption of the metric's plot against the table size, or "" for no plot."""
    hide_if_zero: bool = False
    """Whether the column and the plot are left out when the metric is 0 in every run."""
    short_label: str = ""
    """The label for a column header, if `label` is too long."""
    latex_label: str = ""
    """The label for a column header in LaTeX, if it differs from `label`."""
    direction_assumed: bool = False
    """Whether a user chose a metric that has no direction, so that lower is taken as better."""

    @property
    def time_unit(self) -> str:
        """The unit's symbol if the metric is a time. Other units are clear from the label."""
        return self.unit.value if self.unit in (Unit.MS, Unit.S) else ""

    @property
    def header(self) -> str:
        """The column header, such as "p50 miss delay, ms"."""
        return ", ".join(filter(None, [self.short_label or self.label, self.time_unit]))

    @property
    def axis_label(self) -> str:
        """The label of a plot's axis, such as "mean occupancy, entries"."""
        unit = self.unit.value if self.unit is Unit.ENTRIES else self.time_unit
        return ", ".join(filter(None, [self.label, unit]))

    def format(self, value: float) -> str:
        """Format a value for a table. A small value keeps one significant digit, so it is not 0."""
        if self.unit is Unit.RATIO:
            return percent(value)
        if self.unit is Unit.NUMBER:
            return f"{value:,.0f}" if 1e5 <= abs(value) < 1e15 else f"{value:,.6g}"
        places = 1 if self.time_unit else 0
        return f"{value:.1g}" if 0 < abs(value) < 10**-places else f"{value:,.{places}f}"

    def format_to(self, value: float, resolution: float) -> str:
        """Format a value down to the second significant digit of `resolution`, which is above 0.

        A count has no decimals unless `resolution` is below 1.
        """
        scale = 100 if self.unit is Unit.RATIO else 1
        places = min(1 - math.floor(math.log10(float(f"{scale * resolution:.2g}"))), 9)
        if self.unit in (Unit.COUNT, Unit.BYTES, Unit.BITS) and resolution >= 1:
            places = min(places, 0)
        return f"{round(scale * value, places):z,.{max(places, 0)}f}" + "%" * (scale == 100)

    def format_with_unit(self, value: float) -> str:
        """Write a value for a sentence, such as "1.5 ms" or "2.31 MB"."""
        if self.unit is Unit.BYTES:
            return f"{value / 1e6:,.3g} MB" if value < 1e9 else f"{value / 1e6:,.0f} MB"
        return f"{self.format(value)} {self.time_unit}".rstrip()


def percent(ratio: float) -> str:
    """Format a ratio as a percentage. A ratio below 0.1% keeps one significant digit."""
    return f"{100 * ratio:.1g}%" if 0 < abs(ratio) < 0.001 else f"{ratio:.1%}"


class Section(NamedTuple):
    """Metrics that share a heading in docs/results.md."""

    title: str
    introduction: str
    metrics: list[Metric]
    breakdown: bool = False
    """Whether these metrics are left out of `results.csv` and cannot be given to `--limit`."""
