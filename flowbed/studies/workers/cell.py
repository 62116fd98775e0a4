"""What any worker does with one cell."""

import json
from collections.abc import Generator
from typing import NamedTuple

from controlplane.errors import InputError, RunError, explain
from flowbed.results.result import Result
from flowbed.scenario.experiment import Experiment
from flowbed.sim.simulator import simulate
from flowbed.studies.workers.inputs import Inputs, watched


class Done(NamedTuple):
    result: Result
    inputs: Inputs


Runs = Generator[tuple[int, Done], None, None]
"""Each cell as it finishes, with its number."""


def name_of(cell: Experiment) -> str:
    return f"the run of {cell.policy.text} with {cell.scenario.table.size:,} entries"


def run_cell(cell: Experiment) -> Done | InputError | RunError:
    """A failure is returned, as one of the two kinds that can be sent to any process."""
    try:
        if cell.policy.sources:
            with watched(cell.policy.option_values()) as inputs:
                result = simulate(cell)
        else:
            result = simulate(cell)
            inputs = {}
        # Through JSON, so that a fresh result equals one that was read back.
        return Done(json.loads(json.dumps(result)), inputs)
    except (InputError, RunError) as error:
        return error
    except MemoryError:
        return RunError(f"{name_of(cell)} ran out of memory")
    except BaseException as error:
        return RunError(f"{name_of(cell)} failed: {explain(error)}")
