"""Saves and loads results as JSON. docs/results.md describes every key."""

import json
from pathlib import Path
from typing import Any

from controlplane.errors import InputError
from flowbed.inputs.textfile import write_atomically

FORMAT = 1
Result = dict[str, Any]
"""A result as plain JSON data. The Python API wraps it in `objects.Result`."""

FORMULA_STARTS = tuple("=+-@\t\r")
"""A spreadsheet runs a CSV field that starts with one of these characters as a formula."""


def save(path: Path, content: Result | list[Result]) -> None:
    write_atomically(path, json.dumps(content, allow_nan=False) + "\n")


def load(path: Path) -> list[Result]:
    """Return the results in a file, which holds either one result or a list of them."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: {getattr(error, 'strerror', None) or f'not JSON: {error}'}"
        ) from None
    results = content if isinstance(content, list) else [content]
    for result in results:
        if not isinstance(result, dict) or not isinstance(result.get("format"), int):
            raise InputError(f"{path}: not a flowbed result")
        if result["format"] != FORMAT:
            raise InputError(f"{path}: format {result['format']} needs a newer flowbed")
    return results
