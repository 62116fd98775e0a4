"""Reading flow records: ten times as many in each layout, and CSV against an earlier release."""

import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.targets import judge, run

RELEASE = "b5e5c0f"
_ROOT = Path(__file__).parents[1]


def _records(count: int) -> Iterator[dict[str, object]]:
    """Each is a connection of its own, among 4,096 hosts."""
    for i in range(count):
        yield {
            "ts": round(1_700_000_000 + i / 1000, 3),
            "td": i % 97 / 100,
            "sa": f"10.0.{i % 16}.{i // 16 % 256}",
            "da": f"10.1.0.{i % 251}",
            "sp": 1024 + i % 60_000,
            "dp": 443,
            "pr": "TCP",
            "ipkt": 1 + i % 3,
            "ibyt": 100 + i % 1000,
            "opkt": i % 3,
            "obyt": i % 3 * 500,
        }


def _write(path: Path, layout: str, count: int) -> Path:
    with path.open("w") as file:
        if layout == "CSV":
            print(*next(_records(1)), sep=",", file=file)
            file.writelines(",".join(map(str, r.values())) + "\n" for r in _records(count))
        elif layout == "JSON lines":
            file.writelines(json.dumps(record) + "\n" for record in _records(count))
        else:
            file.writelines("[,"[i > 0] + json.dumps(r) for i, r in enumerate(_records(count)))
            file.write("]")
    return path


def _read(path: Path, code: Path = _ROOT) -> tuple[float, float]:
    """The seconds and the GB of a whole process."""
    command = [sys.executable, "-m", "flowbed", "trace", "info", str(path)]
    started_s, quiet = time.perf_counter(), subprocess.DEVNULL
    process = subprocess.Popen(command, cwd=code, stdout=quiet, stderr=quiet)
    _, process.returncode, usage = os.wait4(process.pid, 0)
    assert process.returncode == 0, command
    return time.perf_counter() - started_s, usage.ru_maxrss * 1024 / 1e9


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for layout in ("one JSON array", "JSON lines", "CSV"):
            small = _write(folder / "small", layout, 100_000)
            small_s, _ = min(_read(small) for _ in range(3))
            large_s, peak_gb = _read(_write(folder / "large", layout, 1_000_000))
            what = f"{layout}: a million records ({large_s:.0f} s) over 100,000"
            judge(what, large_s / small_s, at_most=11)
            judge(f"{layout}: GB for a million", peak_gb, at_most=1)
        old = subprocess.run(
            ["git", "archive", RELEASE], cwd=_ROOT, capture_output=True, check=False
        )
        if old.returncode:
            print(f"skipped: this checkout does not have {RELEASE}")
            return
        subprocess.run(["tar", "-x", "-C", name], input=old.stdout, check=True)
        pairs = [(_read(small)[0], _read(small, folder)[0]) for _ in range(3)]
        ours_s, theirs_s = map(min, zip(*pairs, strict=True))
        judge(f"CSV ({ours_s:.1f} s) over {RELEASE}'s", ours_s / theirs_s, at_most=1)


if __name__ == "__main__":
    run(main)
