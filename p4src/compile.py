"""Compile the P4 program into compiled/, and stamp it. `make p4` runs this."""

import hashlib
import json
import shutil
import subprocess
import sys
from pathlib import Path

COMPILER = "p4c-bm2-ss"
SOURCES = Path(__file__).parent


def sources_hash() -> str:
    digest = hashlib.sha256()
    for path in sorted(SOURCES.glob("*.p4")):
        digest.update(path.name.encode() + b"\0" + path.read_bytes())
    return digest.hexdigest()


def compile_p4(source: Path, out: Path) -> None:
    """Write NAME.json and NAME.p4info.txtpb, with nothing in them about this machine."""
    out.mkdir(exist_ok=True)
    config = (out / f"{source.stem}.json").resolve()
    p4info = config.with_suffix(".p4info.txtpb")
    command = [
        COMPILER,
        "--Werror",
        "-o",
        str(config),
        "--p4runtime-files",
        str(p4info),
        source.name,
    ]
    subprocess.run(command, cwd=source.parent, check=True)
    # source_info holds the absolute path of the compiler's own includes.
    program = json.loads(
        config.read_text(), object_hook=lambda o: {k: v for k, v in o.items() if k != "source_info"}
    )
    config.write_text(json.dumps(program, indent=1) + "\n")


def main() -> None:
    if not shutil.which(COMPILER):
        sys.exit(f"{COMPILER} is not installed: see docs/bmv2.md")
    compile_p4(SOURCES / "flowbed.p4", SOURCES / "compiled")
    version = [COMPILER, "--version"]
    words = subprocess.check_output(version, text=True, stderr=subprocess.STDOUT).split()
    stamp = {"sources_sha256": sources_hash(), "p4c": words[words.index("Version") + 1]}
    (SOURCES / "compiled" / "stamp.json").write_text(json.dumps(stamp, indent=1) + "\n")


if __name__ == "__main__":
    main()
