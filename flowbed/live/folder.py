"""A live run's private folder, which holds its switches' sockets, its status and its result.

The run holds a lock on a file in the folder until the run ends. Other commands, such as `flowbed
status`, find the running testbeds by these locks.
"""

import contextlib
import fcntl
import json
import os
import shutil
import stat
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from controlplane.errors import InputError, RunError, suggest

JOB = "job.pickle"
STATUS = "status.json"
RESULT = "result.json"
FLOWS = "flows.pickle"
ERROR = "error.txt"
EVENTS = "events.csv"
DEVICE_ID = 1
"""The P4Runtime device id of every switch in the testbed."""
_LOCK = "lock"
_GRACE_S = 10
"""A folder younger than this is never removed, because its run may not have locked it yet."""


def runs_root() -> Path:
    """Return the folder that holds this user's run folders, and create it if necessary."""
    # $TMPDIR is not used, because it can be too long for the path of a Unix socket.
    root = Path("/tmp") / f"flowbed-{os.getuid()}"
    root.mkdir(mode=0o700, exist_ok=True)
    info = root.lstat()
    if not stat.S_ISDIR(info.st_mode) or info.st_uid != os.getuid() or info.st_mode & 0o077:
        raise RunError(f"{root} is not a private folder of this user; remove it")
    return root


def _in_use(folder: Path) -> bool:
    try:
        with (folder / _LOCK).open() as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except OSError:
        return False
    return False


@contextlib.contextmanager
def run_folder() -> Iterator[Path]:
    """Create and lock a folder for one run, and remove it afterwards.

    Folders that killed runs have left behind are removed first.
    """
    for old in runs_root().iterdir():
        with contextlib.suppress(FileNotFoundError):
            if time.time() - old.stat().st_mtime > _GRACE_S and not _in_use(old):
                shutil.rmtree(old, ignore_errors=True)
    folder = Path(tempfile.mkdtemp(prefix=f"{os.getpid()}-", dir=runs_root()))
    try:
        with (folder / _LOCK).open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def address(folder: Path, switch: str) -> str:
    """Return the gRPC address of a switch in the run that owns `folder`."""
    return f"unix:{folder}/{switch}.sock"


def read_status(folder: Path) -> dict[str, Any] | None:
    """Return the run's latest status, or None if the run has not published one yet."""
    try:
        status: dict[str, Any] = json.loads((folder / STATUS).read_bytes())
    except FileNotFoundError:
        return None
    return status


def follow_status(folder: Path) -> Iterator[dict[str, Any]]:
    """Yield the run's latest status four times a second, until the run ends."""
    while _in_use(folder) and (status := read_status(folder)):
        yield status
        time.sleep(0.25)


def find_run(wanted: int | str | None) -> tuple[Path, dict[str, Any]]:
    """Return the folder and status of the only run, or of the run that `wanted` names.

    A run is named by its process id. If one process has several runs, each is named by its folder.
    """
    found = [
        (folder, status)
        for folder in sorted(runs_root().iterdir())
        if _in_use(folder) and (status := read_status(folder))
    ]
    if not found:
        raise RunError("no testbed is running; start one with `flowbed run --cli`")
    pids = [folder.name.partition("-")[0] for folder, _ in found]
    runs = {
        pid if pids.count(pid) == 1 else folder.name: (folder, status)
        for pid, (folder, status) in zip(pids, found, strict=True)
    }
    names = [
        name for name in runs if wanted is None or str(wanted) in (name, name.partition("-")[0])
    ]
    if not names:
        raise InputError(f"no run {wanted}; {suggest(str(wanted), runs)}")
    if len(names) > 1:
        raise InputError(f"several testbeds are running; choose with --run {' or '.join(names)}")
    return runs[names[0]]
