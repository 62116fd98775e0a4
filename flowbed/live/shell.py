"""Opens p4runtime-shell in a separate virtual environment, because it needs an older protobuf."""

import hashlib
import os
import subprocess
import sys
from pathlib import Path

from controlplane.errors import RunError
from flowbed.inputs.shipped import ROOT
from flowbed.live.checks import host_environment
from flowbed.live.folder import DEVICE_ID
from flowbed.p4c import cache_folder


def _interpreter() -> Path:
    """Return the Python interpreter of the shell's environment, which is created on first use."""
    requirements = ROOT / "requirements" / "shell.txt"
    version = hashlib.sha256(requirements.read_bytes() + sys.version.encode()).hexdigest()[:12]
    environment = cache_folder() / f"shell-{version}"
    python = environment / "bin" / "python"
    done = environment / "installed"
    if not done.exists():
        print(f"Installing p4runtime-shell into {environment}", file=sys.stderr)
        try:
            subprocess.run([sys.executable, "-m", "venv", environment], check=True)
            subprocess.run(
                [python, "-m", "pip", "install", "--quiet", "-r", requirements], check=True
            )
        except subprocess.CalledProcessError:
            raise RunError(
                "p4runtime-shell could not be installed; see pip's messages above"
            ) from None
        done.touch()
    return python


def open_shell(address: str) -> None:
    """Replace this process with p4runtime-shell, connected to the switch at `address`.

    The shell's election id is below the controller's, so the shell can write only in a run
    without the controller.
    """
    python = str(_interpreter())
    options = ["--grpc-addr", address, "--device-id", str(DEVICE_ID)]
    options += ["--election-id", f"0,{os.getpid()}"]
    environment = host_environment()  # It has no proxy, to which gRPC would send the connection.
    os.execve(python, [python, "-P", "-m", "p4runtime_sh", *options], environment)
