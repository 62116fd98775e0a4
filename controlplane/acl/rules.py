"""An ACL rule: a range for each field of the five-tuple, and a verdict."""

from typing import NamedTuple

from controlplane.flow import WIDTHS
from controlplane.messages import Op

MAX_INDEX = 1_000_000

Range = tuple[int, int]
Match = tuple[Range, ...]

ANY: Match = tuple((0, (1 << width) - 1) for width in WIDTHS)


class AclUpdate(NamedTuple):
    """A change to the rule set. The matching rule with the lowest index decides."""

    op: Op
    number: int
    match: Match | None = None
    permit: bool | None = None
