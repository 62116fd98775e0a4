"""The types in which each paper's module reports its findings, and a helper that they share."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from flowbed.results.report.plot import Plot
from flowbed.scenario.experiment import Experiment, prepare
from flowbed.scenario.options import load_scenario


class Claim(NamedTuple):
    """One claim of a paper, with the published value, our measured value, and whether it holds."""

    claim: str
    paper: str
    ours: str
    holds: bool


class PaperFindings(NamedTuple):
    """The outcome of rerunning one paper. `method` tells the reader how it was measured."""

    name: str
    title: str
    method: str
    claims: Sequence[Claim]
    plots: Sequence[Plot]


def experiment(scenario: str | None, settings: dict[str, Any]) -> Experiment:
    """Prepare a built-in scenario with `settings` applied. None means the default scenario."""
    return prepare(load_scenario(scenario, list(settings.items())))
