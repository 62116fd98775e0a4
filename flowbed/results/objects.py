"""The result objects that the Python API returns. docs/results.md describes every key."""

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, overload

from controlplane import Policy
from controlplane.errors import InputError
from flowbed.inputs.textfile import make_folder
from flowbed.results import result as stored
from flowbed.results.metrics import Metric
from flowbed.results.metrics.chosen import MetricNames, described, measured_metrics
from flowbed.results.summary.command import Request
from flowbed.results.summary.comparisons import entries
from flowbed.results.summary.tables import flat, html_table, standings, summary


class Content(Mapping[str, Any]):
    """A read-only mapping of the JSON that a command prints."""

    def __init__(self, content: dict[str, Any]) -> None:
        self._content = content

    def __getitem__(self, name: str) -> Any:
        return self._content[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._content)

    def __len__(self) -> int:
        return len(self._content)

    def to_dict(self) -> dict[str, Any]:
        """Return a copy of the data, as `--json` prints it."""
        return copy.deepcopy(self._content)


if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame


class Result(Content):
    """The result of one run. Each key of its JSON is both an attribute and an item."""

    policy: str
    table_size: int
    packets: int
    delivered: int
    flows: int
    packet_ins: int
    repeat_misses: int
    evictions: int
    mean_occupancy: float
    peak_occupancy: int
    warnings: list[str]

    def __init__(
        self,
        content: dict[str, Any],
        policies: Callable[[], dict[str, Policy]] | None = None,
        flows: Callable[[], Mapping[str, list[Any]]] | None = None,
    ) -> None:
        super().__init__(content)
        self._policies = policies
        self._flows = flows

    def __reduce__(self) -> tuple[Any, ...]:
        return Result, (self._content,)

    @cached_property
    def policies(self) -> dict[str, Policy]:
        """Each switch's instance of the policy as the run left it, by the switch's name."""
        return self._policies() if self._policies else self.__getattr__("policies")

    def __getattr__(self, name: str) -> Any:
        if name == "policies":
            raise AttributeError(
                "a result has policies only if its simulation was started by this process"
            )
        if name[0] == "_" or name not in self._content:
            raise AttributeError(f"a result has no {name!r}")
        return self._content[name]

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._content]

    def to_pandas(self) -> "DataFrame":
        """Return a row for each flow, with the columns of `--flows`."""
        import pandas

        if self._flows is None:
            raise InputError("a result has its flows only if its run was started by this process")
        return pandas.DataFrame(self._flows())

    def figures(self) -> "dict[str, Figure]":
        """Return the report's figures for this run, by the names of their files."""
        return Results([self._content]).figures()

    def __repr__(self) -> str:
        window = f", window {window['number']}" if (window := self.get("window")) else ""
        what = f"{self.get('label') or self.policy}, {self.table_size} entries{window}"
        return f"<Result of {what}: {self.packet_ins} packet-ins>"

    def _repr_html_(self) -> str:
        warnings = [("warning", text) for text in self.warnings]
        return html_table((), [*summary(self._content), *warnings])


class Results(Sequence[Result]):
    """A sequence of results, as `compare` and `size` return it."""

    def __init__(
        self, contents: Sequence[Result | dict[str, Any]], request: Request | None = None
    ) -> None:
        self._request = request or Request()
        self._results = [each if isinstance(each, Result) else Result(each) for each in contents]
        self._contents = [dict(each) for each in self._results]

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> "Results": ...
    def __getitem__(self, index: int | slice) -> "Result | Results":
        if isinstance(index, slice):
            return Results(self._results[index], self._request._replace(command=""))
        return self._results[index]

    def __len__(self) -> int:
        return len(self._contents)

    def to_dicts(self) -> list[dict[str, Any]]:
        """Return a copy of the data, as `--json` prints it."""
        return copy.deepcopy(self._contents)

    def to_pandas(self) -> "DataFrame":
        """Return a row for each run, with the columns of `results.csv`."""
        import pandas

        return pandas.DataFrame(flat(self._contents))

    def _metrics(self, names: MetricNames = None) -> list[Metric]:
        """Return the named metrics, or else the metrics that the sweep was given."""
        return measured_metrics(self._request.metrics if names is None else names, self._contents)

    def verdicts(self, metric: MetricNames = None) -> list[dict[str, Any]]:
        """Return the entries of `verdicts.json`.

        Each entry names the best policy on one metric, and says whether its lead is statistically
        significant. `metric` is one key or several, and replaces the sweep's own metrics.
        """
        return entries(self._contents, self._metrics(metric))

    def figures(self) -> "dict[str, Figure]":
        """Return the report's figures, by the names of their files."""
        from flowbed.results.report import named_plots

        named = named_plots(self._contents, self._metrics())
        return {plot.name: plot.figure for _, plots in named for plot in plots}

    def report(self, folder: str | PathLike[str], metric: MetricNames = None) -> Path:
        """Write `results.json` and the report into a folder, and return the page's path.

        `metric` is one key or several, and replaces the sweep's own metrics in this report.
        """
        from flowbed.results.report import write_report

        make_folder(Path(folder))
        stored.save(Path(folder) / "results.json", self._contents)
        self._request.save(Path(folder))
        return write_report(self._contents, Path(folder), self._metrics(metric), self._request)

    def __repr__(self) -> str:
        return "\n".join(map(repr, self))

    def _repr_html_(self) -> str:
        return html_table(
            *standings(self._contents, [described(each) for each in self._request.metrics])
        )
