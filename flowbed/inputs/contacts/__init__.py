"""Makes a scenario with a contact schedule, from a contact plan or from orbital elements."""

from typing import Any, NamedTuple

from controlplane.errors import InputError

MAX_CONTACTS = 100_000


class ContactSchedule(NamedTuple):
    contacts: list[tuple[str, str, float, float]]
    """Two switches, a start and an end."""
    permanent: list[tuple[str, str]]
    """Links that are always up."""
    delays_s: dict[frozenset[str], float]
    source: str
    sink: str
    duration_s: float
    description: str
    warnings: list[str]


class Span(NamedTuple):
    """A contact or a range of a plan."""

    place: str
    kind: str
    a: str
    b: str
    start_s: float
    end_s: float
    amount: float
    """Of a range: the one-way light time, in seconds."""


def assumptions(schedule: ContactSchedule) -> list[str]:
    """What the scenario takes for granted, since neither a plan nor orbits tell it."""
    least_s, most_s = (f(schedule.delays_s.values(), default=0.0) for f in (min, max))
    span = f"{least_s * 1000:g} to " * (least_s < most_s) + f"{most_s * 1000:g} ms"
    links = f"fixed link delays ({span}), which do not follow the distance"
    if not schedule.delays_s:
        links = "no link delays, since the plan has no range"
    elif any(frozenset((a, b)) not in schedule.delays_s for a, b, *_ in schedule.contacts):
        links += ", and none where the plan has no range"
    return [
        "no control delay, as if the controller were at every switch; set control_delay_s",
        links,
    ]


def as_scenario(schedule: ContactSchedule) -> dict[str, Any]:
    """With the SAT-FLOW paper's workload sent from the source to the sink."""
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
