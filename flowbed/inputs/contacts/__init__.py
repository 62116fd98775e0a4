"""Builds a scenario whose links come and go, from a contact plan or from orbital elements.

`plans` and `orbits` each read their kind of file into a `ContactSchedule`, and `as_scenario` turns
the schedule into a scenario document.
"""

from typing import Any, NamedTuple

from controlplane.errors import InputError

MAX_CONTACTS = 100_000


class ContactSchedule(NamedTuple):
    """A network's links, the times at which they are up, and the two ends of its traffic."""

    contacts: list[tuple[str, str, float, float]]
    """Each contact is two switch names, a start time and an end time, in seconds."""
    permanent: list[tuple[str, str]]
    """The links that are always up."""
    delays_s: dict[frozenset[str], float]
    """The one-way delay of each link whose delay is known."""
    source: str
    sink: str
    duration_s: float
    description: str
    warnings: list[str]


class Span(NamedTuple):
    """One entry of a contact plan: a contact (the link is up) or a range (the link's delay)."""

    place: str
    """The file and line of the entry, for error messages."""
    kind: str
    """Either `contact` or `range`."""
    a: str
    b: str
    start_s: float
    end_s: float
    amount: float
    """A `range` line gives the one-way light time here, in seconds. A contact does not use it."""


def assumptions(schedule: ContactSchedule) -> list[str]:
    """List the scenario's assumptions about delays that the input file does not specify."""
    least_s, most_s = (f(schedule.delays_s.values(), default=0.0) for f in (min, max))
    span = f"{least_s * 1000:g} to " * (least_s < most_s) + f"{most_s * 1000:g} ms"
    links = f"fixed link delays ({span}), which do not vary with distance"
    if not schedule.delays_s:
        links = "no link delays, since the plan has no range"
    elif any(frozenset((a, b)) not in schedule.delays_s for a, b, *_ in schedule.contacts):
        links += ", and none where the plan has no range"
    return [
        "no control delay, as if the controller were at every switch; set control_delay_s to add "
        "one",
        links,
    ]


def as_scenario(schedule: ContactSchedule) -> dict[str, Any]:
    """Return a scenario document that sends the SAT-FLOW paper's workload from source to sink."""
    contacts = sorted(
        (start_s, end_s, a, b)
        for a, b, start_s, end_s in schedule.contacts
        if start_s < schedule.duration_s
    )
    if len(contacts) > MAX_CONTACTS:
        raise InputError(
            f"more than the limit of {MAX_CONTACTS:,} contacts; give a shorter --duration"
        )
    pairs = dict.fromkeys([*schedule.permanent, *((a, b) for _, _, a, b in contacts)])
    links = [
        [a, b, f"{schedule.delays_s.get(frozenset((a, b)), 0) * 1000:.3f}ms"] for a, b in pairs
    ]
    return {
        "description": " It has ".join(
            [schedule.description, *(f"{text}." for text in assumptions(schedule))]
        ),
        "duration_s": schedule.duration_s,
        "control_delay_s": 0.0,
        "policy": "satflow",
        "table": {"size": 500},
        "watch": schedule.source,
        "traffic": [{"kind": "satellite"}],
        "topology": {
            "hosts": ["sender", "receiver"],
            "switches": list(
                dict.fromkeys([schedule.source, schedule.sink, *(n for p in pairs for n in p)])
            ),
            "links": [["sender", schedule.source], ["receiver", schedule.sink], *links],
        },
        "contacts": [{"link": [a, b], "start_s": s, "end_s": e} for s, e, a, b in contacts],
    }
