"""Works out from two-line elements when each satellite is in view of a ground station.

As in the SAT-FLOW paper, a relay switch is always linked to every satellite, and only the links
to the ground come and go.
"""

import re
from datetime import datetime, timedelta
from pathlib import Path

from controlplane.errors import InputError
from controlplane.paths.topology import MAX_PORT
from flowbed.inputs.contacts import Schedule
from flowbed.inputs.textfile import content_lines

DEFAULT_DURATION_S = 3600.0
MAX_DURATION_S = 7 * 86_400
MAX_SATELLITES = 20_000
MAX_AGE_DAYS = 30
"""Elements further than this from the start say little of where a satellite is."""
RELAY, STATION = "relay", "station"
_RELAY_DELAY_S, _GROUND_DELAY_S = 0.05, 0.003  # the paper's MEO to LEO, and LEO to ground
_LINE = {
    "1": re.compile(
        r"1 [\w ]{5}[A-Z ] .{8} [\d ]{5}\.\d{8} [-+ 0]\.\d{8} "
        r"[-+ ][\d ]{5}[-+ ]\d [-+ ][\d ]{5}[-+ ]\d .{7}",
        re.ASCII,
    ),
    "2": re.compile(
        r"2 [\w ]{5}( [\d ]{3}\.\d{4}){2} \d{7}( [\d ]{3}\.\d{4}){2} [\d ]\d\.\d{8}.{6}", re.ASCII
    ),
}


def read_elements(path: Path) -> list[tuple[str, str, str]]:
    """Where each set stands, and its two lines."""
    sets: list[tuple[str, str, str]] = []
    first: tuple[str, str] | None = None
    for place, line in content_lines(path):
        if line[:2] not in ("1 ", "2 "):
            if first or len(line) > 50:
                raise InputError(f"{place}: expected line {2 if first else 1} of an element set")
            continue  # a satellite's name
        if not _LINE[line[0]].fullmatch(line):
            raise InputError(f"{place}: not line {line[0]} of an element set, with its 69 columns")
        checksum = sum(int(c) if c.isdigit() else c == "-" for c in line[:68]) % 10
        if str(checksum) != line[68]:
            raise InputError(f"{place}: its checksum is {line[68]}, but its digits give {checksum}")
        if line[0] == "1" and not first:
            first = place, line
        elif line[0] == "2" and first and first[1][2:7] == line[2:7]:
            sets.append((*first, line))
            first = None
        else:
            raise InputError(f"{place}: lines 1 and 2 of one satellite must follow each other")
        if len(sets) > MAX_SATELLITES:
            raise InputError(f"{path}: more than the limit of {MAX_SATELLITES:,} element sets")
    if first:
        raise InputError(f"{first[0]}: its line 2 is missing")
    return sets


def passes(
    path: Path,
    station: tuple[float, float],
    min_elevation: float,
    start: datetime | None,
    duration_s: float | None,
) -> Schedule:
    """`start` defaults to the newest epoch in the file, near which its elements are good."""
    sets, duration_s = read_elements(path), duration_s or DEFAULT_DURATION_S
    if duration_s > MAX_DURATION_S:
        raise InputError(f"--duration is over the limit of {MAX_DURATION_S:,} s for orbits")
    try:
        from skyfield.api import EarthSatellite, load, wgs84
    except ImportError:
        raise InputError(
            "two-line elements need Skyfield: install flowbed's `orbits` extra"
        ) from None
    clock, place = load.timescale(builtin=True), wgs84.latlon(*station)
    read = [(EarthSatellite(*lines, ts=clock), where, lines[0]) for where, *lines in sets]
    start = start or max(s.epoch.utc_datetime() for s, *_ in read).replace(microsecond=0)
    begin, end = (
        clock.from_datetime(start),
        clock.from_datetime(start + timedelta(seconds=duration_s)),
    )
    read.sort(key=lambda each: -abs(each[0].epoch - begin))  # so that the nearest set is kept
    nearest = {"sat" + line[2:7].replace(" ", "0"): (s, where) for s, where, line in read}
    satellites = {
        n: s for n, s in sorted(nearest.items()) if abs(s[0].epoch - begin) <= MAX_AGE_DAYS
    }
    stale = f"elements are over {MAX_AGE_DAYS} days from {start:%Y-%m-%d}"
    if not satellites:
        raise InputError(f"{path}: all its {stale}")
    left_out = len(nearest) - len(satellites)
    contacts = []
    for name, (satellite, where) in satellites.items():
        if (position := satellite.at(begin)).message:
            raise InputError(f"{where}: no orbit at {start:%Y-%m-%d}: {position.message}")
        in_view = (satellite - place).at(begin).altaz()[0].degrees >= min_elevation
        rose_s: float | None = 0.0 if in_view else None
        for time, event in zip(
            *satellite.find_events(place, begin, end, min_elevation), strict=True
        ):
            time_s = round(float(time - begin) * 86_400, 1)
            if event == 0:
                rose_s = time_s
            elif event == 2 and rose_s is not None:
                contacts.append((name, STATION, rose_s, time_s))
                rose_s = None
        if rose_s is not None:
            contacts.append((name, STATION, rose_s, duration_s))
    contacts = [contact for contact in contacts if contact[3] > contact[2]]
    seen = list(dict.fromkeys(name for name, *_ in contacts))
    if not 0 < len(seen) < MAX_PORT:
        raise InputError(
            f"{path}: {len(seen)} satellites pass above {min_elevation:g}°, and from 1 to "
            f"{MAX_PORT - 1} are needed; change --duration or --min-elevation"
        )
    delays_s = {
        frozenset((n, end)): d
        for n in seen
        for end, d in ((RELAY, _RELAY_DELAY_S), (STATION, _GROUND_DELAY_S))
    }
    description = (
        f"{path.name} above {min_elevation:g} degrees at {station[0]:g}, {station[1]:g}, "
        f"from {start:%Y-%m-%d %H:%M:%S %Z}."
    )
    return Schedule(
        contacts,
        [(RELAY, name) for name in seen],
        delays_s,
        RELAY,
        STATION,
        duration_s,
        description,
        [f"left out {left_out} satellites whose {stale}"] if left_out else [],
    )
