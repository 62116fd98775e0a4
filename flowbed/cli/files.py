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

_MAX_UNUSED_COLUMNS_SHOWN = 100

trace = Typer(
    help="Inspect a traffic file, or generate a capture.",
    no_args_is_help=True,
    rich_markup_mode=None,
)
acl = Typer(
    help="Inspect a rule set, or classify packet headers.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


def _show_reading(reading: Reading) -> None:
    """Print how a table of packets or flows was interpreted, column by column."""
    from flowbed.cli.display import show_table

    print(f"\nRead as the dialect {reading.dialect}. A row is {reading.row}.\n")
    rows = [
        (field, header, reading.units.get(field, "")) for field, header in reading.columns.items()
    ]
    show_table(("field", "column", "unit"), rows, 3)
    unused = [repr(header) for header in reading.unused_columns]
    more = f", and {len(unused) - _MAX_UNUSED_COLUMNS_SHOWN:,} more" * (
        len(unused) > _MAX_UNUSED_COLUMNS_SHOWN
    )
    print(f"\nUnused columns: {', '.join(unused[:_MAX_UNUSED_COLUMNS_SHOWN]) or 'none'}{more}")


@trace.command(cls=o.Command)
@o.flags(["decapsulate"])
def info(
    files: Annotated[
        list[str],
        Argument(
            metavar="FILE...",
            help="A capture, a packet list or flow records; - is standard input. Several files are "
            "read as the parts of one capture.",
        ),
    ],
    settings: Annotated[list[str] | None, o.set_option("Set an option under read.")] = None,
    as_json: o.Json = False,
    **flags: Any,
) -> None:
    """Count the frames, IP packets and flows in a traffic file.

    For a table such as a CSV file, this command also shows which column was used for each field.
    """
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
    workload: Annotated[
        str,
        Argument(
            metavar="WORKLOAD",
            help="A YAML file of traffic sources, or the name of a shipped workload, such as "
            "datacenter, two-way or satellite.",
        ),
    ],
    file: Annotated[
        Path,
        Argument(metavar="FILE", help="The pcap to write. A name that ends in .gz compresses it."),
    ],
    settings: o.Set = None,
    **flags: Any,
) -> None:
    """Generate a synthetic workload, and write it as a pcap."""
    from flowbed.scenario.builder import ExperimentBuilder
    from flowbed.traffic.frames import write_pcap

    flags["set"] = o.settings_of(settings)
    traffic = ExperimentBuilder({"traffic": [workload]}, flags).experiment().traffic
    write_pcap(file, traffic.packets, traffic.flows)
    print(f"Wrote {traffic.packets.size:,} packets to {file}", file=sys.stderr)


@acl.command("info", cls=o.Command)
def acl_info(
    file: Annotated[str, Argument(metavar="FILE", help="A rule set, in any supported format.")],
    settings: Annotated[list[str] | None, o.set_option("Set an option under acl.")] = None,
    as_json: o.Json = False,
) -> None:
    """Show how a rule set is read.

    The output has the format, the chains or lists, the number of rules and TCAM entries, the
    default action, and each line that was approximated or left out. If the file has several lists
    and acl.name picks none, every list is shown.
    """
    from flowbed.cli.rulesets import describe, show
    from flowbed.scenario.builder import ExperimentBuilder

    given = o.settings_of(settings)
    allowed = "acl.name", "acl.unknown_match", "acl.file_action", "acl.default"
    if others := [dotted for dotted in given if dotted not in allowed]:
        raise InputError(f"--set {others[0]}: the options that apply here are {', '.join(allowed)}")
    facts = describe(Path(file), ExperimentBuilder({}, {"set": given}).scenario().acl)
    if as_json:
        print(json.dumps(facts))
    else:
        show(facts)


@acl.command(cls=o.Command)
def classify(
    rules: Annotated[Path, Argument(metavar="RULES", help="A ClassBench rule set.")],
    headers: Annotated[
        Path, Argument(metavar="HEADERS", help="A ClassBench trace, with one header on each line.")
    ],
) -> None:
    """Print the first rule that matches each packet header.

    The output has a line for each header. Rules are numbered from 1, and 0 means that no rule
    matches.
    """
    from controlplane.acl.rules import Classifier
    from flowbed.inputs.classbench import read_headers
    from flowbed.inputs.rules import RuleFile

    if (file := RuleFile(rules)).format != "ClassBench":
        raise InputError(
            f"{rules}: this command needs ClassBench rules, but the format is {file.format}; "
            "use `flowbed acl info`, or give the file to `flowbed sim` as acl.file"
        )
    classifier = Classifier([match for match, _ in file.flatten().rules])
    found = map(classifier.first, read_headers(headers))
    sys.stdout.writelines(f"{0 if first is None else first + 1}\n" for first in found)


def _parse_station(text: str | None) -> tuple[float, float]:
    """Return the latitude and longitude of --station, in degrees."""
    try:
        latitude, longitude = map(float, (text or "").split(","))
    except ValueError:
        raise InputError("orbits need --station LATITUDE,LONGITUDE, such as 40,116") from None
    if not (abs(latitude) <= 90 and abs(longitude) <= 360):
        raise InputError(f"--station {text}: the latitude comes first, and is between -90 and 90")
    return latitude, longitude


def _parse_start(text: str | None) -> datetime | None:
    """Return the time of --start, which is in UTC unless it names a zone."""
    try:
        moment = datetime.fromisoformat(text) if text else None
    except ValueError:
        raise InputError(f"--start {text}: write it as 2019-03-09T12:00") from None
    return moment and moment.replace(tzinfo=moment.tzinfo or UTC)


def contacts(
    file: Annotated[
        Path,
        Argument(
            metavar="FILE", help="An ION, HDTN or STK contact plan, or orbits in TLE or OMM format."
        ),
    ],
    station: Annotated[
        str | None,
        Option(metavar="LAT,LON", help="For orbits: the ground station's position, in degrees."),
    ] = None,
    min_elevation: Annotated[
        float | None,
        Option(
            metavar="DEGREES",
            min=0,
            max=90,
            help="For orbits: the lowest elevation, from 0 to 90, at which the station can use a "
            "satellite. The default is 10.",
        ),
    ] = None,
    start: Annotated[
        str | None,
        Option(
            metavar="TIME",
            help="For orbits: when the scenario starts, in UTC, as in 2019-03-09T12:00. The "
            "default is the newest epoch in the file.",
        ),
    ] = None,
    source: Annotated[
        str | None, Option(metavar="NODE", help="For a plan: the node that sends the traffic.")
    ] = None,
    sink: Annotated[
        str | None, Option(metavar="NODE", help="For a plan: the node that receives the traffic.")
    ] = None,
    duration: Annotated[
        float | None,
        Option(
            metavar="S",
            min=1,
            max=1e9,
            help="The scenario's length in seconds. The default is an hour, or the length of a "
            "plan that is shorter.",
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="Write the scenario here, not to standard output.")
    ] = None,
    as_json: o.Json = False,
) -> None:
    """Make a satellite scenario from a contact plan or orbits.

    In the scenario, each link is up only during its contacts. Save the scenario with --out, and
    give the file to `flowbed sim` or `flowbed run`.
    """
    import yaml

    from flowbed.inputs.contacts import as_scenario, assumptions, orbits, plans
    from flowbed.inputs.textfile import write_atomically

    if orbits.is_elements(file):
        degrees = 10 if min_elevation is None else min_elevation
        schedule = orbits.passes(
            file, _parse_station(station), degrees, _parse_start(start), duration
        )
        if source or sink:
            schedule.warnings.append(
                "--source and --sink are for plans, but this file has orbits, so they are ignored"
            )
    else:
        schedule = plans.read_plan(file, source, sink, duration)
        if station or start or min_elevation is not None:
            flags = "--station, --min-elevation and --start"
            schedule.warnings.append(
                f"{flags} are for orbits, but this file is a plan, so they are ignored"
            )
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


def compile_p4(
    file: Annotated[
        Path, Argument(metavar="FILE", help="A P4 file that defines the control `Extension`.")
    ],
) -> None:
    """Compile a P4 extension, and keep p4c's output beside it.

    The output goes to the folder NAME.compiled. With that folder, `--p4 FILE` works on a machine
    that has no p4c.
    """
    from flowbed.p4c import compile_extension, output_folder

    for warning in compile_extension(file, output_folder(file)):
        print(f"warning: {warning}", file=sys.stderr)
    print(f"Wrote {output_folder(file)}", file=sys.stderr)
