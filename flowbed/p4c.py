"""Compiles flowbed's pipeline together with a user's extension, and caches p4c's output.

The output is identified by a hash of the pipeline's sources, the extension and the files that the
extension includes. It is looked for beside the extension, then in the user's cache, and only then
compiled. So an extension that comes with its compiled output runs without p4c.
"""

import contextlib
import hashlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from controlplane.errors import InputError, RunError
from controlplane.p4runtime.pipeline import CompiledP4, compile_script, pipeline, read_program

_P4C_URL = "https://github.com/p4lang/p4c#readme"
_SIGNATURE = (
    "control Extension(inout headers_t hdr, inout metadata_t meta, inout standard_metadata_t std)"
)


def cache_folder() -> Path:
    """Return the folder in which flowbed keeps files that it can make again."""
    return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "flowbed"


def output_folder(source: Path) -> Path:
    """Return the folder beside an extension in which `flowbed compile` puts p4c's output."""
    return source.with_suffix(".compiled")


def _sources_hash(source: Path) -> str:
    """Return a hash of the pipeline and an extension, which does not depend on where either is."""
    script = compile_script()
    try:
        source.read_bytes()
        hashes = script["sources_hash"]() + script["sources_hash"](source)
    except OSError as error:
        raise InputError(f"{error.filename}: cannot read: {error.strerror}") from None
    return hashlib.sha256(hashes.encode()).hexdigest()


def _compiled_in(folder: Path, sha256: str) -> CompiledP4 | None:
    """Return the program in a folder, if it is whole and was compiled from these sources."""
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        if (program := read_program(folder)).sha256 == sha256:
            return program
    return None


def compile_extension(source: Path, out: Path) -> list[str]:
    """Compile the pipeline with an extension into the folder `out`, and return p4c's warnings."""
    script = compile_script()
    sha256 = _sources_hash(source)
    if not shutil.which(script["COMPILER"]):
        beside = output_folder(source)
        stale = f"{beside} was compiled from other sources, or by another release, and "
        raise RunError(
            f"{source}: {stale * beside.exists()}compiling needs {script['COMPILER']}. Install "
            f"p4c ({_P4C_URL}), or run `flowbed compile` on a machine that has p4c and copy "
            f"{beside.name} here"
        )
    if re.search(r'["\\\n]', str(source.absolute())):
        raise InputError(f"{source}: p4c cannot include a path with a quote or a backslash")
    with tempfile.TemporaryDirectory() as folder:
        main = Path(folder, "flowbed.p4")
        main.write_text(f'#define EXTENSION "{source.absolute()}"\n#include "{script["MAIN"]}"\n')
        try:
            messages = script["compile_p4"](main, out, sha256)
        except subprocess.CalledProcessError as error:
            hint = ""
            if re.search(r"Extension(: declaration not found|\.apply)", error.output):
                hint = f"\nThe file must define `{_SIGNATURE}`."
            raise InputError(f"p4c refuses {source}:\n{error.output.strip()}{hint}") from None
        except OSError as error:
            raise RunError(f"{error.filename}: cannot write: {error.strerror}") from None
    return [f"p4c: {messages.strip()}"] if messages.strip() else []


def load_extension(source: Path, warnings: list[str] | None = None) -> CompiledP4:
    """Return the pipeline with the extension in `source`. p4c's warnings are added to `warnings`.

    Raises InputError if the extension is wrong, and RunError if p4c is needed but missing.
    """
    pipeline()  # This raises an error if the pipeline itself has been edited but not compiled.
    sha256 = _sources_hash(source)
    cached = cache_folder() / "p4" / sha256
    program = _compiled_in(output_folder(source), sha256) or _compiled_in(cached, sha256)
    if program is None:
        if shutil.which(compile_script()["COMPILER"]):
            print(f"Compiling {source} with p4c.", file=sys.stderr)
        with tempfile.TemporaryDirectory() as folder:
            messages = compile_extension(source, Path(folder))
            program = read_program(Path(folder))
            with contextlib.suppress(OSError):  # Without a cache, the next run compiles again.
                shutil.copytree(folder, cached, dirs_exist_ok=True)
        if warnings is not None:
            warnings += messages
    pipeline(program=program)  # This checks that the controller can drive the program.
    return program
