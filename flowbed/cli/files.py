"""The commands that read and write captures, rule sets and contact plans."""

import dataclasses
import json
import sys
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option, Typer

from controlplane.errors import InputError
from controlplane.flow import ADDRESSES
from flowbed.cli import options as o
from flowbed.inputs.traces.reading import Reading

_MOST_UNUSED = 100

trace = Typer(help="Describe and generate captures.", no_args_is_help=True, rich_markup_mode=None)
acl = Typer(help="Work with ClassBench rule sets.", no_args_is_help=True, rich_markup_mode=None)


def _show_reading(reading: Reading) -> None:
    from flowbed.cli.display import show_table

    print(f"\nRead as the dialect {reading.dialect}. A row is {reading.row}.\n")
    rows = [
        (role, heading, reading.units.get(role, "")) for role, heading in reading.columns.items()
    ]
    show_table(("role", "column", "unit"), rows, 3)
    unused = [repr(heading) for heading in reading.unused_columns]
    more = f", and {len(unused) - _MOST_UNUSED:,} more" * (len(unused) > _MOST_UNUSED)
    print(f"\nUnused columns: {', '.join(unused[:_MOST_UNUSED]) or 'none'}{more}")


@trace.command(cls=o.Command)
@o.flags(["decapsulate"])
def info(
    files: Annotated[
        list[str], Argument(help="A file of traffic, or its pieces; - is standard input.")
    ],
    settings: o.Set = None,
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Count a file's frames, IP packets and flows, and show how a table was read."""
    from flowbed.inputs.traces.reader import read_trace
    from flowbed.scenario.builder import ExperimentBuilder

    given = o.settings_of(settings)
    if others := [dotted for dotted in given if dotted.partition(".")[0] != "read"]:
        raise InputError(f"--set {others[0]}: only the options under `read` apply here")
    options = ExperimentBuilder({}, flags | {"set": given}).scenario().read
    found = read_trace(files, options)
    if found.unread and not found.packets.size:
        found.check_usable()
    facts = {
        "format": found.format,
        "frames": found.frames,
        "ip_packets": found.packets.size,
        "flows": len(found.flows),
        "host_pairs": len({flow[ADDRESSES] for flow in found.flows}),
        "bytes": int(found.packets.length.sum(dtype=int)),
        "duration_s": round(found.duration_s, 9),
    }
    if as_json:
        reading = dataclasses.asdict(found.reading or Reading(""))
        print(
            json.dumps({**facts, "left_out": found.left_out, **reading, "warnings": found.warnings})
        )
    else:
        from flowbed.cli.display import show_table

        left_out = [(f"left out: {kind}", count) for kind, count in found.left_out.items()]
        show_table(None, [*facts.items(), *left_out], 2)
        if found.reading:
            _show_reading(found.reading)
    for warning in found.warnings:
        print(f"warning: {found.name}: {warning}", file=sys.stderr)


@trace.command(cls=o.Command)
@o.flags(["duration", "seed"])
def generate(
    workload: Annotated[str, Argument(help="A shipped workload's name, or a workload file.")],
    file: Annotated[Path, Argument(help="The pcap to write, compressed if it ends in .gz.")],
    settings: o.Set = None,
    **flags: Any,
) -> None:
    """Write a workload as a pcap."""
    from flowbed.scenario.builder import ExperimentBuilder
    from flowbed.traffic.frames import write_pcap

    flags["set"] = o.settings_of(settings)
    traffic = ExperimentBuilder({"traffic": [workload]}, flags).experiment().traffic
    write_pcap(file, traffic.packets, traffic.flows)
    print(f"Wrote {traffic.packets.size:,} packets to {file}", file=sys.stderr)


@acl.command(cls=o.Command)
def classify(
    rules: Annotated[Path, Argument(help="A ClassBench rule set.")],
    headers: Annotated[Path, Argument(help="A ClassBench trace.")],
) -> None:
    """Print the first matching rule of each header, counted from 1, or 0 for none."""
    from controlplane.acl.rules import Classifier
    from flowbed.inputs.classbench import read_headers, read_rules

    classifier = Classifier([match for match, _ in read_rules(rules)[0]])
    found = map(classifier.first, read_headers(headers))
    sys.stdout.writelines(f"{0 if first is None else first + 1}\n" for first in found)


def _station(text: str | None) -> tuple[float, float]:
    try:
        latitude, longitude = map(float, (text or "").split(","))
    except ValueError:
        raise InputError("orbits need --station LATITUDE,LONGITUDE, such as 40,116") from None
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        raise InputError(f"--station {text}: the latitude comes first, and is between -90 and 90")
    return latitude, longitude


def _moment(text: str | None) -> datetime | None:
    try:
        moment = datetime.fromisoformat(text) if text else None
    except ValueError:
        raise InputError(f"--start {text}: write it as 2019-03-09T12:00") from None
    return moment and moment.replace(tzinfo=moment.tzinfo or UTC)


def contacts(
    file: Annotated[Path, Argument(help="A contact plan of ION or HDTN, or orbits as TLE or OMM.")],
    station: Annotated[
        str | None, Option(metavar="LAT,LON", help="For elements: the ground station, in degrees.")
    ] = None,
    min_elevation: Annotated[
        float | None, Option(min=0, max=90, help="For elements: in degrees. The default is 10.")
    ] = None,
    start: Annotated[
        str | None,
        Option(metavar="TIME", help="For elements: in UTC. The default is their newest epoch."),
    ] = None,
    source: Annotated[
        str | None, Option(metavar="NODE", help="For a plan: where the traffic starts.")
    ] = None,
    sink: Annotated[str | None, Option(metavar="NODE", help="For a plan: where it ends.")] = None,
    duration: Annotated[
        float | None, Option(metavar="S", min=1, max=1e9, help="The default is an hour.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="The default is standard output.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Make a scenario, ready to run, whose links follow a contact plan or real orbits."""
    import yaml

    from flowbed.inputs.contacts import as_scenario, assumptions, orbits, plans
    from flowbed.inputs.textfile import write_atomically

    if orbits.is_elements(file):
        degrees = 10 if min_elevation is None else min_elevation
        schedule = orbits.passes(file, _station(station), degrees, _moment(start), duration)
        if source or sink:
            schedule.warnings.append("--source and --sink are for plans, and these are orbits")
    else:
        schedule = plans.read_plan(file, source, sink, duration)
        if station or start or min_elevation is not None:
            flags = "--station, --min-elevation and --start"
            schedule.warnings.append(f"{flags} are for orbits, and this is a plan")
    schedule.warnings.extend(f"the scenario has {text}" for text in assumptions(schedule))
    scenario = as_scenario(schedule)
    text = (
        json.dumps(scenario) + "\n"
        if as_json
        else yaml.safe_dump(scenario, sort_keys=False, default_flow_style=None)
    )
    if out:
        write_atomically(out, text)
    if as_json or not out:
        sys.stdout.write(text)
    for warning in schedule.warnings:
        print(f"warning: {warning}", file=sys.stderr)
    switches = len(scenario["topology"]["switches"])
    print(f"{len(scenario['contacts']):,} contacts among {switches} switches", file=sys.stderr)
