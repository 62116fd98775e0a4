"""The Python API, which docs/python.md describes.

Each function takes the flags of the corresponding `flowbed` command as keywords, with underscores
in place of hyphens.
"""

import dataclasses
import os
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Unpack

from controlplane.errors import InputError, RunError
from flowbed.flags import FLAGS, TYPES, F, Flags, Replay, Shared, Timing, spelled_out
from flowbed.inputs.textfile import make_folder
from flowbed.inputs.traces import reader
from flowbed.inputs.traces.trace import Trace
from flowbed.progress import Progress
from flowbed.results import result as stored
from flowbed.results.flows import check_writable, flow_columns, write_flows
from flowbed.results.metrics.chosen import (
    MetricNames,
    chosen_metrics,
    described,
    measured_metrics,
    text_of,
)
from flowbed.results.objects import Result, Results
from flowbed.results.summary.command import Request, command_of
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

if TYPE_CHECKING:  # These need Mininet and protobuf, which a simulation does without.
    from flowbed.live.launch import LiveJob
    from flowbed.live.testbed import Testbed

SwitchChoice = Literal["auto", "bmv2", "embedded"]
Policies = PolicyLike | Iterable[PolicyLike] | Mapping[str, PolicyLike]
"""One policy, several, or a mapping from labels to policies."""


def _with_flags(function: F) -> F:
    """List every flag in a function's signature, so that `help` and notebooks show them."""
    keywords = [(name, kind | None) for name, kind in TYPES.items()]
    return spelled_out(function, [("set", Mapping[str, Any] | None), *keywords])


def read_trace(path: PathLike | Iterable[PathLike], **options: Any) -> Trace:
    """Read a capture, a packet list or flow records, and return a `Trace`.

    `path` is a file, or a list of the files of one capture. Pass the trace as `trace=` to any
    number of runs, so that the file is read only once. The keywords are a scenario's options under
    `read`, such as `decapsulate=True`.
    """
    if not all(isinstance(piece, (str, os.PathLike)) for piece in listed(path)):
        raise InputError(f"trace {path!r}: give a file, or a list of the files of one capture")
    read_options = ExperimentBuilder({}, {"set": {"read": options}}).scenario().read
    return reader.read_trace([os.fspath(piece) for piece in listed(path)], read_options)


def _make_output_folder(out: PathLike | None) -> Path | None:
    if out is not None:
        make_folder(Path(out))
    return None if out is None else Path(out)


def _finishing(
    out: PathLike | None, flows: PathLike | None, progress: Progress
) -> Callable[[Result], Result]:
    """Check that a run's files can be written, and return the function that finishes the run."""
    flows_path = None if flows is None else Path(flows).absolute()
    if flows_path:
        check_writable(flows_path)
    return partial(_finish, _make_output_folder(out), flows_path, progress)


def _finish(out: Path | None, flows: Path | None, progress: Progress, result: Result) -> Result:
    """Save a result and report its warnings. Raise RunError if its run failed."""
    if out:
        stored.save(out / "result.json", dict(result))
    if flows:
        write_flows(flows, result.to_pandas().to_dict("list"))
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
    flows: PathLike | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **flags: Unpack[Flags],
) -> Result:
    """Run a scenario in the simulator, and return its `Result`.

        simulate(trace="day.pcap", policy="lru", table_size=200).packet_ins

    `scenario` is the name of a shipped scenario, a YAML file, or a mapping of options. `trace`
    replaces the scenario's traffic, and `policy` replaces its policy with a name or a `Policy`
    instance. `set` overrides any option, as in `set={"cache.entries": 512}`. The other keywords are
    the flags of `flowbed sim`. Nothing is written unless you give `out`, a folder for result.json,
    or `events` or `flows`, which are CSV files.

    Raises `InputError` for bad input, and `RunError` if the run fails. The `result` of a `RunError`
    holds what had been measured, or is None.
    """
    from flowbed.sim import simulator

    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    experiment = builder.experiment(trace, policy)
    finish = _finishing(out, flows, progress)
    content, policies, totals = simulator.simulate_whole(
        experiment, None if events is None else Path(events), progress.step
    )
    return finish(
        Result(content, lambda: policies, partial(flow_columns, experiment.traffic, totals))
    )


def _live_job(
    builder: ExperimentBuilder,
    trace: TraceLike | None,
    policy: PolicyLike | None,
    switch: str,
    keep_awake: bool | None,
    paths: Mapping[str, PathLike | None],
    *,
    cli: bool = False,
    scripted: bool = False,
    controller: bool = True,
) -> "LiveJob":
    """Check everything that a live run needs. `paths` has its `events`, `pcap` and `logs`."""
    from flowbed.live.checks import choose_switch, require_imports

    require_imports()
    from flowbed.live.launch import LiveJob, check_runnable
    from flowbed.system.scheduling import wakes_slowly

    open_ended = cli or scripted
    experiment = builder.experiment(trace, policy, builder.open_ended(trace) if open_ended else ())
    experiment = experiment.with_program()
    ignored = []
    if experiment.scenario.timing == "ideal":
        ignored.append("`ideal` timing is ignored, since a live run has the switch's own timing")
    if not controller and (policy or builder.fixes("policy") or experiment.acl):
        ignored.append("the policy and the ACL are ignored, since the run has no controller")
    experiment = dataclasses.replace(experiment, warnings=[*experiment.warnings, *ignored])
    events, pcap, logs = (
        None if (path := paths[name]) is None else Path(path).absolute()
        for name in ("events", "pcap", "logs")
    )
    check_runnable(experiment, events)
    kind = choose_switch(switch)
    if kind == "embedded" and experiment.program and experiment.scenario.p4:
        from flowbed.embedded import UnsupportedError, check_program

        try:
            check_program(experiment.program.config)
        except UnsupportedError as error:
            raise InputError(f"{experiment.scenario.p4}: {error}; use BMv2") from None
    _make_output_folder(pcap)
    _make_output_folder(logs)
    awake = wakes_slowly() and not open_ended if keep_awake is None else keep_awake
    return LiveJob(experiment, kind, cli, awake, events, pcap, logs, scripted, controller)


@_with_flags
def run(
    scenario: ScenarioLike = None,
    *,
    trace: TraceLike | None = None,
    policy: PolicyLike | None = None,
    switch: SwitchChoice = "auto",
    cli: bool = False,
    controller: bool = True,
    keep_awake: bool | None = None,
    pcap: PathLike | None = None,
    logs: PathLike | None = None,
    events: PathLike | None = None,
    flows: PathLike | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **flags: Unpack[Flags],
) -> Result:
    """Run a scenario live in Mininet, and return its `Result`.

    The traffic is replayed in real time. `switch="auto"` uses BMv2 if it is installed, and the
    embedded switch otherwise. `cli` opens the Mininet prompt, and `controller=False` leaves the
    switches to a controller of your own. `keep_awake` keeps idle CPU cores from sleeping. `pcap`
    names a folder for a capture of each switch port, and `logs` a folder for each switch's logs.
    The other arguments, and the errors, are those of `simulate`.
    """
    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    paths = {"events": events, "pcap": pcap, "logs": logs}
    job = _live_job(
        builder, trace, policy, switch, keep_awake, paths, cli=cli, controller=controller
    )
    from flowbed.live.launch import launch

    finish = _finishing(out, flows, progress)
    with progress.live(job.switch, job.experiment.duration_s) as on_status:
        result = launch(job, on_status)
    return finish(result)


@_with_flags
def testbed(
    scenario: ScenarioLike = None,
    *,
    trace: TraceLike | None = None,
    policy: PolicyLike | None = None,
    switch: SwitchChoice = "auto",
    cli: bool = False,
    controller: bool = True,
    keep_awake: bool | None = None,
    pcap: PathLike | None = None,
    logs: PathLike | None = None,
    events: PathLike | None = None,
    flows: PathLike | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **flags: Unpack[Flags],
) -> "Testbed":
    """Start a live network, and return it as a `Testbed` that a script can drive.

        with testbed({"topology": "linear,2"}, policy="lru") as net:
            print(net["h1"].cmd("ping -c 1", net["h2"].IP()), net.rules("s1"))
        print(net.result.packet_ins)

    The network runs until the testbed is closed. It sends no traffic of its own unless you give a
    `trace`, or a scenario that has traffic. The arguments and the errors are those of `run`.
    """
    if cli:
        raise InputError("a script drives a testbed, so it has no prompt; use run(cli=True)")
    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    paths = {"events": events, "pcap": pcap, "logs": logs}
    job = _live_job(
        builder, trace, policy, switch, keep_awake, paths, scripted=True, controller=controller
    )
    from flowbed.live.testbed import Testbed

    return Testbed(job, _finishing(out, flows, progress))


vars(testbed)["__test__"] = False  # pytest would otherwise collect this function by its name


def _finish_all(
    contents: list[dict[str, Any]],
    jobs: list[Experiment],
    out: Path | None,
    progress: Progress,
    request: Request,
) -> Results:
    """Write a sweep's report and report its warnings. Raise RunError if any job failed."""
    from flowbed.studies.sweep import result_of

    pairs = zip(contents, jobs, strict=True)
    results = Results(
        [result_of(job, content) for content, job in pairs],
        request,
    )
    try:
        measured_metrics(request.metrics, contents)
    except InputError as unknown:
        if out:
            stored.save(out / "results.json", contents)
            request._replace(metrics=()).save(out)
        kept = f". The finished simulations are kept in {out}, and will be reused" if out else ""
        refusal = InputError(f"{unknown}{kept}")
        vars(refusal)["result"] = Results(list(results), request._replace(metrics=()))
        raise refusal from None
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
    device: PathLike | Iterable[PathLike] | None = None,
    timing: Timing | Iterable[Timing] | None = None,
    vary: Mapping[str, Iterable[Any]] | None = None,
    tune: Mapping[str, Iterable[Any]] | None = None,
    windows: int | None = None,
    metric: MetricNames = None,
    workers: int | None = None,
    scheduler: str | None = None,
    fresh: bool = False,
    out: PathLike | None = None,
    progress: Progress | None = None,
    **shared: Unpack[Shared],
) -> Results:
    """Simulate every combination of the given values, and return the `Results`.

        compare(trace="day.pcap", policy=["lru", "sieve"], table_size=[100, 200])

    `trace`, `policy`, `table_size`, `key`, `seed`, `replay`, `device` and `timing` each take one
    value or a list. `policy` may also map labels to policies. `vary` sweeps any other option, as
    in `vary={"control_delay_s": [0, 0.01]}`. `windows` splits a capture into that many equal time
    windows, which gives the results confidence intervals. `tune`, as in
    `tune={"policy.timeout": [1, 5, 10]}`, gives each policy its best value on the first half of the
    windows or seeds, and only the other half is returned.

    `metric` is the key of any number in a result, or a list of keys. The first is the headline,
    which ranks the policies. Add `:higher` or `:lower` to a key to say which is better.

    The simulations run on every core, on `workers` cores, or on the Dask cluster at `scheduler`.
    With `out`, the report and each finished simulation are saved in that folder, and a later call
    reuses those simulations unless `fresh` is true. The other arguments are those of `simulate`.
    """
    arguments = dict(locals())
    from flowbed.results.summary.verdicts import SEEDS_CHANGE_NOTHING, unchanged_by_seeds
    from flowbed.studies.grid import Grid, jobs_of, policies_of
    from flowbed.studies.sweep import check_workers, sweep
    from flowbed.studies.tuning import Tuning

    check_workers(workers, scheduler)
    if not isinstance(vary or {}, Mapping):
        raise InputError('vary is a mapping, such as {"control_delay_s": [0, 0.01]}')
    flags = dict(shared)
    varied = dict(vary or {})
    for name, values in (
        ("key", listed(key)),
        ("replay", listed(replay)),
        ("device", listed(device)),
        ("timing", listed(timing)),
    ):
        if values[1:] and FLAGS[name].option not in varied:
            varied[FLAGS[name].option] = values
        elif values:
            flags[name] = values[0]
    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    grid = Grid(
        listed(trace), policies_of(policy), listed(table_size), listed(seed), varied, windows, tune
    )
    tuning = Tuning(builder, grid) if tune else None
    jobs = tuning.untuned_jobs if tuning else jobs_of(builder, grid)
    source_count = max(len(job.scenario.traffic) for job in jobs)
    switches = (name for job in jobs for name in job.topology.switches)
    metrics = chosen_metrics(metric, source_count, switches)
    folder = _make_output_folder(out)
    with progress.jobs(tuning.job_count if tuning else len(jobs)) as on_done:
        run_all = partial(sweep, scheduler=scheduler, on_done=on_done, fresh=fresh, workers=workers)
        if tuning:  # The candidates are saved apart, so that no report takes them for results.
            saved = folder and folder / "cells" / "tuning"
            headline = metrics[0] if metrics else described("packet_ins")
            jobs = tuning.reported_jobs(headline, partial(run_all, folder=saved))
        contents = run_all(jobs, folder and folder / "cells")
    for content in unchanged_by_seeds(contents):
        content["warnings"] = [*content["warnings"], SEEDS_CHANGE_NOTHING]
    command = command_of("compare", arguments | {"shared": None} | shared)
    request = Request(command, [text_of(each) for each in metrics])
    return _finish_all(contents, jobs, folder, progress, request)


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
    """Find the smallest flow table that meets every limit, for each policy.

        size(trace="day.pcap", limit={"packet_ins": 1600})[0].table_size

    `limit` maps each metric to its highest acceptable value. For a hit ratio, the value is the
    lowest acceptable one. The `Results` have one result for each policy, at a table size within 2%
    of the smallest that meets the limits. If no size meets the limits, `result.size["found"]` is
    false. The other arguments are those of `compare`.
    """
    arguments = dict(locals())
    from flowbed.studies.curves.points import LruSizeGuide
    from flowbed.studies.grid import policies_of, specs_of
    from flowbed.studies.sizing import SizeSearch, checked_limits, find_sizes
    from flowbed.studies.sweep import check_workers, sweep

    check_workers(workers, scheduler)
    progress = progress or Progress()
    builder = ExperimentBuilder(scenario, flags, progress.step)
    specs = specs_of(policies_of(policy))
    if builder.fixes("table.size"):
        raise InputError("`size` searches for table.size, so do not set it")
    base = builder.experiment(trace)
    if base.watch in base.scenario.table.sizes:
        raise InputError(
            f"table.sizes fixes the size of {base.watch}, the watched switch, but `size` searches "
            "for that size; leave the switch out of table.sizes, or name another with --set watch="
        )
    limits = checked_limits(plain(limit), base)
    folder = _make_output_folder(out)
    specs = specs or specs_of(["lru", "adaptive", "predictive", base.scenario.policy])
    guide = LruSizeGuide(base, limits)
    searches = [SizeSearch(base.varied(spec, 1), limits, guide) for spec in specs]
    with progress.jobs(None) as on_done:
        contents = find_sizes(
            searches,
            lambda jobs: sweep(
                jobs, folder and folder / "cells", scheduler, on_done, fresh, workers
            ),
        )
    for content in contents:
        if not (content["size"]["found"] or content["error"]):
            content["warnings"].append(f"no table size lets {content['policy']} keep the limits")
    jobs = [
        base.varied(spec, content["table_size"])
        for spec, content in zip(specs, contents, strict=True)
    ]
    command = command_of("size", arguments | {"flags": None} | flags)
    return _finish_all(contents, jobs, folder, progress, Request(command))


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
    device: PathLike | None = None,
    set: Mapping[str, Any] | None = None,
    out: PathLike | None = None,
    progress: Progress | None = None,
) -> Curves:
    """Compute three miss curves from one pass over `trace`, and return them as `Curves`.

    The first curve evaluates the `lru` policy at each `table_size`. The second evaluates `fixed` at
    each idle `timeout`, in seconds. The third evaluates `threshold` at each count of `packets`,
    with an idle timeout of `threshold_timeout` seconds. If you omit a curve's points, they are
    chosen to suit the traffic.

    The metrics are exact for one switch with ideal timing, in which a rule is installed without
    delay. With `out`, an HTML page, a CSV file and a JSON file are written to that folder.
    """
    from flowbed.studies.curves.points import RequestedPoints, check_settings, curves_of

    if trace is None:
        raise InputError("curves needs traffic to analyse; give a file with --trace")
    if device is not None or any(name.startswith("device") for name in set or ()):
        raise InputError(
            "curves have no device, because they assume that a rule is installed without delay; "
            "use `compare` to simulate a device"
        )
    points = RequestedPoints(
        *plain([*map(listed, (table_size, timeout, packets)), [threshold_timeout]])
    )
    points.check()
    progress = progress or Progress()
    flags = {"key": key, "sample": sample, "seed": seed, "duration": duration}
    builder = ExperimentBuilder(
        None, {**flags, "decapsulate": decapsulate, "set": set}, progress.step
    )
    check_settings(set or {})
    folder = _make_output_folder(out)
    found = Curves(curves_of(builder.experiment(trace, "lru"), points))
    if folder:
        found.report(folder)
    progress.warn(found.warnings)
    return found
