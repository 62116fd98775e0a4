"""The Python API. Keywords are the command's flags, with underscores. See docs/python.md."""

import dataclasses
import os
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, Literal, Unpack

from controlplane.errors import InputError, RunError
from flowbed.flags import FLAGS, TYPES, F, Flags, Replay, Shared, Timing, spelled_out
from flowbed.inputs.textfile import make_folder
from flowbed.inputs.traces import reader
from flowbed.inputs.traces.trace import Trace
from flowbed.progress import Progress
from flowbed.results import result as stored
from flowbed.results.objects import Result, Results
from flowbed.scenario.builder import (
    ExperimentBuilder,
    PathLike,
    PolicyLike,
    ScenarioLike,
    TraceLike,
    listed,
    plain,
)
from flowbed.scenario.experiment import Experiment
from flowbed.studies.curves import Curves

Policies = PolicyLike | Iterable[PolicyLike] | Mapping[str, PolicyLike]
"""A mapping gives them labels."""


def _with_flags(function: F) -> F:
    """So that `help` and a notebook show every keyword."""
    keywords = [(name, kind | None) for name, kind in TYPES.items()]
    return spelled_out(function, [("set", Mapping[str, Any] | None), *keywords])


def read_trace(path: PathLike | Iterable[PathLike], **options: Any) -> Trace:
    """Read a capture, or its pieces, once for any number of runs.

    The options are those under `read` in a scenario, such as `decapsulate=True`.
    """
    if not all(isinstance(piece, (str, os.PathLike)) for piece in listed(path)):
        raise InputError(f"trace {path!r}: give a file, or a list of its pieces")
    chosen = ExperimentBuilder({}, {"set": {"read": options}}).scenario().read
    return reader.read_trace([os.fspath(piece) for piece in listed(path)], chosen)


def _folder(out: PathLike | None) -> Path | None:
    if out is not None:
        make_folder(Path(out))
    return None if out is None else Path(out)


def _finish(result: Result, out: Path | None, progress: Progress) -> Result:
    if out:
        stored.save(out / "result.json", dict(result))
    progress.warn(result.warnings)
    if result.error:
        error = RunError(result.error)
        error.result = result
        raise error
    return result


@_with_flags
def simulate(
    scenario: ScenarioLike = None,
    *,
    trace: TraceLike | None = None,
    policy: PolicyLike | None = None,
    events: PathLike | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **flags: Unpack[Flags],
) -> Result:
    """Run a scenario in the simulator."""
    from flowbed.sim import simulator

    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    experiment = builder.experiment(trace, policy)
    folder = _folder(out)
    content, policies = simulator.simulate_whole(
        experiment, None if events is None else Path(events), progress.step
    )
    return _finish(Result(content, lambda: policies), folder, progress)


@_with_flags
def run(
    scenario: ScenarioLike = None,
    *,
    trace: TraceLike | None = None,
    policy: PolicyLike | None = None,
    switch: Literal["auto", "bmv2", "embedded"] = "auto",
    cli: bool = False,
    keep_awake: bool | None = None,
    pcap: PathLike | None = None,
    events: PathLike | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **flags: Unpack[Flags],
) -> Result:
    """Run a scenario live, in Mininet."""
    from flowbed.live.checks import choose_switch, require_imports

    require_imports()
    from flowbed.live.launch import LiveJob, check_runnable, launch
    from flowbed.system.scheduling import wakes_slowly

    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    changes: list[tuple[str, Any]] = []
    if cli and not (scenario or trace):  # the prompt alone is for one's own traffic
        changes = [("duration_s", flags.get("duration") or 86_400.0)]
        changes += [] if "traffic" in (flags.get("set") or ()) else [("traffic", [])]
    experiment = builder.experiment(trace, policy, changes)
    if experiment.scenario.timing == "ideal":
        ignored = [*experiment.warnings, "a live run has the switch's own timing, not `ideal`"]
        experiment = dataclasses.replace(experiment, warnings=ignored)
    log = None if events is None else Path(events).absolute()
    check_runnable(experiment, log)
    awake = wakes_slowly() and not cli if keep_awake is None else keep_awake
    folder = _folder(out)
    wire = _folder(pcap)
    job = LiveJob(experiment, choose_switch(switch), cli, awake, log, wire and wire.absolute())
    with progress.live(job.switch, experiment.duration_s) as on_status:
        content = launch(job, on_status)
    return _finish(Result(content), folder, progress)


def _finish_all(
    contents: list[dict[str, Any]], cells: list[Experiment], out: Path | None, progress: Progress
) -> Results:
    from flowbed.studies.sweep import final_policies

    pairs = zip(contents, cells, strict=True)
    results = Results([Result(done, partial(final_policies, cell, done)) for done, cell in pairs])
    if out:
        results.report(out)
    progress.warn(warning for content in contents for warning in content["warnings"])
    if failures := [content["error"] for content in contents if content["error"]]:
        error = RunError("\n".join(dict.fromkeys(failures)))
        error.result = results
        raise error
    return results


@_with_flags
def compare(
    scenario: ScenarioLike = None,
    *,
    trace: TraceLike | Iterable[TraceLike] | None = None,
    policy: Policies | None = None,
    table_size: int | Iterable[int] | None = None,
    key: str | Iterable[str] | None = None,
    seed: int | Iterable[int] | None = None,
    replay: Replay | Iterable[Replay] | None = None,
    timing: Timing | Iterable[Timing] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    windows: int | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **shared: Unpack[Shared],
) -> Results:
    """Simulate every combination. With `out`, keep each finished cell there, and the report."""
    from flowbed.results.summary.verdicts import SEEDS_CHANGE_NOTHING, unchanged_by_seeds
    from flowbed.studies.grid import Grid, jobs_of, policies_of
    from flowbed.studies.sweep import check_workers, sweep

    check_workers(workers, scheduler)
    if not isinstance(vary or {}, Mapping):
        raise InputError('vary is a mapping, such as {"control_delay_s": [0, 0.01]}')
    flags = dict(shared)
    varied = dict(vary or {})
    for name, values in (
        ("key", listed(key)),
        ("replay", listed(replay)),
        ("timing", listed(timing)),
    ):
        if values[1:] and FLAGS[name].option not in varied:
            varied[FLAGS[name].option] = values
        elif values:
            flags[name] = values[0]
    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    grid = Grid(
        listed(trace), policies_of(policy), listed(table_size), listed(seed), varied, windows
    )
    cells = jobs_of(builder, grid)
    folder = _folder(out)
    with progress.cells(len(cells)) as on_done:
        contents = sweep(cells, folder and folder / "cells", scheduler, on_done, fresh, workers)
    for idle in unchanged_by_seeds(contents):
        idle["warnings"] = [*idle["warnings"], SEEDS_CHANGE_NOTHING]
    return _finish_all(contents, cells, folder, progress)


@_with_flags
def size(
    scenario: ScenarioLike = None,
    *,
    limit: Mapping[str, float] | None = None,
    trace: TraceLike | None = None,
    policy: Policies | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **flags: Unpack[Flags],
) -> Results:
    """For each policy, a result at the smallest table that keeps every figure within its limit."""
    from flowbed.studies.curves.points import LruSizeGuide
    from flowbed.studies.grid import policies_of, specs_of
    from flowbed.studies.sizing import SizeSearch, checked_limits, find_sizes
    from flowbed.studies.sweep import check_workers, sweep

    check_workers(workers, scheduler)
    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    specs = specs_of(policies_of(policy))
    if builder.fixes("table.size"):
        raise InputError("table.size is what is searched for, so do not set it")
    base = builder.experiment(trace)
    if base.watch in base.scenario.table.sizes:
        raise InputError(
            f"table.sizes fixes the size of {base.watch}, the watched switch, whose size is "
            "searched for; leave it out of table.sizes, or name another switch with --set watch="
        )
    limits = checked_limits(plain(limit), base)
    folder = _folder(out)
    specs = specs or specs_of(["lru", "adaptive", "predictive", base.scenario.policy])
    guide = LruSizeGuide(base, limits)
    searches = [SizeSearch(base.varied(spec, 1), limits, guide) for spec in specs]
    with progress.cells(None) as on_done:
        contents = find_sizes(
            searches,
            lambda cells: sweep(
                cells, folder and folder / "cells", scheduler, on_done, fresh, workers
            ),
        )
    for content in contents:
        if not (content["size"]["found"] or content["error"]):
            content["warnings"].append(f"no table size lets {content['policy']} keep the limits")
    cells = [
        base.varied(spec, done["table_size"]) for spec, done in zip(specs, contents, strict=True)
    ]
    return _finish_all(contents, cells, folder, progress)


def curves(
    *,
    trace: TraceLike | None = None,
    table_size: int | Iterable[int] | None = None,
    timeout: float | Iterable[float] | None = None,
    packets: int | Iterable[int] | None = None,
    threshold_timeout: float = 30.0,
    key: str | None = None,
    sample: float | None = None,
    seed: int | None = None,
    duration: float | None = None,
    decapsulate: bool | None = None,
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
) -> Curves:
    """`lru` by table size, `fixed` by timeout and `threshold` by packets, with ideal timing.

    Points that are not given are picked from the traffic.
    """
    from flowbed.studies.curves.points import RequestedPoints, check_settings, curves_of

    if trace is None:
        raise InputError("give the traffic, with --trace")
    asked = RequestedPoints(
        *plain([*map(listed, (table_size, timeout, packets)), [threshold_timeout]])
    )
    asked.check()
    progress = progress or Progress()
    flags = {"key": key, "sample": sample, "seed": seed, "duration": duration}
    builder = ExperimentBuilder(
        None, {**flags, "decapsulate": decapsulate, "set": set}, progress.step
    )
    check_settings(set or {})
    folder = _folder(out)
    found = Curves(curves_of(builder.experiment(trace, "lru"), asked))
    if folder:
        found.report(folder)
    progress.warn(found.warnings)
    return found
