"""The controller's options, each declared once with its type, default and description.

`--set help` and docs/scenarios.md are generated from the docstrings in this module.
"""

from typing import Annotated, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from pydantic.fields import FieldInfo

from controlplane.key import KeyShape, shape_of

MAX_TABLE_SIZE = 1_000_000


class Options(BaseModel):
    """The base of every group of options. A group is immutable and refuses unknown keys."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        use_attribute_docstrings=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        defer_build=True,
    )

    @model_validator(mode="before")
    @classmethod
    def _as_meant(cls, values: object) -> object:
        """Normalise the values as a user wrote them in YAML, before they are validated."""
        if not isinstance(values, dict):
            return values
        fields = cls.model_fields
        return {
            name: _meant(name, value, fields[name]) if name in fields else value
            for name, value in values.items()
            if not (value is None and name in fields and _starts_empty(fields[name]))
        }


def _starts_empty(field: FieldInfo) -> bool:
    """Return whether an option's default is empty or a group, so a YAML null can stand for it."""
    return field.default in ("", [], {}) or isinstance(field.default, Options)


def _meant(name: str, value: object, field: FieldInfo) -> object:
    """Normalise one value: accept a choice in any case, and `n/a` for an optional number.

    Raises ValueError for a boolean given to an option of another type, because YAML reads an
    unquoted `yes` or `off` as a boolean.
    """
    kinds = (field.annotation, *get_args(field.annotation))
    if isinstance(value, bool) and bool not in kinds:
        raise ValueError(f"{name} is not a yes-or-no option; quote the value if it is text")
    if not isinstance(value, str) or str in kinds:
        return value
    choices = [c for kind in kinds if get_origin(kind) is Literal for c in get_args(kind)]
    if (text := value.strip().lower()) in choices:
        return text
    return None if text in ("n/a", "na", "none") and type(None) in kinds else value


class TableOptions(Options):
    """These options set the size of each switch's flow table and what its rules match."""

    size: int = Field(1000, ge=1, le=MAX_TABLE_SIZE)
    """The number of rules that each switch's flow table can hold."""
    sizes: dict[str, Annotated[int, Field(ge=1, le=MAX_TABLE_SIZE)]] = {}
    """Table sizes for individual switches, by name. They override `size`."""
    acl_size: int = Field(1024, ge=1, le=MAX_TABLE_SIZE)
    """The number of entries in each switch's ternary `acl` table. The wildcard key does not use
    that table.
    """
    key: str = "five-tuple"
    """What a rule matches: `five-tuple`, `host-pair`, `destination`, `wildcard`, or a list of
    fields such as `src/24,dst/24,protocol,dst_port`. Write `src/24/64` for a /24 in IPv4 and a /64
    in IPv6.
    """
    history: int = Field(100_000, ge=1)
    """The number of flows whose history the controller keeps for each switch. Beyond this number,
    it forgets the least recently seen flow.
    """

    @field_validator("key")
    @classmethod
    def _known_key(cls, key: str) -> str:
        shape_of(key)
        return key

    @property
    def shape(self) -> KeyShape:
        return shape_of(self.key)

    def size_of(self, switch: str) -> int:
        return self.sizes.get(switch, self.size)


class BatchOptions(Options):
    """These options control how table updates are batched into P4Runtime writes (Cui et al.)."""

    mode: Literal["auto", "threshold", "one-by-one"] = "auto"
    """When to write. `auto` writes as soon as possible, so batches grow only under load.
    `threshold` waits until `count` updates are queued or `time_s` has passed. `one-by-one` sends
    each update separately.
    """
    count: int = Field(100, ge=1)
    """In `threshold` mode, a batch is written as soon as this many updates are waiting."""
    time_s: float = Field(0.005, ge=0, le=1)
    """In `threshold` mode, a smaller batch is written once this many seconds have passed since the
    previous batch.
    """


class TrafficClass(Options):
    """A traffic class is the set of packets that have one ToS value."""

    tos: int = Field(ge=0, le=255)
    """The IPv4 ToS byte or IPv6 traffic class. The two ECN bits are ignored."""
    factor: float = Field(gt=0, le=1)
    """When the table is over 95% full, `dct` and `satflow` multiply a returning flow's timeout by
    this factor.
    """
    weight: float = Field(1, gt=0)
    """The cost to `predictive` of a miss in this class. A miss of unclassified traffic costs 1."""


class ClassOptions(Options):
    """These options divide the traffic into priority classes, as SAT-FLOW does (Li et al.)."""

    named: list[TrafficClass] = [
        TrafficClass(tos=48, factor=0.8),
        TrafficClass(tos=56, factor=0.5),
        TrafficClass(tos=80, factor=0.1),
    ]
    """The traffic classes, from the highest priority to the lowest."""
    default_factor: float = Field(0.1, gt=0, le=1)
    """The `factor` of all other traffic, which forms the lowest class."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({c.tos >> 2 for c in self.named}) < len(self.named):
            raise ValueError("two classes have the same ToS, apart from the ECN bits")
        return self

    def names(self) -> list[str]:
        """Return the name that results give each class, in order of class index."""
        return [f"tos {c.tos}" for c in self.named] + ["other"]

    def index_by_tos(self) -> list[int]:
        """Return the class index for each of the 256 values of the ToS byte."""
        known = {c.tos >> 2: i for i, c in enumerate(self.named)}
        return [known.get(tos >> 2, len(self.named)) for tos in range(256)]


class AheadOptions(Options):
    """These options install rules proactively, ahead of a scheduled handover."""

    enabled: bool = False
    """Before a handover, install rules for recent flows on the next path, highest class first."""
    recent_s: float = Field(180, gt=0)
    """A flow counts as recent if it was seen within this many seconds."""
    hold_s: float = Field(10, gt=0)
    """The minimum idle timeout of a rule that is installed ahead of a handover."""
    fill: float = Field(0.5, gt=0, le=1)
    """Stop installing ahead when this fraction of a table is in use, to leave entries for other
    flows.
    """


class CacheOptions(Options):
    """These options configure the flow cache of expired and evicted rules (Lee et al.)."""

    entries: int = Field(0, ge=0, le=10_000_000)
    """The number of cached rules, for all switches together. 0 turns the cache off."""
    layout: Literal["differential", "shared", "linear"] = "differential"
    """`differential` gives elephant flows and mice separate hash buckets. `shared` puts both in the
    same buckets. `linear` uses a single list, which is searched from end to end.
    """
    replacement: Literal["lru", "fifo", "random"] = "lru"
    """Which entry is evicted from a full bucket."""
    bucket_size: int = Field(1024, ge=1)
    """The number of entries in a bucket."""
    max_depth: int = Field(10, ge=0, le=20)
    """The maximum number of hash bits that select a bucket. With a depth of 10, each switch can
    have 1,024 buckets for elephants and another 1,024 for mice.
    """
    idle_s: float = Field(300, gt=0)
    """A cached rule is dropped when it has not been used for this many seconds."""
    elephant_bytes_per_s: float = Field(100_000, gt=0)
    """A flow that sends at least this many bytes per second is an elephant. Other flows are mice.
    """
    elephant_window_s: float = Field(5, gt=0)
    """The number of seconds over which a flow's byte rate is measured."""
    elephant_share: float = Field(0.5, ge=0, le=1)
    """In a full cache, a new elephant evicts a mouse until elephants hold this fraction of
    `entries`. From then on, a new elephant evicts another elephant.
    """


class QueueOptions(Options):
    """These options configure the queue of packet-ins at the controller (MLFQ, Zhang et al.)."""

    discipline: Literal["fifo", "slfq", "mlfq"] = "mlfq"
    """`fifo` is a single queue. `slfq` has one queue for each switch. `mlfq` has one for each group
    of switches, and splits a long queue by switch and then by port.
    """
    service_rate_per_s: float | None = Field(None, gt=0)
    """The maximum number of packet-ins that the controller serves per second. By default there is
    no limit.
    """
    room: int = Field(10_000, ge=1, le=10_000_000)
    """The number of packet-ins that may wait in all queues together. Beyond this number, the
    longest queue drops its newest packet-in.
    """
    alpha: float = Field(0.01, gt=0, le=1)
    """The weight of a queue's current length in the moving average of its length."""
    split_above: float = Field(10, gt=0)
    """A queue splits when its average length exceeds this value, the paper's Th_high."""
    merge_below: float = Field(2, gt=0)
    """Split queues merge again when all their average lengths are below this value, the paper's
    Th_low.
    """
    groups: dict[str, list[str]] = {}
    """Named groups, each with a list of switches. The remaining switches form groups of four, in
    the topology's order.
    """
    weights: dict[str, Annotated[int, Field(ge=1, le=1000)]] = {}
    """Round-robin weights, by the name of a group, of a switch, or of a port such as `s1:2`. The
    default weight is 1.
    """

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.merge_below > self.split_above:
            raise ValueError("merge_below must not exceed split_above")
        return self


class ProtectOptions(Options):
    """These options protect the controller and the flow tables from a flood of new flows."""

    throttle: bool = False
    """While the controller is overloaded, rate-limit the misses of the busiest ports with a meter
    in the switch. The limit follows AIMD.
    """
    min_rate_per_s: int = Field(50, ge=1)
    """The lowest limit that a throttled port can be given, in misses per second."""
    step_per_s: int = Field(20, ge=1)
    """The additive increase: each second, a throttled port's limit rises by this many misses per
    second.
    """
    fair_share: bool = False
    """When a table is full, evict a rule of the ingress port whose flows hold the most entries."""


class Settings(Options):
    """Everything that configures the controller, apart from the network and the ACL's rules."""

    policy: str = "adaptive"
    """The flow-table policy: `NAME[:key=value,...]` for a shipped one, or
    `path/to/file.py:Class[:key=value,...]` for your own.
    """
    seed: int = Field(1, ge=0, lt=2**63)
    """The seed for generated traffic and for every other random choice."""
    table: TableOptions = TableOptions()
    batch: BatchOptions = BatchOptions()
    classes: ClassOptions = ClassOptions()
    ahead: AheadOptions = AheadOptions()
    cache: CacheOptions = CacheOptions()
    queue: QueueOptions = QueueOptions()
    protect: ProtectOptions = ProtectOptions()
