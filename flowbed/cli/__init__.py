"""The `flowbed` command: its entry point, and the exit status of each kind of failure."""

import os
import sys


def main() -> None:
    """Run the command. The exit status is 2 for bad input, and 1 for any other failure."""
    # NumPy's threads do nothing for arrays this small, and cost time at start-up and in sweeps.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # plugin discovery is slow
    try:
        _run()
    except KeyboardInterrupt:
        print("flowbed: interrupted", file=sys.stderr)
        sys.exit(1)
    except MemoryError:
        sys.exit("flowbed: out of memory")


def _run() -> None:
    """Run the command. The imports are in this function so that `main` catches an early Ctrl-C."""
    from controlplane.errors import InputError, RunError
    from flowbed.cli.app import app

    try:
        app(prog_name="flowbed")
    except (InputError, RunError) as error:
        print(f"flowbed: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
