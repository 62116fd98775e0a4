"""Makes a scenario with a contact schedule, from a contact plan or from orbital elements."""

from typing import Any, NamedTuple

from controlplane.errors import InputError

MAX_CONTACTS = 100_000


class Schedule(NamedTuple):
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


def as_scenario(schedule: Schedule) -> dict[str, Any]:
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
        "description": schedule.description,
        "duration_s": schedule.duration_s,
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
