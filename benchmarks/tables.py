"""Checks that reading flow records takes linear time in each file layout.

CSV is also timed against an earlier release. Inputs that are awkward for a reader, such as a very
long field, are read at two sizes.
"""

import contextlib
import gzip
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import flowbed
from benchmarks.targets import best_times_s, judge, run

RELEASE = "b5e5c0f"
_ROOT = Path(__file__).parents[1]


def _records(count: int) -> Iterator[dict[str, object]]:
    """Yield flow records among 4,096 source hosts, each for a different connection."""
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


def _read(path: Path, code: Path = _ROOT, status: int = 0) -> tuple[float, float]:
    """Read a file in a new process, and return the time in seconds and the peak memory in GB."""
    command = [sys.executable, "-m", "flowbed", "trace", "info", str(path)]
    started_s = time.perf_counter()
    quiet = subprocess.DEVNULL
    process = subprocess.Popen(command, cwd=code, stdout=quiet, stderr=quiet)
    _, wait_status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(wait_status)
    assert process.returncode == status, command
    return time.perf_counter() - started_s, usage.ru_maxrss * 1024 / 1e9


_ENDS = "192.0.2.1,192.0.2.2"
_AWKWARD: dict[str, Callable[[int], str]] = {
    "digits in Info": lambda n: f"time,src,dst,proto,info\n0,{_ENDS},tcp,{'1' * n}\n",
    "a rule in the title": lambda n: f"a{'=' * n}b\ntime,src,dst\n0,{_ENDS}\n",
    "words in the title": lambda n: f"{'a ' * (n // 2)}\ntime,src,dst\n0,{_ENDS}\n",
    "colons in an address": lambda n: f"time,src,dst\n0,{':' * n}x,192.0.2.2\n",
    "a long state": lambda n: f"time,src,dst,proto,npackets,state\n0,{_ENDS},6,1,{'F' * n}x\n",
    "stray quotes": lambda n: "time,src,dst,note\n" + f'0,{_ENDS},"a\n' * (n // 4),
    "an undecided separator": lambda n: "time,src,dst,len\n" + f"0,{_ENDS},60.000\n" * (n // 4),
    "switches that report one flow": lambda n: (
        "time,dpid,src,dst,duration,packet_count\n"
        + "".join(f"{10 * i},{i},{_ENDS},1,1\n" for i in range(n // 10))
    ),
}


def _read_or_refuse(path: Path) -> None:
    with contextlib.suppress(flowbed.InputError):
        flowbed.read_trace(path)


def _long_name_tar(path: Path, megabytes: int) -> Path:
    header = tarfile.TarInfo("././@LongLink")
    header.type = tarfile.GNUTYPE_LONGNAME
    header.size = megabytes << 20
    with gzip.open(path, "wb", compresslevel=1) as file:
        file.write(header.tobuf(tarfile.GNU_FORMAT))
        file.writelines(b"a" * (1 << 20) for _ in range(megabytes))
    return path


def _long_note_parquet(path: Path, megabytes: int) -> Path:
    """Write a Parquet file whose unused column repeats one long string.

    Nothing in the file's schema marks that column as a dictionary.
    """
    import pyarrow
    from pyarrow import parquet

    rows = 8192
    note = pyarrow.DictionaryArray.from_arrays([0] * rows, ["x" * ((megabytes << 20) // rows)])
    columns = {"time": range(rows), "src": ["::1"] * rows, "dst": ["::2"] * rows, "note": note}
    parquet.write_table(pyarrow.table(columns), path, store_schema=False)
    return path


def _awkward_inputs(folder: Path) -> None:
    for what, write, status in (
        ("a tar member's name", _long_name_tar, 2),
        ("an unused Parquet column", _long_note_parquet, 0),
    ):
        small_gb, large_gb = (_read(write(folder / "f", mb), status=status)[1] for mb in (80, 800))
        what = f"{what}: memory for 800 MB ({large_gb:.2f} GB) / for 80 MB"
        judge(what, large_gb / small_gb, at_most=1.2)
    for what, text_of in _AWKWARD.items():
        (small := folder / "small").write_text(text_of(9000))
        (large := folder / "large").write_text(text_of(90_000))
        small_s, large_s = best_times_s(*(partial(_read_or_refuse, p) for p in (small, large)))
        judge(
            f"{what}: time at ten times the size ({large_s:.3f} s)", large_s / small_s, at_most=15
        )


def main() -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        _awkward_inputs(folder)
        for layout in ("one JSON array", "JSON lines", "CSV"):
            small = _write(folder / "small", layout, 100_000)
            small_s, _ = min(_read(small) for _ in range(3))
            large_s, peak_gb = _read(_write(folder / "large", layout, 1_000_000))
            what = f"{layout}: a million records ({large_s:.0f} s) / 100,000"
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
        judge(f"CSV ({ours_s:.1f} s) / {RELEASE}'s", ours_s / theirs_s, at_most=1)


if __name__ == "__main__":
    run(main)
