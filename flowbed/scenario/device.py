"""The scenario's `device` options, and the profiles that give them their defaults."""

from pathlib import Path
from typing import Any

from pydantic import Field, ValidationError

from controlplane.errors import InputError, suggest
from controlplane.settings import Options
from flowbed.device import DeviceLimits
from flowbed.inputs.shipped import shipped
from flowbed.inputs.textfile import parse_document, read_text

PROFILES = "scenarios/devices"
_NOTES = "description", "source", "assumed", "notes"
"""The keys of a profile that are only for its readers."""


class DeviceOptions(Options):
    """These options make every switch as slow as a hardware switch. By default it has no limits."""

    profile: str | None = Field(None, min_length=1)
    """The name of a shipped profile, or a file from `flowbed calibrate`. The options below override
    the profile's values.
    """
    updates_per_s: float | None = Field(None, gt=0, le=1e9)
    """The inserts, modifies and deletes of rules that the switch applies in a second."""
    request_s: float | None = Field(None, ge=0, le=1)
    """The time that each write request costs on top of its updates, such as a rebuild of the
    switch's look-up tree.
    """
    packet_ins_per_s: float | None = Field(None, gt=0, le=1e9)
    """The most misses that the switch sends to the controller in a second. After a burst of a tenth
    of this number, or of at least 10, further misses are dropped as `packet_in_limit`.
    """
    entries_read_per_s: float | None = Field(None, gt=0, le=1e9)
    """The speed of a poll, which holds up writes."""

    @property
    def limits(self) -> DeviceLimits:
        return DeviceLimits(*(getattr(self, name) for name in DeviceLimits._fields))

    def with_profile(self) -> "DeviceOptions":
        """Return these options, with the profile's value for each option that was not given."""
        if self.profile is None:
            return self
        limits = _read_profile(self.profile).limits._asdict()
        return self.model_copy(update=limits | self.model_dump(exclude_unset=True))


def _read_profile(name: str) -> DeviceOptions:
    path = shipped(PROFILES).get(name) or Path(name)
    if not path.exists():
        hint = suggest(path.name, shipped(PROFILES))
        raise InputError(f"no device profile or file {name!r}; {hint}")
    document: Any = parse_document(read_text(path), str(path))
    known = [*DeviceLimits._fields, *_NOTES]
    if not isinstance(document, dict) or not document.keys() & DeviceLimits._fields:
        raise InputError(f"{path}: a device profile gives {', '.join(DeviceLimits._fields)}")
    for key in document.keys() - known:
        raise InputError(f"{path}: unknown key {key!r}; {suggest(str(key), known)}")
    try:
        return DeviceOptions(**{key: document[key] for key in document.keys() - _NOTES})
    except ValidationError as error:
        problem = error.errors()[0]
        place = "".join(f"{key}: " for key in problem["loc"])
        raise InputError(f"{path}: {place}{problem['msg'].lower()}") from None
