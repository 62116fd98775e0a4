"""Fixtures that all the tests share, and the hooks that order and isolate them."""

import gc
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from flowbed import read_trace
from flowbed.cli import main
from flowbed.live.checks import BMV2, live_checks, search_path, unshare
from flowbed.live.folder import runs_root
from flowbed.sim.channel import Channel
from flowbed.sim.simulator import Simulator

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# A shell's background job ignores Ctrl-C, and the commands that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True, scope="session")
def no_simulation_loses_a_packet():
    """Fail any simulation that loses a packet.

    `lost` is computed as a remainder, so a result's counts would add up even if the simulator did.
    """
    run = Simulator.run

    def checked(simulator):
        result = run(simulator)
        # A test's own channel may lose packets on purpose.
        if type(simulator.channel) is Channel and not result["partial"]:
            assert "lost" not in result["dropped"], result["dropped"]
        return result

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Simulator, "run", checked)
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of public data, which docs/contributing.md describes."""
    if not (folder := os.environ.get("FLOWBED_TEST_DATA")):
        pytest.skip("FLOWBED_TEST_DATA does not name the folder of public data")
    return Path(folder).resolve()


@pytest.fixture(params=["embedded", "bmv2"])
def kind(request):
    """The kind of switch. A test that takes this fixture runs once on each kind."""
    if request.param == "bmv2" and not shutil.which(BMV2):
        pytest.skip(f"{BMV2} is not installed")
    return request.param


@dataclass
class Done:
    """The exit status and the output of a finished command."""

    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def flowbed(capfd, monkeypatch, tmp_path):
    """A function that runs the `flowbed` command in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        monkeypatch.setattr(sys, "argv", ["flowbed", *map(str, args)])
        with pytest.raises(SystemExit) as ended:
            main()
        gc.unfreeze()
        gc.enable()
        return Done(ended.value.code, *capfd.readouterr())

    return run


def pytest_collection_modifyitems(config, items):
    """Order a parallel run so that the cores stay busy until its end.

    Each group of tests is spread evenly over the first part of the order: the slow tests over a
    tenth, so that none is left for last, and the live tests, which mostly wait, over four fifths.
    Slow tests are kept apart because a worker reserves its next test while it runs one.
    """
    if not hasattr(config, "workerinput"):
        return
    slow = [item for item in items if item.get_closest_marker("slow")]
    rest = [item for item in items if not item.get_closest_marker("slow")]
    live = [item for item in rest if item.get_closest_marker("live")]
    others = [item for item in rest if not item.get_closest_marker("live")]
    position = {}
    for group, span in ((slow, 0.1), (live, 0.8), (others, 1)):
        position |= {item: span * i / len(group) for i, item in enumerate(group)}
    items.sort(key=position.get)


def pytest_collection_finish():
    """Spare the garbage collector from walking the imported modules again and again."""
    gc.freeze()


@cache
def unmet_live_requirements():
    return [check for check in live_checks() if not check.ok]


def pytest_runtest_setup(item):
    """Skip a live test where Mininet cannot run, or fail it in CI."""
    if item.get_closest_marker("live") and (missing := unmet_live_requirements()):
        reason = f"Mininet cannot run here: {missing[0].name}: {missing[0].advice}"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    """Run a test marked `isolated` in a pytest of its own, as process 1 of new namespaces."""
    if item.get_closest_marker("isolated") and os.getpid() == 1:
        # An empty folder of runs hides the runs of other tests from this one.
        subprocess.run(["mount", "-t", "tmpfs", "-o", "mode=700", "runs", runs_root()], check=True)
    if item.get_closest_marker("isolated") and os.getpid() != 1:
        done = subprocess.run(
            [*unshare(), sys.executable, "-m", "pytest", "-sqpno:cacheprovider", item.nodeid],
            cwd=item.config.rootpath, env={**os.environ, "PATH": search_path()},
            capture_output=True, text=True, timeout=240, check=False,
        )  # fmt: skip
        if not done.returncode and "1 skipped" in done.stdout:
            pytest.skip(done.stdout)
        if done.returncode or "1 passed" not in done.stdout:
            pytest.fail(done.stdout + done.stderr, pytrace=False)
        print(done.stdout)
        item.runtest = lambda: None


@pytest.fixture
def read(tmp_path):
    """A function that reads traffic from bytes or text. The file's name hides the format."""

    def read(content, **options):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "traffic.txt").write_bytes(data)
        return read_trace(tmp_path / "traffic.txt", **options)

    return read
