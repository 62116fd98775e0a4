"""Tests that a sweep reuses only results that are still valid, and explains why a job failed."""

import multiprocessing
import os
import shutil
import signal
import subprocess
import sys
import textwrap

import pytest

import flowbed as api
from flowbed.studies import sweep
from flowbed.studies import workers as workers_module
from tests.rig import ROOT, SAMPLE, experiment

pytestmark = pytest.mark.filterwarnings("ignore:.*were reused")
SLOW_FLOWS = {"duration_s": 20, "traffic": [{"kind": "stream", "flows": 2, "rate_pps": 0.25}]}


@pytest.fixture
def compare(tmp_path, monkeypatch):
    """Return a function that sweeps a policy, given its class body, and returns the packet-ins."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(api.Results, "report", lambda *_: None)  # the report is slow to draw

    def run(body, options="", **more):
        head = "import dataclasses, os, pathlib, signal, subprocess, flowbed, numpy\n"
        head += "@dataclasses.dataclass\nclass Mine(flowbed.Policy):\n"
        (tmp_path / "mine.py").write_text(head + textwrap.indent(body, "    "))
        policy = f"mine.py:Mine{options}"
        return api.compare(SLOW_FLOWS, policy=policy, table_size=9, out="o", **more)[0].packet_ins

    return run


@pytest.mark.parametrize(
    ("reading", "options"),
    [
        ("open(self.model).read()", ":model=models/a"),
        ("numpy.loadtxt('models/a')", ""),
        ("max(pathlib.Path('models').iterdir()).read_text()", ""),
        ("subprocess.check_output(['cat', self.model])", ":model=models/a"),
        ("subprocess.check_output(['cat', self.model + '/a'])", ":model=models"),
    ],
)
def test_a_cell_is_kept_until_a_file_that_it_read_changes(compare, tmp_path, reading, options):
    body = f"""model: str = ''
def on_start(self, table):
    self.seconds = float({reading})
    print(file=open('runs', 'a'))
def timeout_s(self, miss): return self.seconds"""
    (tmp_path / "models").mkdir()
    found = []
    for model in ("100", "100", "0.5"):
        (tmp_path / "models" / "a").write_text(model)
        found.append(compare(body, options))
    assert (found, (tmp_path / "runs").read_text()) == ([2, 2, 10], "\n\n")


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ("def on_miss(self, miss): raise GeneratorExit('unfit')", "unfit"),
        ("def on_miss(self, miss): os._exit(7)", "status 7"),
        ("def on_miss(self, miss): signal.raise_signal(signal.SIGUSR1)", "on signal 10"),
        ("def on_miss(self, miss): signal.raise_signal(signal.SIGKILL)", "killed twice"),
    ],
)
def test_a_cell_that_fails_is_reported_with_its_own_cause(compare, body, cause):
    with pytest.raises(api.RunError, match=cause) as failure:
        compare(body)
    assert ("memory" in str(failure.value)) == ("KILL" in body)


def test_a_cell_whose_worker_is_killed_runs_again(compare):
    body = """def on_miss(self, miss):
    if not os.path.exists('killed'):
        os.mkdir('killed')
        signal.raise_signal(signal.SIGKILL)"""
    assert compare(body) == 2
    assert os.path.exists("killed")


def two_cells():
    return [r.packet_ins for r in api.compare(SLOW_FLOWS, policy=["lru", "fixed"], table_size=9)]


def test_a_sweep_runs_inside_a_users_own_pool():
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply(two_cells) == two_cells()


def test_a_cluster_gives_the_same_results_even_when_a_worker_is_killed(tmp_path, monkeypatch):
    from distributed import Client, LocalCluster

    monkeypatch.chdir(tmp_path)
    shutil.copy(ROOT / "examples" / "gap.py", "gap.py")
    shutil.copy(SAMPLE, "capture")
    base = experiment(traffic=["capture"])
    policies = "gap.py:Gap", "fixed:evict=random", "predictive"
    cells = [base.varied(policy, size) for policy in policies for size in (30, 60, 90)]
    for name in ("gap.py", "capture"):  # the workers must not need either file
        os.remove(name)
    expected = sweep.sweep(cells)
    options = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as client,
    ):
        doomed = list(client.run(os.getpid).values())[:1]
        results = sweep.sweep(
            cells,
            None,
            cluster.scheduler_address,
            lambda _: doomed and os.kill(doomed.pop(), signal.SIGKILL),
        )
    assert not doomed
    assert results == expected


CLUSTER = """
import distributed, sys
if sys.argv[1] == "absent":
    sys.modules["flowbed"] = sys.modules["controlplane"] = None
with distributed.LocalCluster(
    n_workers=1, processes=False, protocol="tcp://", host="127.0.0.1", silence_logs=50,
    dashboard_address="127.0.0.1:0", worker_dashboard_address="127.0.0.1:0",
) as cluster:
    print(cluster.scheduler_address, flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize(("theirs", "cause"), [("edited", "other code"), ("absent", "NotFound")])
def test_a_cluster_without_this_flowbed_is_refused_and_nothing_is_kept(tmp_path, theirs, cause):
    shutil.copytree(ROOT / "controlplane", tmp_path / "controlplane")
    shutil.copytree(ROOT / "flowbed", tmp_path / "flowbed")
    (tmp_path / "controlplane" / "policies" / "new.py").touch()
    command, pipe = [sys.executable, "-c", CLUSTER, theirs], subprocess.PIPE
    with subprocess.Popen(command, cwd=tmp_path, stdin=pipe, stdout=pipe, text=True) as cluster:
        address = cluster.stdout.readline().strip()
        with pytest.raises(api.RunError, match=f"needs this same flowbed.*{cause}"):
            api.compare(SLOW_FLOWS, policy="lru", scheduler=address, out=tmp_path / "o")
    assert list((tmp_path / "o" / "cells").iterdir()) == []


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize("command", ["compare --table-size 9", "size --limit packet_ins=99999"])
def test_workers_is_the_number_of_cells_that_run_at_once(flowbed, monkeypatch, command, workers):
    running = []

    def wait(pipes, wait=workers_module.wait):
        running.append(len(pipes))
        return wait(pipes)

    monkeypatch.setattr(workers_module, "wait", wait)
    monkeypatch.setattr(api.Results, "report", lambda *_: None)
    policies = [f"--policy={name}" for name in ("lru", "fifo", "sieve", "arc")]
    assert flowbed(*command.split(), *policies, "--duration", 0.2, "--workers", workers).status == 0
    assert max(running) == workers


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        *(({"workers": bad}, "a whole number, from 1 up") for bad in (0, -1, 1.5, "2", True)),
        ({"workers": 2, "scheduler": "unused"}, "give one of the two"),
    ],
)
def test_a_number_of_workers_that_cannot_apply_is_refused(options, cause):
    for function in (api.compare, api.size):
        with pytest.raises(api.InputError, match=cause):
            function(SLOW_FLOWS, **options)
