"""Runs cells on a Dask cluster.

The scheduler unpickles what it is given, and need not have flowbed. So it is given only bytes, and
functions that travel by value. Each task checks its worker's code, since one may join at any time.
"""

import concurrent.futures
import dataclasses
import pickle
import threading
from collections.abc import Sequence

from controlplane.errors import InputError, RunError
from controlplane.native import SOURCE
from flowbed.scenario.experiment import Experiment
from flowbed.studies.workers.cell import Runs, run_cell
from flowbed.traffic.placement import combine

_ONE_AT_A_TIME = threading.Lock()  # a worker's threads share the seeded generators


def run_packed(cell: bytes, traffic: bytes) -> bytes:
    with _ONE_AT_A_TIME:
        whole = dataclasses.replace(pickle.loads(cell), traffic=pickle.loads(traffic))
        return pickle.dumps(run_cell(whole))


def on_cluster(cells: Sequence[Experiment], address: str) -> Runs:
    try:
        import distributed
    except ImportError:
        raise InputError("--scheduler needs Dask: install flowbed's `dask` extra") from None

    def remotely(source: str, module: str, cell: bytes, traffic: bytes) -> bytes | str:
        """Text is a refusal."""
        import importlib

        worker = f"worker {distributed.get_worker().address}"
        try:
            native = importlib.import_module("controlplane.native")
            if {getattr(native, "SOURCE", None), native.source_hash()} != {source}:
                return f"{worker} has other code, or had when it was started"
            return bytes(importlib.import_module(module).run_packed(cell, traffic))
        except Exception as error:
            return f"{worker} failed with {type(error).__name__}: {error}"

    packed = [pickle.dumps(dataclasses.replace(c, traffic=combine([], None))) for c in cells]
    try:
        client = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise RunError(f"no Dask scheduler at {address}: {error}") from None
    with client:
        # A task, not scattered data: the scheduler can then remake it when a worker is lost.
        shared = {
            key: client.submit(bytes, pickle.dumps(traffic), pure=False)
            for key, traffic in {id(cell.traffic): cell.traffic for cell in cells}.items()
        }
        jobs = {
            client.submit(
                remotely, SOURCE, __name__, packed[i], shared[id(c.traffic)], pure=False
            ): i
            for i, c in enumerate(cells)
        }
        try:
            for job in distributed.as_completed(jobs, loop=client.loop):
                if isinstance(answer := job.result(), str):
                    raise RunError(f"every worker needs this same flowbed, but {answer}")
                if isinstance(done := pickle.loads(answer), Exception):
                    raise done
                yield jobs[job], done
        except (distributed.KilledWorker, concurrent.futures.CancelledError, OSError) as error:
            raise RunError(f"the cluster at {address} failed: {error}") from None
