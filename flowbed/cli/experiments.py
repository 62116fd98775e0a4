"""The commands that run experiments and draw their results."""

import contextlib
import gc
import json
import sys
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

import flowbed
from controlplane import native
from controlplane.errors import InputError, RunError
from flowbed.cli import options as o
from flowbed.cli.terminal import TerminalProgress
from flowbed.flags import FLAGS, SWEPT

_Metrics = Annotated[
    list[str] | None,
    Option(
        metavar="KEY",
        help="Judge the policies by this number of a result, such as installs or "
        "packet_delay_ms.mean. If repeated, the first is the headline. Add :higher or :lower to "
        "say which is better.",
    ),
]


def _call_api(name: str, arguments: dict[str, Any], terminal: TerminalProgress) -> None:
    """Call the API function `name` with a command's arguments, and print its result.

    If the run fails after measuring something, print that partial result before raising the error.
    """
    as_json = arguments.pop("as_json")
    failure = None
    arguments |= arguments.pop("flags")
    arguments["set"] = o.settings_of(arguments.pop("settings"))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
            outcome = getattr(flowbed, name)(progress=terminal, **arguments)
    except RunError as error:
        if error.result is None:
            raise
        outcome = error.result
        failure = error
    except KeyboardInterrupt:
        if name in ("compare", "size"):
            raise RunError(
                f"interrupted; the finished simulations are kept in {arguments['out']}, "
                "and the sweep can be resumed with the same command"
            ) from None
        raise
    finally:
        terminal.clear()
    gc.freeze()  # saves the interpreter from scanning every object when it exits
    several = isinstance(outcome, flowbed.Results)
    content = [dict(each) for each in outcome] if several else dict(outcome)
    if as_json:
        print(json.dumps(content))
    else:
        _show(content, arguments.get("metric"))
    if name != "run" and not arguments.get("scheduler"):
        terminal.note(_which_core())
    for warning in dict.fromkeys(terminal.warnings):
        terminal.note(f"warning: {warning}")
    if arguments["out"]:
        terminal.note(f"Wrote {arguments['out'] / ('report.html' if several else 'result.json')}")
    if failure:
        raise failure


def _which_core() -> str:
    """Return a sentence that says whether the simulator used the compiled core."""
    if native.why_plain:
        return f"Simulated in plain Python, at half the compiled core's speed: {native.why_plain}."
    return "Simulated with the compiled core."


def _show(content: Any, metric_names: list[str] | None = None) -> None:
    """Print a sweep's tables and its verdicts on the policies, or the summary of a single run."""
    from flowbed.cli.display import show_by_traffic, show_table
    from flowbed.results.metrics.chosen import measured_metrics
    from flowbed.results.summary.tables import sources, standings, summary, terminal_headers
    from flowbed.results.summary.verdicts import verdicts

    if isinstance(content, list):
        if any(result["tuned"] for result in content):
            from flowbed.results.report.tuning import tuning_notes, tuning_table

            print("\n".join(tuning_notes(content)))
            headers, rows = tuning_table(content)
            show_by_traffic(headers, rows, headers[1:], [])
        chosen = measured_metrics(metric_names, content)
        headers = terminal_headers("", chosen)
        count = len(chosen) or 1
        always = ["policy", "size", *headers[:count]]
        show_by_traffic(*standings(content, chosen), always, headers[count:])
        first, *optional = terminal_headers("sources")
        show_by_traffic(*sources(content, chosen), ["policy", "size", "source", first], optional)
        print("\n".join(verdicts(content, chosen)))
    else:
        show_table(None, summary(content), 2)


@o.flags(name for name in FLAGS if name != "timing")
def run(
    scenario: o.ScenarioName = None,
    trace: o.Trace = None,
    policy: o.Policy = None,
    settings: o.Set = None,
    events: o.Events = None,
    flows: o.Flows = None,
    out: o.Out = None,
    as_json: o.Json = False,
    switch: Annotated[
        o.SwitchKind,
        Option(
            metavar="auto|bmv2|embedded",
            help="The software switch. auto uses BMv2 if it is installed, and otherwise flowbed's "
            "embedded switch, which runs the same P4 program.",
        ),
    ] = o.SwitchKind.AUTO,
    cli: Annotated[
        bool, Option("--cli", help="Open the Mininet prompt while the controller runs.")
    ] = False,
    controller: Annotated[
        bool,
        Option(
            help="With --no-controller, the switches have the pipeline, empty tables and no "
            "primary, so that your own P4Runtime client or `flowbed shell` can write to them."
        ),
    ] = True,
    keep_awake: Annotated[
        bool | None,
        Option(
            help="Keep idle CPU cores from sleeping, since waking them adds latency. By default "
            "this is on for a small virtual machine, unless --cli is given."
        ),
    ] = None,
    pcap: Annotated[
        Path | None,
        Option(metavar="DIR", help="Write a capture of each switch port to this folder."),
    ] = None,
    logs: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Write each switch's own log, and its P4Runtime messages, to this folder.",
        ),
    ] = None,
    **flags: Any,
) -> None:
    """Run a scenario live in Mininet, on P4 software switches.

    The traffic is replayed in real time, in a network that is isolated from the host's. `flowbed
    doctor` checks that this machine can do so.
    """
    _call_api("run", dict(locals()), TerminalProgress(not cli, switch != "auto"))


@o.flags(FLAGS)
def sim(
    scenario: o.ScenarioName = None,
    trace: o.Trace = None,
    policy: o.Policy = None,
    settings: o.Set = None,
    events: o.Events = None,
    flows: o.Flows = None,
    out: o.Out = None,
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Run a scenario in the simulator, and print its metrics.

    The simulator runs the same controller as a live run, in virtual time. It needs neither Mininet
    nor root.
    """
    gc.disable()  # the process is short, and nearly all its objects live until it exits
    _call_api("simulate", dict(locals()), TerminalProgress())


@o.flags(FLAGS, repeating=SWEPT)
def compare(
    scenario: o.ScenarioName = None,
    trace: Annotated[
        list[str] | None,
        o.trace_option(o.REPLACES_TRAFFIC, "If repeated, each file is simulated separately."),
    ] = None,
    policy: Annotated[list[str] | None, o.POLICY] = None,
    settings: o.Set = None,
    vary: Annotated[
        list[str] | None,
        Option(
            metavar="OPTION=A,B,C",
            help="Sweep an option of the scenario, as in cache.entries=0,512, or of the policies, "
            "as in policy.timeout=1,5.",
        ),
    ] = None,
    tune: Annotated[
        list[str] | None,
        Option(
            metavar="policy.NAME=A,B,C",
            help="Give each policy that has this option its best value on the first half of the "
            "windows or seeds, and report only the other half.",
        ),
    ] = None,
    windows: Annotated[
        int | None,
        Option(
            metavar="N",
            help="Split a capture into N equal time windows and simulate each one, to get "
            "confidence intervals.",
        ),
    ] = None,
    metric: _Metrics = None,
    out: o.SweepOut = Path("results/compare"),
    as_json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    fresh: o.Fresh = False,
    **flags: Any,
) -> None:
    """Compare policies and settings, and write a report.

    Every combination of the given values is simulated. You may repeat --policy, --table-size,
    --trace, --seed, --key, --timing, --replay, --device, --vary and --tune. By default, a standard
    set of policies runs at three table sizes. To resume an interrupted sweep, give the same command
    again.
    """
    arguments = dict(locals(), vary=o.settings_of(vary, "--vary"))
    arguments["tune"] = o.settings_of(tune, "--tune")
    _call_api("compare", arguments, TerminalProgress())


@o.flags(name for name in FLAGS if name != "table_size")
def size(
    scenario: o.ScenarioName = None,
    limit: Annotated[
        list[str] | None,
        Option(
            metavar="METRIC=VALUE",
            help="The highest acceptable value of a metric, as in packet_ins=1600. For a hit "
            "ratio, as in hit_share=0.95, it is the lowest acceptable value.",
        ),
    ] = None,
    trace: o.Trace = None,
    policy: Annotated[list[str] | None, o.POLICY] = None,
    settings: o.Set = None,
    out: o.SweepOut = Path("results/size"),
    as_json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    fresh: o.Fresh = False,
    **flags: Any,
) -> None:
    """Find the smallest flow table that meets your limits.

    For each policy, this command simulates one table size after another until it knows the answer
    to within 2%. Give at least one --limit. You may repeat --limit and --policy.
    """
    _call_api("size", dict(locals(), limit=o.settings_of(limit, "--limit")), TerminalProgress())


def report(
    folder: Annotated[
        Path,
        Argument(metavar="DIR", help="A folder that was given as --out to run, sim or compare."),
    ],
    metric: _Metrics = None,
) -> None:
    """Write an HTML report from saved results.

    The report covers the results in DIR and in the folders directly inside it. Without
    --metric, the report has the metrics that the sweep was given.
    """
    from flowbed.results.metrics.chosen import measured_metrics
    from flowbed.results.report import read_folder, request_of, write_report

    results = read_folder(folder)
    request = request_of(folder)
    try:
        metrics = measured_metrics(metric or request.metrics, results)
        print(write_report(results, folder, metrics, request))
    except (KeyError, TypeError, IndexError) as error:
        raise InputError(f"{folder}: a result is incomplete or damaged: {error!r}") from None


def reproduce(
    name: Annotated[
        str | None,
        Argument(
            metavar="PAPER",
            help="load-modes, sat-flow, batch-update, flow-cache or mlfq. The default is all five.",
        ),
    ] = None,
    trace: Annotated[
        str | None,
        Option(
            metavar="FILE",
            help="A real capture, such as UNIV1, for the load-modes experiment. The default is "
            "generated traffic.",
        ),
    ] = None,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the report.")] = Path(
        "results/reproduce"
    ),
    as_json: o.Json = False,
    workers: o.Workers = None,
) -> None:
    """Rerun five papers' experiments, and check their claims.

    The papers are those of the methods that flowbed implements: adaptive timeouts by load mode,
    SAT-FLOW, batched rule updates, the flow cache, and multi-layer fair queueing (MLFQ).
    """
    from flowbed.cli.display import counting, show_table
    from flowbed.inputs.textfile import make_folder
    from flowbed.studies.reproduce import chosen_papers, write_findings
    from flowbed.studies.sweep import check_workers

    check_workers(workers)
    papers = chosen_papers(name)
    findings = []
    make_folder(out)
    with counting("papers", len(papers)) as on_done:
        for paper in papers:
            findings.append(paper(trace, workers))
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
        show_table(("paper", "claim", "published", "measured", "holds"), rows, 5)
    print(f"Wrote {page}", file=sys.stderr)


@o.flags(["key", "sample", "seed", "duration", "decapsulate", "device"])
def curves(
    trace: Annotated[list[str] | None, o.trace_option("The traffic to analyse", o.PIECES)] = None,
    table_size: Annotated[
        list[int] | None, Option(metavar="N", help="A table size at which to evaluate lru.")
    ] = None,
    timeout: Annotated[
        list[float] | None, Option(metavar="S", help="An idle timeout at which to evaluate fixed.")
    ] = None,
    packets: Annotated[
        list[int] | None,
        Option(
            metavar="N", help="Evaluate threshold with a rule installed at a flow's Nth packet."
        ),
    ] = None,
    threshold_timeout: Annotated[
        float, Option(metavar="S", help="The idle timeout of the threshold policy, in seconds.")
    ] = 30.0,
    settings: Annotated[list[str] | None, o.set_option("Set an option under read or acl.")] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="The folder for curves.html, curves.csv and curves.json.")
    ] = Path("results/curves"),
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Plot misses against table size, timeout and threshold.

    One pass over the traffic gives three curves: the lru policy by table size, the fixed policy by
    idle timeout, and the threshold policy by packet count. The metrics are exact for ideal timing,
    in which a rule is installed without delay.

    You may repeat --table-size, --timeout and --packets. If you omit one of them, its values are
    chosen to suit the traffic.
    """
    gc.disable()  # the process is short, and nearly all its objects live until it exits
    terminal = TerminalProgress()
    flags |= {"table_size": table_size, "timeout": timeout, "packets": packets}
    flags |= {"threshold_timeout": threshold_timeout, "set": o.settings_of(settings)}
    try:
        found = flowbed.curves(trace=trace, out=out, progress=terminal, **flags)
    finally:
        terminal.clear()
    gc.freeze()
    if as_json:
        print(json.dumps(dict(found)))
    else:
        _show_curves(found)
    for warning in terminal.warnings:
        terminal.note(f"warning: {warning}")
    terminal.note(f"Wrote {out / 'curves.html'}")


def _show_curves(found: "flowbed.Curves") -> None:
    from flowbed.cli.display import show_table
    from flowbed.studies.curves import notes, short_tables

    for table in short_tables(found):
        show_table(*table, 0)
        print()
    print("\n".join(notes(found)))
