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

# The columns that a terminal shows beside the packet-ins. A narrow one drops the last first.
_MAIN_METRICS = "loss", "hit share", "p99, ms", "mean occupancy", "control bytes"
_SOURCE_METRICS = "loss", "packets"


def _call(name: str, given: dict[str, Any], terminal: TerminalProgress) -> None:
    """Call the Python API with a command's arguments, and show what it gives or has measured."""
    as_json = given.pop("as_json")
    failure = None
    given |= given.pop("flags")
    given["set"] = o.settings_of(given.pop("settings"))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # a user's policy may print
            done = getattr(flowbed, name)(progress=terminal, **given)
    except RunError as error:
        if error.result is None:
            raise
        done = error.result
        failure = error
    except KeyboardInterrupt:
        if name in ("compare", "size"):
            raise RunError(
                f"interrupted; the finished simulations are kept in {given['out']}, "
                "and the sweep can be resumed"
            ) from None
        raise
    finally:
        terminal.clear()
    gc.freeze()  # or the interpreter would collect it all on its way out
    several = isinstance(done, flowbed.Results)
    content = [dict(each) for each in done] if several else dict(done)
    if as_json:
        print(json.dumps(content))
    else:
        _show(content)
    if name != "run" and not given.get("scheduler"):
        terminal.note(_which_core())
    for warning in dict.fromkeys(terminal.warnings):
        terminal.note(f"warning: {warning}")
    if given["out"]:
        terminal.note(f"Wrote {given['out'] / ('report.html' if several else 'result.json')}")
    if failure:
        raise failure


def _which_core() -> str:
    if native.why_plain:
        return f"Simulated in plain Python, at half the compiled core's speed: {native.why_plain}."
    return "Simulated with the compiled core."


def _show(content: Any) -> None:
    from flowbed.cli.display import show_by_traffic, show_table
    from flowbed.results.summary.tables import sources, standings, summary
    from flowbed.results.summary.verdicts import verdicts

    if isinstance(content, list):
        show_by_traffic(*standings(content), ["policy", "size", "packet-ins"], _MAIN_METRICS)
        show_by_traffic(
            *sources(content), ["policy", "size", "source", "packet-ins"], _SOURCE_METRICS
        )
        print("\n".join(verdicts(content)))
    else:
        show_table(None, summary(content), 2)


@o.flags(name for name in FLAGS if name != "timing")
def run(
    scenario: o.ScenarioName = None,
    trace: o.Trace = None,
    policy: o.Policy = None,
    settings: o.Set = None,
    events: o.Events = None,
    out: o.Out = None,
    as_json: o.Json = False,
    switch: Annotated[
        o.SwitchKind, Option(help="auto takes BMv2 if it is installed.")
    ] = o.SwitchKind.AUTO,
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
    pcap: Annotated[
        Path | None, Option(metavar="DIR", help="Capture each switch port there, for Wireshark.")
    ] = None,
    **flags: Any,
) -> None:
    """Run a scenario live, in Mininet."""
    _call("run", dict(locals()), TerminalProgress(not cli, switch != "auto"))


@o.flags(FLAGS)
def sim(
    scenario: o.ScenarioName = None,
    trace: o.Trace = None,
    policy: o.Policy = None,
    settings: o.Set = None,
    events: o.Events = None,
    out: o.Out = None,
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Run a scenario in the simulator."""
    gc.disable()  # the process is short, and nearly all that it makes lives to the end
    _call("simulate", dict(locals()), TerminalProgress())


@o.flags(FLAGS, repeating=SWEPT)
def compare(
    scenario: o.ScenarioName = None,
    trace: o.Trace = None,
    policy: Annotated[list[str] | None, o.POLICY] = None,
    settings: o.Set = None,
    vary: Annotated[
        list[str] | None,
        Option(metavar="dotted.key=a,b,c", help="Sweep any option; policy.NAME is a policy's."),
    ] = None,
    windows: Annotated[
        int | None,
        Option(metavar="N", help="Cut a capture into N runs of equal time, for intervals."),
    ] = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where the report and the finished cells go.")
    ] = Path("results/compare"),
    as_json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    fresh: o.Fresh = False,
    **flags: Any,
) -> None:
    """Simulate every combination, and write a report.

    --policy, --table-size, --trace, --seed, --key, --timing, --replay and --vary may repeat. An
    interrupted sweep resumes.
    """
    _call("compare", dict(locals(), vary=o.settings_of(vary, "--vary")), TerminalProgress())


@o.flags(name for name in FLAGS if name != "table_size")
def size(
    scenario: o.ScenarioName = None,
    limit: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="A figure, and the most that it may be; for a hit share, the least.",
        ),
    ] = None,
    trace: o.Trace = None,
    policy: Annotated[list[str] | None, o.POLICY] = None,
    settings: o.Set = None,
    out: Annotated[
        Path, Option(metavar="DIR", help="Where the report and the finished cells go.")
    ] = Path("results/size"),
    as_json: o.Json = False,
    workers: o.Workers = None,
    scheduler: o.Scheduler = None,
    fresh: o.Fresh = False,
    **flags: Any,
) -> None:
    """Find the smallest table that keeps some limits, for each policy, to within 2%.

    --limit and --policy may repeat.
    """
    _call("size", dict(locals(), limit=o.settings_of(limit, "--limit")), TerminalProgress())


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
    workers: o.Workers = None,
) -> None:
    """Rerun the five papers' experiments, and say which of their claims hold."""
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
        show_table(("paper", "claim", "the paper", "ours", "holds"), rows, 5)
    print(f"Wrote {page}", file=sys.stderr)


@o.flags(["key", "sample", "seed", "duration", "decapsulate"])
def curves(
    trace: o.Trace = None,
    table_size: Annotated[list[int] | None, Option(metavar="N", help="A size for lru.")] = None,
    timeout: Annotated[list[float] | None, Option(metavar="S", help="A timeout for fixed.")] = None,
    packets: Annotated[list[int] | None, Option(metavar="N", help="A threshold.")] = None,
    threshold_timeout: Annotated[float, Option(metavar="S", help="That of threshold.")] = 30.0,
    settings: o.Set = None,
    out: Annotated[Path, Option(metavar="DIR", help="Where the page and the CSV go.")] = Path(
        "results/curves"
    ),
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Give the misses at every table size, idle timeout and threshold, from one pass.

    The figures are exact for ideal timing. --table-size, --timeout and --packets may repeat, and
    are otherwise picked from the traffic.
    """
    gc.disable()  # the process is short, and nearly all that it makes lives to the end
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
