"""Tests of the project as a whole: the compiled P4, the wheel and the manual."""

import importlib.util
import json
import os
import re
import shlex
import shutil
import subprocess
import sys
import zipfile
from collections import Counter

import pytest

import controlplane
import flowbed as api
from controlplane import native
from controlplane.p4runtime import pipeline
from flowbed.scenario.reference import scenario_reference
from tests.rig import ROOT, simulate

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LIVE_COMMANDS = ("run", "demo", "doctor")


@pytest.fixture
def compiler():
    spec = importlib.util.spec_from_file_location("compile", ROOT / "p4src" / "compile.py")
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


def test_the_compiled_p4_is_of_these_sources(compiler):
    stamp = json.loads((ROOT / "p4src" / "compiled" / "stamp.json").read_text())
    assert stamp["sources_sha256"] == compiler.sources_hash(), "run `make p4`"
    assert not re.search(r'"/\w', (ROOT / "p4src" / "compiled" / "flowbed.json").read_text())


@pytest.fixture
def sources(tmp_path, monkeypatch):
    """A copy of p4src, from which the controller takes its P4 program during the test."""
    folder = shutil.copytree(ROOT / "p4src", tmp_path / "p4src")
    monkeypatch.setattr(pipeline, "COMPILED", folder / "compiled")
    pipeline.pipeline.cache_clear()
    yield folder
    pipeline.pipeline.cache_clear()


@pytest.mark.parametrize("name", ["flowbed.p4", "sizes.p4"])
def test_an_edited_p4_source_is_refused_until_it_is_compiled(sources, flowbed, name):
    with (sources / name).open("a") as file:
        file.write("const bit<8> MINE = 1;\n")
    for command in (["run"], ["controller", "--switch", "unix:s", "--metrics", "off"]):
        done = flowbed(*command, "--set", "topology=single", "--set", "watch=s1")
        assert (done.status, "run `make p4`" in done.err) == (2, True)
    assert "run `make p4`" in flowbed("doctor").out


def test_line_endings_and_files_that_are_not_included_are_no_edit(sources):
    (sources / "acl.p4").write_bytes((sources / "acl.p4").read_bytes().replace(b"\n", b"\r\n"))
    (sources / "draft.p4").write_text("control Draft")
    assert pipeline.pipeline().p4info.tables


FAKE_P4C = """#!/bin/sh
test "$1" = --version && printf 'p4c-bm2-ss\\nVersion {version} (SHA: 0 BUILD: Release)\\n' && exit
echo '{{"source_info": 1, "new": 2}}' > "$3"
case "$5" in *.{suffix}) echo '# new' > "$5" ;; *) exit 1 ;; esac
"""


def make_p4(sources, version, suffix):
    """Compile with a fake p4c of this version, which accepts only this suffix for the P4Info."""
    fake = sources.parent / "p4c-bm2-ss"
    fake.write_text(FAKE_P4C.format(version=version, suffix=suffix))
    fake.chmod(0o755)
    command = [sys.executable, "-S", sources / "compile.py"]
    done = subprocess.run(
        command, env={"PATH": str(fake.parent)}, capture_output=True, text=True, check=False
    )
    return done, {file.name: file.read_text() for file in (sources / "compiled").iterdir()}


@pytest.mark.parametrize(
    ("version", "suffix"), [("1.2.4.2", "txt"), ("1.2.4.8", "txtpb"), ("1.2.4.17", "txtpb")]
)
def test_each_p4c_is_given_the_p4info_suffix_that_it_takes(sources, version, suffix):
    done, files = make_p4(sources, version, suffix)
    assert done.returncode == 0, done.stderr
    assert json.loads(files.pop("stamp.json"))["p4c"] == version
    assert files == {"flowbed.json": '{\n "new": 2\n}\n', "flowbed.p4info.txtpb": "# new\n"}


def test_a_failed_compilation_leaves_the_compiled_program_as_it_was(sources):
    done, files = make_p4(sources, "1.2.5.0", "other")
    assert (done.returncode, "Traceback" in done.stderr) == (1, False)
    assert files == {file.name: file.read_text() for file in (ROOT / "p4src/compiled").iterdir()}


def test_the_public_api():
    assert {"Flow", "History", "Miss", "Policy", "Rule"} <= {*controlplane.__all__}
    for package in (controlplane, api):
        assert all(hasattr(package, name) for name in package.__all__)


def test_the_wheel_runs_outside_the_checkout(tmp_path):
    """Building the wheel must write nothing among the sources, which may be read-only."""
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
    """Return the commands in a page's `sh` blocks.

    Blocks marked `console` are left out, because they need something that a test lacks.
    """
    blocks = re.findall(r"```sh\n(.*?)```", page.read_text(), re.DOTALL)
    lines = (line for block in blocks for line in block.replace("\\\n", " ").splitlines())
    return [words for line in lines if (words := shlex.split(line, comments=True))]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page",
    [
        pytest.param(
            page,
            id=page.name,
            marks=[pytest.mark.live] * any(c[1] in LIVE_COMMANDS for c in commands(page)),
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


@pytest.mark.parametrize(
    ("args", "command"),
    [("", "demo --out results/run"), ("flood --cli", "run --out results/run flood --cli")],
)
def test_make_run_is_the_tour_unless_it_has_arguments(args, command):
    dry_run = ["make", "--dry-run", "--no-print-directory", "run", f"ARGS={args}"]
    lines = subprocess.check_output(dry_run, cwd=ROOT, text=True).splitlines()
    assert lines[-1].strip() == f".venv/bin/flowbed {command}"


def test_the_docs_match_the_code():
    assert scenario_reference() in (ROOT / "docs" / "scenarios.md").read_text(), "run `make docs`"
    assert (ROOT / "examples" / "gap.py").read_text() in (ROOT / "docs" / "tutorial.md").read_text()
    described = (ROOT / "docs" / "results.md").read_text()
    assert [name for name in simulate(packets=[(0, 0)]) if f"`{name}`" not in described] == []


def prose(page):
    """Return the Markdown of a page or a notebook, without its code blocks."""
    text = page.read_text()
    if page.suffix == ".ipynb":
        cells = json.loads(text)["cells"]
        text = "\n".join("".join(c["source"]) for c in cells if c["cell_type"] == "markdown")
    return re.sub(r"^ *```.*?^ *```", "", text, flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    """Yield the anchor that GitHub gives each heading. A repeated heading gets a number."""
    seen = Counter()
    for heading in re.findall(r"^#{1,6} +(.*\S)", prose(page), re.MULTILINE):
        text = re.sub(r"\]\([^)]*\)", "", heading).lower()
        anchor = re.sub(r"[^\w -]", "", text).replace(" ", "-")
        yield f"{anchor}-{seen[anchor]}" if seen[anchor] else anchor
        seen[anchor] += 1


def broken_links(page):
    """Yield each relative link whose file or heading does not exist."""
    for link in re.findall(r"\]\((?!https?:)([^)]+)\)", prose(page)):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            yield link


EXAMPLE_PAGES = sorted(p for p in (ROOT / "examples").iterdir() if p.suffix in (".md", ".ipynb"))


@pytest.mark.parametrize("page", PAGES + EXAMPLE_PAGES, ids=lambda page: page.name)
def test_links_in_the_docs_lead_to_a_file_and_a_heading(page):
    assert list(broken_links(page)) == []


def test_a_link_to_a_missing_file_or_heading_is_found(tmp_path):
    (tmp_path / "b.md").write_text("# A `--flag`, [too](x)\n## Same\n## Same\n```\n# code\n```\n")
    good = ["b.md", "b.md#a---flag-too", "b.md#same", "b.md#same-1", "#own"]
    bad = ["c.md", "b.md#own", "b.md#same-2", "b.md#code", "#same"]
    (tmp_path / "a.md").write_text("# Own\n" + " ".join(f"[text]({link})" for link in good + bad))
    assert list(broken_links(tmp_path / "a.md")) == bad
