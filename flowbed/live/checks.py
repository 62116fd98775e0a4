"""Checks that this machine can do a live run, and says how to get whatever is missing."""

import importlib
import os
import shutil
import subprocess
import sys
from typing import NamedTuple

from controlplane import native
from controlplane.errors import InputError, RunError, suggest

BMV2 = "simple_switch_grpc"
UPSTREAM = "install p4lang's packages: https://github.com/p4lang/{}#readme"

_PACKAGES = {
    "unshare": "util-linux",
    "nsenter": "util-linux",
    "mnexec": "mininet",
    "ip": "iproute2",
    "ifconfig": "net-tools",
    "ethtool": "ethtool",
}
_MODULES = {
    "finsy.proto": "finsy>=0.30,<0.31",
    "h2.connection": "h2>=4.2,<5",
    "prometheus_client": "prometheus-client",
}


class Requirement(NamedTuple):
    """One thing that a live run needs, and whether this machine has it."""

    name: str
    ok: bool
    advice: str
    """This tells the user what to do if the requirement is not met."""
    required: bool = True


def search_path() -> str:
    """Return PATH plus the sbin folders, which Debian leaves out of an ordinary user's PATH."""
    return os.pathsep.join([os.environ.get("PATH", os.defpath), "/usr/sbin", "/sbin"])


def host_environment() -> dict[str, str]:
    """Return the environment of the testbed's processes, and of the programs on its hosts.

    flowbed's own Python comes first on the PATH, so that `python3` on a host can import Scapy. No
    proxy is set, because the hosts have no route out of the testbed.
    """
    kept = {name: text for name, text in os.environ.items() if not name.lower().endswith("_proxy")}
    return kept | {"PATH": os.pathsep.join([os.path.dirname(sys.executable), search_path()])}


def unshare() -> list[str]:
    """Return a command prefix that runs a program as PID 1 of new namespaces.

    The program gets its own network, mount and PID namespaces. Unless the caller is root, it also
    gets a user namespace in which it is root.
    """
    as_root = ["--user", "--map-root-user"] if os.geteuid() else []
    return [
        "unshare",
        *as_root,
        "--net",
        "--mount",
        "--pid",
        "--fork",
        "--kill-child",
        "--mount-proc",
    ]


def _tool(name: str, package: str, required: bool = True, use: str = "") -> Requirement:
    """Check that a program is installed. `use` prefixes the advice with the program's purpose."""
    advice = f"{use}sudo apt-get install --no-install-recommends {package}"
    return Requirement(name, bool(shutil.which(name, path=search_path())), advice, required)


def _namespaces() -> Requirement:
    """Check that this user can create namespaces, and a veth pair in them."""
    trial = [*unshare(), "ip", "link", "add", "type", "veth"]
    done = subprocess.run(
        trial,
        capture_output=True,
        text=True,
        env={**os.environ, "PATH": search_path()},
        check=False,
    )
    remedy = (
        "this system forbids user namespaces: run with sudo"
        if os.geteuid()
        else "in a container, start it with --privileged; the kernel also needs veth"
    )
    return Requirement("namespaces", not done.returncode, f"{remedy} ({done.stderr.strip()})")


def _importable(module: str, package: str) -> Requirement:
    try:
        importlib.import_module(module)
    except Exception as error:  # a protobuf that is too old raises various exception types
        cause = f"{type(error).__name__}: {str(error).strip().partition(chr(10))[0]:.120}"
        remedy = f"{sys.executable} -m pip install --upgrade '{package}'"
        if package.startswith("finsy"):
            remedy += (
                f" 'protobuf>=5'. The installed protobuf is {_protobuf_version()}. Other P4 tools "
            )
            remedy += "pin an old version, so give flowbed a virtual environment of its own"
        return Requirement(module, False, f"the module cannot be imported ({cause}); run {remedy}")
    return Requirement(module, True, "")


def _protobuf_version() -> str:
    try:
        return str(importlib.import_module("google.protobuf").__version__)
    except Exception:
        return "missing or broken"


def import_checks(mininet: bool = True) -> list[Requirement]:
    """Check that the Python packages which talk to switches can be imported."""
    modules = {**_MODULES, **({"mininet.net": "mininet"} if mininet else {})}
    return [_importable(module, package) for module, package in modules.items()]


def require_imports(mininet: bool = True) -> None:
    """Raise RunError, with advice, if any check of `import_checks` fails."""
    if missing := [f"{c.name}: {c.advice}" for c in import_checks(mininet) if not c.ok]:
        raise RunError("\n".join(missing))


def live_checks() -> list[Requirement]:
    """Check for Linux, for the programs that Mininet calls, and for namespaces."""
    if sys.platform != "linux":
        return [Requirement("Linux", False, "Mininet runs only on Linux: use a virtual machine")]
    checks = [_tool(name, package) for name, package in _PACKAGES.items()]
    return [*checks, _namespaces()] if all(check.ok for check in checks) else checks


def _p4_program() -> Requirement:
    """Check that the compiled P4 program is up to date and fits the controller."""
    from controlplane.p4runtime.pipeline import pipeline  # only once protobuf is known to work

    try:
        pipeline()
    except InputError as error:
        return Requirement("P4 program", False, str(error))
    return Requirement("P4 program", True, "")


def all_checks() -> list[Requirement]:
    """Return every check that `flowbed doctor` shows, including the optional ones."""
    bmv2 = "the embedded switch is used instead; " + UPSTREAM.format("behavioral-model")
    p4c = "only needed for your own P4; " + UPSTREAM.format("p4c")
    imports = import_checks(sys.platform == "linux")
    return [
        *imports,
        *([_p4_program()] if all(check.ok for check in imports) else []),
        *live_checks(),
        _tool("ping", "iputils-ping", False, "for pingall at the Mininet prompt: "),
        _tool("iperf", "iperf", False, "for iperf at the Mininet prompt: "),
        Requirement(BMV2, bool(shutil.which(BMV2)), bmv2, False),
        Requirement("p4c-bm2-ss", bool(shutil.which("p4c-bm2-ss")), p4c, False),
        Requirement(
            "compiled core",
            not native.why_plain,
            f"plain Python is in use: {native.why_plain}",
            False,
        ),
    ]


def require_live() -> None:
    """Raise RunError, with advice, if any check of `live_checks` fails."""
    if missing := [f"  {check.name}: {check.advice}" for check in live_checks() if not check.ok]:
        raise RunError(
            "\n".join(["Mininet cannot run here:", *missing, "`flowbed sim` needs no Mininet."])
        )


def choose_switch(requested: str) -> str:
    """Resolve `--switch` to "bmv2" or "embedded". "auto" chooses BMv2 if it is installed."""
    if requested not in (kinds := ("auto", "bmv2", "embedded")):
        raise InputError(f"no switch {requested!r}; {suggest(str(requested), kinds)}")
    if requested == "auto":
        return "bmv2" if shutil.which(BMV2) else "embedded"
    if requested == "bmv2" and not shutil.which(BMV2):
        raise RunError(f"{BMV2} is not on the PATH; " + UPSTREAM.format("behavioral-model"))
    return str(requested)
