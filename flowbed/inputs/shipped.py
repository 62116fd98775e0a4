"""The scenarios, workloads and topologies that come with flowbed."""

from pathlib import Path

_PACKAGED = Path(__file__).parents[1] / "data"
ROOT = _PACKAGED if _PACKAGED.is_dir() else Path(__file__).parents[2]


def shipped(folder: str, suffix: str = ".yaml") -> dict[str, Path]:
    return {p.name.removesuffix(suffix): p for p in sorted((ROOT / folder).glob(f"*{suffix}"))}
