"""Tests that the compiled core behaves like its Python source, and that no stale build is used."""

import json
import os
import runpy
import shutil
import subprocess
import sys

import pytest

from controlplane import native
from tests.rig import ROOT

compiled_only = pytest.mark.skipif(bool(native.why_plain), reason=native.why_plain)


def output(*args, cwd=ROOT, **environment):
    command = [sys.executable, "-m", "flowbed", *args]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    return done.stdout


@compiled_only
@pytest.mark.parametrize("args", ["everything", "--policy predictive --replay causal"])
def test_plain_python_gives_the_same_result(args):
    args = "sim", *args.split(), "--duration", "8", "--json"
    assert json.loads(output(*args)) == json.loads(output(*args, FLOWBED_PLAIN="1"))


@compiled_only
def test_plain_python_meets_faults_in_the_same_way():
    """Refused writes exercise code paths that a run without faults never reaches."""
    code = """from tests.faults import check
for seed in range(14):
    print(check(seed))"""
    compiled, plain = (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=os.environ | more)
        for more in ({}, {"FLOWBED_PLAIN": "1"})
    )
    assert b"updates_failed=" in plain
    assert compiled == plain


@compiled_only
def test_an_edit_takes_effect_at_once_and_doctor_says_so(checkout):
    assert "ok       compiled core" in output("doctor", cwd=checkout)
    with (checkout / "controlplane" / "controller.py").open("a") as file:
        file.write("open('edited', 'w').close()\n")
    output("sim", "--duration", "1", cwd=checkout)
    assert (checkout / "edited").exists()
    assert "the source has changed" in output("doctor", cwd=checkout)


def test_the_core_depends_on_what_it_imports_and_not_on_reports_or_the_command_line():
    build = runpy.run_path(ROOT / "controlplane" / "native" / "build.py")
    sources = build["core_sources"]()
    assert {"controlplane/controller.py", "controlplane/native/build.py"} <= sources
    assert {"controlplane/flow.py", "controlplane/settings.py"} <= sources  # imported, not compiled
    outside = "flowbed/cli", "flowbed/results/report", "flowbed/live", "flowbed/studies"
    assert [path for path in sources if path.startswith(outside)] == []


@pytest.fixture
def checkout(tmp_path):
    """Return a copy of the project, including its compiled core, for a test to edit."""
    for folder in ("controlplane", "flowbed", "scenarios", "traces", "p4src"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    return tmp_path


def edit(file):
    file.write_text(file.read_text() + "# edited\n")


def loader_of(checkout):
    """Run a checkout's compiled-core loader as a new process would, and return its globals."""
    return runpy.run_path(checkout / "controlplane" / "native" / "__init__.py")


@compiled_only
@pytest.mark.parametrize(
    ("path", "kept"), [("flowbed/cli/__init__.py", True), ("controlplane/flow.py", False)]
)
def test_only_an_edit_that_can_affect_the_core_discards_it(checkout, path, kept):
    edit(checkout / path)
    assert isinstance(loader_of(checkout)["libraries"](), dict) == kept


def test_the_hash_that_sweeps_and_clusters_compare_covers_files_outside_the_core(checkout):
    started = loader_of(checkout)
    assert started["SOURCE"] == started["source_hash"]() == native.source_hash()
    edit(checkout / "flowbed" / "cli" / "__init__.py")
    assert started["SOURCE"] != started["source_hash"]() == loader_of(checkout)["SOURCE"]


def flip_a_byte(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@compiled_only
@pytest.mark.parametrize("damage", [flip_a_byte, lambda file: os.truncate(file, 9), os.remove])
@pytest.mark.parametrize("name", ["*.so", "stamp.json"])
def test_a_damaged_build_is_passed_over(tmp_path, monkeypatch, name, damage):
    monkeypatch.setattr(native, "BUILT", shutil.copytree(native.BUILT, tmp_path / "built"))
    damage(next(native.BUILT.glob(name)))
    assert isinstance(native.libraries(), str)
