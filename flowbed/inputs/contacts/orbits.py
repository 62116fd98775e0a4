"""Works out from orbital elements when each satellite is in view of a ground station.

As in the SAT-FLOW paper, a relay switch is always linked to every satellite, and only the links
to the ground come and go.
"""

from datetime import UTC, datetime, timedelta
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from controlplane.errors import InputError
from controlplane.paths.topology import MAX_PORT
from flowbed.inputs.contacts import Schedule
from flowbed.inputs.contacts.elements import Elements, read_elements
from flowbed.inputs.traces.trace import Array

DEFAULT_DURATION_S = 3600.0
MAX_DURATION_S = 7 * 86_400
MAX_AGE_DAYS = 30
"""Elements further than this from the start say little of where a satellite is."""
RELAY = "relay"
STATION = "station"
_RELAY_DELAY_S = 0.05
_GROUND_DELAY_S = 0.003  # the paper's MEO to LEO, and LEO to ground
STEP_S = 10.0
"""Between looks at a satellite. A pass that is shorter may be missed."""
_FINE_STEPS = 101


class _Sky:
    """What a station sees. Skyfield's own search for passes loses some in very elliptic orbits."""

    def __init__(self, station: tuple[float, float], start: datetime, min_elevation: float) -> None:
        from skyfield.api import load, wgs84

        latitude, longitude = np.radians(station)
        self._place_km = wgs84.latlon(*station).itrs_xyz.km
        self._up = np.append(
            np.cos(latitude) * np.array([np.cos(longitude), np.sin(longitude)]), np.sin(latitude)
        )
        self._least = np.sin(np.radians(min_elevation))
        self._dut1_s = load.timescale(builtin=True).from_datetime(start).dut1
        self.day = start.timestamp() / 86_400 + 2_440_587.5
        """The start, as a Julian date."""

    def in_view(self, elements: Elements, times_s: Array) -> Array:
        from sgp4.api import SGP4_ERRORS
        from skyfield.sgp4lib import theta_GMST1982

        errors, at_km, _ = elements.model.sgp4_array(
            np.full(len(times_s), self.day), times_s / 86_400
        )
        if times_s[0] == 0 and (errors[0] or np.isnan(at_km[0, 0])):
            cause = SGP4_ERRORS.get(errors[0], "its elements make no sense")
            raise InputError(f"{elements.place}: no orbit at the start: {cause}")
        angle = theta_GMST1982(self.day, (times_s + self._dut1_s) / 86_400)[0]
        turned = (at_km[:, 0] + 1j * at_km[:, 1]) * np.exp(-1j * angle)
        sight_km = np.column_stack([turned.real, turned.imag, at_km[:, 2]]) - self._place_km
        return np.asarray(sight_km @ self._up >= self._least * np.linalg.norm(sight_km, axis=1))

    def spans(self, elements: Elements, duration_s: float) -> list[tuple[float, float]]:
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
) -> Schedule:
    """`start` defaults to the newest epoch in the file, near which its elements are good."""
    duration_s = duration_s or DEFAULT_DURATION_S
    if duration_s > MAX_DURATION_S:
        raise InputError(f"--duration is over the limit of {MAX_DURATION_S:,} s for orbits")
    if find_spec("skyfield") is None:
        raise InputError("orbits need Skyfield: install flowbed's `orbits` extra")
    sets = [(each.model.jdsatepoch + each.model.jdsatepochF, each) for each in read_elements(path)]
    newest_s = round((max(day for day, _ in sets) - 2_440_587.5) * 86_400, 3) // 1
    start = start or datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=newest_s)
    sky = _Sky(station, start, min_elevation)
    sets.sort(key=lambda each: -abs(each[0] - sky.day))  # so that the nearest set is kept
    nearest = {each.name: (abs(day - sky.day), each) for day, each in sets}
    satellites = {n: each for n, (age, each) in sorted(nearest.items()) if age <= MAX_AGE_DAYS}
    stale = f"elements are over {MAX_AGE_DAYS} days from {start:%Y-%m-%d}"
    if not satellites:
        raise InputError(f"{path}: all its {stale}")
    left_out = len(nearest) - len(satellites)
    passing = 0
    contacts: list[tuple[str, str, float, float]] = []
    for name, elements in satellites.items():
        spans = sky.spans(elements, duration_s)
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
