"""The commands that run experiments and draw their results."""

import contextlib
import gc
import json
import sys
from functools import cache
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from controlplane.errors import InputError, RunError
from flowbed.cli import options as o

_SWITCH_NAMES = {"bmv2": "BMv2 (simple_switch_grpc)", "embedded": "the embedded switch"}


def _note(text: str) -> None:
    print(text, file=sys.stderr)


def _finish(result: dict[str, Any], out: Path | None, as_json: bool) -> None:
    from flowbed.results.result import save

    if as_json:
        print(json.dumps(result))
    else:
        from flowbed.cli.display import show_summary

        show_summary(result)
    for warning in result["warnings"]:
        _note(f"warning: {warning}")
    if out:
        save(out / "result.json", result)
        _note(f"Wrote {out / 'result.json'}")


def _make(out: Path | None) -> None:
    from flowbed.inputs.textfile import make_folder

    if out:
        make_folder(out)


def run(
    scenario: o.ScenarioName = None,
    trace: o.Trace = None,
    policy: o.Policy = None,
    table_size: o.TableSize = None,
    key: o.Key = None,
    settings: o.Set = None,
    seed: o.Seed = None,
    out: o.Out = None,
    as_json: o.Json = False,
    switch: Annotated[
        o.SwitchKind, Option(help="auto takes BMv2 if it is installed.")
    ] = o.SwitchKind.AUTO,
    duration: o.Duration = None,
    slow: o.Slow = None,
    cli: Annotated[
        bool, Option("--cli", help="Give the Mininet prompt, with the controller running.")
    ] = False,
    keep_awake: Annotated[
        bool | None,
        Option(
            help="Stop idle cores from sleeping. "
            "By default, on a small virtual machine and without --cli."
        ),
    ] = None,
) -> None:
    """Run a scenario live, in Mininet."""
    from flowbed.live.checks import require_imports

    require_imports()
    from flowbed.cli.display import live_view
    from flowbed.live.checks import choose_switch
    from flowbed.live.launch import Job, check_runnable, launch
    from flowbed.live.scheduling import wakes_slowly
    from flowbed.scenario.experiment import prepare

    chosen = o.scenario_from(
        scenario,
        settings,
        trace=trace,
        policy=policy,
        table_size=table_size,
        key=key,
        seed=seed,
        duration=duration,
        slow=slow,
    )
    if cli and not (scenario or trace):  # the prompt alone is for one's own traffic
        chosen = chosen.model_copy(update={"traffic": [], "duration_s": duration or 86_400.0})
    experiment = prepare(chosen)
    check_runnable(experiment)
    awake = wakes_slowly() and not cli if keep_awake is None else keep_awake
    job = Job(experiment, choose_switch(switch.value), cli, awake)
    _make(out)
    absent = (
        ", since simple_switch_grpc is not installed"
        if switch == "auto" and job.switch == "embedded"
        else ""
    )
    _note(f"Running on {_SWITCH_NAMES[job.switch]}{absent}.")
    if cli:
        result, trouble = launch(job)
    else:
        with live_view(experiment.duration_s) as show:
            result, trouble = launch(job, show)
    _finish(result, out, as_json)
    if trouble:
        raise RunError(trouble)


def sim(
    scenario: o.ScenarioName = None,
    trace: o.Trace = None,
    policy: o.Policy = None,
    table_size: o.TableSize = None,
    key: o.Key = None,
    settings: o.Set = None,
    seed: o.Seed = None,
    out: o.Out = None,
    as_json: o.Json = False,
    timing: o.Timing = o.TimingKind.BMV2,
    duration: o.Duration = None,
    slow: o.Slow = None,
) -> None:
    """Run a scenario in the simulator."""
    gc.disable()  # the process is short, and nearly all that it makes lives to the end
    from flowbed.scenario.experiment import prepare
    from flowbed.sim.simulator import simulate
    from flowbed.sim.timing import TIMINGS

    with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
        experiment = prepare(
            o.scenario_from(
                scenario,
                settings,
                trace=trace,
                policy=policy,
                table_size=table_size,
                key=key,
                seed=seed,
                duration=duration,
                slow=slow,
            )
        )
        _make(out)
        result = simulate(experiment, TIMINGS[timing.value])
    gc.freeze()  # or the interpreter would collect it all on its way out
    _finish(result, out, as_json)
    if result["partial"]:
        raise RunError("interrupted")


def compare(
    scenario: o.ScenarioName = None,
    traces: Annotated[list[str] | None, o.TRACE] = None,
    policies: Annotated[list[str] | None, o.POLICY] = None,
    table_sizes: Annotated[list[int] | None, o.TABLE_SIZE] = None,
    key: o.Key = None,
    settings: o.Set = None,
    seeds: Annotated[list[int] | None, o.SEED] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where the report and the finished cells go.")
    ] = Path("results/compare"),
    as_json: o.Json = False,
    timing: o.Timing = o.TimingKind.BMV2,
    duration: o.Duration = None,
    slow: o.Slow = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Run on this Dask cluster.")
    ] = None,
) -> None:
    """Simulate policies x sizes x traces x seeds, and write a report.

    --policy, --table-size, --trace and --seed may repeat. An interrupted sweep resumes.
    """
    from flowbed.cli.display import counting, show_table
    from flowbed.inputs.traces.reader import read_trace
    from flowbed.results import result
    from flowbed.results.report import write_report
    from flowbed.results.report.ranking import HEADINGS, standings, verdicts
    from flowbed.results.sweep import DEFAULT_POLICIES, sensible_sizes, sweep
    from flowbed.scenario.experiment import checked_policy, prepare

    with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
        for size in table_sizes or ():
            o.scenario_from(None, None, table_size=size, default=None)
        for policy in policies or ():
            checked_policy(policy)
        read, cells = cache(read_trace), []
        for trace in dict.fromkeys(traces) if traces else [None]:
            sizes = table_sizes
            for seed in dict.fromkeys(seeds) if seeds else [None]:
                base = prepare(
                    o.scenario_from(
                        scenario,
                        settings,
                        trace=trace,
                        key=key,
                        seed=seed,
                        duration=duration,
                        slow=slow,
                    ),
                    read,
                )
                own = base.scenario.table.size
                chosen = "size" in base.scenario.table.model_fields_set
                sizes = sizes or (
                    [max(own // 2, 1), own, min(own * 2, 1_000_000)]
                    if chosen
                    else sensible_sizes(base)
                )
                cells += [
                    base.varied(policy, size)
                    for policy in dict.fromkeys(
                        policies or (*DEFAULT_POLICIES, base.scenario.policy)
                    )
                    for size in dict.fromkeys(sizes)
                ]
        with counting("simulating", len(cells)) as on_done:
            results = sweep(cells, timing.value, out / "cells", scheduler, on_done)
    result.save(out / "results.json", results)
    if as_json:
        print(json.dumps(results))
    else:
        show_table(HEADINGS, standings(results), 2)
        print("\n".join(["", *verdicts(results)]))
    for warning in dict.fromkeys(warning for done in results for warning in done["warnings"]):
        _note(f"warning: {warning}")
    _note(f"Wrote {write_report(results, out)}")


def report(
    folder: Annotated[Path, Argument(metavar="DIR", help="The --out of run, sim or compare.")],
) -> None:
    """Draw the report for the results in a folder, and in the folders directly inside it."""
    from flowbed.results.report import read_folder, write_report

    results = read_folder(folder)
    try:
        print(write_report(results, folder))
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(f"{folder}: a result is incomplete or damaged: {error!r}") from None


def reproduce(
    name: Annotated[
        str | None,
        Argument(
            help="load-modes, sat-flow, batch-update, flow-cache or mlfq. The default is all."
        ),
    ] = None,
    trace: Annotated[
        str | None, Option(metavar="FILE", help="A real capture for the load modes, such as UNIV1.")
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the report goes.")] = Path(
        "results/reproduce"
    ),
    as_json: o.Json = False,
) -> None:
    """Rerun the five papers' experiments, and say which of their claims hold."""
    from flowbed.cli.display import counting, show_table
    from flowbed.reproduce import chosen_papers, write_findings

    papers, findings = chosen_papers(name), []
    _make(out)
    with counting("papers", len(papers)) as on_done:
        for paper in papers:
            findings.append(paper(trace))
            on_done()
    page = write_findings(findings, out)
    if as_json:
        print((out / "claims.json").read_text(), end="")
    else:
        rows = [
            (f.name, c.claim, c.paper, c.ours, "yes" if c.holds else "no")
            for f in findings
            for c in f.claims
        ]
        show_table(("paper", "claim", "the paper", "ours", "holds"), rows, 5)
    _note(f"Wrote {page}")
