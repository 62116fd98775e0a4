"""Locates the scenarios, workloads and topologies that come with flowbed."""

from pathlib import Path

_PACKAGED = Path(__file__).parents[1] / "data"
ROOT = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2]
"""The folder of shipped files: the package's data if installed, or else the source tree."""


def shipped(folder: str, suffix: str = ".yaml") -> dict[str, Path]:
    """Return the shipped files in `folder`, by name without the suffix."""
    return {p.name.removesuffix(suffix): p for p in sorted((ROOT / folder).glob(f"*{suffix}"))}
