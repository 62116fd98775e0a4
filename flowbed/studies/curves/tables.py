"""The curves in rows and words."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from flowbed.results.summary.numbers import Number
from flowbed.results.summary.tables import Table

_SHORT = 7
_COLUMNS = {
    "packet-ins": ("packet_ins", ",.0f"),
    "hit share": ("hit_share", ".2%"),
    "of bytes": ("byte_hit_share", ".2%"),
    "installs": ("installs", ",.0f"),
    "mean entries": ("mean_occupancy", ",.1f"),
    "peak entries": ("peak_occupancy", ",.0f"),
}


class Curve(NamedTuple):
    name: str
    policy: str
    key: str
    label: str


CURVES = (
    Curve("size", "lru", "entries", "table size, entries"),
    Curve("timeout", "fixed", "timeout_s", "idle timeout, s"),
    Curve("threshold", "threshold", "packets", "threshold, packets"),
)


def table_of(content: Mapping[str, Any], curve: Curve, most: int | None = None) -> Table:
    """With `most`, about that many points, evenly picked, and the last."""
    points = content[curve.name]
    mark = "≈" * bool(content["sample"])
    step = -(-len(points) // most) if most else 1
    rows: list[list[object]] = []
    for point in points[(len(points) - 1) % step :: step]:
        figures = (Number(f"{mark}{point[key]:{form}}") for key, form in _COLUMNS.values())
        rows.append([Number(f"{point[curve.key]:,.10g}"), *figures])
    return Table([f"{curve.policy}: {curve.label}", *_COLUMNS], rows)


def short_tables(content: Mapping[str, Any]) -> list[Table]:
    return [table_of(content, curve, _SHORT) for curve in CURVES]


def notes(content: Mapping[str, Any]) -> Iterator[str]:
    yield (
        f"{content['traffic']}: {content['packets']:,} packets in {content['duration_s']:,.1f} s, "
        f"which need {content['keys']:,} distinct rules by {content['key']}."
    )
    yield (
        "These figures are for ideal timing, where a rule is in place at once. A real switch "
        "misses more: `flowbed sim` shows how much."
    )
    yield (
        "The timeout and the threshold have a table that never fills, and the threshold a timeout "
        f"of {content['threshold_timeout_s']:g} s."
    )
    if sample := content["sample"]:
        yield f"They are estimates, from {100 * sample['fraction']:g}% of the connections."
    if content["times_modelled"]:
        yield "The traffic is from flow records, so its packets' times are modelled."
