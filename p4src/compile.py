"""Compile the P4 program into compiled/, and stamp it with a hash of its sources.

`make p4` runs this script, and `flowbed.p4c` calls its functions to compile the program with a
user's extension. It imports only the standard library.
"""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

COMPILER = "p4c-bm2-ss"
SOURCES = Path(__file__).parent
MAIN = SOURCES / "flowbed.p4"
STAMP = SOURCES / "compiled" / "stamp.json"
TXTPB_SINCE = (1, 2, 4, 8)
"""Older versions of p4c refuse a P4Info file named .txtpb, and newer ones warn about .txt."""

_INCLUDE = re.compile(rb'^[ \t]*#[ \t]*include[ \t]*"([^"\n]+)"', re.MULTILINE)


def sources_hash(main: Path = MAIN) -> str:
    """Return a hash of a file and all that it includes, ignoring its name and line endings."""
    texts: dict[str, bytes] = {}
    waiting = [main]
    while waiting:
        path = waiting.pop()
        name = os.path.relpath(path, main)
        if name not in texts and path.is_file():
            texts[name] = path.read_bytes().replace(b"\r\n", b"\n")
            waiting += [path.parent / os.fsdecode(each) for each in _INCLUDE.findall(texts[name])]
    digest = hashlib.sha256()
    for name in sorted(texts):
        digest.update(os.fsencode(name) + b"\0" + texts[name])
    return digest.hexdigest()


def is_up_to_date() -> bool:
    """Return whether compiled/ was built from the current sources."""
    try:
        return bool(json.loads(STAMP.read_text())["sources_sha256"] == sources_hash())
    except (OSError, ValueError, KeyError):
        return False


def compiler_version() -> str:
    output = subprocess.check_output([COMPILER, "--version"], text=True, stderr=subprocess.STDOUT)
    found = re.search(r"\d+(\.\d+){2,}", output)
    return found[0] if found else "unknown"


def compile_p4(source: Path, out: Path, sha256: str, *flags: str) -> str:
    """Write NAME.json, NAME.p4info.txtpb and a stamp to `out`, and return p4c's messages.

    The files hold no path of the local machine. If p4c fails, `out` stays as it was.
    """
    stamp = {"sources_sha256": sha256, "p4c": compiler_version()}
    version = tuple(map(int, re.findall(r"\d+", stamp["p4c"])))
    suffix = "txt" if version and version < TXTPB_SINCE else "txtpb"
    with tempfile.TemporaryDirectory() as folder:
        config = Path(folder, f"{source.stem}.json")
        p4info = Path(folder, f"{source.stem}.p4info.{suffix}")
        outputs = ["-o", str(config), "--p4runtime-files", str(p4info)]
        messages = subprocess.check_output(
            [COMPILER, *flags, *outputs, source.name],
            cwd=source.parent,
            stderr=subprocess.STDOUT,
            errors="replace",
        )
        # source_info holds the absolute path of the compiler's own includes.
        program = json.loads(
            config.read_text(),
            object_hook=lambda o: {k: v for k, v in o.items() if k != "source_info"},
        )
        indent = 1 if source == MAIN else None  # Only the pipeline's own output is read in diffs.
        out.mkdir(exist_ok=True)
        shutil.copyfile(p4info, out / f"{source.stem}.p4info.txtpb")
        (out / config.name).write_text(json.dumps(program, indent=indent) + "\n")
    (out / STAMP.name).write_text(json.dumps(stamp, indent=1) + "\n")
    return messages


def main() -> None:
    if not shutil.which(COMPILER):
        sys.exit(f"{COMPILER} is not installed: see docs/bmv2.md")
    try:
        compile_p4(MAIN, STAMP.parent, sources_hash(), "--Werror")
    except subprocess.CalledProcessError as error:
        sys.exit(f"{error.output or ''}{COMPILER} failed, so {STAMP.parent} is unchanged")


if __name__ == "__main__":
    main()
