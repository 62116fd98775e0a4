import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile

import pytest

import controlplane
import flowbed as api
from controlplane import native
from flowbed.scenario.reference import scenario_reference
from tests.rig import ROOT, simulate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture
def compiler():
    spec = importlib.util.spec_from_file_location("compile", ROOT / "p4src" / "compile.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_the_compiled_p4_is_of_these_sources(compiler):
    stamp = json.loads((ROOT / "p4src" / "compiled" / "stamp.json").read_text())
    assert stamp["sources_sha256"] == compiler.sources_hash(), "run `make p4`"
    assert not re.search(r'"/\w', (ROOT / "p4src" / "compiled" / "flowbed.json").read_text())


def test_the_public_api():
    assert {"Flow", "History", "Miss", "Policy", "Rule"} <= {*controlplane.__all__}
    for package in (controlplane, api):
        assert all(hasattr(package, name) for name in package.__all__)


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    """Building it writes nothing among the sources, which may be read-only."""
    before = {path: path.stat().st_mtime_ns for path in native.BUILT.rglob("*")}
    subprocess.run(
        [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path],
        cwd=ROOT,
        env={**os.environ, "CC": "no-such-compiler"},
        check=True,
        capture_output=True,
    )
    assert before == {path: path.stat().st_mtime_ns for path in native.BUILT.rglob("*")}
    zipfile.ZipFile(next(tmp_path.glob("*.whl"))).extractall(tmp_path / "site")
    script = (
        "from controlplane.p4runtime.pipeline import COMPILED, pipeline\n"
        "from flowbed.inputs.shipped import ROOT\n"
        "from flowbed.cli import main; pipeline(); print(COMPILED, ROOT); main()"
    )
    command = [sys.executable, "-c", script, "sim", "satellite-handover", "--duration", "5"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path / "site")}
    out = subprocess.run(
        command, cwd=tmp_path, env=environment, capture_output=True, text=True, check=True
    ).stdout
    assert out.count(str(tmp_path / "site")) == 2
    assert "satflow" in out


def commands(page):
    """A page's `sh` blocks are run. Those marked `console` need something that a test lacks."""
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    lines = (line for block in blocks for line in block.replace("\\\n", " ").splitlines())
    return [words for line in lines if (words := shlex.split(line, comments=True))]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.name,
            marks=[pytest.mark.live] * any(c[1] in ("run", "doctor") for c in commands(page)),
        )
        for page in PAGES
        if commands(page)
    ],
)
def test_the_commands_in_the_docs_work(page, flowbed, tmp_path):
    for folder in ("examples", "traces"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    for name, text in re.findall(r"```\w+\n# (\S+\.\w+)\n(.*?)```", page.read_text(), re.DOTALL):
        (tmp_path / name).write_text(text)
    for program, *args in commands(page):
        if program == "make":
            assert f"\n{args[0]}:" in (ROOT / "Makefile").read_text()
        else:
            assert program.endswith("flowbed")
            done = flowbed(
                *args, *(["--duration", 3] if args[0] in ("run", "sim", "compare") else [])
            )
            assert done.status == 0, (args, done.err)


def test_the_docs_match_the_code():
    assert scenario_reference() in (ROOT / "docs" / "scenarios.md").read_text(), "run `make docs`"
    assert (ROOT / "examples" / "gap.py").read_text() in (ROOT / "docs" / "tutorial.md").read_text()
    described = (ROOT / "docs" / "results.md").read_text()
    assert [name for name in simulate(packets=[(0, 0)]) if f"`{name}`" not in described] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_in_the_docs_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []
