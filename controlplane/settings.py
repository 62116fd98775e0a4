"""The controller's options, each declared once with its type, default and description."""

from typing import Annotated, Literal, Self, get_args, get_origin

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator
from pydantic.fields import FieldInfo

from controlplane.key import KeyShape, shape_of

MAX_TABLE_SIZE = 1_000_000


class Options(BaseModel):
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
        if not isinstance(values, dict):
            return values
        fields = cls.model_fields
        return {
            name: _meant(name, value, fields[name]) if name in fields else value
            for name, value in values.items()
            if not (value is None and name in fields and _starts_empty(fields[name]))
        }


def _starts_empty(field: FieldInfo) -> bool:
    """Whether a key with nothing after it can only mean the default."""
    return field.default in ("", [], {}) or isinstance(field.default, Options)


def _meant(name: str, value: object, field: FieldInfo) -> object:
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
    size: int = Field(1000, ge=1, le=MAX_TABLE_SIZE)
    """Rules that each switch can hold."""
    sizes: dict[str, Annotated[int, Field(ge=1, le=MAX_TABLE_SIZE)]] = {}
    """Switches whose table has another size, by name."""
    acl_size: int = Field(1024, ge=1, le=MAX_TABLE_SIZE)
    """Entries in the `acl` table of each switch. The wildcard key leaves that empty."""
    key: str = "five-tuple"
    """What a rule matches: `five-tuple`, `host-pair`, `destination`, `wildcard`, or fields such
    as `src/24,dst/24,protocol,dst_port`. `src/24/64` gives IPv6 a length of its own."""
    history: int = Field(100_000, ge=1)
    """Flows that the controller remembers for each switch. The longest unseen is forgotten."""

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
    mode: Literal["auto", "threshold", "one-by-one"] = "auto"
    """`auto` writes as soon as it may, so that batches grow only under load."""
    count: int = Field(100, ge=1)
    """With `threshold`: write when this many updates wait."""
    time_s: float = Field(0.005, ge=0, le=1)
    """With `threshold`: write when updates wait and the last batch is this old."""


class TrafficClass(Options):
    tos: int = Field(ge=0, le=255)
    """The ToS byte or IPv6 traffic class. Its two ECN bits are ignored."""
    factor: float = Field(gt=0, le=1)
    """What `dct` and `satflow` multiply a timeout by when the table is nearly full."""
    weight: float = Field(1, gt=0)
    """What a miss of this class costs `predictive`, where other traffic's costs 1."""


class ClassOptions(Options):
    named: list[TrafficClass] = [
        TrafficClass(tos=48, factor=0.8),
        TrafficClass(tos=56, factor=0.5),
        TrafficClass(tos=80, factor=0.1),
    ]
    """The classes, highest first."""
    default_factor: float = Field(0.1, gt=0, le=1)
    """The factor of all other traffic, which is the lowest class."""

    @model_validator(mode="after")
    def _distinct(self) -> Self:
        if len({c.tos >> 2 for c in self.named}) < len(self.named):
            raise ValueError("two classes have the same ToS, apart from the ECN bits")
        return self

    def names(self) -> list[str]:
        return [f"tos {c.tos}" for c in self.named] + ["other"]

    def index_by_tos(self) -> list[int]:
        known = {c.tos >> 2: i for i, c in enumerate(self.named)}
        return [known.get(tos >> 2, len(self.named)) for tos in range(256)]


class AheadOptions(Options):
    enabled: bool = False
    """Install rules on the next path before a handover, highest class first."""
    recent_s: float = Field(180, gt=0)
    """Only for flows seen within this time."""
    hold_s: float = Field(10, gt=0)
    """The least timeout of such a rule."""
    fill: float = Field(0.5, gt=0, le=1)
    """Stop when a table is this full, which leaves room for the flows that were not foreseen."""


class CacheOptions(Options):
    entries: int = Field(0, ge=0, le=10_000_000)
    """The budget that all switches share. 0 turns the cache off."""
    layout: Literal["differential", "shared", "linear"] = "differential"
    """Buckets for each class, buckets for all flows alike, or one table searched end to end."""
    replacement: Literal["lru", "fifo", "random"] = "lru"
    """Which entry of a bucket gives way."""
    bucket_size: int = Field(1024, ge=1)
    """Entries in a bucket."""
    max_depth: int = Field(10, ge=0, le=20)
    """A class has at most 2 to this power buckets."""
    idle_s: float = Field(300, gt=0)
    """An entry unused for this long is dropped."""
    elephant_bytes_per_s: float = Field(100_000, gt=0)
    """A flow at least this fast is an elephant."""
    elephant_window_s: float = Field(5, gt=0)
    """The time over which that rate is taken."""
    elephant_share: float = Field(0.5, ge=0, le=1)
    """Elephants take room from mice until they hold this share of the budget."""


class QueueOptions(Options):
    discipline: Literal["fifo", "slfq", "mlfq"] = "mlfq"
    """One queue, one for each switch, or queues that split by group, switch and port."""
    service_rate_per_s: float | None = Field(None, gt=0)
    """A cap on the controller's decisions."""
    room: int = Field(10_000, ge=1, le=10_000_000)
    """Requests that may wait. Beyond it, the longest queue loses its newest."""
    alpha: float = Field(0.01, gt=0, le=1)
    """The weight of the present length in a queue's smoothed length."""
    split_above: float = Field(10, gt=0)
    """The smoothed length at which a queue splits."""
    merge_below: float = Field(2, gt=0)
    """The smoothed length that all its parts must be under to merge again."""
    groups: dict[str, list[str]] = {}
    """Switches by group. The others are grouped by fours, in the topology's order."""
    weights: dict[str, Annotated[int, Field(ge=1, le=1000)]] = {}
    """Shares of service, by group, by switch, or by port as in `s1:2`. The default is 1."""

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.merge_below > self.split_above:
            raise ValueError("merge_below must not exceed split_above")
        return self


class ProtectOptions(Options):
    throttle: bool = False
    """Limit a flooding port's misses in the switch, by AIMD."""
    min_rate_per_s: int = Field(50, ge=1)
    """The misses that a throttled port is always allowed."""
    step_per_s: int = Field(20, ge=1)
    """What a throttled port's limit grows by each second."""
    fair_share: bool = False
    """In a full table, evict from the port whose flows hold the most entries."""


class Settings(Options):
    """Everything that configures the controller, apart from the network and the ACL's rules."""

    policy: str = "adaptive"
    """`NAME[:key=value,...]`, or `path/to/file.py:Class[:key=value,...]`."""
    seed: int = Field(1, ge=0, lt=2**63)
    """Seeds the workloads and every random choice."""
    table: TableOptions = TableOptions()
    batch: BatchOptions = BatchOptions()
    classes: ClassOptions = ClassOptions()
    ahead: AheadOptions = AheadOptions()
    cache: CacheOptions = CacheOptions()
    queue: QueueOptions = QueueOptions()
    protect: ProtectOptions = ProtectOptions()
