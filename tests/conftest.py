import gc
import json
import os
import shutil
import signal
import subprocess
import sys
from dataclasses import dataclass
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
    """`lost` is a remainder, so a result's counts add up even if the simulator loses packets."""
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
    if not (folder := os.environ.get("FLOWBED_TEST_DATA")):
        pytest.skip("FLOWBED_TEST_DATA does not name the folder of public data")
    return Path(folder).resolve()


@pytest.fixture(params=["embedded", "bmv2"])
def kind(request):
    """The switch to run on."""
    if request.param == "bmv2" and not shutil.which(BMV2):
        pytest.skip(f"{BMV2} is not installed")
    return request.param


@dataclass
class Done:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def flowbed(capfd, monkeypatch, tmp_path):
    """Run the command, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(*args):
        monkeypatch.setattr(sys, "argv", ["flowbed", *map(str, args)])
        with pytest.raises(SystemExit) as ended:
            main()
        gc.unfreeze()
        gc.enable()
        return Done(ended.value.code, *capfd.readouterr())

    return run


def pytest_runtest_setup(item):
    if item.get_closest_marker("live") and (missing := [c for c in live_checks() if not c.ok]):
        reason = f"Mininet cannot run here: {missing[0].name}: {missing[0].advice}"
        (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    """Run a test marked `isolated` in a pytest of its own, as process 1 of new namespaces."""
    if item.get_closest_marker("isolated") and os.getpid() == 1:  # it is to find only its own runs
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
    """Read traffic from bytes or text, under a name that tells nothing."""

    def read(content, **options):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "traffic.txt").write_bytes(data)
        return read_trace(tmp_path / "traffic.txt", **options)

    return read
