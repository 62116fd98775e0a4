"""What rerunning a paper's experiments gives."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from flowbed.results.report.plot import Plot
from flowbed.scenario.experiment import Experiment, prepare
from flowbed.scenario.options import load_scenario


class Claim(NamedTuple):
    claim: str
    paper: str
    ours: str
    holds: bool


class PaperFindings(NamedTuple):
    name: str
    title: str
    method: str
    claims: Sequence[Claim]
    plots: Sequence[Plot]


def experiment(scenario: str | None, settings: dict[str, Any]) -> Experiment:
    return prepare(load_scenario(scenario, list(settings.items())))
