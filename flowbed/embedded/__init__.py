"""This package is a P4Runtime switch that executes BMv2's JSON, for machines without BMv2."""

import json

from flowbed.embedded.expressions import UnsupportedError
from flowbed.embedded.program import Program

__all__ = ["UnsupportedError", "check_program"]


def check_program(device_config: bytes | str) -> None:
    """Raise UnsupportedError, which names the feature, if this switch cannot run a BMv2 JSON."""
    Program(json.loads(device_config))
