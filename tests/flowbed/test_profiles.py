from pathlib import Path

import pytest
import yaml

from flowbed.device import DeviceLimits
from flowbed.inputs.shipped import shipped
from flowbed.scenario.device import PROFILES
from flowbed.scenario.options import load_scenario

MANUAL = Path(__file__).parents[2] / "docs" / "devices.md"
FILES = {name: yaml.safe_load(path.read_text()) for name, path in shipped(PROFILES).items()}


def table_row(name, profile):
    fields = [f"`{name}`", profile["description"]]
    for limit in DeviceLimits._fields:
        value = "no limit" if profile[limit] is None else f"{profile[limit]:,}"
        fields.append(f"{value} (assumed)" if limit in profile["assumed"] else value)
    return "| " + " | ".join(fields) + " |"


def source_row(name, profile):
    return f"| `{name}` | {profile['source']} |"


def test_the_manual_has_each_profiles_values_and_source():
    section = MANUAL.read_text().split("\n## Profiles\n")[1].split("\n## ")[0]
    rows = [line for line in section.splitlines() if line.startswith("| `")]
    expected = [row(*item) for row in (table_row, source_row) for item in FILES.items()]
    assert rows
    assert sorted(rows) == sorted(expected)


@pytest.mark.parametrize("name", FILES)
def test_a_shipped_profile_loads_by_name_and_marks_what_was_not_measured(name):
    profile = FILES[name]
    limits = load_scenario(None, [("device.profile", name)]).device.limits._asdict()
    assert limits == {limit: profile[limit] for limit in DeviceLimits._fields}
    missing = {limit for limit, value in limits.items() if value is None}
    assert missing <= set(profile["assumed"]) < set(limits)
