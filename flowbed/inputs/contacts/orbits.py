"""Computes from orbital elements when each satellite is in view of a ground station.

The elements are read from two-line element sets (TLE), or from orbit mean-elements messages (OMM)
in CSV or JSON. As in the SAT-FLOW paper, a relay switch is always linked to every satellite, and
only the links to the ground come and go.
"""

import csv
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from controlplane.errors import InputError
from controlplane.paths.topology import MAX_PORT
from flowbed.inputs.contacts import ContactSchedule
from flowbed.inputs.textfile import content_lines, parse_document, read_text
from flowbed.inputs.traces.trace import Array

MAX_SATELLITES = 20_000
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


_OMM_ELEMENTS = (
    "MEAN_MOTION ECCENTRICITY INCLINATION RA_OF_ASC_NODE ARG_OF_PERICENTER MEAN_ANOMALY"
).split()
_OMM_DRAG = "BSTAR", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT"
_OMM_LABELS = {
    "OBJECT_ID": "", "CLASSIFICATION_TYPE": "U", "EPHEMERIS_TYPE": "0", "NORAD_CAT_ID": "0",
    "ELEMENT_SET_NO": "0", "REV_AT_EPOCH": "0",
}  # fmt: skip

DEFAULT_DURATION_S = 3600.0
MAX_DURATION_S = 7 * 86_400
MAX_AGE_DAYS = 30
"""Elements whose epoch is further than this from the start are too inaccurate to use."""
RELAY = "relay"
STATION = "station"
_RELAY_DELAY_S = 0.05  # The SAT-FLOW paper's delay from MEO to LEO.
_GROUND_DELAY_S = 0.003  # The SAT-FLOW paper's delay from LEO to the ground.
STEP_S = 10.0
"""The interval at which a satellite's elevation is sampled. A shorter pass may be missed."""
_FINE_STEPS = 101
"""The number of samples taken within one `STEP_S` to locate the start or end of a pass."""


class Elements(NamedTuple):
    """One satellite's orbital elements at one epoch."""

    place: str
    name: str
    model: Any
    """The SGP4 propagator, which is an `sgp4.api.Satrec`."""


def is_elements(path: Path) -> bool:
    """Return whether a file holds orbital elements, as opposed to a contact plan."""
    return "MEAN_MOTION" in read_text(path, lenient=True).upper() or any(
        re.match(r"[12] [\w ]{5}.* [\d ]+\.\d{4}", line[:69]) for _, line in content_lines(path)
    )


def read_elements(path: Path) -> list[Elements]:
    """Return every element set in a TLE or OMM file."""
    text = read_text(path, lenient=True)
    found = []
    for elements in _omm(text, path) if "MEAN_MOTION" in text.upper() else _two_line(path):
        found.append(elements)
        if len(found) > MAX_SATELLITES:
            raise InputError(f"{path}: more than the limit of {MAX_SATELLITES:,} element sets")
    if not found:
        raise InputError(f"{path}: the file has no element sets")
    return found


def _omm_rows(text: str, path: Path) -> Iterator[tuple[str, Any]]:
    """Yield the location and the raw fields of each OMM record."""
    if text.lstrip().startswith(("{", "[")):
        document = parse_document(text, str(path))
        for number, row in enumerate(document if isinstance(document, list) else [document], 1):
            yield f"{path}, set {number}", row
        return
    lines = text.split("\n")
    first = next(i for i, line in enumerate(lines) if "MEAN_MOTION" in line.upper())
    if not lines[first].count(delimiter := max(",;\t", key=lines[first].count)):
        raise InputError(f"{path}: OMM is read only as CSV or JSON; download it with FORMAT=csv")
    reader = csv.DictReader(
        (f"{line}\n" for line in lines[first:]), delimiter=delimiter, skipinitialspace=True
    )
    try:
        for row in reader:
            if spanned := sum(text.count("\n") for text in row.values() if isinstance(text, str)):
                place = f"{path}, near line {first + reader.line_num - spanned}"
                raise InputError(f"{place}: a quote is opened and not closed on the same line")
            if any(row.values()):
                yield f"{path}, line {first + reader.line_num}", row
    except csv.Error as error:
        raise InputError(f"{path}, line {first + reader.line_num}: {error}") from None


def _omm(text: str, path: Path) -> Iterator[Elements]:
    """Yield the element sets of an OMM file."""
    from sgp4 import omm
    from sgp4.api import Satrec

    for place, row in _omm_rows(text, path):
        if not isinstance(row, dict) or any(row.get(None) or ()):
            raise InputError(f"{place}: not a set of elements that matches the column headers")
        given = {str(key).strip().upper(): str(value).strip() for key, value in row.items()}
        fields: dict[str, Any] = dict(_OMM_LABELS)
        try:
            for key in (*_OMM_ELEMENTS, *_OMM_DRAG):
                value = given[key] if key in _OMM_ELEMENTS else given.get(key) or "0"
                if not math.isfinite(number := float(value.replace(",", "."))):
                    raise ValueError
                fields[key] = number
            epoch = datetime.fromisoformat(given[key := "EPOCH"])
            epoch = epoch.astimezone(UTC) if epoch.tzinfo else epoch
            fields[key] = epoch.replace(tzinfo=None).isoformat(timespec="microseconds")
            name = f"sat{int(given[key := 'NORAD_CAT_ID']):05d}"
        except (KeyError, ValueError, OverflowError):
            cause = f"{given[key][:40]!r} cannot be read" if key in given else "is missing"
            raise InputError(f"{place}: {key} {cause}") from None
        omm.initialize(model := Satrec(), fields)
        yield Elements(place, name, model)


def _two_line(path: Path) -> Iterator[Elements]:
    """Yield the element sets of a TLE file, after checking each line's format and checksum."""
    from sgp4.api import Satrec

    first: tuple[str, str] | None = None
    for place, line in content_lines(path):
        if line[:2] not in ("1 ", "2 ") or (len(line) < 25 and not first):
            if first or len(line) > 50:
                raise InputError(f"{place}: expected line {2 if first else 1} of an element set")
            continue  # Skip a satellite's name, or Hypatia's count of planes and satellites.
        if not _LINE[line[0]].fullmatch(line):
            raise InputError(
                f"{place}: not a valid line {line[0]} of an element set, which has 69 columns"
            )
        checksum = sum(int(c) if c.isdigit() else c == "-" for c in line[:68]) % 10
        if str(checksum) != line[68]:
            raise InputError(
                f"{place}: the checksum is {line[68]}, but the line's digits give {checksum}"
            )
        if line[0] == "1" and not first:
            first = place, line
        elif line[0] == "2" and first and first[1][2:7] == line[2:7]:
            name = "sat" + line[2:7].replace(" ", "0")
            yield Elements(first[0], name, Satrec.twoline2rv(first[1], line))
            first = None
        else:
            raise InputError(f"{place}: lines 1 and 2 of one satellite must follow each other")
    if first:
        raise InputError(f"{first[0]}: line 2 of this element set is missing")


class _GroundStation:
    """Finds when satellites are above a ground station's minimum elevation.

    Skyfield has its own search for passes, but that search loses some passes of highly elliptical
    orbits.
    """

    def __init__(self, station: tuple[float, float], start: datetime, min_elevation: float) -> None:
        from skyfield.api import load, wgs84

        latitude, longitude = np.radians(station)
        self._position_km = wgs84.latlon(*station).itrs_xyz.km
        self._up = np.append(
            np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)]), np.sin(latitude)
        )
        self._min_sine = np.sin(np.radians(min_elevation))
        self._dut1_s = load.timescale(builtin=True).from_datetime(start).dut1
        self.day = start.timestamp() / 86_400 + 2_440_587.5
        """The start time as a Julian date."""

    def in_view(self, elements: Elements, times_s: Array) -> Array:
        """Return, for each time after the start, whether the satellite is in view."""
        from sgp4.api import SGP4_ERRORS
        from skyfield.sgp4lib import theta_GMST1982

        errors, at_km, _ = elements.model.sgp4_array(
            np.full(len(times_s), self.day), times_s / 86_400
        )
        if times_s[0] == 0 and (errors[0] or np.isnan(at_km[0, 0])):
            cause = SGP4_ERRORS.get(errors[0], "the elements are not valid")
            raise InputError(f"{elements.place}: no orbit at the start: {cause}")
        angle = theta_GMST1982(self.day, (times_s + self._dut1_s) / 86_400)[0]
        earth_fixed = (at_km[:, 0] + 1j * at_km[:, 1]) * np.exp(-1j * angle)
        sight_km = (
            np.column_stack([earth_fixed.real, earth_fixed.imag, at_km[:, 2]]) - self._position_km
        )
        return np.asarray(sight_km @ self._up >= self._min_sine * np.linalg.norm(sight_km, axis=1))

    def spans(self, elements: Elements, duration_s: float) -> list[tuple[float, float]]:
        """Return the start and end of each of the satellite's passes, to a tenth of a second."""
        times_s = np.append(np.arange(0, duration_s, STEP_S), duration_s)
        seen = self.in_view(elements, times_s)
        edges_s = [0.0] if seen[0] else []
        for i in np.flatnonzero(seen[1:] != seen[:-1]):
            fine_s = np.linspace(times_s[i], times_s[i + 1], _FINE_STEPS)
            changed = self.in_view(elements, fine_s) != seen[i]
            edges_s.append(round(float(fine_s[changed.argmax()]), 1))
        edges_s += [duration_s] if seen[-1] else []
        return [(a, b) for a, b in zip(edges_s[::2], edges_s[1::2], strict=True) if b > a]


def passes(
    path: Path,
    station: tuple[float, float],
    min_elevation: float,
    start: datetime | None,
    duration_s: float | None,
) -> ContactSchedule:
    """Return the schedule of the satellites that pass over `station`.

    `station` is a latitude and a longitude in degrees. `start` defaults to the newest epoch in the
    file, because elements are most accurate near their epoch.
    """
    duration_s = duration_s or DEFAULT_DURATION_S
    if duration_s > MAX_DURATION_S:
        raise InputError(f"--duration is over the limit of {MAX_DURATION_S:,} s for orbits")
    if find_spec("skyfield") is None:
        raise InputError("orbits need Skyfield: install flowbed's `orbits` extra")
    sets = [(each.model.jdsatepoch + each.model.jdsatepochF, each) for each in read_elements(path)]
    newest_s = round((max(day for day, _ in sets) - 2_440_587.5) * 86_400, 3) // 1
    start = start or datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=newest_s)
    ground = _GroundStation(station, start, min_elevation)
    # Each satellite keeps its last element set, so sort the epoch nearest to the start last.
    sets.sort(key=lambda each: -abs(each[0] - ground.day))
    nearest = {each.name: (abs(day - ground.day), each) for day, each in sets}
    satellites = {n: each for n, (age, each) in sorted(nearest.items()) if age <= MAX_AGE_DAYS}
    stale = f"elements are over {MAX_AGE_DAYS} days from {start:%Y-%m-%d}"
    if not satellites:
        raise InputError(f"{path}: all the file's {stale}")
    left_out = len(nearest) - len(satellites)
    passing = 0
    contacts: list[tuple[str, str, float, float]] = []
    for name, elements in satellites.items():
        spans = ground.spans(elements, duration_s)
        contacts += [(name, STATION, *span) for span in spans]
        if (passing := passing + bool(spans)) >= MAX_PORT:
            break
    seen = list(dict.fromkeys(name for name, *_ in contacts))
    if not 0 < len(seen) < MAX_PORT:
        raise InputError(
            f"{path}: {'too many' if seen else 'no'} satellites pass above {min_elevation:g}°, "
            f"and from 1 to {MAX_PORT - 1} are needed; change --duration or --min-elevation"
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
    return ContactSchedule(
        contacts,
        [(RELAY, name) for name in seen],
        delays_s,
        RELAY,
        STATION,
        duration_s,
        description,
        [f"left out {left_out} satellites whose {stale}"] if left_out else [],
    )
