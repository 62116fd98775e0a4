"""The compiled core is the same program as its source, and never an older one."""

import json
import os
import shutil
import subprocess
import sys

import pytest

from controlplane import native
from tests.rig import ROOT

pytestmark = pytest.mark.skipif(bool(native.why_plain), reason=native.why_plain)


def output(*args, cwd=ROOT, **environment):
    command = [sys.executable, "-m", "flowbed", *args]
    done = subprocess.run(
        command, cwd=cwd, env=os.environ | environment, capture_output=True, text=True
    )
    return done.stdout


@pytest.mark.parametrize("args", ["everything", "--policy predictive --replay causal"])
def test_plain_python_gives_the_same_result(args):
    args = "sim", *args.split(), "--duration", "8", "--json"
    assert json.loads(output(*args)) == json.loads(output(*args, FLOWBED_PLAIN="1"))


def test_plain_python_meets_faults_in_the_same_way():
    """Refused writes take paths that no plain run does."""
    code = """from tests.faults import check
for seed in range(14):
    print(check(seed))"""
    compiled, plain = (
        subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, env=os.environ | more)
        for more in ({}, {"FLOWBED_PLAIN": "1"})
    )
    assert b"updates_failed=" in plain
    assert compiled == plain


def test_an_edit_takes_effect_at_once_and_doctor_says_so(tmp_path):
    for package in ("controlplane", "flowbed", "scenarios", "traces", "p4src"):
        shutil.copytree(ROOT / package, tmp_path / package)
    assert "ok       compiled core" in output("doctor", cwd=tmp_path)
    with (tmp_path / "controlplane" / "controller.py").open("a") as file:
        file.write("open('edited', 'w').close()\n")
    output("sim", "--duration", "1", cwd=tmp_path)
    assert (tmp_path / "edited").exists()
    assert "the source has changed" in output("doctor", cwd=tmp_path)


def flip_a_byte(file):
    content = bytearray(file.read_bytes())
    content[len(content) // 2] ^= 1
    file.write_bytes(content)


@pytest.mark.parametrize("damage", [flip_a_byte, lambda file: os.truncate(file, 9), os.remove])
@pytest.mark.parametrize("name", ["*.so", "stamp.json"])
def test_a_damaged_build_is_passed_over(tmp_path, monkeypatch, name, damage):
    monkeypatch.setattr(native, "BUILT", shutil.copytree(native.BUILT, tmp_path / "built"))
    damage(next(native.BUILT.glob(name)))
    assert isinstance(native.libraries(), str)
